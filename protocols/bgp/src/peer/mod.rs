//! The state machine of one peering (RFC 4271, section 8). No I/O.

mod handshake;
mod report;
mod session;

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use kit::Interfaces;
use kit::tcp::{ConnectionId, TcpCommand};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustbgpd_wire::{Message, NotificationCode, RouteRefreshSubtype, Safi};

use crate::config::{Neighbour, Version};
use crate::wire::{
    self, Cease, GracefulRestart, NegotiatedCapabilities, Notification, Update, UpdateFormat,
};
pub(crate) use session::Session;
use session::State;

/// The longest wait between attempts to connect, and the time that one may take.
const RETRY: Duration = Duration::from_secs(32);
/// A session that lasts so long makes up for earlier failures.
const STABLE: Duration = Duration::from_mins(1);
/// How long a peer that has sent more than we can take is kept away.
const HOLD_DOWN: Duration = Duration::from_mins(5);

/// A peer that owes us no End-of-RIB counts as done when it has sent no UPDATE for this long.
const QUIET_TIME: Duration = Duration::from_secs(10);

/// What all peers share.
pub(crate) struct Context {
    pub now: Instant,
    pub commands: Vec<TcpCommand>,
    /// Our graceful restart capability.
    pub restart: Option<GracefulRestart>,
    pub is_traced: bool,
    random: StdRng,
}

impl Context {
    pub(crate) fn new(now: Instant, seed: u64) -> Self {
        let random = StdRng::seed_from_u64(seed);
        Self { now, commands: Vec::new(), restart: None, is_traced: false, random }
    }

    fn jitter(&mut self, time: Duration) -> Duration {
        time.mul_f64(self.random.random_range(0.75..1.0))
    }
}

/// An event of a peering that affects the routing tables.
pub(crate) enum Event {
    Up,
    /// The session has ended. If the peer may be restarting, this has its capability.
    Down(Option<GracefulRestart>),
    Update(Update),
    Refresh(Version),
}

/// How we know that a peer can no longer be reached.
#[derive(Clone, Copy)]
pub(crate) enum PathFailure {
    LinkDown,
    BfdDown,
}

/// Why a session ends.
enum CloseReason {
    Sent(Notification),
    Received(Notification),
    Lost(String),
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sent(notification) => write!(f, "sent {notification}"),
            Self::Received(notification) => write!(f, "received {notification}"),
            Self::Lost(reason) => f.write_str(reason),
        }
    }
}

#[derive(Default)]
struct Statistics {
    last_error: Option<String>,
    /// How often the peering has come up.
    sessions: u64,
    updates_received: u64,
    updates_sent: u64,
    faulty_updates: u64,
}

pub(crate) struct Peer {
    pub neighbour: Neighbour,
    /// At most one connection in each direction, and a third that may replace an established one.
    sessions: Vec<Session>,
    events: VecDeque<Event>,
    /// When we next try to connect, if there is no session then.
    connect_at: Instant,
    is_connecting: bool,
    failures: u32,
    held_until: Option<Instant>,
    /// When the peering last came up or went down.
    since: Instant,
    last_update: Instant,
    /// The families whose End-of-RIB has arrived in this session.
    end_of_rib: [bool; 2],
    statistics: Statistics,
}

impl Peer {
    pub(crate) fn new(neighbour: Neighbour, now: Instant) -> Self {
        Self {
            neighbour,
            sessions: Vec::new(),
            events: VecDeque::new(),
            connect_at: now,
            is_connecting: false,
            failures: 0,
            held_until: None,
            since: now,
            last_update: now,
            end_of_rib: [false; 2],
            statistics: Statistics::default(),
        }
    }

    pub(crate) fn established(&self) -> Option<(&Session, &NegotiatedCapabilities)> {
        let session = self.sessions.iter().find(|session| session.is_established())?;
        Some((session, session.negotiated()?))
    }

    fn is_idle(&self) -> bool {
        self.neighbour.disabled || self.held_until.is_some()
    }

    fn position(&self, id: ConnectionId) -> Option<usize> {
        self.sessions.iter().position(|session| session.connection.id == id)
    }

    pub(crate) fn reconfigure(&mut self, new: Neighbour, cx: &mut Context) {
        let old = std::mem::replace(&mut self.neighbour, new);
        let new = &self.neighbour;
        if new.disabled != old.disabled || new.terms != old.terms {
            self.reset(if new.disabled { Cease::Shutdown } else { Cease::Reconfigured }, cx);
        } else if new.prefix_limit != old.prefix_limit {
            self.held_until = None;
        }
    }

