//! What an operator can ask of the speaker.

use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;
use rustbgpd_wire::{Message, RouteRefreshMessage, Safi};
use serde_json::{Value, json};
use xrl_interfaces::Family;

use super::{Speaker, View};
use crate::config::Version;
use crate::table::Table;
use crate::wire::{self, Cease};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClearMode {
    /// Start a new session.
    Reset,
    /// Ask for the peer's routes again.
    Inbound,
    /// Send ours again.
    Outbound,
}

fn list<F: Family>(
    table: &Table<F>,
    view: View,
    net: F::Net,
    after: Option<IpNet>,
) -> (Vec<Value>, Option<IpNet>) {
    let (rows, resume) = table.list(view, net, after.and_then(F::net));
    (rows, resume.map(Into::into))
}

impl Speaker {
    pub fn set_traced(&mut self, is_traced: bool) {
        self.cx.is_traced = is_traced;
    }

    /// Returns whether the peer could be asked.
    pub fn clear(&mut self, address: IpAddr, mode: ClearMode, now: Instant) -> bool {
        let Some(peer) = self.peers.get_mut(&address) else { return false };
        self.cx.now = now;
        match (mode, peer.established().map(|(_, negotiated)| *negotiated)) {
            (ClearMode::Reset, _) => {
                peer.reset(Cease::Reset, &mut self.cx);
                self.process_peer_events(address);
                self.peering_down(address, None);
            }
            (ClearMode::Outbound, Some(_)) => {
                self.v4.refresh(address);
                self.v6.refresh(address);
            }
            (ClearMode::Inbound, Some(negotiated)) if negotiated.refresh => {
                for version in Version::BOTH.into_iter().filter(|&one| negotiated.families[one]) {
                    let request = RouteRefreshMessage::new(wire::afi_of(version), Safi::Unicast);
                    peer.send(wire::bytes(&Message::RouteRefresh(request)), 0, &mut self.cx);
                }
            }
            _ => return false,
        }
        true
    }

    /// Ends a peer's session and drops its routes, even if it could be restarting.
    pub(crate) fn path_failed(
        &mut self,
        address: IpAddr,
        failure: crate::peer::PathFailure,
        now: Instant,
    ) {
        self.cx.now = now;
        if let Some(peer) = self.peers.get_mut(&address) {
            peer.path_failed(failure, &mut self.cx);
            self.process_peer_events(address);
            self.peering_down(address, None);
        }
    }

    /// Whether every enabled peer has sent all its routes.
    pub(crate) fn has_converged(&self) -> bool {
        self.peers
            .values()
            .all(|peer| peer.neighbour.disabled || peer.has_sent_all_routes(self.cx.now))
    }

    /// Closes every session. Without a reason no NOTIFICATION is sent, so peers keep our routes.
    pub fn stop(&mut self, reason: Option<Cease>) {
        for peer in self.peers.values_mut() {
            peer.close_all(reason.map(Into::into).as_ref(), &mut self.cx);
        }
    }

    pub fn report(&self, now: Instant) -> Value {
        let peers = self.peers.iter().map(|(&address, peer)| {
            let mut report = peer.report(now);
            for (version, counts) in
                Version::BOTH.into_iter().zip([self.v4.counts(address), self.v6.counts(address)])
            {
                report[version.name()] = json!(counts.map(|counts| json!({
                    "received": counts.received, "accepted": counts.accepted, "stale": counts.stale,
                    "advertised": counts.advertised, "queued": counts.queued,
                })));
                report["update_groups"][version.name()] =
                    json!(counts.and_then(|counts| counts.update_group));
            }
            report
        });
        json!({
            "peers": peers.collect::<Value>(),
            "prefixes": { "ipv4": self.v4.len(), "ipv6": self.v6.len() },
            "distinct_paths": self.v4.distinct_paths() + self.v6.distinct_paths(),
            "restarting": self.deferrals.iter().any(Option::is_some),
        })
    }

    /// One page of the routes within a prefix, and the prefix after which the next begins.
    pub fn list(
        &self,
        view: View,
        net: IpNet,
        after: Option<IpNet>,
    ) -> (Vec<Value>, Option<IpNet>) {
        match net.trunc() {
            IpNet::V4(net) => list(&self.v4, view, net, after),
            IpNet::V6(net) => list(&self.v6, view, net, after),
        }
    }
}
