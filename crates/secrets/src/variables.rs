//! The environment that the caller gave. The process's own is never read.

use std::collections::HashMap;

pub(crate) const PASSWORD: &str = "TOLLHOUSE_SECRETS_PASSWORD";
pub(crate) const TOOLHIVE_PASSWORD: &str = "TOOLHIVE_SECRETS_PASSWORD";
pub(crate) const SECRET_PREFIX: &str = "TOOLHIVE_SECRET_";

pub(crate) struct Variables(pub(crate) HashMap<String, String>);

impl Variables {
    /// An empty variable counts as unset.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// What another program may see.
    pub(crate) fn without_secrets(&self) -> impl Iterator<Item = (&String, &String)> {
        self.0.iter().filter(|(name, _)| {
            !name.starts_with(SECRET_PREFIX) && *name != PASSWORD && *name != TOOLHIVE_PASSWORD
        })
    }
}
