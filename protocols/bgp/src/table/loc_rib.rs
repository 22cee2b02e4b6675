//! The Loc-RIB: every peer's path for each prefix, with the best one first.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::decision::{self, Candidates};
use super::import::{PathPool, import_path};
use super::next_hops::Reachability;
use super::path::{ImportResult, Path, Source};
use crate::wire::{Announcement, Update};

/// The prefixes that one turn of the scan looks at.
const SCAN_SLICE: usize = 8192;

/// A path from each peer. The first was the best when they were last compared.
type Paths = SmallVec<[Rc<Path>; 1]>;

/// The RIB has yet to say whether a path's next hop is reachable. Its answer starts a scan, which
/// reports the prefix as changed.
pub(super) struct Unresolved;

/// A change that the RIB, and perhaps the peers, must be told of.
pub(super) enum Change<F: Family> {
    /// The best path may have changed. It is now the one from this peer, if there is any.
    BestPath(F::Net, Option<IpAddr>),
    /// The best path is the same, but those that share its traffic may have changed.
    Multipath(F::Net),
}

/// A walk over the table in slices, which repeats for as long as some paths are out of date.
#[derive(Default)]
struct Scan<F: Family> {
    finished: u64,
    wanted: u64,
    /// The last prefix that the scan in progress has looked at.
    last: Option<F::Net>,
}

impl<F: Family> Scan<F> {
    /// Returns the number of finished scans at which every prefix has been seen from now on.
    fn request(&mut self) -> u64 {
        self.wanted = self.finished + 1 + u64::from(self.last.is_some());
        self.wanted
    }
}

#[derive(Default)]
pub(super) struct LocRib<F: Family> {
    entries: PrefixMap<F::Net, Paths>,
    pool: PathPool,
    scan: Scan<F>,
    multipath: usize,
}

impl<F: Family> LocRib<F> {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// How many different sets of attributes the routes share.
    pub(super) fn distinct_paths(&self) -> usize {
        self.pool.len()
    }

    pub(super) fn is_scanning(&self) -> bool {
        self.scan.finished < self.scan.wanted
    }

    /// Whether every path that has been received has had its effect.
    pub(super) fn is_settled(&self) -> bool {
        !self.is_scanning() && self.pool.next_hops.are_all_known()
    }

    pub(super) fn paths(&self, net: F::Net) -> &[Rc<Path>] {
        self.entries.get(&net).map_or(&[], SmallVec::as_slice)
    }

    /// The most paths that are used for one prefix.
    pub(super) fn max_paths(&self) -> usize {
        self.multipath.max(1)
    }

