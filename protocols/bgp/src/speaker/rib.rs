//! The speaker's dealings with the RIB.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use xrl_interfaces::{Ipv4, Ipv6};

use super::{Batch, Foreign, Reach, Speaker};
use crate::config::Version;
use crate::wire::{Cease, Notice};

impl Speaker {
    pub fn next_batch4(&mut self) -> Option<Batch<Ipv4>> {
        self.v4.next_batch()
    }

    pub fn next_batch6(&mut self) -> Option<Batch<Ipv6>> {
        self.v6.next_batch()
    }

    /// The prefixes that the RIB has yet to get.
    pub fn rib_backlog(&self) -> usize {
        self.v4.rib_backlog() + self.v6.rib_backlog()
    }

    /// Whether our predecessor's routes of a family can go, since the RIB has ours.
    pub fn has_handed_over(&mut self, version: Version) -> bool {
        for_version!(self, version, |table| !table.is_deferring && table.rib_backlog() == 0)
    }

    /// The next hops that the RIB must begin, or cease, to watch.
    pub fn take_watches(&mut self) -> BTreeMap<IpAddr, bool> {
        self.v4.take_watches().into_iter().chain(self.v6.take_watches()).collect()
    }

    /// `metric` is that of the interior route to the next hop, if there is one.
    pub fn set_reach(&mut self, next_hop: IpAddr, metric: Option<u32>) {
        let reach = metric.map_or(Reach::Unreachable, Reach::Reachable);
        for_version!(self, Version::of(next_hop), |table| table.set_reach(next_hop, reach));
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
        let awaited = for_version!(self, version, |table| &mut table.awaited);
        if is_awaited {
            awaited.insert(protocol.to_owned())
        } else {
            awaited.remove(protocol)
        };
    }

    /// Sets another protocol's route, or takes away that of the protocol named.
    pub fn set_foreign(&mut self, net: IpNet, route: Result<Foreign, &str>) {
        match net.trunc() {
            IpNet::V4(net) => self.v4.set_foreign(net, route),
            IpNet::V6(net) => self.v6.set_foreign(net, route),
        }
    }

    pub fn forget_protocol(&mut self, version: Version, protocol: &str) {
        for_version!(self, version, |table| table.forget_protocol(protocol));
    }

    /// Takes down the peerings that have brought a route for which there is no room.
    pub fn no_room(&mut self, net: IpNet, reason: &str) {
        let suppliers = match net.trunc() {
            IpNet::V4(net) => self.v4.suppliers(net),
            IpNet::V6(net) => self.v6.suppliers(net),
        };
        for address in suppliers {
            if let Some(peer) = self.peers.get_mut(&address) {
                let detail = format_args!("there is no room for {net}: {}", reason.escape_debug());
                peer.hold_down(&Notice::from(Cease::NoRoom).because(detail), &mut self.cx);
            }
            self.follow(address);
        }
    }
}
