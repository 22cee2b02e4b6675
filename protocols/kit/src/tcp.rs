//! TCP connections to peers. The process holds these sockets itself, since a full routing table
//! would be slow to pass through the FEA.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use bytes::Bytes;
use ipnet::IpNet;

use crate::{Interfaces, Version};

/// The kernel's limit for [`Transport::password`].
pub const PASSWORD_BYTES: usize = 80;

/// How the TCP connection to a peer is made.
#[derive(Clone, PartialEq, Eq)]
pub struct Transport {
    pub local: Option<IpAddr>,
    pub device: Option<String>,
    pub local_port: u16,
    pub peer_port: u16,
    /// The key for TCP MD5 signatures (RFC 2385).
    pub password: Option<String>,
    /// The most hops that the peer may be away, where 1 is a neighbour (RFC 5082).
    pub max_hops: Option<u8>,
}

/// The peers whose connections a protocol accepts.
pub type Peers = BTreeMap<IpAddr, Transport>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    pub peer: IpAddr,
    pub serial: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Connection {
    pub id: ConnectionId,
    pub outgoing: bool,
    pub local: SocketAddr,
    /// Our address of each family on the interface that has the local address.
    pub addresses: [Option<IpAddr>; 2],
    /// That interface's link-local address, if the peer is on its link.
    pub link_local: Option<Ipv6Addr>,
}

impl Connection {
    pub(crate) fn new(
        id: ConnectionId,
        outgoing: bool,
        local: SocketAddr,
        interfaces: &Interfaces,
    ) -> Self {
        let mut connection = Self { id, outgoing, local, addresses: [None; 2], link_local: None };
        connection.addresses[Version::of(local.ip())] = Some(local.ip());
        connection.update_addresses(interfaces);
        connection
    }

    /// Finds the addresses of ours that the peer can use as next hops. Returns whether they have
    /// changed. They stay as they are while no interface that is up has the local address.
    pub fn update_addresses(&mut self, interfaces: &Interfaces) -> bool {
        let local = self.local.ip();
        let Some(name) = interfaces.holding(local).filter(|name| interfaces.is_up(name)) else {
            return false;
        };
        self.set_addresses(&interfaces.addresses(name).collect::<Vec<_>>())
    }

    /// Chooses among the addresses of the connection's interface. Returns whether that is a change.
    pub(crate) fn set_addresses(&mut self, networks: &[IpNet]) -> bool {
        let local = self.local.ip();
        let networks = || networks.iter().filter(|net| !net.addr().is_loopback());
        let is_on_link = networks().any(|net| net.contains(&self.id.peer));

        let (mut addresses, mut link_local) = ([None; 2], None);
        for address in [local].into_iter().chain(networks().map(IpNet::addr)) {
            match address {
                IpAddr::V6(address) if address.is_unicast_link_local() => {
                    link_local = is_on_link.then_some(address);
                }
                _ => drop(addresses[Version::of(address)].get_or_insert(address)),
            }
        }

        let has_changed = (addresses, link_local) != (self.addresses, self.link_local);
        (self.addresses, self.link_local) = (addresses, link_local);
        has_changed
    }
}

/// What has happened to a connection, or to an attempt to make one.
pub enum TcpEvent {
    Connected(Connection),
    /// An attempt to connect to this peer has failed, for this reason.
    CannotConnect(IpAddr, String),
    Received(ConnectionId, Bytes),
    /// The kernel has taken so many bytes. A protocol bounds its unsent bytes by counting these.
    Sent(ConnectionId, usize),
    /// The connection has ended, for this reason. The protocol must still close it.
    Lost(ConnectionId, String),
}

pub enum TcpCommand {
    /// Connect to a peer, giving up any earlier attempt.
    Connect(IpAddr, Transport),
    /// Give up the attempt to connect to a peer.
    Abandon(IpAddr),
    Send(ConnectionId, Vec<u8>),
    /// Close a connection once its queued bytes have been sent.
    Close(ConnectionId),
}
