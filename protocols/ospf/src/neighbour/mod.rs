//! A neighbour and its state machine (section 10).

mod exchange;
mod retransmission;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Instant;

use kit::drops::PacketError;
use kit::{Context, Timer, Version};
use serde::Serialize;

use crate::database::{Database, Key};
use crate::interface::{self, Link};
use crate::wire::{
    Description, DescriptionFlags, Designation, Hello, LsaHeader, Message, Options, RouterId,
};
use retransmission::RetransmissionList;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) enum State {
    Down,
    Init,
    TwoWay,
    ExStart,
    Exchange,
    Loading,
    Full,
}

/// What is forgotten whenever an adjacency is torn down.
#[derive(Default)]
pub(crate) struct Adjacency {
    pub retransmissions: RetransmissionList,
    /// The link state request list.
    pub requests: BTreeMap<Key, LsaHeader>,
    /// The requests that have been sent and may still be unanswered.
    requested: Vec<Key>,
    /// The database summary list.
    summary: VecDeque<Key>,
    is_master: bool,
    last_sent: Option<Description>,
    last_received: Option<(DescriptionFlags, u32)>,
    description_timer: Timer,
    request_timer: Timer,
}

pub(crate) struct Neighbour {
    pub id: RouterId,
    pub address: IpAddr,
    pub interface_id: u32,
    pub priority: u8,
    pub designated: Designation,
    pub backup: Designation,
    /// The options of its Database Description packets.
    pub options: Options,
    pub state: State,
    pub since: Instant,
    /// Why the state last went backwards.
    pub last_reset: Option<String>,
    pub adjacency: Adjacency,
    pub inactivity: Timer,
    /// This runs for the grace period while we help the neighbour to restart.
    pub helping: Timer,
    description_sequence: u32,
    /// The last cryptographic sequence number of each type of packet.
    sequences: [Option<u64>; 5],
}

impl Neighbour {
    pub(crate) fn new(id: RouterId, address: IpAddr, cx: &Context) -> Self {
        Self {
            id,
            address,
            interface_id: 0,
            priority: 0,
            designated: Designation::NONE,
            backup: Designation::NONE,
            options: Options::empty(),
            state: State::Init,
            since: cx.now,
            last_reset: None,
            adjacency: Adjacency::default(),
            inactivity: Timer::default(),
            helping: Timer::default(),
            description_sequence: (cx.unix_time().as_millis() % u128::from(u32::MAX))
                .try_into()
                .unwrap_or(0),
            sequences: [None; 5],
        }
    }

    /// How Hello packets name the neighbour.
    pub(crate) fn designation(&self) -> Designation {
        match self.address {
            IpAddr::V4(address) => address.into(),
            IpAddr::V6(_) => Designation(self.id.0),
        }
    }

    pub(crate) fn is_adjacent(&self) -> bool {
        self.state == State::Full || self.helping.is_running()
    }

    pub(crate) fn is_flooded_to(&self) -> bool {
        self.state >= State::Exchange
    }

    pub(crate) fn is_synchronising(&self) -> bool {
        matches!(self.state, State::Exchange | State::Loading)
    }

    /// In version 2, opaque LSAs go only to a neighbour that has asked for them (RFC 5250).
    pub(crate) fn takes(&self, key: &Key) -> bool {
        self.address.is_ipv6() || key.lsa.ls_type.0 < 9 || self.options.contains(Options::O)
    }

    /// Refuses a replayed packet. Version 2 has one sequence for all types, and may repeat a number.
    pub(crate) fn check_sequence(
        &mut self,
        message: &Message,
        sequence: Option<u64>,
    ) -> Result<(), PacketError> {
        let version = Version::of(self.address);
        let last = &mut self.sequences[[0, usize::from(message.kind()) - 1][version]];
        if sequence.is_some() && (sequence < *last || (version == Version::V6 && sequence == *last))
        {
            return Err(PacketError::new("replay", "its cryptographic sequence number is old"));
        }
        *last = sequence;
        Ok(())
    }

    /// The `HelloReceived` event. A neighbour that is restarting keeps the role that it had.
    pub(crate) fn hear(&mut self, hello: &Hello, from: IpAddr, link: &Link, now: Instant) {
        (self.address, self.interface_id) = (from, hello.interface_id);
        self.inactivity = Timer::at(now + link.settings().router_dead_interval);
        if !self.helping.is_running() {
            (self.priority, self.designated, self.backup) =
                (hello.priority, hello.designated, hello.backup);
        }
    }

    fn set_state(&mut self, state: State, link: &mut Link) {
        let old = std::mem::replace(&mut self.state, state);
        link.needs_election |= (old >= State::TwoWay) != (state >= State::TwoWay);
        link.has_changed |= link.needs_election || (old == State::Full) != (state == State::Full);
    }

    fn become_full(&mut self, link: &mut Link, now: Instant) {
        tracing::info!(interface = link.name(), "the adjacency with {} is full", self.id);
        self.since = now;
        self.set_state(State::Full, link);
    }

    /// Tears down any adjacency, and goes back to an earlier state.
    pub(crate) fn fall_back(&mut self, state: State, reason: &str, link: &mut Link) {
        if self.state <= state {
            return;
        }
        if self.state == State::Full && !self.helping.is_running() {
            tracing::warn!(
                interface = link.name(),
                "the adjacency with {} is lost: {reason}",
                self.id
            );
        }
        (self.adjacency, self.last_reset) = (Adjacency::default(), Some(reason.to_owned()));
        self.set_state(state, link);
    }

    /// The `2-WayReceived` event.
    pub(crate) fn two_way_received(&mut self, link: &mut Link, cx: &mut Context) {
        if self.state == State::Init {
            self.since = cx.now;
            self.set_state(State::TwoWay, link);
            self.review_adjacency(link, cx);
        }
    }

    /// The `AdjOK?` event.
    pub(crate) fn review_adjacency(&mut self, link: &mut Link, cx: &mut Context) {
        let is_wanted = !link.network_type().has_designated_router()
            || matches!(link.state, interface::State::Dr | interface::State::Backup)
            || [link.designated, link.backup].contains(&self.designation());
        if !is_wanted {
            self.fall_back(State::TwoWay, "neither router is a designated one any more", link);
        } else if self.state == State::TwoWay {
            self.begin_exchange(link, cx.now);
        }
    }

    /// Runs the timers that end a neighbour's life, and returns whether it is over.
    pub(crate) fn has_died(&mut self, link: &mut Link, now: Instant) -> bool {
        if self.helping.fires(now) {
            tracing::warn!(interface = link.name(), "the grace period of {} is over", self.id);
            link.has_changed = true;
        }
        self.inactivity.fires(now);
        !self.inactivity.is_running() && !self.helping.is_running()
    }

    pub(crate) fn advance(&mut self, link: &mut Link, database: &Database, cx: &mut Context) {
        self.advance_exchange(link, cx);
        let budget = interface::BURST_PACKETS * link.room(cx);
        let due = self.adjacency.retransmissions.take_due(
            budget,
            link.settings().retransmit_interval,
            database,
            cx.now,
        );
        link.send_updates(&due, &[self.address], cx);
    }

    pub(crate) fn next_timer(&self) -> Timer {
        let Adjacency { retransmissions, description_timer, request_timer, .. } = &self.adjacency;
        Timer::earliest([
            self.inactivity,
            self.helping,
            retransmissions.timer,
            *description_timer,
            *request_timer,
        ])
    }
}
