//! One TCP connection to a peer, with its timers.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use rustbgpd_wire::{Message, NotificationCode};

use super::Context;
use crate::speaker::{Connection, Order};
use crate::wire::{self, Agreement, Notice};

/// The hold time until the peer's OPEN has come.
const OPEN_PATIENCE: Duration = Duration::from_mins(4);
/// How long a peer may read nothing, unless twice the hold time is longer (RFC 9687).
const SEND_PATIENCE: Duration = Duration::from_mins(8);
/// Unsent bytes at which no more routes are taken from the table for a peer.
const WINDOW: usize = 128 << 10;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Stage {
    /// Our OPEN waits for the peer's, until this time.
    Delaying(Instant),
    OpenSent,
    OpenConfirm(Agreement),
    Established(Agreement),
}

pub(crate) struct Session {
    pub connection: Connection,
    pub stage: Stage,
    pub input: BytesMut,
    pub heard_at: Instant,
    pub unsent: usize,
    /// When the peer last took bytes, or had none to take.
    drained_at: Instant,
    keepalive_at: Instant,
}

impl Session {
    pub(super) fn new(connection: Connection, stage: Stage, now: Instant) -> Self {
        let (heard_at, drained_at, keepalive_at) = (now, now, now);
        Self {
            connection,
            stage,
            input: BytesMut::new(),
            heard_at,
            unsent: 0,
            drained_at,
            keepalive_at,
        }
    }

    pub(crate) fn agreement(&self) -> Option<&Agreement> {
        match &self.stage {
            Stage::OpenConfirm(agreed) | Stage::Established(agreed) => Some(agreed),
            Stage::Delaying(_) | Stage::OpenSent => None,
        }
    }

    pub(crate) fn is_established(&self) -> bool {
        matches!(self.stage, Stage::Established(_))
    }

    pub(crate) fn has_room(&self) -> bool {
        self.unsent < WINDOW
    }

    fn hold(&self) -> Option<Duration> {
        Some(self.agreement().map_or(OPEN_PATIENCE, |agreed| agreed.hold)).filter(|t| !t.is_zero())
    }

    pub(super) fn send(&mut self, bytes: Vec<u8>, cx: &mut Context) {
        if self.unsent == 0 {
            self.drained_at = cx.now;
        }
        self.unsent += bytes.len();
        let interval = cx.jitter(self.hold().unwrap_or_default() / 3);
        self.keepalive_at = cx.now + interval.max(Duration::from_secs(1));
        cx.orders.push(Order::Send(self.connection.id, bytes));
    }

    pub(super) fn sent(&mut self, count: usize, now: Instant) {
        (self.unsent, self.drained_at) = (self.unsent.saturating_sub(count), now);
    }

    /// The hold timer, the send hold timer and the keepalive timer.
    fn timers(&self) -> [Option<Instant>; 3] {
        let hold = self.hold();
        let patience = SEND_PATIENCE.max(hold.unwrap_or_default() * 2);
        [
            hold.map(|hold| self.heard_at + hold),
            (self.unsent > 0).then(|| self.drained_at + patience),
            hold.and(self.agreement()).map(|_| self.keepalive_at),
        ]
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let delay = if let Stage::Delaying(until) = self.stage { Some(until) } else { None };
        self.timers().into_iter().chain([delay]).flatten().min()
    }

    pub(super) fn run_timers(&mut self, cx: &mut Context) -> Result<(), Notice> {
        match self.timers().map(|timer| timer.is_some_and(|at| at <= cx.now)) {
            [true, ..] => return Err(Notice::new(NotificationCode::HoldTimerExpired, 0)),
            [_, true, _] => return Err(Notice::new(NotificationCode::SendHoldTimerExpired, 0)),
            [.., true] => self.send(wire::bytes(&Message::Keepalive), cx),
            _ => {}
        }
        Ok(())
    }
}
