//! The matches and targets of iptables, which iptables-nft puts into rules as C structures.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::expression::{Expression, NatAddress, Opaque};
use crate::kernel::socket::text;

/// Matches that need no connection tracking and change nothing.
const STATELESS_MATCHES: [&str; 19] = [
    "addrtype", "ah", "bpf", "devgroup", "ecn", "esp", "frag", "hl", "mac", "mark", "physdev",
    "pkttype", "policy", "string", "tcp", "tcpmss", "tos", "ttl", "u32",
];
/// Matches and targets that need no connection tracking, but change something.
const STATELESS_STATEMENTS: [&str; 17] = [
    "CHECKSUM",
    "CLASSIFY",
    "DSCP",
    "HL",
    "LOG",
    "MARK",
    "NFLOG",
    "REJECT",
    "TCPMSS",
    "TOS",
    "TTL",
    "hashlimit",
    "limit",
    "quota",
    "recent",
    "set",
    "statistic",
];

/// Something that holds, or with `is_inverted` does not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Invertible<T> {
    pub value: T,
    pub is_inverted: bool,
}

fn invertible<T>(value: T, flag: u8) -> Invertible<T> {
    Invertible { value, is_inverted: flag != 0 }
}

type Ports = Invertible<Vec<RangeInclusive<u16>>>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Match {
    Comment(String),
    /// `tcp`, `udp` or `multiport`, on a header of `header_bytes`. The flags are a mask and a value.
    Ports {
        header_bytes: u8,
        source: Option<Ports>,
        destination: Option<Ports>,
        tcp_flags: Option<Invertible<[u8; 2]>>,
    },
    /// `multiport --ports`.
    EitherPort(Ports),
    /// A type with a range of codes. Type 255 stands for any in IPv4.
    Icmp(Invertible<(u8, RangeInclusive<u8>)>),
    /// Each address fills the front of 16 bytes.
    AddressRanges([Option<Invertible<[[u8; 16]; 2]>>; 2]),
    Length(Invertible<RangeInclusive<u16>>),
    Dscp(Invertible<u8>),
    /// Whether the destination's type is unicast, or none of those that XDP forwards.
    UnicastDestination(bool),
    ReversePath {
        is_strict: bool,
        is_inverted: bool,
    },
}

fn bytes<const N: usize>(info: &[u8], offset: usize) -> Option<[u8; N]> {
    info.get(offset..)?.first_chunk().copied()
}

fn range(info: &[u8], offset: usize) -> Option<RangeInclusive<u16>> {
    Some(u16::from_ne_bytes(bytes(info, offset)?)..=u16::from_ne_bytes(bytes(info, offset + 2)?))
}

pub(super) fn parse_match(name: String, revision: u32, info: &[u8]) -> Expression {
    if let Some(known) = known_match(&name, revision, info) {
        return Expression::Match(known);
    }
    match name.as_str() {
        "conntrack" | "state" | "connmark" => Opaque::load(name, None).stateful(),
        known if STATELESS_MATCHES.contains(&known) => Opaque::load(name, None).stateless(),
        _ => statement(name),
    }
}

fn statement(name: String) -> Expression {
    let is_stateless = STATELESS_STATEMENTS.contains(&name.as_str());
    let statement = Opaque::statement(name);
    if is_stateless { statement.stateless() } else { statement.stateful() }
}

