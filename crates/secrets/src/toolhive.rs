//! ToolHive's encrypted store, which is read and never written.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{Digest, SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::Mutex;
use serde::Deserialize;

use crate::keyring::Entry;
use crate::variables::{TOOLHIVE_PASSWORD, Variables};
use crate::{cipher, files};

/// The most that ToolHive writes, with its nonce and tag.
const MAX_BYTES: usize = (32 << 20) + 28;
const DATA_FOLDER: &str =
    if cfg!(target_os = "macos") { "Library/Application Support" } else { ".local/share" };

#[derive(Default)]
pub(crate) struct ToolHiveStore {
    key: Mutex<Option<Digest>>,
}

#[derive(Deserialize)]
struct Content {
    secrets: Option<BTreeMap<String, String>>,
}

impl ToolHiveStore {
    /// A failure is only a remark, because a file that ToolHive left behind must not stop Tollhouse.
    pub(crate) fn read(&self, variables: &Variables) -> Result<BTreeMap<String, String>, String> {
        let Some(path) = file(variables) else { return Ok(BTreeMap::new()) };
        self.open(&path, variables)
            .map_err(|reason| format!("ToolHive's secrets in {} were left out: {reason}", path.display()))
    }

    fn open(&self, path: &Path, variables: &Variables) -> Result<BTreeMap<String, String>, String> {
        let sealed = files::read_if_there(path, MAX_BYTES).map_err(|error| error.to_string())?;
        // ToolHive makes the file empty, before it has a secret.
        let Some(sealed) = sealed.filter(|sealed| !sealed.is_empty()) else { return Ok(BTreeMap::new()) };
        let unseal = |key: Digest| Some((key, cipher::unseal(key.as_ref(), &[], &sealed)?));
        let given = variables.get(TOOLHIVE_PASSWORD).map(|password| digest(&SHA256, password.as_bytes()));
        let mut remembered = self.key.lock();
        let (key, plain) = match remembered.iter().copied().chain(given).find_map(unseal) {
            Some(opened) => opened,
            None => key_from_keyring(variables).and_then(unseal).ok_or_else(|| {
                format!("neither {TOOLHIVE_PASSWORD} nor the OS keyring has their password")
            })?,
        };
        *remembered = Some(key);
        let content: Content = serde_json::from_slice(&plain).map_err(|_| "their format is not known")?;
        Ok(content.secrets.unwrap_or_default())
    }
}

fn file(variables: &Variables) -> Option<PathBuf> {
    let chosen = variables.get("XDG_DATA_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let data = chosen.or_else(|| Some(Path::new(variables.get("HOME")?).join(DATA_FOLDER)))?;
    Some(data.join("toolhive/secrets_encrypted"))
}

fn key_from_keyring(variables: &Variables) -> Option<Digest> {
    let kept = Entry { variables, service: "toolhive", account: "toolhive" }.read().ok()??;
    // ToolHive's keyring library wraps what it puts in the Keychain.
    let password = match kept.strip_prefix(b"go-keyring-base64:") {
        Some(wrapped) => STANDARD.decode(wrapped).ok()?,
        None => kept,
    };
    Some(digest(&SHA256, &password))
}
