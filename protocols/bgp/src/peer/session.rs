//! One TCP connection to a peer, with its timers.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use kit::tcp::{Connection, TcpCommand};
use rustbgpd_wire::{Message, NotificationCode};

use super::Context;
use crate::wire::{self, NegotiatedCapabilities, Notification};

/// The hold time until the peer's OPEN has come.
const OPEN_HOLD_TIME: Duration = Duration::from_mins(4);
/// How long a peer may read nothing, unless twice the hold time is longer (RFC 9687).
const SEND_HOLD_TIME: Duration = Duration::from_mins(8);
/// Unsent bytes at which no more routes are taken from the table for a peer.
const WINDOW: usize = 128 << 10;

#[derive(Clone, Copy, Debug)]
pub(crate) enum State {
    /// Our OPEN waits for the peer's, until this time.
    Delaying(Instant),
    OpenSent,
    OpenConfirm(NegotiatedCapabilities),
    Established(NegotiatedCapabilities),
}

pub(crate) struct Session {
    pub connection: Connection,
    pub state: State,
    pub input: BytesMut,
    pub received_at: Instant,
    pub unsent: usize,
    /// When the peer last took bytes, or had none to take.
    drained_at: Instant,
    keepalive_at: Instant,
}

impl Session {
    pub(super) fn new(connection: Connection, state: State, now: Instant) -> Self {
        let (received_at, drained_at, keepalive_at) = (now, now, now);
        Self {
            connection,
            state,
            input: BytesMut::new(),
            received_at,
            unsent: 0,
            drained_at,
            keepalive_at,
        }
    }

    pub(crate) fn negotiated(&self) -> Option<&NegotiatedCapabilities> {
        match &self.state {
            State::OpenConfirm(negotiated) | State::Established(negotiated) => Some(negotiated),
            State::Delaying(_) | State::OpenSent => None,
        }
    }

    pub(crate) fn is_established(&self) -> bool {
        matches!(self.state, State::Established(_))
    }

    pub(crate) fn has_room(&self) -> bool {
        self.unsent < WINDOW
    }

    fn hold(&self) -> Option<Duration> {
        Some(self.negotiated().map_or(OPEN_HOLD_TIME, |negotiated| negotiated.hold))
            .filter(|t| !t.is_zero())
    }

    pub(super) fn send(&mut self, bytes: Vec<u8>, cx: &mut Context) {
        if self.unsent == 0 {
            self.drained_at = cx.now;
        }
        self.unsent += bytes.len();
        let interval = cx.jitter(self.hold().unwrap_or_default() / 3);
        self.keepalive_at = cx.now + interval.max(Duration::from_secs(1));
        cx.commands.push(TcpCommand::Send(self.connection.id, bytes));
    }

    pub(super) fn sent(&mut self, count: usize, now: Instant) {
        (self.unsent, self.drained_at) = (self.unsent.saturating_sub(count), now);
    }

    /// The hold timer, the send hold timer and the keepalive timer.
    fn timers(&self) -> [Option<Instant>; 3] {
        let hold = self.hold();
        let send_hold_time = SEND_HOLD_TIME.max(hold.unwrap_or_default() * 2);
        [
            hold.map(|hold| self.received_at + hold),
            (self.unsent > 0).then(|| self.drained_at + send_hold_time),
            hold.and(self.negotiated()).map(|_| self.keepalive_at),
        ]
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let delay = if let State::Delaying(until) = self.state { Some(until) } else { None };
        self.timers().into_iter().chain([delay]).flatten().min()
    }

    pub(super) fn run_timers(&mut self, cx: &mut Context) -> Result<(), Notification> {
        match self.timers().map(|timer| timer.is_some_and(|at| at <= cx.now)) {
            [true, ..] => return Err(Notification::new(NotificationCode::HoldTimerExpired, 0)),
            [_, true, _] => {
                return Err(Notification::new(NotificationCode::SendHoldTimerExpired, 0));
            }
            [.., true] => self.send(wire::bytes(&Message::Keepalive), cx),
            _ => {}
        }
        Ok(())
    }
}
