//! The prefixes whose selected paths the RIB has yet to get.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::decision::Candidates;
use super::loc_rib::LocRib;

/// The most prefixes in one batch.
const BATCH: usize = 4096;

/// The next hops that share the traffic of some routes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NextHopGroup<F: Family> {
    /// The best path is from an internal peer.
    pub internal: bool,
    pub next_hops: SmallVec<[F::Addr; 2]>,
}

impl<F: Family> NextHopGroup<F> {
    fn of(selected: &Candidates<'_>) -> Option<Self> {
        let internal = selected.first()?.path.source.is_internal();
        let next_hops = selected.iter().filter_map(|one| F::addr(one.attributes.next_hop));
        let mut group = Self { internal, next_hops: next_hops.collect() };
        group.next_hops.sort_unstable();
        group.next_hops.dedup();
        Some(group)
    }
}

/// Changed routes for the RIB.
#[derive(Default)]
pub struct Batch<F: Family> {
    /// The next-hop groups that the routes use.
    pub ways: Vec<NextHopGroup<F>>,
    pub networks: Vec<F::Net>,
    /// For each network, the position of its group counted from 1, or 0 if it has no route.
    pub choices: Vec<u32>,
}

/// Changed routes for the RIB, with what it is to fall back on.
#[derive(Default)]
pub struct BatchWithBackups<F: Family> {
    pub batch: Batch<F>,
    /// For each of the batch's groups, the next hop that takes over when the group's own is lost.
    pub backups: Vec<Option<F::Addr>>,
}

#[derive(Default)]
pub(super) struct RibQueue<F: Family>(BTreeSet<F::Net>);

impl<F: Family> RibQueue<F> {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn push(&mut self, net: F::Net) {
        self.0.insert(net);
    }

    pub(super) fn next_batch(&mut self, loc_rib: &LocRib<F>) -> Option<BatchWithBackups<F>> {
        if self.0.is_empty() {
            return None;
        }
        let (mut batch, mut backups, mut positions) =
            (Batch::default(), Vec::new(), BTreeMap::new());
        for net in std::iter::from_fn(|| self.0.pop_first()).take(BATCH) {
            let Ok(selected) = loc_rib.selected(net) else { continue };
            let position = NextHopGroup::of(&selected).map_or(0, |group| {
                // Several next hops back each other up.
                let is_needed =
                    |backup: &F::Addr| matches!(group.next_hops[..], [only] if only != *backup);
                let backup = loc_rib.backup(net).and_then(F::addr).filter(is_needed);
                *positions.entry((group, backup)).or_insert_with_key(|(group, backup)| {
                    batch.ways.push(group.clone());
                    backups.push(*backup);
                    u32::try_from(batch.ways.len()).unwrap_or(0)
                })
            });
            batch.networks.push(net);
            batch.choices.push(position);
        }
        Some(BatchWithBackups { batch, backups })
    }
}
