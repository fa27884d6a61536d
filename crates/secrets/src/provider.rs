//! The providers, and which one is chosen.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use serde::Deserialize;
use serde_json::json;

use crate::Error;
use crate::files::{self, Lock};
use crate::format::{FORMAT, parse_versioned};
use crate::variables::Variables;

const FILE_NAME: &str = "secrets-provider.json";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provider {
    Encrypted,
    OnePassword,
    Environment,
}

#[derive(Deserialize)]
struct Kept {
    provider: String,
}

impl Provider {
    pub const ALL: [Self; 3] = [Self::Encrypted, Self::OnePassword, Self::Environment];

    pub(crate) fn chosen(folder: &Path, variables: &Variables) -> Result<Self, Error> {
        let named = ["TOLLHOUSE_SECRETS_PROVIDER", "TOOLHIVE_SECRETS_PROVIDER"];
        match named.into_iter().find_map(|variable| variables.get(variable)) {
            Some(name) => name.parse(),
            None => Self::kept(&folder.join(FILE_NAME)),
        }
    }

    pub(crate) fn keep(self, folder: &Path) -> Result<(), Error> {
        let (lock, path) = (Lock::take(folder)?, folder.join(FILE_NAME));
        // Choosing again mends a damaged file, but must not undo what a newer release wrote.
        if let Err(newer @ Error::NewerFormat { .. }) = Self::kept(&path) {
            return Err(newer);
        }
        lock.replace(&path, format!("{}\n", json!({"format": FORMAT, "provider": self.name()})).as_bytes())
    }

    fn kept(path: &Path) -> Result<Self, Error> {
        match files::read_if_there(path, 4096)? {
            Some(json) => parse_versioned::<Kept>(path, &json)?.provider.parse(),
            None => Ok(Self::Encrypted),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Encrypted => "encrypted",
            Self::OnePassword => "1password",
            Self::Environment => "environment",
        }
    }
}

impl FromStr for Provider {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let known = Self::ALL.into_iter().find(|provider| provider.name() == name);
        known.ok_or_else(|| Error::UnknownProvider(name.escape_debug().to_string()))
    }
}

impl fmt::Display for Provider {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(self.name())
    }
}
