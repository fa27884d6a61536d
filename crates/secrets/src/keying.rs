//! Where a store's key comes from: a key file, a password or the OS keyring.

use std::io;
use std::num::NonZeroU32;
use std::path::{self, Path};

use aws_lc_rs::pbkdf2::{self, PBKDF2_HMAC_SHA256};

use crate::Error;
use crate::cipher::random_hex;
use crate::files;
use crate::format::{Header, Key, Keying};
use crate::keyring::Entry;
use crate::variables::{PASSWORD, TOOLHIVE_PASSWORD, Variables};

const KEY_FILE: &str = "TOLLHOUSE_SECRETS_KEY_FILE";
/// OWASP's figure for PBKDF2 with SHA-256.
const ROUNDS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();

/// Shows a question, and gives what the user typed without its line ending.
pub type Prompt = Box<dyn Fn(&str) -> io::Result<String> + Send + Sync>;

pub(crate) struct KeySources {
    pub(crate) variables: Variables,
    pub(crate) prompt: Option<Prompt>,
}

impl KeySources {
    /// Keys a new store by the first source that is at hand.
    pub(crate) fn make(&self) -> Result<(Header, Key), Error> {
        if let Some(path) = self.variables.get(KEY_FILE).map(Path::new) {
            let path = path::absolute(path).map_err(files::about(path))?;
            let (id, material) = (random_hex::<16>()?, read_key_file(&path)?);
            return Ok(keyed(id, Keying::KeyFile { path }, &material));
        }
        let password = match self.password_variable() {
            Some(password) => password.to_owned(),
            None => match self.make_in_keyring() {
                Err(Error::Keyring(_)) if self.prompt.is_some() => self.choose_password()?,
                Err(Error::Keyring(keyring)) => return Err(Error::NoKey { keyring }),
                outcome => return outcome,
            },
        };
        let id = random_hex::<16>()?;
        let material = stretch(&password, &id, ROUNDS);
        Ok(keyed(id, Keying::Password { rounds: ROUNDS }, &material))
    }

    /// The entry's name is new, so no key that a store needs is ever overwritten.
    pub(crate) fn make_in_keyring(&self) -> Result<(Header, Key), Error> {
        // The key is text, because some keyrings keep nothing else.
        let (id, material) = (random_hex::<16>()?, random_hex::<32>()?);
        self.entry(&id).write(material.as_bytes()).map_err(Error::Keyring)?;
        Ok(keyed(id, Keying::Keyring, material.as_bytes()))
    }

    pub(crate) fn find(&self, store: &Path, header: &Header) -> Result<Key, Error> {
        let (what, material) = match &header.keying {
            Keying::KeyFile { path } => {
                ("key file", read_key_file(self.variables.get(KEY_FILE).map_or(path, Path::new))?)
            }
            Keying::Password { rounds } => {
                let password = match self.password_variable() {
                    Some(password) => password.to_owned(),
                    None => self.ask("Password for Tollhouse's secrets: ")?,
                };
                ("password", stretch(&password, &header.id, *rounds).to_vec())
            }
            Keying::Keyring => {
                let kept = self.entry(&header.id).read().map_err(Error::Keyring)?;
                let key = kept.map(|material| Key::derive(&header.id, &material));
                return key.filter(|key| key.fits(header)).ok_or_else(|| Error::KeyLost(store.to_owned()));
            }
        };
        let key = Key::derive(&header.id, &material);
        if key.fits(header) { Ok(key) } else { Err(Error::WrongKey { path: store.to_owned(), what }) }
    }

    pub(crate) fn entry<'a>(&'a self, id: &'a str) -> Entry<'a> {
        Entry { variables: &self.variables, service: "tollhouse", account: id }
    }

    fn password_variable(&self) -> Option<&str> {
        self.variables.get(PASSWORD).or_else(|| self.variables.get(TOOLHIVE_PASSWORD))
    }

    fn choose_password(&self) -> Result<String, Error> {
        let password =
            self.ask("The OS keyring cannot be used. Choose a password for Tollhouse's secrets: ")?;
        if password != self.ask("The same password again: ")? {
            return Err(Error::NoPassword("the two that were typed differ".to_owned()));
        }
        Ok(password)
    }

    fn ask(&self, question: &str) -> Result<String, Error> {
        let reason = match self.prompt.as_ref().map(|prompt| prompt(question)) {
            Some(Ok(password)) if !password.is_empty() => return Ok(password),
            Some(Ok(_)) => "nothing was typed".to_owned(),
            Some(Err(error)) => error.to_string(),
            None => "there is nobody to ask".to_owned(),
        };
        Err(Error::NoPassword(reason))
    }
}

fn keyed(id: String, keying: Keying, material: &[u8]) -> (Header, Key) {
    let key = Key::derive(&id, material);
    (Header::new(id, keying, &key), key)
}

fn stretch(password: &str, salt: &str, rounds: NonZeroU32) -> [u8; 32] {
    let mut material = [0; 32];
    pbkdf2::derive(PBKDF2_HMAC_SHA256, rounds, salt.as_bytes(), password.as_bytes(), &mut material);
    material
}

fn read_key_file(path: &Path) -> Result<Vec<u8>, Error> {
    let reason = match files::read(path, 64 << 10) {
        Ok(material) if material.len() >= 32 => return Ok(material),
        Ok(_) => "it is too short".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(Error::KeyFile { path: path.to_owned(), reason })
}
