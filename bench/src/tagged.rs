//! A VLAN on each of the lab's ports, for measuring the cost of a tagged packet.
//!
//! The entries are written straight into the router's maps, as its FEA would write them, so that the
//! measurement also runs on a kernel without 802.1Q.

use anyhow::Context;
use aya::maps::{Array, HashMap, Map, MapData};
use fea_ebpf::interface::{INTERFACES, Interface, InterfaceWords, Slot, SlotKey, SlotValue};
use fea_ebpf::rewrite::{Rewrite, RewriteWords};
use fea_ebpf::vlan::{PriorityMap, Tag};

use crate::lab::Router;
use crate::witness;

/// A frame leaves with the tag that it came with, and so can go round again.
const VLAN_ID: u16 = 10;
const TAG: Tag = Tag::new(VLAN_ID, false);
/// The last slots are free in the lab's router.
const INGRESS_VLAN: Slot = Slot(INTERFACES - 1);
const EGRESS_PORT: Slot = Slot(INTERFACES - 2);

/// The frame with the VLAN's tag.
pub(crate) fn tagged(frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &VLAN_ID.to_be_bytes(), &frame[12..]].concat()
}

/// Dropping it leaves the maps as they were.
pub(crate) struct Vlans {
    interfaces: Array<MapData, InterfaceWords>,
    slots: HashMap<MapData, u64, u64>,
    slot_cache: Array<MapData, u64>,
    rewrites: Array<MapData, RewriteWords>,
    key: SlotKey,
    egress: (Slot, Interface),
}

impl Vlans {
    /// The caller must be in the router's namespace.
    pub(crate) fn insert(router: &Router) -> anyhow::Result<Self> {
        let program = witness::program(router.status()?.program_id)?;
        let array = |name| witness::map(&program, name).map(Map::Array);
        let interfaces = Array::try_from(array("INTERFACES")?)?;
        let (slot_cache, rewrites) =
            (array("SLOT_CACHE")?.try_into()?, array("REWRITES")?.try_into()?);
        let slots = HashMap::try_from(Map::HashMap(witness::map(&program, "SLOTS")?))?;
        let [(ingress_slot, ingress), (egress_slot, egress)] =
            [find(&interfaces, "r0")?, find(&interfaces, "r1")?];

        let key = SlotKey { ifindex: ingress.ifindex, tag: TAG };
        let mut vlans =
            Self { interfaces, slots, slot_cache, rewrites, key, egress: (egress_slot, egress) };
        let vlan_on = |port: Interface, next| Interface { next, tags: [TAG, Tag::NONE], ..port };
        vlans.write(INGRESS_VLAN, vlan_on(ingress, ingress_slot))?;
        // The adjacencies name the outgoing port's slot, so its VLAN takes that.
        vlans.write(EGRESS_PORT, egress)?;
        vlans.write(egress_slot, vlan_on(egress, EGRESS_PORT))?;

        let value = SlotValue { slot: INGRESS_VLAN, ingress_priorities: PriorityMap::default() };
        vlans.slots.insert(key.bits(), value.bits(), 0)?;
        vlans.slot_cache.set(key.cache_index(), key.cache_entry(INGRESS_VLAN), 0)?;
        vlans.update_rewrites()?;
        Ok(vlans)
    }

    fn update_rewrites(&mut self) -> anyhow::Result<()> {
        let read = |slot: Slot| {
            self.interfaces.get(&slot.0.into(), 0).map(Interface::from_words).unwrap_or_default()
        };
        for index in 0..self.rewrites.len() {
            let words = self.rewrites.get(&index, 0)?;
            if let Some(old) = Rewrite::read(|word| words[word]) {
                let new = Rewrite::new(old.adjacency, read)
                    .context("a neighbour has lost its rewrite")?;
                self.rewrites.set(index, new.words(), 0)?;
            }
        }
        Ok(())
    }

    fn write(&mut self, slot: Slot, interface: Interface) -> anyhow::Result<()> {
        Ok(self.interfaces.set(slot.0.into(), interface.words(), 0)?)
    }
}

fn find(
    interfaces: &Array<MapData, InterfaceWords>,
    name: &str,
) -> anyhow::Result<(Slot, Interface)> {
    let ifindex = nix::net::if_::if_nametoindex(name)?;
    let mut all = (0..).map(Slot).zip(interfaces.iter().flatten().map(Interface::from_words));
    all.find(|(_, one)| one.ifindex == ifindex).with_context(|| format!("the maps lack {name}"))
}

impl Drop for Vlans {
    fn drop(&mut self) {
        drop(self.slots.remove(&self.key.bits()));
        let free = Interface::default();
        for (slot, interface) in [self.egress, (INGRESS_VLAN, free), (EGRESS_PORT, free)] {
            drop(self.write(slot, interface));
        }
        drop(self.slot_cache.set(self.key.cache_index(), 0, 0));
        drop(self.update_rewrites());
    }
}
