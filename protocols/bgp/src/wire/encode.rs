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
    let mut encoded = Vec::new();
    attribute::encode_path_attributes(
        &to_wire_attributes(attributes),
        &mut encoded,
        format.four_byte,
        false,
    )
    .ok()?;
    let room = |more| ROOM.checked_sub(encoded.len() + more).filter(|&room| room >= LONGEST_PREFIX);
    let IpAddr::V6(global) = attributes.next_hop else {
        return Some(pack(networks, room(0)?, |run| update(out, &[], &encoded, run)));
    };
    let next_hops: Vec<u8> =
        [global].iter().chain(&link_local).flat_map(Ipv6Addr::octets).collect();
    let head = [&IPV6_UNICAST[..], &length(next_hops.len())[1..], &next_hops, &[0]].concat();
    Some(pack(networks, room(MP_HEADER + head.len())?, |run| {
        // RFC 7606 wants the prefixes first, where a fault in the rest cannot hide them.
        update(out, &[], &[&multiprotocol(MP_REACH, &head, run)[..], &encoded].concat(), &[]);
    }))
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
