//! The maps of the ports, bonds and VLANs, and the slot that each has in them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU16, AtomicU64};

use aya::maps::{HashMap, MapData, MapError};
use fea_ebpf::bond::{self, HashPolicy, MAX_MEMBERS, Members};
use fea_ebpf::header::Ethernet;
use fea_ebpf::interface::{
    DIRECT_SLOTS, Direction, Flags, INDEX_WORD, INTERFACES, Interface, InterfaceWords, PROBES,
    Slot, SlotKey, SlotValue, Traffic,
};
use fea_ebpf::outcome::{Counter, Outcome};
use fea_ebpf::vlan::{PriorityMap, Tag};

use super::counters::Counters;
use super::pool::Usage;
use super::program::Program;
use super::shared::Words;
use crate::kernel::IfIndex;

const INTERFACE_WORDS: usize = size_of::<InterfaceWords>() / size_of::<u64>();
const MEMBER_WORDS: usize = size_of::<Members>() / size_of::<u16>();

struct Entry {
    slot: Slot,
    /// Its key and its value in the hash map, if it is found through that.
    hashed: Option<(SlotKey, SlotValue)>,
}

pub(crate) struct InterfaceTable {
    words: Words<AtomicU64>,
    member_words: Words<AtomicU16>,
    slots: HashMap<MapData, u64, u64>,
    slot_cache: Words<AtomicU64>,
    pub(super) counters: Counters,
    entries: BTreeMap<IfIndex, Entry>,
    /// The free slots, each with whether it [is kept for ports](is_kept_for_ports).
    free: BTreeSet<(bool, u16)>,
    /// These slots are empty, but other entries may still name them.
    vacated: Vec<Slot>,
}

/// Some direct slots are given away last, so that a port that comes after many VLANs finds one.
fn is_kept_for_ports(slot: u16) -> bool {
    slot < DIRECT_SLOTS && slot.is_multiple_of(PROBES)
}

fn direct_slots(port: IfIndex) -> impl Iterator<Item = Slot> {
    (0..PROBES).map(move |probe| Slot::candidate(port.0, probe))
}

fn forget_cached(cache: &Words<AtomicU64>, key: SlotKey) {
    let place = key.cache_index() as usize;
    if key.cached_slot(cache.get(place)).is_some() {
        cache.set(place, 0);
    }
}

impl InterfaceTable {
    /// Interfaces that an earlier FEA has written keep their slots and counters.
    pub(super) fn new(program: &mut Program) -> anyhow::Result<Self> {
        let mut table = Self {
            words: program.words("INTERFACES")?,
            member_words: program.words("MEMBERS")?,
            slots: program.take_map("SLOTS")?.try_into()?,
            slot_cache: program.words("SLOT_CACHE")?,
            counters: Counters::new(program)?,
            entries: BTreeMap::new(),
            free: (0..INTERFACES).map(|slot| (is_kept_for_ports(slot), slot)).collect(),
            vacated: Vec::new(),
        };
        for slot in (0..INTERFACES).map(Slot) {
            if let index @ 1.. = table.read(slot).ifindex {
                table.claim(slot, IfIndex(index));
            }
        }

        for (key, value) in table.slots.iter().collect::<Result<Vec<_>, _>>()? {
            let value = SlotValue::from_bits(value);
            match table.entries.get_mut(&IfIndex(table.read(value.slot).ifindex)) {
                Some(entry) => entry.hashed = Some((SlotKey::from_bits(key), value)),
                None => table.slots.remove(&key)?,
            }
        }
        Ok(table)
    }

    /// Puts an interface into the slot that it had in an earlier layout.
    pub(super) fn restore(&mut self, slot: Slot, interface: Interface) {
        self.claim(slot, IfIndex(interface.ifindex));
        self.write(interface);
    }

    fn claim(&mut self, slot: Slot, index: IfIndex) {
        self.free.remove(&(is_kept_for_ports(slot.0), slot.0));
        self.entries.insert(index, Entry { slot, hashed: None });
    }

