//! Writing UPDATEs, each with as many prefixes as fit.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use policy_eval::Origin;
use rustbgpd_wire::{AsPath, AsPathSegment, LargeCommunity, PathAttribute, attribute};

use crate::attributes::Attributes;
use crate::config::Version;

/// What an UPDATE's three parts may take together.
const ROOM: usize = 4096 - 23;
const LONGEST_PREFIX: usize = 17;
/// Where the attributes begin in an UPDATE that withdraws nothing.
const ATTRIBUTES_START: usize = 23;
const EXTENDED_LENGTH: u8 = 0x10;
const NEXT_HOP: u8 = 3;
const MP_REACH: u8 = 14;
const MP_UNREACH: u8 = 15;
/// An attribute's header, with a length of two bytes.
const MP_HEADER: usize = 4;
const IPV6_UNICAST: [u8; 3] = [0, 2, 1];

/// What the form of a session's UPDATEs depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UpdateFormat {
    pub four_byte: bool,
    pub internal: bool,
}

fn length(bytes: usize) -> [u8; 2] {
    u16::try_from(bytes).unwrap_or(u16::MAX).to_be_bytes()
}

fn update(out: &mut Vec<u8>, withdrawn: &[u8], attributes: &[u8], announced: &[u8]) {
    let total = length(23 + withdrawn.len() + attributes.len() + announced.len());
    let (first, second) = (length(withdrawn.len()), length(attributes.len()));
    for part in [&[0xff; 16][..], &total, &[2], &first, withdrawn, &second, attributes, announced] {
        out.extend_from_slice(part);
    }
}

fn multiprotocol(kind: u8, head: &[u8], prefixes: &[u8]) -> Vec<u8> {
    [&[0x90, kind][..], &length(head.len() + prefixes.len()), head, prefixes].concat()
}

/// Gives `emit` the prefixes in runs of `room` bytes at most. Returns how many runs there were.
fn pack(networks: &[IpNet], room: usize, mut emit: impl FnMut(&[u8])) -> u64 {
    let (mut run, mut count) = (Vec::new(), 0);
    for (index, net) in networks.iter().enumerate() {
        let bytes = |net: &IpNet| usize::from(net.prefix_len().div_ceil(8));
        run.push(net.prefix_len());
        match net.addr() {
            IpAddr::V4(addr) => run.extend_from_slice(&addr.octets()[..bytes(net)]),
            IpAddr::V6(addr) => run.extend_from_slice(&addr.octets()[..bytes(net)]),
        }
        if networks.get(index + 1).is_none_or(|next| run.len() + 1 + bytes(next) > room) {
            emit(&run);
            run.clear();
            count += 1;
        }
    }
    count
}

/// Returns the number of messages.
pub fn withdraw(out: &mut Vec<u8>, version: Version, networks: &[IpNet]) -> u64 {
    pack(networks, ROOM - MP_HEADER - IPV6_UNICAST.len(), |run| withdrawal(out, version, run))
}

fn withdrawal(out: &mut Vec<u8>, version: Version, run: &[u8]) {
    match version {
        Version::V4 => update(out, run, &[], &[]),
        Version::V6 => update(out, &[], &multiprotocol(MP_UNREACH, &IPV6_UNICAST, run), &[]),
    }
}

pub fn end_of_rib(out: &mut Vec<u8>, version: Version) {
    withdrawal(out, version, &[]);
}

/// Announces networks of the next hop's family. Returns the number of messages, or nothing if the
/// attributes leave no room for a prefix.
pub fn announce(
    out: &mut Vec<u8>,
    (attributes, link_local): (&Attributes, Option<Ipv6Addr>),
    networks: &[IpNet],
    format: UpdateFormat,
) -> Option<u64> {
    Some(EncodedAttributes::new(attributes, link_local, format)?.announce(out, networks, drop))
}

/// A next hop as an UPDATE carries it. Only IPv6 has a link-local address beside it.
pub(crate) fn next_hop_bytes(next_hop: IpAddr, link_local: Option<Ipv6Addr>) -> Vec<u8> {
    match next_hop {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(global) => {
            [global].iter().chain(&link_local).flat_map(Ipv6Addr::octets).collect()
        }
    }
}

/// Where the value of the attribute of this kind begins.
fn value_offset(attributes: &[u8], wanted: u8) -> Option<usize> {
    let mut start = 0;
    loop {
        let (header, length) = match *attributes.get(start..)? {
            [flags, _, high, low, ..] if flags & EXTENDED_LENGTH != 0 => (4, [high, low]),
            [_, _, length, ..] => (3, [0, length]),
            _ => return None,
        };
        if attributes[start + 1] == wanted {
            return Some(start + header);
        }
        start += header + usize::from(u16::from_be_bytes(length));
    }
}

