//! One address family's routes, in parts that each own their state. No I/O, and no step that takes
//! longer than a slice of the table.
//!
//! ```text
//! AdjRibsIn ─► LocRib ─┬─► RibQueue
//!                      ▼
//! Redistributed ─► UpdateGroups
//! ```

mod adj_rib_in;
mod decision;
mod entries;
mod export;
mod import;
mod loc_rib;
mod next_hops;
mod path;
mod redistributed;
mod report;
mod rib_queue;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use kit::routes::RedistributedRoute;
use policy_eval::Filter;
use serde_json::Value;
use xrl_interfaces::Family;

use crate::wire::Update;
use adj_rib_in::AdjRibsIn;
pub(crate) use export::Outgoing;
use export::{Exportable, UpdateGroups};
use loc_rib::{Change, LocRib};
pub use next_hops::Reachability;
pub(crate) use path::Peering;
use redistributed::Redistributed;
use report::Listing;
pub use report::View;
use rib_queue::RibQueue;
pub use rib_queue::{Batch, BatchWithBackups, NextHopGroup};

/// How many routes a peering has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub received: u32,
    pub accepted: u32,
    pub stale: u32,
    pub advertised: usize,
    pub queued: usize,
    /// The number of its update group, while it is up.
    pub update_group: Option<usize>,
}

/// The parts that the Loc-RIB's changes are queued in.
#[derive(Default)]
struct Outputs<F: Family> {
    rib: RibQueue<F>,
    peers: UpdateGroups<F>,
}

impl<F: Family> Outputs<F> {
    fn queue(&mut self, change: &Change<'_, F>) {
        match *change {
            Change::OtherPaths(net) => self.rib.push(net),
            Change::BestPath(net, best) => {
                self.rib.push(net);
                self.peers.queue(net, best);
            }
        }
    }
}

/// Passes events from each part to the next.
#[derive(Default)]
pub(crate) struct Table<F: Family> {
    adj_ribs_in: AdjRibsIn,
    loc_rib: LocRib<F>,
    redistributed: Redistributed<F>,
    outputs: Outputs<F>,
    /// After a restart, nothing leaves until the peers have sent their routes again.
    pub is_deferring: bool,
}

impl<F: Family> Table<F> {
    pub(crate) fn len(&self) -> usize {
        self.loc_rib.len()
    }

    pub(crate) fn distinct_paths(&self) -> usize {
        self.loc_rib.distinct_paths()
    }

    pub(crate) fn is_scanning(&self) -> bool {
        self.loc_rib.is_scanning()
    }

    /// Whether every route that has come has had its effect.
    pub(crate) fn is_settled(&self) -> bool {
        self.loc_rib.is_settled() && self.redistributed.is_complete()
    }

    pub(crate) fn set_multipath(&mut self, paths: usize) {
        self.loc_rib.set_multipath(paths, &mut |change| self.outputs.queue(&change));
    }

    /// Starts a peering, or gives one that is up other rules. Until `others_until`, peers that are not
    /// up yet may come to share its first messages.
    pub(crate) fn connect(&mut self, peering: Peering, others_until: Option<Instant>) {
        let peering = Rc::new(peering);
        self.change_sessions(|sessions| sessions.connect(&peering));
        self.outputs.peers.connect(peering, others_until);
    }

    /// Ends a peering. Its routes stay until `keep_until`, if that is given.
    pub(crate) fn disconnect(&mut self, peer: IpAddr, keep_until: Option<Instant>) {
        self.outputs.peers.disconnect(peer);
        self.change_sessions(|sessions| sessions.disconnect(peer, keep_until));
    }

    pub(crate) fn prolong_stale(&mut self, peer: IpAddr, now: Instant) {
        self.adj_ribs_in.prolong_stale(peer, now);
    }

    pub(crate) fn filter_stale(&mut self, peer: IpAddr, import: Option<&Filter>) {
        self.change_sessions(|sessions| sessions.filter_stale(peer, import));
    }

    pub(crate) fn drop_stale(&mut self, peer: IpAddr) {
        self.change_sessions(|sessions| sessions.drop_stale(peer));
    }

    pub(crate) fn next_expiry(&self) -> Option<(Instant, IpAddr)> {
        self.adj_ribs_in.next_expiry()
    }

    fn change_sessions(&mut self, change: impl FnOnce(&mut AdjRibsIn)) {
        change(&mut self.adj_ribs_in);
        if self.adj_ribs_in.take_outdated() {
            self.loc_rib.request_scan();
        }
    }

