//! The user's login Keychain.

use apple_native_keyring_store::keychain::Store;
use keyring_core::Error;
use keyring_core::api::CredentialStoreApi;

use super::{Entry, in_time};

impl Entry<'_> {
    pub(crate) fn read(&self) -> Result<Option<Vec<u8>>, String> {
        self.opened(|entry| match entry.get_secret() {
            Err(Error::NoEntry) => Ok(None),
            outcome => outcome.map(Some),
        })
    }

    pub(crate) fn write(&self, secret: &[u8]) -> Result<(), String> {
        let secret = secret.to_vec();
        self.opened(move |entry| entry.set_secret(&secret))
    }

    pub(crate) fn remove(&self) -> Result<(), String> {
        self.opened(|entry| match entry.delete_credential() {
            Err(Error::NoEntry) => Ok(()),
            outcome => outcome,
        })
    }

    fn opened<T: Send + 'static>(
        &self,
        work: impl FnOnce(keyring_core::Entry) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, String> {
        let (service, account) = (self.service.to_owned(), self.account.to_owned());
        let work = move || work(Store::new()?.build(&service, &account, None)?);
        in_time(async || {
            let outcome = tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string())?;
            outcome.map_err(|error| error.to_string())
        })
    }
}
