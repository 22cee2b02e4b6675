//! One family's forwarding table, and what its two outputs have yet to get. No I/O.
//!
//! It holds the RIB's winners and, beside them, what else the kernel would forward by: other
//! people's routes, the router's own addresses, and neighbours. From these it derives a
//! [`Verdict`] for XDP and an operation for the kernel, one changed prefix at a time.

mod backlog;
mod compare;
mod foreign;
mod learned;
mod mirror;
mod plan;
mod plans;
#[cfg(test)]
mod tests;
mod verdict;
mod watch;

use std::collections::BTreeSet;
use std::rc::Rc;

use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use xrl_interfaces::Family;

use crate::kernel::routes::Found;
use crate::kernel::{IfIndex, TableId, Version};
use backlog::KernelBacklog;
pub(crate) use compare::{Difference, Listing};
use learned::Learned;
pub(crate) use learned::{Lesson, MAIN_ORIGIN, OTHER_ORIGIN};
use mirror::Review;
pub(crate) use plan::{Hop, Owner, Paths, Plan, Surroundings, Verdict, Way};
pub(crate) use plans::{Identity, Plans};
pub(crate) use watch::Summary;

/// A winner of the RIB.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub plan: Rc<Plan>,
    pub metric: u32,
}

/// Whether the kernel has a route of ours for a prefix, or will once the writer has caught up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mirrored {
    No,
    Yes,
    /// It has turned the route down, so XDP must not follow it either.
    Refused,
}

struct Entry {
    plan: Rc<Plan>,
    metric: u32,
    mirrored: Mirrored,
}

impl Entry {
    /// Whether the kernel's route for this entry would do for `plan` too.
    fn stands_for<F: Family>(&self, plan: &Plan, review: &Review<F>) -> bool {
        self.mirrored == Mirrored::Yes
            && !review.is_on()
            && self.plan.effect().action == plan.effect().action
    }
}

pub(crate) struct Fib<F: Family> {
    routes: PrefixMap<F::Net, Entry>,
    /// Routes that are not ours, in the local table, the main table and the one that we write to.
    foreign: PrefixMap<F::Net, SmallVec<[Found; 1]>>,
    /// Those whose MAC address is known.
    neighbours: BTreeSet<(F::Addr, IfIndex)>,
    table: TableId,
    xdp_backlog: BTreeSet<F::Net>,
    kernel_backlog: KernelBacklog<F>,
    /// The prefix whose winner changed last.
    pub latest: Option<F::Net>,
    review: Review<F>,
    learned: Learned<F>,
    /// The prefixes that have changed, while anybody wants to know.
    watched: Option<BTreeSet<F::Net>>,
    /// The prefixes that have changed since the kernel's routes were last listed for a comparison.
    changed_since_listing: Option<BTreeSet<F::Net>>,
    /// What the kernel has turned down.
    refusals: BTreeSet<F::Net>,
    /// Where somebody else's route is in the way, and the RIB has yet to hear of that.
    conflicts: BTreeSet<F::Net>,
    /// Where the RIB wants that route overwritten.
    overruled: BTreeSet<F::Net>,
}

impl<F: Family> Fib<F> {
    pub(crate) fn new() -> Self {
        Self {
            routes: PrefixMap::new(),
            foreign: PrefixMap::new(),
            neighbours: BTreeSet::new(),
            table: TableId::MAIN,
            xdp_backlog: BTreeSet::new(),
            kernel_backlog: KernelBacklog::default(),
            latest: None,
            review: Review::default(),
            learned: Learned::default(),
            watched: None,
            changed_since_listing: None,
            refusals: BTreeSet::new(),
            conflicts: BTreeSet::new(),
            overruled: BTreeSet::new(),
        }
    }

    pub(crate) fn version() -> Version {
        Version::of(F::UNSPECIFIED)
    }

    pub(crate) fn len(&self) -> usize {
        self.routes.len()
    }

    pub(crate) fn table(&self) -> TableId {
        self.table
    }

    /// The prefixes that XDP, and the kernel, have yet to hear of.
    pub(crate) fn backlogs(&self) -> (usize, usize) {
        (self.xdp_backlog.len() + usize::from(self.review.is_on()), self.kernel_backlog.len())
    }

    /// The winner for exactly `net`, or with `longest` for the longest prefix that covers it.
    pub(crate) fn find(&self, net: F::Net, longest: bool) -> Option<(F::Net, Route)> {
        let (found, entry) =
            self.routes.get_lpm(&net).filter(|(found, _)| longest || *found == net)?;
        Some((found, Route { plan: Rc::clone(&entry.plan), metric: entry.metric }))
    }

