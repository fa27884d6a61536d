//! `storage.key`. Nothing uses a key itself, only keys derived from it for one purpose each.

use std::path::Path;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hmac::{self, HMAC_SHA256};
use tollhouse_config::{Secret, Storage};

use crate::database::{Access, NO_STATE_FOLDER, StoreError};
use crate::secret_file::{read_or_make_secret, read_secret};

const FILE_NAME: &str = "storage-key";

/// The first signs and seals. The others are for what was stored before a rotation.
pub struct Keys {
    current: Key,
    earlier: Vec<Key>,
}

pub struct Key {
    /// Tells keys apart, and gives nothing of them away.
    pub id: String,
    root: hmac::Key,
    sealing: RandomizedNonceKey,
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    // The library aborts the process rather than report that it has no randomness.
    let _ = aws_lc_rs::rand::fill(&mut bytes);
    bytes
}

impl Keys {
    pub fn open(storage: &Storage, state_folder: Option<&Path>, access: Access) -> Result<Self, StoreError> {
        if let [current, earlier @ ..] = storage.key.as_slice() {
            return Ok(Self {
                current: Key::new(current)?,
                earlier: earlier.iter().map(Key::new).collect::<Result<_, _>>()?,
            });
        }
        let path = state_folder
            .ok_or_else(|| StoreError(format!("{NO_STATE_FOLDER}, or `storage.key`")))?
            .join(FILE_NAME);
        let kept = match access {
            Access::Write => read_or_make_secret(&path, "a key for what is stored"),
            Access::Read => read_secret(&path),
        };
        let kept = kept.map_err(|error| {
            StoreError(format!(
                "cannot use the key in {}: {error}; mend that, or set `storage.key`",
                path.display()
            ))
        })?;
        Self::only(&kept)
    }

    pub fn only(secret: &Secret) -> Result<Self, StoreError> {
        Ok(Self { current: Key::new(secret)?, earlier: Vec::new() })
    }

    /// [`Key::seal`] with the current key, whose id comes first.
    pub fn seal(&self, binding: &[u8], content: Vec<u8>) -> Option<Vec<u8>> {
        Some([self.current.id.as_bytes(), &self.current.seal(binding, content)?].concat())
    }

    pub fn unseal(&self, binding: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (id, sealed) = sealed.split_at_checked(self.current.id.len())?;
        self.find(str::from_utf8(id).ok()?)?.unseal(binding, sealed.to_vec())
    }

    pub fn current(&self) -> &Key {
        &self.current
    }

    pub fn find(&self, id: &str) -> Option<&Key> {
        [&self.current].into_iter().chain(&self.earlier).find(|key| key.id == id)
    }
}

impl Key {
    fn new(secret: &Secret) -> Result<Self, StoreError> {
        let root = hmac::Key::new(HMAC_SHA256, secret.expose().as_bytes());
        let sealing = RandomizedNonceKey::new(&AES_256_GCM_SIV, hmac::sign(&root, b"sealing").as_ref())
            .map_err(|_| StoreError("no key could be derived from `storage.key`".to_owned()))?;
        Ok(Self { id: hex::encode(&hmac::sign(&root, b"id").as_ref()[..8]), root, sealing })
    }

    /// A signing key for one `purpose`.
    pub fn signer(&self, purpose: &[u8]) -> hmac::Key {
        hmac::Key::new(HMAC_SHA256, hmac::sign(&self.root, &[b"signing ", purpose].concat()).as_ref())
    }

    /// The result opens only with the same `binding`.
    pub fn seal(&self, binding: &[u8], mut content: Vec<u8>) -> Option<Vec<u8>> {
        let nonce = self.sealing.seal_in_place_append_tag(Aad::from(binding), &mut content).ok()?;
        content.extend_from_slice(nonce.as_ref());
        Some(content)
    }

    pub fn unseal(&self, binding: &[u8], mut sealed: Vec<u8>) -> Option<Vec<u8>> {
        let (content, nonce) = sealed.split_last_chunk_mut::<NONCE_LEN>()?;
        let length = self
            .sealing
            .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(binding), content)
            .ok()?
            .len();
        sealed.truncate(length);
        Some(sealed)
    }
}
