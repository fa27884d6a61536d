//! The allow-list.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use tollhouse_config::{HostRule, Hosts, Permissions, Ports, Reach};

const GATEWAY_NAMES: [&str; 3] =
    ["host.docker.internal", "gateway.docker.internal", "host.containers.internal"];
/// The web, SSH, mail, directories, databases and queues.
const USUAL_PORTS: [u16; 20] = [
    22, 25, 80, 389, 443, 465, 587, 636, 993, 1433, 1521, 3306, 5432, 5672, 6379, 7687, 9042, 9092, 9200,
    27017,
];
const MOST_MENTIONED_PORTS: usize = 12;

pub(crate) struct Policy {
    rules: Vec<HostRule>,
    ports: Vec<u16>,
    /// Plain TCP needs a listener for each port. Where any is allowed, these get one beforehand.
    likely_ports: Vec<u16>,
}

impl Policy {
    /// `settings` are the server's arguments and variables.
    pub(crate) fn new<'a>(permissions: &Permissions, settings: impl Iterator<Item = &'a str>) -> Self {
        let Permissions { hosts, ports, network, .. } = permissions;
        let is_any_host = network.is_some() || (hosts.is_empty() && !ports.is_empty());
        let mentioned = settings.flat_map(|text| {
            let after_colons =
                text.split(':').skip(1).filter_map(|rest| rest.split(|c: char| !c.is_ascii_digit()).next());
            after_colons.chain([text]).filter_map(|digits| digits.parse().ok()).filter(|port| *port > 20)
        });
        Self {
            rules: if is_any_host { vec![HostRule::ANY] } else { hosts.clone() },
            ports: ports.clone(),
            likely_ports: mentioned.take(MOST_MENTIONED_PORTS).chain(USUAL_PORTS).collect(),
        }
    }

    pub(super) fn allows(&self, host: &Hosts, port: u16) -> bool {
        self.rules_for(host).any(|rule| self.covers(rule, port))
    }

    /// For an address that an allowed `host` leads to. A name can be made to lead anywhere, so one that is
    /// closed has to be listed itself.
    pub(super) fn allows_address(&self, host: &Hosts, address: SocketAddr, is_bridge: bool) -> bool {
        let ip = address.ip().to_canonical();
        let is_listed =
            |rule: &HostRule| is_same(&rule.hosts, &Hosts::Address(ip)) && self.covers(rule, address.port());
        (tollhouse_net::allows(Reach::Private, ip) && !is_bridge)
            || self.rules.iter().any(is_listed)
            || matches!(host, Hosts::Name(name) if names_this_machine(name))
            || (is_bridge && self.allows(&Hosts::Name(GATEWAY_NAMES[0].into()), address.port()))
    }

    /// Those to listen at. Nothing, if no rule is about `host`.
    pub(super) fn ports_of(&self, host: &Hosts) -> Option<Vec<u16>> {
        let each = self.rules_for(host).flat_map(|rule| match &rule.ports {
            Ports::One(port) => std::slice::from_ref(port),
            Ports::Listed if !self.ports.is_empty() => &self.ports,
            _ => &self.likely_ports,
        });
        Some(each.copied().collect::<Vec<_>>()).filter(|ports| !ports.is_empty())
    }

    /// A program connects to these without asking for a name first.
    pub(super) fn listed_addresses(&self) -> Vec<(Ipv4Addr, Vec<u16>)> {
        let listed = self.rules.iter().filter_map(|rule| match &rule.hosts {
            Hosts::Address(IpAddr::V4(address)) => Some(*address),
            other => is_localhost(other).then_some(Ipv4Addr::LOCALHOST),
        });
        listed
            .filter_map(|address| Some((address, self.ports_of(&Hosts::Address(address.into()))?)))
            .collect()
    }

    pub(super) fn lists_loopback(&self) -> bool {
        self.listed_addresses().iter().any(|(address, _)| address.is_loopback())
    }

    fn rules_for(&self, host: &Hosts) -> impl Iterator<Item = &HostRule> {
        let is_closed = match host {
            Hosts::Address(address) => !tollhouse_net::allows(Reach::Private, *address),
            Hosts::Name(name) => names_this_machine(name),
            _ => true,
        };
        self.rules.iter().filter(move |rule| match (&rule.hosts, host) {
            (Hosts::Any, _) => !is_closed,
            (Hosts::Domain(domain), Hosts::Name(name)) => {
                !is_closed
                    && name
                        .strip_suffix(domain.as_str())
                        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
            }
            (listed, _) => is_same(listed, host),
        })
    }

    fn covers(&self, rule: &HostRule, port: u16) -> bool {
        match rule.ports {
            Ports::Listed => self.ports.is_empty() || self.ports.contains(&port),
            Ports::Any => true,
            Ports::One(own) => own == port,
        }
    }
}

