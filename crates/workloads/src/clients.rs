//! Keeps each registered client's file in step with the workloads of its groups.

use serde::{Deserialize, Serialize};
use tollhouse_clients::{CLIENTS, Client, Entry, Folders};

use crate::{Error, Store, Workload};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Written {
    name: String,
    url: String,
    is_sse: bool,
    bridge: Vec<String>,
}

impl Store {
    pub fn register(&self, client: &Client, groups: &[String], folders: &Folders) -> Result<(), Error> {
        // A file that cannot be read is found out now, and nothing is registered.
        client.servers(folders)?;
        self.change_groups(|kept| {
            for group in groups {
                kept.groups
                    .get_mut(group)
                    .ok_or_else(|| Error::NoGroup(group.clone()))?
                    .insert(client.id.into());
            }
            Ok(())
        })
    }

    /// From all groups, if none is given.
    pub fn unregister(&self, client: &Client, groups: &[String]) -> Result<(), Error> {
        groups.iter().try_for_each(|group| self.check_group(group))?;
        self.change_groups(|kept| {
            for (_, clients) in
                kept.groups.iter_mut().filter(|(group, _)| groups.is_empty() || groups.contains(group))
            {
                clients.remove(client.id);
            }
            Ok(())
        })
    }

    /// `bridge` and a workload's name make a command that speaks to it on stdio. It gives the faults of single
    /// files, whose edits are tried again the next time.
    pub fn tell_clients(
        &self,
        folders: &Folders,
        bridge: &[String],
    ) -> Result<Vec<tollhouse_clients::Error>, Error> {
        self.change_groups(|kept| {
            let (workloads, mut faults) = (self.all()?.0, Vec::new());
            for client in CLIENTS {
                let is_told = |workload: &&Workload| {
                    workload.is_serving()
                        && kept
                            .groups
                            .get(workload.config.group())
                            .is_some_and(|clients| clients.contains(client.id))
                };
                let wanted: Vec<_> = workloads
                    .iter()
                    .filter(is_told)
                    .map(|workload| Written::of(workload, client, bridge))
                    .collect();
                let mut written = kept.written.remove(client.id).unwrap_or_default();
                written.retain(|old| {
                    wanted.contains(old)
                        || client.remove(folders, &old.entry()).map_err(|fault| faults.push(fault)).is_err()
                });
                for new in wanted {
                    match client.add(folders, &new.entry(), None) {
                        Ok(()) if written.contains(&new) => {}
                        Ok(()) => written.push(new),
                        Err(fault) => faults.push(fault),
                    }
                }
                kept.written
                    .extend(Some((client.id.to_owned(), written)).filter(|(_, written)| !written.is_empty()));
            }
            faults.dedup_by_key(|fault| fault.to_string());
            Ok(faults)
        })
    }

    /// The names of the entries in a client's file that are workloads.
    pub fn told_to(&self, client: &Client) -> Result<Vec<String>, Error> {
        self.change_groups(|kept| {
            Ok(kept.written.get(client.id).into_iter().flatten().map(|entry| entry.name.clone()).collect())
        })
    }
}

impl Written {
    fn of(workload: &Workload, client: &Client, bridge: &[String]) -> Self {
        let (config, name) = (&workload.config, workload.config.name());
        let (url, is_sse) = match config.proxy_mode() {
            // Codex has no SSE.
            "sse" if client.id == "codex" => (config.origin() + "/mcp", false),
            mode => (config.url(), mode == "sse"),
        };
        Self { bridge: [bridge, std::slice::from_ref(&name)].concat(), name, url, is_sse }
    }

    fn entry(&self) -> Entry {
        let Self { name, url, is_sse, bridge } = self.clone();
        Entry { name, url, is_sse, bridge }
    }
}
