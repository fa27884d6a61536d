//! The store's file: one line of JSON that says how it is keyed, and then the sealed secrets.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use aws_lc_rs::hmac::{self, HMAC_SHA256};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, cipher, files};

pub(crate) const FORMAT: u64 = 1;
const MAX_BYTES: usize = 4 << 20;
/// The header is believed before it can be authenticated, so a damaged one must not cost hours.
const MAX_ROUNDS: u32 = 10_000_000;

#[derive(Serialize, Deserialize)]
pub(crate) struct Header {
    format: u64,
    /// Random. It salts the key, and names the keyring's entry.
    pub(crate) id: String,
    pub(crate) keying: Keying,
    /// Tells a wrong key from a damaged file.
    key_check: String,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "by", rename_all = "snake_case")]
pub(crate) enum Keying {
    KeyFile { path: PathBuf },
    Password { rounds: NonZeroU32 },
    Keyring,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Content {
    /// A name without a value was deleted here, and hides ToolHive's secret of that name.
    pub(crate) secrets: BTreeMap<String, Option<String>>,
}

#[derive(Clone)]
pub(crate) struct Key {
    sealing: hmac::Tag,
    check: String,
}

pub(crate) struct Sealed {
    pub(crate) header: Header,
    header_length: usize,
    bytes: Vec<u8>,
}

impl Key {
    /// `material` must be as good as random: a password is stretched first.
    pub(crate) fn derive(id: &str, material: &[u8]) -> Self {
        let root = hmac::sign(&hmac::Key::new(HMAC_SHA256, id.as_bytes()), material);
        let root = hmac::Key::new(HMAC_SHA256, root.as_ref());
        Self { sealing: hmac::sign(&root, b"sealing"), check: hex::encode(hmac::sign(&root, b"check")) }
    }

    pub(crate) fn fits(&self, header: &Header) -> bool {
        self.check == header.key_check
    }
}

impl Header {
    pub(crate) fn new(id: String, keying: Keying, key: &Key) -> Self {
        Self { format: FORMAT, id, keying, key_check: key.check.clone() }
    }

    pub(crate) fn seal(&self, key: &Key, content: &Content) -> Result<Vec<u8>, Error> {
        let mut bytes = serde_json::to_vec(self).map_err(|_| Error::Cipher)?;
        bytes.push(b'\n');
        let content = serde_json::to_vec(content).map_err(|_| Error::Cipher)?;
        bytes.extend(cipher::seal(key.sealing.as_ref(), &bytes, content)?);
        if bytes.len() > MAX_BYTES { Err(Error::Full) } else { Ok(bytes) }
    }

    fn is_plausible(&self) -> bool {
        let too_costly = matches!(self.keying, Keying::Password { rounds } if rounds.get() > MAX_ROUNDS);
        !too_costly && self.id.len() == 32 && self.id.bytes().all(|byte| byte.is_ascii_hexdigit())
    }
}

impl Sealed {
    pub(crate) fn read(path: &Path) -> Result<Option<Self>, Error> {
        let Some(bytes) = files::read_if_there(path, MAX_BYTES)? else { return Ok(None) };
        let line = bytes.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
        let header: Header = parse_versioned(path, line)?;
        if !header.is_plausible() {
            return Err(Error::Damaged(path.to_owned()));
        }
        Ok(Some(Self { header, header_length: line.len(), bytes }))
    }

    pub(crate) fn open(&self, key: &Key) -> Option<Content> {
        let (header, sealed) = self.bytes.split_at(self.header_length);
        serde_json::from_slice(&cipher::unseal(key.sealing.as_ref(), header, sealed)?).ok()
    }
}

/// The version is read alone, since a newer format may have any other shape.
pub(crate) fn parse_versioned<T: DeserializeOwned>(path: &Path, json: &[u8]) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Version {
        format: u64,
    }
    let damaged = || Error::Damaged(path.to_owned());
    match serde_json::from_slice(json) {
        Ok(Version { format: FORMAT }) => serde_json::from_slice(json).map_err(|_| damaged()),
        Ok(Version { format }) if format > FORMAT => {
            Err(Error::NewerFormat { path: path.to_owned(), format })
        }
        _ => Err(damaged()),
    }
}
