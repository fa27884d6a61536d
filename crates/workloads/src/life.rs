//! The two locks of a workload: its proxy's, and that of the command that is starting or ending it.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::process::{Flock, FlockType, Pid, Signal, fcntl_getlk, kill_process};

use crate::{Error, Status, Store, files};

const LOOK_INTERVAL: Duration = Duration::from_millis(10);
const KILL_TIMEOUT: Duration = Duration::from_secs(10);

/// Closing any descriptor of a file gives up this process's lock on it, so a claimed one is never opened again.
static CLAIMED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Makes this process the workload's proxy, until it is dropped.
pub struct Claim {
    path: PathBuf,
    _file: File,
}

/// Other commands for the workload wait while it is held.
pub struct Turn {
    path: PathBuf,
    _file: File,
}

impl Store {
    pub fn take_turn(&self, name: &str) -> Result<Turn, Error> {
        let path = self.file(name, "turn")?;
        loop {
            let file = files::open_to_append(&path)?;
            let locked = file.lock().and_then(|()| file.metadata()).map_err(Error::at(&path))?;
            // The one before has removed it.
            if path.metadata().is_ok_and(|current| current.ino() == locked.ino()) {
                return Ok(Turn { path, _file: file });
            }
        }
    }

    pub fn claim(&self, name: &str) -> Result<Claim, Error> {
        let (_lock, mut workload, path) = (self.lock()?, self.get(name)?, self.file(name, "alive")?);
        if workload.pid.is_some() {
            return Err(Error::AlreadyRunning(name.into()));
        }
        let file = files::open_to_append(&path)?;
        // First, or the status that a dead proxy left would be believed for a moment.
        workload.set_status(Status::Stopped, "");
        files::write(&self.file(name, "json")?, &workload)?;
        fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive)
            .map_err(|error| Error::File(path.clone(), error.into()))?;
        CLAIMED.lock().push(path.clone());
        workload.set_status(Status::Starting, "");
        files::write(&self.file(name, "json")?, &workload)?;
        Ok(Claim { path, _file: file })
    }

    /// Gives the proxy `patience` to finish its calls, and then kills it.
    pub fn end_proxy(&self, name: &str, patience: Duration) -> Result<(), Error> {
        for (signal, patience) in [(Signal::TERM, patience), (Signal::KILL, KILL_TIMEOUT)] {
            let Some(pid) = self.proxy_of(name)? else { return Ok(()) };
            match Pid::from_raw(pid).map(|pid| kill_process(pid, signal)) {
                Some(Ok(()) | Err(rustix::io::Errno::SRCH)) => {}
                _ => break,
            }
            let started = Instant::now();
            while self.proxy_of(name)?.is_some() && started.elapsed() < patience {
                std::thread::sleep(LOOK_INTERVAL);
            }
        }
        self.proxy_of(name)?.map_or(Ok(()), |_| Err(Error::Unstoppable(name.into())))
    }

    /// Zero, for a process that cannot be seen from here.
    pub(crate) fn proxy_of(&self, name: &str) -> Result<Option<i32>, Error> {
        let path = self.file(name, "alive")?;
        if CLAIMED.lock().contains(&path) {
            return Ok(Some(rustix::process::getpid().as_raw_nonzero().get()));
        }
        let holder =
            File::open(&path).and_then(|file| Ok(fcntl_getlk(file, &Flock::from(FlockType::WriteLock))?));
        match holder {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            holder => Ok(holder.map_err(Error::at(&path))?.map(|lock| Pid::as_raw(lock.pid))),
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        CLAIMED.lock().retain(|path| *path != self.path);
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let _ = files::remove(&self.path);
    }
}
