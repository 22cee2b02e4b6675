//! The whole protocol without I/O: TCP events and time come in, TCP commands and batches of routes
//! go out.

/// Runs `$body` with `$table` bound to the table of the family that `$version` names.
macro_rules! for_version {
    ($speaker:expr, $version:expr, |$table:ident| $body:expr) => {
        match $version {
            Version::V4 => {
                let $table = &mut $speaker.v4;
                $body
            }
            Version::V6 => {
                let $table = &mut $speaker.v6;
                $body
            }
        }
    };
}

mod operate;
mod restart;
mod rib;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use kit::Interfaces;
pub use kit::routes::RedistributedRoute;
pub use kit::tcp::{Connection, ConnectionId, TcpCommand, TcpEvent};
use xrl_interfaces::{Ipv4, Ipv6};

use crate::config::{Config, Neighbour, Version};
use crate::peer::{Context, Event, Peer};
pub use crate::table::{Batch, BatchWithBackups, NextHopGroup, Reachability, View};
use crate::table::{Outgoing, Peering, Table};
use crate::wire::{Cease, GracefulRestart, Notification, UpdateFormat};
pub use operate::ClearMode;
use restart::Deferral;

/// The slices of the table that one turn exports. Others follow, after the sockets have had their turn.
const SLICES_A_TURN: usize = 4;
/// How long an update group keeps its first messages for peers that are not up yet.
const OPEN_GROUP_TIME: Duration = Duration::from_secs(30);

pub struct Speaker {
    config: Config,
    peers: BTreeMap<IpAddr, Peer>,
    v4: Table<Ipv4>,
    v6: Table<Ipv6>,
    cx: Context,
    /// For each family, whether the router still had our predecessor's routes.
    preserved: [bool; 2],
    deferrals: [Option<Deferral>; 2],
    last_served: Option<IpAddr>,
}

