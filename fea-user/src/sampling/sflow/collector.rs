//! Sending datagrams to one collector.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

pub(crate) struct Collector {
    pub address: SocketAddr,
    socket: UdpSocket,
    pub sent: u64,
    pub unsent: u64,
    /// Why the latest datagram was not sent.
    pub error: Option<io::Error>,
}

impl Collector {
    pub(super) fn open(address: SocketAddr) -> io::Result<Self> {
        let any: IpAddr = match address {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        // It is not connected, so that its source address follows the routes.
        let socket = UdpSocket::bind((any, 0))?;
        socket.set_nonblocking(true)?;
        // Nothing is read from it, so what others send to it should take no memory.
        socket2::SockRef::from(&socket).set_recv_buffer_size(0)?;
        Ok(Self { address, socket, sent: 0, unsent: 0, error: None })
    }

    /// It never waits. A datagram that the kernel does not take is counted and dropped.
    pub(super) fn send(&mut self, datagram: &[u8]) {
        self.error = self.socket.send_to(datagram, self.address).err();
        if self.error.is_none() {
            self.sent += 1;
        } else {
            self.unsent += 1;
        }
    }
}
