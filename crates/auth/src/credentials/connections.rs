//! Users' own accounts at one server, of which the gateway is an OAuth client.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tollhouse_config::{self as config, Oauth, TokenFields};
use tollhouse_store::{Slot, Vault, now};
use url::Url;

use super::discovery::{Discovered, discover};
use super::{Denied, Rebuff};
use crate::fault::Fault;
use crate::flights::Flights;
use crate::oauth::{self, Challenge, Client, Kept, Metadata, Party, Tokens, Trip};
use crate::page::{Fields, SIGN_IN_SECONDS};
use crate::token;
use crate::web::Web;

const CONNECTION: &str = "connection";
const REGISTRATION: &str = "registration";
/// A connection that is not refreshed for this long is forgotten.
const LIFETIME_SECONDS: i64 = 365 * 24 * 3600;
/// Then the database is read again, since `tollhouse login` may have changed it.
const TRUST: Duration = Duration::from_secs(2);
/// Then a connection that the server turned down is tried again, since that may have passed.
const DISTRUST: Duration = Duration::from_secs(30);
const MOST_SCOPES: usize = 50;

pub struct Connections {
    name: String,
    url: Url,
    server: config::Server,
    settings: Oauth,
    web: Web,
    vault: Arc<Vault>,
    /// By owner.
    loaded: Flights<String, Arc<(Kept<Terms>, Instant)>>,
    /// By owner: the id of a connection with which the server will not even list, the scopes that it wants, and since when.
    useless: Cache<String, (String, String, Instant)>,
}

/// How tokens were got, which is also how they are refreshed.
#[derive(Clone, Serialize, Deserialize)]
struct Terms {
    id: String,
    party: Party,
    resource: Option<String>,
    scopes: Vec<String>,
}

/// A browser's visit to the authorization server, which is under way.
#[derive(Serialize, Deserialize)]
pub struct Connecting {
    pub url: Url,
    pub state: String,
    secret: String,
    terms: Terms,
    registration_ends_at: i64,
}

impl Connections {
    pub(super) fn new(
        name: &str,
        settings: &Oauth,
        server: &config::Server,
        vault: &Arc<Vault>,
    ) -> Result<Arc<Self>, String> {
        let url = server.url.clone().ok_or("`oauth` needs a `url`")?;
        let issuer = settings.issuer.as_ref().and_then(|issuer| Url::parse(issuer).ok());
        let anchors =
            [Some(url.clone()), issuer, settings.authorization_url.clone(), settings.token_url.clone()]
                .into_iter()
                .flatten();
        let web = Web::new(
            anchors,
            server.ca_file.as_deref(),
            settings.allow_http,
            settings.allow_private.then_some(true),
        )?;
        Ok(Arc::new(Self {
            name: name.to_owned(),
            url,
            server: server.clone(),
            settings: settings.clone(),
            web: web.within(server.reach),
            vault: vault.clone(),
            loaded: Flights::new(20_000),
            useless: Cache::new(20_000),
        }))
    }

    /// The id of the owner's connection, which is new each time that they connect.
    pub async fn state_of(self: &Arc<Self>, owner: &str) -> Result<String, Denied> {
        Ok(self.load(owner, None).await?.0.with.id.clone())
    }

