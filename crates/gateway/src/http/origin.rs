//! Keeps web pages from using the gateway, by DNS rebinding or from another site, unless they are listed.

use std::net::IpAddr;

use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, HOST, ORIGIN,
    VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use tollhouse_config::Config;

use super::Request;
use super::response::{self, Response};

pub(crate) struct Origins {
    listed: Vec<String>,
    hosts: Vec<String>,
    is_loopback: bool,
}

impl Origins {
    pub(crate) fn new(config: &Config) -> Self {
        let public = config.public_url.as_ref();
        let origins = config
            .allowed_origins
            .iter()
            .cloned()
            .chain(public.map(|url| url.origin().ascii_serialization()));
        let hosts =
            config.allowed_hosts.iter().map(String::as_str).chain(public.and_then(url::Url::host_str));
        Self {
            listed: origins.collect(),
            hosts: hosts.map(|host| host_of(host).unwrap_or(host).to_owned()).collect(),
            is_loopback: config.listen.is_loopback(),
        }
    }

    /// Gives the origin, if it is a listed one, whose pages may then read the response.
    pub(super) fn admit(&self, request: &Request) -> Result<Option<HeaderValue>, &'static str> {
        let headers = request.headers();
        let in_target = request.uri().authority().map(|authority| Some(authority.as_str()));
        let mut hosts = headers.get_all(HOST).iter().map(|host| host.to_str().ok()).chain(in_target);
        if !hosts.all(|host| host.and_then(host_of).is_some_and(|host| self.admits_host(host))) {
            return Err(
                "Forbidden: this Host is not the gateway's; name it in `public_url` or `allowed_hosts`",
            );
        }
        let mut listed = None;
        for origin in headers.get_all(ORIGIN) {
            let text = origin.to_str().unwrap_or_default();
            if self.listed.iter().any(|allowed| allowed.eq_ignore_ascii_case(text)) {
                listed = Some(origin.clone());
                continue;
            }
            let authority = text.strip_prefix("http://").or(text.strip_prefix("https://"));
            if !(self.is_loopback && authority.and_then(host_of).is_some_and(is_loopback)) {
                return Err("Forbidden: this Origin is not in the gateway's `allowed_origins`");
            }
        }
        Ok(listed)
    }

    /// Only a name can be rebound. Beyond loopback the gateway has names that it cannot know, so they are
    /// checked once the operator has given any.
    fn admits_host(&self, host: &str) -> bool {
        is_loopback(host)
            || self.hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host))
            || (!self.is_loopback && (self.hosts.is_empty() || host.parse::<IpAddr>().is_ok()))
    }
}

pub(super) fn preflight(request_headers: &HeaderMap) -> Response {
    let mut response = response::empty(StatusCode::NO_CONTENT);
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, POST, DELETE"));
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    // The `Mcp-Param-…` headers have no fixed names.
    if let Some(asked) = request_headers.get(ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
    }
    response
}

pub(super) fn allow(origin: HeaderValue, headers: &mut HeaderMap) {
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers
        .insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("mcp-session-id, www-authenticate"));
    headers.insert(VARY, HeaderValue::from_static("origin"));
}

/// The host of `host[:port]`, without the brackets of an IPv6 address.
fn host_of(authority: &str) -> Option<&str> {
    let (host, rest) = match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?,
        None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
    };
    let is_port = rest.strip_prefix(':').is_some_and(|port| port.bytes().all(|byte| byte.is_ascii_digit()));
    (rest.is_empty() || is_port).then_some(host)
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.parse::<IpAddr>().is_ok_and(|address| address.to_canonical().is_loopback())
}
