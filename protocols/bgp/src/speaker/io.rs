//! What the speaker hears from its sockets, and asks of them.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use bytes::Bytes;

use crate::config::Transport;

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
    /// Our address of each family on the interface that has the local one.
    pub addresses: [Option<IpAddr>; 2],
    /// That interface's, if the peer is on its link.
    pub link_local: Option<Ipv6Addr>,
}

pub enum TcpEvent {
    Connected(Connection),
    CannotConnect(IpAddr, String),
    Received(ConnectionId, Bytes),
    /// The kernel has taken so many bytes.
    Sent(ConnectionId, usize),
    Lost(ConnectionId, String),
}

pub enum TcpCommand {
    /// It replaces an attempt that is under way.
    Connect(IpAddr, Transport),
    Abandon(IpAddr),
    Send(ConnectionId, Vec<u8>),
    /// After what has been sent.
    Close(ConnectionId),
}
