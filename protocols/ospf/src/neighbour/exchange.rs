//! Synchronising the databases (sections 10.6 to 10.9).

use std::time::Instant;

use kit::drops::PacketError;
use kit::{Context, Timer, Version};

use super::{Adjacency, Neighbour, State};
use crate::config::Settings;
use crate::database::{Database, MAX_LSAS};
use crate::interface::Link;
use crate::wire::{Description, DescriptionFlags as Flags, LsaHeader, LsaId, Message, Options};

impl Link {
    fn description(&self, flags: Flags, sequence: u32, headers: Vec<LsaHeader>) -> Description {
        let options = match self.version() {
            Version::V4 => self.options().difference(Options::N) | Options::O,
            Version::V6 => self.options(),
        };
        Description { mtu: self.device.mtu, options, flags, sequence, headers }
    }
}

impl Neighbour {
    /// Enters `ExStart`. The first packet follows any Hello that is due, which the neighbour needs.
    pub(super) fn begin_exchange(&mut self, link: &mut Link, now: Instant) {
        self.description_sequence = self.description_sequence.wrapping_add(1);
        self.adjacency = Adjacency {
            is_master: true,
            last_sent: Some(link.description(Flags::all(), self.description_sequence, Vec::new())),
            description_timer: Timer::at(now),
            ..Adjacency::default()
        };
        self.set_state(State::ExStart, link);
    }

    /// The `SeqNumberMismatch` and `BadLSReq` events.
    pub(crate) fn restart_exchange(&mut self, reason: &str, link: &mut Link, now: Instant) {
        self.fall_back(State::ExStart, reason, link);
        self.begin_exchange(link, now);
    }

    fn send_last_description(&mut self, link: &mut Link, cx: &mut Context) {
        if let Some(last) = &mut self.adjacency.last_sent {
            last.mtu = link.device.mtu;
            link.send(&Message::Description(last.clone()), self.address, cx);
        }
        // A slave that has followed a stray old packet would otherwise wait for ever.
        let Settings { retransmit_interval, router_dead_interval, .. } = *link.settings();
        let patience = if self.adjacency.is_master {
            retransmit_interval
        } else {
            router_dead_interval.max(3 * retransmit_interval)
        };
        if self.state <= State::Exchange {
            self.adjacency.description_timer = Timer::at(cx.now + patience);
        }
    }

    pub(crate) fn receive_description(
        &mut self,
        packet: &Description,
        link: &mut Link,
        database: &Database,
        cx: &mut Context,
    ) -> Result<(), PacketError> {
        // With the smaller MTU we must refuse. With the larger we wait, and can tell the operator why.
        let is_stuck =
            self.state == State::ExStart && packet.flags == Flags::all() && packet.mtu != 0;
        if link.device.mtu != 0
            && packet.mtu != link.device.mtu
            && (packet.mtu > link.device.mtu || is_stuck)
        {
            let mismatch = PacketError::expect_same("MTU", &packet.mtu, &link.device.mtu);
            if packet.mtu > link.device.mtu {
                return mismatch;
            }
            self.last_reset = mismatch.err().map(|error| error.message);
        }
        self.two_way_received(link, cx);

        let is_duplicate = self.adjacency.last_received == Some((packet.flags, packet.sequence));
        match self.state {
            State::Down | State::Init | State::TwoWay => {}
            State::ExStart => self.negotiate(packet, link, database, cx),
            _ if is_duplicate && self.adjacency.is_master => {}
            _ if is_duplicate => self.send_last_description(link, cx),
            State::Exchange if self.is_next_in_sequence(packet) => {
                self.accept_description(packet, link, database, cx);
            }
            _ => {
                self.restart_exchange("it has begun the database exchange again", link, cx.now);
            }
        }
        Ok(())
    }

    fn is_next_in_sequence(&self, packet: &Description) -> bool {
        let is_master = self.adjacency.is_master;
        packet.sequence == self.description_sequence.wrapping_add((!is_master).into())
            && packet.flags.contains(Flags::MASTER) != is_master
            && !packet.flags.contains(Flags::INIT)
            && packet.options == self.options
    }

