//! The flooding procedure (section 13).

use std::cmp::Ordering;
use std::time::{Duration, Instant};

use kit::drops::PacketError;
use kit::{Context, Version};

use super::Domain;
use crate::database::{Key, MAX_LSAS, Source};
use crate::ids::InterfaceId;
use crate::interface::{Interface, State};
use crate::neighbour::Neighbour;
use crate::restart;
use crate::wire::{Function, Lsa, LsaHeader, MAX_AGE, RouterId, SequenceNumber};

/// Instances of one LSA are accepted at most this often. RFC 2328 has a second, but routers that
/// converge quickly originate faster, and each refusal costs a retransmission interval.
const MIN_LS_ARRIVAL: Duration = Duration::from_millis(100);

/// The neighbour that an LSA has come from.
pub(crate) type Sender = (InterfaceId, RouterId);

/// What the sender of an LSA gets in return.
enum Response {
    Nothing,
    DirectAcknowledgment,
    /// Our own instance, which is more recent.
    Newer(Lsa),
    /// The exchange has gone wrong, and starts again.
    BadRequest,
}

impl Interface {
    /// Lists an LSA for the neighbours that need it, and queues it if it has to be sent (section
    /// 13.3). Returns whether it was queued.
    fn offer(
        &mut self,
        key: Key,
        header: &LsaHeader,
        sender: Option<Sender>,
        now: Instant,
    ) -> bool {
        let (link, mut is_needed) = (&self.link, false);
        let from = sender.filter(|sender| sender.0 == link.id).map(|sender| sender.1);
        for neighbour in self.neighbours.values_mut().filter(|one| one.is_flooded_to()) {
            neighbour.adjacency.retransmissions.remove(&key);
            let recency =
                neighbour.adjacency.requests.get(&key).map(|theirs| header.recency(theirs));
            if recency.is_some_and(Ordering::is_ge) {
                neighbour.adjacency.requests.remove(&key);
            }
            if recency.is_none_or(Ordering::is_gt)
                && Some(neighbour.id) != from
                && neighbour.takes(&key)
            {
                neighbour
                    .adjacency
                    .retransmissions
                    .add(key, now + link.settings().retransmit_interval);
                is_needed = true;
            }
        }

        let others_have_it = from.and_then(|from| self.neighbours.get(&from)).is_some_and(|from| {
            link.state == State::Backup
                || [link.designated, link.backup].contains(&from.designation())
        });
        let is_queued = is_needed && !others_have_it;
        if is_queued {
            self.flood_queue.insert(key);
        }
        is_queued
    }

    /// Whether we are the backup, and the router is the designated one.
    fn is_backup_of(&self, router: RouterId) -> bool {
        let designation = self.neighbours.get(&router).map(Neighbour::designation);
        self.link.state == State::Backup && designation == Some(self.link.designated)
    }
}

impl Domain {
    /// Installs an instance and floods it. Returns whether it goes back out where it came from.
    pub(crate) fn install(
        &mut self,
        key: Key,
        lsa: &Lsa,
        source: Source,
        sender: Option<Sender>,
        now: Instant,
    ) -> bool {
        let (has_changed, header) = (self.database.install(key, lsa, source, now), lsa.header());
        let is_topology_change =
            has_changed && restart::is_about_topology(key.lsa.function(self.version));
        let mut is_flooded_back = false;
        for interface in self
            .interfaces
            .values_mut()
            .filter(|one| one.link.scopes().any(|scope| scope == key.scope))
        {
            if is_topology_change {
                restart::stop_helping_for(interface, key.lsa.router, sender);
            }
            let is_queued = interface.offer(key, &header, sender, now);
            is_flooded_back |=
                is_queued && sender.is_some_and(|sender| sender.0 == interface.link.id);
        }
        is_flooded_back
    }

    /// Ages an LSA out and floods it, so that every router removes it (section 14).
    pub(crate) fn flush(&mut self, key: Key, now: Instant) {
        if let Some(entry) = self.database.get(&key).filter(|entry| !entry.is_flushed()) {
            let (lsa, source) = (entry.lsa(now).aged(MAX_AGE), entry.source);
            self.install(key, &lsa, source, None, now);
        }
    }

