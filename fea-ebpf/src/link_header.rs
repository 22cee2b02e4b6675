//! The Ethernet header and the tags that a forwarded packet is sent with.

use crate::MacBits;
use crate::frame::{Frame, Words};
use crate::header::{Ethernet, Family};
use crate::interface::Interface;
use crate::rewrite::Rewrite;
use crate::vlan::{Tag, TagHeader};

/// The destination and the source address, which any tags follow.
pub type MacAddresses = [u16; 6];

pub struct LinkHeader {
    pub destination: MacBits,
    pub source: MacBits,
    /// The outer tag comes first.
    pub tags: [TagHeader; 2],
    tag_count: usize,
}

impl LinkHeader {
    /// The header with which `egress` sends a packet of this `priority` to a `neighbour`.
    #[inline(always)]
    pub fn new(egress: &Interface, neighbour: MacBits, priority: impl FnOnce() -> u8) -> Self {
        let mut header = Self {
            destination: neighbour,
            source: egress.mac,
            tags: Default::default(),
            tag_count: 0,
        };
        if egress.is_vlan() {
            let priority = priority();
            let tag =
                |at: usize| egress.tags[at].header(egress.egress_priorities[at].get(priority));
            (header.tags[0], header.tag_count) = (tag(0), 1);
            if egress.tags[1] != Tag::NONE {
                (header.tags[1], header.tag_count) = (tag(1), 2);
            }
        }
        header
    }

    #[inline(always)]
    pub fn of_rewrite(rewrite: &Rewrite) -> Self {
        Self {
            destination: rewrite.adjacency.mac,
            source: rewrite.source,
            tags: [rewrite.tag, TagHeader::default()],
            tag_count: (rewrite.tag.protocol != 0).into(),
        }
    }

    /// The header's length in bytes.
    #[inline(always)]
    pub fn length(&self) -> usize {
        size_of::<Ethernet>() + self.tag_count * size_of::<TagHeader>()
    }

    /// Writes the header, and counts the hop in the IP header that must lie right behind it.
    #[inline(always)]
    pub fn write<F: Family>(&self, frame: Frame<'_>) -> Option<()> {
        let [outer, inner] = self.tags;
        match self.tag_count {
            0 => self.write_with::<F, 1>(frame, [F::ETHER_TYPE]),
            1 => self.write_with::<F, 3>(frame, [outer.protocol, outer.control, F::ETHER_TYPE]),
            _ => self.write_with::<F, 5>(
                frame,
                [outer.protocol, outer.control, inner.protocol, inner.control, F::ETHER_TYPE],
            ),
        }
    }

    /// The `words` go between the addresses and the IP header.
    #[inline(always)]
    fn write_with<F: Family, const N: usize>(
        &self,
        frame: Frame<'_>,
        words: [u16; N],
    ) -> Option<()> {
        let (Headers::<F, N> { destination, source, tags_and_type, ip }, _) = frame.split()?;
        ip.count_hop();
        (*destination, *source, *tags_and_type) =
            (self.destination.words(), self.source.words(), words);
        Some(())
    }
}

/// All that forwarding rewrites, in one piece, so that one check covers its bounds.
#[repr(C)]
struct Headers<F, const N: usize> {
    destination: [u16; 3],
    source: [u16; 3],
    tags_and_type: [u16; N],
    ip: F,
}

// SAFETY: it is `repr(C)`, and each field consists of `u16`s.
unsafe impl<F: Words, const N: usize> Words for Headers<F, N> {}
