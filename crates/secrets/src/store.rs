//! The encrypted store. Readers take no lock, since the file is only ever replaced whole.

use std::fs;
use std::path::PathBuf;

use parking_lot::Mutex;

use crate::Error;
use crate::files::{self, Lock};
use crate::format::{Content, Header, Key, Keying, Sealed};
use crate::keying::KeySources;

/// What resetting the keyring did.
#[derive(Debug, PartialEq, Eq)]
pub enum Reset {
    /// Nothing: there is no store, or its key is not in the keyring.
    NotInKeyring,
    /// The secrets are kept under a new key, and the old one is gone.
    Rekeyed,
    /// The key was lost. The store was moved here, in case it is found again.
    SetAside(PathBuf),
}

pub(crate) struct Store {
    folder: PathBuf,
    key: Mutex<Option<Key>>,
}

struct Opened {
    header: Header,
    key: Key,
    content: Content,
}

impl Store {
    pub(crate) fn new(folder: PathBuf) -> Self {
        Self { folder, key: Mutex::new(None) }
    }

    pub(crate) fn file(&self) -> PathBuf {
        self.folder.join("secrets.enc")
    }

    pub(crate) fn read(&self, sources: &KeySources) -> Result<Content, Error> {
        Ok(self.open(sources)?.map(|opened| opened.content).unwrap_or_default())
    }

    pub(crate) fn change(
        &self,
        sources: &KeySources,
        edit: impl FnOnce(&mut Content) -> Result<(), Error>,
    ) -> Result<(), Error> {
        // Getting the key may wait for a user, which other writers should not have to.
        self.open(sources)?;
        let lock = Lock::take(&self.folder)?;
        let (keyed, mut content) = match self.open(sources)? {
            Some(Opened { header, key, content }) => (Some((header, key)), content),
            None => (None, Content::default()),
        };
        edit(&mut content)?;
        self.write(&lock, keyed.map_or_else(|| sources.make(), Ok)?, &content)
    }

    pub(crate) fn reset_keyring(&self, sources: &KeySources) -> Result<Reset, Error> {
        let (lock, file) = (Lock::take(&self.folder)?, self.file());
        let Some(Header { id, keying: Keying::Keyring, .. }) =
            Sealed::read(&file)?.map(|sealed| sealed.header)
        else {
            return Ok(Reset::NotInKeyring);
        };
        match self.read(sources) {
            Ok(content) => {
                // In this order, a crash at any point leaves a store whose key exists.
                self.write(&lock, sources.make_in_keyring()?, &content)?;
                sources.entry(&id).remove().map_err(Error::Keyring)?;
                Ok(Reset::Rekeyed)
            }
            Err(Error::KeyLost(_)) => {
                let aside = self.folder.join(format!("secrets-{id}.lost"));
                fs::rename(&file, &aside).map_err(files::about(&file))?;
                Ok(Reset::SetAside(aside))
            }
            Err(error) => Err(error),
        }
    }

    fn open(&self, sources: &KeySources) -> Result<Option<Opened>, Error> {
        // Held throughout, so that threads which start together ask for one password.
        let (mut remembered, file) = (self.key.lock(), self.file());
        let Some(sealed) = Sealed::read(&file)? else { return Ok(None) };
        let key = match remembered.as_ref().filter(|key| key.fits(&sealed.header)) {
            Some(key) => key.clone(),
            None => remembered.insert(sources.find(&file, &sealed.header)?).clone(),
        };
        let content = sealed.open(&key).ok_or(Error::Damaged(file))?;
        Ok(Some(Opened { header: sealed.header, key, content }))
    }

    fn write(&self, lock: &Lock, (header, key): (Header, Key), content: &Content) -> Result<(), Error> {
        let sealed = header.seal(&key, content)?;
        // The key comes first, so that no thread meets the new file without it.
        *self.key.lock() = Some(key);
        lock.replace(&self.file(), &sealed)
    }
}
