//! The gate: the gateway's end of an isolated server's only way out. It trusts nothing that the relay says.

pub(crate) mod channel;
mod policy;
mod refusals;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tollhouse_config::Hosts;
use tollhouse_net::Duplex;

pub use self::channel::Opener;
use self::channel::{Answer, Order, Request, Stream};
pub(crate) use self::policy::Policy;
pub use self::refusals::Refusal;
use self::refusals::Refusals;
use crate::error::{Explain, Result, fail};

pub(crate) const PROXY_PORT: u16 = 3128;
const MOST_CONNECTIONS: usize = 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Gate {
    policy: Policy,
    /// Those at which the server itself listens.
    own_ports: Vec<u16>,
    refusals: Refusals,
}

impl Gate {
    pub(crate) fn new(
        policy: Policy,
        own_ports: Vec<u16>,
        report: Arc<dyn Fn(Refusal) + Send + Sync>,
    ) -> Arc<Self> {
        Arc::new(Self { policy, own_ports, refusals: Refusals::new(report) })
    }

    pub(crate) fn proxy_variables(&self) -> Vec<(String, String)> {
        let proxy = format!("http://127.0.0.1:{PROXY_PORT}");
        let direct = if self.policy.lists_loopback() { "" } else { "localhost,127.0.0.1,::1" };
        let pairs = [("HTTP_PROXY", &*proxy), ("HTTPS_PROXY", &proxy), ("NO_PROXY", direct)].into_iter();
        pairs
            .flat_map(|(name, value)| {
                [name.to_owned(), name.to_lowercase()].map(|name| (name, value.to_owned()))
            })
            .collect()
    }

    /// Serves the relay at the other end of `line` until that closes. Returns once the relay listens.
    pub(crate) async fn attend(self: &Arc<Self>, line: impl Duplex + 'static) -> Result<Opener> {
        let (relay, mut arrivals) = channel::start(line, yamux::Mode::Client);
        let (gate, room) = (self.clone(), Arc::new(Semaphore::new(MOST_CONNECTIONS)));
        tokio::spawn(async move {
            while let Some(stream) = arrivals.recv().await {
                let (gate, Ok(permit)) = (gate.clone(), room.clone().try_acquire_owned()) else { continue };
                tokio::spawn(async move {
                    let _ = gate.serve(stream).await;
                    drop(permit);
                });
            }
        });
        let order =
            Order::Begin { addresses: self.policy.listed_addresses(), own_ports: self.own_ports.clone() };
        match relay.ask(&order).await.explain("the server's network was not set up")? {
            (Answer::Failed(cause), _) => fail!("the server's network cannot be set up: {cause}"),
            _ => Ok(relay),
        }
    }

    async fn serve(&self, mut stream: Stream) -> std::io::Result<()> {
        let request: Request = channel::receive(&mut stream).await?;
        let (Request::Resolve(spelt) | Request::Connect(spelt, _) | Request::Missed(spelt, _)) = &request;
        let Some(host) = Hosts::exactly(spelt) else {
            return channel::send(&mut stream, &Answer::Failed("that is not a host".into())).await;
        };
        let mut connection = None;
        let answer = match request {
            Request::Resolve(_) => match self.policy.ports_of(&host) {
                None => self.refuse(spelt, None, "it is not listed"),
                Some(ports) => {
                    self.addresses(&host, 0).await.map_or_else(Answer::Failed, |_| Answer::Ports(ports))
                }
            },
            Request::Connect(_, port) | Request::Missed(_, port) if !self.policy.allows(&host, port) => {
                self.refuse(spelt, Some(port), "it is not listed")
            }
            Request::Missed(..) => Answer::Open,
            Request::Connect(_, port) => match self.connect(spelt, &host, port).await {
                Ok(opened) => {
                    connection = Some(opened);
                    Answer::Open
                }
                Err(answer) => answer,
            },
        };
        channel::send(&mut stream, &answer).await?;
        if let Some(mut connection) = connection {
            tokio::io::copy_bidirectional(&mut stream, &mut connection).await?;
        }
        Ok(())
    }

    /// The addresses that are judged are those that are used, so a second lookup cannot swap them.
    async fn connect(&self, spelt: &str, host: &Hosts, port: u16) -> std::result::Result<TcpStream, Answer> {
        let mut addresses = self.addresses(host, port).await.map_err(Answer::Failed)?;
        addresses.retain(|address| self.policy.allows_address(host, *address, is_bridge(address.ip())));
        if addresses.is_empty() {
            return Err(self.refuse(
                spelt,
                Some(port),
                "it leads to this machine or its link, and that address is not listed",
            ));
        }
        let mut cause = String::new();
        for address in addresses {
            match timeout(CONNECT_TIMEOUT, TcpStream::connect(address))
                .await
                .unwrap_or_else(|late| Err(late.into()))
            {
                Ok(stream) if stream.set_nodelay(true).is_ok() => return Ok(stream),
                Ok(_) => {}
                Err(error) => cause = error.to_string(),
            }
        }
        Err(Answer::Failed(cause))
    }

    async fn addresses(&self, host: &Hosts, port: u16) -> std::result::Result<Vec<SocketAddr>, String> {
        match host {
            Hosts::Address(address) => Ok(vec![(*address, port).into()]),
            Hosts::Name(name) if !policy::names_this_machine(name) => {
                Ok(lookup_host((name.as_str(), port)).await.map_err(|error| error.to_string())?.collect())
            }
            _ => Ok(vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()]),
        }
    }

    fn refuse(&self, host: &str, port: Option<u16>, cause: &'static str) -> Answer {
        self.refusals.note(Refusal { host: host.to_owned(), port, cause });
        Answer::Refused(cause.to_owned())
    }
}

/// Whether it is this machine's address on an engine's bridge, where services for containers listen.
fn is_bridge(address: IpAddr) -> bool {
    matches!(address.to_canonical(), IpAddr::V4(v4) if matches!(v4.octets(), [172, 16..=31, _, 1] | [10, 88 | 89, _, 1]))
        && UdpSocket::bind((address, 0)).is_ok()
}
