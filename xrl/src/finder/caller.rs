//! Learning from the kernel who is at the other end of a TCP connection.

use std::io;
use std::net::{IpAddr, SocketAddr};

use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_sock_diag::SockDiagMessage;
use netlink_packet_sock_diag::constants::{AF_INET, AF_INET6, IPPROTO_TCP, TCP_ESTABLISHED};
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};
use nix::unistd::Uid;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

use crate::account::Account;

/// `INET_DIAG_NOCOOKIE`, which matches any socket.
const NO_COOKIE: [u8; 8] = [0xff; 8];

/// What one connection to the Finder may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Trust {
    /// It may call every method.
    Trusted,
    /// It may call only public methods. The user is missing if the kernel cannot name one.
    Guest(Option<Uid>),
}

impl Trust {
    /// Every user of another host is trusted, since the Finder's flags have let it in.
    pub(super) fn of(peer: SocketAddr, local: SocketAddr) -> Self {
        match owner(peer, local) {
            Ok(uid) if uid.is_root() || Account::of(uid).is_trusted() => Self::Trusted,
            Ok(uid) => Self::Guest(Some(uid)),
            Err(_) if !is_of_this_host(peer.ip().to_canonical()) => Self::Trusted,
            Err(error) => {
                tracing::debug!(%peer, %error, "the kernel names no user for a connection");
                Self::Guest(None)
            }
        }
    }
}

/// Whether this host holds the address. If its addresses cannot be read, the answer is yes.
fn is_of_this_host(address: IpAddr) -> bool {
    let is_it = |own: nix::sys::socket::SockaddrStorage| {
        own.as_sockaddr_in().is_some_and(|own| own.ip() == address)
            || own.as_sockaddr_in6().is_some_and(|own| own.ip() == address)
    };
    let held = nix::ifaddrs::getifaddrs().map(|all| all.filter_map(|one| one.address).any(is_it));
    address.is_loopback() || held.unwrap_or(true)
}

/// Encodes a `sock_diag` request for exactly one socket.
fn request(source: SocketAddr, destination: SocketAddr) -> Vec<u8> {
    let socket_id = SocketId {
        source_address: source.ip().to_canonical(),
        source_port: source.port(),
        destination_address: destination.ip().to_canonical(),
        destination_port: destination.port(),
        interface_id: 0,
        cookie: NO_COOKIE,
    };
    let mut message = NetlinkMessage::from(SockDiagMessage::InetRequest(InetRequest {
        family: if socket_id.source_address.is_ipv4() { AF_INET } else { AF_INET6 },
        protocol: IPPROTO_TCP,
        extensions: ExtensionFlags::empty(),
        states: StateFlags::all(),
        socket_id,
    }));
    message.header.flags = NLM_F_REQUEST;
    message.finalize();

    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}

/// The user whose socket is connected from `source` to `destination`.
fn owner(source: SocketAddr, destination: SocketAddr) -> io::Result<Uid> {
    let (kind, protocol) = (SocketType::DGRAM, Some(netlink::SOCK_DIAG));
    let socket = net::socket_with(AddressFamily::NETLINK, kind, SocketFlags::CLOEXEC, protocol)?;
    net::send(&socket, &request(source, destination), SendFlags::empty())?;

    // The kernel has answered by the time that the request is sent.
    let mut buffer = [0; 4096];
    let (length, _) = net::recv(&socket, &mut buffer, RecvFlags::DONTWAIT)?;
    let reply = NetlinkMessage::deserialize(&buffer[..length]).map_err(io::Error::other)?;
    match reply.payload {
        // A socket that has been closed reads as root's, and the lookup also finds listeners.
        NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(found))
            if found.header.state == TCP_ESTABLISHED && found.header.inode != 0 =>
        {
            Ok(Uid::from_raw(found.header.uid))
        }
        NetlinkPayload::Error(error) => Err(error.to_io()),
        _ => Err(io::ErrorKind::NotConnected.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_connection_has_its_user_and_loses_all_trust_once_closed() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let local = listener.local_addr().unwrap();
        let client = TcpStream::connect(local).unwrap();
        let (_server, peer) = listener.accept().unwrap();
        assert_eq!(owner(peer, local).unwrap(), Uid::effective());
        assert_eq!(Trust::of(peer, local), Trust::Trusted);
        client.shutdown(std::net::Shutdown::Both).unwrap();
        drop(client);
        assert_eq!(Trust::of(peer, local), Trust::Guest(None));
    }
}