    /// Every prefix that XDP may need an entry for, in no order, of which at least the first
    /// `count` that come after `last`.
    pub(crate) fn prefixes_after(
        &self,
        last: Option<F::Net>,
        count: usize,
    ) -> impl Iterator<Item = F::Net> {
        let from = last.unwrap_or_default();
        let ours = self.routes.iter_from(&from, last.is_none()).map(|(net, _)| net);
        let theirs = self.foreign.iter_from(&from, last.is_none()).map(|(net, _)| net);
        let hosts = self.neighbours.range((F::first(from), IfIndex(0))..);
        let hosts = hosts.map(|&(addr, _)| F::Net::from(addr)).filter(move |&net| Some(net) > last);
        ours.take(count).chain(theirs.take(count)).chain(hosts.take(count))
    }

    /// Sets or deletes a winner. Returns whether there was one before.
    pub(crate) fn set(&mut self, net: F::Net, route: Option<Route>) -> bool {
        self.latest = Some(net);
        let old = match route {
            Some(Route { plan, metric }) => {
                if let Some(entry) =
                    self.routes.get_mut(&net).filter(|entry| entry.stands_for(&plan, &self.review))
                {
                    (entry.plan, entry.metric) = (plan, metric);
                    self.touch(net);
                    return true;
                }
                self.routes.insert(net, Entry { plan, metric, mirrored: Mirrored::No })
            }
            None => self.routes.remove(&net),
        };
        self.refusals.remove(&net);
        self.kernel_backlog.add(net, old.as_ref().is_some_and(|old| old.mirrored == Mirrored::Yes));
        self.touch(net);
        old.is_some()
    }

    /// Takes on a route that an earlier run has left in the kernel, unless there is a winner.
    pub(crate) fn inherit(&mut self, net: F::Net, plan: Rc<Plan>) {
        match self.kernel_backlog.get_mut(net) {
            Some(present) => *present = true,
            None => {
                self.routes.insert(net, Entry { plan, metric: 0, mirrored: Mirrored::Yes });
            }
        }
        self.touch(net);
    }

    /// Returns how many there were.
    pub(crate) fn remove_where(&mut self, is_due: impl Fn(&Plan) -> bool) -> usize {
        let due: Vec<_> =
            self.routes.iter().filter(|(_, one)| is_due(&one.plan)).map(|(net, _)| net).collect();
        for &net in &due {
            self.set(net, None);
        }
        due.len()
    }

    /// Queues a prefix for XDP, and the neighbours whose route it may be.
    fn touch(&mut self, net: F::Net) {
        self.xdp_backlog.insert(net);
        for changed in [&mut self.watched, &mut self.changed_since_listing].into_iter().flatten() {
            changed.insert(net);
        }
        let within = (F::first(net), IfIndex(0))..=(F::last(net), IfIndex(u32::MAX));
        self.xdp_backlog.extend(self.neighbours.range(within).map(|&(addr, _)| F::Net::from(addr)));
    }

    /// Has our route for `net`, if there is one, written again.
    fn rewrite(&mut self, net: F::Net, present: Option<bool>) {
        if let Some(entry) = self.routes.get(&net) {
            let known = self.kernel_backlog.add(net, entry.mirrored == Mirrored::Yes);
            *known = present.unwrap_or(*known);
        }
        self.touch(net);
    }

    /// Queues everything for XDP, whose maps are new to us and hold the prefixes `held`.
    pub(crate) fn refill_xdp(&mut self, held: impl Iterator<Item = F::Net>) {
        let hosts = self.neighbours.iter().map(|&(addr, _)| F::Net::from(addr));
        self.xdp_backlog
            .extend(self.routes.keys().chain(self.foreign.keys()).chain(hosts).chain(held));
    }

    /// Writes all routes to another table. The caller empties the old one first.
    pub(crate) fn move_to(&mut self, table: TableId) {
        self.table = table;
        self.kernel_backlog = KernelBacklog::default();
        for net in self.routes.keys() {
            self.kernel_backlog.add(net, false);
        }
    }

    pub(crate) fn set_neighbour(&mut self, addr: F::Addr, link: IfIndex, known: bool) {
        let changed = if known {
            self.neighbours.insert((addr, link))
        } else {
            self.neighbours.remove(&(addr, link))
        };
        if changed {
            self.xdp_backlog.insert(F::Net::from(addr));
        }
    }

    pub(crate) fn forget_neighbours(&mut self) {
        let hosts =
            std::mem::take(&mut self.neighbours).into_iter().map(|(addr, _)| F::Net::from(addr));
        self.xdp_backlog.extend(hosts);
    }

    /// The next prefix whose entry in XDP may be out of date.
    pub(crate) fn next_for_xdp(&mut self) -> Option<F::Net> {
        self.xdp_backlog.pop_first()
    }

    pub(crate) fn is_due_for_xdp(&self, net: F::Net) -> bool {
        self.xdp_backlog.contains(&net)
    }

    pub(crate) fn is_due_for_kernel(&self, net: F::Net) -> bool {
        self.kernel_backlog.contains(net)
    }

    pub(crate) fn skip_xdp(&mut self) {
        self.xdp_backlog.clear();
    }
}
