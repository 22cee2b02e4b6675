//! Sending and receiving datagrams with their interface and addresses, in either family.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::socket::{
    self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, sockopt,
};
use socket2::{Domain, InterfaceIndexOrAddress, Protocol, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::kernel::{IfIndex, Version};

/// A socket that never blocks, and that tells where each datagram came in.
pub(super) fn open(version: Version, kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
    let domain = if version == Version::V4 { Domain::IPV4 } else { Domain::IPV6 };
    let socket = Socket::new(domain, kind.nonblocking(), protocol)?;
    match (version, kind) {
        (Version::V4, Type::STREAM) => {}
        (Version::V4, _) => socket::setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        (Version::V6, Type::STREAM) => socket.set_only_v6(true)?,
        (Version::V6, _) => {
            for option in [
                libc::IPV6_RECVPKTINFO,
                libc::IPV6_RECVHOPLIMIT,
                libc::IPV6_RECVTCLASS,
                libc::IPV6_RECVHOPOPTS,
            ] {
                set_option(&socket, libc::IPPROTO_IPV6, option, &1_i32.to_ne_bytes())?;
            }
            if kind == Type::DGRAM {
                socket.set_only_v6(true)?;
            }
        }
    }
    if kind == Type::DGRAM {
        make_room_for_bursts(&socket);
    }
    Ok(socket)
}

/// A neighbour may send its whole database at once, and what is dropped waits seconds to be sent
/// again. The memory is used only while packets wait. In a user namespace the usual limit applies.
pub(super) fn make_room_for_bursts(socket: &Socket) {
    const BYTES: usize = 8 << 20;
    if socket::setsockopt(socket, sockopt::RcvBufForce, &BYTES).is_err() {
        drop(socket.set_recv_buffer_size(BYTES));
    }
}

pub(super) fn set_option(socket: &Socket, level: i32, option: i32, value: &[u8]) -> io::Result<()> {
    let length = value.len().try_into().map_err(io::Error::other)?;
    // SAFETY: the kernel reads `length` bytes of `value`.
    let status = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, value.as_ptr().cast(), length)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// A setting that each family has an option of its own for.
#[derive(Clone, Copy)]
pub(super) enum Setting {
    Ttl,
    MulticastTtl,
    Tos,
    MulticastLoopback,
}

pub(super) fn set(
    socket: &Socket,
    version: Version,
    setting: Setting,
    value: u32,
) -> io::Result<()> {
    let (v4, v6) = match setting {
        Setting::Ttl => (libc::IP_TTL, libc::IPV6_UNICAST_HOPS),
        Setting::MulticastTtl => (libc::IP_MULTICAST_TTL, libc::IPV6_MULTICAST_HOPS),
        Setting::Tos => (libc::IP_TOS, libc::IPV6_TCLASS),
        Setting::MulticastLoopback => (libc::IP_MULTICAST_LOOP, libc::IPV6_MULTICAST_LOOP),
    };
    let (level, option) =
        if version == Version::V4 { (libc::IPPROTO_IP, v4) } else { (libc::IPPROTO_IPV6, v6) };
    set_option(socket, level, option, &value.to_ne_bytes())
}

pub(super) fn bind_to(socket: &Socket, link: Option<IfIndex>) -> io::Result<()> {
    set_option(
        socket,
        libc::SOL_SOCKET,
        libc::SO_BINDTOIFINDEX,
        &link.unwrap_or_default().0.to_ne_bytes(),
    )
}

pub(super) fn set_membership(
    socket: &Socket,
    group: IpAddr,
    link: IfIndex,
    member: bool,
) -> io::Result<()> {
    match (group, member) {
        (IpAddr::V4(group), true) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(link.0))
        }
        (IpAddr::V4(group), false) => {
            socket.leave_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(link.0))
        }
        (IpAddr::V6(group), true) => socket.join_multicast_v6(&group, link.0),
        (IpAddr::V6(group), false) => socket.leave_multicast_v6(&group, link.0),
    }
}

pub(super) fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a `Socket` owns one descriptor for all its life, and we never swap it for another.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE | Interest::WRITABLE) }?)
}

/// Leaves the source and the link to the kernel unless they are given.
pub(super) fn send(
    socket: &Socket,
    (from, link): (Option<IpAddr>, Option<IfIndex>),
    to: SocketAddr,
    data: &[u8],
) -> io::Result<()> {
    let index = link.unwrap_or_default().0;
    let v4 = libc::in_pktinfo {
        ipi_ifindex: index.cast_signed(),
        ipi_spec_dst: libc::in_addr {
            s_addr: if let Some(IpAddr::V4(from)) = from { from.to_bits().to_be() } else { 0 },
        },
        ipi_addr: libc::in_addr { s_addr: 0 },
    };
    let s6_addr = if let Some(IpAddr::V6(from)) = from { from.octets() } else { [0; 16] };
    let v6 = libc::in6_pktinfo { ipi6_addr: libc::in6_addr { s6_addr }, ipi6_ifindex: index };
    let info = if to.is_ipv4() {
        ControlMessage::Ipv4PacketInfo(&v4)
    } else {
        ControlMessage::Ipv6PacketInfo(&v6)
    };
    let info = Vec::from_iter((from.is_some() || link.is_some()).then_some(info));
    socket::sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(data)],
        &info,
        MsgFlags::empty(),
        Some(&SockaddrStorage::from(to)),
    )?;
    Ok(())
}

pub(super) struct Datagram {
    pub from: SocketAddr,
    pub to: IpAddr,
    pub link: IfIndex,
    /// These three are filled in for IPv6 only, whose header the kernel takes off.
    pub ttl: i32,
    pub tos: i32,
    pub router_alert: bool,
    pub data: Vec<u8>,
}

pub(super) async fn receive(socket: &AsyncFd<Socket>) -> io::Result<Datagram> {
    socket.async_io(Interest::READABLE, receive_now).await
}

fn receive_now(socket: &Socket) -> io::Result<Datagram> {
    let (mut data, mut control) = (vec![0; 1 << 16], vec![0; 4096]);
    let mut parts = [IoSliceMut::new(&mut data)];
    let got = socket::recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let from = got.address.and_then(|from| {
        from.as_sockaddr_in().map(|&v4| v4.into()).or(from.as_sockaddr_in6().map(|&v6| v6.into()))
    });
    let from: SocketAddr = from.ok_or(io::ErrorKind::InvalidData)?;
    let mut datagram = Datagram {
        from,
        to: from.ip(),
        link: IfIndex(0),
        ttl: -1,
        tos: -1,
        router_alert: false,
        data: Vec::new(),
    };
    for message in got.cmsgs()? {
        match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                datagram.to = Ipv4Addr::from(u32::from_be(info.ipi_addr.s_addr)).into();
                datagram.link = IfIndex(info.ipi_ifindex.cast_unsigned());
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                (datagram.to, datagram.link) =
                    (info.ipi6_addr.s6_addr.into(), IfIndex(info.ipi6_ifindex));
            }
            ControlMessageOwned::Ipv6HopLimit(limit) => datagram.ttl = limit,
            ControlMessageOwned::Ipv6TClass(class) => datagram.tos = class,
            ControlMessageOwned::Unknown(other)
                if other.cmsg_header.cmsg_type == libc::IPV6_HOPOPTS =>
            {
                datagram.router_alert = super::header::hop_by_hop_alerts(&other.data_bytes);
            }
            _ => {}
        }
    }
    let length = got.bytes;
    data.truncate(length);
    Ok(Datagram { data, ..datagram })
}
