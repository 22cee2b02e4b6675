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

#[derive(Default)]
pub(super) struct RibQueue<F: Family>(BTreeSet<F::Net>);

impl<F: Family> RibQueue<F> {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn push(&mut self, net: F::Net) {
        self.0.insert(net);
    }

    pub(super) fn next_batch(&mut self, loc_rib: &LocRib<F>) -> Option<Batch<F>> {
        if self.0.is_empty() {
            return None;
        }
        let (mut batch, mut positions) = (Batch::default(), BTreeMap::new());
        for net in std::iter::from_fn(|| self.0.pop_first()).take(BATCH) {
            let Ok(selected) = loc_rib.selected(net) else { continue };
            let position = NextHopGroup::of(&selected).map_or(0, |group| {
                *positions.entry(group).or_insert_with_key(|group| {
                    batch.ways.push(group.clone());
                    u32::try_from(batch.ways.len()).unwrap_or(0)
                })
            });
            batch.networks.push(net);
            batch.choices.push(position);
        }
        Some(batch)
    }
}
