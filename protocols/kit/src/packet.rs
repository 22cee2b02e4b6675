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
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket {
    pub interface: String,
    pub version: Version,
    pub encapsulation: Encapsulation,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SocketOptions {
    /// The multicast groups to join.
    pub groups: BTreeSet<IpAddr>,
    /// The TTL or hop limit of the packets that are sent.
    pub ttl: u8,
}

/// The sockets that a protocol wants. Each is open while its interface is up and has a
/// [source address](crate::Interfaces::source_address).
pub type Sockets = BTreeMap<Socket, SocketOptions>;

/// A datagram that has arrived or is to be sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub socket: Socket,
    /// The sender of a received packet, or else the destination. Without UDP, the port is 0.
    pub remote: SocketAddr,
    /// What follows the IP or UDP header.
    pub payload: Vec<u8>,
}
