//! Next-hop tracking: telling protocols whether a next hop is reachable, and at what IGP metric.

use std::collections::BTreeMap;

use xrl_interfaces::Family;

use super::groups::GroupId;
use crate::route::Metric;

/// A change that a target which tracks a next hop must be told of.
#[derive(Debug, PartialEq, Eq)]
pub struct NextHopUpdate<F: Family> {
    pub target: String,
    pub gateway: F::Addr,
    /// The metric of the route to the gateway, if it is reachable.
    pub metric: Option<Metric>,
}

struct Tracked {
    /// A reference that keeps the gateway resolved, as a route through it would.
    group: GroupId,
    is_reported: bool,
    metric: Option<Metric>,
}

pub(super) struct NextHopTracker<F: Family> {
    tracked: BTreeMap<(String, F::Addr), Tracked>,
    /// Some metric may have changed since the last updates were taken.
    is_dirty: bool,
}

impl<F: Family> Default for NextHopTracker<F> {
    fn default() -> Self {
        Self { tracked: BTreeMap::new(), is_dirty: false }
    }
}

impl<F: Family> NextHopTracker<F> {
    /// Begins to track a gateway. Returns the group of an earlier request, for the caller to release.
    pub(super) fn insert(
        &mut self,
        target: &str,
        gateway: F::Addr,
        group: GroupId,
    ) -> Option<GroupId> {
        self.invalidate();
        let tracked = Tracked { group, is_reported: false, metric: None };
        self.tracked.insert((target.to_owned(), gateway), tracked).map(|old| old.group)
    }

    /// Stops tracking a gateway. Returns its group, for the caller to release.
    pub(super) fn remove(&mut self, target: &str, gateway: F::Addr) -> Option<GroupId> {
        self.tracked.remove(&(target.to_owned(), gateway)).map(|old| old.group)
    }

    /// Stops tracking for dead targets. Returns their groups, for the caller to release.
    pub(super) fn forget(&mut self, is_dead: impl Fn(&str) -> bool) -> Vec<GroupId> {
        let ended = self.tracked.extract_if(.., |(target, _), _| is_dead(target));
        ended.map(|(_, tracked)| tracked.group).collect()
    }

    pub(super) fn invalidate(&mut self) {
        self.is_dirty = true;
    }

    pub(super) fn take_updates(
        &mut self,
        metric_to: impl Fn(F::Addr) -> Option<Metric>,
    ) -> Vec<NextHopUpdate<F>> {
        let mut updates = Vec::new();
        if !std::mem::take(&mut self.is_dirty) {
            return updates;
        }
        for ((target, gateway), tracked) in &mut self.tracked {
            let metric = metric_to(*gateway);
            if !tracked.is_reported || tracked.metric != metric {
                (tracked.is_reported, tracked.metric) = (true, metric);
                updates.push(NextHopUpdate { target: target.clone(), gateway: *gateway, metric });
            }
        }
        updates
    }
}

#[cfg(test)]
mod tests {
    use xrl_interfaces::Ipv4;

    use super::super::fixtures::{store_with, via};
    use super::*;

    #[test]
    fn a_next_hop_is_reported_at_first_and_then_only_when_it_changes() {
        let (mut resolver, routes) = store_with(&[]);
        let (group, _) = resolver.acquire(&routes, &via("192.0.2.1").hops);
        let mut tracker = NextHopTracker::<Ipv4>::default();
        tracker.insert("bgp", [192, 0, 2, 1].into(), group);
        for (metric, updates) in [(None, 1), (None, 0), (Some(Metric(5)), 1), (Some(Metric(5)), 0)]
        {
            assert_eq!(tracker.take_updates(|_| metric).len(), updates);
            tracker.invalidate();
        }
        assert_eq!(tracker.forget(|target| target == "bgp"), [group]);
    }
}
