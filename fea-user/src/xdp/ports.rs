//! The ports map, the counters that go with it, and the program's attachments.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;

use aya::maps::{MapData, MapError, PerCpuArray};
use aya::programs::links::{FdLink, PinnedLink};
use fea_ebpf::outcome::{Counter, Outcome, counter_index};
use fea_ebpf::port::{Flags, PORTS, PROBES, Port, PortSlot, PortWord};

use super::Attachment;
use super::pins::{self, Pins};
use super::program::Program;
use super::shared::Words;
use crate::kernel::IfIndex;

struct PortEntry {
    slot: PortSlot,
    link: Option<(Attachment, FdLink)>,
    pin: Option<PathBuf>,
    /// What the slot's counters stood at when this port got it.
    earlier: Vec<Counter>,
}

impl PortEntry {
    fn detach(&mut self) {
        self.pin.take().inspect(|path| pins::remove_link(path));
        self.link = None;
    }
}

/// The ports map. Its stores come in the order that [`Port::read`] relies on.
struct Slots(Words<AtomicU64>);

impl Slots {
    fn index(slot: PortSlot, word: PortWord) -> usize {
        2 * usize::from(slot.0 % PORTS) + word as usize
    }

    fn read(&self, slot: PortSlot) -> Port {
        Port::read(|word| self.0.get(Self::index(slot, word))).unwrap_or_default()
    }

    /// The slot must be clear, or hold this interface already.
    fn write(&self, slot: PortSlot, port: Port) {
        let [link, settings] = port.words();
        self.0.set(Self::index(slot, PortWord::Settings), settings);
        self.0.set(Self::index(slot, PortWord::Link), link);
    }

    fn clear(&self, slot: PortSlot) {
        self.0.set(Self::index(slot, PortWord::Link), 0);
        self.0.set(Self::index(slot, PortWord::Settings), 0);
    }
}

pub(crate) struct Ports {
    slots: Slots,
    counters: PerCpuArray<MapData, Counter>,
    entries: BTreeMap<IfIndex, PortEntry>,
}

impl Ports {
    /// Ports that an earlier FEA has written keep their slots and counters.
    pub(super) fn new(words: Words<AtomicU64>, counters: PerCpuArray<MapData, Counter>) -> Self {
        let mut ports = Self { slots: Slots(words), counters, entries: BTreeMap::new() };
        for slot in (0..PORTS).map(PortSlot) {
            if let index @ 1.. = ports.read(slot).ifindex {
                let earlier = vec![[0; 2]; Outcome::ALL.len()];
                ports
                    .entries
                    .insert(IfIndex(index), PortEntry { slot, link: None, pin: None, earlier });
            }
        }
        ports
    }

    /// Puts `program` behind each pinned link whose interface still exists.
    pub(super) fn take_over(&mut self, program: &mut Program, pins: &Pins) {
        for (path, index, attachment) in pins.links() {
            let link = PinnedLink::from_pin(&path).map_err(anyhow::Error::from);
            let link = link.and_then(|link| program.take_over(link.into()));
            match (link, self.admit(index).and_then(|_| self.entries.get_mut(&index))) {
                (Ok(link), Some(entry)) => {
                    (entry.link, entry.pin) = (Some((attachment, link)), Some(path));
                }
                _ => pins::remove_link(&path),
            }
        }
    }

    /// Pins the links that are not yet. One that cannot be is lost, and must be attached again.
    pub(super) fn pin(&mut self, pins: &Pins) -> anyhow::Result<()> {
        for (&index, entry) in self.entries.iter_mut().filter(|(_, one)| one.pin.is_none()) {
            if let Some((attachment, link)) = entry.link.take() {
                let path = pins.link_path(index, attachment);
                entry.link = Some((attachment, link.pin(&path)?.into()));
                entry.pin = Some(path);
            }
        }
        Ok(())
    }

