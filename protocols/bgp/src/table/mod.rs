//! One family's routes: what each peer has sent, which of it is best, and who has yet to hear.
//! No I/O, and no step that takes longer than a slice of the table.

mod decision;
mod export;
mod import;
mod next_hops;
mod outlet;
mod path;
mod peers;
mod report;
mod winners;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;

use itertools::Itertools;
use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use xrl_interfaces::Family;

use crate::wire::Update;
use decision::Candidates;
pub use export::Foreign;
use import::Pool;
pub use next_hops::Reach;
use outlet::Outlet;
pub(crate) use path::Peering;
use path::{Path, Source, Verdict};
pub use report::View;
pub use winners::{Batch, Way};

/// Prefixes that one turn of the review looks at.
const REVIEW_SLICE: usize = 8192;

/// A path from each peer. The first was the best when they were last compared.
type Paths = SmallVec<[Rc<Path>; 1]>;

/// The RIB has yet to say whether a next hop can be reached. The prefix is looked at again then.
struct Undecided;

/// A walk round and round the table, for as long as some paths are out of date.
#[derive(Default)]
struct Review<F: Family> {
    /// How many laps are finished.
    laps: u64,
    /// How many must be.
    wanted: u64,
    last: Option<F::Net>,
}

impl<F: Family> Review<F> {
    /// Returns how many laps must be finished for every prefix to have been seen from now on.
    fn ask(&mut self) -> u64 {
        self.wanted = self.laps + 1 + u64::from(self.last.is_some());
        self.wanted
    }
}

#[derive(Default)]
pub(crate) struct Table<F: Family> {
    entries: PrefixMap<F::Net, Paths>,
    pool: Pool,
    foreign: PrefixMap<F::Net, Foreign>,
    live: BTreeMap<IpAddr, Rc<Source>>,
    stale: BTreeMap<IpAddr, Rc<Source>>,
    outlets: BTreeMap<IpAddr, Outlet<F>>,
    for_rib: BTreeSet<F::Net>,
    review: Review<F>,
    multipath: usize,
    /// After a restart, nothing leaves until the peers have sent their routes again.
    pub is_deferring: bool,
    /// The protocols whose routes the RIB is still sending for the first time.
    pub awaited: BTreeSet<String>,
}

impl<F: Family> Table<F> {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// How many different sets of attributes the routes share.
    pub(crate) fn paths(&self) -> usize {
        self.pool.len()
    }

    pub(crate) fn is_reviewing(&self) -> bool {
        self.review.laps < self.review.wanted
    }

    /// Whether every route that has come has had its effect.
    pub(crate) fn is_settled(&self) -> bool {
        !self.is_reviewing() && self.pool.next_hops.are_all_known() && self.awaited.is_empty()
    }

    pub(crate) fn set_multipath(&mut self, paths: usize) {
        if std::mem::replace(&mut self.multipath, paths) != paths {
            self.for_rib.extend(self.entries.iter().filter(|one| one.1.len() > 1).map(|one| one.0));
        }
    }

    pub(crate) fn receive(&mut self, peer: IpAddr, update: &Update) {
        let Some(source) = self.live.get(&peer).cloned() else { return };
        let peering = Rc::clone(&source.peering.borrow());
        for net in update.withdrawn.iter().copied().filter_map(F::net) {
            self.store(net, peer, None);
        }
        for lot in &update.announced {
            let mut last: Option<(Verdict, Rc<Path>)> = None;
            for net in lot.networks.iter().copied().filter_map(F::net) {
                let verdict = import::judge::<F>(&peering, net.into(), &lot.attributes);
                if last.as_ref().is_none_or(|last| last.0 != verdict) {
                    let path = self.pool.acquire(&source, &lot.attributes, verdict.clone());
                    if let Some((_, old)) = last.replace((verdict, path)) {
                        self.pool.release(old);
                    }
                }
                self.store(net, peer, last.as_ref().map(|last| Rc::clone(&last.1)));
            }
            if let Some((_, path)) = last {
                self.pool.release(path);
            }
        }
    }

    /// Sets or removes a peer's path.
    fn store(&mut self, net: F::Net, peer: IpAddr, new: Option<Rc<Path>>) {
        let paths = match new {
            Some(_) => Some(self.entries.entry(net).or_default()),
            None => self.entries.get_mut(&net),
        };
        let Some(paths) = paths else { return };
        let before = paths.first().cloned();
        let position = paths.iter().position(|path| path.source.address == peer);
        let old = position.map(|index| paths.remove(index));
        for (path, step) in old.iter().map(|old| (old, -1)).chain(new.iter().map(|new| (new, 1))) {
            let Source { received, accepted, .. } = &*path.source;
            received.update(|count| count.saturating_add_signed(step));
            if path.accepted().is_some() {
                accepted.update(|count| count.saturating_add_signed(step));
            }
        }
        paths.extend(new);
        let is_shaken = old.as_ref().is_some_and(|old| old.is_shaken(self.review.laps));
        let is_news = rank(paths, before.as_deref());
        let may_share = self.multipath > 1 && paths.len() + usize::from(old.is_some()) > 1;
        let first = paths.first().map(|first| first.source.address);
        if first.is_none() {
            self.entries.remove(&net);
        }
        before.into_iter().chain(old).for_each(|path| self.pool.release(path));
        if is_news || is_shaken {
            self.spread(net, first);
        } else if may_share {
            self.for_rib.insert(net);
        }
    }

