//! An OSPF interface that is up, with its neighbours and timers.

mod device;
mod hello;
mod link;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use kit::drops::Drops;
use kit::{Context, Timer};

use crate::config::{Attachment, InterfaceConfig, NetworkType};
use crate::database::{Database, Key};
use crate::ids::InterfaceId;
use crate::neighbour::{self, Neighbour};
use crate::wire::{Designation, Header, LsaHeader, RouterId};
pub(crate) use link::{Device, Link, State, all_d_routers, all_spf_routers};

/// Flooding and retransmission send up to this many packets, and then pause.
pub(crate) const BURST_PACKETS: usize = 16;
pub(crate) const BURST_PAUSE: Duration = Duration::from_millis(5);
/// How long an acknowledgment waits for others to share its packet.
const ACKNOWLEDGMENT_DELAY: Duration = Duration::from_millis(100);

pub(crate) struct Interface {
    pub link: Link,
    pub neighbours: BTreeMap<RouterId, Neighbour>,
    /// The LSAs that have yet to be flooded here.
    pub flood_queue: BTreeSet<Key>,
    delayed_acknowledgments: Vec<LsaHeader>,
    hello: Timer,
    wait: Timer,
    pacing: Timer,
    acknowledgment: Timer,
}

impl Interface {
    /// The `InterfaceUp` event.
    pub(crate) fn new(
        id: InterfaceId,
        attachment: Attachment,
        header: Header,
        config: InterfaceConfig,
        device: Device,
        now: Instant,
    ) -> Self {
        let state = match config.network_type {
            _ if config.settings.is_passive() || device.is_loopback => State::Passive,
            kind if !kind.has_designated_router() => State::PointToPoint,
            _ if config.settings.priority == 0 => State::DrOther,
            _ => State::Waiting,
        };
        let timer_if = |runs: bool, at| if runs { Timer::at(at) } else { Timer::default() };
        Self {
            hello: timer_if(state != State::Passive, now),
            wait: timer_if(state == State::Waiting, now + config.settings.router_dead_interval),
            link: Link {
                id,
                attachment,
                header,
                config,
                device,
                state,
                designated: Designation::NONE,
                backup: Designation::NONE,
                needs_election: false,
                has_changed: true,
                drops: Drops::default(),
                sequence: 0,
            },
            neighbours: BTreeMap::new(),
            flood_queue: BTreeSet::new(),
            delayed_acknowledgments: Vec::new(),
            pacing: Timer::default(),
            acknowledgment: Timer::default(),
        }
    }

    /// Whether the adjacencies can outlast a change to this configuration and device.
    pub(crate) fn can_become(&self, config: &InterfaceConfig, device: &Device) -> bool {
        let shape = |one: &InterfaceConfig| {
            (one.area, one.area_type, one.network_type, one.settings.is_passive())
        };
        let place = |one: &Device| (one.index, one.address);
        let is_virtual = config.network_type == NetworkType::Virtual;
        shape(config) == shape(&self.link.config)
            && (is_virtual || place(device) == place(&self.link.device))
    }

    pub(crate) fn update(&mut self, config: InterfaceConfig, device: Device, now: Instant) {
        let link = &mut self.link;
        if (&config, &device) != (&link.config, &link.device) {
            (link.config, link.device, link.has_changed, link.needs_election) =
                (config, device, true, true);
            if self.hello.is_running() {
                self.hello = Timer::at(now);
            }
        }
    }

    /// The neighbours that our LSAs list: those that are full, and those that we help to restart.
    pub(crate) fn adjacent(&self) -> impl Iterator<Item = &Neighbour> {
        self.neighbours.values().filter(|neighbour| neighbour.is_adjacent())
    }

    /// The designated router, if it is a neighbour and adjacent.
    pub(crate) fn adjacent_designated_router(&self) -> Option<&Neighbour> {
        self.adjacent().find(|neighbour| neighbour.designation() == self.link.designated)
    }

    /// The `KillNbr` event.
    pub(crate) fn remove_neighbour(&mut self, router: RouterId, reason: &str) {
        if let Some(mut neighbour) = self.neighbours.remove(&router) {
            neighbour.helping.stop();
            neighbour.fall_back(neighbour::State::Down, reason, &mut self.link);
            self.link.has_changed = true;
        }
    }

    /// Where flooded LSAs and delayed acknowledgments go (section 13.3).
    pub(crate) fn flooding_addresses(&self) -> Vec<IpAddr> {
        let version = self.link.version();
        match (self.link.network_type(), self.link.state) {
            (NetworkType::Nbma | NetworkType::PointToMultipoint, _) => self
                .neighbours
                .values()
                .filter(|one| one.is_flooded_to())
                .map(|one| one.address)
                .collect(),
            (NetworkType::Broadcast, State::DrOther) => vec![all_d_routers(version)],
            _ => vec![all_spf_routers(version)],
        }
    }

    pub(crate) fn acknowledge_later(&mut self, header: LsaHeader, now: Instant) {
        self.delayed_acknowledgments.push(header);
        self.acknowledgment.no_later_than(now + ACKNOWLEDGMENT_DELAY);
    }

    pub(crate) fn advance(&mut self, database: &Database, cx: &mut Context) {
        let silent = self
            .neighbours
            .values_mut()
            .filter_map(|one| one.has_died(&mut self.link, cx.now).then_some(one.id));
        for router in silent.collect::<Vec<_>>() {
            self.remove_neighbour(router, "no Hello arrived within the dead interval");
        }
        let has_waited = self.wait.fires(cx.now);
        if std::mem::take(&mut self.link.needs_election) && self.link.state != State::Waiting
            || has_waited
        {
            self.elect(cx);
        }
        if self.hello.fires(cx.now) {
            self.hello = Timer::at(cx.now + self.link.settings().hello_interval);
            self.send_hello(cx);
        }

        self.pacing.fires(cx.now);
        if !self.pacing.is_running() && !self.flood_queue.is_empty() {
            self.pacing = Timer::at(cx.now + BURST_PAUSE);
            self.flood(BURST_PACKETS * self.link.room(cx), database, cx);
        }
        let fills_packet =
            self.delayed_acknowledgments.len() * LsaHeader::LENGTH >= self.link.room(cx);
        if self.acknowledgment.fires(cx.now) || fills_packet {
            let (headers, to) =
                (std::mem::take(&mut self.delayed_acknowledgments), self.flooding_addresses());
            self.link.send_acknowledgments(&headers, &to, cx);
        }
        for neighbour in self.neighbours.values_mut() {
            neighbour.advance(&mut self.link, database, cx);
        }
    }

    /// Sends about this many bytes from the flooding queue.
    pub(crate) fn flood(&mut self, mut budget: usize, database: &Database, cx: &mut Context) {
        let mut lsas = Vec::new();
        while budget > 0
            && let Some(key) = self.flood_queue.pop_first()
        {
            let Some(lsa) = database.get(&key).map(|entry| entry.lsa(cx.now)) else { continue };
            budget = budget.saturating_sub(lsa.length());
            lsas.push(lsa);
        }
        let to = self.flooding_addresses();
        self.link.send_updates(&lsas, &to, cx);
    }

    pub(crate) fn next_timer(&self) -> Timer {
        let own = [self.hello, self.wait, self.pacing, self.acknowledgment];
        Timer::earliest(self.neighbours.values().map(Neighbour::next_timer).chain(own))
    }
}
