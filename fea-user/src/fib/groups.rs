//! Next-hop groups: what many routes have in common, kept once.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use compact_str::CompactString;
use foldhash::HashMap;
use smallvec::SmallVec;

use super::next_hops::{GroupKey, InterfaceState, NextHopSet, Resolution, Verdict};

/// The RIB's name for the learned routes of the main table, which are never written back.
pub(crate) const MAIN_ORIGIN: &str = "kernel";
/// The RIB's name for the learned routes of other tables, which are copied to ours if they win.
pub(crate) const OTHER_ORIGIN: &str = "kernel-table";

/// The protocol that a route comes from.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub protocol: &'a str,
    pub distance: u32,
}

#[derive(Debug)]
pub(crate) struct NextHopGroup {
    pub key: GroupKey,
    pub protocol: CompactString,
    pub distance: u32,
    next_hops: RefCell<NextHopSet>,
    resolution: RefCell<Resolution>,
    /// The source of its routes is gone, and they are only retained.
    is_stale: Cell<bool>,
    /// Its routes are written again until the table's rescan has finished this lap.
    pub(super) due_through: Cell<u64>,
    /// How many of the table's winners use it.
    pub(super) winners: Cell<usize>,
}

impl NextHopGroup {
    fn new(origin: Origin<'_>, next_hops: NextHopSet, interfaces: InterfaceState<'_>) -> Rc<Self> {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let group = Self {
            key: GroupKey::Group(MADE.fetch_add(1, Ordering::Relaxed)),
            protocol: origin.protocol.into(),
            distance: origin.distance,
            next_hops: next_hops.into(),
            resolution: Resolution { verdict: Verdict::Kernel, action: None }.into(),
            is_stale: false.into(),
            due_through: 0.into(),
            winners: 0.into(),
        };
        group.resolve(interfaces);
        Rc::new(group)
    }

    /// Whether its routes come from the kernel's main table, and so are not written there.
    pub(super) fn is_the_kernels(&self) -> bool {
        self.protocol == "connected" || self.protocol == MAIN_ORIGIN
    }

    pub(crate) fn is_stale(&self) -> bool {
        self.is_stale.get()
    }

    pub(crate) fn next_hops(&self) -> Ref<'_, NextHopSet> {
        self.next_hops.borrow()
    }

    pub(crate) fn resolution(&self) -> Ref<'_, Resolution> {
        self.resolution.borrow()
    }

    /// Returns whether the resolution has changed.
    fn set_next_hops(&self, next_hops: &NextHopSet, interfaces: InterfaceState<'_>) -> bool {
        if *self.next_hops() == *next_hops {
            return false;
        }
        self.next_hops.replace(next_hops.clone());
        self.resolve(interfaces)
    }

    /// Resolves the next hops again. Returns whether the result has changed.
    fn resolve(&self, interfaces: InterfaceState<'_>) -> bool {
        let mut new = self.next_hops().resolve(self.key.clone(), interfaces);
        new.action = new.action.filter(|_| !self.is_the_kernels());
        self.resolution.replace(new) != *self.resolution()
    }
}

/// What makes routes share a group.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum GroupIdentity {
    /// The RIB's number for their next hops, which may resolve differently later.
    RibSet(u64),
    /// Next hops that never change.
    Fixed(NextHopSet),
    /// One of the kernel's next-hop objects, and what it stands for now.
    Object(u32, NextHopSet),
}

type Changed = Vec<Rc<NextHopGroup>>;

/// One family's groups. A method that changes some returns them.
#[derive(Default)]
pub(super) struct NextHopGroups {
    current: HashMap<GroupIdentity, SmallVec<[Rc<NextHopGroup>; 1]>>,
    stale: Vec<Rc<NextHopGroup>>,
    /// The size at which unused groups are next dropped.
    limit: usize,
}

fn is_used(group: &Rc<NextHopGroup>) -> bool {
    Rc::strong_count(group) > 1
}

