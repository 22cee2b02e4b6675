//! Routes as the lists that `fea_routes/0.1` takes.

use std::rc::Rc;

use foldhash::HashMap;
use xrl_interfaces::Family;

use crate::route::{Origin, Path, Paths, SetId};
use crate::table::{Batch, Change, Move};

#[derive(Default)]
pub(super) struct Packed<'a, F: Family> {
    pub clear: bool,
    pub sets: Vec<u64>,
    pub protocols: Vec<&'a str>,
    pub distances: Vec<u32>,
    pub hop_counts: Vec<u32>,
    pub paths: Vec<&'a Path<F>>,
    pub networks: Vec<F::Net>,
    pub plans: Vec<u32>,
    pub metrics: Vec<u32>,
}

/// The FEA's limit. Recursion can multiply a route's paths beyond it.
const MAX_PATHS: usize = 256;

fn count(count: usize) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

impl<'a, F: Family> Packed<'a, F> {
    pub(super) fn of_batch(batch: &'a Batch<F>) -> Self {
        let (mut packed, mut known) =
            (Self { clear: batch.begins_dump, ..Self::default() }, HashMap::default());
        for Change { net, new, .. } in &batch.changes {
            let plan = new.as_ref().map_or(0, |route| {
                let add = || packed.add_plan(route.set, &route.paths, Some(&route.origin));
                *known.entry((route.set, Rc::as_ptr(&route.origin))).or_insert_with(add)
            });
            packed.networks.push(*net);
            packed.plans.push(plan);
            packed.metrics.push(new.as_ref().map_or(0, |route| route.metric.0));
        }
        packed
    }

    pub(super) fn of_moves(moves: &'a [Move<F>]) -> Self {
        let mut packed = Self::default();
        for (set, paths) in moves {
            packed.add_plan(*set, paths, None);
        }
        packed
    }

    /// Returns its number.
    fn add_plan(&mut self, set: SetId, paths: &'a Paths<F>, origin: Option<&'a Origin>) -> u32 {
        self.sets.push(set.0);
        self.protocols.push(origin.map_or("", |origin| &origin.protocol));
        self.distances.push(origin.map_or(0, |origin| origin.distance.0.into()));
        self.hop_counts.push(count(paths.len().min(MAX_PATHS)));
        self.paths.extend(paths.iter().take(MAX_PATHS));
        count(self.sets.len())
    }
}
