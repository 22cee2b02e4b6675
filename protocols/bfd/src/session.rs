//! The state machine of one session (RFC 5880, section 6.8).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use kit::Timer;
use kit::bfd::Timers;
use rand::RngExt;
use rand::rngs::StdRng;

use crate::packet::{Control, Diagnostic, State};

/// The least time between packets while the session is not up.
const SLOW_INTERVAL: Duration = Duration::from_secs(1);
/// How long a session that no client wants goes on saying so.
const LINGER: Duration = Duration::from_secs(3);

pub(crate) struct Session {
    pub state: State,
    pub diagnostic: Diagnostic,
    pub discriminator: u32,
    pub source: Option<IpAddr>,
    pub timers: Timers,
    /// The last packet from the neighbour, until the detection time expires.
    pub remote: Option<Control>,
    pub failures: u32,
    pub since: Instant,
    /// While a Poll Sequence runs, the interval that the neighbour last confirmed.
    polling_from: Option<Duration>,
    owes_final: bool,
    /// The session is silent after a restart, in case the neighbour still has it up.
    pub may_resume: bool,
    transmit: Timer,
    detection: Timer,
    pub removal: Timer,
}

impl Session {
    pub(crate) fn new(discriminator: u32, timers: Timers, now: Instant) -> Self {
        Self {
            state: State::Down,
            diagnostic: Diagnostic::NONE,
            discriminator,
            source: None,
            timers,
            remote: None,
            failures: 0,
            since: now,
            polling_from: None,
            owes_final: false,
            may_resume: false,
            transmit: Timer::at(now),
            detection: Timer::default(),
            removal: Timer::default(),
        }
    }

    /// Holds the first packet back until the neighbour has had time to send one.
    pub(crate) fn listen_first(&mut self, now: Instant) {
        (self.may_resume, self.transmit) =
            (true, Timer::at(now + SLOW_INTERVAL.max(2 * self.timers.interval)));
    }

    /// Takes up the session of the process before this one, whose discriminator the neighbour knows.
    pub(crate) fn resume(&mut self, discriminator: u32, now: Instant) {
        self.discriminator = discriminator;
        self.enter(State::Up, Diagnostic::NONE, now);
    }

    /// The last packet before a restart. Its interval makes the neighbour wait this long for the next.
    pub(crate) fn pause(&self, duration: Duration) -> Control {
        let desired_min_tx = (duration / self.timers.multiplier.into()).max(self.desired_min_tx());
        Control { poll: true, desired_min_tx, ..self.packet() }
    }

    /// The state for clients, to whom it matters that the neighbour has switched BFD off.
    pub(crate) fn client_state(&self) -> State {
        let is_off = self.remote.is_some_and(|remote| remote.state == State::AdminDown);
        if is_off { State::AdminDown } else { self.state }
    }

    pub(crate) fn enable(&mut self, timers: Timers, now: Instant) {
        self.removal.stop();
        if self.state == State::AdminDown {
            self.enter(State::Down, Diagnostic::NONE, now);
        }
        if self.state == State::Up && timers.interval != self.timers.interval {
            self.polling_from.get_or_insert(self.timers.interval);
            self.transmit.no_later_than(now);
        }
        self.timers = timers;
    }

    pub(crate) fn disable(&mut self, now: Instant) {
        if self.state != State::AdminDown {
            self.enter(State::AdminDown, Diagnostic::ADMINISTRATIVELY_DOWN, now);
            self.removal = Timer::at(now + LINGER);
        }
    }

    fn enter(&mut self, state: State, diagnostic: Diagnostic, now: Instant) {
        let has_failed = (self.state, state) == (State::Up, State::Down);
        if has_failed && self.client_state() != State::AdminDown {
            self.failures = self.failures.saturating_add(1);
        }
        (self.state, self.diagnostic, self.since) = (state, diagnostic, now);
        self.polling_from = (state == State::Up).then_some(self.timers.interval);
        self.transmit = Timer::at(now);
    }

    fn desired_min_tx(&self) -> Duration {
        let floor = if self.state == State::Up { Duration::ZERO } else { SLOW_INTERVAL };
        self.timers.interval.max(floor)
    }

    /// A longer interval of ours counts only once the neighbour has confirmed it.
    pub(crate) fn transmit_interval(&self) -> Duration {
        let ours = self.desired_min_tx().min(self.polling_from.unwrap_or(Duration::MAX));
        ours.max(self.remote.map_or(Duration::ZERO, |remote| remote.required_min_rx))
    }

    /// A shorter interval of ours counts only once the neighbour has confirmed it.
    pub(crate) fn detection_time(&self) -> Option<Duration> {
        let (remote, ours) =
            (self.remote?, self.timers.interval.max(self.polling_from.unwrap_or_default()));
        Some(ours.max(remote.desired_min_tx) * remote.detect_multiplier.into())
    }

    pub(crate) fn receive(&mut self, packet: Control, now: Instant) {
        (self.remote, self.may_resume) = (Some(packet), false);
        if packet.is_final {
            self.polling_from = None;
        }
        self.detection = Timer::at(now + self.detection_time().unwrap_or_default());
        self.transmit.no_later_than(now + self.transmit_interval());

        match (self.state, packet.state) {
            (State::AdminDown, _) => return,
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.enter(State::Down, Diagnostic::NEIGHBOUR_SIGNALED_DOWN, now);
            }
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic, now),
            (State::Down | State::Init, State::Init) | (State::Init, State::Up) => {
                self.enter(State::Up, Diagnostic::NONE, now);
            }
            _ => {}
        }
        self.owes_final |= packet.poll;
    }

    /// Runs the timers, and returns a packet if one is due.
    pub(crate) fn advance(&mut self, now: Instant, random: &mut StdRng) -> Option<Control> {
        if self.detection.fires(now) {
            self.remote = None;
            if matches!(self.state, State::Init | State::Up) {
                self.enter(State::Down, Diagnostic::DETECTION_TIME_EXPIRED, now);
            }
        }
        if std::mem::take(&mut self.owes_final) {
            return Some(Control { poll: false, is_final: true, ..self.packet() });
        }
        if !self.transmit.fires(now) {
            return None;
        }

        self.may_resume = false;
        let jitter = random.random_range(0.75..=0.9);
        self.transmit = Timer::at(now + self.transmit_interval().mul_f64(jitter));
        let wants_silence = self.remote.is_some_and(|remote| {
            let is_settled =
                (self.state, remote.state) == (State::Up, State::Up) && self.polling_from.is_none();
            remote.required_min_rx.is_zero() || (remote.demand && is_settled)
        });
        (!wants_silence).then(|| self.packet())
    }

    pub(crate) fn packet(&self) -> Control {
        Control {
            diagnostic: self.diagnostic,
            state: self.state,
            poll: self.polling_from.is_some(),
            is_final: false,
            demand: false,
            detect_multiplier: self.timers.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.remote.map_or(0, |remote| remote.my_discriminator),
            desired_min_tx: self.desired_min_tx(),
            required_min_rx: self.timers.interval,
        }
    }

    pub(crate) fn next_timer(&self) -> Timer {
        Timer::earliest([self.transmit, self.detection, self.removal])
    }
}
