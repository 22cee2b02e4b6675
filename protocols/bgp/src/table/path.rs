//! What peers have sent. A path is shared by all the prefixes that came with it.

use std::cell::{Cell, RefCell};
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use policy_eval::Filter;

use super::entries::ListId;
use super::next_hops::{NextHop, Reachability};
use crate::attributes::Attributes;
use crate::config::Identity;
use crate::wire::UpdateFormat;

/// What a table needs to know of a session.
#[derive(Clone, PartialEq)]
pub(crate) struct Peering {
    pub own: Identity,
    pub cluster: Option<Ipv4Addr>,
    pub address: IpAddr,
    pub id: Ipv4Addr,
    pub format: UpdateFormat,
    pub client: bool,
    /// Our own address as a next hop, in the table's family.
    pub next_hop: Option<IpAddr>,
    /// Our link-local address, if the peer and `next_hop` are on one link.
    pub link_local: Option<Ipv6Addr>,
    pub import: Option<Filter>,
    pub export: Option<Filter>,
    pub interval: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SourceState {
    Live,
    /// The peer may be restarting, so its routes stay in use until this time.
    Stale(Instant),
    /// The session is over. Its paths are ignored, and the next scan removes them.
    Gone,
}

/// The sender of one session's paths.
pub(super) struct Source {
    pub address: IpAddr,
    pub peering: RefCell<Rc<Peering>>,
    /// Goes up when the rules for importing change.
    pub epoch: Cell<u32>,
    pub state: Cell<SourceState>,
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
            state: Cell::new(SourceState::Live),
            received: Cell::new(0),
            accepted: Cell::new(0),
            next_hops: Rc::default(),
        })
    }

    pub(super) fn is_internal(&self) -> bool {
        self.peering.borrow().format.internal
    }

    pub(super) fn is_gone(&self) -> bool {
        self.state.get() == SourceState::Gone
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
pub(super) enum ImportResult {
    Accepted,
    Changed(Box<Attributes>),
    Rejected(Rejection),
}

pub(super) struct Path {
    pub source: Rc<Source>,
    /// The source's epoch when the path was imported.
    pub epoch: u32,
    pub received: Attributes,
    pub import_result: ImportResult,
    /// The tracked next hop. Only a rejected path has none.
    pub next_hop: Option<Rc<NextHop>>,
    /// How many prefixes have this path and no other, and the list that they share.
    pub sole_users: Cell<u32>,
    pub own_list: Cell<Option<ListId>>,
}

impl Path {
    fn identity(&self) -> (*const Source, u32, &Attributes, &ImportResult) {
        (Rc::as_ptr(&self.source), self.epoch, &self.received, &self.import_result)
    }

    /// The attributes after import, unless it is rejected.
    pub(super) fn accepted(&self) -> Option<&Attributes> {
        match &self.import_result {
            ImportResult::Accepted => Some(&self.received),
            ImportResult::Changed(attributes) => Some(attributes),
            ImportResult::Rejected(_) => None,
        }
    }

    /// What it would mean to the RIB and to peers if it were the best.
    pub(super) fn effect(&self) -> Option<(*const Source, &Attributes)> {
        Some((Rc::as_ptr(&self.source), self.accepted()?))
    }

    pub(super) fn reachability(&self) -> Reachability {
        let next_hop = self.next_hop.as_ref().filter(|_| !self.source.is_gone());
        next_hop.map_or(Reachability::Unreachable, |next_hop| next_hop.reachability.get())
    }

    /// Whether its next hop is unresolved, or has changed since the last complete scan began.
    pub(super) fn has_changed_next_hop(&self, finished_scans: u64) -> bool {
        let has_changed = |one: &Rc<NextHop>| {
            one.rescan_until.get() > finished_scans
                || one.reachability.get() == Reachability::Unknown
        };
        self.next_hop.as_ref().is_some_and(has_changed)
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
