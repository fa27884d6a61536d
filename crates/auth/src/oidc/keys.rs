//! A provider's public keys. They are kept through its outages, and fetched at a bounded pace.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderMap, Method};
use url::Url;

use super::jwt::{Claims, Jwt, PublicKey};
use crate::authenticator::Unauthenticated;
use crate::fault::Fault;
use crate::oauth::Metadata;
use crate::pace::Pace;
use crate::web::{Web, header_value};

/// After this long, a key that the provider has withdrawn is noticed.
const LIFETIME: Duration = Duration::from_mins(5);
const MOST_KEYS: usize = 100;

pub(crate) struct KeySet {
    web: Web,
    issuer: String,
    url: Option<Url>,
    token_file: Option<PathBuf>,
    known: ArcSwap<Known>,
    fetching: tokio::sync::Mutex<()>,
    /// For key ids that are not known, which anyone can make up.
    pace: Pace,
    /// While the provider fails.
    retries: Pace,
}

#[derive(Default)]
struct Known {
    keys: Arc<[PublicKey]>,
    /// When the last attempt ended.
    tried_at: Option<Instant>,
    fault: Option<Fault>,
}

impl KeySet {
    pub(crate) fn new(web: Web, issuer: &str, url: Option<Url>, token_file: Option<PathBuf>) -> Arc<Self> {
        Arc::new(Self {
            web,
            issuer: issuer.to_owned(),
            url,
            token_file,
            known: ArcSwap::default(),
            fetching: tokio::sync::Mutex::default(),
            pace: Pace::new(3, Duration::from_secs(10)),
            retries: Pace::new(3, Duration::from_secs(1)),
        })
    }

    pub(crate) async fn verify(self: &Arc<Self>, token: &Jwt<'_>) -> Result<Claims, Unauthenticated> {
        let (id, mut known) = (token.key_id()?, self.known.load_full());
        let has_key = |known: &Known| known.keys.iter().any(|key| key.id == id);
        let age = known.tried_at.map_or(Duration::MAX, |tried_at| tried_at.elapsed());
        if !has_key(&known) || age > LIFETIME {
            let updating = tokio::spawn(self.clone().update(known.clone()));
            // Steady traffic does not wait. After a quiet spell the keys may be long out of date.
            if !has_key(&known) || age > 2 * LIFETIME {
                let _ = updating.await;
                known = self.known.load_full();
            }
        }
        match &known.fault {
            _ if has_key(&known) => token.verify(&known.keys),
            Some(fault) => Err(Unauthenticated::Unavailable(fault.to_string())),
            None => Err(Unauthenticated::Invalid("unknown signing key")),
        }
    }

    /// Does nothing if another has done it since `seen`.
    async fn update(self: Arc<Self>, seen: Arc<Known>) {
        let _fetching = self.fetching.lock().await;
        let pace = if seen.fault.is_some() { &self.retries } else { &self.pace };
        if !Arc::ptr_eq(&seen, &self.known.load()) || !pace.allows() {
            return;
        }
        let fetched = self.fetch().await;
        if let Some(fault) = fetched.as_ref().err().filter(|fault| seen.fault.as_ref() != Some(fault)) {
            tracing::warn!("the keys of {} cannot be fetched: {fault}", self.issuer);
        }
        let fault = fetched.as_ref().err().cloned();
        self.known.store(Arc::new(Known {
            keys: fetched.unwrap_or_else(|_| seen.keys.clone()),
            tried_at: Some(Instant::now()),
            fault,
        }));
    }

    async fn fetch(&self) -> Result<Arc<[PublicKey]>, Fault> {
        let url = if let Some(url) = &self.url {
            url.clone()
        } else {
            let metadata = Metadata::of_oidc(&self.web, &self.issuer).await?;
            metadata.endpoint(metadata.jwks_uri.as_ref(), "`jwks_uri`")?.clone()
        };
        let mut headers = HeaderMap::new();
        if let Some(file) = &self.token_file {
            let token = std::fs::read_to_string(file)
                .map_err(|error| Fault::refused(format!("cannot read `jwks_token_file`: {error}")))?;
            headers.insert(AUTHORIZATION, header_value(&format!("Bearer {}", token.trim()))?);
        }
        let document =
            self.web.send(Method::GET, &url, headers, Bytes::new()).await?.document().unwrap_or_default();
        let keys = document["keys"].as_array().ok_or_else(|| Fault::refused("its key set is not one"))?;
        Ok(keys.iter().filter_map(PublicKey::read).take(MOST_KEYS).collect())
    }
}
