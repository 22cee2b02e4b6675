//! The frames that a master sends. They come from the virtual MAC address, so that switches learn
//! where that is, and so cannot be left to the kernel's IP.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{EtherType, IpNumber, Ipv4Header, Ipv6Header};
use kit::checksum;
use kit::frame::{Frame, LinkSocket, Mac};

use crate::config::RouterId;
use crate::packet::{Advertisement, PROTOCOL, group};

/// A packet with this TTL has crossed no router.
pub(crate) const TTL: u8 = 255;
/// The class selector for network control, as a whole traffic class.
const CS6: u8 = 0xc0;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

fn frame(id: &RouterId, ether_type: EtherType, destination: Mac, payload: Vec<u8>) -> Frame {
    let socket = LinkSocket { interface: id.interface.clone(), ether_type: ether_type.0 };
    Frame { socket, source: id.mac(), destination, payload }
}

fn ipv4_multicast(
    id: &RouterId,
    (source, group): (Ipv4Addr, Ipv4Addr),
    payload: &[u8],
) -> Option<Frame> {
    let length = payload.len().try_into().ok()?;
    let mut header =
        Ipv4Header::new(length, TTL, PROTOCOL.into(), source.octets(), group.octets()).ok()?;
    header.dscp = (CS6 >> 2).try_into().ok()?;
    header.header_checksum = header.calc_header_checksum();
    let mac = Mac([0x01, 0, 0x5e, 0, 0, group.octets()[3]]);
    Some(frame(id, EtherType::IPV4, mac, [&header.to_bytes(), payload].concat()))
}

fn ipv6_multicast(
    id: &RouterId,
    (source, group): (Ipv6Addr, Ipv6Addr),
    next_header: IpNumber,
    payload: &[u8],
) -> Option<Frame> {
    let header = Ipv6Header {
        traffic_class: CS6,
        payload_length: payload.len().try_into().ok()?,
        next_header,
        hop_limit: TTL,
        source: source.octets(),
        destination: group.octets(),
        ..Ipv6Header::default()
    };
    let mac = Mac([0x33, 0x33, 0, 0, 0, group.octets()[15]]);
    Some(frame(id, EtherType::IPV6, mac, [&header.to_bytes(), payload].concat()))
}

pub(crate) fn advertisement(
    id: &RouterId,
    source: IpAddr,
    advertisement: &Advertisement,
) -> Option<Frame> {
    let payload = advertisement.encode(source);
    match (source, group(id.version)) {
        (IpAddr::V4(source), IpAddr::V4(group)) => ipv4_multicast(id, (source, group), &payload),
        (IpAddr::V6(source), IpAddr::V6(group)) => {
            ipv6_multicast(id, (source, group), PROTOCOL.into(), &payload)
        }
        _ => None,
    }
}

/// A gratuitous ARP request, or an unsolicited Neighbor Advertisement, for a virtual address.
pub(crate) fn announcement(id: &RouterId, address: IpAddr) -> Option<Frame> {
    /// It is about Ethernet and IPv4, with their lengths, and is a request.
    const ARP_REQUEST: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 1];
    /// It has the type, the code, room for the checksum, and the Router and Override flags.
    const NEIGHBOR_ADVERTISEMENT: [u8; 8] = [136, 0, 0, 0, 0xa0, 0, 0, 0];
    const TARGET_LINK_LAYER_ADDRESS: [u8; 2] = [2, 1];

    let mac = id.mac().0;
    match address {
        IpAddr::V4(own) => {
            let request = [&ARP_REQUEST[..], &mac, &own.octets(), &mac, &own.octets()].concat();
            Some(frame(id, EtherType::ARP, Mac([0xff; 6]), request))
        }
        IpAddr::V6(own) => {
            let mut message =
                [&NEIGHBOR_ADVERTISEMENT[..], &own.octets(), &TARGET_LINK_LAYER_ADDRESS, &mac]
                    .concat();
            let sum = checksum::with_pseudo_header(
                address,
                ALL_NODES.into(),
                IpNumber::IPV6_ICMP.0,
                &message,
            );
            message[2..4].copy_from_slice(&sum.to_be_bytes());
            ipv6_multicast(id, (own, ALL_NODES), IpNumber::IPV6_ICMP, &message)
        }
    }
}
