//! The kernel's side of the server's network.

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddrV4};

use nix::libc;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CapabilitySet, CapabilitySets};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use tokio::net::UdpSocket;

const LOOPBACK_INDEX: u32 = 1;
/// A request that creates or replaces, and is acknowledged.
const CREATE: u16 = 0x0001 | 0x0004 | 0x0100 | 0x0400;
const CHANGE: u16 = 0x0001 | 0x0004;

/// Brings the loopback device up, and makes every IPv4 address local. Resolvers skip IPv4 without an `address`.
pub(super) fn set_up(address: Ipv4Addr) -> io::Result<()> {
    const IPV4: u8 = 2;
    let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::from(libc::SOCK_RAW), None)?;
    let (index, up) = (LOOPBACK_INDEX.to_ne_bytes(), 1_u32.to_ne_bytes());
    let attribute =
        |kind: u16, value: [u8; 4]| [&8_u16.to_ne_bytes()[..], &kind.to_ne_bytes(), &value].concat();
    request(&socket, libc::RTM_NEWLINK, CHANGE, &[[0; 4], index, up, up].concat())?;
    request(
        &socket,
        libc::RTM_NEWADDR,
        CREATE,
        &[&[IPV4, 32, 0, 0][..], &index, &attribute(libc::IFA_LOCAL, address.octets())].concat(),
    )?;
    let route = [
        IPV4,
        0,
        0,
        0,
        libc::RT_TABLE_LOCAL,
        libc::RTPROT_BOOT,
        libc::RT_SCOPE_HOST,
        libc::RTN_LOCAL,
        0,
        0,
        0,
        0,
    ];
    request(&socket, libc::RTM_NEWROUTE, CREATE, &[&route[..], &attribute(libc::RTA_OIF, index)].concat())
}

fn request(mut socket: &Socket, kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
    let length = u32::try_from(16 + body.len()).map_err(io::Error::other)?;
    socket.send(
        &[&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], body].concat(),
    )?;
    let mut answer = [0; 256];
    match (socket.read(&mut answer)?, i32::from_ne_bytes([answer[16], answer[17], answer[18], answer[19]])) {
        (20.., 0) => Ok(()),
        (_, code) => Err(io::Error::from_raw_os_error(-code)),
    }
}

/// Keeps only what it takes to listen at any port, and at many.
pub(super) fn give_up_privileges() -> io::Result<()> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(
        Resource::Nofile,
        Rlimit { current: Some(limit.maximum.unwrap_or(u64::MAX).min(16_384)), ..limit },
    )?;
    let kept = CapabilitySet::NET_BIND_SERVICE;
    Ok(rustix::thread::set_capabilities(
        None,
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() },
    )?)
}

/// Sees the resets with which the kernel refuses connections. A raw socket is read as one for UDP is.
pub(super) struct Refusals(UdpSocket);

impl Refusals {
    pub(super) fn watch() -> io::Result<Self> {
        // Passes a TCP header that has RST and ACK alone, and sequence number 0.
        let filter = [
            SockFilter::new(0xb1, 0, 0, 0),
            SockFilter::new(0x50, 0, 0, 13),
            SockFilter::new(0x15, 0, 3, 0x14),
            SockFilter::new(0x40, 0, 0, 4),
            SockFilter::new(0x15, 0, 1, 0),
            SockFilter::new(0x06, 0, 0, 64),
            SockFilter::new(0x06, 0, 0, 0),
        ];
        let socket = Socket::new(Domain::IPV4, Type::from(libc::SOCK_RAW), Some(Protocol::TCP))?;
        socket.attach_filter(&filter)?;
        socket.set_nonblocking(true)?;
        Ok(Self(UdpSocket::from_std(socket.into())?))
    }

    pub(super) async fn next(&self) -> io::Result<SocketAddrV4> {
        let mut packet = [0; 64];
        self.0.recv(&mut packet).await?;
        let tcp = usize::from(packet[0] & 0x0f) * 4;
        let address = Ipv4Addr::new(packet[12], packet[13], packet[14], packet[15]);
        Ok(SocketAddrV4::new(address, u16::from_be_bytes([packet[tcp], packet[tcp + 1]])))
    }
}
