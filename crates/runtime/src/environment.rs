//! What a server inherits from the gateway's environment.
//!
//! That environment holds the gateway's tokens and every other server's keys, so a server gets only what
//! programs need to find their files, their packages and the network.

use std::ffi::OsString;

const NAMES: &[&str] = &[
    "HOME",
    "LANG",
    "LOGNAME",
    "PATH",
    "SHELL",
    "TERM",
    "TMPDIR",
    "TZ",
    "USER",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "NO_PROXY",
    "NODE_EXTRA_CA_CERTS",
    "PIP_CERT",
    "REQUESTS_CA_BUNDLE",
    "SSL_CERT_DIR",
    "SSL_CERT_FILE",
    "DOCKER_HOST",
    "NPM_CONFIG_CACHE",
    "NPM_CONFIG_REGISTRY",
    "UV_CACHE_DIR",
    "UV_PYTHON_DOWNLOADS",
];
const PREFIXES: &[&str] = &["LC_", "XDG_"];

pub(crate) fn inherited() -> impl Iterator<Item = (OsString, OsString)> {
    std::env::vars_os().filter(|(name, _)| {
        let name = name.to_string_lossy().to_ascii_uppercase();
        NAMES.contains(&name.as_str()) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
    })
}
