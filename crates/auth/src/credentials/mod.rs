//! What a server is sent to prove who is calling. If that cannot be had, nothing is sent.

mod aws;
mod connections;
mod discovery;
mod exchange;
mod links;

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, Method, StatusCode, Uri};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use tollhouse_config::{self as config, Credentials, InjectedClaim};
use tollhouse_store::{Vault, now};

use self::aws::{Aws, Signer};
pub use self::connections::{Connecting, Connections};
use self::exchange::Exchange;
pub use self::links::Link;
use crate::caller::Caller;
use crate::fault::Fault;
use crate::oauth::Tokens;
use crate::server::AuthServer;
use crate::web::header_value;

/// A provider's token that a server turns down is refreshed only if it is at least this old.
const SHORTEST_USE_SECONDS: i64 = 10;

/// One server's.
pub struct Source {
    pub(crate) config: config::Server,
    kind: Kind,
}

enum Kind {
    None,
    Exchange(Arc<Exchange>),
    Provider(Option<String>),
    Claims(Vec<InjectedClaim>),
    Aws(Arc<Aws>),
    Connections(Arc<Connections>),
}

/// What goes with one request.
#[derive(Default)]
pub struct Stamp {
    headers: HeaderMap,
    signer: Option<Arc<Signer>>,
    /// What must not be logged, if the server repeats it.
    pub secret: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error(transparent)]
    Failed(#[from] Fault),
    /// With the scopes that the server has asked for beyond those it had.
    #[error("the user has not connected an account")]
    Unconnected(String),
}

/// A server's 401 or 403.
pub struct Rebuff<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    /// That of the stamp.
    pub secret: &'a str,
    pub is_retry: bool,
    /// Whether it was about a client's own request, and not one for the server's lists.
    pub is_call: bool,
}

impl Source {
    pub fn new(name: &str, config: &config::Server, vault: &Arc<Vault>) -> Result<Self, String> {
        let kind = match &config.credentials {
            Credentials::None | Credentials::HeaderInjection { .. } => Kind::None,
            Credentials::TokenExchange(settings) => Kind::Exchange(Exchange::of_callers(settings)?),
            Credentials::ClientCredentials(settings) => Kind::Exchange(Exchange::of_gateway(settings)?),
            Credentials::UpstreamInject { provider } => Kind::Provider(provider.clone()),
            Credentials::ClaimInjection { claims } if claims.is_empty() => {
                Kind::Claims(vec![InjectedClaim::Sub])
            }
            Credentials::ClaimInjection { claims } => Kind::Claims(claims.clone()),
            Credentials::AwsSts(settings) => Kind::Aws(Aws::new(settings, config)?),
            Credentials::Oauth(settings) => {
                Kind::Connections(Connections::new(name, settings, config, vault)?)
            }
        };
        Ok(Self { config: config.clone(), kind })
    }

    pub fn connections(&self) -> Option<&Arc<Connections>> {
        if let Kind::Connections(connections) = &self.kind { Some(connections) } else { None }
    }

    pub async fn stamp(&self, caller: &Caller) -> Result<Stamp, Denied> {
        let token = match &self.kind {
            Kind::None => return Ok(Stamp::default()),
            Kind::Claims(claims) => {
                return Ok(Stamp { headers: claim_headers(claims, caller)?, ..Stamp::default() });
            }
            Kind::Aws(aws) => {
                let signer = aws.signer_for(caller).await?;
                return Ok(Stamp {
                    secret: Some(signer.session_token().to_owned()),
                    signer: Some(signer),
                    headers: HeaderMap::new(),
                });
            }
            Kind::Exchange(exchange) => exchange.token_for(caller, None).await?,
            Kind::Provider(provider) => provider_tokens(caller, provider.as_deref(), None).await?.access,
            Kind::Connections(connections) => connections.token_of(caller.owner(), None).await?,
        };
        let own_header = match &self.config.credentials {
            Credentials::TokenExchange(settings) => {
                settings.header.as_ref().and_then(|name| name.parse().ok())
            }
            _ => None,
        };
        let headers = HeaderMap::from_iter([(
            own_header.unwrap_or(AUTHORIZATION),
            header_value(&format!("Bearer {token}"))?,
        )]);
        Ok(Stamp { headers, signer: None, secret: Some(token) })
    }

