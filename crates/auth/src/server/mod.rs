//! The embedded OAuth server. Clients get its tokens, and never a provider's.

mod authorize;
mod clients;
mod documents;
mod grants;
mod redirects;
mod registration;
mod signing;
mod token;

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use quick_cache::sync::Cache;
use serde_json::json;
use tollhouse_config as config;
use tollhouse_store::Vault;
use url::Url;

use self::documents::Documents;
use self::signing::SigningKeys;
use crate::authenticator::Unauthenticated;
use crate::fault::Fault;
use crate::flights::Flights;
use crate::oauth::Kept;
use crate::oidc::{Claims, Jwt};
use crate::pace::Pace;
use crate::page::{Page, Served, Visit};
use crate::provider::{Identity, Provider};
use crate::revocations::Revocations;

pub(crate) struct AuthServer {
    pub(crate) plan: Plan,
    pub(crate) issuer: String,
    /// What the URLs of its pages start with.
    pub(crate) browser_base: String,
    providers: Vec<Arc<Provider>>,
    vault: Arc<Vault>,
    keys: SigningKeys,
    documents: Documents,
    registrations: Pace,
    /// The sign-ins that failed at their first provider, of which nothing is stored.
    failed: Cache<String, ()>,
    /// By grant and provider.
    provider_tokens: Flights<String, Arc<Kept<Identity>>>,
    revocations: Arc<Revocations>,
}

/// All that a server is made from. It lasts through reloads while this stays the same.
#[derive(Clone, PartialEq)]
pub(crate) struct Plan {
    pub(crate) settings: config::AuthServer,
    pub(crate) issuer: String,
    /// `/NAME` for a gateway's own.
    pub(crate) path_prefix: String,
    /// Each `resource` that may be asked for, with the audience that it gets.
    pub(crate) targets: Vec<(String, String)>,
    pub(crate) signing_keys: Vec<Vec<u8>>,
}

impl AuthServer {
    pub(crate) fn new(
        plan: Plan,
        vault: &Arc<Vault>,
        revocations: &Arc<Revocations>,
    ) -> Result<Arc<Self>, String> {
        let settings = &plan.settings;
        if let Some(uri) = settings
            .clients
            .iter()
            .flat_map(|client| &client.redirect_uris)
            .find(|uri| !redirects::is_acceptable(uri))
        {
            return Err(format!("the redirect URI `{uri}` {}", redirects::RULE));
        }
        // The cookie that ties a sign-in to its browser must reach the callback.
        let callback_base = settings
            .providers
            .iter()
            .find_map(|provider| provider.redirect_uri.as_ref()?.strip_suffix("/oauth/callback"));
        let browser_base = callback_base
            .or(settings.browser_url.as_deref())
            .unwrap_or(&plan.issuer)
            .trim_end_matches('/')
            .to_owned();
        if settings
            .providers
            .iter()
            .filter_map(|provider| provider.redirect_uri.as_ref())
            .any(|uri| *uri != format!("{browser_base}/oauth/callback"))
        {
            return Err("the providers of one `auth_server` must have the same `redirect_uri`".to_owned());
        }
        Ok(Arc::new(Self {
            providers: settings
                .providers
                .iter()
                .map(|provider| Provider::new(provider, &browser_base, vault))
                .collect::<Result<_, _>>()?,
            keys: SigningKeys::new(&plan, vault)?,
            documents: Documents::new(&settings.client_documents),
            registrations: Pace::new(5, Duration::from_secs(1)),
            provider_tokens: Flights::new(20_000),
            failed: Cache::new(10_000),
            revocations: revocations.clone(),
            issuer: plan.issuer.clone(),
            vault: vault.clone(),
            browser_base,
            plan,
        }))
    }

    /// The paths at which its routes may arrive, since a proxy in front may or may not strip its own.
    pub(crate) fn prefixes(&self) -> [String; 3] {
        let path = |url: &str| {
            Url::parse(url).map(|url| url.path().trim_end_matches('/').to_owned()).unwrap_or_default()
        };
        [self.plan.path_prefix.clone(), path(&self.issuer), path(&self.browser_base)]
    }

    /// Subjects are those of the first provider, so they must not pass to another that takes its place.
    pub(crate) fn realm(&self) -> String {
        format!(
            "auth_server{}/{}",
            self.plan.path_prefix,
            self.providers.first().map_or("", |first| first.place())
        )
    }

