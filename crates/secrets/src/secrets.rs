//! The way in: checks names, and asks the chosen provider and then its fall-backs.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::path::PathBuf;

use crate::keying::KeySources;
use crate::store::Store;
use crate::toolhive::ToolHiveStore;
use crate::variables::{SECRET_PREFIX, Variables};
use crate::{Error, Prompt, Provider, Reset, one_password};

/// Starts the names of the secrets that Tollhouse keeps for itself, such as refresh tokens.
pub const SYSTEM_PREFIX: &str = "__thv_";

/// Its methods block, on any thread, a runtime's included. It remembers keys, and never values.
pub struct Secrets {
    folder: PathBuf,
    sources: KeySources,
    store: Store,
    toolhive: ToolHiveStore,
}

impl Secrets {
    /// `folder` is the state folder, and `variables` the environment. Nothing is touched until it is used.
    pub fn new(folder: PathBuf, variables: HashMap<String, String>, prompt: Option<Prompt>) -> Self {
        let sources = KeySources { variables: Variables(variables), prompt };
        Self { store: Store::new(folder.clone()), folder, sources, toolhive: ToolHiveStore::default() }
    }

    /// Gives system secrets too.
    pub fn get(&self, name: &str) -> Result<String, Error> {
        check_name(name)?;
        let (provider, variables) = (self.provider()?, self.variables());
        let found = match provider {
            Provider::Encrypted => self.get_stored(name),
            Provider::OnePassword => {
                one_password::read(variables, name)?.ok_or_else(|| missing(provider, name))
            }
            Provider::Environment => Err(missing(provider, name)),
        };
        let falls_back = provider == Provider::Environment
            || variables.get("TOOLHIVE_DISABLE_ENV_FALLBACK") != Some("true");
        match (found, variables.get(&format!("{SECRET_PREFIX}{name}"))) {
            (Err(Error::Missing { .. }), Some(value)) if falls_back => Ok(value.to_owned()),
            (found, _) => found,
        }
    }

    pub fn set(&self, name: &str, value: &str) -> Result<(), Error> {
        self.put(name, value, false)
    }

    /// `name` includes [`SYSTEM_PREFIX`].
    pub fn set_system(&self, name: &str, value: &str) -> Result<(), Error> {
        self.put(name, value, true)
    }

    /// Deletes system secrets too. One of ToolHive's is hidden, and stays in ToolHive's file.
    pub fn delete(&self, name: &str) -> Result<(), Error> {
        check_name(name)?;
        self.check_writable("delete")?;
        let inherited = self.inherited().contains_key(name);
        self.store.change(&self.sources, |content| {
            if !content.secrets.remove(name).map_or(inherited, |value| value.is_some()) {
                let remedy = "`tollhouse secret list` shows those that are".to_owned();
                return Err(Error::Missing { name: name.to_owned(), remedy });
            }
            if inherited {
                content.secrets.insert(name.to_owned(), None);
            }
            Ok(())
        })
    }

    /// The sorted names of the system's secrets, or else of the user's.
    pub fn list(&self, system: bool) -> Result<Vec<String>, Error> {
        let names = match self.provider()? {
            Provider::Encrypted => self.list_stored()?,
            Provider::OnePassword => one_password::list(self.variables())?,
            provider @ Provider::Environment => return Err(Error::Unsupported { provider, action: "list" }),
        };
        let wanted = |name: &String| name.starts_with(SYSTEM_PREFIX) == system && check_name(name).is_ok();
        Ok(names.into_iter().filter(wanted).collect())
    }

    pub fn provider(&self) -> Result<Provider, Error> {
        Provider::chosen(&self.folder, self.variables())
    }

    /// A variable that names a provider still overrides it.
    pub fn set_provider(&self, provider: Provider) -> Result<(), Error> {
        provider.keep(&self.folder)
    }

    /// Replaces the key in the keyring and keeps the secrets. If the key is lost, sets the store aside.
    pub fn reset_keyring(&self) -> Result<Reset, Error> {
        self.store.reset_keyring(&self.sources)
    }

    /// The encrypted store, which may not exist yet. Each change replaces it by a rename.
    pub fn file(&self) -> PathBuf {
        self.store.file()
    }

    fn get_stored(&self, name: &str) -> Result<String, Error> {
        let value = match self.store.read(&self.sources)?.secrets.remove(name) {
            Some(value) => value,
            None => match self.toolhive.read(self.variables()) {
                Ok(mut inherited) => inherited.remove(name),
                Err(remark) => {
                    let remedy = format!("{} ({remark})", remedy(Provider::Encrypted, name));
                    return Err(Error::Missing { name: name.to_owned(), remedy });
                }
            },
        };
        value.ok_or_else(|| missing(Provider::Encrypted, name))
    }

    fn list_stored(&self) -> Result<BTreeSet<String>, Error> {
        let own = self.store.read(&self.sources)?.secrets;
        let mut names: BTreeSet<_> = self.inherited().into_keys().chain(own.keys().cloned()).collect();
        names.retain(|name| own.get(name).is_none_or(Option::is_some));
        Ok(names)
    }

    fn inherited(&self) -> BTreeMap<String, String> {
        self.toolhive
            .read(self.variables())
            .inspect_err(|remark| tracing::warn!("{remark}"))
            .unwrap_or_default()
    }

    fn put(&self, name: &str, value: &str, system: bool) -> Result<(), Error> {
        check_name(name)?;
        if name.starts_with(SYSTEM_PREFIX) != system {
            return Err(Error::Reserved);
        }
        self.check_writable("store")?;
        if value.is_empty() {
            return Err(Error::EmptyValue);
        }
        self.store.change(&self.sources, |content| {
            content.secrets.insert(name.to_owned(), Some(value.to_owned()));
            Ok(())
        })
    }

    fn check_writable(&self, action: &'static str) -> Result<(), Error> {
        match self.provider()? {
            Provider::Encrypted => Ok(()),
            provider => Err(Error::Unsupported { provider, action }),
        }
    }

    fn variables(&self) -> &Variables {
        &self.sources.variables
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Secrets").field("folder", &self.folder).finish_non_exhaustive()
    }
}

/// A comma would end the name in `--secret NAME,target=VARIABLE`.
fn check_name(name: &str) -> Result<(), Error> {
    let valid = (1..=512).contains(&name.len()) && !name.contains(|c: char| c == ',' || c.is_control());
    if valid { Ok(()) } else { Err(Error::InvalidName) }
}

fn missing(provider: Provider, name: &str) -> Error {
    Error::Missing { name: name.to_owned(), remedy: remedy(provider, name) }
}

fn remedy(provider: Provider, name: &str) -> String {
    match provider {
        Provider::Encrypted => format!("store it with `tollhouse secret set {name}`"),
        Provider::OnePassword => {
            "add it in 1Password and name it as `op://VAULT/ITEM/FIELD`, as `tollhouse secret list` does"
                .to_owned()
        }
        Provider::Environment => format!("set the variable {SECRET_PREFIX}{name}"),
    }
}
