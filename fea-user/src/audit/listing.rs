//! Comparing one family's table with a listing of the kernel's routes, a slice at a time. No I/O.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use xrl_interfaces::Family;

use crate::fib::{InKernel, Placement, Routes, Table};
use crate::kernel::route::KernelRoute;

/// What differs for one prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Difference {
    /// The kernel lacks our route, or has another with our protocol number.
    OurRoute,
    /// The kernel has other routes of other people than we know of.
    ForeignRoutes,
}

/// The hash of a route, which is all that the listing of a full table keeps.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Digest {
    /// The route is in the place of ours, and has our protocol number.
    Ours(u32),
    Foreign(u32),
}

impl Digest {
    #[expect(clippy::cast_possible_truncation, reason = "any part of a hash will do")]
    fn of(route: &KernelRoute, placement: Placement) -> Self {
        if route.is_tagged() && placement.holds(route) {
            return Self::Ours(route.digest);
        }
        Self::Foreign(foldhash::quality::FixedState::default().hash_one(route) as u32)
    }
}

/// The kernel's routes at one time, in the tables that the FIB follows.
pub(super) struct Listing<F: Family> {
    placement: Placement,
    /// After [`Self::finish`] they are sorted, with the next to be compared last.
    routes: Vec<(F::Net, Digest)>,
    /// The last prefix that has been compared.
    through: Option<F::Net>,
}

impl<F: Family> Listing<F> {
    /// Begins an empty listing. The prefixes that change from now on are left out of the comparison,
    /// so the kernel must have all earlier changes.
    pub(super) fn begin(table: &mut Table<F>) -> Self {
        table.changes.since_listing = Some(BTreeSet::new());
        Self { placement: table.routes().placement, routes: Vec::new(), through: None }
    }

    pub(super) fn add(&mut self, net: F::Net, route: &KernelRoute) {
        if self.placement.is_followed(route) {
            self.routes.push((net, Digest::of(route, self.placement)));
        }
    }

    pub(super) fn finish(&mut self) {
        self.routes.sort_unstable_by(|a, b| b.cmp(a));
    }

    /// Compares up to `count` more prefixes. Returns nothing when none are left.
    pub(super) fn compare(
        &mut self,
        table: &Table<F>,
        count: usize,
    ) -> Option<Vec<(F::Net, Difference)>> {
        let mut nets: BTreeSet<_> = table.routes().prefixes_after(self.through, count).collect();
        nets.extend(
            self.routes.chunk_by(|a, b| a.0 == b.0).rev().take(count).map(|same| same[0].0),
        );
        nets.first()?;

        let mut differences = Vec::new();
        for net in nets.into_iter().take(count) {
            self.through = Some(net);
            let listed = std::iter::from_fn(|| self.routes.pop_if(|route| route.0 == net));
            let listed: BTreeSet<Digest> = listed.map(|route| route.1).collect();
            if !is_unchanged(table, net) {
                continue;
            }
            differences.extend(listed.symmetric_difference(&known(table.routes(), net)).map(
                |digest| match digest {
                    Digest::Ours(_) => (net, Difference::OurRoute),
                    Digest::Foreign(_) => (net, Difference::ForeignRoutes),
                },
            ));
        }
        Some(differences)
    }
}

/// Whether the listing that is under way can still be trusted about a prefix.
pub(super) fn is_unchanged<F: Family>(table: &Table<F>, net: F::Net) -> bool {
    table.changes.since_listing.as_ref().is_some_and(|changed| !changed.contains(&net))
}

fn known<F: Family>(routes: &Routes<F>, net: F::Net) -> BTreeSet<Digest> {
    let written = routes.winners.get(&net).filter(|winner| winner.in_kernel == InKernel::Yes);
    let ours = written.and_then(|winner| Some(Digest::Ours(winner.action()?.digest())));
    routes
        .foreign
        .at(net)
        .iter()
        .map(|route| Digest::of(route, routes.placement))
        .chain(ours)
        .collect()
}

#[cfg(test)]
mod tests {
    use xrl_interfaces::Ipv4;

    use super::*;
    use crate::fib::{GroupIdentity, InterfaceState, NextHopSet, Origin, Route};

    #[test]
    fn a_route_of_ours_that_the_kernel_lacks_is_found_unless_it_has_changed_meanwhile() {
        let (config, links, mut table) = <(_, _, Table<Ipv4>)>::default();
        let (origin, blackhole) =
            (Origin { protocol: "static", distance: 1 }, NextHopSet::default());
        let group = table.group(
            GroupIdentity::RibSet(1),
            origin,
            &blackhole,
            InterfaceState { config: &config, links: &links },
        );
        let [lost, changed] = ["192.0.2.0/25", "192.0.2.128/25"].map(|net| net.parse().unwrap());
        for net in [lost, changed] {
            table.set(net, Some(Route { group: group.clone(), metric: 0 }));
        }
        table.next_for_kernel(2);

        let mut listing = Listing::begin(&mut table);
        table.set(changed, Some(Route { group, metric: 1 }));
        assert_eq!(listing.compare(&table, 9), Some(vec![(lost, Difference::OurRoute)]));
        assert_eq!(listing.compare(&table, 9), None);
    }
}
