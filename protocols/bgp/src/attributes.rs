//! A route's path attributes, laid out for keeping a million of them.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

use policy_eval::{AsNumber, Community, LargeCommunity, Origin, Values};
use rustbgpd_wire::PathAttribute;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Attributes {
    pub next_hop: IpAddr,
    pub origin: Origin,
    pub as_path: Box<[AsNumber]>,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub communities: Box<[Community]>,
    /// Nothing, if it would be empty.
    rare: Option<Box<Rare>>,
}

/// What most routes lack.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rare {
    /// A policy's mark, which stays within this router.
    pub tag: u32,
    pub large_communities: Vec<LargeCommunity>,
    pub originator: Option<Ipv4Addr>,
    pub clusters: Vec<Ipv4Addr>,
    /// Some router on the way did not understand the communities, or the large ones.
    pub partial: [bool; 2],
    /// Transitive attributes that we only pass on.
    pub others: Vec<PathAttribute>,
}

static NOTHING_RARE: Rare = Rare {
    tag: 0,
    large_communities: Vec::new(),
    originator: None,
    clusters: Vec::new(),
    partial: [false; 2],
    others: Vec::new(),
};

impl Attributes {
    /// Of `rare`, all but what `values` has too.
    pub fn new(values: Values<'_>, rare: Rare) -> Self {
        let large_communities = values.large_communities.into_owned();
        let rare = Rare { tag: values.tag, large_communities, ..rare };
        Self {
            next_hop: values.next_hop,
            origin: values.origin,
            as_path: values.as_path.into(),
            med: values.med,
            local_pref: values.local_pref,
            communities: values.communities.into(),
            rare: (rare != NOTHING_RARE).then(|| Box::new(rare)),
        }
    }

    pub fn rare(&self) -> &Rare {
        self.rare.as_deref().unwrap_or(&NOTHING_RARE)
    }

    pub fn values(&self) -> Values<'_> {
        Values {
            next_hop: self.next_hop,
            tag: self.rare().tag,
            origin: self.origin,
            as_path: Cow::Borrowed(&self.as_path),
            med: self.med,
            local_pref: self.local_pref,
            communities: Cow::Borrowed(&self.communities),
            large_communities: Cow::Borrowed(&self.rare().large_communities),
        }
    }
}
