//! What peers have sent. A path is shared by all the prefixes that came with it.

use std::cell::{Cell, RefCell};
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use policy_eval::Filter;

use super::next_hops::{NextHop, Reach};
use crate::attributes::Attributes;
use crate::config::Identity;
use crate::wire::Dialect;

/// What a table needs to know of a session.
#[derive(Clone, PartialEq)]
pub(crate) struct Peering {
    pub own: Identity,
    pub cluster: Option<Ipv4Addr>,
    pub address: IpAddr,
    pub id: Ipv4Addr,
    pub dialect: Dialect,
    pub client: bool,
    /// Ours, in the table's family.
    pub next_hop: Option<IpAddr>,
    /// Ours too, if the peer and that next hop are on one link with us.
    pub link_local: Option<Ipv6Addr>,
    pub import: Option<Filter>,
    pub export: Option<Filter>,
    pub interval: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Live,
    /// The peer may be restarting, so its routes stay in use until then.
    Stale(Instant),
    /// Its paths count for nothing, and the next review removes them.
    Gone,
}

/// The sender of one session's paths.
pub(super) struct Source {
    pub address: IpAddr,
    pub peering: RefCell<Rc<Peering>>,
    /// Goes up when the rules for importing change.
    pub epoch: Cell<u32>,
    pub standing: Cell<Standing>,
    pub received: Cell<u32>,
    pub accepted: Cell<u32>,
    /// How many of the table's next hops it has brought.
    pub next_hops: Rc<Cell<u32>>,
}

impl Source {
    pub(super) fn new(peering: Rc<Peering>) -> Rc<Self> {
        Rc::new(Self {
            address: peering.address,
            peering: RefCell::new(peering),
            epoch: Cell::new(0),
            standing: Cell::new(Standing::Live),
            received: Cell::new(0),
            accepted: Cell::new(0),
            next_hops: Rc::default(),
        })
    }

    pub(super) fn is_internal(&self) -> bool {
        self.peering.borrow().dialect.internal
    }

    pub(super) fn is_gone(&self) -> bool {
        self.standing.get() == Standing::Gone
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Rejection {
    Policy,
    NoPolicy,
    AsLoop,
    EmptyPath,
    ReflectionLoop,
    Martian,
    BadNextHop,
    TooManyNextHops,
}

impl Rejection {
    pub(super) fn reason(self) -> &'static str {
        match self {
            Self::Policy => "the import policy rejects it",
            Self::NoPolicy => "the peer has no import policy, and one is required",
            Self::AsLoop => "its path holds our AS",
            Self::EmptyPath => "it comes from another AS with an empty path",
            Self::ReflectionLoop => "it has been reflected back to us",
            Self::Martian => "the prefix cannot be routed",
            Self::BadNextHop => "no other router can have its next hop",
            Self::TooManyNextHops => "the peer has sent too many different next hops",
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Verdict {
    Accepted,
    Changed(Box<Attributes>),
    Rejected(Rejection),
}

pub(super) struct Path {
    pub source: Rc<Source>,
    /// The source's, when the verdict was reached.
    pub epoch: u32,
    pub received: Attributes,
    pub verdict: Verdict,
    /// Of every path that is not rejected.
    pub next_hop: Option<Rc<NextHop>>,
}

impl Path {
    fn identity(&self) -> (*const Source, u32, &Attributes, &Verdict) {
        (Rc::as_ptr(&self.source), self.epoch, &self.received, &self.verdict)
    }

    /// The attributes after import, unless it is rejected.
    pub(super) fn accepted(&self) -> Option<&Attributes> {
        match &self.verdict {
            Verdict::Accepted => Some(&self.received),
            Verdict::Changed(attributes) => Some(attributes),
            Verdict::Rejected(_) => None,
        }
    }

    /// What it would mean to the RIB and to peers if it were the best.
    pub(super) fn effect(&self) -> Option<(*const Source, &Attributes)> {
        Some((Rc::as_ptr(&self.source), self.accepted()?))
    }

    pub(super) fn reach(&self) -> Reach {
        let next_hop = self.next_hop.as_ref().filter(|_| !self.source.is_gone());
        next_hop.map_or(Reach::Unreachable, |next_hop| next_hop.reach.get())
    }

    /// Whether its next hop has changed since before that lap of the review.
    pub(super) fn is_shaken(&self, lap: u64) -> bool {
        let is_shaken =
            |one: &Rc<NextHop>| one.due_through.get() > lap || one.reach.get() == Reach::Unknown;
        self.next_hop.as_ref().is_some_and(is_shaken)
    }

    pub(super) fn is_outdated(&self) -> bool {
        self.source.is_gone() || self.epoch != self.source.epoch.get()
    }
}

impl PartialEq for Path {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Path {}

impl Hash for Path {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}
