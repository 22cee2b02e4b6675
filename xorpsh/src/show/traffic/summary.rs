//! One line about a frame, in the manner of `tcpdump -nq`. No I/O.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::{
    ArpOperation, ArpPacketSlice, LaxIpPayloadSlice, LaxLinkExtSlice, LaxNetSlice, LaxSlicedPacket,
    TcpSlice, TransportSlice,
};
use xrl::Mac;

pub(super) fn of(frame: &[u8]) -> String {
    let Ok(packet) = LaxSlicedPacket::from_ethernet(frame) else {
        return "truncated Ethernet".to_owned();
    };
    let tags = packet.link_exts.iter().filter_map(|extension| match extension {
        LaxLinkExtSlice::Vlan(tag) => Some(format!("vlan {}, ", tag.vlan_identifier().value())),
        LaxLinkExtSlice::Macsec(_) => None,
    });

    let transport = packet.transport.as_ref();
    let content = match &packet.net {
        Some(LaxNetSlice::Ipv4(ip)) => {
            let ends = [ip.header().source_addr(), ip.header().destination_addr()];
            format!("IP {}", flow(ends.map(IpAddr::from), ip.payload(), transport))
        }
        Some(LaxNetSlice::Ipv6(ip)) => {
            let ends = [ip.header().source_addr(), ip.header().destination_addr()];
            format!("IP6 {}", flow(ends.map(IpAddr::from), ip.payload(), transport))
        }
        Some(LaxNetSlice::Arp(arp)) if let Some(line) = address_resolution(arp) => line,
        _ => {
            let kind = packet.ether_payload().map_or(0, |payload| payload.ether_type.0);
            let [destination, source] = [0, 6].map(|at| mac(&frame[at..]).unwrap_or(Mac([0; 6])));
            format!("{source} > {destination}: ethertype {kind:#06x}")
        }
    };
    tags.chain([content]).collect()
}

fn mac(bytes: &[u8]) -> Option<Mac> {
    bytes.first_chunk().copied().map(Mac)
}

fn address_resolution(arp: &ArpPacketSlice<'_>) -> Option<String> {
    let address = |bytes: &[u8]| <[u8; 4]>::try_from(bytes).ok().map(Ipv4Addr::from);
    let sender = address(arp.sender_protocol_addr())?;
    match arp.operation() {
        ArpOperation::REQUEST => {
            Some(format!("ARP who-has {} tell {sender}", address(arp.target_protocol_addr())?))
        }
        ArpOperation::REPLY => Some(format!("ARP {sender} is-at {}", mac(arp.sender_hw_addr())?)),
        _ => None,
    }
}

fn flow(
    [source, destination]: [IpAddr; 2],
    payload: &LaxIpPayloadSlice<'_>,
    transport: Option<&TransportSlice<'_>>,
) -> String {
    let with_ports = |from: u16, to: u16| format!("{source}.{from} > {destination}.{to}");
    let protocol = match transport {
        Some(TransportSlice::Udp(udp)) => {
            return format!("{}: UDP", with_ports(udp.source_port(), udp.destination_port()));
        }
        Some(TransportSlice::Tcp(tcp)) => {
            let ends = with_ports(tcp.source_port(), tcp.destination_port());
            return format!("{ends}: TCP [{}]", tcp_flags(tcp));
        }
        Some(TransportSlice::Icmpv4(icmp)) => {
            format!("ICMP {}", icmp_message(ICMP_TYPES, icmp.type_u8(), icmp.code_u8()))
        }
        Some(TransportSlice::Icmpv6(icmp)) => {
            format!("ICMP6 {}", icmp_message(ICMPV6_TYPES, icmp.type_u8(), icmp.code_u8()))
        }
        _ => match payload.ip_number.keyword_str() {
            Some(name) => name.to_owned(),
            None => format!("protocol {}", payload.ip_number.0),
        },
    };
    let fragment = if payload.fragmented { " fragment" } else { "" };
    format!("{source} > {destination}: {protocol}{fragment}")
}

fn tcp_flags(tcp: &TcpSlice<'_>) -> String {
    let flags =
        [tcp.fin(), tcp.syn(), tcp.rst(), tcp.psh(), tcp.ack(), tcp.urg(), tcp.ece(), tcp.cwr()];
    "FSRP.UEW".chars().zip(flags).filter_map(|(letter, is_set)| is_set.then_some(letter)).collect()
}

const ICMP_TYPES: &[(u8, &str)] = &[
    (0, "echo reply"),
    (3, "unreachable"),
    (5, "redirect"),
    (8, "echo request"),
    (11, "time exceeded"),
    (12, "parameter problem"),
];

const ICMPV6_TYPES: &[(u8, &str)] = &[
    (1, "unreachable"),
    (2, "packet too big"),
    (3, "time exceeded"),
    (4, "parameter problem"),
    (128, "echo request"),
    (129, "echo reply"),
    (133, "router solicitation"),
    (134, "router advertisement"),
    (135, "neighbour solicitation"),
    (136, "neighbour advertisement"),
    (137, "redirect"),
    (143, "multicast listener report"),
];

fn icmp_message(names: &[(u8, &str)], kind: u8, code: u8) -> String {
    let name = names.iter().find(|name| name.0 == kind);
    let name = name.map_or_else(|| format!("type {kind}"), |name| name.1.to_owned());
    if code == 0 { name } else { format!("{name} (code {code})") }
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, VlanId};

    use super::*;

    fn frames() -> [(Vec<u8>, &'static str); 5] {
        let ethernet = || PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
        let (a, b) = ([192, 0, 2, 1], [192, 0, 2, 2]);
        let v6 = |last| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets();
        let [mut tcp, mut udp, mut icmp] = [const { Vec::new() }; 3];
        ethernet().ipv4(a, b, 64).tcp(179, 1025, 0, 0).syn().ack(1).write(&mut tcp, &[]).unwrap();
        let tagged = ethernet().single_vlan(VlanId::try_new(10).unwrap());
        tagged.ipv6(v6(1), v6(2), 64).udp(53, 9).write(&mut udp, &[0; 4]).unwrap();
        ethernet().ipv4(a, b, 64).icmpv4_raw(3, 4, [0; 4]).write(&mut icmp, &[]).unwrap();
        let arp = [&tcp[..12], &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &[2; 6], &a, &[0; 6], &b].concat();
        let lldp = [&tcp[..12], &[0x88, 0xcc, 0, 0]].concat();
        [
            (tcp, "IP 192.0.2.1.179 > 192.0.2.2.1025: TCP [S.]"),
            (udp, "vlan 10, IP6 2001:db8::1.53 > 2001:db8::2.9: UDP"),
            (icmp, "IP 192.0.2.1 > 192.0.2.2: ICMP unreachable (code 4)"),
            (arp, "ARP who-has 192.0.2.2 tell 192.0.2.1"),
            (lldp, "02:00:00:00:00:01 > 02:00:00:00:00:02: ethertype 0x88cc"),
        ]
    }

    #[test]
    fn each_kind_of_frame_has_its_line() {
        for (frame, line) in frames() {
            assert_eq!(of(&frame), line);
        }
    }

    #[test]
    fn a_frame_that_is_cut_anywhere_has_a_line() {
        for (frame, _) in frames() {
            assert!((0..frame.len()).all(|length| !of(&frame[..length]).is_empty()));
        }
    }
}
