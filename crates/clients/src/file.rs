//! Reading a file, and replacing it in one step.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use crate::Problem;

/// Generous, because some clients keep their history in the file that lists their servers.
const LARGEST_MIB: u64 = 32;
const MOST_LINKS: usize = 40;
const ATTEMPTS: usize = 5;
const LOCK_PATIENCE: Duration = Duration::from_secs(30);

/// A missing file reads as an empty one.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>, Problem> {
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        // Opening a pipe would wait for ever.
        Ok(metadata) if !metadata.is_file() => return Err(Problem::NotAFile),
        _ => {}
    }
    let (mut bytes, limit) = (Vec::new(), LARGEST_MIB << 20);
    File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)).map_err(Problem::Read)?;
    if bytes.len() as u64 > limit { Err(Problem::TooLarge(LARGEST_MIB)) } else { Ok(bytes) }
}

/// Replaces the file with what `edit` makes of it, if anything, and says whether it did.
pub(crate) fn rewrite(
    path: &Path,
    edit: impl Fn(&[u8]) -> Result<Option<Vec<u8>>, Problem>,
) -> Result<bool, Problem> {
    let target = follow_links(path);
    let folder = target.parent().ok_or(Problem::NotAFile)?;
    // Taken once there is something to write, so that an edit without effect creates no folder.
    let mut locked = None;
    for _ in 0..ATTEMPTS {
        let old = read(&target)?;
        let Some(new) = edit(&old)? else { return Ok(false) };
        let metadata = fs::metadata(&target).ok();
        if metadata.as_ref().is_some_and(|metadata| metadata.permissions().readonly()) {
            return Err(Problem::ReadOnly);
        }
        let lock = match &locked {
            Some(lock) => lock,
            None => locked.insert(lock(folder)?),
        };
        let staged = stage(folder, &new, metadata).map_err(Problem::Write)?;
        // The first reading was not under the lock, and the client itself takes none.
        if read(&target)? == old {
            staged.persist(&target).map_err(|failure| Problem::Write(failure.error))?;
            // The edit has happened, and some file systems cannot sync a folder.
            let _ = lock.sync_all();
            return Ok(true);
        }
    }
    Err(Problem::Busy)
}

/// Unlike `canonicalize`, this follows a link whose target does not exist yet. A loop fails when it is read.
fn follow_links(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..MOST_LINKS {
        let Ok(target) = fs::read_link(&path) else { break };
        path.pop();
        path.push(target);
    }
    path
}

/// Locks the folder, since a lock on the file would not outlive the rename, and a lock file is litter.
fn lock(folder: &Path) -> Result<File, Problem> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(Problem::Write)?;
    let handle = File::open(folder).map_err(Problem::Write)?;
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match handle.try_lock() {
            Ok(()) => return Ok(handle),
            Err(TryLockError::Error(error)) => return Err(Problem::Write(error)),
            Err(TryLockError::WouldBlock) if Instant::now() > deadline => return Err(Problem::Busy),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(5)),
        }
    }
}

/// A temporary file with the owner and mode of the one it will replace, or else with mode 0600.
fn stage(folder: &Path, bytes: &[u8], replaced: Option<fs::Metadata>) -> io::Result<NamedTempFile> {
    let staged = NamedTempFile::with_prefix_in(".tollhouse-", folder)?;
    let mut file = staged.as_file();
    if let Some(old) = replaced {
        let new = file.metadata()?;
        if (new.uid(), new.gid()) != (old.uid(), old.gid()) {
            fchown(file, Some(old.uid()), Some(old.gid()))?;
        }
        file.set_permissions(old.permissions())?;
    }
    file.write_all(bytes)?;
    file.sync_all()?;
    Ok(staged)
}
