//! Rewrites: an adjacency with all that follows from its interface, worked out by the FEA.
//!
//! A rewrite only saves the program some steps. Where an adjacency has none, the program goes from
//! the adjacency to its interface and on to the port.

use crate::MacBits;
use crate::group::Adjacency;
use crate::interface::{Flags, Interface, Slot};
use crate::vlan::{PriorityMap, Tag, TagHeader};

/// How packets are sent to one neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rewrite {
    pub adjacency: Adjacency,
    /// The MAC address of the adjacency's interface.
    pub source: MacBits,
    pub mtu4: u16,
    pub mtu6: u16,
    /// The tag of the adjacency's interface. Its protocol is zero unless that is a VLAN.
    pub tag: TagHeader,
    /// The index of the port's device.
    pub port: u32,
    pub port_slot: Slot,
    pub port_flags: Flags,
}

/// A rewrite in its map. The first word is zero where there is none. It is stored last, and cleared first.
pub type RewriteWords = [u64; 4];

impl Rewrite {
    /// Returns nothing if the way out differs from packet to packet, or takes more than one tag.
    /// `read` gives the interface in a slot.
    pub fn new(adjacency: Adjacency, read: impl Fn(Slot) -> Interface) -> Option<Self> {
        let interface = read(adjacency.port);
        let port_slot = if interface.is_vlan() { interface.next } else { adjacency.port };
        let port = read(port_slot);

        let is_fixed = interface.tags[1] == Tag::NONE
            && interface.egress_priorities[0] == PriorityMap::default()
            && !port.flags.contains(Flags::BOND);
        let can_send = (interface.flags & port.flags).contains(Flags::UP);
        (is_fixed && can_send).then_some(Self {
            adjacency,
            source: interface.mac,
            mtu4: interface.mtu4,
            mtu6: interface.mtu6,
            tag: interface.tags[0].header(0),
            port: port.ifindex,
            port_slot,
            port_flags: port.flags,
        })
    }

    /// Reads a rewrite that the FEA may be writing. Returns nothing if there is none, or if its first
    /// word has changed meanwhile.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "each cast takes one field")]
    pub fn read(load: impl Fn(usize) -> u64) -> Option<Self> {
        let [link, destination, source, settings] = [load(0), load(1), load(2), load(3)];
        if link == 0 || load(0) != link {
            return None;
        }
        let ((mac, slot), (source, port_slot)) =
            (MacBits::unpack(destination), MacBits::unpack(source));
        Some(Self {
            adjacency: Adjacency { port: Slot(slot), mac },
            source,
            mtu4: (link >> 32) as u16,
            mtu6: (link >> 48) as u16,
            tag: TagHeader { protocol: (settings >> 48) as u16, control: (settings >> 32) as u16 },
            port: link as u32,
            port_slot: Slot(port_slot),
            port_flags: Flags::from_bits_retain(settings as u32),
        })
    }

    pub fn words(self) -> RewriteWords {
        let TagHeader { protocol, control } = self.tag;
        [
            u64::from(self.port) | u64::from(self.mtu4) << 32 | u64::from(self.mtu6) << 48,
            self.adjacency.mac.pack(self.adjacency.port.0),
            self.source.pack(self.port_slot.0),
            u64::from(self.port_flags.bits())
                | u64::from(control) << 32
                | u64::from(protocol) << 48,
        ]
    }
}
