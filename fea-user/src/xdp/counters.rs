//! The program's counters, added up over all CPUs.

use aya::maps::{MapData, MapError, PerCpuArray, PerCpuHashMap, PerCpuValues};
use fea_ebpf::interface::{Slot, Traffic};
use fea_ebpf::outcome::{COUNTERS, Counter, Outcome, counted_at, counter_index};
use itertools::{Itertools, iproduct};

use super::program::Program;

pub(crate) struct Counters {
    /// The forwarded packets of all slots, and the other outcomes of the direct slots.
    direct: PerCpuArray<MapData, Counter>,
    /// The remaining outcomes, as far as they have occurred.
    more: PerCpuHashMap<MapData, u32, Counter>,
    traffic: PerCpuArray<MapData, Traffic>,
}

fn total<'a>(per_cpu: impl Iterator<Item = &'a Counter>) -> Counter {
    per_cpu.fold([0; 2], |[packets, bytes], one| [packets + one[0], bytes + one[1]])
}

/// Sets every CPU's value to zero, unless it is so already.
fn clear<V: aya::Pod + Default + PartialEq>(
    array: &mut PerCpuArray<MapData, V>,
    index: u32,
) -> anyhow::Result<()> {
    let per_cpu = array.get(&index, 0)?;
    if per_cpu.iter().any(|value| *value != V::default()) {
        array.set(index, vec![V::default(); per_cpu.len()].try_into()?, 0)?;
    }
    Ok(())
}

impl Counters {
    pub(super) fn new(program: &mut Program) -> anyhow::Result<Self> {
        Ok(Self {
            direct: program.take_map("COUNTERS")?.try_into()?,
            more: program.take_map("MORE_COUNTERS")?.try_into()?,
            traffic: program.take_map("TRAFFIC")?.try_into()?,
        })
    }

    /// The outcomes that have occurred in these `slots`, and some that have in others.
    pub(super) fn outcomes(
        &self,
        slots: impl Iterator<Item = Slot>,
    ) -> Result<Vec<(Slot, Outcome, Counter)>, MapError> {
        let mut all = Vec::new();
        for (slot, &outcome) in iproduct!(slots, Outcome::ALL) {
            if counter_index(slot, outcome) < COUNTERS {
                all.push((slot, outcome, self.outcome(slot, outcome)?));
            }
        }
        for entry in &self.more {
            let (index, per_cpu) = entry?;
            all.extend(
                counted_at(index).map(|(slot, outcome)| (slot, outcome, total(per_cpu.iter()))),
            );
        }
        all.retain(|(.., [packets, _])| *packets > 0);
        Ok(all)
    }

    fn outcome(&self, slot: Slot, outcome: Outcome) -> Result<Counter, MapError> {
        let index = counter_index(slot, outcome);
        match if index < COUNTERS { self.direct.get(&index, 0) } else { self.more.get(&index, 0) } {
            Err(MapError::KeyNotFound) => Ok(Counter::default()),
            per_cpu => Ok(total(per_cpu?.iter())),
        }
    }

    /// The frames of a slot that XDP has forwarded or dropped.
    pub(super) fn kept_from_kernel(&self, slot: Slot) -> Result<Counter, MapError> {
        let outcomes = [Outcome::Forwarded, Outcome::Blackhole, Outcome::Dropped];
        let counters: Vec<_> = outcomes.iter().map(|&one| self.outcome(slot, one)).try_collect()?;
        Ok(total(counters.iter()))
    }

    pub(super) fn traffic(&self, slot: Slot) -> Result<Traffic, MapError> {
        let per_cpu = self.traffic.get(&slot.0.into(), 0)?;
        Ok([0, 1].map(|direction| total(per_cpu.iter().map(|traffic| &traffic[direction]))))
    }

    /// Has a direct slot's counter go on from where an earlier layout's stood.
    pub(super) fn restore(
        &mut self,
        slot: Slot,
        outcome: Outcome,
        per_cpu: PerCpuValues<Counter>,
    ) -> Result<(), MapError> {
        self.direct.set(counter_index(slot, outcome), per_cpu, 0)
    }

    /// Makes a slot ready for another interface.
    pub(super) fn clear(&mut self, slot: Slot) -> anyhow::Result<()> {
        for index in Outcome::ALL.iter().map(|&outcome| counter_index(slot, outcome)) {
            if index < COUNTERS {
                clear(&mut self.direct, index)?;
            } else {
                // Most outcomes have never occurred, and so have no entry.
                drop(self.more.remove(&index));
            }
        }
        clear(&mut self.traffic, slot.0.into())
    }
}
