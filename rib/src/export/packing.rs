//! Routes as the lists that `fea_routes/0.1` takes.

use std::rc::Rc;

use foldhash::HashMap;
use xrl_interfaces::Family;

use crate::route::{Origin, Path, Paths, SetId};
use crate::table::{Batch, Change, GroupUpdate};

/// The arguments of `update4` or `update6`.
#[derive(Default)]
pub(crate) struct FeaUpdate<'a, F: Family> {
    pub clear: bool,
    pub sets: Vec<u64>,
    pub protocols: Vec<&'a str>,
    pub distances: Vec<u32>,
    pub hop_counts: Vec<u32>,
    pub paths: Vec<&'a Path<F>>,
    pub networks: Vec<F::Net>,
    pub groups: Vec<u32>,
    pub metrics: Vec<u32>,
}

/// The most paths that the FEA takes in a group. Recursion can multiply a route's paths beyond it.
const MAX_PATHS: usize = 256;

fn count(count: usize) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

impl<'a, F: Family> FeaUpdate<'a, F> {
    pub(super) fn of_batch(batch: &'a Batch<F>) -> Self {
        let (mut update, mut known) =
            (Self { clear: batch.begins_dump, ..Self::default() }, HashMap::default());
        for Change { net, new, .. } in &batch.changes {
            let group = new.as_ref().map_or(0, |route| {
                let add = || update.add_group(route.set, &route.paths, Some(&route.origin));
                *known.entry((route.set, Rc::as_ptr(&route.origin))).or_insert_with(add)
            });
            update.networks.push(*net);
            update.groups.push(group);
            update.metrics.push(new.as_ref().map_or(0, |route| route.metric.0));
        }
        update
    }

    pub(super) fn of_groups(updates: &'a [GroupUpdate<F>]) -> Self {
        let mut update = Self::default();
        for (set, paths) in updates {
            update.add_group(*set, paths, None);
        }
        update
    }

    /// Adds a next-hop group, and returns its position, counted from 1.
    fn add_group(&mut self, set: SetId, paths: &'a Paths<F>, origin: Option<&'a Origin>) -> u32 {
        self.sets.push(set.0);
        self.protocols.push(origin.map_or("", |origin| &origin.protocol));
        self.distances.push(origin.map_or(0, |origin| origin.distance.0.into()));
        self.hop_counts.push(count(paths.len().min(MAX_PATHS)));
        self.paths.extend(paths.iter().take(MAX_PATHS));
        count(self.sets.len())
    }
}
