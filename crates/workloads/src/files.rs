//! JSON files that carry a format number, are replaced whole, and only their owner can read.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::Error;

const FORMAT: u64 = 1;

#[derive(Serialize)]
struct Versioned<T> {
    format: u64,
    #[serde(flatten)]
    content: T,
}

pub(crate) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read.map_err(Error::at(path))?,
    };
    let data: Value = serde_json::from_slice(&bytes).unwrap_or_default();
    match data["format"].as_u64() {
        Some(format) if format > FORMAT => Err(Error::NewerFormat(path.into())),
        format => {
            format.and(serde_json::from_value(data).ok()).map(Some).ok_or_else(|| Error::Damaged(path.into()))
        }
    }
}

pub(crate) fn write(path: &Path, content: impl Serialize) -> Result<(), Error> {
    let replace = || {
        let mut file = tempfile::NamedTempFile::new_in(make_folder_of(path)?)?;
        file.write_all(&serde_json::to_vec_pretty(&Versioned { format: FORMAT, content })?)?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(|failure| failure.error)
    };
    replace().map_err(Error::at(path))
}

pub(crate) fn open_to_append(path: &Path) -> Result<File, Error> {
    make_folder_of(path)
        .and_then(|_| OpenOptions::new().create(true).append(true).mode(0o600).open(path))
        .map_err(Error::at(path))
}

pub(crate) fn remove(path: &Path) -> Result<(), Error> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::at(path)(error)),
        _ => Ok(()),
    }
}

/// In order. A missing folder has none.
pub(crate) fn names_in(folder: &Path) -> Result<Vec<String>, Error> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.map_err(Error::at(folder))?,
    };
    let mut names: Vec<_> = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect();
    names.sort();
    Ok(names)
}

fn make_folder_of(path: &Path) -> std::io::Result<&Path> {
    let folder = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map(|()| folder)
}