impl Speaker {
    /// The seed is for the timers' jitter.
    pub fn new(now: Instant, seed: u64) -> Self {
        Self {
            config: Config::default(),
            peers: BTreeMap::new(),
            v4: Table::default(),
            v6: Table::default(),
            cx: Context::new(now, seed),
            preserved: [false; 2],
            deferrals: [None, None],
            last_served: None,
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn configure(&mut self, config: Config, now: Instant) {
        (self.config, self.cx.now) = (config, now);
        self.update_capability();
        self.v4.set_multipath(self.config.multipath);
        self.v6.set_multipath(self.config.multipath);
        let known = self.peers.keys().chain(self.config.neighbours.keys());
        for address in known.copied().collect::<std::collections::BTreeSet<_>>() {
            let neighbour = self.config.neighbours.get(&address).cloned();
            match (self.peers.get_mut(&address), neighbour) {
                (Some(peer), Some(neighbour)) => peer.reconfigure(neighbour, &mut self.cx),
                (Some(peer), None) => peer.reset(Cease::Deconfigured, &mut self.cx),
                (None, new) => self.peers.extend(new.map(|new| (address, Peer::new(new, now)))),
            }
            self.process_peer_events(address);
            self.connect_tables(address);
            self.enforce_limit(address);
            self.process_peer_events(address);
            match self.config.neighbours.get(&address).filter(|neighbour| !neighbour.disabled) {
                Some(Neighbour { import, .. }) => {
                    self.v4.filter_stale(address, import.as_ref());
                    self.v6.filter_stale(address, import.as_ref());
                }
                None => self.peering_down(address, None),
            }
        }
        self.peers.retain(|address, _| self.config.neighbours.contains_key(address));
    }

    #[deprecated(note = "renamed to `handle_tcp`")]
    pub fn hear(&mut self, event: TcpEvent, now: Instant) {
        self.handle_tcp(event, now);
    }

    pub fn handle_tcp(&mut self, event: TcpEvent, now: Instant) {
        let address = match &event {
            TcpEvent::CannotConnect(peer, _) => *peer,
            TcpEvent::Connected(Connection { id, .. })
            | TcpEvent::Received(id, _)
            | TcpEvent::Sent(id, _)
            | TcpEvent::Lost(id, _) => id.peer,
        };
        let cx = &mut self.cx;
        cx.now = now;
        match (self.peers.get_mut(&address), event) {
            (Some(peer), TcpEvent::Connected(connection)) => peer.connected(connection, cx),
            (Some(peer), TcpEvent::CannotConnect(_, reason)) => peer.connect_failed(&reason, cx),
            (Some(peer), TcpEvent::Received(id, bytes)) => peer.received(id, &bytes),
            (Some(peer), TcpEvent::Sent(id, count)) => peer.sent(id, count, now),
            (Some(peer), TcpEvent::Lost(id, reason)) => peer.lost(id, reason, cx),
            (None, TcpEvent::Connected(connection)) => {
                cx.commands.push(TcpCommand::Close(connection.id));
            }
            (None, _) => {}
        }
        self.process_peer_events(address);
    }

    /// Follows a change to the interfaces' addresses, which are our next hops in each session.
    pub fn update_addresses(&mut self, interfaces: &Interfaces) {
        let changed = self
            .peers
            .iter_mut()
            .filter_map(|(&address, peer)| peer.update_addresses(interfaces).then_some(address));
        for address in changed.collect::<Vec<_>>() {
            self.connect_tables(address);
        }
    }

    /// Does all that has come due, and a slice of the long work.
    pub fn advance(&mut self, now: Instant) {
        self.cx.now = now;
        let is_due = |peer: &Peer| peer.deadline().is_some_and(|at| at <= now);
        let due = self.peers.iter_mut().filter(|(_, peer)| is_due(peer)).map(|(&address, peer)| {
            peer.run_timers(&mut self.cx);
            address
        });
        for address in due.collect::<Vec<_>>() {
            self.process_peer_events(address);
        }
        for version in Version::BOTH {
            for_version!(self, version, |table| {
                while let Some((_, peer)) = table.next_expiry().filter(|(at, _)| *at <= now) {
                    tracing::warn!(%peer, "its stale {} routes have expired", version.name());
                    table.drop_stale(peer);
                }
                table.scan_slice();
            });
        }
        self.end_deferrals_if_due();
        self.advertise();
        self.v4.regroup(now);
        self.v6.regroup(now);
    }

    /// When [`Self::advance`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let is_scanning = self.v4.is_scanning() || self.v6.is_scanning();
        let peers = self.peers.iter().flat_map(|(&address, peer)| {
            peer.deadline().into_iter().chain(self.due_for(address, peer).into_iter().flatten())
        });
        let expiries = [self.v4.next_expiry(), self.v6.next_expiry()].into_iter().flatten();
        let deferrals = self.deferrals.iter().flatten().map(|deferral| deferral.until);
        let others = expiries.map(|(at, _)| at).chain(deferrals);
        peers.chain(others).chain(is_scanning.then_some(self.cx.now)).min()
    }

    #[deprecated(note = "renamed to `take_commands`")]
    pub fn take_orders(&mut self) -> Vec<TcpCommand> {
        self.take_commands()
    }

    pub fn take_commands(&mut self) -> Vec<TcpCommand> {
        std::mem::take(&mut self.cx.commands)
    }

    /// When each table has something for a peer that can take it.
    fn due_for(&self, address: IpAddr, peer: &Peer) -> [Option<Instant>; 2] {
        if !peer.established().is_some_and(|(session, _)| session.has_room()) {
            return [None; 2];
        }
        [self.v4.due_for(address, self.cx.now), self.v6.due_for(address, self.cx.now)]
    }

    fn advertise(&mut self) {
        let (now, last) = (self.cx.now, self.last_served);
        let later = self.peers.iter().filter(|(address, _)| Some(**address) > last);
        let in_turn = later.chain(self.peers.iter().filter(|(address, _)| Some(**address) <= last));
        let due = in_turn.map(|(&address, peer)| {
            (address, self.due_for(address, peer).map(|at| at.is_some_and(|at| at <= now)))
        });
        let due: Vec<_> = due.filter(|one| one.1 != [false; 2]).collect();

        let mut slices_left = SLICES_A_TURN;
        for (address, families) in due {
            if slices_left > 0 {
                self.last_served = Some(address);
            }
            let mut out = Outgoing { bytes: Vec::new(), updates: 0, slices_left: &mut slices_left };
            for version in Version::BOTH.into_iter().filter(|&version| families[version]) {
                for_version!(self, version, |table| table.advertise(address, now, &mut out));
            }
            if let Some(peer) = self.peers.get_mut(&address).filter(|_| out.updates > 0) {
                peer.send(out.bytes, out.updates, &mut self.cx);
            }
        }
    }

    /// Passes a peer's pending events on to the tables.
    fn process_peer_events(&mut self, address: IpAddr) {
        while let Some(event) =
            self.peers.get_mut(&address).and_then(|peer| peer.next_event(&mut self.cx))
        {
            match event {
                Event::Up => self.peering_up(address),
                Event::Down(restart) => self.peering_down(address, restart),
                Event::Refresh(version) => {
                    for_version!(self, version, |table| table.refresh(address));
                }
                Event::Update(update) => {
                    self.v4.receive(address, &update);
                    self.v6.receive(address, &update);
                    self.enforce_limit(address);
                    if let Some(version) = update.end_of_rib {
                        for_version!(self, version, |table| table.drop_stale(address));
                        self.stop_waiting_for(address, version);
                    }
                }
            }
        }
    }

    fn peering_up(&mut self, address: IpAddr) {
        let Some((_, &negotiated)) = self.peers.get(&address).and_then(Peer::established) else {
            return;
        };
        self.connect_tables(address);
        for version in Version::BOTH {
            let restart = negotiated.restart.filter(|_| negotiated.families[version]);
            for_version!(self, version, |table| {
                if restart.is_some_and(|restart| restart.preserved[version] == Some(true)) {
                    table.prolong_stale(address, self.cx.now);
                } else {
                    table.drop_stale(address);
                }
            });
            if restart.is_none_or(|restart| restart.is_restarting) {
                self.stop_waiting_for(address, version);
            }
        }
    }

    fn peering_down(&mut self, address: IpAddr, restart: Option<GracefulRestart>) {
        for version in Version::BOTH {
            let restart = restart.filter(|restart| restart.preserved[version].is_some());
            let until = restart.map(|one| self.cx.now + Duration::from_secs(one.seconds.into()));
            for_version!(self, version, |table| table.disconnect(address, until));
        }
    }

    /// Tells the tables the rules of a peering that is up.
    fn connect_tables(&mut self, address: IpAddr) {
        let Some(peer) = self.peers.get(&address) else { return };
        let (neighbour, Some((session, negotiated))) = (&peer.neighbour, peer.established()) else {
            return;
        };
        let may_join_it = |other: &Peer| {
            other.established().is_none()
                && !other.neighbour.disabled
                && other.neighbour.export == neighbour.export
        };
        let others_until =
            self.peers.values().any(may_join_it).then(|| self.cx.now + OPEN_GROUP_TIME);

        for version in Version::BOTH.into_iter().filter(|&version| negotiated.families[version]) {
            let on_link = session.connection.addresses[version];
            let next_hop = neighbour.next_hops[version].or(on_link);
            if next_hop.is_none() {
                tracing::warn!(
                    peer = %address,
                    "we have no {} address to give as the next hop; set next-hop{}",
                    version.name(),
                    ["", "6"][version]
                );
            }
            let peering = Peering {
                own: neighbour.terms.own,
                cluster: self.config.cluster,
                address,
                id: negotiated.id,
                format: UpdateFormat {
                    four_byte: negotiated.four_byte,
                    internal: neighbour.terms.is_internal(),
                },
                client: neighbour.client,
                next_hop,
                link_local: session.connection.link_local.filter(|_| next_hop == on_link),
                import: neighbour.import.clone(),
                export: neighbour.export.clone(),
                interval: neighbour.interval,
            };
            for_version!(self, version, |table| table.connect(peering, others_until));
        }
    }

    fn enforce_limit(&mut self, address: IpAddr) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        let Some(limit) = peer.neighbour.prefix_limit else { return };
        if self.v4.received(address) + self.v6.received(address) > limit {
            let notification = Notification::from(Cease::PrefixLimit)
                .because(format_args!("the limit is {limit}"));
            peer.hold_down(&notification, &mut self.cx);
        }
    }
}

#[deprecated(note = "renamed to `ClearMode`")]
pub type Clearing = ClearMode;

#[deprecated(note = "renamed to `RedistributedRoute`")]
pub type Foreign = RedistributedRoute;

#[deprecated(note = "renamed to `TcpEvent`")]
pub type News = TcpEvent;

#[deprecated(note = "renamed to `TcpCommand`")]
pub type Order = TcpCommand;

#[deprecated(note = "renamed to `Reachability`")]
pub type Reach = Reachability;

#[deprecated(note = "renamed to `NextHopGroup`")]
pub type Way<F> = NextHopGroup<F>;
