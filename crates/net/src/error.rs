use std::error::Error;
use std::net::IpAddr;

/// No variant holds a URL's query or a header, since either may be a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SendError {
    #[error("could not connect to {authority}: {cause}")]
    Connect { authority: String, cause: String },
    #[error("{host} resolves to {address}, which its `reach` setting does not allow")]
    OutOfReach { host: String, address: IpAddr },
    #[error("it redirects to {0}, another origin; if you trust that address, use it as the `url`")]
    ForeignRedirect(String),
    #[error("it redirects in a loop or to an invalid address")]
    BadRedirect,
    /// The only case in which the other side may have acted on the request.
    #[error("the connection broke: {0}")]
    Interrupted(String),
}

impl SendError {
    pub(crate) fn interrupted(error: &hyper::Error) -> Self {
        let mut cause: &dyn Error = error;
        while let Some(source) = cause.source() {
            cause = source;
        }
        Self::Interrupted(cause.to_string())
    }
}