    /// The paths to use, the best first.
    pub(super) fn selected(&self, net: F::Net) -> Result<Candidates<'_>, Unresolved> {
        let paths = self.paths(net);
        if paths.iter().any(|path| path.reachability() == Reachability::Unknown) {
            return Err(Unresolved);
        }
        let mut selected = decision::decide(paths, |_, _| {});
        selected.truncate(self.max_paths());
        Ok(selected)
    }

    pub(super) fn prefixes_after(&self, last: Option<F::Net>) -> impl Iterator<Item = F::Net> {
        self.entries.iter_from(&last.unwrap_or_default(), last.is_none()).map(|(net, _)| net)
    }

    pub(super) fn covering(&self, net: F::Net) -> Option<F::Net> {
        self.entries.get_lpm_prefix(&net)
    }

    pub(super) fn set_multipath(&mut self, paths: usize, changed: &mut impl FnMut(Change<F>)) {
        if std::mem::replace(&mut self.multipath, paths) != paths {
            for (net, _) in self.entries.iter().filter(|(_, paths)| paths.len() > 1) {
                changed(Change::Multipath(net));
            }
        }
    }

    pub(super) fn receive(
        &mut self,
        source: &Rc<Source>,
        update: &Update,
        changed: &mut impl FnMut(Change<F>),
    ) {
        for net in update.withdrawn.iter().copied().filter_map(F::net) {
            self.store(net, source.address, None, changed);
        }
        for announcement in &update.announced {
            self.import(source, announcement, changed);
        }
    }

    fn import(
        &mut self,
        source: &Rc<Source>,
        Announcement { attributes, networks }: &Announcement,
        changed: &mut impl FnMut(Change<F>),
    ) {
        let peering = Rc::clone(&source.peering.borrow());
        // Neighbouring prefixes mostly have one import result, and then need one pool lookup.
        let mut last: Option<(ImportResult, Rc<Path>)> = None;
        for net in networks.iter().copied().filter_map(F::net) {
            let result = import_path::<F>(&peering, net.into(), attributes);
            if last.as_ref().is_none_or(|(last_result, _)| *last_result != result) {
                let path = self.pool.acquire(source, attributes, result.clone());
                if let Some((_, old)) = last.replace((result, path)) {
                    self.pool.release(old);
                }
            }
            let path = last.as_ref().map(|(_, path)| Rc::clone(path));
            self.store(net, source.address, path, changed);
        }

        if let Some((_, path)) = last {
            self.pool.release(path);
        }
    }

    /// Sets or removes a peer's path.
    fn store(
        &mut self,
        net: F::Net,
        peer: IpAddr,
        new: Option<Rc<Path>>,
        changed: &mut impl FnMut(Change<F>),
    ) {
        let paths = match new {
            Some(_) => Some(self.entries.entry(net).or_default()),
            None => self.entries.get_mut(&net),
        };
        let Some(paths) = paths else { return };

        let old_best = paths.first().cloned();
        let position = paths.iter().position(|path| path.source.address == peer);
        let old = position.map(|index| paths.remove(index));
        count(old.as_deref(), -1);
        count(new.as_deref(), 1);
        paths.extend(new);

        let was_pending =
            old.as_ref().is_some_and(|old| old.has_changed_next_hop(self.scan.finished));
        let has_new_best = rank(paths, old_best.as_deref());
        let may_share = self.multipath > 1 && paths.len() + usize::from(old.is_some()) > 1;
        let best_peer = paths.first().map(|best| best.source.address);
        if best_peer.is_none() {
            self.entries.remove(&net);
        }
        old_best.into_iter().chain(old).for_each(|path| self.pool.release(path));

        if has_new_best || was_pending {
            changed(Change::BestPath(net, best_peer));
        } else if may_share {
            changed(Change::Multipath(net));
        }
    }

    pub(super) fn set_reachability(&mut self, next_hop: IpAddr, reachability: Reachability) {
        if let Some(next_hop) = self.pool.next_hops.set_reachability(next_hop, reachability) {
            next_hop.rescan_until.set(self.scan.request());
        }
    }

    pub(super) fn take_next_hop_changes(&mut self) -> BTreeMap<IpAddr, bool> {
        self.pool.next_hops.take_changes()
    }

    /// Has every prefix checked for paths whose source has gone or has a new import policy.
    pub(super) fn request_scan(&mut self) {
        self.scan.request();
    }

    pub(super) fn scan_slice(&mut self, changed: &mut impl FnMut(Change<F>)) {
        if !self.is_scanning() {
            return;
        }
        let Scan { finished, last, .. } = self.scan;
        let (mut due, mut reached) = (Vec::new(), None);
        let rest = self.entries.iter_from(&last.unwrap_or_default(), last.is_none());
        for (net, paths) in rest.take(SCAN_SLICE) {
            let must_rank = paths.iter().any(|path| path.has_changed_next_hop(finished));
            if must_rank || paths.iter().any(|path| path.is_outdated()) {
                due.push((net, must_rank));
            }
            reached = Some(net);
        }

        for (net, must_rank) in due {
            self.import_again(net, changed);
            if must_rank && let Some(paths) = self.entries.get_mut(&net) {
                rank(paths, None);
                changed(Change::BestPath(net, paths.first().map(|best| best.source.address)));
            }
        }

        self.scan.last = reached;
        self.scan.finished = finished + u64::from(reached.is_none());
    }

    /// Replaces or removes those of a prefix's paths that are out of date.
    fn import_again(&mut self, net: F::Net, changed: &mut impl FnMut(Change<F>)) {
        let outdated = self.paths(net).iter().filter(|path| path.is_outdated());
        for old in outdated.cloned().collect::<Paths>() {
            let source = &old.source;
            let new = (!source.is_gone()).then(|| {
                let result = import_path::<F>(&source.peering.borrow(), net.into(), &old.received);
                self.pool.acquire(source, &old.received, result)
            });
            self.store(net, source.address, new, changed);
            self.pool.release(old);
        }
    }
}

/// Adds `step` to the prefix counters of a path's source.
fn count(path: Option<&Path>, step: i32) {
    let Some(path) = path else { return };
    path.source.received.update(|count| count.saturating_add_signed(step));
    if path.accepted().is_some() {
        path.source.accepted.update(|count| count.saturating_add_signed(step));
    }
}

/// Puts the best path first. Returns whether it differs in effect from `old_best`.
fn rank(paths: &mut Paths, old_best: Option<&Path>) -> bool {
    if paths.len() > 1 {
        let best = decision::decide(paths, |_, _| {}).first().map(|best| best.index);
        paths.swap(0, best.unwrap_or(0));
    }
    paths.first().and_then(|first| first.effect()) != old_best.and_then(Path::effect)
}
