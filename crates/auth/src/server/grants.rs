//! One user's sign-in with one client. Its code and all its tokens end with it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tollhouse_store::{Slot, Version, now};

use super::authorize::Request;
use super::{AuthServer, seconds};
use crate::authenticator::Unauthenticated;
use crate::fault::Fault;
use crate::oauth::{self, Kept};
use crate::oidc::Claims;
use crate::provider::{Identity, Provider};
use crate::token;

const GRANT: &str = "grant";
const TOKENS: &str = "provider token";

#[derive(Serialize, Deserialize)]
pub(super) struct Grant {
    pub(super) id: String,
    secret: String,
    pub(super) subject: String,
    pub(super) client_id: String,
    pub(super) redirect_uri: String,
    pub(super) challenge: String,
    pub(super) audience: Option<String>,
    pub(super) scope: String,
    pub(super) may_refresh: bool,
    /// Of the one key that is good now. The code is the zeroth, and each refresh token the next.
    pub(super) generation: u64,
    /// When that key was issued, in milliseconds.
    pub(super) turned_at: i64,
    pub(super) good_until: i64,
}

impl Grant {
    pub(super) fn key(&self, generation: u64) -> String {
        format!("{}.{generation}.{}", self.id, token::derive(&self.secret, &generation.to_string()))
    }
}

impl AuthServer {
    /// Gives its code.
    pub(super) async fn open_grant(
        &self,
        request: &Request,
        legs: Vec<Kept<Identity>>,
    ) -> Result<String, Fault> {
        let grant = Grant {
            id: token::random(),
            secret: token::random(),
            subject: legs.first().ok_or(Fault::Lapsed)?.with.subject.clone(),
            client_id: request.client_id.clone(),
            redirect_uri: request.redirect_uri.clone(),
            challenge: request.challenge.clone(),
            audience: request.audience.clone(),
            scope: request.scope.clone(),
            may_refresh: request.may_refresh,
            generation: 0,
            turned_at: 0,
            good_until: now() + seconds(self.plan.settings.code_lifetime),
        };
        for (provider, kept) in self.providers.iter().zip(&legs) {
            self.vault.put(Slot(TOKENS, &tokens_name(&grant.id, provider)), kept, grant.good_until).await?;
        }
        self.vault.put(Slot(GRANT, &self.name(&grant.id)), &grant, grant.good_until).await?;
        Ok(grant.key(0))
    }

    /// The grant that has ever had this code or refresh token, and which of its keys that is.
    pub(super) async fn grant_of(&self, key: &str) -> Result<Option<(Grant, Version, u64)>, Fault> {
        let mut parts = key.split('.');
        let Some((id, generation)) = parts.next().zip(parts.next().and_then(|number| number.parse().ok()))
        else {
            return Ok(None);
        };
        let found = self.grant(id).await?.filter(|(grant, _)| token::is_same(key, &grant.key(generation)));
        Ok(found.map(|(grant, version)| (grant, version, generation)))
    }

    pub(super) async fn grant(&self, id: &str) -> Result<Option<(Grant, Version)>, Fault> {
        Ok(self.vault.get(Slot(GRANT, &self.name(id))).await?)
    }

    /// False if it has been changed meanwhile.
    pub(super) async fn save_grant(&self, grant: &Grant, version: Version) -> Result<bool, Fault> {
        let end = now() + self.lifetime();
        for provider in &self.providers {
            self.vault.extend(Slot(TOKENS, &tokens_name(&grant.id, provider)), end).await?;
        }
        Ok(self.vault.swap(Slot(GRANT, &self.name(&grant.id)), version, grant, end).await?.is_some())
    }

    pub(super) async fn revoke(&self, id: &str) -> Result<(), Fault> {
        // The removal cannot tell: one that had to be sent twice finds nothing, and one that fails may have happened.
        let may_exist = !matches!(self.grant(id).await, Ok(None));
        let removed = self.vault.remove(Slot(GRANT, &self.name(id))).await;
        if may_exist {
            self.revocations.make();
        }
        removed?;
        for name in self.providers.iter().map(|provider| tokens_name(id, provider)) {
            self.vault.remove(Slot(TOKENS, &name)).await?;
            self.provider_tokens.forget(&name);
        }
        Ok(())
    }

    pub(crate) fn revocations(&self) -> u64 {
        self.revocations.count()
    }

    /// A grant holds only while its first provider still vouches for the user.
    pub(crate) async fn claims_of(
        self: &Arc<Self>,
        id: &str,
        provider: Option<&str>,
    ) -> Result<Claims, Unauthenticated> {
        self.grant(id).await?.ok_or(Unauthenticated::Invalid("token revoked"))?;
        let first = self.tokens_of(id, None, None).await?;
        Ok(if provider.is_some() { self.tokens_of(id, provider, None).await? } else { first }
            .with
            .claims
            .clone())
    }

    /// A provider's tokens, refreshed if need be. If that is refused, the grant ends and its client signs in again.
    pub(crate) async fn tokens_of(
        self: &Arc<Self>,
        id: &str,
        provider: Option<&str>,
        rejected: Option<&str>,
    ) -> Result<Arc<Kept<Identity>>, Fault> {
        let provider = self.provider(provider)?;
        let name = tokens_name(id, provider);
        let load = || {
            let (server, provider, id, name) = (self.clone(), provider.clone(), id.to_owned(), name.clone());
            let rejected = rejected.map(str::to_owned);
            async move {
                let refresh = |kept, token| provider.refresh(kept, token);
                let kept = oauth::current(
                    &server.vault,
                    Slot(TOKENS, &name),
                    server.lifetime(),
                    rejected.as_deref(),
                    refresh,
                )
                .await;
                if matches!(kept, Err(Fault::Lapsed)) {
                    server.revoke(&id).await?;
                }
                kept
            }
        };
        self.provider_tokens
            .get(&name, |kept| kept.tokens.is_fresh() && rejected != Some(&kept.tokens.access), load)
            .await
    }

    /// Ends the grant if a provider has taken back a token for which no refresh will ever be refused.
    pub(crate) async fn confirm(
        self: &Arc<Self>,
        id: &str,
        provider: Option<&str>,
    ) -> Result<Arc<Kept<Identity>>, Fault> {
        let kept = self.tokens_of(id, provider, None).await?;
        if self.provider(provider)?.disowns(&kept).await {
            self.revoke(id).await?;
            return Err(Fault::Lapsed);
        }
        Ok(kept)
    }

    fn lifetime(&self) -> i64 {
        let settings = &self.plan.settings;
        seconds(settings.refresh_token_lifetime.max(settings.access_token_lifetime)) + 1
    }
}

/// A provider that keeps its name and moves elsewhere must not be sent the old one's tokens.
fn tokens_name(grant: &str, provider: &Provider) -> String {
    format!("{grant}\0{}\0{}", provider.settings.name(), provider.place())
}
