use std::collections::HashMap;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use tollhouse_config::Auth;

use crate::caller::Caller;

pub struct Authenticator(Method);

enum Method {
    /// Every request is this caller.
    Fixed(Arc<Caller>),
    /// By the token's hash, so that the time a look-up takes says nothing about any token.
    Tokens(HashMap<Vec<u8>, Arc<Caller>>),
}

/// The texts are ToolHive's, which clients and dashboards match on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unauthenticated {
    #[error("authorization header required")]
    Missing,
    #[error("invalid authorization header format, expected 'Bearer <token>'")]
    NotBearer,
    #[error("empty token in authorization header")]
    Empty,
    #[error("Invalid token: unknown token")]
    Unknown,
}

impl Authenticator {
    /// Two lists of tokens may each have an `ann`, so each list has its own `realm`.
    pub fn new(auth: &Auth, realm: &str) -> Self {
        Self(match auth {
            Auth::Local => Method::Fixed(Caller::local()),
            Auth::Anonymous => Method::Fixed(Caller::anonymous()),
            Auth::Tokens { tokens } => Method::Tokens(
                tokens
                    .iter()
                    .map(|token| {
                        let hash = digest(&SHA256, token.token.expose().as_bytes());
                        (hash.as_ref().to_vec(), Caller::holding(realm, token))
                    })
                    .collect(),
            ),
        })
    }

    /// `authorization` is the value of the request's one `Authorization` header.
    pub fn identify(&self, authorization: Option<&[u8]>) -> Result<Arc<Caller>, Unauthenticated> {
        match &self.0 {
            Method::Fixed(caller) => Ok(caller.clone()),
            Method::Tokens(callers) => {
                let hash = digest(&SHA256, bearer_token(authorization)?);
                callers.get(hash.as_ref()).cloned().ok_or(Unauthenticated::Unknown)
            }
        }
    }

    pub fn needs_token(&self) -> bool {
        matches!(self.0, Method::Tokens(_))
    }
}

impl Unauthenticated {
    /// The `error` of RFC 6750.
    pub fn oauth_error(self) -> &'static str {
        if self == Self::Unknown { "invalid_token" } else { "invalid_request" }
    }
}

pub(crate) fn bearer_token(authorization: Option<&[u8]>) -> Result<&[u8], Unauthenticated> {
    let mut parts = authorization.ok_or(Unauthenticated::Missing)?.splitn(2, |byte| *byte == b' ');
    if !parts.next().is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer")) {
        return Err(Unauthenticated::NotBearer);
    }
    parts.next().map(<[u8]>::trim_ascii).filter(|token| !token.is_empty()).ok_or(Unauthenticated::Empty)
}
