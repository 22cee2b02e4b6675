//! Keeps the IPv4 direct table equal to a set of prefixes, with single stores.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU16};

use fea_ebpf::direct::{BLOCK_ENTRIES, BLOCKS, Entry};
use fea_ebpf::group::GroupId;
use ipnet::Ipv4Net;
use xrl_interfaces::Ipv4;

use super::{Direct, longest_match};
use crate::xdp::pool::{Pool, Usage};
use crate::xdp::shared::Words;

type Prefixes = super::Prefixes<Ipv4>;

/// The length of the prefix that one entry of the first level stands for.
const STRIDE: u8 = 24;

pub(crate) struct Flat {
    short: Words<AtomicU8>,
    entries: Words<AtomicU16>,
    blocks: Words<AtomicU16>,
    pub(super) pool: Pool<u16>,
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

impl Flat {
    pub(crate) fn new(
        short: Words<AtomicU8>,
        entries: Words<AtomicU16>,
        blocks: Words<AtomicU16>,
    ) -> Self {
        Self { short, entries, blocks, pool: Pool::new(0..BLOCKS) }
    }

    pub(super) fn private() -> std::io::Result<Self> {
        let (entries, in_blocks) =
            (fea_ebpf::direct::ENTRIES as usize, usize::from(BLOCKS) * BLOCK_ENTRIES);
        Ok(Self::new(
            Words::private(entries)?,
            Words::private(entries)?,
            Words::private(in_blocks)?,
        ))
    }

    fn entry(&self, index: usize) -> Entry {
        Entry::from_bits(self.entries.get(index))
    }

    /// The whole entries change first, since a short one may send the program to them.
    fn set_entries(&self, indexes: Range<usize>, entry: Entry) {
        self.entries.fill(indexes.clone(), entry.bits());
        self.short.fill(indexes, entry.short());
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

impl Direct<Ipv4> for Flat {
    fn usage(&self) -> Usage {
        self.pool.usage()
    }

    fn look_up(&self, address: Ipv4Addr) -> Option<GroupId> {
        let address = address.to_bits() as usize;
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

    fn stray(&self, prefixes: &Prefixes, net: Ipv4Net) -> Option<(Ipv4Addr, GroupId)> {
        let (group, mut stray) = (longest_match(prefixes, net), None);
        for_each_gap(prefixes, net, |Range { mut start, end }| {
            let short = Entry::Group(group).short();
            if start % BLOCK_ENTRIES == 0
                && short != fea_ebpf::direct::NOT_SHORT
                && end - start > 1 << 20
            {
                start = self.short.skip(start / BLOCK_ENTRIES..end / BLOCK_ENTRIES, short)
                    * BLOCK_ENTRIES;
            }
            while let Some(address) =
                u32::try_from(start).ok().map(Ipv4Addr::from).filter(|_| start < end)
            {
                let found = self.look_up(address).filter(|&found| found != group);
                stray = stray.or(found.map(|found| (address, found)));
                let divided = matches!(self.entry(start / BLOCK_ENTRIES), Entry::Block(_));
                start = (start + 1).next_multiple_of(if divided { 1 } else { BLOCK_ENTRIES });
            }
        });
        stray
    }

    fn update(&mut self, prefixes: &Prefixes, net: Ipv4Net) {
        if net.prefix_len() > STRIDE && !self.keep_block(prefixes, net) {
            return;
        }
        let group = longest_match(prefixes, net);
        for_each_gap(prefixes, net, |gap| self.paint(gap, group));
    }
}
