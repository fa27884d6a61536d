//! Groups, and the clients that are registered to each.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::clients::Written;
use crate::{Error, Store, Workload, files};

pub const DEFAULT_GROUP: &str = "default";

#[derive(Default, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Groups {
    /// The ids of each group's clients.
    pub(crate) groups: BTreeMap<String, BTreeSet<String>>,
    /// By client, the entries that are ours.
    pub(crate) written: BTreeMap<String, Vec<Written>>,
}

impl Store {
    /// Each with the ids of its clients.
    pub fn groups(&self) -> Result<BTreeMap<String, BTreeSet<String>>, Error> {
        Ok(self.read_groups()?.groups)
    }

    pub fn members(&self, group: &str) -> Result<Vec<Workload>, Error> {
        self.check_group(group)?;
        Ok(self.all()?.0.into_iter().filter(|workload| workload.config.group() == group).collect())
    }

    pub fn add_group(&self, name: &str) -> Result<(), Error> {
        let is_word = |word: &str| {
            !word.is_empty()
                && word.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || "_-".contains(c))
        };
        if !name.split(' ').all(is_word) {
            return Err(Error::InvalidGroup(name.into()));
        }
        self.change_groups(|kept| {
            kept.groups
                .insert(name.into(), BTreeSet::new())
                .map_or(Ok(()), |_| Err(Error::GroupTaken(name.into())))
        })
    }

    /// Its workloads move to the default group.
    pub fn remove_group(&self, name: &str) -> Result<(), Error> {
        if name == DEFAULT_GROUP {
            return Err(Error::DefaultGroup);
        }
        self.change_groups(|kept| {
            for mut workload in self.members(name)? {
                workload.config.0["group"] = DEFAULT_GROUP.into();
                files::write(&self.file(&workload.config.name(), "json")?, workload)?;
            }
            kept.groups.remove(name);
            Ok(())
        })
    }

    pub(crate) fn check_group(&self, name: &str) -> Result<(), Error> {
        if self.groups()?.contains_key(name) { Ok(()) } else { Err(Error::NoGroup(name.into())) }
    }

    /// Nothing is kept of a change that fails.
    pub(crate) fn change_groups<T>(
        &self,
        change: impl FnOnce(&mut Groups) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (_lock, before) = (self.lock()?, self.read_groups()?);
        let mut after = before.clone();
        let outcome = change(&mut after)?;
        if after != before {
            files::write(&self.groups_file(), after)?;
        }
        Ok(outcome)
    }

    fn read_groups(&self) -> Result<Groups, Error> {
        let mut kept: Groups = files::read(&self.groups_file())?.unwrap_or_default();
        kept.groups.entry(DEFAULT_GROUP.into()).or_default();
        Ok(kept)
    }
}
