use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Map, Value, json};
use tollhouse_config::Token;

/// An established identity. It holds no credential.
#[derive(Debug)]
pub struct Caller {
    /// Differs between any two of these, so that a decision about one set of claims can be cached by it.
    pub id: u64,
    /// Equal for the same person, whichever token they present. Sessions and processes belong to it.
    pub user: Arc<str>,
    pub subject: String,
    pub claims: Map<String, Value>,
}

impl Caller {
    /// Subjects are only unique within the `realm` that vouches for them.
    pub fn new(realm: &str, subject: &str, mut claims: Map<String, Value>) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        claims.insert("sub".into(), subject.into());
        Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            user: format!("{realm}\0{subject}").into(),
            subject: subject.to_owned(),
            claims,
        })
    }

    pub fn is_anonymous(&self) -> bool {
        self.user.starts_with("anonymous\0")
    }

    /// The account that runs the gateway.
    pub(crate) fn local() -> Arc<Self> {
        let account = ["USER", "LOGNAME"]
            .into_iter()
            .filter_map(|name| std::env::var(name).ok())
            .find(|name| !name.is_empty());
        let account = account.as_deref().unwrap_or("local");
        Self::unverified("local", account, &format!("Local User: {account}"))
    }

    pub(crate) fn anonymous() -> Arc<Self> {
        Self::unverified("anonymous", "anonymous", "Anonymous User")
    }

    pub(crate) fn holding(realm: &str, token: &Token) -> Arc<Self> {
        let mut claims = token.claims.clone();
        for (claim, value) in [("name", &token.name), ("email", &token.email)] {
            claims.extend(value.as_deref().map(|value| (claim.to_owned(), value.into())));
        }
        // An empty list is still given, so that a policy can read `claim_groups` of every caller.
        if !token.groups.is_empty() || !["groups", "roles"].iter().any(|claim| claims.contains_key(*claim)) {
            claims.insert("groups".into(), token.groups.clone().into());
        }
        Self::new(&format!("tokens/{realm}"), &token.subject, claims)
    }

    /// The claims are those that ToolHive gives such callers, so that its policies keep working.
    fn unverified(realm: &str, subject: &str, name: &str) -> Arc<Self> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let claims = [
            ("iss", json!("toolhive-local")),
            ("aud", json!("toolhive")),
            ("iat", json!(now)),
            ("nbf", json!(now)),
            ("exp", json!(now + 24 * 60 * 60)),
            ("name", json!(name)),
            ("email", json!(format!("{subject}@localhost"))),
        ];
        Self::new(
            realm,
            subject,
            claims.into_iter().map(|(claim, value)| (claim.to_owned(), value)).collect(),
        )
    }
}
