//! One address family's routes, in parts that each own their state. No I/O, and no step that takes
//! longer than a slice of the table.
//!
//! ```text
//! AdjRibsIn ─► LocRib ─┬─► RibQueue
//!                      ▼
//! Redistributed ─► AdjRibOut, one for each peer
//! ```

mod adj_rib_in;
mod adj_rib_out;
mod decision;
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
use adj_rib_out::{AdjRibOut, AdjRibsOut};
use export::Exportable;
use loc_rib::{Change, LocRib};
pub use next_hops::Reachability;
pub(crate) use path::Peering;
use redistributed::Redistributed;
use report::Listing;
pub use report::View;
use rib_queue::RibQueue;
pub use rib_queue::{Batch, NextHopGroup};

/// How many routes a peering has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub received: u32,
    pub accepted: u32,
    pub stale: u32,
    pub advertised: usize,
    pub queued: usize,
}

/// The parts that the Loc-RIB's changes are queued in.
#[derive(Default)]
struct Outputs<F: Family> {
    rib: RibQueue<F>,
    peers: AdjRibsOut<F>,
}

impl<F: Family> Outputs<F> {
    fn queue(&mut self, change: &Change<F>) {
        match *change {
            Change::Multipath(net) => self.rib.push(net),
            Change::BestPath(net, best_peer) => {
                self.rib.push(net);
                for (&peer, adj_rib_out) in &mut self.peers {
                    adj_rib_out.queue(net, best_peer.is_some_and(|best_peer| best_peer != peer));
                }
            }
        }
    }

    fn queue_redistributed(&mut self, net: F::Net) {
        self.peers.values_mut().for_each(|adj_rib_out| adj_rib_out.queue(net, true));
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

    /// Starts a peering, or gives one that is up other rules.
    pub(crate) fn connect(&mut self, peering: Peering) {
        let peering = Rc::new(peering);
        self.change_sessions(|sessions| sessions.connect(&peering));

        let peers = &mut self.outputs.peers;
        let own =
            peers.entry(peering.address).or_insert_with(|| AdjRibOut::new(Rc::clone(&peering)));
        let changes_reflection = own.peering().client != peering.client;
        own.set_peering(peering);
        if changes_reflection {
            peers.values_mut().for_each(AdjRibOut::export_again);
        }
    }

    /// Ends a peering. Its routes stay until `keep_until`, if that is given.
    pub(crate) fn disconnect(&mut self, peer: IpAddr, keep_until: Option<Instant>) {
        self.outputs.peers.remove(&peer);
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
        self.outputs.queue_redistributed(net);
    }

    /// Removes another protocol's route, if it is from `protocol` or none is named.
    pub(crate) fn remove_redistributed(&mut self, net: F::Net, protocol: Option<&str>) {
        if self.redistributed.remove(net, protocol) {
            self.outputs.queue_redistributed(net);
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

    pub(crate) fn next_batch(&mut self) -> Option<Batch<F>> {
        if self.is_deferring { None } else { self.outputs.rib.next_batch(&self.loc_rib) }
    }

    /// When there is next something to send to a peer, if that is foreseeable.
    pub(crate) fn due_for(&self, peer: IpAddr, now: Instant) -> Option<Instant> {
        let adj_rib_out = self.outputs.peers.get(&peer).filter(|_| !self.is_deferring)?;
        adj_rib_out.deadline(self.is_settled(), now)
    }

    /// Writes the next UPDATEs for a peer, and returns how many.
    pub(crate) fn advertise(&mut self, peer: IpAddr, now: Instant, out: &mut Vec<u8>) -> u64 {
        let is_settled = self.is_settled();
        let routes = Exportable { loc_rib: &self.loc_rib, redistributed: &self.redistributed };
        let adj_rib_out = self.outputs.peers.get_mut(&peer);
        adj_rib_out.map_or(0, |adj_rib_out| adj_rib_out.advertise(routes, is_settled, now, out))
    }

    pub(crate) fn refresh(&mut self, peer: IpAddr) {
        if let Some(adj_rib_out) = self.outputs.peers.get_mut(&peer) {
            adj_rib_out.refresh();
        }
    }

    /// A peer's route counts, or `None` if it has neither a session nor stale routes here.
    pub(crate) fn counts(&self, peer: IpAddr) -> Option<Counts> {
        let stale = self.adj_ribs_in.stale_count(peer);
        let session = self.adj_ribs_in.live(peer).zip(self.outputs.peers.get(&peer));
        let Some((source, adj_rib_out)) = session else {
            return stale.map(|stale| Counts { stale, ..Counts::default() });
        };
        Some(Counts {
            received: source.received.get(),
            accepted: source.accepted.get(),
            stale: stale.unwrap_or(0),
            advertised: adj_rib_out.sent_count(),
            queued: adj_rib_out.queued_count(),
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
        Listing { routes, adj_ribs_out: &self.outputs.peers, view }.page(within, after)
    }
}
