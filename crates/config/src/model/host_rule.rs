use std::net::IpAddr;

use schemars::JsonSchema;
use serde::Deserialize;
use url::Host;

/// One entry of `permissions.hosts`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", extend("format" = "host-rule"))]
pub struct HostRule {
    pub hosts: Hosts,
    pub ports: Ports,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hosts {
    Any,
    Name(String),
    /// The name and all below it.
    Domain(String),
    Address(IpAddr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ports {
    /// Those of `permissions.ports`.
    Listed,
    Any,
    One(u16),
}

impl HostRule {
    pub const ANY: Self = Self { hosts: Hosts::Any, ports: Ports::Listed };

    fn parse(text: &str) -> Option<Self> {
        let (host, ports) = match text.rsplit_once(':').filter(|_| text.parse::<IpAddr>().is_err()) {
            Some((host, "*")) => (host, Ports::Any),
            Some((host, port)) => (host, Ports::One(port.parse().ok().filter(|port| *port != 0)?)),
            None => (text, Ports::Listed),
        };
        let hosts = match host.strip_prefix("*.").or(host.strip_prefix('.')).map(Hosts::exactly) {
            _ if host == "*" => Hosts::Any,
            Some(Some(Hosts::Name(name))) => Hosts::Domain(name),
            Some(_) => return None,
            None => Hosts::exactly(host)?,
        };
        Some(Self { hosts, ports })
    }
}

impl Hosts {
    /// A name or an address in its one spelling, so that no other spelling gets past a rule.
    pub fn exactly(text: &str) -> Option<Self> {
        if let Ok(address) = text.parse::<IpAddr>() {
            return Some(Self::Address(address.to_canonical()));
        }
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        match Host::parse(text.strip_suffix('.').unwrap_or(text)).ok()? {
            Host::Ipv4(address) => Some(Self::Address(address.into())),
            Host::Ipv6(address) => Some(Self::Address(address.to_canonical())),
            Host::Domain(name) => {
                (name.len() <= 253 && name.split('.').all(is_label)).then_some(Self::Name(name))
            }
        }
    }
}

impl TryFrom<String> for HostRule {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(text.trim())
            .ok_or("write `api.example.com`, `.example.com`, an address or `*`, with an optional `:PORT` and no scheme")
    }
}
