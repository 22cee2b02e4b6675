//! Keeps the IPv4 direct table equal to a set of prefixes, with single stores.

use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU16};

use fea_ebpf::direct::{BLOCK_ENTRIES, BLOCKS, Entry};
use fea_ebpf::group::GroupId;
use ipnet::Ipv4Net;
use prefix_trie::PrefixMap;

use super::pool::Pool;
use super::shared::Words;

pub(crate) type Prefixes = PrefixMap<Ipv4Net, GroupId>;

/// The length of the prefix that one entry of the first level stands for.
const STRIDE: u8 = 24;

pub(crate) struct Direct {
    short: Words<AtomicU8>,
    entries: Words<AtomicU16>,
    blocks: Words<AtomicU16>,
    pool: Pool,
}

fn addresses(net: Ipv4Net) -> Range<usize> {
    u32::from(net.network()) as usize..u32::from(net.broadcast()) as usize + 1
}

/// Calls `paint` for each stretch of `net` that no longer prefix covers.
fn for_each_gap(prefixes: &Prefixes, net: Ipv4Net, mut paint: impl FnMut(Range<usize>)) {
    let Range { mut start, end } = addresses(net);
    // They come in the order of their addresses, each before those inside it.
    for (inner, _) in prefixes.children(&net).filter(|(inner, _)| *inner != net) {
        let inner = addresses(inner);
        if start < inner.start {
            paint(start..inner.start);
        }
        start = start.max(inner.end);
    }
    if start < end {
        paint(start..end);
    }
}

fn longest_match(prefixes: &Prefixes, net: Ipv4Net) -> GroupId {
    prefixes.get_lpm(&net).map_or(GroupId::NO_ROUTE, |(_, &group)| group)
}

impl Direct {
    pub(crate) fn new(
        short: Words<AtomicU8>,
        entries: Words<AtomicU16>,
        blocks: Words<AtomicU16>,
    ) -> Self {
        Self { short, entries, blocks, pool: Pool::new(0..BLOCKS) }
    }

    fn entry(&self, index: usize) -> Entry {
        Entry::from_bits(self.entries.get(index))
    }

    /// The whole entries change first, since a short one may send the program to them.
    fn set_entries(&self, indexes: Range<usize>, entry: Entry) {
        self.entries.fill(indexes.clone(), entry.bits());
        self.short.fill(indexes, entry.short());
    }

    /// What the program finds for an address. Nothing means that it asks the trie.
    pub(crate) fn look_up(&self, address: u32) -> Option<GroupId> {
        let address = address as usize;
        let short = self.short.get(address / BLOCK_ENTRIES);
        if short != fea_ebpf::direct::NOT_SHORT {
            return Some(GroupId(short.into()));
        }
        match self.entry(address / BLOCK_ENTRIES) {
            Entry::Group(group) => Some(group),
            Entry::Block(block) => Some(GroupId(
                self.blocks
                    .get(usize::from(block % BLOCKS) * BLOCK_ENTRIES + address % BLOCK_ENTRIES),
            )),
            Entry::AskTrie => None,
        }
    }

    /// An address that `net` decides and for which the table says something else, and what.
    pub(crate) fn stray(&self, prefixes: &Prefixes, net: Ipv4Net) -> Option<(u32, GroupId)> {
        let (group, mut stray) = (longest_match(prefixes, net), None);
        for_each_gap(prefixes, net, |Range { mut start, end }| {
            while let Some(address) = u32::try_from(start).ok().filter(|_| start < end) {
                let found = self.look_up(address).filter(|&found| found != group);
                stray = stray.or(found.map(|found| (address, found)));
                let divided = matches!(self.entry(start / BLOCK_ENTRIES), Entry::Block(_));
                start = (start + 1).next_multiple_of(if divided { 1 } else { BLOCK_ENTRIES });
            }
        });
        stray
    }

    /// Follows `prefixes`, in which `net` has just been set or removed.
    pub(crate) fn update(&mut self, prefixes: &Prefixes, net: Ipv4Net) {
        if net.prefix_len() > STRIDE && !self.keep_block(prefixes, net) {
            return;
        }
        let group = longest_match(prefixes, net);
        for_each_gap(prefixes, net, |gap| self.paint(gap, group));
    }