impl NextHopGroups {
    /// Finds or makes the group for a route.
    pub(super) fn share(
        &mut self,
        identity: GroupIdentity,
        origin: Origin<'_>,
        next_hops: &NextHopSet,
        interfaces: InterfaceState<'_>,
    ) -> Rc<NextHopGroup> {
        if self.current.len() >= self.limit {
            self.drop_unused();
            self.limit = 2 * self.current.len() + 64;
        }

        let alike = self.current.entry(identity).or_default();
        let is_it = |group: &&Rc<NextHopGroup>| {
            group.protocol == origin.protocol && group.distance == origin.distance
        };
        if let Some(known) = alike.iter().find(is_it) {
            return Rc::clone(known);
        }
        let group = NextHopGroup::new(origin, next_hops.clone(), interfaces);
        alike.push(Rc::clone(&group));
        group
    }

    /// Makes a group for routes that an earlier run has left. It is stale from the start.
    pub(super) fn retained(
        &mut self,
        next_hops: NextHopSet,
        interfaces: InterfaceState<'_>,
    ) -> Rc<NextHopGroup> {
        let group =
            NextHopGroup::new(Origin { protocol: "stale", distance: 255 }, next_hops, interfaces);
        group.is_stale.set(true);
        self.stale.push(Rc::clone(&group));
        group
    }

    fn drop_unused(&mut self) {
        self.stale.retain(is_used);
        self.current.retain(|_, alike| {
            alike.retain(|group| is_used(group));
            !alike.is_empty()
        });
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Rc<NextHopGroup>> {
        self.current.values().flatten().chain(&self.stale)
    }

    /// Gives the groups of one of the RIB's sets these next hops.
    pub(super) fn move_set(
        &self,
        set: u64,
        next_hops: &NextHopSet,
        interfaces: InterfaceState<'_>,
    ) -> Changed {
        let alike = self.current.get(&GroupIdentity::RibSet(set)).into_iter().flatten();
        alike.filter(|group| group.set_next_hops(next_hops, interfaces)).cloned().collect()
    }

    /// Resolves every group again. One whose next hops are `in_doubt` counts as changed in any case.
    pub(super) fn resolve(
        &mut self,
        interfaces: InterfaceState<'_>,
        in_doubt: impl Fn(&NextHopSet) -> bool,
    ) -> Changed {
        self.drop_unused();
        self.all()
            .filter(|group| group.resolve(interfaces) || in_doubt(&group.next_hops()))
            .cloned()
            .collect()
    }

    /// Has the kernel forward for the groups that are `in_doubt`, given their next-hop object and
    /// their next hops. They stay so, and a route that is confirmed gets a new group.
    pub(super) fn suspend(
        &mut self,
        in_doubt: impl Fn(Option<u32>, &NextHopSet) -> bool,
    ) -> Changed {
        let is_due = |identity: &GroupIdentity, _: &mut _| match identity {
            GroupIdentity::Object(id, next_hops) => in_doubt(Some(*id), next_hops),
            GroupIdentity::Fixed(next_hops) => in_doubt(None, next_hops),
            GroupIdentity::RibSet(_) => false,
        };
        let suspended: Changed =
            self.current.extract_if(is_due).flat_map(|(_, alike)| alike).collect();
        for group in &suspended {
            group.resolution.borrow_mut().verdict = Verdict::Kernel;
        }
        suspended
    }

    /// Marks all groups as stale, since the RIB is gone. What its successor announces gets new ones.
    pub(super) fn make_stale(&mut self) {
        self.drop_unused();
        for group in std::mem::take(&mut self.current).into_values().flatten() {
            group.is_stale.set(true);
            self.stale.push(group);
        }
    }

    pub(super) fn stale_routes(&self) -> usize {
        self.stale.iter().map(|group| group.winners.get()).sum()
    }
}
