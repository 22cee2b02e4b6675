//! The RIB's winners, and the walk over them that finds those of a group that has changed.

use foldhash::HashMap;
use prefix_trie::PrefixMap;
use prefix_trie::map::Entry as MapEntry;
use xrl_interfaces::Family;

use super::groups::NextHopGroup;
use super::kernel_queue::KernelQueue;
use super::shared_routes::{Route, RouteId, SharedRoutes};
use crate::kernel::route::Action;

/// Whether the kernel has a route of ours for a prefix, or will once the writer has caught up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InKernel {
    No,
    Yes,
    /// The kernel has turned the route down, so XDP must not follow it either.
    Refused,
}

#[derive(Clone, Copy)]
pub(crate) struct Winner<'a> {
    pub group: &'a NextHopGroup,
    pub metric: u32,
    pub in_kernel: InKernel,
}

impl Winner<'_> {
    /// What our route in the kernel should do, if it should have one.
    pub(crate) fn action(self) -> Option<Action> {
        self.group.resolution().action.clone()
    }
}

/// What the table holds for each prefix, in six bytes.
struct Entry {
    route: RouteId,
    in_kernel: InKernel,
    /// While the prefix is queued for the kernel, whether that has a route of ours there.
    queued: Option<bool>,
}

/// The winners, and the prefixes that the kernel has yet to hear of.
#[derive(Default)]
pub(crate) struct Winners<F: Family> {
    entries: PrefixMap<F::Net, Entry>,
    routes: SharedRoutes,
    queue: KernelQueue<F>,
    /// The queued prefixes that have no winner, each with what [`Entry::queued`] would say.
    withdrawn: HashMap<F::Net, bool>,
}

impl<F: Family> Winners<F> {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn contains_key(&self, net: &F::Net) -> bool {
        self.entries.contains_key(net)
    }

    fn winner(&self, entry: &Entry) -> Option<Winner<'_>> {
        let Route { group, metric } = self.routes.get(entry.route)?;
        Some(Winner { group, metric: *metric, in_kernel: entry.in_kernel })
    }

    pub(crate) fn get(&self, net: &F::Net) -> Option<Winner<'_>> {
        self.winner(self.entries.get(net)?)
    }

    /// The winner of the longest prefix that covers `net`.
    pub(crate) fn get_lpm(&self, net: &F::Net) -> Option<(F::Net, Winner<'_>)> {
        let (net, entry) = self.entries.get_lpm(net)?;
        Some((net, self.winner(entry)?))
    }

    /// The winners in order, from the first or from the one after `last`.
    pub(super) fn after(&self, last: Option<F::Net>) -> impl Iterator<Item = (F::Net, Winner<'_>)> {
        let rest = self.entries.iter_from(&last.unwrap_or_default(), last.is_none());
        rest.filter_map(|(net, entry)| Some((net, self.winner(entry)?)))
    }

    /// The prefixes that lie within `net`.
    pub(super) fn within(&self, net: F::Net) -> impl Iterator<Item = F::Net> {
        self.entries.children(&net).map(|(net, _)| net)
    }

    /// The prefixes that contain `net`.
    pub(super) fn covering(&self, net: F::Net) -> impl Iterator<Item = F::Net> {
        self.entries.cover_keys(&net)
    }

    /// Sets a winner. Returns whether the kernel had the one before, if there was any.
    pub(super) fn insert(
        &mut self,
        net: F::Net,
        route: Route,
        in_kernel: InKernel,
    ) -> Option<InKernel> {
        let route = self.routes.acquire(route);
        match self.entries.entry(net) {
            MapEntry::Occupied(mut entry) => {
                let entry = entry.get_mut();
                self.routes.release(std::mem::replace(&mut entry.route, route));
                Some(std::mem::replace(&mut entry.in_kernel, in_kernel))
            }
            MapEntry::Vacant(entry) => {
                entry.insert(Entry { route, in_kernel, queued: self.withdrawn.remove(&net) });
                None
            }
        }
    }

    /// Removes a winner. Returns whether the kernel had it, if there was any.
    pub(super) fn remove(&mut self, net: F::Net) -> Option<InKernel> {
        let Entry { route, in_kernel, queued } = self.entries.remove(&net)?;
        self.routes.release(route);
        self.withdrawn.extend(queued.map(|is_in_kernel| (net, is_in_kernel)));
        Some(in_kernel)
    }

    /// Records whether the kernel has a winner, and returns what was recorded before.
    pub(super) fn set_in_kernel(&mut self, net: F::Net, in_kernel: InKernel) -> Option<InKernel> {
        Some(std::mem::replace(&mut self.entries.get_mut(&net)?.in_kernel, in_kernel))
    }
}

