//! Routes and next hops, as protocols give them and as the RIB resolves them.

use std::fmt;
use std::rc::Rc;

use smallvec::SmallVec;
use xrl::Instance;
use xrl_interfaces::Family;

/// An administrative distance. The route with the lowest is preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Distance(pub u8);

/// A protocol's own cost of a route. The lowest wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Metric(pub u32);

/// A route tag, which one policy sets and another can match.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tag(pub u32);

/// Whether a protocol is an IGP or an EGP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The routes of an IGP may resolve next hops.
    Interior,
    /// The routes of an EGP never resolve next hops, so a peer cannot divert the traffic to itself.
    Exterior,
}

/// A source of routes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub protocol: String,
    pub scope: Scope,
    pub distance: Distance,
    /// The process that owns the routes. There is none while they are retained after its death.
    pub owner: Option<Instance>,
}

/// An outgoing interface.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port {
    pub interface: String,
    pub vif: String,
}

impl Port {
    /// An empty vif name means the vif that is named like its interface.
    pub fn new(interface: &str, vif: &str) -> Rc<Self> {
        let vif = if vif.is_empty() { interface } else { vif };
        Rc::new(Self { interface: interface.to_owned(), vif: vif.to_owned() })
    }
}

/// Where a protocol wants traffic to go.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target<F: Family> {
    /// To a router, which need not be a neighbour.
    Gateway(F::Addr),
    /// Out of a port, to a neighbour or, with an all-zero address, to the destination itself.
    Interface(Rc<Port>, F::Addr),
    Blackhole,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NextHop<F: Family> {
    pub target: Target<F>,
    /// Added to the route's metric. Only the usable next hops with the lowest are used.
    pub metric: Metric,
}

/// A route's next hops.
pub type NextHops<F> = SmallVec<[NextHop<F>; 1]>;

/// A protocol's route for one prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProtocolRoute<F: Family> {
    pub hops: NextHops<F>,
    pub metric: Metric,
    pub tag: Tag,
}

#[deprecated(note = "renamed to ProtocolRoute")]
pub type Offer<F> = ProtocolRoute<F>;

impl<F: Family> ProtocolRoute<F> {
    pub fn single(target: Target<F>, metric: Metric) -> Self {
        Self { hops: [NextHop { target, metric: Metric(0) }].into(), metric, tag: Tag(0) }
    }
}

/// A next hop resolved to a link.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path<F: Family> {
    pub port: Rc<Port>,
    /// All zeros, or an address of ours, if the destination is on the link.
    pub neighbour: F::Addr,
}

/// A route's paths, sorted and without repeats. A route without paths is a blackhole.
pub type Paths<F> = Rc<[Path<F>]>;

/// Why a route cannot be used for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusable {
    NoRoute,
    InterfaceDown,
    NeedsInterface,
    Loop,
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoRoute => "no route to the next hop",
            Self::InterfaceDown => "the interface is down or not configured",
            Self::NeedsInterface => "a link-local next hop needs an interface",
            Self::Loop => "the next hop resolves through itself, or through too many routes",
        })
    }
}

/// Identifies a next-hop group to the FEA, whatever paths it resolves to. It is never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SetId(pub u64);

/// A usable route.
#[derive(Clone, Debug, Eq)]
pub struct Route<F: Family> {
    pub origin: Rc<Origin>,
    pub metric: Metric,
    pub tag: Tag,
    pub paths: Paths<F>,
    pub set: SetId,
}

/// Routes with the same paths are equal, even if their next-hop groups differ.
impl<F: Family> PartialEq for Route<F> {
    fn eq(&self, other: &Self) -> bool {
        (&self.origin, self.metric, self.tag, &self.paths)
            == (&other.origin, other.metric, other.tag, &other.paths)
    }
}

impl<F: Family> Route<F> {
    /// The neighbour on the first path. XORP's interfaces have room for only one.
    pub fn first_neighbour(&self) -> F::Addr {
        self.paths.first().map_or(F::UNSPECIFIED, |path| path.neighbour)
    }
}