    /// Ends every session, and starts afresh.
    pub(crate) fn reset(&mut self, cease: Cease, cx: &mut Context) {
        self.close_all(Some(&cease.into()), cx);
        (self.held_until, self.failures) = (None, 0);
        self.connect_at = self.connect_at.min(cx.now + Duration::from_secs(1));
    }

    pub(crate) fn hold_down(&mut self, notification: &Notification, cx: &mut Context) {
        self.close_all(Some(notification), cx);
        self.held_until = Some(cx.now + HOLD_DOWN);
    }

    pub(crate) fn path_failed(&mut self, failure: PathFailure, cx: &mut Context) {
        let reason = match failure {
            PathFailure::LinkDown => CloseReason::Lost("its link is down".to_owned()),
            PathFailure::BfdDown => CloseReason::Sent(
                Notification::from(Cease::BfdDown).because("its BFD session is down"),
            ),
        };
        while !self.sessions.is_empty() {
            self.close(0, &reason, cx);
        }
    }

    /// Whether the peer is up, and has sent End-of-RIB for each family or, without graceful
    /// restart, has gone quiet.
    pub(crate) fn has_sent_all_routes(&self, now: Instant) -> bool {
        self.established().is_some_and(|(_, negotiated)| {
            let has_ended = Version::BOTH
                .iter()
                .all(|&version| self.end_of_rib[version] || !negotiated.families[version]);
            has_ended
                || (negotiated.restart.is_none()
                    && now >= self.last_update.max(self.since) + QUIET_TIME)
        })
    }

    /// Closes every connection. Without a NOTIFICATION, a peer that knows graceful restart keeps our routes.
    pub(crate) fn close_all(&mut self, notification: Option<&Notification>, cx: &mut Context) {
        self.abort_connect(cx);
        while !self.sessions.is_empty() {
            let silent = || CloseReason::Lost("closed for a restart".to_owned());
            self.close(0, &notification.cloned().map_or_else(silent, CloseReason::Sent), cx);
        }
    }

    fn close(&mut self, index: usize, reason: &CloseReason, cx: &mut Context) {
        let mut session = self.sessions.remove(index);
        if let CloseReason::Sent(notification) = reason {
            session.send(notification.bytes(), cx);
        }
        cx.commands.push(TcpCommand::Close(session.connection.id));
        let is_collision = matches!(reason, CloseReason::Sent(n) | CloseReason::Received(n) if n.is(Cease::Collision));
        if let State::Established(negotiated) = session.state {
            self.end_of_rib = [false; 2];
            let is_silent = matches!(reason, CloseReason::Lost(_)) && cx.restart.is_some();
            self.events.push_back(Event::Down(negotiated.restart.filter(|_| is_silent)));
            if cx.now - std::mem::replace(&mut self.since, cx.now) >= STABLE {
                self.failures = 0;
            }
            tracing::warn!(peer = %self.neighbour.terms.address, "the peering is down: {reason}");
            self.statistics.last_error = Some(reason.to_string());
        } else if !is_collision && self.sessions.is_empty() {
            self.note_failure(reason);
        }
        if self.sessions.is_empty() {
            self.back_off(cx);
        }
    }

    /// Records why no session came up, and logs it unless it is the same as last time.
    fn note_failure(&mut self, failure: impl fmt::Display) {
        let text = failure.to_string();
        if self.statistics.last_error.as_ref() != Some(&text) {
            tracing::info!(peer = %self.neighbour.terms.address, "no peering yet: {text}");
            self.statistics.last_error = Some(text);
        }
    }

    fn back_off(&mut self, cx: &mut Context) {
        self.connect_at =
            cx.now + cx.jitter(RETRY.min(Duration::from_secs(1 << self.failures.min(8))));
        self.failures = self.failures.saturating_add(1);
    }

    /// Returns whether our addresses have changed in any session.
    pub(crate) fn update_addresses(&mut self, interfaces: &Interfaces) -> bool {
        let mut has_changed = false;
        for session in &mut self.sessions {
            has_changed |= session.connection.update_addresses(interfaces);
        }
        has_changed
    }

    pub(crate) fn received(&mut self, id: ConnectionId, bytes: &[u8]) {
        if let Some(index) = self.position(id) {
            self.sessions[index].input.extend_from_slice(bytes);
        }
    }

    pub(crate) fn sent(&mut self, id: ConnectionId, count: usize, now: Instant) {
        if let Some(index) = self.position(id) {
            self.sessions[index].sent(count, now);
        }
    }

    pub(crate) fn lost(&mut self, id: ConnectionId, reason: String, cx: &mut Context) {
        if let Some(index) = self.position(id) {
            self.close(index, &CloseReason::Lost(reason), cx);
        }
    }

