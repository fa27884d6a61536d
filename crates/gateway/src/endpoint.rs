//! One MCP endpoint: its servers, its callers and its rules.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tollhouse_auth::{Authenticator, Caller};
use tollhouse_config::{self as config, Naming, Report, Strategy};
use tollhouse_policy::Rules;
use tollhouse_upstream::{Changes, Party, Status};

use crate::backend::Backend;
use crate::catalog::{Catalog, Offer, prefix_of};
use crate::seat::{Seat, View};

const CACHED_CATALOGS: usize = 64;
const CACHED_SEATS: usize = 10_000;
const REMEMBERED_WARNINGS: usize = 1000;

pub(crate) struct Endpoint {
    /// Nothing, for the one endpoint at `/mcp`.
    pub(crate) name: Option<String>,
    /// What it calls itself to clients.
    pub(crate) title: String,
    pub(crate) backends: Vec<Backend>,
    pub(crate) authenticator: Authenticator,
    pub(crate) rules: Rules,
    naming: Option<Naming>,
    changes: Changes,
    /// By each server's listing and whether it is up. Most seats share one.
    catalogs: Cache<Vec<(u64, bool)>, Arc<Catalog>>,
    stateless_seats: Cache<Arc<str>, Arc<Seat>>,
    warned: Mutex<HashSet<String>>,
}

impl Endpoint {
    pub(crate) fn new(
        gateway_name: &str,
        settings: config::Endpoint,
        all_backends: &[Backend],
        changes: Changes,
    ) -> Result<Self, Report> {
        let realm = settings.name.as_deref().filter(|_| settings.own_auth).unwrap_or_default();
        let is_served = |backend: &&Backend| settings.servers.iter().any(|name| name == backend.name());
        Ok(Self {
            title: gateway_name.to_owned(),
            backends: all_backends.iter().filter(is_served).cloned().collect(),
            authenticator: Authenticator::new(&settings.auth, realm),
            rules: Rules::new(gateway_name, &settings)?,
            name: settings.name,
            naming: settings.naming,
            changes,
            catalogs: Cache::new(CACHED_CATALOGS),
            stateless_seats: Cache::new(CACHED_SEATS),
            warned: Mutex::default(),
        })
    }

    /// What its routes start with.
    pub(crate) fn path_prefix(&self) -> String {
        self.name.as_ref().map(|name| format!("/{name}")).unwrap_or_default()
    }

    /// Whether what a caller is shown may depend on who they are.
    pub(crate) fn is_personal(&self) -> bool {
        self.rules.has_policy() || self.authenticator.needs_token()
    }

    pub(crate) fn stateless_seat(&self, caller: &Caller) -> Arc<Seat> {
        self.stateless_seats.get(&caller.user).unwrap_or_else(|| {
            let seat = Seat::stateless(caller);
            self.stateless_seats.insert(caller.user.clone(), seat.clone());
            seat
        })
    }

    /// The catalog for a request that `is_enough` can already be routed by. A server that is still starting
    /// cannot take a prefixed name from another, so it delays no call to the others.
    pub(crate) async fn catalog_for(
        &self,
        seat: &Seat,
        is_enough: impl Fn(&Catalog) -> bool,
    ) -> Arc<Catalog> {
        let is_prefixed = self.naming.as_ref().is_none_or(|naming| naming.strategy == Strategy::Prefix);
        let mut preparing = None;
        loop {
            let view = self.view(seat);
            if view.is_prepared || (is_prefixed && is_enough(&view.catalog)) {
                return view.catalog.clone();
            }
            let prepare_all = || join_all(self.backends.iter().map(|backend| backend.prepare(&seat.party)));
            tokio::select! {
                _ = preparing.get_or_insert_with(prepare_all) => break,
                () = self.changes.after(view.change_count) => {}
            }
        }
        seat.view.store(None);
        self.view(seat).catalog.clone()
    }

    pub(crate) async fn whole_catalog(&self, seat: &Seat) -> Arc<Catalog> {
        self.catalog_for(seat, |_| false).await
    }

    /// What the servers offer `party`, or what they offered when they were detected.
    pub(crate) fn catalog(&self, party: Option<&Party>) -> Arc<Catalog> {
        let offer = |backend: &Backend| Offer {
            is_up: matches!(backend.status(), Status::Ready { .. }),
            listing: backend.listing(party),
            prefix: prefix_of(self.naming.as_ref(), backend.name(), self.backends.len()),
            backend: backend.clone(),
        };
        let offers: Vec<Offer> = self.backends.iter().map(offer).collect();
        let key =
            offers.iter().map(|offer| (offer.listing.as_ref().map_or(0, |listing| listing.id), offer.is_up));
        let key: Vec<_> = key.collect();
        self.catalogs.get(&key).unwrap_or_else(|| {
            let catalog = Arc::new(Catalog::new(offers, self.naming.as_ref()));
            self.warn_once(catalog.warnings.iter().chain(&catalog.conflicts));
            self.catalogs.insert(key, catalog.clone());
            catalog
        })
    }

    fn view(&self, seat: &Seat) -> Arc<View> {
        let change_count = self.changes.count();
        if let Some(view) = seat.view.load_full().filter(|view| view.change_count == change_count) {
            return view;
        }
        let is_prepared = self.backends.iter().all(|backend| backend.is_prepared(&seat.party));
        let view = Arc::new(View { change_count, catalog: self.catalog(Some(&seat.party)), is_prepared });
        seat.view.store(Some(view.clone()));
        view
    }

    fn warn_once<'a>(&self, warnings: impl Iterator<Item = &'a String>) {
        let mut warned = self.warned.lock();
        for warning in warnings {
            if warned.len() < REMEMBERED_WARNINGS && warned.insert(warning.clone()) {
                tracing::warn!(endpoint = self.name, "{warning}");
            }
        }
    }
}
