//! From no connection to one that is established, with collisions settled.

use std::time::Duration;

use kit::tcp::{Connection, TcpCommand};
use rustbgpd_wire::{Message, OpenMessage};

use super::session::{Session, State};
use super::{CloseReason, Context, Event, Peer, RETRY};
use crate::wire::{self, Cease, NegotiatedCapabilities, Notification};

/// A second connection so soon after a session came up is the loser of a race, not a restart.
const RACE: Duration = Duration::from_secs(1);

impl Peer {
    pub(super) fn wants_to_connect(&self) -> bool {
        self.sessions.is_empty() && !self.neighbour.passive && !self.is_idle()
    }

    pub(super) fn connect_if_due(&mut self, cx: &mut Context) {
        if self.wants_to_connect() && self.connect_at <= cx.now {
            if std::mem::replace(&mut self.is_connecting, true) {
                self.note_failure("cannot connect: there is no answer");
            }
            self.connect_at = cx.now + cx.jitter(RETRY);
            let settings = &self.neighbour.terms;
            cx.commands.push(TcpCommand::Connect(settings.address, settings.transport.clone()));
        }
    }

    pub(super) fn abort_connect(&mut self, cx: &mut Context) {
        if std::mem::take(&mut self.is_connecting) {
            cx.commands.push(TcpCommand::Abandon(self.neighbour.terms.address));
        }
    }

    pub(crate) fn connect_failed(&mut self, reason: &str, cx: &mut Context) {
        if std::mem::take(&mut self.is_connecting) && self.sessions.is_empty() {
            self.note_failure(format_args!("cannot connect: {reason}"));
            self.back_off(cx);
        }
    }

    pub(crate) fn connected(&mut self, connection: Connection, cx: &mut Context) {
        let transport = &self.neighbour.terms.transport;
        let is_wanted = if connection.outgoing {
            std::mem::take(&mut self.is_connecting)
        } else {
            connection.local.port() == transport.local_port
                && transport.local.is_none_or(|local| local == connection.local.ip())
        };
        if !is_wanted || self.is_idle() {
            return cx.commands.push(TcpCommand::Close(connection.id));
        }
        let is_overtaken =
            |old: &Session| old.connection.outgoing == connection.outgoing && !old.is_established();
        let overtaken = self.sessions.iter().position(is_overtaken);
        let delay = self.neighbour.delay_open;
        self.sessions.push(Session::new(connection, State::Delaying(cx.now + delay), cx.now));
        if delay.is_zero() {
            self.send_open(self.sessions.len() - 1, cx);
        }
        if let Some(index) = overtaken {
            self.close(index, &CloseReason::Sent(Cease::Collision.into()), cx);
        }
    }

    pub(super) fn send_open(&mut self, index: usize, cx: &mut Context) {
        // Between two sessions of one process, forwarding has gone on in any case.
        let is_repeat = self.statistics.sessions > 0;
        let restart = cx.restart.map(|mut restart| {
            restart.preserved = restart.preserved.map(|one| one.map(|kept| kept || is_repeat));
            restart
        });
        let session = &mut self.sessions[index];
        session.state = State::OpenSent;
        session.send(wire::open(&self.neighbour.terms, restart), cx);
    }

    /// Takes the peer's OPEN. An error closes that session.
    pub(super) fn opened(
        &mut self,
        index: usize,
        open: &OpenMessage,
        cx: &mut Context,
    ) -> Result<(), Notification> {
        let negotiated = NegotiatedCapabilities::negotiate(&self.neighbour.terms, open)?;
        let existing = self.sessions.iter().position(|other| other.negotiated().is_some());
        let resolve_collision = existing
            .map(|existing| self.resolve_collision(existing, index, &negotiated, cx))
            .transpose()?;
        if matches!(self.sessions[index].state, State::Delaying(_)) {
            self.send_open(index, cx);
        }
        self.sessions[index].state = State::OpenConfirm(negotiated);
        self.sessions[index].send(wire::bytes(&Message::Keepalive), cx);
        if let Some((existing, reason)) = existing.zip(resolve_collision) {
            self.close(existing, &reason, cx);
        }
        Ok(())
    }

    /// Resolves a connection collision (RFC 4271, section 6.8). Returns why the existing
    /// connection closes, or the NOTIFICATION for the new one if that loses.
    fn resolve_collision(
        &self,
        existing: usize,
        new: usize,
        negotiated: &NegotiatedCapabilities,
        cx: &Context,
    ) -> Result<CloseReason, Notification> {
        let settings = &self.neighbour.terms;
        if let State::Established(old) = self.sessions[existing].state {
            let could_restart = cx.restart.and(old.restart).is_some();
            let says_so = negotiated.restart.is_some_and(|restart| restart.is_restarting);
            if could_restart && (says_so || cx.now - self.since > RACE) {
                return Ok(CloseReason::Lost("the peer has restarted".to_owned()));
            }
        } else if self.sessions[new].connection.outgoing
            == ((settings.own.id, settings.own.asn) > (negotiated.id, settings.asn))
        {
            return Ok(CloseReason::Sent(Cease::Collision.into()));
        }
        Err(Cease::Collision.into())
    }

    pub(super) fn establish(
        &mut self,
        index: usize,
        negotiated: NegotiatedCapabilities,
        cx: &mut Context,
    ) {
        self.sessions[index].state = State::Established(negotiated);
        self.abort_connect(cx);
        while let Some(other) = self.sessions.iter().position(|one| !one.is_established()) {
            self.close(other, &CloseReason::Sent(Cease::Collision.into()), cx);
        }
        self.since = cx.now;
        self.statistics.sessions += 1;
        self.events.push_back(Event::Up);
        tracing::info!(peer = %self.neighbour.terms.address, "the peering is up");
    }
}
