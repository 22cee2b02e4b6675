//! Datagrams to and from neighbours. The FEA holds the sockets, so a protocol needs no privileges.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use crate::Version;

/// What a protocol's packets are carried in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Encapsulation {
    /// UDP, with this local port.
    Udp(u16),
    /// IP itself, with this protocol number.
    Ip(u8),
}

/// A socket for one address family on one interface.
///
/// A UDP socket without an interface serves them all. The process holds it itself, so its port
/// cannot be a privileged one, and its packets do not wait for a busy FEA. Each of those packets
/// names its own interface, or none if the kernel is to route it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket {
    pub interface: String,
    pub version: Version,
    pub encapsulation: Encapsulation,
}

impl Socket {
    /// The same socket for all interfaces.
    pub(crate) fn unbound(&self) -> Self {
        Self { interface: String::new(), ..*self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SocketOptions {
    /// The multicast groups to join.
    pub groups: BTreeSet<IpAddr>,
    /// The TTL or hop limit of the packets that are sent.
    pub ttl: u8,
}

/// The sockets that a protocol wants. Each is open while its interface is up and has a
/// [source address](crate::Interfaces::source_address), which a raw IPv4 socket can do without.
pub type Sockets = BTreeMap<Socket, SocketOptions>;

/// A datagram that has arrived or is to be sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub socket: Socket,
    /// The sender of a received packet, or else the destination. Without UDP, the port is 0.
    pub remote: SocketAddr,
    /// The destination of a received packet, or else the source. The FEA does not report it for
    /// UDP, and without one a packet is sent from the interface's source address.
    pub local: Option<IpAddr>,
    /// The TTL or hop limit. The FEA does not report it for UDP, and without one a packet is sent
    /// with the socket's.
    pub ttl: Option<u8>,
    /// What follows the IP or UDP header.
    pub payload: Vec<u8>,
}

impl Packet {
    pub fn new(socket: Socket, remote: SocketAddr, payload: Vec<u8>) -> Self {
        Self { socket, remote, local: None, ttl: None, payload }
    }
}