pub(super) fn names_this_machine(name: &str) -> bool {
    name == "localhost" || GATEWAY_NAMES.contains(&name)
}

fn is_same(left: &Hosts, right: &Hosts) -> bool {
    let is_gateway =
        |host: &Hosts| matches!(host, Hosts::Name(name) if GATEWAY_NAMES.contains(&name.as_str()));
    left == right || (is_localhost(left) && is_localhost(right)) || (is_gateway(left) && is_gateway(right))
}

fn is_localhost(host: &Hosts) -> bool {
    match host {
        Hosts::Name(name) => name == "localhost",
        Hosts::Address(IpAddr::V4(address)) => *address == Ipv4Addr::LOCALHOST,
        Hosts::Address(address) => address.is_loopback(),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(hosts: &str, ports: &[u16]) -> Policy {
        let hosts = hosts.split_whitespace().map(|rule| rule.to_owned().try_into().unwrap()).collect();
        Policy::new(
            &Permissions { hosts, ports: ports.into(), ..Permissions::default() },
            ["pg://db:5433/x"].into_iter(),
        )
    }

    fn host(text: &str) -> Hosts {
        Hosts::exactly(text).unwrap()
    }

    #[test]
    fn hosts_and_ports_decide_together() {
        let cases: [(&str, &[u16], &str, &str); 8] = [
            ("", &[], "", "a.test:443 localhost:80"),
            ("a.test", &[], "a.test:1 A.Test.:443", "b.a.test:443 ba.test:443"),
            (".a.test", &[443], "a.test:443 b.a.test:443", "a.test:80 ba.test:443 a.test.evil.test:443"),
            ("", &[443], "b.test:443 10.0.0.1:443", "b.test:80 127.0.0.1:443"),
            (
                "db.test:5432 a.test b.test:*",
                &[443],
                "db.test:5432 a.test:443 b.test:7",
                "db.test:443 a.test:5432",
            ),
            (
                "* .internal",
                &[],
                "203.0.113.9:22",
                "localhost:80 127.9.9.9:80 0x7f.1:80 2130706433:80 0.0.0.0:80 [::1]:80 [::ffff:127.0.0.1]:80 169.254.0.7:80 [fe80::1]:80 host.docker.internal:80",
            ),
            (
                "localhost:80",
                &[],
                "127.0.0.1:80 [::1]:80",
                "127.0.0.1:81 127.0.0.2:80 host.docker.internal:80",
            ),
            ("169.254.0.7 [2001:db8::1]:80", &[], "169.254.0.7:9 [2001:db8:0::1]:80", "169.254.0.8:9"),
        ];
        for (hosts, ports, allowed, refused) in cases {
            for (targets, expected) in [(allowed, true), (refused, false)] {
                for (name, port) in targets.split_whitespace().filter_map(|target| target.rsplit_once(':')) {
                    assert_eq!(
                        policy(hosts, ports).allows(&host(name), port.parse().unwrap()),
                        expected,
                        "{hosts}: {name}:{port}"
                    );
                }
            }
        }
    }

    #[test]
    fn a_listed_name_does_not_open_a_closed_address() {
        let leads = |hosts, to: &str, is_bridge| {
            policy(hosts, &[]).allows_address(&host("a.test"), to.parse().unwrap(), is_bridge)
        };
        for closed in ["127.0.0.1:80", "169.254.0.7:80", "[::ffff:127.0.0.1]:80", "0.0.0.0:80"] {
            assert!(!leads("a.test * 127.0.0.1:81", closed, false), "{closed}");
        }
        assert!(leads("a.test", "10.0.0.1:80", false) && leads("a.test localhost", "127.0.0.1:80", false));
        assert!(!leads("*", "172.17.0.1:80", true) && leads("* host.docker.internal", "172.17.0.1:80", true));
    }

    #[test]
    fn a_host_without_ports_gets_listeners_at_those_that_its_settings_mention() {
        assert!(policy("db", &[]).ports_of(&host("db")).unwrap().starts_with(&[5433, 22]));
        assert_eq!(policy("db", &[1]).ports_of(&host("db")), Some(vec![1]));
        assert_eq!(policy("db", &[]).ports_of(&host("other")), None);
    }
}
