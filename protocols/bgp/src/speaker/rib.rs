//! The speaker's dealings with the RIB.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use xrl_interfaces::{Ipv4, Ipv6};

use super::{Batch, BatchWithBackups, Reachability, RedistributedRoute, Speaker};
use crate::config::Version;
use crate::wire::{Cease, Notification};

impl Speaker {
    pub fn next_routes4(&mut self) -> Option<BatchWithBackups<Ipv4>> {
        self.v4.next_batch()
    }

    pub fn next_routes6(&mut self) -> Option<BatchWithBackups<Ipv6>> {
        self.v6.next_batch()
    }

    /// Does as [`Self::next_routes4`], and leaves the backups out.
    pub fn next_batch4(&mut self) -> Option<Batch<Ipv4>> {
        self.next_routes4().map(|routes| routes.batch)
    }

    /// Does as [`Self::next_routes6`], and leaves the backups out.
    pub fn next_batch6(&mut self) -> Option<Batch<Ipv6>> {
        self.next_routes6().map(|routes| routes.batch)
    }

    /// The prefixes that the RIB has yet to get.
    pub fn rib_backlog(&self) -> usize {
        self.v4.rib_backlog() + self.v6.rib_backlog()
    }

    /// Whether our predecessor's routes of a family can go, since the RIB has ours.
    pub fn has_handed_over(&mut self, version: Version) -> bool {
        for_version!(self, version, |table| !table.is_deferring && table.rib_backlog() == 0)
    }

    /// The next hops that the RIB must begin (true) or cease (false) to track.
    pub fn take_next_hop_changes(&mut self) -> BTreeMap<IpAddr, bool> {
        let ipv4 = self.v4.take_next_hop_changes();
        ipv4.into_iter().chain(self.v6.take_next_hop_changes()).collect()
    }

    #[deprecated(note = "renamed to `take_next_hop_changes`")]
    pub fn take_watches(&mut self) -> BTreeMap<IpAddr, bool> {
        self.take_next_hop_changes()
    }

    /// Says whether an interior route leads to a next hop, and with which metric.
    pub fn set_reachability(&mut self, next_hop: IpAddr, metric: Option<u32>) {
        let reachability = metric.map_or(Reachability::Unreachable, Reachability::Reachable);
        let version = Version::of(next_hop);
        for_version!(self, version, |table| table.set_reachability(next_hop, reachability));
    }

    #[deprecated(note = "renamed to `set_reachability`")]
    pub fn set_reach(&mut self, next_hop: IpAddr, metric: Option<u32>) {
        self.set_reachability(next_hop, metric);
    }

    /// The other protocols that an export policy names.
    pub fn redistributed(&self) -> BTreeSet<&str> {
        let filters = self.config.neighbours.values().filter_map(|one| one.export.as_ref());
        filters
            .flat_map(policy_eval::Filter::protocols)
            .filter(|&one| one != policy_eval::BGP)
            .collect()
    }

    /// Says whether the first routes of one of the RIB's protocols are still to come.
    pub fn set_awaited(&mut self, version: Version, protocol: &str, is_awaited: bool) {
        for_version!(self, version, |table| table.set_awaited(protocol, is_awaited));
    }

    /// Sets another protocol's route for a prefix.
    pub fn add_redistributed(&mut self, net: IpNet, route: RedistributedRoute) {
        match net.trunc() {
            IpNet::V4(net) => self.v4.add_redistributed(net, route),
            IpNet::V6(net) => self.v6.add_redistributed(net, route),
        }
    }

    /// Removes another protocol's route, if it is from `protocol` or none is named.
    pub fn remove_redistributed(&mut self, net: IpNet, protocol: Option<&str>) {
        match net.trunc() {
            IpNet::V4(net) => self.v4.remove_redistributed(net, protocol),
            IpNet::V6(net) => self.v6.remove_redistributed(net, protocol),
        }
    }

    #[deprecated(note = "use `add_redistributed` or `remove_redistributed`")]
    pub fn set_foreign(&mut self, net: IpNet, route: Result<RedistributedRoute, &str>) {
        match route {
            Ok(route) => self.add_redistributed(net, route),
            Err(protocol) => self.remove_redistributed(net, Some(protocol)),
        }
    }

    pub fn forget_protocol(&mut self, version: Version, protocol: &str) {
        for_version!(self, version, |table| table.forget_protocol(protocol));
    }

    /// Takes down the peerings that have brought a route for which there is no room.
    pub fn no_room(&mut self, net: IpNet, reason: &str) {
        let selected_peers = match net.trunc() {
            IpNet::V4(net) => self.v4.selected_peers(net),
            IpNet::V6(net) => self.v6.selected_peers(net),
        };
        for address in selected_peers {
            if let Some(peer) = self.peers.get_mut(&address) {
                let detail = format_args!("there is no room for {net}: {}", reason.escape_debug());
                peer.hold_down(&Notification::from(Cease::NoRoom).because(detail), &mut self.cx);
            }
            self.process_peer_events(address);
        }
    }
}
