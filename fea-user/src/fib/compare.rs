//! Comparing the table with a listing of the kernel's routes, a slice at a time.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use xrl_interfaces::Family;

use super::{Fib, Mirrored};
use crate::kernel::TableId;
use crate::kernel::routes::{Action, Found, Nature, Priority};

/// What differs for one prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Difference {
    /// The kernel lacks our route, or has another with our protocol number.
    OurRoute,
    /// The kernel has other routes of other people than we know of.
    ForeignRoutes,
}

/// Hashes of one prefix's routes, which are all that a listing of a full table keeps.
#[derive(Default, PartialEq, Eq)]
struct Digests {
    ours: Option<u32>,
    foreign: BTreeSet<u32>,
}

impl Digests {
    fn add(&mut self, (is_ours, digest): (bool, u32)) {
        if is_ours {
            self.ours = Some(digest);
        } else {
            self.foreign.insert(digest);
        }
    }
}

/// Whether a route is in the place of ours and has our protocol number, and its hash.
#[expect(clippy::cast_possible_truncation, reason = "any part of a hash will do")]
fn digest<F: Family>(route: &Found, table: TableId) -> (bool, u32) {
    let place = (table, Priority::ours(Fib::<F>::version()));
    if route.is_tagged()
        && (route.table, route.priority) == place
        && route.nature != Nature::Conditional
    {
        return (true, route.digest);
    }
    (false, foldhash::quality::FixedState::default().hash_one(route) as u32)
}

/// The kernel's routes at one time, in the tables that the FIB follows.
pub(crate) struct Listing<F: Family> {
    table: TableId,
    /// Sorted by [`Self::finish`], with the next to be compared last.
    routes: Vec<(F::Net, (bool, u32))>,
    /// The last prefix that has been compared.
    through: Option<F::Net>,
}

impl<F: Family> Listing<F> {
    pub(crate) fn add(&mut self, net: F::Net, route: &Found) {
        if [TableId::MAIN, TableId::LOCAL, self.table].contains(&route.table) {
            self.routes.push((net, digest::<F>(route, self.table)));
        }
    }

    pub(crate) fn finish(&mut self) {
        self.routes.sort_unstable_by(|a, b| b.cmp(a));
    }
}

impl<F: Family> Fib<F> {
    /// Returns an empty listing for the caller to fill. Prefixes that change from now on are left
    /// out of the comparison, so the kernel must have all earlier changes.
    pub(crate) fn begin_comparison(&mut self) -> Listing<F> {
        self.changed_since_listing = Some(BTreeSet::new());
        Listing { table: self.table, routes: Vec::new(), through: None }
    }

    pub(crate) fn end_comparison(&mut self) {
        self.changed_since_listing = None;
    }

    /// Compares up to `count` more prefixes. Returns nothing when none are left.
    pub(crate) fn compare(
        &self,
        listing: &mut Listing<F>,
        count: usize,
    ) -> Option<Vec<(F::Net, Difference)>> {
        let changed = self.changed_since_listing.as_ref()?;
        let mut nets: BTreeSet<_> = self.prefixes_after(listing.through, count).collect();
        nets.extend(
            listing.routes.chunk_by(|a, b| a.0 == b.0).rev().take(count).map(|same| same[0].0),
        );
        nets.first()?;

        let mut differences = Vec::new();
        for net in nets.into_iter().take(count) {
            let mut listed = Digests::default();
            while let Some((_, route)) = listing.routes.pop_if(|route| route.0 == net) {
                listed.add(route);
            }
            listing.through = Some(net);

            let known = self.digests(net);
            if !changed.contains(&net) {
                differences
                    .extend((known.ours != listed.ours).then_some((net, Difference::OurRoute)));
                differences.extend(
                    (known.foreign != listed.foreign).then_some((net, Difference::ForeignRoutes)),
                );
            }
        }
        Some(differences)
    }

    fn digests(&self, net: F::Net) -> Digests {
        let mut digests = Digests::default();
        for route in self.foreign.get(&net).into_iter().flatten() {
            digests.add(digest::<F>(route, self.table));
        }
        if let Some(entry) = self.routes.get(&net).filter(|entry| entry.mirrored == Mirrored::Yes) {
            digests.ours = entry.plan.effect().action.as_ref().map(Action::digest);
        }
        digests
    }

    /// Forgets all other people's routes for a prefix, and has ours written again. The caller then
    /// adds those that the listing has. Returns false, and does nothing, if the listing is outdated.
    pub(crate) fn reset_prefix(&mut self, net: F::Net) -> bool {
        if self.changed_since_listing.as_ref().is_none_or(|changed| changed.contains(&net)) {
            return false;
        }
        for route in self.foreign.get(&net).cloned().unwrap_or_default() {
            self.learn(net, &route, None);
            self.foreign_deleted(net, route);
        }
        self.rewrite(net, Some(false));
        true
    }
}
