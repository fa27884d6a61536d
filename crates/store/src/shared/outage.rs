use redis::{ErrorKind, RedisError};

use crate::StoreError;

/// Why the session store did not do something. It holds no password.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Outage {
    /// `timeout`, `connection`, `auth` or `other`.
    pub kind: &'static str,
    message: String,
    /// Whether a new connection, a failover or a little time can mend it.
    pub(super) may_pass: bool,
}

impl Outage {
    pub fn lasting(message: impl Into<String>) -> Self {
        Self { kind: "other", message: message.into(), may_pass: false }
    }

    pub fn later_format(kind: &str) -> Self {
        Self::lasting(format!("a {kind} was stored by a later release; finish the upgrade"))
    }

    pub(super) fn connection(message: impl Into<String>) -> Self {
        Self { kind: "connection", message: message.into(), may_pass: true }
    }

    pub(super) fn timeout() -> Self {
        Self { kind: "timeout", message: "it does not answer in time".to_owned(), may_pass: true }
    }

    pub(crate) fn unreadable() -> Self {
        Self::lasting("it gave an answer that Tollhouse cannot read")
    }
}

impl From<RedisError> for Outage {
    fn from(error: RedisError) -> Self {
        let (code, text) = (error.code().unwrap_or_default(), error.to_string());
        let says = |words: &[&str]| words.iter().any(|word| code == *word || text.contains(word));
        if error.is_timeout() {
            Self::timeout()
        } else if error.kind() == ErrorKind::AuthenticationFailed
            || says(&["NOAUTH", "WRONGPASS", "AuthenticationFailed", "Authentication required"])
        {
            let message = "it refuses the user or the password; set `storage.redis.username` and `password`";
            Self { kind: "auth", ..Self::lasting(message) }
        } else if says(&["NOPERM"]) {
            let remedy = "docs/scaling.md lists what its ACL user must be allowed";
            Self { kind: "auth", ..Self::lasting(format!("{text}; {remedy}")) }
        } else if says(&["certificate"]) {
            Self::lasting(format!("{text}; see `storage.redis.ca_file`, `cert_file` and `key_file`"))
        } else if says(&["unknown command"]) {
            Self::lasting(format!("{text}; it must be Redis 6.2 or later, or Valkey"))
        } else if says(&["switch database"]) {
            Self::lasting(format!("{text}; see the number at the end of the URL"))
        } else if matches!(code, "MOVED" | "CROSSSLOT") {
            Self::lasting("it is a cluster; write its URL with `redis+cluster://`")
        } else if code.is_empty()
            || [
                "READONLY",
                "LOADING",
                "MASTERDOWN",
                "CLUSTERDOWN",
                "TRYAGAIN",
                "BUSY",
                "UNBLOCKED",
                "NOREPLICAS",
            ]
            .contains(&code)
        {
            Self::connection(text)
        } else {
            Self::lasting(text)
        }
    }
}

impl From<Outage> for StoreError {
    fn from(outage: Outage) -> Self {
        Self(format!("cannot use the session store: {outage}"))
    }
}
