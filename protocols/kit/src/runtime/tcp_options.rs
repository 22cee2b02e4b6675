//! Making and securing TCP sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use socket2::{SockAddr, SockRef};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::Version;
use crate::tcp::{PASSWORD_BYTES, Transport};

/// The class selector for network control.
const DSCP_CS6: u32 = 0xc0;

/// The kernel's `struct tcp_md5sig`.
#[repr(C)]
struct Signature {
    address: socket2::SockAddrStorage,
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    interface: libc::c_int,
    key: [u8; PASSWORD_BYTES],
}

fn set_option<T>(
    socket: &impl AsFd,
    level: libc::c_int,
    name: libc::c_int,
    value: &T,
) -> io::Result<()> {
    let (fd, size) = (socket.as_fd().as_raw_fd(), size_of::<T>().try_into().unwrap_or(0));
    // SAFETY: the kernel reads `size` bytes of a value that has that many.
    let status =
        unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), size) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Has the kernel sign, and check, every segment to and from a peer (RFC 2385). An empty password
/// ends that.
pub(super) fn set_password(socket: &impl AsFd, peer: IpAddr, password: &str) -> io::Result<()> {
    let (mut key, length) = ([0; PASSWORD_BYTES], password.len().min(PASSWORD_BYTES));
    key[..length].copy_from_slice(&password.as_bytes()[..length]);
    let signature = Signature {
        address: SockAddr::from(SocketAddr::new(peer, 0)).as_storage(),
        flags: 0,
        prefix_length: 0,
        key_length: length.try_into().unwrap_or(0),
        interface: 0,
        key,
    };
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, &signature)
}

/// Has the kernel drop segments from further away than so many hops (RFC 5082).
pub(super) fn set_max_hops(socket: &impl AsFd, version: Version, hops: u8) -> io::Result<()> {
    let options =
        [(libc::IPPROTO_IP, libc::IP_MINTTL), (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT)];
    let (level, name) = options[version];
    set_option(socket, level, name, &(256 - libc::c_int::from(hops)))
}

/// Makes a socket that sends with the highest TTL, which a peer that checks the distance needs.
fn open(version: Version) -> io::Result<TcpSocket> {
    let socket = [TcpSocket::new_v4, TcpSocket::new_v6][version]()?;
    let options = SockRef::from(&socket);
    if version == Version::V4 {
        options.set_ttl_v4(255)?;
        options.set_tos_v4(DSCP_CS6)?;
    } else {
        options.set_only_v6(true)?;
        options.set_unicast_hops_v6(255)?;
        options.set_tclass_v6(DSCP_CS6)?;
    }
    socket.set_nodelay(true)?;
    Ok(socket)
}

/// Opens a listening socket. The passwords are in place before the first segment can come.
pub(super) fn listen<'a>(
    address: SocketAddr,
    mut passwords: impl Iterator<Item = (IpAddr, &'a str)>,
) -> io::Result<TcpListener> {
    let socket = open(Version::of(address.ip()))?;
    socket.set_reuseaddr(true)?;
    set_option(&socket, libc::IPPROTO_TCP, libc::TCP_SAVE_SYN, &libc::c_int::from(true))?;
    passwords.try_for_each(|(peer, password)| set_password(&socket, peer, password))?;
    socket.bind(address)?;
    socket.listen(1024)
}

pub(super) async fn connect(peer: IpAddr, transport: &Transport) -> io::Result<TcpStream> {
    let socket = open(Version::of(peer))?;
    if let Some(password) = &transport.password {
        set_password(&socket, peer, password)?;
    }
    if let Some(hops) = transport.max_hops {
        set_max_hops(&socket, Version::of(peer), hops)?;
    }
    if let Some(device) = &transport.device {
        socket.bind_device(Some(device.as_bytes()))?;
    }
    if let Some(local) = transport.local {
        socket.bind(SocketAddr::new(local, 0))?;
    }
    socket.connect(SocketAddr::new(peer, transport.peer_port)).await
}

/// Whether the SYN of an accepted connection came from within so many hops.
pub(super) fn began_within(stream: &TcpStream, hops: u8) -> io::Result<bool> {
    let mut headers = [0_u8; 512];
    let (fd, start, mut size) = (stream.as_raw_fd(), headers.as_mut_ptr().cast(), 512);
    // SAFETY: the kernel writes `size` bytes at most, and the buffer has that many.
    if unsafe { libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_SAVED_SYN, start, &raw mut size) }
        != 0
    {
        return Err(io::Error::last_os_error());
    }
    // A SYN answered with a cookie is not kept, and its TTL reads as zero here.
    let ttl = headers[if headers[0] >> 4 == 6 { 7 } else { 8 }];
    Ok(u8::MAX - ttl < hops)
}
