//! The state machine of one peering (RFC 4271, section 8). No I/O.

mod handshake;
mod report;
mod session;

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustbgpd_wire::{Message, NotificationCode, RouteRefreshSubtype, Safi};

use crate::config::{Neighbour, Version};
use crate::speaker::{ConnectionId, Order};
use crate::wire::{self, Agreement, Cease, Dialect, Notice, Restart, Update};
pub(crate) use session::Session;
use session::Stage;

/// The longest wait between attempts to connect, and the time that one may take.
const RETRY: Duration = Duration::from_secs(32);
/// A session that lasts so long makes up for earlier failures.
const STABLE: Duration = Duration::from_mins(1);
/// How long a peer that has sent more than we can take is kept away.
const HOLD_DOWN: Duration = Duration::from_mins(5);

/// What all peers share.
pub(crate) struct Context {
    pub now: Instant,
    pub orders: Vec<Order>,
    /// Our graceful restart capability.
    pub restart: Option<Restart>,
    pub is_traced: bool,
    random: StdRng,
}

impl Context {
    pub(crate) fn new(now: Instant, seed: u64) -> Self {
        let random = StdRng::seed_from_u64(seed);
        Self { now, orders: Vec::new(), restart: None, is_traced: false, random }
    }

    fn jitter(&mut self, time: Duration) -> Duration {
        time.mul_f64(self.random.random_range(0.75..1.0))
    }
}

/// What the tables must hear of.
pub(crate) enum Event {
    Up,
    /// With the peer's capability, if it may be restarting.
    Down(Option<Restart>),
    Update(Update),
    Refresh(Version),
}

/// Why a session ends.
enum Ending {
    Told(Notice),
    Heard(Notice),
    Lost(String),
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Told(notice) => write!(f, "sent {notice}"),
            Self::Heard(notice) => write!(f, "received {notice}"),
            Self::Lost(reason) => f.write_str(reason),
        }
    }
}

#[derive(Default)]
struct Record {
    last_error: Option<String>,
    /// How often the peering has come up.
    sessions: u64,
    updates_received: u64,
    updates_sent: u64,
    faulty_updates: u64,
}

pub(crate) struct Peer {
    pub neighbour: Neighbour,
    /// One in each direction at most, and a third while it may replace one that is established.
    sessions: Vec<Session>,
    events: VecDeque<Event>,
    /// When we next try to connect, if there is no session then.
    dial_at: Instant,
    is_dialling: bool,
    failures: u32,
    held_until: Option<Instant>,
    /// When the peering last came up or went down.
    since: Instant,
    record: Record,
}

impl Peer {
    pub(crate) fn new(neighbour: Neighbour, now: Instant) -> Self {
        Self {
            neighbour,
            sessions: Vec::new(),
            events: VecDeque::new(),
            dial_at: now,
            is_dialling: false,
            failures: 0,
            held_until: None,
            since: now,
            record: Record::default(),
        }
    }

    pub(crate) fn established(&self) -> Option<(&Session, &Agreement)> {
        let session = self.sessions.iter().find(|session| session.is_established())?;
        Some((session, session.agreement()?))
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
        self.dial_at = self.dial_at.min(cx.now + Duration::from_secs(1));
    }

    pub(crate) fn hold_down(&mut self, notice: &Notice, cx: &mut Context) {
        self.close_all(Some(notice), cx);
        self.held_until = Some(cx.now + HOLD_DOWN);
    }

    /// Without a notice, a peer that knows graceful restart keeps our routes.
    pub(crate) fn close_all(&mut self, notice: Option<&Notice>, cx: &mut Context) {
        self.stop_dialling(cx);
        while !self.sessions.is_empty() {
            let silent = || Ending::Lost("closed for a restart".to_owned());
            self.close(0, &notice.cloned().map_or_else(silent, Ending::Told), cx);
        }
    }

    fn close(&mut self, index: usize, ending: &Ending, cx: &mut Context) {
        let mut session = self.sessions.remove(index);
        if let Ending::Told(notice) = ending {
            session.send(notice.bytes(), cx);
        }
        cx.orders.push(Order::Close(session.connection.id));
        let is_collision =
            matches!(ending, Ending::Told(n) | Ending::Heard(n) if n.is(Cease::Collision));
        if let Stage::Established(agreed) = session.stage {
            let is_silent = matches!(ending, Ending::Lost(_)) && cx.restart.is_some();
            self.events.push_back(Event::Down(agreed.restart.filter(|_| is_silent)));
            if cx.now - std::mem::replace(&mut self.since, cx.now) >= STABLE {
                self.failures = 0;
            }
            tracing::warn!(peer = %self.neighbour.terms.address, "the peering is down: {ending}");
            self.record.last_error = Some(ending.to_string());
        } else if !is_collision && self.sessions.is_empty() {
            self.note_failure(ending);
        }
        if self.sessions.is_empty() {
            self.back_off(cx);
        }
    }

