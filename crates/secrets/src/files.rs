//! Bounded reads, and writes that appear whole and take turns.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use crate::Error;

const PATIENCE: Duration = Duration::from_mins(1);

/// The right to write the folder's secrets files. The system takes it back from a process that dies.
pub(crate) struct Lock {
    folder: PathBuf,
    _file: File,
}

impl Lock {
    pub(crate) fn take(folder: &Path) -> Result<Self, Error> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(about(folder))?;
        let path = folder.join("secrets.lock");
        let file = private().create(true).open(&path).map_err(about(&path))?;
        let deadline = Instant::now() + PATIENCE;
        // The system offers no wait with a time-out.
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self { folder: folder.to_owned(), _file: file }),
                Err(TryLockError::Error(error)) => return Err(Error::File { path, error }),
                Err(TryLockError::WouldBlock) if Instant::now() > deadline => return Err(Error::Busy(path)),
                Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(5)),
            }
        }
    }

    pub(crate) fn replace(&self, path: &Path, content: &[u8]) -> Result<(), Error> {
        // The draft has one name, so that crashes leave no pile of old secrets.
        let draft = self.folder.join("secrets.draft");
        let _ = fs::remove_file(&draft);
        let write = || {
            let mut file = private().create_new(true).open(&draft)?;
            file.write_all(content)?;
            file.sync_all()?;
            fs::rename(&draft, path)?;
            File::open(&self.folder)?.sync_all()
        };
        write().map_err(about(path))
    }
}

pub(crate) fn read(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    File::open(path)?.take(limit as u64 + 1).read_to_end(&mut content)?;
    if content.len() > limit {
        return Err(io::Error::other(format!("it is longer than {limit} bytes")));
    }
    Ok(content)
}

pub(crate) fn read_if_there(path: &Path, limit: usize) -> Result<Option<Vec<u8>>, Error> {
    match read(path, limit) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some).map_err(about(path)),
    }
}

pub(crate) fn about(path: &Path) -> impl FnOnce(io::Error) -> Error {
    |error| Error::File { path: path.to_owned(), error }
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}
