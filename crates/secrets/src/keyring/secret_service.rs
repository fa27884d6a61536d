//! The Secret Service, on the session bus.
//!
//! `keyring-core`'s store for it is not used: that keeps a runtime's threads for the life of the process, cannot be
//! interrupted, and takes the bus's address from the process's own environment.

use std::collections::HashMap;
use std::time::Duration;

use secret_service::{EncryptionType, Error, Item, SecretService};

use super::{Entry, in_time, within};

/// Connecting waits for no user.
const CONNECTING: Duration = Duration::from_secs(5);

impl Entry<'_> {
    pub(crate) fn read(&self) -> Result<Option<Vec<u8>>, String> {
        self.connected(async |service| match self.find(service).await? {
            Some(item) => item.get_secret().await.map(Some),
            None => Ok(None),
        })
    }

    pub(crate) fn write(&self, secret: &[u8]) -> Result<(), String> {
        self.connected(async |service| {
            // Any other collection may be one that is forgotten at logout.
            let collection = service.get_default_collection().await?;
            if collection.is_locked().await? {
                collection.unlock().await?;
            }
            let label = "Key for Tollhouse's secrets";
            collection.create_item(label, self.attributes(), secret, false, "text/plain").await.map(drop)
        })
    }

    pub(crate) fn remove(&self) -> Result<(), String> {
        self.connected(async |service| match self.find(service).await? {
            Some(item) => item.delete().await,
            None => Ok(()),
        })
    }

    async fn find<'a>(&self, service: &'a SecretService<'_>) -> Result<Option<Item<'a>>, Error> {
        let mut found = service.search_items(self.attributes()).await?;
        if let ([], [locked, ..]) = (found.unlocked.as_slice(), found.locked.as_slice()) {
            locked.unlock().await?;
            return Ok(Some(found.locked.swap_remove(0)));
        }
        Ok(found.unlocked.into_iter().next())
    }

    fn attributes(&self) -> HashMap<&str, &str> {
        HashMap::from([("service", self.service), ("username", self.account)])
    }

    fn connected<T: Send>(
        &self,
        work: impl AsyncFnOnce(&SecretService) -> Result<T, Error> + Send,
    ) -> Result<T, String> {
        let usual = || Some(format!("unix:path={}/bus", self.variables.get("XDG_RUNTIME_DIR")?));
        let address = self.variables.get("DBUS_SESSION_BUS_ADDRESS").map(str::to_owned).or_else(usual);
        let address = address.ok_or("DBUS_SESSION_BUS_ADDRESS is not set")?;
        in_time(async || {
            let service = within(CONNECTING, async { connect(&address).await.map_err(reason) }).await?;
            work(&service).await.map_err(reason)
        })
    }
}

async fn connect(address: &str) -> Result<SecretService<'static>, Error> {
    let bus = zbus::connection::Builder::address(address)?.build().await?;
    SecretService::connect_with_existing(EncryptionType::Dh, bus).await
}

fn reason(error: Error) -> String {
    match error {
        Error::Locked | Error::Prompt => "it is locked".to_owned(),
        Error::NoResult => "it has no default collection".to_owned(),
        Error::Zbus(error) => error.to_string(),
        error => error.to_string(),
    }
}
