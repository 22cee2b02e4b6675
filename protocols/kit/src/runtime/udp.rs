//! The UDP sockets that serve all interfaces, which the process holds itself.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::Poll;

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::fea_client::DSCP_CS6;
use crate::packet::{Encapsulation, Packet, Socket, Sockets};
use crate::{Interfaces, Version};

/// The packets that one socket may deliver before the timers have a turn.
const PACKETS_PER_TURN: usize = 1024;
/// A longer datagram is cut off.
const MAX_DATAGRAM: usize = 2048;

#[derive(Default)]
pub(super) struct OwnSockets(BTreeMap<Socket, UdpSocket>);

fn open(version: Version, port: u16, ttl: u8) -> io::Result<UdpSocket> {
    let domain = [Domain::IPV4, Domain::IPV6][version];
    let socket = socket2::Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
    if version == Version::V4 {
        socket.set_ttl_v4(ttl.into())?;
        socket.set_tos_v4(DSCP_CS6.into())?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_unicast_hops_v6(ttl.into())?;
        socket.set_tclass_v6(DSCP_CS6.into())?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
    }
    socket.bind(&SocketAddr::new(version.unspecified(), port).into())?;
    UdpSocket::from_std(socket.into())
}

fn receive(udp: &UdpSocket, socket: &Socket, interfaces: &Interfaces) -> io::Result<Packet> {
    let (mut data, mut control) = ([0; MAX_DATAGRAM], [0; 128]);
    let mut parts = [IoSliceMut::new(&mut data)];
    let got: nix::sys::socket::RecvMsg<'_, '_, SockaddrStorage> =
        recvmsg(udp.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    let remote = got.address.and_then(|from| {
        from.as_sockaddr_in().map(|&v4| v4.into()).or(from.as_sockaddr_in6().map(|&v6| v6.into()))
    });
    let mut packet =
        Packet::new(socket.clone(), remote.ok_or(io::ErrorKind::InvalidData)?, Vec::new());

    let mut ifindex = 0;
    for message in got.cmsgs()? {
        match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                packet.local = Some(Ipv4Addr::from(u32::from_be(info.ipi_addr.s_addr)).into());
                ifindex = info.ipi_ifindex.cast_unsigned();
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                (packet.local, ifindex) = (Some(info.ipi6_addr.s6_addr.into()), info.ipi6_ifindex);
            }
            ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                packet.ttl = ttl.try_into().ok();
            }
            _ => {}
        }
    }
    if let Some((name, _)) = interfaces.0.iter().find(|(_, one)| one.index == ifindex) {
        packet.socket.interface.clone_from(name);
    }
    let length = got.bytes;
    Ok(Packet { payload: data[..length].to_vec(), ..packet })
}

fn send(udp: &UdpSocket, packet: &Packet, ifindex: u32) -> nix::Result<usize> {
    let (v4, v6);
    let source = match packet.local.unwrap_or(packet.socket.version.unspecified()) {
        IpAddr::V4(from) => {
            v4 = libc::in_pktinfo {
                ipi_ifindex: ifindex.cast_signed(),
                ipi_spec_dst: libc::in_addr { s_addr: from.to_bits().to_be() },
                ipi_addr: libc::in_addr { s_addr: 0 },
            };
            ControlMessage::Ipv4PacketInfo(&v4)
        }
        IpAddr::V6(from) => {
            let ipi6_addr = libc::in6_addr { s6_addr: from.octets() };
            v6 = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: ifindex };
            ControlMessage::Ipv6PacketInfo(&v6)
        }
    };
    let (data, to) = ([IoSlice::new(&packet.payload)], SockaddrStorage::from(packet.remote));
    sendmsg(udp.as_raw_fd(), &data, &[source], MsgFlags::empty(), Some(&to))
}

impl OwnSockets {
    /// Has those of the sockets open that name no interface.
    pub(super) fn set(&mut self, wanted: &Sockets) {
        self.0.retain(|socket, _| wanted.contains_key(socket));
        for (socket, options) in wanted.iter().filter(|(socket, _)| socket.interface.is_empty()) {
            let Encapsulation::Udp(port) = socket.encapsulation else { continue };
            if self.0.contains_key(socket) {
                continue;
            }
            match open(socket.version, port, options.ttl) {
                Ok(udp) => drop(self.0.insert(socket.clone(), udp)),
                Err(error) => tracing::error!("cannot open UDP port {port}: {error}"),
            }
        }
    }

    pub(super) fn has(&self, socket: &Socket) -> bool {
        self.0.contains_key(&socket.unbound())
    }

    pub(super) fn send(&self, packet: &Packet, interfaces: &Interfaces) {
        let Some(udp) = self.0.get(&packet.socket.unbound()) else { return };
        let ifindex = interfaces.0.get(&packet.socket.interface).map_or(0, |one| one.index);
        if let Err(error) = send(udp, packet, ifindex) {
            tracing::debug!("cannot send a packet to {}: {error}", packet.remote);
        }
    }

    /// Waits until a socket may have a packet. Safe to use in `select!`.
    pub(super) async fn readable(&self) {
        std::future::poll_fn(|task| {
            let is_ready = self.0.values().any(|udp| udp.poll_recv_ready(task).is_ready());
            if is_ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// The packets that are waiting.
    pub(super) fn receive(&self, interfaces: &Interfaces) -> Vec<Packet> {
        let waiting = self.0.iter().flat_map(|(socket, udp)| {
            let next = move || udp.try_io(Interest::READABLE, || receive(udp, socket, interfaces));
            std::iter::from_fn(move || next().ok()).take(PACKETS_PER_TURN)
        });
        waiting.collect()
    }
}