    pub(super) fn forget_pins(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.pin = None);
    }

    pub(crate) fn slot(&self, index: IfIndex) -> Option<PortSlot> {
        self.entries.get(&index).map(|entry| entry.slot)
    }

    /// A port as the program finds it.
    pub(crate) fn read(&self, slot: PortSlot) -> Port {
        self.slots.read(slot)
    }

    /// The ports that the program runs on.
    pub(crate) fn attached(&self) -> Vec<Port> {
        let running = self.entries.values().filter(|entry| entry.link.is_some());
        running.map(|entry| self.read(entry.slot)).collect()
    }

    /// Finds a port a slot, if it has none. It does nothing until it is written.
    pub(crate) fn admit(&mut self, index: IfIndex) -> Option<PortSlot> {
        self.slot(index).or_else(|| {
            let is_free = |slot: &PortSlot| self.entries.values().all(|entry| entry.slot != *slot);
            let slot =
                (0..PROBES).map(|probe| PortSlot::candidate(index.0, probe)).find(is_free)?;
            let earlier = self.totals(slot).ok()?;
            self.entries.insert(index, PortEntry { slot, link: None, pin: None, earlier });
            Some(slot)
        })
    }

    pub(crate) fn write(&self, port: Port) {
        if let Some(slot) = self.slot(IfIndex(port.ifindex)) {
            self.slots.write(slot, port);
        }
    }

    /// Detaches from, and forgets, every port that is not `kept`.
    pub(crate) fn retain(&mut self, kept: impl Fn(IfIndex) -> bool) {
        let gone: Vec<_> = self.entries.extract_if(.., |&index, _| !kept(index)).collect();
        for (_, mut entry) in gone {
            self.slots.clear(entry.slot);
            entry.detach();
        }
    }

    pub(crate) fn attachment(&self, index: IfIndex) -> Option<Attachment> {
        self.entries.get(&index)?.link.as_ref().map(|link| link.0)
    }

    /// Stops frames from being redirected to a port, and then takes the program off it.
    pub(crate) fn detach(&mut self, index: IfIndex) {
        if let Some(slot) = self.slot(index).filter(|_| self.attachment(index).is_some()) {
            let port = self.read(slot);
            self.slots.write(slot, Port { flags: port.flags - Flags::TAKES_REDIRECTS, ..port });
            self.entries.entry(index).and_modify(PortEntry::detach);
        }
    }

    /// Attaches the program, unless the port has it.
    pub(crate) fn attach(
        &mut self,
        program: &mut Program,
        index: IfIndex,
        wanted: Attachment,
    ) -> io::Result<()> {
        if let Some(entry) = self.entries.get_mut(&index).filter(|one| one.link.is_none()) {
            entry.link = Some((wanted, program.attach(index.0, wanted == Attachment::Generic)?));
        }
        Ok(())
    }

    fn totals(&self, slot: PortSlot) -> Result<Vec<Counter>, MapError> {
        let total = |&outcome| {
            let per_cpu = self.counters.get(&counter_index(slot, outcome), 0)?;
            Ok([0, 1].map(|field| per_cpu.iter().map(|counter| counter[field]).sum()))
        };
        Outcome::ALL.iter().map(total).collect()
    }

    /// The counters that are not zero.
    pub(crate) fn counters(&self) -> Result<Vec<(IfIndex, Outcome, Counter)>, MapError> {
        let mut all = Vec::new();
        for (&index, entry) in &self.entries {
            let totals = self.totals(entry.slot)?.into_iter().zip(&entry.earlier);
            let own = totals.map(|(now, earlier)| [now[0] - earlier[0], now[1] - earlier[1]]);
            all.extend(
                Outcome::ALL
                    .iter()
                    .zip(own)
                    .filter(|(_, own)| own[0] > 0)
                    .map(|(&outcome, own)| (index, outcome, own)),
            );
        }
        Ok(all)
    }
}
