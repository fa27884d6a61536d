//! An identity provider that users sign in at.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderName, Method};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tollhouse_config::{self as config, Secret, SelfRegistration, UserinfoMethod};
use tollhouse_store::{Slot, Vault};
use url::Url;

use crate::authenticator::Unauthenticated;
use crate::fault::Fault;
use crate::flights::Flights;
use crate::oauth::{Client, Kept, Metadata, Party, Tokens, Trip, at_path};
use crate::oidc::{Claims, Jwt, KeySet, check_claims, unverified_claims};
use crate::pace::Pace;
use crate::page::Fields;
use crate::web::{Web, authorization, header_value};

const METADATA_LIFETIME: Duration = Duration::from_hours(1);
/// These describe an ID token, and not its user.
const PROTOCOL_CLAIMS: [&str; 10] =
    ["iss", "aud", "exp", "iat", "nbf", "nonce", "at_hash", "c_hash", "jti", "azp"];

pub(crate) struct Provider {
    pub(crate) settings: config::Provider,
    web: Web,
    redirect_uri: String,
    vault: Arc<Vault>,
    keys: Option<Arc<KeySet>>,
    party: Flights<(), Arc<(Party, Instant)>>,
    /// Anyone can start a sign-in, and must not have a failing provider asked each time.
    pace: Pace,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    /// It stays the same for this user.
    pub(crate) subject: String,
    pub(crate) claims: Claims,
    /// Whether the provider answered when it was asked about the user.
    has_userinfo: bool,
}

impl Provider {
    pub(crate) fn new(
        settings: &config::Provider,
        base: &str,
        vault: &Arc<Vault>,
    ) -> Result<Arc<Self>, String> {
        let register = settings.register.iter().flat_map(|register| [&register.url, &register.metadata_url]);
        let urls =
            [&settings.authorization_url, &settings.token_url].into_iter().chain(register).flatten().cloned();
        let anchors = urls
            .chain(settings.issuer.as_ref().and_then(|issuer| Url::parse(issuer).ok()))
            .chain(settings.userinfo.as_ref().map(|userinfo| userinfo.url.clone()));
        let web =
            Web::new(anchors, settings.ca_file.as_deref(), settings.allow_http, settings.allow_private)?;
        Ok(Arc::new(Self {
            keys: settings.issuer.as_ref().map(|issuer| KeySet::new(web.clone(), issuer, None, None)),
            redirect_uri: settings.redirect_uri.clone().unwrap_or_else(|| format!("{base}/oauth/callback")),
            settings: settings.clone(),
            web,
            vault: vault.clone(),
            party: Flights::new(1),
            pace: Pace::new(5, Duration::from_secs(1)),
        }))
    }