    pub(crate) fn receive(&mut self, peer: IpAddr, update: &Update) {
        if let Some(source) = self.adj_ribs_in.live(peer) {
            self.loc_rib.receive(source, update, &mut |change| self.outputs.queue(&change));
        }
    }

    pub(crate) fn scan_slice(&mut self) {
        self.loc_rib.scan_slice(&mut |change| self.outputs.queue(&change));
    }

    pub(crate) fn set_reachability(&mut self, next_hop: IpAddr, reachability: Reachability) {
        self.loc_rib.set_reachability(next_hop, reachability);
    }

    /// The next hops that the RIB must begin (true) or cease (false) to track.
    pub(crate) fn take_next_hop_changes(&mut self) -> BTreeMap<IpAddr, bool> {
        self.loc_rib.take_next_hop_changes()
    }

    /// The peers whose paths are in use for a prefix.
    pub(crate) fn selected_peers(&self, net: F::Net) -> Vec<IpAddr> {
        self.loc_rib.selected(net).iter().flatten().map(|one| one.path.source.address).collect()
    }

    pub(crate) fn add_redistributed(&mut self, net: F::Net, route: RedistributedRoute) {
        self.redistributed.insert(net, route);
        self.outputs.peers.queue_redistributed(net);
    }

    /// Removes another protocol's route, if it is from `protocol` or none is named.
    pub(crate) fn remove_redistributed(&mut self, net: F::Net, protocol: Option<&str>) {
        if self.redistributed.remove(net, protocol) {
            self.outputs.peers.queue_redistributed(net);
        }
    }

    pub(crate) fn forget_protocol(&mut self, protocol: &str) {
        for net in self.redistributed.prefixes_after(None).collect::<Vec<_>>() {
            self.remove_redistributed(net, Some(protocol));
        }
    }

    pub(crate) fn set_awaited(&mut self, protocol: &str, is_awaited: bool) {
        self.redistributed.set_awaited(protocol, is_awaited);
    }

    pub(crate) fn rib_backlog(&self) -> usize {
        self.outputs.rib.len()
    }

    pub(crate) fn next_batch(&mut self) -> Option<BatchWithBackups<F>> {
        if self.is_deferring { None } else { self.outputs.rib.next_batch(&self.loc_rib) }
    }

    /// When there is next something to send to a peer, if that is foreseeable.
    pub(crate) fn due_for(&self, peer: IpAddr, now: Instant) -> Option<Instant> {
        self.outputs.peers.deadline(peer, self.is_settled(), now).filter(|_| !self.is_deferring)
    }

    /// Writes the next UPDATEs for a peer.
    pub(crate) fn advertise(&mut self, peer: IpAddr, now: Instant, out: &mut Outgoing<'_>) {
        let is_settled = self.is_settled();
        let routes = Exportable { loc_rib: &self.loc_rib, redistributed: &self.redistributed };
        self.outputs.peers.advertise(peer, (routes, is_settled), now, out);
    }

    /// Moves peers out of the update groups in which they cannot stay, and merges groups.
    pub(crate) fn regroup(&mut self, now: Instant) {
        let is_settled = self.is_settled();
        self.outputs.peers.split();
        self.outputs.peers.merge(is_settled, now);
    }

    pub(crate) fn refresh(&mut self, peer: IpAddr) {
        self.outputs.peers.refresh(peer);
    }

    /// How many prefixes a peer has sent in its present session.
    pub(crate) fn received(&self, peer: IpAddr) -> u32 {
        self.adj_ribs_in.live(peer).map_or(0, |source| source.received.get())
    }

    /// A peer's route counts, or `None` if it has neither a session nor stale routes here.
    pub(crate) fn counts(&self, peer: IpAddr) -> Option<Counts> {
        let stale = self.adj_ribs_in.stale_count(peer);
        let session = self.adj_ribs_in.live(peer).zip(self.outputs.peers.counts(peer));
        let Some((source, export)) = session else {
            return stale.map(|stale| Counts { received: stale, stale, ..Counts::default() });
        };
        Some(Counts {
            received: source.received.get() + stale.unwrap_or(0),
            accepted: source.accepted.get(),
            stale: stale.unwrap_or(0),
            advertised: export.advertised,
            queued: export.queued,
            update_group: Some(export.group),
        })
    }

    /// One page of the routes within a prefix, and the prefix after which the next page begins.
    pub(crate) fn list(
        &self,
        view: View,
        within: F::Net,
        after: Option<F::Net>,
    ) -> (Vec<Value>, Option<F::Net>) {
        let routes = Exportable { loc_rib: &self.loc_rib, redistributed: &self.redistributed };
        Listing { routes, update_groups: &self.outputs.peers, view }.page(within, after)
    }
}