    /// The same failure is logged once.
    fn note_failure(&mut self, failure: impl fmt::Display) {
        let text = failure.to_string();
        if self.record.last_error.as_ref() != Some(&text) {
            tracing::info!(peer = %self.neighbour.terms.address, "no peering yet: {text}");
            self.record.last_error = Some(text);
        }
    }

    fn back_off(&mut self, cx: &mut Context) {
        self.dial_at =
            cx.now + cx.jitter(RETRY.min(Duration::from_secs(1 << self.failures.min(8))));
        self.failures = self.failures.saturating_add(1);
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
            self.close(index, &Ending::Lost(reason), cx);
        }
    }

    /// Sends whole messages, of which `updates` are UPDATEs, if the peering is up.
    pub(crate) fn send(&mut self, bytes: Vec<u8>, updates: u64, cx: &mut Context) {
        if let Some(session) = self.sessions.iter_mut().find(|session| session.is_established()) {
            self.record.updates_sent += updates;
            session.send(bytes, cx);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let own = self.held_until.or(self.wants_to_dial().then_some(self.dial_at));
        self.sessions.iter().filter_map(Session::deadline).chain(own).min()
    }

    pub(crate) fn run_timers(&mut self, cx: &mut Context) {
        self.held_until.take_if(|until| *until <= cx.now);
        for index in (0..self.sessions.len()).rev() {
            if matches!(self.sessions[index].stage, Stage::Delaying(until) if until <= cx.now) {
                self.send_open(index, cx);
            }
            if let Err(notice) = self.sessions[index].run_timers(cx) {
                self.close(index, &Ending::Told(notice), cx);
            }
        }
        self.dial_if_due(cx);
    }

    /// Reads on until something happens that the tables must hear of.
    pub(crate) fn next_event(&mut self, cx: &mut Context) -> Option<Event> {
        while self.events.is_empty() {
            let (index, message) =
                self.sessions.iter_mut().enumerate().find_map(|(index, one)| {
                    Some((index, wire::take(&mut one.input).transpose()?))
                })?;
            let id = self.sessions[index].connection.id;
            let heard = message.map_err(Ending::Told).and_then(|one| self.hear(index, one, cx));
            if let (Err(ending), Some(index)) = (heard, self.position(id)) {
                self.close(index, &ending, cx);
            }
        }
        self.events.pop_front()
    }

    fn hear(&mut self, index: usize, message: Message, cx: &mut Context) -> Result<(), Ending> {
        let peer = self.neighbour.terms.address;
        if cx.is_traced && !matches!(message, Message::Update(_)) {
            tracing::info!(%peer, "received {message:?}");
        }
        let session = &mut self.sessions[index];
        session.heard_at = cx.now;
        match (message, session.stage) {
            (Message::Notification(message), _) => return Err(Ending::Heard(message.into())),
            (Message::Open(open), Stage::Delaying(_) | Stage::OpenSent) => {
                self.opened(index, &open, cx).map_err(Ending::Told)?;
            }
            (Message::Keepalive, Stage::OpenConfirm(agreed)) => self.establish(index, agreed, cx),
            (Message::Keepalive, Stage::Established(_)) => {}
            (Message::Update(message), Stage::Established(agreed)) => {
                let internal = self.neighbour.terms.is_internal();
                let update =
                    Update::read(&message, Dialect { four_byte: agreed.four_byte, internal });
                self.take_update(update.map_err(Ending::Told)?, cx);
            }
            (Message::RouteRefresh(request), Stage::Established(_)) => {
                let is_plain = request.safi() == Some(Safi::Unicast)
                    && request.subtype() == RouteRefreshSubtype::Normal;
                let version = request.afi().and_then(Version::of_afi).filter(|_| is_plain);
                self.events.extend(version.map(Event::Refresh));
            }
            (_, stage) => {
                let subcode = match stage {
                    Stage::Delaying(_) => 0,
                    Stage::OpenSent => 1,
                    Stage::OpenConfirm(_) => 2,
                    Stage::Established(_) => 3,
                };
                return Err(Ending::Told(Notice::new(NotificationCode::FsmError, subcode)));
            }
        }
        Ok(())
    }

    fn take_update(&mut self, update: Update, cx: &Context) {
        let (peer, record) = (self.neighbour.terms.address, &mut self.record);
        record.updates_received += 1;
        if cx.is_traced {
            tracing::info!(%peer, "received {update:?}");
        }
        if let Some(fault) = &update.fault {
            record.faulty_updates += 1;
            // Ever more rarely, so that a peer cannot fill the log.
            if record.faulty_updates <= 16 || record.faulty_updates.is_power_of_two() {
                let withdrawn = &update.withdrawn[..update.withdrawn.len().min(4)];
                tracing::warn!(%peer, so_far = record.faulty_updates, ?withdrawn, "a faulty UPDATE: {fault}");
            }
        }
        self.events.push_back(Event::Update(update));
    }
}