    /// Where to send the browser. Without `is_lasting`, the user is only asked who they are.
    pub(crate) async fn departure(self: &Arc<Self>, trip: &Trip<'_>, is_lasting: bool) -> Result<Url, Fault> {
        let (settings, is_oidc) = (&self.settings, self.keys.is_some());
        let default = if is_oidc { vec!["openid", "offline_access"] } else { Vec::new() };
        let mut scopes =
            settings.scopes.as_ref().map_or(default, |scopes| scopes.iter().map(String::as_str).collect());
        scopes.retain(|scope| is_lasting || *scope != "offline_access");
        // OIDC has a provider ignore that scope without this prompt.
        let needs_prompt =
            is_oidc && scopes.contains(&"offline_access") && !settings.params.contains_key("prompt");
        let (scope, nonce) = (scopes.join(" "), if is_oidc { trip.nonce() } else { String::new() });
        let own =
            [("scope", &*scope), ("nonce", &nonce), ("prompt", if needs_prompt { "consent" } else { "" })];
        let more = own
            .into_iter()
            .chain(settings.params.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        self.party().await?.0.departure(&self.web, trip, more)
    }

    pub(crate) async fn arrival(
        self: &Arc<Self>,
        trip: &Trip<'_>,
        fields: &Fields,
    ) -> Result<Kept<Identity>, Fault> {
        let party = &self.party().await?.0;
        let response = party.arrival(&self.web, trip, fields, self.resource()).await?;
        let tokens = Tokens::read(&response, &self.settings.token_fields)?;
        if self.keys.is_some() {
            let claims = self.verify(party, tokens.id.as_deref().unwrap_or_default()).await?;
            if claims.get("nonce").and_then(Value::as_str) != Some(&trip.nonce()) {
                return Err(Fault::refused("the provider's ID token belongs to another sign-in"));
            }
        }
        let identity = self.identify(party, &tokens, &response, None).await?;
        Ok(Kept::new(tokens, identity))
    }

    /// Claims are read anew, so that a change of groups takes effect.
    pub(crate) async fn refresh(
        self: &Arc<Self>,
        earlier: Kept<Identity>,
        token: String,
    ) -> Result<Kept<Identity>, Fault> {
        let party = &self.party().await?.0;
        let response = party.refresh(&self.web, &token, self.resource()).await?;
        let mut tokens = Tokens::read(&response, &self.settings.token_fields)?;
        if let Some(id) = tokens.id.as_ref().filter(|_| self.keys.is_some())
            && self.verify(party, id).await.is_err()
        {
            tokens.id = None;
        }
        let tokens = tokens.succeeding(earlier.tokens.clone());
        match self.identify(party, &tokens, &response, Some(&earlier)).await {
            Ok(identity) if identity.subject != earlier.with.subject => Err(Fault::Lapsed),
            // The old refresh token may be spent, so the new one must be kept in any case.
            identity => Ok(Kept::new(tokens, identity.unwrap_or(earlier.with))),
        }
    }

    /// Whether it has taken back a token that cannot be refreshed, as far as its `userinfo` tells.
    pub(crate) async fn disowns(self: &Arc<Self>, Kept { tokens, with, .. }: &Kept<Identity>) -> bool {
        if tokens.refresh.is_some() || !with.has_userinfo {
            return false;
        }
        let Ok(party) = self.party().await else { return false };
        matches!(self.userinfo(&party.0, tokens).await, Err(Fault::Lapsed))
    }

    /// What tells it from any other provider.
    pub(crate) fn place(&self) -> &str {
        self.settings
            .issuer
            .as_deref()
            .or(self.settings.token_url.as_ref().map(Url::as_str))
            .unwrap_or_default()
    }

    fn resource(&self) -> Option<&str> {
        self.settings.params.get("resource").map(String::as_str)
    }

    async fn verify(&self, party: &Party, id_token: &str) -> Result<Claims, Fault> {
        let (keys, jwt) = self
            .keys
            .as_ref()
            .zip(Jwt::parse(id_token))
            .ok_or_else(|| Fault::refused("the provider gave no ID token"))?;
        let verified = keys.verify(&jwt).await.and_then(|claims| {
            check_claims(&claims, &party.metadata.issuer, party.client.id.as_deref().unwrap_or_default())
                .map(|_| claims)
        });
        verified.map_err(|cause| match cause {
            Unauthenticated::Unavailable(cause) => Fault::Unavailable(cause),
            other => Fault::refused(format!("the provider's ID token was refused: {other}")),
        })
    }

    async fn identify(
        &self,
        party: &Party,
        tokens: &Tokens,
        response: &Value,
        earlier: Option<&Kept<Identity>>,
    ) -> Result<Identity, Fault> {
        let fields = &self.settings.identity;
        let of_id = tokens.id.as_deref().and_then(unverified_claims).unwrap_or_default();
        let of_access = unverified_claims(&tokens.access).unwrap_or_default();
        // A provider turns down a token that is meant for another audience. Any other silence would drop the user's groups.
        let is_for_another =
            ["resource", "audience"].iter().any(|name| self.settings.params.contains_key(*name))
                || of_access.get("aud").is_some_and(|audience| *audience != party.metadata.issuer);
        let is_optional = self.settings.userinfo.is_none()
            && earlier.map_or(is_for_another, |earlier| !earlier.with.has_userinfo);
        let userinfo = match self.userinfo(party, tokens).await {
            Err(Fault::Lapsed | Fault::Refused(_)) if is_optional => None,
            Err(Fault::Lapsed) => {
                return Err(Fault::refused("the provider refused its own token when asked who the user is"));
            }
            answer => answer?,
        };
        let (has_userinfo, mut claims) = (userinfo.is_some(), userinfo.unwrap_or_default());
        if claims.get("sub").zip(of_id.get("sub")).is_some_and(|(one, other)| one != other) {
            return Err(Fault::refused(
                "the provider's user information is about another user than its ID token",
            ));
        }
        let of_id = of_id.into_iter().filter(|(name, _)| !PROTOCOL_CLAIMS.contains(&name.as_str()));
        if earlier.is_some_and(|earlier| earlier.tokens.id == tokens.id) {
            // An ID token that a refresh did not replace is older than the user information.
            claims = of_id.chain(claims).collect();
        } else {
            claims.extend(of_id);
        }
        let known = Value::Object(if claims.is_empty() { of_access.clone() } else { claims.clone() });
        let find = |paths: &[String], defaults: &[&str]| {
            let paths =
                paths.iter().map(String::as_str).chain(defaults.iter().copied().filter(|_| paths.is_empty()));
            let values = paths
                .filter_map(|path| at_path(if fields.from_token_response { response } else { &known }, path));
            let mut texts = values.filter_map(|value| {
                value.as_str().map(str::to_owned).or_else(|| value.as_number().map(ToString::to_string))
            });
            texts.find(|text| !text.is_empty())
        };
        let subject = find(&fields.subject, &["sub", "id"]).ok_or_else(|| {
            Fault::refused("the provider did not say who the user is; see its `userinfo` and `identity`")
        })?;
        claims.insert("sub".into(), subject.clone().into());
        for (claim, paths) in [("name", &fields.name), ("email", &fields.email)] {
            claims.extend(find(paths, &[claim]).map(|value| (claim.to_owned(), value.into())));
        }
        // Policies written for ToolHive read the access token's claims, so those come last.
        let is_kept = |name: &str| name != "client_id" && (name != "sub" || fields.subject.is_empty());
        claims.extend(of_access.into_iter().filter(|(name, _)| is_kept(name)));
        Ok(Identity { subject, claims, has_userinfo })
    }

    /// Nothing, if there is no endpoint to ask.
    async fn userinfo(&self, party: &Party, tokens: &Tokens) -> Result<Option<Claims>, Fault> {
        let own = self.settings.userinfo.as_ref();
        let Some(url) = own
            .map(|own| &own.url)
            .or(party.metadata.userinfo_endpoint.as_ref())
            .filter(|_| !self.settings.identity.from_token_response)
        else {
            return Ok(None);
        };
        let mut headers = authorization("Bearer", &tokens.access)?;
        for (name, value) in own.iter().flat_map(|own| &own.headers) {
            headers.insert(
                HeaderName::try_from(name).map_err(|error| Fault::refused(error.to_string()))?,
                header_value(value.expose())?,
            );
        }
        let method = if own.is_some_and(|own| own.method == UserinfoMethod::Post) {
            Method::POST
        } else {
            Method::GET
        };
        let fetched = self.web.send(method, url, headers, Bytes::new()).await?;
        match fetched.document() {
            Some(Value::Object(claims)) => Ok(Some(claims)),
            _ if fetched.status == 401 => Err(Fault::Lapsed),
            _ => Err(Fault::refused(format!(
                "the provider answered HTTP {} when asked who the user is",
                fetched.status
            ))),
        }
    }

    async fn party(self: &Arc<Self>) -> Result<Arc<(Party, Instant)>, Fault> {
        let provider = self.clone();
        let discover = || async move {
            if !provider.pace.allows() {
                return Err(Fault::Unavailable("the provider keeps failing".to_owned()));
            }
            Ok((provider.discover().await?, Instant::now()))
        };
        self.party.get(&(), |(_, since)| since.elapsed() < METADATA_LIFETIME, discover).await
    }

    async fn discover(&self) -> Result<Party, Fault> {
        let settings = &self.settings;
        let metadata = match &settings.issuer {
            Some(issuer) => Metadata::of_oidc(&self.web, issuer).await?,
            None => Metadata {
                authorization_endpoint: settings.authorization_url.clone(),
                token_endpoint: settings.token_url.clone(),
                ..Metadata::default()
            },
        };
        let client = match &settings.register {
            Some(register) => self.registered(register, &metadata).await?,
            None => Client::given(settings.client_id.as_ref(), settings.client_secret.as_ref()),
        };
        Ok(Party { client: client.at(&metadata), metadata, redirect_uri: self.redirect_uri.clone() })
    }

    async fn registered(&self, register: &SelfRegistration, own: &Metadata) -> Result<Client, Fault> {
        let name = format!("{}\0{}", own.token_endpoint.as_ref().map_or("", Url::as_str), self.redirect_uri);
        let slot = Slot("registration", &name);
        if let Some((client, _)) = self.vault.get(slot).await? {
            return Ok(client);
        }
        let named = match &register.metadata_url {
            Some(url) => Metadata::at(&self.web, url).await?,
            None => None,
        };
        let metadata = named.as_ref().unwrap_or(own);
        let endpoint = metadata.endpoint(
            register.url.as_ref().or(metadata.registration_endpoint.as_ref()),
            "registration endpoint",
        )?;
        let mut request = Client::description(&self.redirect_uri, metadata);
        let scope = self.settings.scopes.as_ref().map(|scopes| scopes.join(" "));
        let statement = register.software_statement.as_ref().map(|statement| statement.expose().to_owned());
        for (key, value) in [
            ("scope", scope),
            ("software_id", register.software_id.clone()),
            ("software_statement", statement),
        ] {
            value.inspect(|value| request[key] = value.as_str().into());
        }
        let (client, ends_at) =
            Client::register(&self.web, endpoint, register.token.as_ref().map(Secret::expose), &request)
                .await?;
        // Another process may have been first.
        self.vault.add(slot, &client, ends_at.unwrap_or(i64::MAX)).await?;
        Ok(self.vault.get(slot).await?.map_or(client, |(kept, _)| kept))
    }
}
