#![allow(clippy::unwrap_used)]

mod damage;
mod keying;
mod one_password;
mod providers;
mod store;
mod toolhive;
// On macOS these would reach the user's own Keychain, which no variable redirects.
#[cfg(target_os = "linux")]
mod keyring;
#[cfg(target_os = "linux")]
mod no_keyring;
#[cfg(target_os = "linux")]
mod secret_service;

use std::collections::HashMap;
use std::fmt::Debug;
use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tollhouse_secrets::{Error, Prompt, Secrets};

const KEY_FILE: &str = "TOLLHOUSE_SECRETS_KEY_FILE";
const PASSWORD: &str = "TOLLHOUSE_SECRETS_PASSWORD";
const KEY: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
/// No error may show it.
const VALUE: &str = "hunter2";

/// A user's home folder. Each `Secrets` made from it is like one run of a command, and sees no other variables.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path.display().to_string()
    }

    fn secrets(&self, variables: &[(&str, &str)]) -> Secrets {
        self.prompting(variables, None)
    }

    fn prompting(&self, variables: &[(&str, &str)], prompt: Option<Prompt>) -> Secrets {
        let mut all = HashMap::from([("HOME".to_owned(), self.0.path().display().to_string())]);
        all.extend(variables.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())));
        Secrets::new(self.path("state"), all, prompt)
    }

    /// Keyed by a file, which is the quickest.
    fn keyed(&self, variables: &[(&str, &str)]) -> Secrets {
        self.secrets(&[&[(KEY_FILE, self.write("key", KEY).as_str())], variables].concat())
    }

    fn stored(&self) -> Vec<u8> {
        fs::read(self.path("state/secrets.enc")).unwrap()
    }

    fn install(&self, fixture_name: &str, name: &str) {
        self.write(name, fs::read(fixture(fixture_name)).unwrap());
    }
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

#[track_caller]
fn fails(outcome: Result<impl Debug, Error>, words: &str) -> Error {
    let error = outcome.unwrap_err();
    assert!(error.to_string().contains(words), "{error}");
    assert!(!format!("{error} {error:?}").contains(VALUE), "{error:?}");
    error
}
