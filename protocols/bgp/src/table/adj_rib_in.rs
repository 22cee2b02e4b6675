//! The Adj-RIBs-In: the sessions that paths come from, including those whose routes are kept as
//! stale (RFC 4724). The paths themselves are in the Loc-RIB, and point to their session.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use policy_eval::Filter;

use super::path::{Peering, Source, SourceState};

/// How long a peer that is back may take to send its routes again.
const STALE_TIME: Duration = Duration::from_mins(6);

#[derive(Default)]
pub(super) struct AdjRibsIn {
    live: BTreeMap<IpAddr, Rc<Source>>,
    stale: BTreeMap<IpAddr, Rc<Source>>,
    /// Some paths in the Loc-RIB must be removed or imported again.
    has_outdated_paths: bool,
}

impl AdjRibsIn {
    pub(super) fn live(&self, peer: IpAddr) -> Option<&Rc<Source>> {
        self.live.get(&peer)
    }

    pub(super) fn stale_count(&self, peer: IpAddr) -> Option<u32> {
        self.stale.get(&peer).map(|source| source.received.get())
    }

    /// Whether paths have become outdated since this was last asked.
    pub(super) fn take_outdated(&mut self) -> bool {
        std::mem::take(&mut self.has_outdated_paths)
    }

    /// Starts a session, or gives one that is up other rules.
    pub(super) fn connect(&mut self, new: &Rc<Peering>) {
        let source = self.live.entry(new.address).or_insert_with(|| Source::new(Rc::clone(new)));
        let old = source.peering.replace(Rc::clone(new));
        if (&old.import, old.cluster, old.next_hop) != (&new.import, new.cluster, new.next_hop) {
            source.epoch.update(|epoch| epoch.wrapping_add(1));
            self.has_outdated_paths = true;
        }
    }

    /// Ends a session. Its routes stay until `keep_until`, if that is given.
    pub(super) fn disconnect(&mut self, peer: IpAddr, keep_until: Option<Instant>) {
        self.drop_stale(peer);
        let Some(source) = self.live.remove(&peer) else { return };
        source.state.set(keep_until.map_or(SourceState::Gone, SourceState::Stale));
        self.stale.insert(peer, source);
        if keep_until.is_none() {
            self.drop_stale(peer);
        }
    }

    /// Keeps the stale routes of a peer that is back and has gone on forwarding, so that it can
    /// send them again.
    pub(super) fn prolong_stale(&mut self, peer: IpAddr, now: Instant) {
        if let Some(source) = self.stale.get(&peer) {
            source.state.set(SourceState::Stale(now + STALE_TIME));
        }
    }

    /// Applies a changed import policy to a peer's stale routes.
    pub(super) fn filter_stale(&mut self, peer: IpAddr, import: Option<&Filter>) {
        let Some(source) = self.stale.get(&peer) else { return };
        if source.peering.borrow().import.as_ref() != import {
            Rc::make_mut(&mut source.peering.borrow_mut()).import = import.cloned();
            source.epoch.update(|epoch| epoch.wrapping_add(1));
            self.has_outdated_paths = true;
        }
    }

    pub(super) fn drop_stale(&mut self, peer: IpAddr) {
        if let Some(source) = self.stale.remove(&peer) {
            source.state.set(SourceState::Gone);
            self.has_outdated_paths |= source.received.get() > 0;
        }
    }

    /// When the next stale routes expire, and whose they are.
    pub(super) fn next_expiry(&self) -> Option<(Instant, IpAddr)> {
        let times = self.stale.iter().filter_map(|(&peer, source)| match source.state.get() {
            SourceState::Stale(until) => Some((until, peer)),
            SourceState::Live | SourceState::Gone => None,
        });
        times.min()
    }
}
