//! The workloads in a state folder.

use std::fs::File;
use std::path::PathBuf;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Status, Workload, files};

#[derive(Clone)]
pub struct Store {
    state: PathBuf,
}

#[derive(Clone, Copy)]
pub enum Log {
    Server,
    Proxy,
}

impl Store {
    /// Nothing is made until something is changed.
    pub fn new(state: PathBuf) -> Self {
        Self { state }
    }

    pub fn names(&self) -> Result<Vec<String>, Error> {
        let files = files::names_in(&self.state.join("workloads"))?;
        Ok(files.iter().filter_map(|file| file.strip_suffix(".json")).map(str::to_owned).collect())
    }

    /// Those that can be read, and what is wrong with the others.
    pub fn all(&self) -> Result<(Vec<Workload>, Vec<Error>), Error> {
        let (mut sound, mut faults) = (Vec::new(), Vec::new());
        for name in self.names()? {
            match self.get(&name) {
                Ok(workload) => sound.push(workload),
                Err(Error::NoWorkload(_)) => {}
                Err(fault) => faults.push(fault),
            }
        }
        Ok((sound, faults))
    }

    /// Its status is what is true, and not only what its proxy last wrote.
    pub fn get(&self, name: &str) -> Result<Workload, Error> {
        let read = || {
            files::read::<Workload>(&self.file(name, "json")?)?.ok_or_else(|| Error::NoWorkload(name.into()))
        };
        // A proxy writes while it holds its lock. Looking on both sides tells an end or a start from a crash.
        let (before, mut workload, after) = (self.proxy_of(name)?, read()?, self.proxy_of(name)?);
        workload.pid = after;
        match workload.status {
            _ if before.is_some() || after.is_some() => {}
            Status::Stopped | Status::Error => {}
            Status::Stopping => workload.set_status(Status::Stopped, ""),
            _ => workload.set_status(
                Status::Error,
                &format!("its proxy ended unexpectedly; `tollhouse start {name}` starts it again"),
            ),
        }
        Ok(workload)
    }

    /// Whether [`Self::add`] would take a workload of that name and group.
    pub fn check_new(&self, name: &str, group: &str) -> Result<(), Error> {
        if self.file(name, "json")?.exists() {
            return Err(Error::NameTaken(name.into()));
        }
        self.check_group(group)
    }

    pub fn add(&self, workload: &Workload) -> Result<(), Error> {
        let (_lock, name) = (self.lock()?, workload.config.name());
        self.check_new(&name, workload.config.group())?;
        self.remove_logs(&name)?;
        files::write(&self.file(&name, "json")?, workload)
    }

    pub fn update(&self, name: &str, change: impl FnOnce(&mut Workload)) -> Result<(), Error> {
        let (_lock, mut workload) = (self.lock()?, self.get(name)?);
        change(&mut workload);
        files::write(&self.file(name, "json")?, workload)
    }

    pub fn remove(&self, name: &str) -> Result<(), Error> {
        let _lock = self.lock()?;
        ["json", "alive"].iter().try_for_each(|kind| files::remove(&self.file(name, kind)?))
    }

    pub fn log_path(&self, name: &str, log: Log) -> Result<PathBuf, Error> {
        let file = match log {
            Log::Server => "server.log",
            Log::Proxy => "proxy.log",
        };
        Ok(self.state.join("logs").join(checked(name)?).join(file))
    }

    pub fn open_log(&self, name: &str, log: Log) -> Result<File, Error> {
        files::open_to_append(&self.log_path(name, log)?)
    }

    pub fn remove_logs(&self, name: &str) -> Result<(), Error> {
        files::remove(&self.state.join("logs").join(checked(name)?))
    }

    /// Removes the logs of workloads that are gone, and says whose.
    pub fn prune_logs(&self) -> Result<Vec<String>, Error> {
        let (_lock, kept) = (self.lock()?, self.names()?);
        let mut gone = files::names_in(&self.state.join("logs"))?;
        gone.retain(|name| !kept.contains(name) && checked(name).is_ok());
        gone.iter().try_for_each(|name| self.remove_logs(name))?;
        Ok(gone)
    }

    /// It is held only for a change to the files.
    pub(crate) fn lock(&self) -> Result<File, Error> {
        let path = self.state.join("workloads.lock");
        let file = files::open_to_append(&path)?;
        file.lock().map(|()| file).map_err(Error::at(&path))
    }

    pub(crate) fn file(&self, name: &str, kind: &str) -> Result<PathBuf, Error> {
        Ok(self.state.join("workloads").join(format!("{}.{kind}", checked(name)?)))
    }

    /// What a command has kept under `name`, or else the default.
    pub fn notes<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T, Error> {
        Ok(files::read(&self.state.join(format!("{name}.json")))?.unwrap_or_default())
    }

    /// Nothing is written if `change` fails.
    pub fn change_notes<T: DeserializeOwned + Serialize + Default, E: From<Error>>(
        &self,
        name: &str,
        change: impl FnOnce(&mut T) -> Result<(), E>,
    ) -> Result<(), E> {
        let (_lock, mut notes) = (self.lock()?, self.notes(name)?);
        change(&mut notes)?;
        Ok(files::write(&self.state.join(format!("{name}.json")), notes)?)
    }

    pub(crate) fn groups_file(&self) -> PathBuf {
        self.state.join("groups.json")
    }
}

fn checked(name: &str) -> Result<&str, Error> {
    let is_plain = name.len() <= 100 && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    if is_plain && !name.trim_matches('.').is_empty() {
        Ok(name)
    } else {
        Err(Error::InvalidName(name.into()))
    }
}
