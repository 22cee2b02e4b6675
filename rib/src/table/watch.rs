//! Next hops whose watcher hears whether routes through them could be used.

use std::collections::BTreeMap;

use xrl_interfaces::Family;

use super::Table;
use super::hops::HopsId;
use crate::route::{Metric, Offer, Target};

/// What a watcher must be told.
#[derive(Debug, PartialEq, Eq)]
pub struct Sighting<F: Family> {
    pub target: String,
    pub gateway: F::Addr,
    /// That of the route to it, if it can be reached.
    pub metric: Option<Metric>,
}

struct Watch {
    /// Keeps the gateway resolved, as a route through it would.
    hops: HopsId,
    is_answered: bool,
    metric: Option<Metric>,
}

pub(super) struct Watches<F: Family> {
    all: BTreeMap<(String, F::Addr), Watch>,
    /// Some answer may have changed.
    pub are_due: bool,
}

impl<F: Family> Watches<F> {
    pub(super) fn new() -> Self {
        Self { all: BTreeMap::new(), are_due: false }
    }
}

impl<F: Family> Table<F> {
    pub fn watch(&mut self, target: &str, gateway: F::Addr, wanted: bool) {
        let key = (target.to_owned(), gateway);
        let old = if wanted {
            let hops = self.acquire_hops(&Offer::single(Target::Gateway(gateway), Metric(0)).hops);
            self.watches.are_due = true;
            self.watches.all.insert(key, Watch { hops, is_answered: false, metric: None })
        } else {
            self.watches.all.remove(&key)
        };
        if let Some(old) = old {
            self.hop_sets.release(old.hops);
        }
    }

    pub(super) fn forget_watchers(&mut self, is_dead: impl Fn(&str) -> bool) {
        for (_, watch) in self.watches.all.extract_if(.., |(target, _), _| is_dead(target)) {
            self.hop_sets.release(watch.hops);
        }
    }

    /// What watchers must be told since the last call.
    pub fn take_sightings(&mut self) -> Vec<Sighting<F>> {
        self.settle();
        if !std::mem::take(&mut self.watches.are_due) {
            return Vec::new();
        }
        let (mut all, mut sightings) = (std::mem::take(&mut self.watches.all), Vec::new());
        for ((target, gateway), watch) in &mut all {
            let metric = self.metric_to(*gateway);
            if (watch.is_answered, watch.metric) != (true, metric) {
                (watch.is_answered, watch.metric) = (true, metric);
                sightings.push(Sighting { target: target.clone(), gateway: *gateway, metric });
            }
        }
        self.watches.all = all;
        sightings
    }
}
