//! Callers who present an access token, from an outside provider or from the embedded server.

mod introspection;
mod jwt;
mod keys;

use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;
use tollhouse_config::{Oidc, Secret};
use url::Url;

use self::introspection::Introspection;
pub(crate) use self::jwt::{Claims, Jwt, PublicKey, check_claims, unverified_claims};
pub(crate) use self::keys::KeySet;
use crate::authenticator::Unauthenticated;
use crate::caller::{Caller, Proof};
use crate::flights::Flights;
use crate::oauth::Client;
use crate::server::AuthServer;
use crate::token::{self, Digest};
use crate::web::Web;

const REMEMBERED_TOKENS: usize = 20_000;
/// After this long a token is checked again, which notices a revocation or a withdrawn key.
const TRUST: Duration = Duration::from_secs(30);

pub(crate) struct Verifier {
    pub(crate) settings: Oidc,
    pub(crate) issuer: String,
    pub(crate) audience: String,
    /// The provider of the embedded server whose claims callers have.
    pub(crate) claims_from: Option<String>,
    source: Source,
    verified: Cache<Digest, Verified>,
    checking: Flights<Digest, Arc<Result<Arc<Caller>, Unauthenticated>>>,
}

enum Source {
    Embedded(Arc<AuthServer>),
    Outside { keys: Arc<KeySet>, introspection: Option<Box<Introspection>> },
}

#[derive(Clone)]
struct Verified {
    caller: Arc<Caller>,
    at: Instant,
    /// How many grants had been revoked by then.
    revocations: u64,
}

impl Verifier {
    pub(crate) fn new(
        settings: &Oidc,
        audience: &str,
        claims_from: Option<&String>,
        server: Option<&Arc<AuthServer>>,
    ) -> Result<Self, String> {
        let issuer = server
            .map(|server| &server.issuer)
            .or(settings.issuer.as_ref())
            .ok_or("`oidc` has no `issuer`")?
            .trim();
        let source = if let Some(server) = server {
            Source::Embedded(server.clone())
        } else {
            let anchors = Url::parse(issuer)
                .into_iter()
                .chain(settings.jwks_url.clone())
                .chain(settings.introspection_url.clone());
            let web =
                Web::new(anchors, settings.ca_file.as_deref(), settings.allow_http, settings.allow_private)?;
            let client = Client::given(settings.client_id.as_ref(), settings.client_secret.as_ref());
            let introspection = settings
                .introspection_url
                .clone()
                .map(|url| Box::new(Introspection::new(web.clone(), url, client)));
            Source::Outside {
                keys: KeySet::new(web, issuer, settings.jwks_url.clone(), settings.jwks_token_file.clone()),
                introspection,
            }
        };
        Ok(Self {
            settings: settings.clone(),
            issuer: issuer.to_owned(),
            audience: audience.to_owned(),
            claims_from: claims_from.cloned(),
            source,
            verified: Cache::new(REMEMBERED_TOKENS),
            checking: Flights::new(1000),
        })
    }

    pub(crate) fn server(&self) -> Option<&Arc<AuthServer>> {
        if let Source::Embedded(server) = &self.source { Some(server) } else { None }
    }

    pub(crate) async fn identify(self: &Arc<Self>, token: &[u8]) -> Result<Arc<Caller>, Unauthenticated> {
        let digest = token::digest_of(token);
        match self.verified.get(&digest) {
            Some(known)
                if known.at.elapsed() < TRUST
                    && known.revocations == self.revocations()
                    && !known.caller.has_lapsed() =>
            {
                Ok(known.caller)
            }
            _ => {
                let token = str::from_utf8(token).map_err(|_| Unauthenticated::Invalid("malformed token"))?;
                let check = || {
                    let (verifier, token) = (self.clone(), token.to_owned());
                    async move { Ok(verifier.check_anew(digest, &token).await) }
                };
                let outcome = Box::pin(self.checking.get(&digest, |_| false, check)).await;
                outcome.map_err(Unauthenticated::from).and_then(|outcome| (*outcome).clone())
            }
        }
    }

    async fn check_anew(&self, digest: Digest, token: &str) -> Result<Arc<Caller>, Unauthenticated> {
        let (revocations, earlier) =
            (self.revocations(), self.verified.get(&digest).map(|known| known.caller));
        match self.verify(token, earlier.is_some()).await {
            Ok(caller) => {
                // What is cached by a caller's id then stays good.
                let caller = earlier
                    .filter(|earlier| earlier.claims == caller.claims && !earlier.has_lapsed())
                    .unwrap_or(caller);
                self.verified
                    .insert(digest, Verified { caller: caller.clone(), at: Instant::now(), revocations });
                Ok(caller)
            }
            Err(cause) => {
                if !matches!(cause, Unauthenticated::Unavailable(_)) {
                    earlier.inspect(|earlier| earlier.lapse());
                    self.verified.remove(&digest);
                }
                Err(cause)
            }
        }
    }

    async fn verify(&self, token: &str, was_good: bool) -> Result<Arc<Caller>, Unauthenticated> {
        let mut claims = match (&self.source, Jwt::parse(token)) {
            (Source::Embedded(server), Some(jwt)) => server.verify(&jwt).await?,
            (Source::Outside { keys, .. }, Some(jwt)) => keys.verify(&jwt).await?,
            (Source::Outside { introspection: Some(introspection), .. }, None) => {
                introspection.claims_of(token, was_good).await?
            }
            _ => return Err(Unauthenticated::Invalid("malformed token")),
        };
        let (subject, expires_at) = check_claims(&claims, &self.issuer, &self.audience)?;
        let grant_id = claims.shift_remove("tsid");
        let mut proof = Proof::new(Secret::new(token), expires_at);
        let mut realm = format!("oidc/{}", self.issuer);
        if let Some(server) = self.server() {
            let id = grant_id.as_ref().and_then(|id| id.as_str()).ok_or(Unauthenticated::NoSubject)?;
            claims.extend(server.claims_of(id, self.claims_from.as_deref()).await?);
            (realm, proof.grant) = (server.realm(), Some((server.clone(), id.to_owned())));
        }
        Ok(Caller::proven(&realm, &subject, claims, proof, self.settings.group_claim.as_deref()))
    }

    fn revocations(&self) -> u64 {
        self.server().map_or(0, |server| server.revocations())
    }
}