fn known_match(name: &str, revision: u32, info: &[u8]) -> Option<Match> {
    let ports = |offset, flag| Some(Some(invertible(vec![range(info, offset)?], flag)));
    Some(match (name, revision) {
        ("comment", 0) => Match::Comment(text(info)),
        ("tcp", 0) => {
            // The kernel looks for an option unless the first of these is 0.
            let [0, mask, value, inverted] = bytes(info, 8)? else { return None };
            Match::Ports {
                header_bytes: 20,
                source: ports(0, inverted & 1)?,
                destination: ports(4, inverted & 2)?,
                tcp_flags: Some(invertible([mask, value], inverted & 4)),
            }
        }
        ("udp", 0) => {
            let inverted = *info.get(8)?;
            let (source, destination) = (ports(0, inverted & 1)?, ports(4, inverted & 2)?);
            Match::Ports { header_bytes: 8, source, destination, tcp_flags: None }
        }
        ("multiport", 1) => multiport(info)?,
        ("icmp" | "icmp6", 0) => {
            let [kind, first_code, last_code, inverted] = bytes(info, 0)?;
            Match::Icmp(invertible((kind, first_code..=last_code), inverted & 1))
        }
        ("iprange", 1) => {
            let flags = *info.get(64)?;
            let side = |offset, flag: u8| {
                let range = [bytes(info, offset)?, bytes(info, offset + 16)?];
                (flags & flag != 0).then(|| invertible(range, flags & flag << 4))
            };
            Match::AddressRanges([side(0, 1), side(32, 2)])
        }
        ("length", 0) => Match::Length(invertible(range(info, 0)?, *info.get(4)?)),
        ("dscp", 0) => Match::Dscp(invertible(*info.first()?, *info.get(1)?)),
        ("addrtype", 1) => {
            const UNICAST: u16 = 1 << 1;
            const INVERT_DESTINATION: u32 = 2;
            let (source, destination) = range(info, 0)?.into_inner();
            let flags = u32::from_ne_bytes(bytes(info, 4)?);
            // IPv6 wants every type in a mask, and IPv4 any.
            if source != 0 || !destination.is_power_of_two() || flags & !INVERT_DESTINATION != 0 {
                return None;
            }
            Match::UnicastDestination((destination == UNICAST) == (flags == 0))
        }
        ("rpfilter", 0) => {
            const LOOSE: u8 = 1;
            const INVERT: u8 = 8;
            let flags = *info.first()?;
            Match::ReversePath { is_strict: flags & LOOSE == 0, is_inverted: flags & INVERT != 0 }
        }
        _ => return None,
    })
}

/// Reads a `struct xt_multiport_v1`, where a flag joins a port and the next to a range.
fn multiport(info: &[u8]) -> Option<Match> {
    let [side, count] = bytes(info, 0)?;
    let (mut ranges, mut index) = (Vec::new(), 0);
    while index < usize::from(count) {
        let (first, next) = range(info, 2 + 2 * index)?.into_inner();
        let is_range = *info.get(32 + index)? != 0;
        ranges.push(first..=if is_range { next } else { first });
        index += 1 + usize::from(is_range);
    }

    let ports = invertible(ranges, *info.get(47)?);
    let (source, destination) = match side {
        0 => (Some(ports), None),
        1 => (None, Some(ports)),
        _ => return Some(Match::EitherPort(ports)),
    };
    Some(Match::Ports { header_bytes: 4, source, destination, tcp_flags: None })
}

pub(super) fn parse_target(name: String, revision: u32, info: &[u8]) -> Expression {
    let nat = |is_source, address| Expression::Nat { name: name.clone(), is_source, address };
    let range = || nat_range(revision, info).unwrap_or(NatAddress::Unknown);
    match name.as_str() {
        "NOTRACK" => Expression::NoTrack,
        "MASQUERADE" => nat(true, NatAddress::Local),
        "REDIRECT" => nat(false, NatAddress::Local),
        "SNAT" => nat(true, range()),
        "DNAT" => nat(false, range()),
        _ => statement(name),
    }
}

/// Reads the addresses of a `struct nf_nat_range`. One that has only zeros after 4 bytes counts as IPv4.
fn nat_range(revision: u32, info: &[u8]) -> Option<NatAddress> {
    const MAP_IPS: u32 = 1;
    let (flags, low, high) = if revision == 0 { (4, 8, 12) } else { (0, 4, 20) };
    let address = |offset| match bytes::<16>(info, offset) {
        Some(octets) if revision > 0 && octets[4..] != [0; 12] => Some(IpAddr::from(octets)),
        _ => bytes::<4>(info, offset).map(IpAddr::from),
    };
    let flags = u32::from_ne_bytes(bytes(info, flags)?);
    (flags & MAP_IPS != 0).then_some(NatAddress::Range(address(low)?, address(high)?))
}
