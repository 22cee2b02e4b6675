//! From no connection to one that is established, with collisions settled.

use std::time::Duration;

use rustbgpd_wire::{Message, OpenMessage};

use super::session::{Session, Stage};
use super::{Context, Ending, Event, Peer, RETRY};
use crate::speaker::{Connection, Order};
use crate::wire::{self, Agreement, Cease, Notice};

/// A second connection so soon after a session came up is the loser of a race, not a restart.
const RACE: Duration = Duration::from_secs(1);

impl Peer {
    pub(super) fn wants_to_dial(&self) -> bool {
        self.sessions.is_empty() && !self.neighbour.passive && !self.is_idle()
    }

    pub(super) fn dial_if_due(&mut self, cx: &mut Context) {
        if self.wants_to_dial() && self.dial_at <= cx.now {
            if std::mem::replace(&mut self.is_dialling, true) {
                self.note_failure("cannot connect: there is no answer");
            }
            self.dial_at = cx.now + cx.jitter(RETRY);
            let terms = &self.neighbour.terms;
            cx.orders.push(Order::Connect(terms.address, terms.transport.clone()));
        }
    }

    pub(super) fn stop_dialling(&mut self, cx: &mut Context) {
        if std::mem::take(&mut self.is_dialling) {
            cx.orders.push(Order::Abandon(self.neighbour.terms.address));
        }
    }

    pub(crate) fn dial_failed(&mut self, reason: &str, cx: &mut Context) {
        if std::mem::take(&mut self.is_dialling) && self.sessions.is_empty() {
            self.note_failure(format_args!("cannot connect: {reason}"));
            self.back_off(cx);
        }
    }

    pub(crate) fn connected(&mut self, connection: Connection, cx: &mut Context) {
        let transport = &self.neighbour.terms.transport;
        let is_wanted = if connection.outgoing {
            std::mem::take(&mut self.is_dialling)
        } else {
            connection.local.port() == transport.local_port
                && transport.local.is_none_or(|local| local == connection.local.ip())
        };
        if !is_wanted || self.is_idle() {
            return cx.orders.push(Order::Close(connection.id));
        }
        let is_overtaken =
            |old: &Session| old.connection.outgoing == connection.outgoing && !old.is_established();
        let overtaken = self.sessions.iter().position(is_overtaken);
        let delay = self.neighbour.delay_open;
        self.sessions.push(Session::new(connection, Stage::Delaying(cx.now + delay), cx.now));
        if delay.is_zero() {
            self.send_open(self.sessions.len() - 1, cx);
        }
        if let Some(index) = overtaken {
            self.close(index, &Ending::Told(Cease::Collision.into()), cx);
        }
    }

    pub(super) fn send_open(&mut self, index: usize, cx: &mut Context) {
        // Between two sessions of one process, forwarding has gone on in any case.
        let is_repeat = self.record.sessions > 0;
        let restart = cx.restart.map(|mut restart| {
            restart.preserved = restart.preserved.map(|one| one.map(|kept| kept || is_repeat));
            restart
        });
        let session = &mut self.sessions[index];
        session.stage = Stage::OpenSent;
        session.send(wire::open(&self.neighbour.terms, restart), cx);
    }

    /// Takes the peer's OPEN. An error closes that session.
    pub(super) fn opened(
        &mut self,
        index: usize,
        open: &OpenMessage,
        cx: &mut Context,
    ) -> Result<(), Notice> {
        let agreed = Agreement::reach(&self.neighbour.terms, open)?;
        let rival = self.sessions.iter().position(|other| other.agreement().is_some());
        let defeat = rival.map(|rival| self.defeat(rival, index, &agreed, cx)).transpose()?;
        if matches!(self.sessions[index].stage, Stage::Delaying(_)) {
            self.send_open(index, cx);
        }
        self.sessions[index].stage = Stage::OpenConfirm(agreed);
        self.sessions[index].send(wire::bytes(&Message::Keepalive), cx);
        if let Some((rival, ending)) = rival.zip(defeat) {
            self.close(rival, &ending, cx);
        }
        Ok(())
    }

    /// How the rival ends, or the notice for the newcomer if that must give way instead.
    fn defeat(
        &self,
        rival: usize,
        newcomer: usize,
        agreed: &Agreement,
        cx: &Context,
    ) -> Result<Ending, Notice> {
        let terms = &self.neighbour.terms;
        if let Stage::Established(old) = self.sessions[rival].stage {
            let could_restart = cx.restart.and(old.restart).is_some();
            let says_so = agreed.restart.is_some_and(|restart| restart.is_restarting);
            if could_restart && (says_so || cx.now - self.since > RACE) {
                return Ok(Ending::Lost("the peer has restarted".to_owned()));
            }
        } else if self.sessions[newcomer].connection.outgoing
            == ((terms.own.id, terms.own.asn) > (agreed.id, terms.asn))
        {
            return Ok(Ending::Told(Cease::Collision.into()));
        }
        Err(Cease::Collision.into())
    }

    pub(super) fn establish(&mut self, index: usize, agreed: Agreement, cx: &mut Context) {
        self.sessions[index].stage = Stage::Established(agreed);
        self.stop_dialling(cx);
        while let Some(other) = self.sessions.iter().position(|one| !one.is_established()) {
            self.close(other, &Ending::Told(Cease::Collision.into()), cx);
        }
        self.since = cx.now;
        self.record.sessions += 1;
        self.events.push_back(Event::Up);
        tracing::info!(peer = %self.neighbour.terms.address, "the peering is up");
    }
}
