//! The Loc-RIB: every peer's path for each prefix, with the best one first.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use xrl_interfaces::Family;

use super::decision::{self, Candidates};
use super::entries::{Entries, Paths};
use super::import::{PathPool, import_path};
use super::next_hops::Reachability;
use super::path::{ImportResult, Path, Source};
use crate::wire::{Announcement, Update};

/// The prefixes that one turn of the scan looks at.
const SCAN_SLICE: usize = 8192;

/// With more next hops than this, the pairs of a next hop and its backup could outnumber the groups
/// that the forwarding plane holds.
const MAX_NEXT_HOPS_WITH_BACKUPS: usize = 128;

/// The RIB has yet to say whether a path's next hop is reachable. Its answer starts a scan, which
/// reports the prefix as changed.
pub(super) struct Unresolved;

/// A change that the RIB, and perhaps the peers, must be told of.
pub(super) enum Change<'a, F: Family> {
    /// The best path may have changed. It is now this one, if there is any.
    BestPath(F::Net, Option<&'a Path>),
    /// The best path is the same, but those that share its traffic or back it up may have changed.
    OtherPaths(F::Net),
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
    entries: Entries<F>,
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
        self.entries.get(net)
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

    /// The next hop that takes a prefix's traffic as soon as that of its best path is lost.
    pub(super) fn backup(&self, net: F::Net) -> Option<IpAddr> {
        let has_room = self.pool.next_hops.len() <= MAX_NEXT_HOPS_WITH_BACKUPS;
        has_room.then(|| decision::backup(self.paths(net)))?
    }

    /// The best of the usable paths.
    pub(super) fn best(&self, net: F::Net) -> Result<Option<&Path>, Unresolved> {
        Ok(self.selected(net)?.first().map(|best| best.path))
    }

    pub(super) fn prefixes_after(&self, last: Option<F::Net>) -> impl Iterator<Item = F::Net> {
        self.entries.after(last).map(|(net, _)| net)
    }

    pub(super) fn covering(&self, net: F::Net) -> Option<F::Net> {
        self.entries.covering(net)
    }

    pub(super) fn set_multipath(&mut self, paths: usize, changed: &mut impl FnMut(Change<'_, F>)) {
        if std::mem::replace(&mut self.multipath, paths) != paths {
            for (net, _) in self.entries.after(None).filter(|(_, paths)| paths.len() > 1) {
                changed(Change::OtherPaths(net));
            }
        }
    }

    pub(super) fn receive(
        &mut self,
        source: &Rc<Source>,
        update: &Update,
        changed: &mut impl FnMut(Change<'_, F>),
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
        changed: &mut impl FnMut(Change<'_, F>),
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
        changed: &mut impl FnMut(Change<'_, F>),
    ) {
        let (old_best, old) = self.entries.change(net, |paths| {
            let (old_best, old_backup) = (paths.first().cloned(), decision::backup(paths));
            let position = paths.iter().position(|path| path.source.address == peer);
            let old = position.map(|index| paths.remove(index));
            count(old.as_deref(), -1);
            count(new.as_deref(), 1);
            paths.extend(new);

            let was_pending =
                old.as_ref().is_some_and(|old| old.has_changed_next_hop(self.scan.finished));
            let has_new_best = rank(paths, old_best.as_deref());
            let may_share = self.multipath > 1 && paths.len() + usize::from(old.is_some()) > 1;
            // A path is unusable from the moment that its peer goes, so it may have been the backup.
            let has_new_backup = old.as_ref().is_some_and(|old| old.source.is_gone())
                || decision::backup(paths) != old_backup;
            if has_new_best || was_pending {
                changed(Change::BestPath(net, paths.first().map(Rc::as_ref)));
            } else if may_share || has_new_backup {
                changed(Change::OtherPaths(net));
            }
            (old_best, old)
        });
        old_best.into_iter().chain(old).for_each(|path| self.pool.release(path));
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

    pub(super) fn scan_slice(&mut self, changed: &mut impl FnMut(Change<'_, F>)) {
        if !self.is_scanning() {
            return;
        }
        let Scan { finished, last, .. } = self.scan;
        let (mut due, mut reached) = (Vec::new(), None);
        for (net, paths) in self.entries.after(last).take(SCAN_SLICE) {
            let must_rank = paths.iter().any(|path| path.has_changed_next_hop(finished));
            if must_rank || paths.iter().any(|path| path.is_outdated()) {
                due.push((net, must_rank));
            }
            reached = Some(net);
        }

        for (net, must_rank) in due {
            self.import_again(net, changed);
            if must_rank {
                self.entries.change(net, |paths| {
                    rank(paths, None);
                    changed(Change::BestPath(net, paths.first().map(Rc::as_ref)));
                });
            }
        }

        self.scan.last = reached;
        self.scan.finished = finished + u64::from(reached.is_none());
    }

    /// Replaces or removes those of a prefix's paths that are out of date.
    fn import_again(&mut self, net: F::Net, changed: &mut impl FnMut(Change<'_, F>)) {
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
