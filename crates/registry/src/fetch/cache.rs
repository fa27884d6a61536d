//! The last reading of each source, for a command that should not wait for the network or has none.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tollhouse_config::registry::Source;

use super::{Reading, identity_of};

const FORMAT: u32 = 1;

pub struct Cache(PathBuf);

#[derive(Serialize, Deserialize)]
struct Kept<R> {
    format: u32,
    reading: R,
}

impl Cache {
    pub fn of(source: &Source, folder: &Path) -> Self {
        Self(folder.join(format!("{}.json", identity_of(source))))
    }

    /// With its age. One that cannot be read is as good as none.
    pub fn get(&self) -> Option<(Reading, Duration)> {
        let age = self.0.metadata().and_then(|file| file.modified()).ok()?.elapsed().unwrap_or(Duration::MAX);
        let kept: Kept<Reading> = serde_json::from_slice(&std::fs::read(&self.0).ok()?).ok()?;
        (kept.format == FORMAT).then_some((kept.reading, age))
    }

    pub fn put(&self, reading: &Reading) -> std::io::Result<()> {
        let folder = self.0.parent().unwrap_or(&self.0);
        std::fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(&serde_json::to_vec(&Kept { format: FORMAT, reading })?)?;
        file.persist(&self.0).map(drop).map_err(|failure| failure.error)
    }

    pub fn remove(&self) {
        let _ = std::fs::remove_file(&self.0);
    }
}