    /// Decides who is master. The `NegotiationDone` event follows if the packet settles that.
    fn negotiate(
        &mut self,
        packet: &Description,
        link: &mut Link,
        database: &Database,
        cx: &mut Context,
    ) {
        let is_master = link.header.router > self.id;
        let is_offer = packet.flags == Flags::all() && packet.headers.is_empty();
        let is_answer = !packet.flags.intersects(Flags::INIT | Flags::MASTER)
            && packet.sequence == self.description_sequence;
        if is_master && is_offer {
            // The neighbour has only just become ready, and may have ignored our first packet.
            self.adjacency.description_timer = Timer::at(cx.now);
        }
        if !(if is_master { is_answer } else { is_offer }) {
            return;
        }

        (self.adjacency.is_master, self.options) = (is_master, packet.options);
        self.adjacency.description_timer.stop();
        self.set_state(State::Exchange, link);
        for (&key, entry) in link.scopes().flat_map(|scope| database.in_scope(scope)) {
            match (self.takes(&key), entry.is_flushed()) {
                (true, true) => self.adjacency.retransmissions.add(key, cx.now),
                (true, false) => self.adjacency.summary.push_back(key),
                (false, _) => {}
            }
        }
        self.accept_description(packet, link, database, cx);
    }

    fn accept_description(
        &mut self,
        packet: &Description,
        link: &mut Link,
        database: &Database,
        cx: &mut Context,
    ) {
        let adjacency = &mut self.adjacency;
        adjacency.last_received = Some((packet.flags, packet.sequence));
        // An LSA that has no place here is passed over, so that it does not cost the adjacency.
        for (key, header) in
            packet.headers.iter().filter_map(|header| Some((link.key(header.id)?, header)))
        {
            let is_newer =
                database.get(&key).is_none_or(|ours| header.recency(&ours.header(cx.now)).is_gt());
            if is_newer && adjacency.requests.len() < MAX_LSAS {
                adjacency.requests.insert(key, *header);
            }
        }

        let has_more = |adjacency: &Adjacency| {
            let ours = adjacency.last_sent.as_ref().map_or(Flags::empty(), |last| last.flags);
            (ours | packet.flags).contains(Flags::MORE)
        };
        self.description_sequence = packet.sequence.wrapping_add(adjacency.is_master.into());
        let is_done_as_master = adjacency.is_master && !has_more(adjacency);
        if !is_done_as_master {
            self.send_next_description(link, database, cx);
        }
        if is_done_as_master || !(self.adjacency.is_master || has_more(&self.adjacency)) {
            self.adjacency.description_timer.stop();
            self.set_state(State::Loading, link);
        }
    }

    fn send_next_description(&mut self, link: &mut Link, database: &Database, cx: &mut Context) {
        let adjacency = &mut self.adjacency;
        let count = ((link.room(cx) - Description::FIXED_LENGTH) / LsaHeader::LENGTH)
            .min(adjacency.summary.len());
        let headers = adjacency
            .summary
            .drain(..count)
            .filter_map(|key| Some(database.get(&key)?.header(cx.now)))
            .collect();
        let mut flags = Flags::empty();
        flags.set(Flags::MASTER, adjacency.is_master);
        flags.set(Flags::MORE, !adjacency.summary.is_empty());
        adjacency.last_sent = Some(link.description(flags, self.description_sequence, headers));
        self.send_last_description(link, cx);
    }

    /// Sends what is due of descriptions and requests, and notices when loading is done.
    pub(super) fn advance_exchange(&mut self, link: &mut Link, cx: &mut Context) {
        match (self.adjacency.description_timer.fires(cx.now), self.adjacency.is_master) {
            (true, true) => self.send_last_description(link, cx),
            (true, false) => {
                self.restart_exchange("it has stopped describing its database", link, cx.now);
            }
            (false, _) => {}
        }
        let Adjacency { requests, requested, request_timer, .. } = &mut self.adjacency;
        if requests.is_empty() {
            request_timer.stop();
            requested.clear();
            if self.state == State::Loading {
                self.adjacency.summary.shrink_to_fit();
                self.become_full(link, cx.now);
            }
        } else if request_timer.fires(cx.now)
            || !requested.iter().any(|key| requests.contains_key(key))
        {
            *requested =
                requests.keys().copied().take(link.room(cx) / Message::REQUEST_LENGTH).collect();
            *request_timer = Timer::at(cx.now + link.settings().retransmit_interval);
            link.send(
                &Message::Request(requested.iter().map(|key| key.lsa).collect()),
                self.address,
                cx,
            );
        }
    }

    pub(crate) fn receive_request(
        &mut self,
        ids: &[LsaId],
        link: &mut Link,
        database: &Database,
        cx: &mut Context,
    ) {
        let lsas = ids.iter().map(|&id| Some(database.get(&link.key(id)?)?.lsa(cx.now)));
        match lsas.collect::<Option<Vec<_>>>() {
            Some(lsas) => link.send_updates(&lsas, &[self.address], cx),
            None => {
                self.restart_exchange("it has asked for an LSA that we do not have", link, cx.now);
            }
        }
    }
}
