//! The best paths on their way to the RIB.

use std::collections::BTreeMap;

use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::Table;

/// Prefixes in one batch.
const BATCH: usize = 4096;

/// Where some routes lead.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Way<F: Family> {
    pub internal: bool,
    pub next_hops: SmallVec<[F::Addr; 2]>,
}

#[derive(Default)]
pub struct Batch<F: Family> {
    pub ways: Vec<Way<F>>,
    pub networks: Vec<F::Net>,
    /// For each network its way, counted from 1, or 0 if it has no route.
    pub choices: Vec<u32>,
}

impl<F: Family> Table<F> {
    pub(crate) fn rib_backlog(&self) -> usize {
        self.for_rib.len()
    }

    pub(crate) fn next_batch(&mut self) -> Option<Batch<F>> {
        if self.is_deferring || self.for_rib.is_empty() {
            return None;
        }
        let due: Vec<_> = std::iter::from_fn(|| self.for_rib.pop_first()).take(BATCH).collect();
        let (mut batch, mut known) = (Batch::default(), BTreeMap::new());
        for net in due {
            let Ok(chosen) = self.chosen(net) else { continue };
            let choice = chosen.first().map_or(0, |best| {
                let next_hops = chosen.iter().filter_map(|one| F::addr(one.attributes.next_hop));
                let mut way = Way {
                    internal: best.path.source.is_internal(),
                    next_hops: next_hops.collect(),
                };
                way.next_hops.sort_unstable();
                way.next_hops.dedup();
                *known.entry(way).or_insert_with_key(|way| {
                    batch.ways.push(way.clone());
                    u32::try_from(batch.ways.len()).unwrap_or(0)
                })
            });
            batch.networks.push(net);
            batch.choices.push(choice);
        }
        Some(batch)
    }
}