    /// Says whether a new stamp is worth another attempt.
    pub async fn take_rebuff(&self, caller: &Caller, rebuff: &Rebuff<'_>) -> Result<bool, Denied> {
        let rejected = Some(rebuff.secret);
        let renewed = match &self.kind {
            Kind::Connections(connections) => return connections.take_rebuff(caller.owner(), rebuff).await,
            _ if rebuff.is_retry || rebuff.status != StatusCode::UNAUTHORIZED => return Ok(false),
            Kind::Exchange(exchange) => exchange.token_for(caller, rejected).await?,
            Kind::Provider(provider) => {
                let (server, id) = grant_of(caller)?;
                let held = &server.confirm(id, provider.as_deref()).await?.tokens;
                let can_refresh = held.refresh.is_some() && held.obtained_at + SHORTEST_USE_SECONDS <= now();
                provider_tokens(caller, provider.as_deref(), rejected.filter(|_| can_refresh)).await?.access
            }
            _ => return Ok(false),
        };
        Ok(renewed != rebuff.secret)
    }
}

impl Stamp {
    /// It comes last, since a signature covers what is there.
    pub fn apply(
        &self,
        method: &Method,
        target: &Uri,
        headers: &mut HeaderMap,
        body: &[u8],
    ) -> Result<(), Fault> {
        for (name, value) in &self.headers {
            headers.insert(name, value.clone());
        }
        self.signer.as_ref().map_or(Ok(()), |signer| signer.sign(method, target, headers, body))
    }
}

fn grant_of(caller: &Caller) -> Result<&(Arc<AuthServer>, String), Fault> {
    caller
        .proof
        .as_ref()
        .and_then(|proof| proof.grant.as_ref())
        .ok_or_else(|| Fault::refused("upstream token not found"))
}

async fn provider_tokens(
    caller: &Caller,
    provider: Option<&str>,
    rejected: Option<&str>,
) -> Result<Tokens, Fault> {
    let (server, id) = grant_of(caller)?;
    Ok(server.tokens_of(id, provider, rejected).await?.tokens.clone())
}

/// The caller's own token or, behind the embedded server, a provider's. Nobody else could check ours.
async fn subject_token(
    caller: &Caller,
    provider: Option<&str>,
    wants_id_token: bool,
) -> Result<String, Fault> {
    let proof = caller.proof.as_ref().ok_or_else(|| Fault::refused("identity has no token"))?;
    if proof.grant.is_none() && provider.is_none() {
        return Ok(proof.token.expose().to_owned());
    }
    let tokens = provider_tokens(caller, provider, None).await?;
    if wants_id_token {
        tokens.id.ok_or_else(|| Fault::refused("the provider gave no ID token"))
    } else {
        Ok(tokens.access)
    }
}

fn claim_headers(claims: &[InjectedClaim], caller: &Caller) -> Result<HeaderMap, Fault> {
    let mut headers = HeaderMap::new();
    for claim in claims.iter().filter(|_| !caller.is_anonymous()) {
        let (header, value) = match claim {
            InjectedClaim::Sub => ("x-user-sub", Some(caller.subject.as_str())),
            InjectedClaim::Email => ("x-user-email", caller.claim("email")),
            InjectedClaim::Name => ("x-user-name", caller.claim("name")),
        };
        let Some(value) = value.filter(|value| !value.is_empty()) else { continue };
        // Escaping would let one user pass for another who is spelt that way, so only a display name gets it.
        let value = match claim {
            InjectedClaim::Name => utf8_percent_encode(value.trim(), CONTROLS).to_string(),
            _ if value.trim() == value => value.to_owned(),
            _ => return Err(Fault::refused("a claim cannot be sent as a header")),
        };
        headers.insert(HeaderName::from_static(header), header_value(&value)?);
    }
    Ok(headers)
}
