//! The maps of the filters: the compiled rules, and their counters.

use aya::maps::{Array, ArrayOfMaps, MapData, MapError, PerCpuArray};
use fea_ebpf::filter::{COUNTERS, COUNTERS_PER_VALUE, Counters, Page};
use fea_ebpf::outcome::Counter;

use super::program::Program;

/// Lets maps of any length take each other's place.
const BPF_F_INNER_MAP: u32 = 1 << 12;

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Value(Page);

// SAFETY: a page is an array of integers.
unsafe impl aya::Pod for Value {}

pub(crate) struct FilterMaps {
    rules: ArrayOfMaps<MapData, Array<MapData, Value>>,
    counters: PerCpuArray<MapData, Counters>,
}

impl FilterMaps {
    pub(super) fn new(program: &mut Program) -> anyhow::Result<Self> {
        Ok(Self {
            rules: program.take_map("FILTER")?.try_into()?,
            counters: program.take_map("RULE_COUNTERS")?.try_into()?,
        })
    }

    /// Replaces the rules between two packets. It returns once no packet uses the old ones.
    pub(crate) fn install(&mut self, pages: &[Page]) -> anyhow::Result<()> {
        let mut map = Array::create(pages.len().try_into()?, BPF_F_INNER_MAP)?;
        for (index, page) in (0..).zip(pages) {
            map.set(index, Value(*page), 0)?;
        }
        Ok(self.rules.set(0, &map, 0)?)
    }

    /// All counters by their numbers, each summed over the CPUs.
    pub(crate) fn counters(&self) -> Result<Vec<Counter>, MapError> {
        let mut totals = vec![[0; 2]; COUNTERS];
        for (index, totals) in (0..).zip(totals.chunks_mut(COUNTERS_PER_VALUE)) {
            for of_one_cpu in self.counters.get(&index, 0)?.iter() {
                for (total, [packets, bytes]) in totals.iter_mut().zip(of_one_cpu) {
                    *total = [total[0] + packets, total[1] + bytes];
                }
            }
        }
        Ok(totals)
    }
}
