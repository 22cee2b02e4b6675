//! Keeps the IPv6 direct table equal to a set of prefixes, with single stores.

use std::net::Ipv6Addr;
use std::sync::atomic::AtomicU32;

use fea_ebpf::group::GroupId;
use fea_ebpf::tree::{Entry, NODE_ENTRIES, NODES, ROOT_BITS, ROOT_NODES, STRIDE};
use ipnet::Ipv6Net;
use xrl_interfaces::Ipv6;

use super::{Direct, longest_match};
use crate::xdp::pool::{Pool, Usage};
use crate::xdp::shared::Words;

type Prefixes = super::Prefixes<Ipv6>;

pub(crate) struct Tree {
    entries: Words<AtomicU32>,
    pub(super) pool: Pool<u32>,
}

/// One entry, and the addresses that it stands for.
#[derive(Clone, Copy)]
struct Slot {
    index: usize,
    net: Ipv6Net,
}

fn start_of(node: u32) -> usize {
    (node % NODES) as usize * NODE_ENTRIES
}

/// The slots that overlap `net`, among those from index `start` on that divide `whole`.
fn slots(start: usize, whole: Ipv6Net, net: Ipv6Net) -> impl Iterator<Item = Slot> {
    let bits = if whole.prefix_len() == 0 { ROOT_BITS } else { STRIDE };
    let (length, part) = (whole.prefix_len() + bits, narrower(whole, net));
    let position = |addr: Ipv6Addr| (addr.to_bits() >> (128 - length)) as usize % (1 << bits);
    (position(part.network())..=position(part.broadcast())).map(move |position| {
        let addr = whole.network().to_bits() | (position as u128) << (128 - length);
        Slot { index: start + position, net: Ipv6Net::new_assert(addr.into(), length) }
    })
}

/// Of two prefixes, one of which holds the other.
fn narrower(one: Ipv6Net, other: Ipv6Net) -> Ipv6Net {
    if one.prefix_len() > other.prefix_len() { one } else { other }
}

/// Whether a prefix longer than `net` holds all of the slot, so that `net` has no say in it.
fn is_hidden(prefixes: &Prefixes, slot: Slot, net: Ipv6Net) -> bool {
    let is_longer = |other: Ipv6Net| other.prefix_len() > net.prefix_len();
    is_longer(slot.net) && prefixes.get_lpm(&slot.net).is_some_and(|(found, _)| is_longer(found))
}

impl Tree {
    pub(crate) fn new(entries: Words<AtomicU32>) -> Self {
        Self { entries, pool: Pool::new(ROOT_NODES..NODES) }
    }

    pub(super) fn private() -> std::io::Result<Self> {
        Words::private(NODES as usize * NODE_ENTRIES).map(Self::new)
    }

    fn entry(&self, index: usize) -> Entry {
        Entry::from_bits(self.entries.get(index))
    }

    fn repaint(&mut self, prefixes: &Prefixes, slot: Slot, net: Ipv6Net, is_there: bool) {
        if is_hidden(prefixes, slot, net) {
            return;
        }
        let divided = (is_there && slot.net.prefix_len() < net.prefix_len())
            || prefixes.children(&slot.net).any(|(inner, _)| inner != slot.net);
        let old = self.entry(slot.index);
        if !divided {
            self.entries.set(slot.index, Entry::Group(longest_match(prefixes, slot.net)).bits());
            return self.retire(old);
        }
        let node = match old {
            Entry::Node(node) => node,
            Entry::AskTrie => return,
            leaf @ Entry::Group(_) => {
                let Some(node) = self.pool.take() else {
                    return self.entries.set(slot.index, Entry::AskTrie.bits());
                };
                self.entries.fill(start_of(node)..start_of(node) + NODE_ENTRIES, leaf.bits());
                self.entries.set(slot.index, Entry::Node(node).bits());
                node
            }
        };
        for inner in slots(start_of(node), slot.net, net) {
            self.repaint(prefixes, inner, net, is_there);
        }
    }

    fn retire(&mut self, entry: Entry) {
        if let Entry::Node(node) = entry {
            for index in start_of(node)..start_of(node) + NODE_ENTRIES {
                self.retire(self.entry(index));
            }
            self.pool.retire(node);
        }
    }

    fn stray_in(
        &self,
        prefixes: &Prefixes,
        slot: Slot,
        net: Ipv6Net,
    ) -> Option<(Ipv6Addr, GroupId)> {
        let part = narrower(slot.net, net);
        match self.entry(slot.index) {
            _ if is_hidden(prefixes, slot, net) => None,
            Entry::Node(node) if slot.net.prefix_len() < 128 => {
                slots(start_of(node), slot.net, net)
                    .find_map(|inner| self.stray_in(prefixes, inner, net))
            }
            Entry::Group(found) if found != longest_match(prefixes, part) => {
                Some((part.network(), found))
            }
            _ => None,
        }
    }
}

impl Direct<Ipv6> for Tree {
    fn update(&mut self, prefixes: &Prefixes, net: Ipv6Net) {
        let is_there = prefixes.contains_key(&net);
        for slot in slots(0, Ipv6Net::default(), net) {
            self.repaint(prefixes, slot, net, is_there);
        }
    }

    fn usage(&self) -> Usage {
        self.pool.usage()
    }

    fn look_up(&self, address: Ipv6Addr) -> Option<GroupId> {
        let mut slot = slots(0, Ipv6Net::default(), address.into()).next()?;
        loop {
            match self.entry(slot.index) {
                Entry::Group(group) => return Some(group),
                Entry::Node(node) if slot.net.prefix_len() < 128 => {
                    slot = slots(start_of(node), slot.net, address.into()).next()?;
                }
                _ => return None,
            }
        }
    }

    fn stray(&self, prefixes: &Prefixes, net: Ipv6Net) -> Option<(Ipv6Addr, GroupId)> {
        let right = Entry::Group(longest_match(prefixes, net));
        let mut others =
            slots(0, Ipv6Net::default(), net).filter(|slot| self.entry(slot.index) != right);
        others.find_map(|slot| self.stray_in(prefixes, slot, net))
    }
}