    /// Gives the /24 around `net` a block for as long as it is divided. Returns whether it has one.
    fn keep_block(&mut self, prefixes: &Prefixes, net: Ipv4Net) -> bool {
        let slot = Ipv4Net::new_assert(net.addr(), STRIDE).trunc();
        let index = addresses(slot).start / BLOCK_ENTRIES;
        let divided = prefixes.children(&slot).any(|(inner, _)| inner != slot);
        let (old, undivided) = (self.entry(index), Entry::Group(longest_match(prefixes, slot)));
        let new = match old {
            _ if !divided => undivided,
            Entry::Group(group) => self.pool.take().map_or(Entry::AskTrie, |block| {
                let start = usize::from(block) * BLOCK_ENTRIES;
                self.blocks.fill(start..start + BLOCK_ENTRIES, group.0);
                Entry::Block(block)
            }),
            _ => old,
        };
        self.set_entries(index..index + 1, new);
        if let (Entry::Block(block), false) = (old, divided) {
            self.pool.retire(block);
        }
        matches!(new, Entry::Block(_))
    }

    /// A whole /24 within a gap is never divided, and a part of one always is.
    fn paint(&self, gap: Range<usize>, group: GroupId) {
        let whole = gap.start.div_ceil(BLOCK_ENTRIES)..gap.end / BLOCK_ENTRIES;
        if whole.start > whole.end {
            return self.paint_block(gap, group);
        }
        self.paint_block(gap.start..whole.start * BLOCK_ENTRIES, group);
        self.paint_block(whole.end * BLOCK_ENTRIES..gap.end, group);
        self.set_entries(whole, Entry::Group(group));
    }

    fn paint_block(&self, part: Range<usize>, group: GroupId) {
        if !part.is_empty()
            && let Entry::Block(block) = self.entry(part.start / BLOCK_ENTRIES)
        {
            let start = usize::from(block) * BLOCK_ENTRIES + part.start % BLOCK_ENTRIES;
            self.blocks.fill(start..start + part.len(), group.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn direct(blocks: u16) -> Direct {
        let entries = fea_ebpf::direct::ENTRIES as usize;
        Direct {
            pool: Pool::new(0..blocks),
            ..Direct::new(
                Words::private(entries),
                Words::private(entries),
                Words::private(usize::from(BLOCKS) * BLOCK_ENTRIES),
            )
        }
    }

    /// Few addresses, so that prefixes nest and repeat, at both ends of the address space too.
    fn prefix() -> impl Strategy<Value = Ipv4Net> {
        let base = prop::sample::select(vec![0_u32, 0x0a00_0000, 0xffff_fc00]);
        let length = prop_oneof![1 => Just(0_u8), 20 => 14..=24_u8, 60 => 25..=32_u8];
        (base, 0..1024_u32, length).prop_map(|(base, low, length)| {
            Ipv4Net::new_assert((base | low).into(), length).trunc()
        })
    }

    proptest! {
        #![proptest_config(Config { cases: 12, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() })]

        #[test]
        fn the_table_agrees_with_a_naive_longest_match_at_every_edge(
            changes in prop::collection::vec((prefix(), prop::option::weighted(0.6, 200..300_u16)), 1..120),
            blocks in prop::sample::select(vec![2, BLOCKS]),
        ) {
            let (mut table, mut prefixes, mut model) = (direct(blocks), Prefixes::new(), BTreeMap::new());
            for (step, &(net, group)) in changes.iter().enumerate() {
                // A deletion mostly hits something that is there.
                let net = if group.is_none() { model.keys().nth(step % 7).copied().unwrap_or(net) } else { net };
                if let Some(group) = group.map(GroupId) {
                    prefixes.insert(net, group);
                    model.insert(net, group);
                } else {
                    prefixes.remove(&net);
                    model.remove(&net);
                }
                table.update(&prefixes, net);
            }
            for (net, _) in changes {
                let (first, last) = (u32::from(net.network()), u32::from(net.broadcast()));
                for address in [first.wrapping_sub(1), first, last, last.wrapping_add(1)] {
                    let covering = model.iter().filter(|(net, _)| net.contains(&std::net::Ipv4Addr::from(address)));
                    let expected = covering.max_by_key(|(net, _)| net.prefix_len()).map_or(GroupId::NO_ROUTE, |found| *found.1);
                    let found = table.look_up(address);
                    // Only a lack of blocks sends packets to the trie.
                    prop_assert_eq!(found.or((blocks == 2).then_some(expected)), Some(expected));
                }
            }
        }
    }
}
