//! The maps that say which frames the program copies, and the rings that bring the copies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU32, AtomicU64};

use aya::maps::{MapData, PerCpuArray, RingBuf};
use fea_ebpf::cbpf::{Instruction, MAX_INSTRUCTIONS};
use fea_ebpf::sample::{
    CAPTURE_RING_BYTES, CAPTURE_TALLY, MAX_CAPTURES, SFLOW_RING_BYTES, Sample, Tally, control,
};

use super::interfaces::InterfaceTable;
use super::program::Program;
use super::shared::Words;
use crate::kernel::IfIndex;

/// The frames that the program is to copy.
#[derive(Default, PartialEq, Eq)]
pub(crate) struct Selection {
    /// sFlow's sampling rate on each port that has one.
    pub rates: BTreeMap<IfIndex, u32>,
    /// It passes whatever some capture wants, and is empty while nobody captures.
    pub filter: Vec<Instruction>,
    /// The interfaces that captures are limited to, or nothing if one of them takes all.
    pub interfaces: Option<BTreeSet<IfIndex>>,
}

impl Selection {
    pub(crate) fn is_empty(&self) -> bool {
        self.rates.is_empty() && self.filter.is_empty()
    }
}

pub(crate) struct SampleMaps {
    control: Words<AtomicU32>,
    filter: Words<AtomicU64>,
    rates: Words<AtomicU64>,
    tallies: PerCpuArray<MapData, Tally>,
    capture_ring: RingBuf<MapData>,
    sflow_ring: RingBuf<MapData>,

    running_filter: Vec<Instruction>,
    /// The index of the half of the map that the next filter goes into.
    free_half: usize,
    /// The ports that sFlow samples, by their slots.
    sources: BTreeMap<u32, IfIndex>,
    /// For each tally, the drops that have been reported.
    reported_drops: BTreeMap<u32, u64>,
}

impl SampleMaps {
    pub(super) fn new(program: &mut Program) -> anyhow::Result<Self> {
        Ok(Self {
            control: program.words("CAPTURE_CONTROL")?,
            filter: program.words("CAPTURE_FILTER")?,
            rates: program.words("SFLOW_RATES")?,
            tallies: program.take_map("SAMPLE_TALLIES")?.try_into()?,
            capture_ring: program.take_map("CAPTURE_RING")?.try_into()?,
            sflow_ring: program.take_map("SFLOW_RING")?.try_into()?,
            running_filter: Vec::new(),
            free_half: 0,
            sources: BTreeMap::new(),
            reported_drops: BTreeMap::new(),
        })
    }

    /// Has the program copy what is selected. It must be repeated when slots change.
    pub(crate) fn select(&mut self, selection: &Selection, table: &InterfaceTable) {
        self.set_rates(&selection.rates, table);
        self.set_interfaces(selection.interfaces.as_ref());
        if self.running_filter != selection.filter {
            self.set_filter(&selection.filter);
        }
    }

    fn set_rates(&mut self, wanted: &BTreeMap<IfIndex, u32>, table: &InterfaceTable) {
        let slot_of = |&index: &IfIndex| Some((u32::from(table.slot(index)?.0), index));
        let sources: BTreeMap<_, _> = wanted.keys().filter_map(slot_of).collect();
        for &slot in self.sources.keys().filter(|slot| !sources.contains_key(slot)) {
            self.rates.set(slot as usize, 0);
        }
        for (&slot, index) in &sources {
            self.rates.set(slot as usize, wanted[index].into());
        }
        self.sources = sources;
    }

    fn set_interfaces(&self, wanted: Option<&BTreeSet<IfIndex>>) {
        // While the list changes, the program takes every interface and so misses no frame.
        self.control.set(control::ANY_INTERFACE, 1);
        let mut indexes = wanted.into_iter().flatten();
        for word in control::INTERFACES..control::INTERFACES + MAX_CAPTURES {
            self.control.set(word, indexes.next().map_or(control::UNUSED, |index| index.0));
        }
        self.control.set(control::ANY_INTERFACE, wanted.is_none().into());
    }

    #[expect(clippy::cast_possible_truncation, reason = "the map is small")]
    fn set_filter(&mut self, filter: &[Instruction]) {
        let start = self.free_half * MAX_INSTRUCTIONS;
        for (index, instruction) in (start..start + MAX_INSTRUCTIONS).zip(filter) {
            self.filter.set(index, instruction.bits());
        }
        self.control.set(control::FILTER, if filter.is_empty() { 0 } else { start as u32 + 1 });
        (self.running_filter, self.free_half) = (filter.to_vec(), 1 - self.free_half);
    }

    /// Takes the frames that have been copied for captures. Returns how many have found no room.
    pub(crate) fn take_captured(&mut self, each: impl FnMut(Sample, &[u8])) -> u64 {
        drain(&mut self.capture_ring, CAPTURE_RING_BYTES, each);
        self.new_drops(CAPTURE_TALLY)
    }

    /// Takes sFlow's samples. Returns how many of each port have found no room.
    pub(crate) fn take_sampled(&mut self, each: impl FnMut(Sample, &[u8])) -> Vec<(IfIndex, u64)> {
        let bytes = drain(&mut self.sflow_ring, SFLOW_RING_BYTES, each);
        // A ring that was far from full has dropped nothing, and each tally takes a system call.
        if bytes < SFLOW_RING_BYTES as usize / 2 {
            return Vec::new();
        }
        let sources = self.sources.clone().into_iter();
        sources.map(|(slot, index)| (index, self.new_drops(slot))).collect()
    }

    fn new_drops(&mut self, tally: u32) -> u64 {
        let Ok(per_cpu) = self.tallies.get(&tally, 0) else { return 0 };
        let total = per_cpu.iter().map(|[_, dropped]| dropped).sum();
        total - self.reported_drops.insert(tally, total).unwrap_or(0)
    }
}

/// Reads one ringful at most, since the program may write as fast as we read. Returns the bytes read.
fn drain(ring: &mut RingBuf<MapData>, size: u32, mut each: impl FnMut(Sample, &[u8])) -> usize {
    let mut bytes = 0;
    while bytes < size as usize
        && let Some(record) = ring.next()
    {
        bytes += record.len();
        if let Some((sample, frame)) = Sample::parse(&record) {
            each(sample, frame);
        }
    }
    bytes
}
