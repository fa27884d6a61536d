//! The admin credential, for when the configuration gives none.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;
use tollhouse_config::Secret;

const FILE_NAME: &str = "admin-token";

/// Nothing, if it cannot be kept. Then what needs it stays closed, and all else is served.
pub(super) fn kept_in(state_folder: Option<PathBuf>) -> Option<Secret> {
    let folder = state_folder.ok_or_else(|| io::Error::other("neither TOLLHOUSE_HOME nor HOME is set"));
    let token = folder.and_then(|folder| read_or_make(&folder));
    token
        .inspect_err(|error| {
            tracing::warn!("`/status` is closed, as no admin token could be kept: {error}; set `admin.token`")
        })
        .ok()
}

fn read_or_make(folder: &Path) -> io::Result<Secret> {
    let path = folder.join(FILE_NAME);
    if !path.exists() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        // It is made with mode 0600, and appears whole or not at all, even if two gateways start at once.
        let mut file = NamedTempFile::new_in(folder)?;
        writeln!(
            file,
            "{}",
            tollhouse_auth::random_token().ok_or_else(|| io::Error::other("no random numbers"))?
        )?;
        if file.persist_noclobber(&path).is_ok() {
            tracing::info!("made an admin token for `/status`, and kept it in {}", path.display());
        }
    }
    let token = fs::read_to_string(&path)?.trim().to_owned();
    if token.is_empty() || fs::metadata(&path)?.permissions().mode() & 0o077 != 0 {
        return Err(io::Error::other(format!("{} is empty, or others can read it", path.display())));
    }
    Ok(Secret::new(token))
}
