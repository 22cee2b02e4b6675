//! Peerings coming, changing and going, and the routes that outlive them (RFC 4724).

use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use policy_eval::Filter;
use xrl_interfaces::Family;

use super::Table;
use super::outlet::Outlet;
use super::path::{Peering, Source, Standing};

/// How long a peer that is back may take to send its routes again.
const STALE_TIME: Duration = Duration::from_mins(6);

/// How many routes a peering has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub received: u32,
    pub accepted: u32,
    pub stale: u32,
    pub advertised: usize,
    pub queued: usize,
}

impl<F: Family> Table<F> {
    /// Starts a peering, or gives one that is up other rules.
    pub(crate) fn connect(&mut self, peering: Peering) {
        let (address, peering) = (peering.address, Rc::new(peering));
        let Some((source, outlet)) = self.live.get(&address).zip(self.outlets.get_mut(&address))
        else {
            self.live.insert(address, Source::new(Rc::clone(&peering)));
            self.outlets.insert(address, Outlet::new(peering));
            return;
        };
        let old = source.peering.replace(Rc::clone(&peering));
        outlet.peering = Rc::clone(&peering);
        if old != peering {
            outlet.review();
        }
        if (&old.import, old.cluster, old.next_hop)
            != (&peering.import, peering.cluster, peering.next_hop)
        {
            source.epoch.update(|epoch| epoch.wrapping_add(1));
            self.review.ask();
        }
        if old.client != peering.client {
            self.outlets.values_mut().for_each(Outlet::review);
        }
    }

    /// Ends a peering. Its routes stay until `keep_until`, if that is given.
    pub(crate) fn disconnect(&mut self, peer: IpAddr, keep_until: Option<Instant>) {
        self.outlets.remove(&peer);
        self.drop_stale(peer);
        if let Some(source) = self.live.remove(&peer) {
            source.standing.set(keep_until.map_or(Standing::Gone, Standing::Stale));
            self.stale.insert(peer, source);
            if keep_until.is_none() {
                self.drop_stale(peer);
            }
        }
    }

    /// The peer is back and has gone on forwarding, so its old routes wait for the new ones.
    pub(crate) fn prolong_stale(&mut self, peer: IpAddr, now: Instant) {
        if let Some(source) = self.stale.get(&peer) {
            source.standing.set(Standing::Stale(now + STALE_TIME));
        }
    }

    /// A changed policy holds for stale routes too.
    pub(crate) fn filter_stale(&mut self, peer: IpAddr, import: Option<&Filter>) {
        let Some(source) = self.stale.get(&peer) else { return };
        if source.peering.borrow().import.as_ref() != import {
            Rc::make_mut(&mut source.peering.borrow_mut()).import = import.cloned();
            source.epoch.update(|epoch| epoch.wrapping_add(1));
            self.review.ask();
        }
    }

    pub(crate) fn drop_stale(&mut self, peer: IpAddr) {
        if let Some(source) = self.stale.remove(&peer) {
            source.standing.set(Standing::Gone);
            if source.received.get() > 0 {
                self.review.ask();
            }
        }
    }

    /// The peer whose stale routes go first, and when.
    pub(crate) fn next_expiry(&self) -> Option<(Instant, IpAddr)> {
        let times = self.stale.iter().filter_map(|(&peer, source)| match source.standing.get() {
            Standing::Stale(until) => Some((until, peer)),
            Standing::Live | Standing::Gone => None,
        });
        times.min()
    }

    pub(crate) fn refresh(&mut self, peer: IpAddr) {
        if let Some(outlet) = self.outlets.get_mut(&peer) {
            outlet.refresh();
        }
    }

    /// Nothing, if the table has no dealings with the peer.
    pub(crate) fn counts(&self, peer: IpAddr) -> Option<Counts> {
        let stale = self.stale.get(&peer).map(|source| source.received.get());
        let Some((source, outlet)) = self.live.get(&peer).zip(self.outlets.get(&peer)) else {
            return stale.map(|stale| Counts { stale, ..Counts::default() });
        };
        Some(Counts {
            received: source.received.get(),
            accepted: source.accepted.get(),
            stale: stale.unwrap_or(0),
            advertised: outlet.sent.len(),
            queued: outlet.backlog(),
        })
    }
}
