//! Hellos, the adjacencies that they make, and the election of the designated system (ISO 10589,
//! sections 8.2 and 8.4, and RFC 5303).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use itertools::Itertools;
use kit::drops::PacketError;
use kit::frame::Mac;
use kit::{Context, Timer};

use super::{Adjacency, Circuit};
use crate::config::Config;
use crate::wire::{
    self, Element, Header, Hello, HelloKind, Level, Levels, NodeId, ThreeWay, ThreeWayState, Tlvs,
    authentication,
};

/// The most adjacencies of one level on one LAN, and the most addresses in a hello. With these it
/// fits a frame.
const MAX_ADJACENCIES: usize = 128;
const MAX_ADDRESSES: usize = 16;

impl Circuit {
    fn three_way(&self) -> ThreeWay {
        let adjacency = self.adjacencies.values().next();
        ThreeWay {
            state: adjacency.map_or(ThreeWayState::Down, |one| {
                if one.is_up { ThreeWayState::Up } else { ThreeWayState::Initializing }
            }),
            circuit: Some(self.device.index),
            neighbour: adjacency.map(|one| one.system),
            neighbour_circuit: adjacency.and_then(|one| one.tlvs.three_way?.circuit),
        }
    }

    /// Sends each level's hello, which asks the neighbours to wait this long for the next.
    pub(crate) fn send_hellos(&self, holding_time: Duration, config: &Config, cx: &mut Context) {
        let mut common = vec![Element::area(&config.area)];
        common.extend(
            config.families().filter(|&version| self.device.has(version)).map(Element::family),
        );
        let addresses = self.device.addresses.iter().map(ipnet::IpNet::addr);
        let next_hops = addresses
            .filter(|address| !matches!(address, IpAddr::V6(own) if !own.is_unicast_link_local()));
        common.extend(
            next_hops.sorted_by_key(IpAddr::is_ipv4).take(MAX_ADDRESSES).map(Element::address),
        );
        if config.multi_topology {
            common.extend(
                self.topologies(config).map(|topology| Element::topology(topology, false, false)),
            );
        }

        for level in self
            .config
            .levels
            .each()
            .take(if self.is_point_to_point() { 1 } else { 2 })
            .filter(|_| !self.device.is_passive)
        {
            let (kind, own) = if self.is_point_to_point() {
                (HelloKind::PointToPoint, vec![Element::three_way(self.three_way())])
            } else {
                let lan_id = self.lan_ids[level]
                    .unwrap_or(NodeId { system: config.system, pseudonode: self.pseudonode });
                let heard = self
                    .adjacencies
                    .keys()
                    .filter(|key| key.0 == level)
                    .map(|key| Element::lan_neighbour(key.1));
                (HelloKind::Lan { level, priority: self.config.priority, lan_id }, heard.collect())
            };
            let holding_seconds = holding_time.as_secs().try_into().unwrap_or(u16::MAX);
            let header = Header::Hello(Hello {
                kind,
                levels: self.config.levels,
                source: config.system,
                holding_seconds,
            });

            let (keys, mut tlvs) =
                (&self.config.authentication, wire::pack(common.iter().chain(&own)));
            if self.config.hello_padding {
                let taken = header.length() + authentication::blank_tlv(keys, cx.wall_clock).len();
                Element::pad(&mut tlvs, self.device.max_pdu.saturating_sub(taken));
            }
            self.send(level, &authentication::seal(&header, &tlvs, keys, cx.wall_clock), cx);
        }
    }

    /// Ends the adjacencies, and tells the neighbours so.
    pub(crate) fn say_goodbye(&mut self, config: &Config, cx: &mut Context) {
        self.remove_adjacencies(|_| true, "the interface is down or has been reconfigured", cx.now);
        self.send_hellos(Duration::from_secs(1), config, cx);
    }

    /// The levels at which a hello's sender can be adjacent, or why there are none.
    fn usable_levels(
        &self,
        hello: &Hello,
        tlvs: &Tlvs,
        config: &Config,
    ) -> Result<Levels, PacketError> {
        let link_type = |is_point_to_point| if is_point_to_point { "p2p" } else { "broadcast" };
        PacketError::expect_same(
            "link-type",
            &link_type(hello.kind == HelloKind::PointToPoint),
            &link_type(self.is_point_to_point()),
        )?;
        if hello.source == config.system {
            return Err(PacketError::new(
                "duplicate-identifier",
                format_args!("duplicate system identifier: it has ours, {}", config.system),
            ));
        }
        let shared = hello.levels.and(self.config.levels);
        if shared == Levels::None {
            PacketError::expect_same("level", &hello.levels, &self.config.levels)?;
        }
        if !config.families().any(|version| tlvs.families[version] && self.device.has(version)) {
            return Err(PacketError::new(
                "family",
                "family mismatch: no address family is on both ends of the link",
            ));
        }
        if tlvs.areas.contains(&config.area) {
            return Ok(shared);
        }
        if !shared.has(Level::Two) {
            PacketError::expect_same(
                "area",
                &tlvs.areas.iter().join(", "),
                &config.area.to_string(),
            )?;
        }
        Ok(shared.and(Levels::Two))
    }