    /// Queues a prefix whose best path may have changed. That is now the one from `first`, if any.
    fn spread(&mut self, net: F::Net, first: Option<IpAddr>) {
        self.for_rib.insert(net);
        for (&peer, outlet) in &mut self.outlets {
            outlet.note(net, first.is_some_and(|first| first != peer));
        }
    }

    /// The paths to use, the best first.
    fn chosen(&self, net: F::Net) -> Result<Candidates<'_>, Undecided> {
        let paths = self.entries.get(&net).map_or(&[][..], SmallVec::as_slice);
        if paths.iter().any(|path| path.reach() == Reach::Unknown) {
            return Err(Undecided);
        }
        let mut chosen = decision::decide(paths, |_, _| {});
        chosen.truncate(self.multipath.max(1));
        Ok(chosen)
    }

    /// The peers whose paths are in use for a prefix.
    pub(crate) fn suppliers(&self, net: F::Net) -> Vec<IpAddr> {
        self.chosen(net).iter().flatten().map(|one| one.path.source.address).collect()
    }

    pub(crate) fn set_reach(&mut self, next_hop: IpAddr, reach: Reach) {
        if let Some(next_hop) = self.pool.next_hops.set_reach(next_hop, reach) {
            next_hop.due_through.set(self.review.ask());
        }
    }

    /// The next hops that the RIB must begin, or cease, to watch.
    pub(crate) fn take_watches(&mut self) -> BTreeMap<IpAddr, bool> {
        self.pool.next_hops.take_news()
    }

    pub(crate) fn advance_review(&mut self) {
        if !self.is_reviewing() {
            return;
        }
        let Review { laps, last, .. } = self.review;
        let (mut due, mut reached) = (Vec::new(), None);
        let rest = self.entries.iter_from(&last.unwrap_or_default(), last.is_none());
        for (net, paths) in rest.take(REVIEW_SLICE) {
            let is_shaken = paths.iter().any(|path| path.is_shaken(laps));
            if is_shaken || paths.iter().any(|path| path.is_outdated()) {
                due.push((net, is_shaken));
            }
            reached = Some(net);
        }
        for (net, is_shaken) in due {
            self.revise(net, is_shaken);
        }
        (self.review.last, self.review.laps) = (reached, laps + u64::from(reached.is_none()));
    }

    fn revise(&mut self, net: F::Net, is_shaken: bool) {
        let paths = self.entries.get(&net).into_iter().flatten();
        for old in paths.filter(|path| path.is_outdated()).cloned().collect::<Paths>() {
            let source = &old.source;
            let new = (!source.is_gone()).then(|| {
                let verdict =
                    import::judge::<F>(&source.peering.borrow(), net.into(), &old.received);
                self.pool.acquire(source, &old.received, verdict)
            });
            self.store(net, source.address, new);
            self.pool.release(old);
        }
        if is_shaken && let Some(paths) = self.entries.get_mut(&net) {
            rank(paths, None);
            let first = paths.first().map(|first| first.source.address);
            self.spread(net, first);
        }
    }

    /// Sets another protocol's route, or takes that protocol's away.
    pub(crate) fn set_foreign(&mut self, net: F::Net, route: Result<Foreign, &str>) {
        match route {
            Ok(route) => drop(self.foreign.insert(net, route)),
            Err(gone) if self.foreign.get(&net).is_some_and(|held| *held.protocol == *gone) => {
                self.foreign.remove(&net);
            }
            Err(_) => return,
        }
        self.outlets.values_mut().for_each(|outlet| outlet.note(net, true));
    }

    pub(crate) fn forget_protocol(&mut self, protocol: &str) {
        for net in self.foreign.keys().collect::<Vec<_>>() {
            self.set_foreign(net, Err(protocol));
        }
    }

    /// Up to `count` prefixes that have a route of any kind, in order.
    fn prefixes_after(&self, last: Option<F::Net>, count: usize) -> Vec<F::Net> {
        let from = last.unwrap_or_default();
        let learned = self.entries.iter_from(&from, last.is_none()).map(|one| one.0);
        let foreign = self.foreign.iter_from(&from, last.is_none()).map(|one| one.0);
        learned.merge(foreign).dedup().take(count).collect()
    }
}

/// Puts the best path first. Returns whether the first differs in effect from `before`.
fn rank(paths: &mut Paths, before: Option<&Path>) -> bool {
    if paths.len() > 1 {
        let best = decision::decide(paths, |_, _| {}).first().map(|best| best.index);
        paths.swap(0, best.unwrap_or(0));
    }
    paths.first().and_then(|first| first.effect()) != before.and_then(Path::effect)
}