/// The queue for the kernel. It knows of each prefix whether the kernel has a route of ours there.
impl<F: Family> Winners<F> {
    pub(super) fn queued_count(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn is_queued(&self, net: F::Net) -> bool {
        let entry = self.entries.get(&net);
        entry.map_or_else(|| self.withdrawn.contains_key(&net), |entry| entry.queued.is_some())
    }

    /// Queues a prefix. If it is queued already, what is known of the kernel's route stands.
    pub(super) fn enqueue(&mut self, net: F::Net, is_in_kernel: bool) -> &mut bool {
        let push = || {
            self.queue.push(net);
            is_in_kernel
        };
        match self.entries.get_mut(&net) {
            Some(entry) => entry.queued.get_or_insert_with(push),
            None => self.withdrawn.entry(net).or_insert_with(push),
        }
    }

    pub(super) fn queued_mut(&mut self, net: F::Net) -> Option<&mut bool> {
        match self.entries.get_mut(&net) {
            Some(entry) => entry.queued.as_mut(),
            None => self.withdrawn.get_mut(&net),
        }
    }

    pub(super) fn dequeue(&mut self) -> Option<(F::Net, bool)> {
        let Some(net) = self.queue.pop() else {
            self.withdrawn.shrink_to_fit();
            return None;
        };
        let entry = self.entries.get_mut(&net);
        let queued = entry.map_or_else(|| self.withdrawn.remove(&net), |entry| entry.queued.take());
        Some((net, queued?))
    }

    /// Queues every winner and nothing else, for a kernel that has none of our routes.
    pub(super) fn enqueue_all(&mut self) {
        (self.queue, self.withdrawn) = Default::default();
        for (net, entry) in self.entries.iter_mut() {
            entry.queued = Some(false);
            self.queue.push(net);
        }
    }
}

/// A walk round and round the winners, for as long as some group's routes need writing again.
#[derive(Default)]
pub(super) struct Rescan<F: Family> {
    finished_laps: u64,
    wanted_laps: u64,
    /// The prefix that this lap has reached.
    last: Option<F::Net>,
}

impl<F: Family> Rescan<F> {
    pub(super) fn is_on(&self) -> bool {
        self.finished_laps < self.wanted_laps
    }

    /// Has every route of the group found, without looking at any of them now.
    pub(super) fn request(&mut self, group: &NextHopGroup) {
        self.wanted_laps = self.finished_laps + 1 + u64::from(self.last.is_some());
        group.due_through.set(self.wanted_laps);
    }

    /// Looks at `count` more winners, and returns those that need writing again.
    pub(super) fn advance(&mut self, winners: &Winners<F>, count: usize) -> Vec<F::Net> {
        if !self.is_on() {
            return Vec::new();
        }
        let (mut due, start) = (Vec::new(), self.last.take());
        for (net, winner) in winners.after(start).take(count) {
            due.extend((winner.group.due_through.get() > self.finished_laps).then_some(net));
            self.last = Some(net);
        }
        self.finished_laps += u64::from(self.last.is_none());
        due
    }
}