    /// Finds an interface a slot, if it has none. It does nothing until it is written.
    pub(crate) fn admit(&mut self, index: IfIndex, is_port: bool) -> Option<Slot> {
        self.slot(index).or_else(|| {
            let is_free = |slot: &Slot| self.free.contains(&(is_kept_for_ports(slot.0), slot.0));
            let direct = direct_slots(index).filter(|_| is_port).find(is_free);
            let slot = direct.or(self.free.first().map(|&(_, slot)| Slot(slot)))?;
            self.claim(slot, index);
            Some(slot)
        })
    }

    pub(crate) fn slot(&self, index: IfIndex) -> Option<Slot> {
        self.entries.get(&index).map(|entry| entry.slot)
    }

    /// An interface as the program finds it. A slot without one gives the index zero.
    pub(crate) fn read(&self, slot: Slot) -> Interface {
        let start = usize::from(slot.0) * INTERFACE_WORDS;
        let read = || Interface::read(|word| self.words.get(start + word));
        (slot.0 < INTERFACES).then(read).flatten().unwrap_or_default()
    }

    pub(crate) fn get(&self, index: IfIndex) -> Option<Interface> {
        self.slot(index).map(|slot| self.read(slot))
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = Interface> {
        self.entries.values().map(|entry| self.read(entry.slot))
    }

    /// Writes an interface that has been admitted, in the order that [`Interface::read`] relies on.
    pub(crate) fn write(&self, interface: Interface) {
        if let Some(slot) = self.slot(IfIndex(interface.ifindex)) {
            for (word, value) in interface.words().into_iter().enumerate().rev() {
                self.words.set(usize::from(slot.0) * INTERFACE_WORDS + word, value);
            }
        }
    }

    /// Has the frames that arrive on a port find it.
    pub(crate) fn list_port(&mut self, port: IfIndex) -> Result<(), MapError> {
        if direct_slots(port).any(|slot| Some(slot) == self.slot(port)) {
            return Ok(());
        }
        self.list(port, SlotKey { ifindex: port.0, tag: Tag::NONE }, PriorityMap::default())
    }

    /// Has the frames with this key find an interface.
    pub(crate) fn list(
        &mut self,
        index: IfIndex,
        key: SlotKey,
        ingress_priorities: PriorityMap,
    ) -> Result<(), MapError> {
        let Some(entry) = self.entries.get_mut(&index) else { return Ok(()) };
        let value = SlotValue { slot: entry.slot, ingress_priorities };
        if entry.hashed != Some((key, value)) {
            if let Some((old, _)) = entry.hashed.take() {
                forget_cached(&self.slot_cache, old);
                if old != key {
                    self.slots.remove(&old.bits())?;
                }
            }
            self.slots.insert(key.bits(), value.bits(), 0)?;
            entry.hashed = Some((key, value));
        }

        let place = key.cache_index() as usize;
        if ingress_priorities == PriorityMap::default() && self.slot_cache.get(place) == 0 {
            self.slot_cache.set(place, key.cache_entry(value.slot));
        }
        Ok(())
    }

    /// The port or bond that a VLAN stands on, or any other interface itself.
    pub(crate) fn lowest(&self, interface: Interface) -> Interface {
        if interface.is_vlan() { self.read(interface.next) } else { interface }
    }

    /// Where an interface's members begin, if it is a bond.
    fn members_of(&self, interface: Interface) -> Option<usize> {
        let slot = self.slot(IfIndex(interface.ifindex))?;
        interface.flags.contains(Flags::BOND).then_some(usize::from(slot.0) * MEMBER_WORDS)
    }

    pub(crate) fn hash_policy(&self, bond: Interface) -> Option<HashPolicy> {
        Some(HashPolicy(self.member_words.get(self.members_of(bond)? + bond::POLICY)))
    }

    /// The ports that an interface sends by, as the program finds them.
    pub(crate) fn egress_ports(&self, interface: Interface) -> Vec<Interface> {
        let lowest = self.lowest(interface);
        let Some(start) = self.members_of(lowest) else { return vec![lowest] };
        let count = usize::from(self.member_words.get(start + bond::COUNT)).min(MAX_MEMBERS);
        let member = |position| {
            self.read(Slot(self.member_words.get(start + bond::FIRST_MEMBER + position)))
        };
        (0..count).map(member).collect()
    }

    /// With more than [`MAX_MEMBERS`] the kernel forwards. The count comes last, so that a packet
    /// never reads beyond the slots that are valid.
    pub(crate) fn write_members(&self, bond: Slot, policy: HashPolicy, members: &[Slot]) {
        let start = usize::from(bond.0 % INTERFACES) * MEMBER_WORDS;
        let members = if members.len() <= MAX_MEMBERS { members } else { &[] };
        for (position, member) in members.iter().enumerate() {
            self.member_words.set(start + bond::FIRST_MEMBER + position, member.0);
        }
        self.member_words.set(start + bond::POLICY, policy.0);
        self.member_words.set(start + bond::COUNT, members.len().try_into().unwrap_or_default());
    }

    /// Takes every interface that is not `kept` out. Its slot is free after [`Self::free_vacated`].
    pub(crate) fn retain(&mut self, kept: impl Fn(IfIndex) -> bool) {
        for (_, Entry { slot, hashed }) in self.entries.extract_if(.., |&index, _| !kept(index)) {
            if let Some((key, _)) = hashed {
                forget_cached(&self.slot_cache, key);
                drop(self.slots.remove(&key.bits()));
            }
            let start = usize::from(slot.0) * INTERFACE_WORDS;
            self.words.set(start + INDEX_WORD, 0);
            self.words.fill(start..start + INTERFACE_WORDS, 0);
            self.vacated.push(slot);
        }
    }

    /// No entry or adjacency may name a vacated slot any more. Returns whether there were any.
    pub(crate) fn free_vacated(&mut self) -> bool {
        let were_any = !self.vacated.is_empty();
        for slot in self.vacated.drain(..) {
            if let Err(error) = self.counters.clear(slot) {
                tracing::warn!(
                    "cannot clear the counters of an interface that has gone: {error:#}"
                );
            }
            self.free.insert((is_kept_for_ports(slot.0), slot.0));
        }
        were_any
    }

    pub(super) fn usage(&self) -> Usage {
        Usage { used: self.entries.len(), capacity: INTERFACES.into() }
    }

    /// The outcomes that have occurred on each interface.
    pub(crate) fn outcomes(&self) -> Result<Vec<(IfIndex, Outcome, Counter)>, MapError> {
        let counted = self.counters.outcomes(self.entries.values().map(|entry| entry.slot))?;
        let by_index =
            |(slot, outcome, counter)| (IfIndex(self.read(slot).ifindex), outcome, counter);
        let mut all: Vec<_> =
            counted.into_iter().map(by_index).filter(|one| one.0.0 != 0).collect();
        all.sort_by_key(|&(index, outcome, _)| (index, outcome as u64));
        Ok(all)
    }

    /// What each interface has received and sent without the kernel counting it.
    pub(crate) fn traffic(&self) -> Result<BTreeMap<IfIndex, Traffic>, MapError> {
        let mut all = BTreeMap::new();
        for (&index, entry) in &self.entries {
            let mut traffic = self.counters.traffic(entry.slot)?;
            if self.read(entry.slot).is_vlan() {
                // A VLAN counts what it receives without the Ethernet header.
                let [packets, bytes] = self.counters.kept_from_kernel(entry.slot)?;
                let headers = packets * size_of::<Ethernet>() as u64;
                traffic[Direction::Received as usize] = [packets, bytes.saturating_sub(headers)];
            }
            all.insert(index, traffic);
        }
        Ok(all)
    }
}
