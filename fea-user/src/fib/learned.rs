//! Other daemons' routes that we learn: XDP follows those in the main table, and the RIB hears of all.

use std::collections::BTreeSet;
use std::rc::Rc;

use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::{Fib, Plan};
use crate::kernel::TableId;
use crate::kernel::routes::{Found, Installer, Priority};

/// The RIB's name for the routes of the main table, which are never written back.
pub(crate) const MAIN_ORIGIN: &str = "kernel";
/// And for those of other tables, which are copied to ours if they win.
pub(crate) const OTHER_ORIGIN: &str = "kernel-table";

pub(crate) struct Lesson {
    pub table: TableId,
    pub priority: Priority,
    installer: Installer,
    digest: u32,
    /// The plan does all that the route does.
    exact: bool,
    pub plan: Rc<Plan>,
}

#[derive(Default)]
pub(super) struct Learned<F: Family> {
    routes: PrefixMap<F::Net, SmallVec<[Lesson; 1]>>,
    /// What the RIB has yet to hear of, each with whether it is about the main table.
    backlog: BTreeSet<(F::Net, bool)>,
}

impl<F: Family> Fib<F> {
    /// Follows a route that has been added or, without a plan, deleted.
    pub(crate) fn learn(&mut self, net: F::Net, route: &Found, plan: Option<(Rc<Plan>, bool)>) {
        if plan.is_none() && !self.learned.routes.contains_key(&net) {
            return;
        }
        let Found { table, priority, installer, digest, .. } = *route;
        let lessons = self.learned.routes.entry(net).or_default();
        lessons.retain(|old| (old.table, old.priority) != (table, priority));
        lessons.extend(plan.map(|(plan, exact)| Lesson {
            table,
            priority,
            installer,
            digest,
            exact,
            plan,
        }));
        if lessons.is_empty() {
            self.learned.routes.remove(&net);
        }
        self.learned.backlog.insert((net, table == TableId::MAIN));
        self.touch(net);
    }

    /// Returns whether the route is not the one that we know in its place, which leaves a doubt.
    pub(crate) fn unlearn(&mut self, net: F::Net, route: &Found) -> bool {
        let in_place = self
            .lessons(net)
            .find(|old| (old.table, old.priority) == (route.table, route.priority));
        let Some(is_it) =
            in_place.map(|old| (old.installer, old.digest) == (route.installer, route.digest))
        else {
            return false;
        };
        self.learn(net, route, None);
        !is_it
    }

    fn lessons(&self, net: F::Net) -> impl Iterator<Item = &Lesson> {
        self.learned.routes.get(&net).into_iter().flatten()
    }

    /// The plan that does just what this route of the kernel does, if we have learned it.
    pub(super) fn plan_of(&self, net: F::Net, route: &Found) -> Option<&Plan> {
        let is_it = |one: &&Lesson| {
            one.exact
                && (one.table, one.priority, one.digest)
                    == (route.table, route.priority, route.digest)
        };
        self.lessons(net).find(is_it).map(|lesson| &*lesson.plan)
    }

    pub(crate) fn forget_lessons(&mut self) {
        self.teach_again();
        for net in std::mem::take(&mut self.learned.routes).keys() {
            self.touch(net);
        }
    }

    /// Queues everything for the RIB.
    pub(crate) fn teach_again(&mut self) {
        let Learned { routes, backlog } = &mut self.learned;
        backlog.extend(
            routes.iter().flat_map(|(net, all)| {
                all.iter().map(move |one| (net, one.table == TableId::MAIN))
            }),
        );
    }

    pub(crate) fn untaught(&self) -> usize {
        self.learned.backlog.len()
    }

    /// The next prefix for the RIB, the origin that it is about, and the best route there.
    pub(crate) fn next_lesson(&mut self) -> Option<(F::Net, &'static str, Option<&Lesson>)> {
        let (net, in_main) = self.learned.backlog.pop_first()?;
        let theirs = self.lessons(net).filter(|one| (one.table == TableId::MAIN) == in_main);
        Some((
            net,
            if in_main { MAIN_ORIGIN } else { OTHER_ORIGIN },
            theirs.min_by_key(|one| (one.priority, one.table.0)),
        ))
    }
}