/// Path attributes that are ready to be sent with any prefixes of their next hop's family.
pub(crate) struct EncodedAttributes {
    attributes: Vec<u8>,
    /// For IPv6, what comes before the prefixes in `MP_REACH_NLRI`.
    reach: Option<Vec<u8>>,
    /// Where the next hop is in each message.
    next_hop_offset: usize,
    /// The bytes that each message has left for prefixes.
    room: usize,
}

impl EncodedAttributes {
    /// Fails if the attributes leave no room for a prefix.
    pub(crate) fn new(
        attributes: &Attributes,
        link_local: Option<Ipv6Addr>,
        format: UpdateFormat,
    ) -> Option<Self> {
        let (listed, mut encoded) = (to_wire_attributes(attributes), Vec::with_capacity(64));
        attribute::encode_path_attributes(&listed, &mut encoded, format.four_byte, false).ok()?;

        let reach = attributes.next_hop.is_ipv6().then(|| {
            let next_hops = next_hop_bytes(attributes.next_hop, link_local);
            [&IPV6_UNICAST[..], &length(next_hops.len())[1..], &next_hops, &[0]].concat()
        });
        let (offset, reach_length) = match &reach {
            None => (value_offset(&encoded, NEXT_HOP)?, 0),
            Some(reach) => (MP_HEADER + IPV6_UNICAST.len() + 1, MP_HEADER + reach.len()),
        };
        let room = ROOM.checked_sub(encoded.len() + reach_length);
        Some(Self {
            room: room.filter(|&room| room >= LONGEST_PREFIX)?,
            next_hop_offset: ATTRIBUTES_START + offset,
            attributes: encoded,
            reach,
        })
    }

    /// Announces networks, and returns the number of messages. `next_hop_at` is told where in `out`
    /// the next hop of each is.
    pub(crate) fn announce(
        &self,
        out: &mut Vec<u8>,
        networks: &[IpNet],
        mut next_hop_at: impl FnMut(usize),
    ) -> u64 {
        pack(networks, self.room, |run| {
            next_hop_at(out.len() + self.next_hop_offset);
            let Some(reach) = &self.reach else { return update(out, &[], &self.attributes, run) };
            // RFC 7606 wants the prefixes first, where a fault in the rest cannot hide them.
            let all = [&multiprotocol(MP_REACH, reach, run)[..], &self.attributes].concat();
            update(out, &[], &all, &[]);
        })
    }
}

fn to_wire_attributes(attributes: &Attributes) -> Vec<PathAttribute> {
    let optional = attributes.optional();
    let segments = attributes.as_path.chunks(255);
    let segments =
        segments.map(|some| AsPathSegment::AsSequence(some.iter().map(|n| n.0).collect()));
    let mut all = vec![
        PathAttribute::Origin(match attributes.origin {
            Origin::Igp => rustbgpd_wire::Origin::Igp,
            Origin::Egp => rustbgpd_wire::Origin::Egp,
            Origin::Incomplete => rustbgpd_wire::Origin::Incomplete,
        }),
        PathAttribute::AsPath(AsPath { segments: segments.collect() }),
    ];
    if let IpAddr::V4(addr) = attributes.next_hop {
        all.push(PathAttribute::NextHop(addr));
    }
    all.extend(attributes.med.map(PathAttribute::Med));
    all.extend(attributes.local_pref.map(PathAttribute::LocalPref));
    all.extend(optional.originator.map(PathAttribute::OriginatorId));
    if !optional.clusters.is_empty() {
        all.push(PathAttribute::ClusterList(optional.clusters.clone()));
    }
    if !attributes.communities.is_empty() {
        let make = [PathAttribute::Communities, PathAttribute::CommunitiesPartial];
        let listed = attributes.communities.iter().map(|one| one.0);
        all.push(make[usize::from(optional.partial[0])](listed.collect()));
    }
    if !optional.large_communities.is_empty() {
        let make = [PathAttribute::LargeCommunities, PathAttribute::LargeCommunitiesPartial];
        let listed = optional.large_communities.iter().map(|one| {
            let [global_admin, local_data1, local_data2] = one.0;
            LargeCommunity { global_admin, local_data1, local_data2 }
        });
        all.push(make[usize::from(optional.partial[1])](listed.collect()));
    }
    all.extend(optional.others.iter().cloned());
    all.sort_by_key(PathAttribute::type_code);
    all
}