    /// Takes in what it can of an update. The error is that of the last LSA that was dropped.
    pub(super) fn receive_update(
        &mut self,
        lsas: &[Lsa],
        sender: Sender,
        cx: &mut Context,
    ) -> Result<(), PacketError> {
        let (mut acknowledgments, mut newer, mut outcome) = (Vec::new(), Vec::new(), Ok(()));
        let mut is_bad_request = false;
        for lsa in lsas {
            match self.receive_lsa(lsa, sender, cx.now) {
                Ok(Response::Nothing) => {}
                Ok(Response::DirectAcknowledgment) => acknowledgments.push(lsa.header()),
                Ok(Response::Newer(ours)) => newer.push(ours),
                Ok(Response::BadRequest) => is_bad_request = true,
                Err(error) => outcome = Err(error),
            }
        }

        if let Some(Interface { link, neighbours, .. }) = self.interfaces.get_mut(&sender.0)
            && let Some(neighbour) = neighbours.get_mut(&sender.1)
        {
            link.send_acknowledgments(&acknowledgments, &[neighbour.address], cx);
            link.send_updates(&newer, &[neighbour.address], cx);
            if is_bad_request {
                neighbour.restart_exchange(
                    "it has sent an LSA that is older than it described",
                    link,
                    cx.now,
                );
            }
        }
        outcome
    }

    fn receive_lsa(
        &mut self,
        lsa: &Lsa,
        sender: Sender,
        now: Instant,
    ) -> Result<Response, PacketError> {
        let header = lsa.header();
        let is_anyone_synchronising =
            header.is_max_age() && self.neighbours().any(Neighbour::is_synchronising);
        let Some(interface) = self.interfaces.get_mut(&sender.0) else {
            return Ok(Response::Nothing);
        };
        let is_backup_of_sender = interface.is_backup_of(sender.1);
        let Some(neighbour) = interface.neighbours.get_mut(&sender.1) else {
            return Ok(Response::Nothing);
        };
        let key = interface.link.key(header.id).ok_or_else(|| {
            PacketError::new(
                "lsa-type",
                format_args!("an LSA of type {:#x} has no place in this area", header.id.ls_type.0),
            )
        })?;

        let ours = self.database.get(&key);
        let is_full = ours.is_none() && self.database.len() >= MAX_LSAS;
        let limit =
            || PacketError::new("limit", format_args!("the database has {MAX_LSAS} LSAs already"));
        if let Err(error) = if is_full { Err(limit()) } else { lsa.validate() } {
            // Waiting for a better copy would keep the neighbour loading for ever.
            neighbour.adjacency.requests.remove(&key);
            return Err(error);
        }
        let is_requested = neighbour.adjacency.requests.contains_key(&key);
        let Some(ours) = ours else {
            if header.is_max_age() && !is_anyone_synchronising {
                return Ok(Response::DirectAcknowledgment);
            }
            self.accept(key, lsa, is_requested, sender, now);
            return Ok(Response::Nothing);
        };

        let (own_header, is_recent) = (ours.header(now), now < ours.installed + MIN_LS_ARRIVAL);
        Ok(match header.recency(&own_header) {
            Ordering::Greater if ours.source == Source::Flooded && is_recent && !is_requested => {
                Response::Nothing
            }
            Ordering::Greater => {
                self.accept(key, lsa, is_requested, sender, now);
                Response::Nothing
            }
            _ if is_requested => Response::BadRequest,
            Ordering::Equal if neighbour.adjacency.retransmissions.remove(&key) => {
                if is_backup_of_sender {
                    interface.acknowledge_later(header, now);
                }
                Response::Nothing
            }
            Ordering::Equal => Response::DirectAcknowledgment,
            Ordering::Less
                if is_recent
                    || (own_header.is_max_age() && own_header.sequence == SequenceNumber::MAX) =>
            {
                Response::Nothing
            }
            Ordering::Less => Response::Newer(ours.lsa(now)),
        })
    }

    /// Step 5 of section 13, for an instance that is newer than ours.
    fn accept(&mut self, key: Key, lsa: &Lsa, is_requested: bool, sender: Sender, now: Instant) {
        let source = if is_requested { Source::Requested } else { Source::Flooded };
        let is_flooded_back = self.install(key, lsa, source, Some(sender), now);
        let function = key.lsa.function(self.version);
        if let Some(interface) = self.interfaces.get_mut(&sender.0) {
            if !is_flooded_back
                && (interface.link.state != State::Backup || interface.is_backup_of(sender.1))
            {
                interface.acknowledge_later(lsa.header(), now);
            }
            if function == Some(Function::Grace) {
                restart::follow_grace_lsa(
                    interface,
                    lsa,
                    self.config.helps_restarts() && !self.is_restarting,
                    now,
                );
            }
        }

        // A network-LSA for an address of ours is ours too, from when we had another identifier.
        let has_our_address =
            || self.interfaces.values().any(|one| one.link.link_data() == key.lsa.id.0);
        if key.lsa.router == self.router_id() {
            self.own_to_review.push(key);
        } else if self.version == Version::V4
            && function == Some(Function::Network)
            && has_our_address()
        {
            self.flush(key, now);
        }
    }
}
