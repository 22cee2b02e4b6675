//! Other daemons' routes that we learn: XDP follows those in the main table, and the RIB hears of all.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::groups::{MAIN_ORIGIN, NextHopGroup, OTHER_ORIGIN};
use crate::kernel::route::{KernelRoute, Priority, Protocol};
use crate::kernel::{TableId, XORP};

const RTPROT_KERNEL: u8 = 2;
const PROTOCOLS: [(&str, std::ops::RangeInclusive<u8>); 14] = [
    ("boot", 3..=3),
    ("static", 4..=4),
    ("ra", 9..=9),
    ("zebra", 11..=11),
    ("bird", 12..=12),
    ("dhcp", 16..=16),
    ("babel", 42..=42),
    ("bgp", 186..=186),
    ("isis", 187..=187),
    ("ospf", 188..=188),
    ("rip", 189..=189),
    ("frr", 11..=11),
    ("frr", 42..=42),
    ("frr", 186..=198),
];

/// Which of the kernel's routes are learned.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct LearningFilter {
    pub enabled: bool,
    /// Without any, it is the main table.
    pub tables: BTreeSet<TableId>,
    /// The protocol numbers by their configured names. Without any, it is all but the kernel's and ours.
    pub protocols: BTreeMap<String, Vec<Protocol>>,
}

impl LearningFilter {
    pub(super) fn accepts(&self, route: &KernelRoute) -> bool {
        let by_table = self.tables.contains(&route.table)
            || (self.tables.is_empty() && route.table == TableId::MAIN);
        let by_protocol = self.protocols.values().any(|numbers| numbers.contains(&route.protocol))
            || (self.protocols.is_empty() && ![RTPROT_KERNEL, XORP].contains(&route.protocol.0));
        self.enabled && by_table && by_protocol
    }

    /// Adds a protocol by its name or number.
    pub(crate) fn add_protocol(&mut self, name: &str) -> Result<(), String> {
        let named = PROTOCOLS.iter().filter(|known| known.0.eq_ignore_ascii_case(name));
        let number = name.parse().ok().filter(|number| ![RTPROT_KERNEL, XORP].contains(number));
        let numbers: Vec<_> =
            named.flat_map(|known| known.1.clone()).chain(number).map(Protocol).collect();
        if numbers.is_empty() {
            let names: BTreeSet<_> = PROTOCOLS.iter().map(|known| known.0).collect();
            let names = Vec::from_iter(names).join(", ");
            return Err(format!(
                "expected a protocol number other than {RTPROT_KERNEL} and {XORP}, or one of {names}"
            ));
        }
        self.protocols.insert(name.to_owned(), numbers);
        Ok(())
    }
}

pub(crate) struct LearnedRoute {
    table: TableId,
    pub priority: Priority,
    protocol: Protocol,
    digest: u32,
    /// The group does all that the route does.
    exact: bool,
    pub group: Rc<NextHopGroup>,
}

impl LearnedRoute {
    pub(super) fn new(route: &KernelRoute, group: Rc<NextHopGroup>, exact: bool) -> Self {
        let KernelRoute { table, priority, protocol, digest, .. } = *route;
        Self { table, priority, protocol, digest, exact, group }
    }

    fn is_in_place_of(&self, route: &KernelRoute) -> bool {
        (self.table, self.priority) == (route.table, route.priority)
    }
}

#[derive(Default)]
pub(crate) struct LearnedRoutes<F: Family> {
    routes: PrefixMap<F::Net, SmallVec<[LearnedRoute; 1]>>,
    /// What the RIB has yet to hear of, each with whether it is about the main table.
    unsent: BTreeSet<(F::Net, bool)>,
}

impl<F: Family> LearnedRoutes<F> {
    fn at(&self, net: F::Net) -> impl Iterator<Item = &LearnedRoute> {
        self.routes.get(&net).into_iter().flatten()
    }

    /// Puts `new`, or nothing, in the place of the kernel's `route`. Returns whether that may be a change.
    pub(super) fn set(
        &mut self,
        net: F::Net,
        route: &KernelRoute,
        new: Option<LearnedRoute>,
    ) -> bool {
        if new.is_none() && !self.routes.contains_key(&net) {
            return false;
        }
        let known = self.routes.entry(net).or_default();
        known.retain(|old| !old.is_in_place_of(route));
        known.extend(new);
        if known.is_empty() {
            self.routes.remove(&net);
        }
        self.unsent.insert((net, route.table == TableId::MAIN));
        true
    }

    /// Whether the route that we have learned in the place of `route` is another one.
    pub(super) fn has_other_than(&self, net: F::Net, route: &KernelRoute) -> bool {
        let mut in_place = self.at(net).filter(|old| old.is_in_place_of(route));
        in_place.any(|old| (old.protocol, old.digest) != (route.protocol, route.digest))
    }

    /// The group that does just what this route of the kernel does, if we have learned it.
    pub(super) fn group_of(&self, net: F::Net, route: &KernelRoute) -> Option<&NextHopGroup> {
        let is_it = |one: &&LearnedRoute| {
            one.exact && one.is_in_place_of(route) && one.digest == route.digest
        };
        self.at(net).find(is_it).map(|one| &*one.group)
    }

    /// Forgets all routes, and returns their prefixes.
    pub(super) fn clear(&mut self) -> Vec<F::Net> {
        self.resend();
        std::mem::take(&mut self.routes).keys().collect()
    }

    /// Queues every route for the RIB.
    pub(crate) fn resend(&mut self) {
        for (net, routes) in &self.routes {
            self.unsent.extend(routes.iter().map(|one| (net, one.table == TableId::MAIN)));
        }
    }

    pub(crate) fn unsent(&self) -> usize {
        self.unsent.len()
    }

    /// The next prefix for the RIB, the origin that it is about, and the best route there.
    pub(crate) fn next_for_rib(&mut self) -> Option<(F::Net, &'static str, Option<&LearnedRoute>)> {
        let (net, in_main) = self.unsent.pop_first()?;
        let routes = self.at(net).filter(|one| (one.table == TableId::MAIN) == in_main);
        let origin = if in_main { MAIN_ORIGIN } else { OTHER_ORIGIN };
        Some((net, origin, routes.min_by_key(|one| (one.priority, one.table.0))))
    }
}
