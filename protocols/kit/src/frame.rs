//! Ethernet frames, for the protocols that need more than IP. The FEA holds the sockets.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
pub use xrl::Mac;

/// The frames of one type on one interface.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkSocket {
    pub interface: String,
    /// An EtherType, or below 256 the service access point of IEEE 802.2 frames.
    pub ether_type: u16,
}

/// The frames that a protocol wants to receive, each with the groups to join.
pub type LinkSockets = BTreeMap<LinkSocket, BTreeSet<Mac>>;

/// A frame that has arrived or is to be sent. Sending needs no open socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub socket: LinkSocket,
    pub source: Mac,
    pub destination: Mac,
    /// What follows the Ethernet header, including any LLC header.
    pub payload: Vec<u8>,
}

/// Addresses that the router answers for on an interface, under a MAC address of their own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VirtualRouter {
    pub interface: String,
    pub mac: Mac,
    pub addresses: Vec<IpNet>,
}
