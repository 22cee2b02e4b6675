//! From an address to a next hop.

use core::hint::cold_path;

use aya_ebpf::Global;
use aya_ebpf::maps::lpm_trie::Key;
use fea_ebpf::filter::key::Key as FilterKey;
use fea_ebpf::filter::key::reverse_path::{FOUND, MISSING, UNKNOWN};
use fea_ebpf::group::{GroupId, MAX_PATHS};
use fea_ebpf::header::{Family, Ipv4, Ipv6};
use fea_ebpf::interface::{Flags, Slot};
use fea_ebpf::outcome::{OrFail, Outcome, fail, require};
use fea_ebpf::packet::Packet;
use fea_ebpf::{direct, source_filter, tree};

use crate::ingress::Ingress;
use crate::maps::{
    self, BLOCKS4, DIRECT4, GROUPS, NODES6, Row, SHORT4, SOURCE_FILTER, TRIE4, TRIE6,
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
        group(look_up4(self.destination, ingress.interface.flags))
    }

    #[inline(always)]
    fn check_source(&self, ingress: &Ingress) -> Result<(), Outcome> {
        check_source4(self.source, ingress)
    }
}

impl Routed for Ipv6 {
    #[inline(always)]
    fn route(&self, ingress: &Ingress) -> Result<Group, Outcome> {
        group(look_up6(&self.destination, ingress.interface.flags))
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
fn look_up4(address: [u16; 2], flags: Flags) -> GroupId {
    let found =
        if flags.contains(Flags::TRIE_ONLY) { None } else { look_up_direct(number(address)) };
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
fn look_up6(address: &[u16; 8], flags: Flags) -> GroupId {
    let found = if flags.contains(Flags::TRIE_ONLY) { None } else { look_up_tree(address) };
    found.or_else(|| TRIE6.get(Key::new(128, *address)).copied()).unwrap_or(GroupId::NO_ROUTE)
}

#[inline(always)]
fn look_up_tree(address: &[u16; 8]) -> Option<GroupId> {
    let read = |node, bits: u16| Some(Row::of(&NODES6, node)?.word(bits.into()));
    let first = u16::from_be(address[0]);
    // The entry stays a number. Taken apart in each round, it costs the verifier five times as much.
    let mut entry = read(u32::from(first >> tree::STRIDE), first)?;
    'walk: for word in &address[1..] {
        let word = u16::from_be(*word);
        for step in 0..16 / tree::STRIDE {
            let tree::Entry::Node(node) = tree::Entry::from_bits(entry) else { break 'walk };
            entry = read(node, word >> (16 - (step + 1) * tree::STRIDE))?;
        }
    }
    if let tree::Entry::Group(group) = tree::Entry::from_bits(entry) { Some(group) } else { None }
}

/// The kernel's checks of an IPv4 source: it is not ours, and it passes `rp_filter`.
#[inline(always)]
fn check_source4(address: [u16; 2], ingress: &Ingress) -> Result<(), Outcome> {
    let (word, bit) = source_filter::position(number(address));
    let perhaps_ours = Row::of(&SOURCE_FILTER, word).is_none_or(|row| row.at::<0>() & bit != 0);
    if !perhaps_ours && !ingress.has(Flags::SOURCE_NEEDS_ROUTE) {
        return Ok(());
    }
    cold_path();
    let passes = match group(look_up4(address, ingress.interface.flags)) {
        Err(Outcome::Local) => false,
        _ if !ingress.has(Flags::SOURCE_NEEDS_ROUTE) => true,
        Ok(way_back) => {
            !ingress.has(Flags::SOURCE_NEEDS_THIS_PORT) || way_back.leaves_by(ingress.slot)
        }
        Err(_) => false,
    };
    require(passes, Outcome::Source)
}

#[inline(always)]
pub fn look_up_source(key: &FilterKey, flags: Flags) -> GroupId {
    if key.is_ipv6() { look_up6(key.source6(), flags) } else { look_up4(*key.source4(), flags) }
}

/// What nftables' strict and loose reverse-path checks find for a packet from the interface in `slot`,
/// whose source leads to the group `id`.
///
/// In IPv6 the strict check may look at only one of several paths, or go on to shorter prefixes.
#[inline(always)]
pub fn reverse_path(id: GroupId, slot: Slot, is_ipv6: bool) -> [u8; 2] {
    let way_back = match group(id) {
        Ok(way_back) => way_back,
        Err(Outcome::Blackhole) => return [MISSING; 2],
        Err(_) => return [UNKNOWN; 2],
    };
    match way_back.paths() {
        0 => [UNKNOWN; 2],
        1 => match maps::adjacency(way_back.0.at::<1>()) {
            Some(only) if only.port == slot => [FOUND; 2],
            Some(_) if !is_ipv6 => [MISSING, FOUND],
            _ => [UNKNOWN, FOUND],
        },
        _ if !is_ipv6 && way_back.leaves_by(slot) => [FOUND; 2],
        _ => [UNKNOWN, FOUND],
    }
}

pub struct Group(Row<u16, { 1 + MAX_PATHS }>);

#[inline(always)]
fn group(id: GroupId) -> Result<Group, Outcome> {
    if id.0 >= GroupId::FIRST_GROUP.0 {
        return Row::of(&GROUPS, id.0.into()).map(Group).or_fail(Outcome::KernelRoute);
    }
    fail(id.outcome())
}

impl Group {
    #[inline(always)]
    fn paths(&self) -> usize {
        self.0.at::<0>().into()
    }

    #[inline(always)]
    fn leaves_by(&self, slot: Slot) -> bool {
        (1..=self.paths().min(MAX_PATHS))
            .any(|path| maps::adjacency(self.0.word(path)).is_some_and(|one| one.port == slot))
    }

    /// Returns the index of the adjacency that the packet's flow goes to.
    #[inline(always)]
    pub fn choose<F: Family>(
        &self,
        packet: &Packet<'_, F>,
        ingress: &Ingress,
    ) -> Result<u16, Outcome> {
        let paths = self.paths();
        if paths == 1 {
            return Ok(self.0.at::<1>());
        }
        cold_path();
        require(paths != 0, Outcome::KernelRoute)?;
        let hash = packet.flow_hash(&ingress.interface, HASH_SEED.load());
        Ok(self.0.word(1 + ((hash as usize * paths) >> 32)))
    }
}