    /// Sends whole messages, of which `updates` are UPDATEs, if the peering is up.
    pub(crate) fn send(&mut self, bytes: Vec<u8>, updates: u64, cx: &mut Context) {
        if let Some(session) = self.sessions.iter_mut().find(|session| session.is_established()) {
            self.statistics.updates_sent += updates;
            session.send(bytes, cx);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let own = self.held_until.or(self.wants_to_connect().then_some(self.connect_at));
        self.sessions.iter().filter_map(Session::deadline).chain(own).min()
    }

    pub(crate) fn run_timers(&mut self, cx: &mut Context) {
        self.held_until.take_if(|until| *until <= cx.now);
        for index in (0..self.sessions.len()).rev() {
            if matches!(self.sessions[index].state, State::Delaying(until) if until <= cx.now) {
                self.send_open(index, cx);
            }
            if let Err(notification) = self.sessions[index].run_timers(cx) {
                self.close(index, &CloseReason::Sent(notification), cx);
            }
        }
        self.connect_if_due(cx);
    }

    /// Processes received messages until one of them affects the routing tables.
    pub(crate) fn next_event(&mut self, cx: &mut Context) -> Option<Event> {
        while self.events.is_empty() {
            let (index, message) =
                self.sessions.iter_mut().enumerate().find_map(|(index, one)| {
                    Some((index, wire::take(&mut one.input).transpose()?))
                })?;
            let id = self.sessions[index].connection.id;
            let handled = message
                .map_err(CloseReason::Sent)
                .and_then(|one| self.handle_message(index, one, cx));
            if let (Err(reason), Some(index)) = (handled, self.position(id)) {
                self.close(index, &reason, cx);
            }
        }
        self.events.pop_front()
    }

    fn handle_message(
        &mut self,
        index: usize,
        message: Message,
        cx: &mut Context,
    ) -> Result<(), CloseReason> {
        let peer = self.neighbour.terms.address;
        if cx.is_traced && !matches!(message, Message::Update(_)) {
            tracing::info!(%peer, "received {message:?}");
        }
        let session = &mut self.sessions[index];
        session.received_at = cx.now;
        match (message, session.state) {
            (Message::Notification(message), _) => {
                return Err(CloseReason::Received(message.into()));
            }
            (Message::Open(open), State::Delaying(_) | State::OpenSent) => {
                self.opened(index, &open, cx).map_err(CloseReason::Sent)?;
            }
            (Message::Keepalive, State::OpenConfirm(negotiated)) => {
                self.establish(index, negotiated, cx);
            }
            (Message::Keepalive, State::Established(_)) => {}
            (Message::Update(message), State::Established(negotiated)) => {
                let internal = self.neighbour.terms.is_internal();
                let update = Update::read(
                    &message,
                    UpdateFormat { four_byte: negotiated.four_byte, internal },
                );
                self.take_update(update.map_err(CloseReason::Sent)?, cx);
            }
            (Message::RouteRefresh(request), State::Established(_)) => {
                let is_plain = request.safi() == Some(Safi::Unicast)
                    && request.subtype() == RouteRefreshSubtype::Normal;
                let version = request.afi().and_then(wire::version_of).filter(|_| is_plain);
                self.events.extend(version.map(Event::Refresh));
            }
            (_, state) => {
                let subcode = match state {
                    State::Delaying(_) => 0,
                    State::OpenSent => 1,
                    State::OpenConfirm(_) => 2,
                    State::Established(_) => 3,
                };
                return Err(CloseReason::Sent(Notification::new(
                    NotificationCode::FsmError,
                    subcode,
                )));
            }
        }
        Ok(())
    }

    fn take_update(&mut self, update: Update, cx: &Context) {
        let (peer, statistics) = (self.neighbour.terms.address, &mut self.statistics);
        statistics.updates_received += 1;
        if cx.is_traced {
            tracing::info!(%peer, "received {update:?}");
        }
        if let Some(fault) = &update.fault {
            statistics.faulty_updates += 1;
            // These are logged ever more rarely, so that a peer cannot fill the log.
            if statistics.faulty_updates <= 16 || statistics.faulty_updates.is_power_of_two() {
                let withdrawn = &update.withdrawn[..update.withdrawn.len().min(4)];
                tracing::warn!(%peer, so_far = statistics.faulty_updates, ?withdrawn, "a faulty UPDATE: {fault}");
            }
        }
        self.last_update = cx.now;
        if let Some(version) = update.end_of_rib {
            self.end_of_rib[version] = true;
        }
        self.events.push_back(Event::Update(update));
    }
}