    /// `wanted` are scopes beyond the usual ones. `document` is the URL of the gateway's client metadata.
    pub async fn begin(
        &self,
        owner: &str,
        redirect_uri: &str,
        wanted: &str,
        document: Option<&str>,
    ) -> Result<Connecting, Fault> {
        let Discovered { metadata, resource, mut scopes } =
            discover(&self.web, &self.url, &self.server, &self.settings).await?;
        let earlier = self
            .vault
            .get::<Kept<Terms>>(Slot(CONNECTION, &self.name_of(owner)))
            .await
            .ok()
            .flatten()
            .map(|(kept, _)| kept.with);
        let earlier = earlier
            .filter(|terms| terms.party.metadata.issuer == metadata.issuer)
            .map(|terms| terms.scopes)
            .unwrap_or_default();
        let is_lasting = !scopes.is_empty()
            && self.settings.scopes.is_none()
            && Metadata::lists(metadata.scopes_supported.as_ref(), "offline_access");
        for scope in earlier
            .iter()
            .map(String::as_str)
            .chain(wanted.split_whitespace())
            .chain(is_lasting.then_some("offline_access"))
        {
            if scopes.len() < MOST_SCOPES && !scopes.iter().any(|known| known == scope) {
                scopes.push(scope.to_owned());
            }
        }
        let (client, registration_ends_at) = self.client(&metadata, redirect_uri, document).await?;
        let party = Party { client: client.at(&metadata), metadata, redirect_uri: redirect_uri.to_owned() };
        let (state, secret, scope) = (token::random(), token::random(), scopes.join(" "));
        let needs_prompt = scopes.iter().any(|scope| scope == "offline_access")
            && !self.settings.params.contains_key("prompt");
        let own = [
            (self.settings.scope_param.as_deref().unwrap_or("scope"), &*scope),
            ("resource", resource.as_deref().unwrap_or_default()),
            ("prompt", if needs_prompt { "consent" } else { "" }),
        ];
        let more = own
            .into_iter()
            .chain(self.settings.params.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let url = party.departure(&self.web, &Trip { state: &state, secret: &secret }, more)?;
        Ok(Connecting {
            url,
            state,
            secret,
            terms: Terms { id: token::random(), party, resource, scopes },
            registration_ends_at,
        })
    }

    /// `query` is what the browser came back with.
    pub async fn finish(&self, owner: &str, connecting: Connecting, query: &str) -> Result<(), Fault> {
        let (Connecting { state, secret, terms, registration_ends_at, .. }, fields) =
            (connecting, Fields::read(query.as_bytes()));
        if !token::is_same(fields.get("state").unwrap_or_default(), &state) {
            return Err(Fault::refused("the response belongs to another sign-in"));
        }
        let response = terms
            .party
            .arrival(&self.web, &Trip { state: &state, secret: &secret }, &fields, terms.resource.as_deref())
            .await?;
        let registration = self.registration_name(&terms.party.metadata, &terms.party.redirect_uri);
        self.vault.extend(Slot(REGISTRATION, &registration), registration_ends_at).await?;
        let kept = Kept::new(Tokens::read(&response, &TokenFields::default())?, terms);
        self.vault.put(Slot(CONNECTION, &self.name_of(owner)), &kept, now() + LIFETIME_SECONDS).await?;
        self.loaded.forget(&owner.to_owned());
        Ok(())
    }

    /// For an owner who has connected anew at another replica.
    pub fn forget(&self, owner: &str) {
        self.loaded.forget(&owner.to_owned());
    }

    /// False if there was no connection.
    pub async fn disconnect(&self, owner: &str) -> Result<bool, Fault> {
        Ok(self.vault.remove(Slot(CONNECTION, &self.name_of(owner))).await?)
    }

    pub(super) async fn token_of(
        self: &Arc<Self>,
        owner: &str,
        rejected: Option<&str>,
    ) -> Result<String, Denied> {
        Ok(self.load(owner, rejected).await?.0.tokens.access.clone())
    }

    pub(super) async fn take_rebuff(
        self: &Arc<Self>,
        owner: &str,
        rebuff: &Rebuff<'_>,
    ) -> Result<bool, Denied> {
        let challenge = Challenge::read(rebuff.headers);
        let lacks_scope = challenge.error.as_deref() == Some("insufficient_scope");
        if !lacks_scope && rebuff.status != StatusCode::UNAUTHORIZED {
            return Ok(false);
        }
        if !lacks_scope && !rebuff.is_retry {
            return self.token_of(owner, Some(rebuff.secret)).await.map(|_| true);
        }
        self.loaded.forget(&owner.to_owned());
        let (terms, wanted) = (&self.load(owner, None).await?.0.with, challenge.scope.unwrap_or_default());
        if lacks_scope
            && wanted.split_whitespace().all(|scope| terms.scopes.iter().any(|asked| asked == scope))
        {
            // Asking the user again would go round in a circle.
            return Err(
                Fault::refused("the account lacks a scope that was asked for when it was connected").into()
            );
        }
        if !rebuff.is_call {
            self.useless.insert(owner.to_owned(), (terms.id.clone(), wanted.clone(), Instant::now()));
        }
        Err(Denied::Unconnected(wanted))
    }

    async fn load(
        self: &Arc<Self>,
        owner: &str,
        rejected: Option<&str>,
    ) -> Result<Arc<(Kept<Terms>, Instant)>, Denied> {
        let read = || {
            let (this, name, rejected) = (self.clone(), self.name_of(owner), rejected.map(str::to_owned));
            async move {
                let refresh = |kept, token| this.refresh(kept, token);
                Ok((
                    oauth::current(
                        &this.vault,
                        Slot(CONNECTION, &name),
                        LIFETIME_SECONDS,
                        rejected.as_deref(),
                        refresh,
                    )
                    .await?,
                    Instant::now(),
                ))
            }
        };
        let is_good = |(kept, since): &(Kept<Terms>, Instant)| {
            since.elapsed() < TRUST && kept.tokens.is_fresh() && rejected != Some(&kept.tokens.access)
        };
        match (self.loaded.get(&owner.to_owned(), is_good, read).await, self.useless.get(owner)) {
            (Err(Fault::Lapsed), _) => Err(Denied::Unconnected(String::new())),
            (Ok(loaded), Some((id, wanted, since)))
                if loaded.0.with.id == id && since.elapsed() < DISTRUST =>
            {
                Err(Denied::Unconnected(wanted))
            }
            (loaded, _) => Ok(loaded?),
        }
    }

    async fn refresh(
        &self,
        Kept { tokens, with: mut terms, .. }: Kept<Terms>,
        token: String,
    ) -> Result<Kept<Terms>, Fault> {
        let party = &mut terms.party;
        if party.client.id == self.settings.client_id {
            party.client = self.given_client().at(&party.metadata);
        }
        let response = party.refresh(&self.web, &token, terms.resource.as_deref()).await;
        if matches!(response, Err(Fault::Lapsed)) {
            // It may be the client that the authorization server has forgotten.
            self.vault
                .remove(Slot(REGISTRATION, &self.registration_name(&party.metadata, &party.redirect_uri)))
                .await?;
        }
        Ok(Kept::new(Tokens::read(&response?, &TokenFields::default())?.succeeding(tokens), terms))
    }

    /// Also gives until when a registration is worth keeping, once it has worked.
    async fn client(
        &self,
        metadata: &Metadata,
        redirect_uri: &str,
        document: Option<&str>,
    ) -> Result<(Client, i64), Fault> {
        if let Some(id) = &self.settings.client_id {
            return self.check_binding(id, metadata).await.map(|()| (self.given_client(), 0));
        }
        let document = self.settings.client_metadata_url.as_deref().or(document);
        if let Some(url) = document.filter(|_| metadata.client_id_metadata_document_supported == Some(true)) {
            return Ok((Client { id: Some(url.to_owned()), ..Client::default() }, 0));
        }
        let name = self.registration_name(metadata, redirect_uri);
        if let Some((registered, _)) = self.vault.get(Slot(REGISTRATION, &name)).await? {
            return Ok(registered);
        }
        let endpoint = metadata.registration_endpoint.as_ref().ok_or_else(|| {
            Fault::refused(format!("its authorization server has no registration; register a client with the redirect URI {redirect_uri}, and set `credentials.client_id`"))
        })?;
        let (client, ends_at) =
            Client::register(&self.web, endpoint, None, &Client::description(redirect_uri, metadata)).await?;
        let registered = (client, ends_at.unwrap_or(now() + LIFETIME_SECONDS));
        self.vault.put(Slot(REGISTRATION, &name), &registered, now() + SIGN_IN_SECONDS).await?;
        Ok(registered)
    }

    /// The operator's secret goes only to the authorization server that the server named first, or that they name.
    async fn check_binding(&self, client_id: &str, metadata: &Metadata) -> Result<(), Fault> {
        if self.settings.issuer.is_some() || self.settings.token_url.is_some() {
            return Ok(());
        }
        let slot = Slot("issuer", &self.name_of(client_id));
        self.vault.add(slot, &metadata.issuer, i64::MAX).await?;
        match self.vault.get::<String>(slot).await? {
            Some((first, _)) if first != metadata.issuer => Err(Fault::refused(
                "the server now names another authorization server than `client_id` belongs to; if that is right, set `credentials.issuer`",
            )),
            _ => Ok(()),
        }
    }

    fn given_client(&self) -> Client {
        Client::given(self.settings.client_id.as_ref(), self.settings.client_secret.as_ref())
    }

    /// A server that moves does not get the old address's tokens, nor an old issuer the new one's secret.
    fn name_of(&self, owner: &str) -> String {
        let Oauth { issuer, token_url, resource, .. } = &self.settings;
        serde_json::json!([
            self.name,
            &self.url[..url::Position::AfterPath],
            issuer,
            token_url,
            resource,
            owner
        ])
        .to_string()
    }

    fn registration_name(&self, metadata: &Metadata, redirect_uri: &str) -> String {
        self.name_of(&format!("{}\0{redirect_uri}", metadata.issuer))
    }
}
