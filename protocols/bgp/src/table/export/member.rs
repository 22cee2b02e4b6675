//! One peer of an update group, and the group's messages that it has yet to take.

use std::collections::VecDeque;
use std::rc::Rc;

use super::Outgoing;
use super::round::Round;
use crate::table::path::Peering;

/// The bytes that a peer is given in one turn, unless a single round is longer.
const TURN_BYTES: usize = 128 << 10;

/// How much a peer has yet to take, or may have.
#[derive(Clone, Copy, Default)]
pub(super) struct Lag {
    pub prefixes: usize,
    pub bytes: usize,
}

impl Lag {
    pub(super) fn exceeds(self, limit: Self) -> bool {
        self.prefixes > limit.prefixes || self.bytes > limit.bytes
    }
}

struct Waiting {
    round: Rc<Round>,
    /// The peering as it was then, whose next hops have the length that the round has room for.
    peering: Rc<Peering>,
    lag: Lag,
}

#[derive(Default)]
pub(super) struct Backlog {
    rounds: VecDeque<Waiting>,
    lag: Lag,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.rounds.is_empty()
    }

    pub(super) fn prefixes(&self) -> usize {
        self.lag.prefixes
    }

    pub(super) fn exceeds(&self, limit: Lag) -> bool {
        self.lag.exceeds(limit)
    }

    fn push(&mut self, waiting: Waiting) {
        self.lag.prefixes += waiting.lag.prefixes;
        self.lag.bytes += waiting.lag.bytes;
        self.rounds.push_back(waiting);
    }

    /// Writes the oldest rounds, as many as one turn takes.
    pub(super) fn write(&mut self, out: &mut Outgoing<'_>) {
        let enough = out.bytes.len() + TURN_BYTES;
        while out.bytes.len() < enough
            && let Some(Waiting { round, peering, lag }) = self.rounds.pop_front()
        {
            out.updates += round.write(&peering, &mut out.bytes);
            self.lag.prefixes -= lag.prefixes;
            self.lag.bytes -= lag.bytes;
        }
    }
}

pub(super) struct Member {
    peering: Rc<Peering>,
    pub backlog: Backlog,
    pub owes_end_of_rib: bool,
    /// The peer is to get every route again, which its group does not do for one member.
    pub needs_all_routes: bool,
}

impl Member {
    pub(super) fn new(peering: Rc<Peering>) -> Self {
        let backlog = Backlog::default();
        Self { peering, backlog, owes_end_of_rib: true, needs_all_routes: false }
    }

    pub(super) fn peering(&self) -> &Rc<Peering> {
        &self.peering
    }

    pub(super) fn set_peering(&mut self, peering: Rc<Peering>) {
        // The Adj-RIB-Out does not record our own addresses, so it cannot tell that they have changed.
        let next_hops = |one: &Peering| (one.next_hop, one.link_local);
        self.needs_all_routes |= next_hops(&self.peering) != next_hops(&peering);
        self.peering = peering;
    }

    /// Adds a round to the backlog, if it has anything for this peer.
    pub(super) fn offer(&mut self, round: &Rc<Round>) {
        let prefixes = round.prefixes(Some(self.peering.address));
        if prefixes > 0 {
            self.push(Rc::clone(round), Lag { prefixes, bytes: round.size() });
        }
    }

    pub(super) fn push(&mut self, round: Rc<Round>, lag: Lag) {
        self.backlog.push(Waiting { round, peering: Rc::clone(&self.peering), lag });
    }
}