    pub(crate) fn provider(&self, name: Option<&str>) -> Result<&Arc<Provider>, Fault> {
        let found =
            self.providers.iter().find(|provider| name.is_none_or(|name| provider.settings.name() == name));
        found.ok_or_else(|| Fault::refused("upstream token not found"))
    }

    pub(crate) async fn verify(&self, token: &Jwt<'_>) -> Result<Claims, Unauthenticated> {
        self.keys.verify(token).await
    }

    /// `route` is what follows one of [`Self::prefixes`].
    pub(crate) async fn serve(self: &Arc<Self>, route: &str, visit: &Visit) -> Served {
        match (route, &visit.method) {
            (
                "/.well-known/oauth-authorization-server" | "/.well-known/openid-configuration",
                &Method::GET,
            ) => Ok(self.metadata(route.ends_with("configuration"))),
            ("/.well-known/jwks.json", &Method::GET) => {
                Ok(Page::document(&self.keys.public().await.map_err(Fault::for_program)?))
            }
            ("/oauth/register", &Method::POST) if self.plan.settings.registration.enabled => {
                self.register(visit).await
            }
            ("/oauth/authorize", &Method::GET) => self.authorize(visit).await,
            ("/oauth/callback", &Method::GET) => self.take_callback(visit).await,
            ("/oauth/consent", &Method::GET | &Method::POST) => self.ask_consent(visit).await,
            ("/oauth/token", &Method::POST) => self.issue(visit).await,
            ("/oauth/revoke", &Method::POST) => self.take_revocation(visit).await,
            _ => {
                Err(Page::error(StatusCode::NOT_FOUND, "not_found", "there is no such route for this method"))
            }
        }
    }

    fn metadata(&self, is_for_oidc: bool) -> Page {
        let (issuer, settings) = (&self.issuer, &self.plan.settings);
        let has_secrets = settings.registration.confidential
            || !settings.registration.confidential_redirects.is_empty()
            || settings.clients.iter().any(|client| client.secret.is_some());
        let methods =
            &["none", "client_secret_basic", "client_secret_post"][..if has_secrets { 3 } else { 1 }];
        let mut document = json!({
            "issuer": issuer,
            "authorization_endpoint": format!("{}/oauth/authorize", self.browser_base),
            "token_endpoint": format!("{issuer}/oauth/token"),
            "revocation_endpoint": format!("{issuer}/oauth/revoke"),
            "jwks_uri": format!("{issuer}/.well-known/jwks.json"),
            "scopes_supported": settings.scopes,
            "response_types_supported": ["code"],
            "grant_types_supported": ["authorization_code", "refresh_token"],
            "code_challenge_methods_supported": ["S256"],
            "token_endpoint_auth_methods_supported": methods,
            "revocation_endpoint_auth_methods_supported": methods,
            "client_id_metadata_document_supported": settings.client_documents.enabled,
            "authorization_response_iss_parameter_supported": true,
        });
        if settings.registration.enabled {
            document["registration_endpoint"] = format!("{issuer}/oauth/register").into();
        }
        if is_for_oidc {
            document["subject_types_supported"] = json!(["public"]);
            document["id_token_signing_alg_values_supported"] = json!([self.keys.algorithm()]);
        }
        Page::document(&document)
    }

    /// The audience that `resource` gets. Without one, the only audience there is.
    fn audience_for(&self, resource: Option<&str>) -> Option<&str> {
        let spelling = |uri: &str| {
            Url::parse(uri)
                .map_or_else(|_| uri.to_owned(), |url| url.as_str().trim_end_matches('/').to_owned())
        };
        let mut targets = self.plan.targets.iter();
        match resource {
            Some(resource) => targets.find(|(known, _)| spelling(known) == spelling(resource)),
            None => targets.next().filter(|(_, first)| targets.all(|(_, other)| other == first)),
        }
        .map(|(_, audience)| audience.as_str())
    }

    /// What a value of this server's is called in the vault, which other servers share.
    fn name(&self, id: &str) -> String {
        format!("{}\0{id}", self.realm())
    }
}

fn seconds(duration: Duration) -> i64 {
    duration.as_secs().try_into().unwrap_or(i64::from(i32::MAX))
}
