//! Finding the routers that get a datagram or a frame.

use std::net::{IpAddr, SocketAddr};

use etherparse::{NetSlice, SlicedPacket};

use super::node::Node;
use super::topology::{Input, LinkId, RouterId, Topology};
use crate::frame::Frame;
use crate::packet::{Encapsulation, Packet, Socket};
use crate::{Protocol, Version};

/// Sends a datagram to the routers that it is addressed to.
pub(super) fn packet<P: Protocol>(
    topology: &mut Topology,
    nodes: &[Node<P>],
    sender: RouterId,
    packet: Packet,
) {
    let Some(link) = topology.link_named(sender, &packet.socket.interface) else { return };
    let (version, destination) = (packet.socket.version, packet.remote.ip());
    let (source_port, encapsulation) = match packet.socket.encapsulation {
        Encapsulation::Udp(port) => (port, Encapsulation::Udp(packet.remote.port())),
        raw @ Encapsulation::Ip(_) => (0, raw),
    };
    let source = packet.local.unwrap_or_else(|| topology.address(sender, link, version));
    let mut arriving = Packet {
        socket: Socket { encapsulation, ..packet.socket },
        remote: SocketAddr::new(source, source_port),
        local: Some(destination),
        ..packet
    };

    if destination.is_multicast() || destination == link.subnet(Version::V4).broadcast() {
        for receiver in others(topology, link, sender) {
            topology.carry(link, receiver, Input::Packet(arriving.clone()));
        }
    } else if let Some(receiver) = topology.holder(link, destination) {
        topology.carry(link, receiver, Input::Packet(arriving));
    } else if let Some((link, receiver)) = route(topology, nodes, sender, destination, packet.ttl) {
        arriving.socket.interface = link.interface();
        topology.carry(link, receiver, Input::Packet(arriving));
    }
}

/// Follows the cores' routes to the router that has an address. Returns it and the last link.
fn route<P: Protocol>(
    topology: &Topology,
    nodes: &[Node<P>],
    mut router: RouterId,
    destination: IpAddr,
    ttl: Option<u8>,
) -> Option<(LinkId, RouterId)> {
    let holder = |router| {
        let mut links = topology.links_of(router).filter(|&link| topology.link(link).is_up);
        links.find_map(|link| Some((link, topology.holder(link, destination)?)))
    };
    for _ in 0..ttl? {
        if let Some(found) = holder(router) {
            return Some(found);
        }
        let next_hop = nodes[router.index()].next_hop(destination)?;
        let link = topology.link_named(router, &next_hop.vif.as_ref()?.interface)?;
        router = topology.holder(link, next_hop.gateway)?;
        if holder(router).is_some_and(|(_, holder)| holder == router) {
            return Some((link, router));
        }
    }
    None
}

fn others(topology: &Topology, link: LinkId, sender: RouterId) -> Vec<RouterId> {
    topology.link(link).routers.iter().copied().filter(|&router| router != sender).collect()
}

/// Sends a frame to the other routers on its link. One that holds IP arrives as a datagram.
pub(super) fn frame(topology: &mut Topology, sender: RouterId, frame: &Frame) {
    let Some(link) = topology.link_named(sender, &frame.socket.interface) else { return };
    for receiver in others(topology, link, sender) {
        let mtu = topology.mtu(sender, link).min(topology.mtu(receiver, link));
        if frame.payload.len() <= mtu as usize {
            let input = datagram(frame).map_or_else(|| Input::Frame(frame.clone()), Input::Packet);
            topology.carry(link, receiver, input);
        }
    }
}

fn datagram(frame: &Frame) -> Option<Packet> {
    let sliced =
        SlicedPacket::from_ether_type(frame.socket.ether_type.into(), &frame.payload).ok()?;
    let (source, destination, ttl): (IpAddr, IpAddr, _) = match sliced.net.as_ref()? {
        NetSlice::Ipv4(ip) => {
            (ip.header().source().into(), ip.header().destination().into(), ip.header().ttl())
        }
        NetSlice::Ipv6(ip) => {
            (ip.header().source().into(), ip.header().destination().into(), ip.header().hop_limit())
        }
        NetSlice::Arp(_) => return None,
    };
    let payload = sliced.ip_payload()?;
    let socket = Socket {
        interface: frame.socket.interface.clone(),
        version: Version::of(source),
        encapsulation: Encapsulation::Ip(payload.ip_number.0),
    };
    let packet = Packet::new(socket, SocketAddr::new(source, 0), payload.payload.to_vec());
    Some(Packet { local: Some(destination), ttl: Some(ttl), ..packet })
}
