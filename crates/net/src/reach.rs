//! Which addresses a connection may go to. The check runs after DNS, on the address that is then used.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tollhouse_config::Reach;
use url::{Host, Url};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Class {
    Public,
    Private,
    /// This machine, its link, cloud metadata services, and ranges that hold no ordinary host.
    Special,
}

/// Whether `url` is out of reach whatever DNS may say, so that it can be refused before any call is made.
pub fn is_surely_beyond(reach: Reach, url: &Url) -> bool {
    let address: IpAddr = match url.host() {
        Some(Host::Ipv4(address)) => address.into(),
        Some(Host::Ipv6(address)) => address.into(),
        Some(Host::Domain(name)) if name.trim_end_matches('.').rsplit('.').next() == Some("localhost") => {
            Ipv4Addr::LOCALHOST.into()
        }
        _ => return false,
    };
    !allows(reach, address)
}

pub fn allows(reach: Reach, address: IpAddr) -> bool {
    let class = match address {
        IpAddr::V4(address) => classify_v4(address),
        IpAddr::V6(address) => classify_v6(address),
    };
    match reach {
        Reach::Any => true,
        Reach::Private => class != Class::Special,
        Reach::Public => class == Class::Public,
    }
}

fn classify_v4(address: Ipv4Addr) -> Class {
    match address.octets() {
        [0 | 127 | 224..=255, ..] | [169, 254, ..] | [192, 0, 0, _] | [100, 100, 100, 200] => Class::Special,
        [10, ..] | [172, 16..=31, ..] | [192, 168, ..] | [100, 64..=127, ..] | [198, 18 | 19, ..] => {
            Class::Private
        }
        _ => Class::Public,
    }
}

fn classify_v6(address: Ipv6Addr) -> Class {
    let embedded = |high: u16, low: u16| classify_v4((u32::from(high) << 16 | u32::from(low)).into());
    match address.segments() {
        // Mapped, NAT64 and 6to4 addresses lead to the IPv4 address inside them.
        [0, 0, 0, 0, 0, 0xffff, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => embedded(high, low),
        [0xfd00, 0x0ec2, ..] | [0x2001, 0, ..] => Class::Special,
        [0xfc00..=0xfdff, ..] => Class::Private,
        [0x2000..=0x3fff, ..] => Class::Public,
        _ => Class::Special,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_judged_beforehand_only_if_it_spells_its_address() {
        let beyond =
            ["10.0.0.1", "[::1]", "[::ffff:10.0.0.1]", "2130706433", "0x7f.1", "localhost", "a.localhost."];
        for (hosts, expected) in
            [(&beyond[..], true), (&["203.0.113.9", "example.com", "localhost.example.com"], false)]
        {
            for host in hosts {
                let url = format!("https://{host}/").parse().unwrap();
                assert_eq!(is_surely_beyond(Reach::Public, &url), expected, "{host}");
                assert!(!is_surely_beyond(Reach::Any, &url));
            }
        }
    }

    #[test]
    fn each_reach_admits_its_own_class_and_the_safer_ones() {
        let public = ["203.0.113.9", "172.32.0.1", "2001:db8::1", "::ffff:203.0.113.9"];
        let private = ["10.1.2.3", "172.31.0.1", "192.168.0.1", "100.64.0.1", "fd12::1", "64:ff9b::a00:1"];
        let special =
            ["127.0.0.1", "0.0.0.0", "169.254.0.7", "224.0.0.1", "::1", "::", "fe80::1", "::ffff:127.0.0.1"];
        for (addresses, expected) in [
            (&public[..], [true; 3]),
            (&private[..], [true, true, false]),
            (&special[..], [true, false, false]),
        ] {
            for address in addresses {
                let verdicts = [Reach::Any, Reach::Private, Reach::Public]
                    .map(|reach| allows(reach, address.parse().unwrap()));
                assert_eq!(verdicts, expected, "{address}");
            }
        }
    }
}
