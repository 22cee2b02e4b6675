//! Learning from the kernel who is at the other end of a TCP connection.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nix::unistd::Uid;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

use crate::account::Account;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const TCP_ESTABLISHED: u8 = 1;
/// Of a netlink message.
const HEADER_BYTES: usize = 16;
/// Of `inet_diag_msg`, and where its fields are.
const ANSWER_BYTES: usize = 72;
const STATE_AT: usize = 1;
const UID_AT: usize = 64;
const INODE_AT: usize = 68;

/// What one connection to the Finder may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Standing {
    /// Anything.
    Trusted,
    /// Only look. It has no user if the kernel cannot name one.
    Guest(Option<Uid>),
}

impl Standing {
    /// Another host is trusted whole, since the Finder's flags have let it in.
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

/// In doubt it is.
fn is_of_this_host(address: IpAddr) -> bool {
    let is_it = |own: nix::sys::socket::SockaddrStorage| {
        own.as_sockaddr_in().is_some_and(|own| own.ip() == address)
            || own.as_sockaddr_in6().is_some_and(|own| own.ip() == address)
    };
    let held = nix::ifaddrs::getifaddrs().map(|all| all.filter_map(|one| one.address).any(is_it));
    address.is_loopback() || held.unwrap_or(true)
}

/// An `inet_diag_req_v2` for exactly one socket.
fn question(source: SocketAddr, destination: SocketAddr) -> Vec<u8> {
    let addresses = [source, destination].map(|end| end.ip().to_canonical());
    let family = if addresses[0].is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let mut bytes = Vec::new();
    bytes.extend(72_u32.to_ne_bytes());
    bytes.extend(SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    // NLM_F_REQUEST, then the sequence number and the sender.
    bytes.extend(1_u16.to_ne_bytes());
    bytes.extend([0; 8]);
    bytes.extend([family, libc::IPPROTO_TCP, 0, 0].map(|field| field.to_le_bytes()[0]));
    // In any state.
    bytes.extend([0xff; 4]);
    bytes.extend([source, destination].iter().flat_map(|end| end.port().to_be_bytes()));
    for address in addresses {
        match address {
            IpAddr::V4(address) => bytes.extend(address.octets().into_iter().chain([0; 12])),
            IpAddr::V6(address) => bytes.extend(address.octets()),
        }
    }
    // Bound to no interface, and with any cookie.
    bytes.extend([0; 4]);
    bytes.extend([0xff; 8]);
    bytes
}

/// The user whose socket is connected from `source` to `destination`.
fn owner(source: SocketAddr, destination: SocketAddr) -> io::Result<Uid> {
    let (kind, protocol) = (SocketType::DGRAM, Some(netlink::SOCK_DIAG));
    let socket = net::socket_with(AddressFamily::NETLINK, kind, SocketFlags::CLOEXEC, protocol)?;
    net::send(&socket, &question(source, destination), SendFlags::empty())?;
    // The kernel has answered by the time that the request is sent.
    let mut buffer = [0; 1024];
    let (length, _) = net::recv(&socket, &mut buffer, RecvFlags::DONTWAIT)?;
    let (header, answer) = buffer.split_at(HEADER_BYTES);
    let word = |at: usize| u32::from_ne_bytes(std::array::from_fn(|byte| answer[at + byte]));
    if header[4..6] != SOCK_DIAG_BY_FAMILY.to_ne_bytes() || length < HEADER_BYTES + ANSWER_BYTES {
        return Err(io::Error::from_raw_os_error(word(0).wrapping_neg().cast_signed()));
    }
    // A socket that has been closed reads as root's, and the lookup also finds listeners.
    if answer[STATE_AT] != TCP_ESTABLISHED || word(INODE_AT) == 0 {
        return Err(io::ErrorKind::NotConnected.into());
    }
    Ok(Uid::from_raw(word(UID_AT)))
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
        assert_eq!(Standing::of(peer, local), Standing::Trusted);
        client.shutdown(std::net::Shutdown::Both).unwrap();
        drop(client);
        assert_eq!(Standing::of(peer, local), Standing::Guest(None));
    }
}