    /// Whether a point-to-point neighbour's hello brings the adjacency up, given whether we have one.
    fn follow_three_way(
        &self,
        theirs: Option<ThreeWay>,
        is_known: bool,
        config: &Config,
    ) -> Result<bool, PacketError> {
        let Some(theirs) = theirs else { return Ok(true) };
        let is_about_us = theirs.neighbour.is_none_or(|system| system == config.system)
            && theirs.neighbour_circuit.is_none_or(|index| index == self.device.index);
        match theirs.state {
            ThreeWayState::Down => Ok(false),
            _ if !is_about_us => {
                Err(PacketError::new("three-way", "it is adjacent to another system or circuit"))
            }
            // The neighbour has to notice our restart, unless that is a graceful one.
            ThreeWayState::Up if !is_known && !self.listening.is_running() => Err(
                PacketError::new("three-way", "it has yet to notice that the adjacency is down"),
            ),
            ThreeWayState::Up | ThreeWayState::Initializing => Ok(true),
        }
    }

    pub(crate) fn receive_hello(
        &mut self,
        hello: &Hello,
        tlvs: Tlvs,
        mac: Mac,
        config: &Config,
        now: Instant,
    ) -> Result<(), PacketError> {
        let mut levels = self.usable_levels(hello, &tlvs, config).inspect_err(|error| {
            self.remove_adjacencies(|one| one.mac == mac, &error.message, now);
        })?;
        let (level, priority, lan_id) = match hello.kind {
            HelloKind::Lan { level, priority, lan_id } => (level, priority, lan_id),
            HelloKind::PointToPoint => (Level::One, 0, NodeId::default()),
        };
        if !self.is_point_to_point() {
            levels = levels.and(level.into());
        }
        let (is_point_to_point, source) = (self.is_point_to_point(), hello.source);
        let is_replaced = |one: &mut Adjacency| {
            (is_point_to_point || (one.mac == mac && one.levels.has(level)))
                && (one.mac, one.system, one.levels) != (mac, source, levels)
        };
        self.remove_adjacencies(is_replaced, "its identifier, area or level has changed", now);
        if levels == Levels::None {
            return Ok(());
        }

        let is_known = self.adjacencies.contains_key(&(level, mac));
        let is_up = if is_point_to_point {
            self.follow_three_way(tlvs.three_way, is_known, config)?
        } else {
            tlvs.lan_neighbours.contains(&self.device.mac)
        };
        if !is_known
            && self.adjacencies.keys().filter(|key| key.0 == level).count() >= MAX_ADJACENCIES
        {
            return Err(PacketError::new(
                "limit",
                format_args!("there are {MAX_ADJACENCIES} neighbours already"),
            ));
        }

        let holding_time = Duration::from_secs(hello.holding_seconds.into());
        let mut new = Adjacency {
            system: source,
            mac,
            levels,
            is_up: false,
            since: now,
            priority,
            lan_id,
            tlvs,
            holding: Timer::at(now + holding_time),
        };
        if let Some(old) = self.adjacencies.get(&(level, mac)) {
            (new.is_up, new.since) = (old.is_up, if old.is_up == is_up { old.since } else { now });
            self.has_changed |= (&old.tlvs.addresses, &old.tlvs.topologies)
                != (&new.tlvs.addresses, &new.tlvs.topologies);
        }
        if !is_known || new.is_up != is_up {
            self.note_change(&new, is_up, "its hello does not name us", now);
        }
        self.adjacencies.insert((level, mac), Adjacency { is_up, ..new });
        if self.listening.is_running() {
            // By then the LAN's other routers have been heard too, if they send as often.
            self.listening.no_later_than(if is_point_to_point {
                now
            } else {
                now + holding_time / 2
            });
        }
        Ok(())
    }

    fn elect(&mut self, level: Level, config: &Config, now: Instant) {
        let lan_id = self.up(level).max_by_key(|one| (one.priority, one.mac)).and_then(|best| {
            if (self.config.priority, self.device.mac) > (best.priority, best.mac) {
                return Some(NodeId { system: config.system, pseudonode: self.pseudonode });
            }
            // The winner may not know yet that it has won.
            Some(best.lan_id)
                .filter(|lan_id| lan_id.system == best.system && lan_id.pseudonode != 0)
        });
        if std::mem::replace(&mut self.lan_ids[level], lan_id) != lan_id {
            self.has_changed = true;
            self.flooding[level].synchronise(now);
            self.hurry_hello(now);
        }
    }

    pub(crate) fn advance_hellos(&mut self, config: &Config, cx: &mut Context) {
        let now = cx.now;
        self.remove_adjacencies(
            |one| one.holding.fires(now),
            "no hello arrived within its holding time",
            now,
        );
        if !self.is_point_to_point() {
            self.config.levels.each().for_each(|level| self.elect(level, config, now));
        }
        if self.listening.fires(now) | self.hello.fires(now) {
            self.hello = Timer::at(now + self.config.hello_interval);
            self.send_hellos(self.config.hello_interval * self.config.hello_multiplier, config, cx);
        }
    }
}
