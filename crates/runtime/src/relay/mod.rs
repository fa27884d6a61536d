//! The relay: all that listens in an isolated server's network. It decides nothing, and hands each connection to
//! the gate.
//!
//! Every IPv4 address is local there. An allowed name gets a made-up one, with a listener at each allowed port,
//! so that programs which know no proxy work too. Any other connection is refused by the kernel.

mod dns;
mod network;
mod proxy;

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio_util::task::AbortOnDropHandle;
use tollhouse_net::Duplex;

use crate::egress::PROXY_PORT;
use crate::egress::channel::{self, Answer, Opener, Order, Request, Stream};
use crate::error::Result;

/// Set aside for benchmarks, so no real host has one.
const MADE_UP: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const MADE_UP_COUNT: u32 = 1 << 17;
/// Beyond those that are listed by address. The one that was used longest ago gives way.
const MOST_HOSTS: usize = 96;
const MOST_PORTS: usize = 128;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

struct Relay {
    gate: Opener,
    own_ports: Vec<u16>,
    hosts: Mutex<Hosts>,
}

#[derive(Default)]
struct Hosts {
    known: VecDeque<Host>,
    made_up: u32,
}

struct Host {
    name: String,
    address: Ipv4Addr,
    is_listed: bool,
    listeners: Vec<AbortOnDropHandle<()>>,
}

/// As a container of its own.
pub(crate) async fn serve_stdio() -> Result<ExitCode> {
    serve(tokio::io::join(tokio::io::stdin(), tokio::io::stdout())).await;
    Ok(ExitCode::SUCCESS)
}

/// Returns when the gate has gone.
pub(crate) async fn serve(line: impl Duplex + 'static) {
    let (gate, mut orders) = channel::start(line, yamux::Mode::Server);
    while let Some(stream) = orders.recv().await {
        tokio::spawn(obey(stream, gate.clone()));
    }
}

async fn obey(mut stream: Stream, gate: Opener) -> io::Result<()> {
    match channel::receive(&mut stream).await? {
        Order::Begin { addresses, own_ports } => {
            let begun = Arc::new(Relay { gate, own_ports, hosts: Mutex::default() }).begin(&addresses);
            channel::send(
                &mut stream,
                &begun.map_or_else(|error| Answer::Failed(error.to_string()), |()| Answer::Open),
            )
            .await
        }
        Order::Dial(port) => {
            let addresses = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()]
                .map(|address| (address, port).into());
            let mut server = match TcpStream::connect(&addresses[..]).await {
                Ok(server) => server,
                Err(error) => return channel::send(&mut stream, &Answer::Failed(error.to_string())).await,
            };
            server.set_nodelay(true)?;
            channel::send(&mut stream, &Answer::Open).await?;
            copy_bidirectional(&mut stream, &mut server).await.map(drop)
        }
    }
}

impl Relay {
    fn begin(self: Arc<Self>, addresses: &[(Ipv4Addr, Vec<u16>)]) -> io::Result<()> {
        network::set_up(Ipv4Addr::from_bits(MADE_UP.to_bits() + 1))?;
        let refusals = network::Refusals::watch()?;
        network::give_up_privileges()?;
        let names = std::net::UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 53))?;
        names.set_nonblocking(true)?;
        tokio::spawn(dns::serve(Arc::new(UdpSocket::from_std(names)?), self.clone()));
        let gate = self.gate.clone();
        tokio::spawn(accept(listen(Ipv4Addr::LOCALHOST, PROXY_PORT)?, move |client| {
            proxy::serve(client, gate.clone())
        }));
        for (address, ports) in addresses {
            self.open(&address.to_string(), ports, true);
        }
        tokio::spawn(self.follow_refusals(refusals));
        Ok(())
    }

    /// Gives the address at which the server reaches `name`.
    fn open(&self, name: &str, ports: &[u16], is_listed: bool) -> Ipv4Addr {
        let hosts = &mut *self.hosts.lock();
        let known = hosts.known.iter().position(|host| host.name.eq_ignore_ascii_case(name));
        let mut host = known.and_then(|at| hosts.known.remove(at)).unwrap_or_else(|| {
            hosts.made_up = (hosts.made_up + 1) % (MADE_UP_COUNT - 2);
            let address = name.parse().unwrap_or(Ipv4Addr::from_bits(MADE_UP.to_bits() + 2 + hosts.made_up));
            Host { name: name.to_owned(), address, is_listed, listeners: Vec::new() }
        });
        for &port in ports.iter().filter(|port| !self.own_ports.contains(port)) {
            // It fails if there is a listener already.
            let Some(listener) =
                listen(host.address, port).ok().filter(|_| host.listeners.len() < MOST_PORTS)
            else {
                continue;
            };
            let (gate, name) = (self.gate.clone(), name.to_owned());
            let serving = accept(listener, move |client| {
                carry(client, gate.clone(), Request::Connect(name.clone(), port))
            });
            host.listeners.push(AbortOnDropHandle::new(tokio::spawn(serving)));
        }
        let address = host.address;
        hosts.known.push_front(host);
        if hosts.known.iter().filter(|host| !host.is_listed).count() > MOST_HOSTS {
            hosts
                .known
                .iter()
                .rposition(|host| !host.is_listed)
                .and_then(|oldest| hosts.known.remove(oldest));
        }
        address
    }

    /// The gate records each, or has the port opened for the server's next attempt.
    async fn follow_refusals(self: Arc<Self>, refusals: network::Refusals) -> io::Result<()> {
        loop {
            let target = refusals.next().await?;
            let Some(name) = self.name_of(target) else { continue };
            if let Ok((Answer::Open, _)) = self.gate.ask(&Request::Missed(name.clone(), target.port())).await
            {
                self.open(&name, &[target.port()], false);
            }
        }
    }

    fn name_of(&self, target: SocketAddrV4) -> Option<String> {
        let known = self
            .hosts
            .lock()
            .known
            .iter()
            .find(|host| host.address == *target.ip())
            .map(|host| host.name.clone());
        let is_made_up = target.ip().to_bits().wrapping_sub(MADE_UP.to_bits()) < MADE_UP_COUNT;
        let is_own = target.ip().is_loopback() && self.own_ports.contains(&target.port());
        known.or_else(|| (!is_made_up).then(|| target.ip().to_string())).filter(|_| !is_own)
    }
}

fn listen(address: Ipv4Addr, port: u16) -> io::Result<TcpListener> {
    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind((address, port).into())?;
    socket.listen(256)
}

async fn accept<Work>(listener: TcpListener, serve: impl Fn(TcpStream) -> Work)
where
    Work: Future<Output = io::Result<()>> + Send + 'static,
{
    loop {
        match listener.accept().await.and_then(|(client, _)| client.set_nodelay(true).map(|()| client)) {
            Ok(client) => drop(tokio::spawn(serve(client))),
            Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
        }
    }
}

async fn carry(mut client: TcpStream, gate: Opener, request: Request) -> io::Result<()> {
    match gate.ask(&request).await {
        Ok((Answer::Open, mut stream)) => copy_bidirectional(&mut client, &mut stream).await.map(drop),
        // A reset is the nearest to a refusal that is left.
        _ => socket2::SockRef::from(&client).set_linger(Some(Duration::ZERO)),
    }
}
