//! From an address to a next hop.

use aya_ebpf::Global;
use aya_ebpf::maps::lpm_trie::Key;
use fea_ebpf::group::{GroupId, MAX_PATHS};
use fea_ebpf::header::{Family, Ipv4, Ipv6};
use fea_ebpf::outcome::{Outcome, require};
use fea_ebpf::packet::Packet;
use fea_ebpf::port::{Flags, Port};
use fea_ebpf::{MacBits, direct, source_filter, tree};

use crate::maps::{
    self, BLOCKS4, DIRECT4, GROUPS, Ingress, NODES6, Row, SHORT4, SOURCE_FILTER, TRIE4, TRIE6,
};

/// The seed differs between routers, so that those in a row do not all choose the same paths.
#[unsafe(no_mangle)]
static HASH_SEED: Global<u32> = Global::new(0);

/// An IP header whose addresses can be looked up.
pub trait Routed: Family {
    fn route(&self, ingress: &Ingress) -> Result<Group, Outcome>;
    fn check_source(&self, ingress: &Ingress) -> Result<(), Outcome>;
}

impl Routed for Ipv4 {
    #[inline(always)]
    fn route(&self, ingress: &Ingress) -> Result<Group, Outcome> {
        group(look_up4(self.destination, ingress))
    }

    #[inline(always)]
    fn check_source(&self, ingress: &Ingress) -> Result<(), Outcome> {
        check_source4(self.source, ingress)
    }
}

impl Routed for Ipv6 {
    #[inline(always)]
    fn route(&self, ingress: &Ingress) -> Result<Group, Outcome> {
        group(look_up6(&self.destination, ingress))
    }

    /// IPv6 has no `rp_filter`, and the kernel forwards even its own addresses.
    #[inline(always)]
    fn check_source(&self, _: &Ingress) -> Result<(), Outcome> {
        Ok(())
    }
}

#[inline(always)]
fn number(address: [u16; 2]) -> u32 {
    u32::from(u16::from_be(address[0])) << 16 | u32::from(u16::from_be(address[1]))
}

#[inline(always)]
fn look_up4(address: [u16; 2], ingress: &Ingress) -> GroupId {
    let found = if ingress.has(Flags::TRIE_ONLY) { None } else { look_up_direct(number(address)) };
    found.or_else(|| TRIE4.get(Key::new(32, address)).copied()).unwrap_or(GroupId::NO_ROUTE)
}

#[inline(always)]
fn look_up_direct(address: u32) -> Option<GroupId> {
    let index = address >> 8;
    let short = Row::of(&SHORT4, index / direct::SHORT_ENTRIES_PER_VALUE)?.word(index as usize);
    if short != direct::NOT_SHORT {
        return Some(GroupId(short.into()));
    }
    let bits = Row::of(&DIRECT4, index / direct::ENTRIES_PER_VALUE)?.word(index as usize);
    match direct::Entry::from_bits(bits) {
        direct::Entry::Group(group) => Some(group),
        direct::Entry::Block(block) => {
            Some(GroupId(Row::of(&BLOCKS4, block.into())?.word(address as usize)))
        }
        direct::Entry::AskTrie => None,
    }
}

#[inline(always)]
fn look_up6(address: &[u16; 8], ingress: &Ingress) -> GroupId {
    let found = if ingress.has(Flags::TRIE_ONLY) { None } else { look_up_tree(address) };
    found.or_else(|| TRIE6.get(Key::new(128, *address)).copied()).unwrap_or(GroupId::NO_ROUTE)
}

#[inline(always)]
fn look_up_tree(address: &[u16; 8]) -> Option<GroupId> {
    let read =
        |node, bits: u16| Some(tree::Entry::from_bits(Row::of(&NODES6, node)?.word(bits.into())));
    let first = u16::from_be(address[0]);
    let mut entry = read(u32::from(first >> tree::STRIDE), first)?;
    'walk: for word in &address[1..] {
        let word = u16::from_be(*word);
        for step in 1..=16 / tree::STRIDE {
            let tree::Entry::Node(node) = entry else { break 'walk };
            entry = read(node, word >> (16 - step * tree::STRIDE))?;
        }
    }
    if let tree::Entry::Group(group) = entry { Some(group) } else { None }
}

/// The kernel's checks of an IPv4 source: it is not ours, and it passes `rp_filter`.
#[inline(always)]
fn check_source4(address: [u16; 2], ingress: &Ingress) -> Result<(), Outcome> {
    let (word, bit) = source_filter::position(number(address));
    let perhaps_ours = Row::of(&SOURCE_FILTER, word).is_none_or(|row| row.at::<0>() & bit != 0);
    if !perhaps_ours && !ingress.has(Flags::SOURCE_NEEDS_ROUTE) {
        return Ok(());
    }
    let passes = match group(look_up4(address, ingress)) {
        Err(Outcome::Local) => false,
        _ if !ingress.has(Flags::SOURCE_NEEDS_ROUTE) => true,
        Ok(way_back) => !ingress.has(Flags::SOURCE_NEEDS_THIS_PORT) || way_back.leaves_by(ingress),
        Err(_) => false,
    };
    require(passes, Outcome::Source)
}

pub struct Group(Row<u16, { 1 + MAX_PATHS }>);

/// Where a packet goes.
pub struct Hop {
    pub port: Port,
    pub mac: MacBits,
}

#[inline(always)]
fn group(id: GroupId) -> Result<Group, Outcome> {
    if id.0 >= GroupId::FIRST_GROUP.0 {
        return Row::of(&GROUPS, id.0.into()).map(Group).ok_or(Outcome::KernelRoute);
    }
    Err(id.outcome())
}

impl Group {
    #[inline(always)]
    fn paths(&self) -> usize {
        self.0.at::<0>().into()
    }

    #[inline(always)]
    fn leaves_by(&self, ingress: &Ingress) -> bool {
        (1..=self.paths().min(MAX_PATHS)).any(|path| {
            maps::adjacency(self.0.word(path)).is_some_and(|one| one.port == ingress.slot)
        })
    }

    #[inline(always)]
    pub fn choose<F: Family>(
        &self,
        packet: &Packet<'_, F>,
        ingress: &Ingress,
    ) -> Result<Hop, Outcome> {
        let path = match self.paths() {
            0 => return Err(Outcome::KernelRoute),
            1 => 0,
            paths => (packet.flow_hash(&ingress.port, HASH_SEED.load()) as usize * paths) >> 32,
        };
        let adjacency = maps::use_adjacency(self.0.word(1 + path)).ok_or(Outcome::Unresolved)?;
        // The kernel may owe the sender a redirect.
        require(adjacency.port != ingress.slot, Outcome::SameLink)?;
        let port = maps::port(adjacency.port).ok_or(Outcome::EgressPort)?;
        require(ingress.port.flags.can_send_to(port.flags), Outcome::EgressPort)?;
        Ok(Hop { port, mac: adjacency.mac })
    }
}
