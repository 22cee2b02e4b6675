//! One family's plans: one copy of each, and which of them have changed.

use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::plan::{Hop, Owner, Plan, Surroundings, Way};

/// What makes two routes go the same way.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Identity {
    /// The RIB's number for their next hops, which may come to other paths later.
    Set(u64),
    Fixed(Way),
    /// One of the kernel's next-hop objects, and what it stands for now.
    Object(u32, Way),
}

#[derive(Default)]
pub(crate) struct Plans {
    current: HashMap<Identity, SmallVec<[Rc<Plan>; 1]>>,
    stale: Vec<Rc<Plan>>,
    /// The size at which unused plans are next dropped.
    limit: usize,
    /// Those whose routes must be written again.
    changed: Vec<Rc<Plan>>,
}

fn make(origin: (&str, u32), way: Way, world: &Surroundings<'_>) -> Rc<Plan> {
    static MADE: AtomicU64 = AtomicU64::new(0);
    Rc::new(Plan::new(Owner::Plan(MADE.fetch_add(1, Ordering::Relaxed)), origin, way, world))
}

fn is_used(plan: &Rc<Plan>) -> bool {
    Rc::strong_count(plan) > 1
}

impl Plans {
    /// The plan of a route from a protocol with that distance.
    pub(crate) fn share(
        &mut self,
        identity: Identity,
        origin: (&str, u32),
        way: &Way,
        world: &Surroundings<'_>,
    ) -> Rc<Plan> {
        if self.current.len() >= self.limit {
            self.drop_unused();
            self.limit = 2 * self.current.len() + 64;
        }
        let alike = self.current.entry(identity).or_default();
        if let Some(known) = alike.iter().find(|plan| (&*plan.origin, plan.distance) == origin) {
            return Rc::clone(known);
        }
        let plan = make(origin, way.clone(), world);
        alike.push(Rc::clone(&plan));
        plan
    }

    /// A plan that is stale from the start.
    pub(crate) fn inherit(
        &mut self,
        origin: (&str, u32),
        way: Way,
        world: &Surroundings<'_>,
    ) -> Rc<Plan> {
        let plan = make(origin, way, world);
        plan.stale.set(true);
        self.stale.push(Rc::clone(&plan));
        plan
    }

    fn drop_unused(&mut self) {
        self.stale.retain(is_used);
        self.current.retain(|_, alike| {
            alike.retain(|plan| is_used(plan));
            !alike.is_empty()
        });
    }

    /// Sends the routes of one of the RIB's sets this way.
    pub(crate) fn move_set(&mut self, set: u64, way: &Way, world: &Surroundings<'_>) {
        let alike = self.current.get(&Identity::Set(set)).into_iter().flatten();
        self.changed.extend(alike.filter(|plan| plan.set_way(way, world)).cloned());
    }

    /// Follows the links. The kernel may have dropped the routes by a hop that is `shaken`.
    pub(crate) fn refresh(&mut self, world: &Surroundings<'_>, shaken: impl Fn(&Hop) -> bool) {
        self.drop_unused();
        let all = self.current.values().flatten().chain(&self.stale);
        let is_due = |plan: &&Rc<Plan>| plan.refresh(world) || plan.way().hops.iter().any(&shaken);
        self.changed.extend(all.filter(is_due).cloned());
    }

    /// Any route may be missing from the kernel.
    pub(crate) fn doubt_all(&mut self) {
        self.changed.extend(self.current.values().flatten().chain(&self.stale).cloned());
    }

    /// Has the kernel forward for the plans that are `in_doubt`, given their next-hop object and
    /// their way. They stay so, and a route that is confirmed gets a new plan.
    pub(crate) fn suspend(&mut self, in_doubt: impl Fn(Option<u32>, &Way) -> bool) {
        let is_due = |identity: &Identity, _: &mut _| match identity {
            Identity::Object(id, way) => in_doubt(Some(*id), way),
            Identity::Fixed(way) => in_doubt(None, way),
            Identity::Set(_) => false,
        };
        for plan in self.current.extract_if(is_due).flat_map(|(_, alike)| alike) {
            plan.suspend();
            self.changed.push(plan);
        }
    }

    pub(crate) fn take_changed(&mut self) -> Vec<Rc<Plan>> {
        std::mem::take(&mut self.changed)
    }

    /// Their source is gone. What its successor announces gets new plans.
    pub(crate) fn make_stale(&mut self) {
        self.drop_unused();
        for plan in std::mem::take(&mut self.current).into_values().flatten() {
            plan.stale.set(true);
            self.stale.push(plan);
        }
    }

    pub(crate) fn stale_routes(&self) -> usize {
        self.stale.iter().map(|plan| Rc::strong_count(plan) - 1).sum()
    }
}
