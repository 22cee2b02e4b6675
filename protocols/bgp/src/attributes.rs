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
    /// Boxed to keep the common case small, and `None` if all of them are absent.
    optional: Option<Box<OptionalAttributes>>,
}

/// The attributes that most routes lack.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct OptionalAttributes {
    /// A policy's mark, which stays within this router.
    pub tag: u32,
    pub large_communities: Vec<LargeCommunity>,
    pub originator: Option<Ipv4Addr>,
    pub clusters: Vec<Ipv4Addr>,
    /// The Partial bits of the communities and of the large communities.
    pub partial: [bool; 2],
    /// Transitive attributes that we only pass on.
    pub others: Vec<PathAttribute>,
}

static NO_OPTIONAL_ATTRIBUTES: OptionalAttributes = OptionalAttributes {
    tag: 0,
    large_communities: Vec::new(),
    originator: None,
    clusters: Vec::new(),
    partial: [false; 2],
    others: Vec::new(),
};

impl Attributes {
    /// The tag and the large communities are taken from `values`, not from `optional`.
    pub fn new(values: Values<'_>, optional: OptionalAttributes) -> Self {
        let large_communities = values.large_communities.into_owned();
        let optional = OptionalAttributes { tag: values.tag, large_communities, ..optional };
        Self {
            next_hop: values.next_hop,
            origin: values.origin,
            as_path: values.as_path.into(),
            med: values.med,
            local_pref: values.local_pref,
            communities: values.communities.into(),
            optional: (optional != NO_OPTIONAL_ATTRIBUTES).then(|| Box::new(optional)),
        }
    }

    pub fn optional(&self) -> &OptionalAttributes {
        self.optional.as_deref().unwrap_or(&NO_OPTIONAL_ATTRIBUTES)
    }

    #[deprecated(note = "renamed to `optional`")]
    pub fn rare(&self) -> &OptionalAttributes {
        self.optional()
    }

    pub fn values(&self) -> Values<'_> {
        Values {
            next_hop: self.next_hop,
            tag: self.optional().tag,
            origin: self.origin,
            as_path: Cow::Borrowed(&self.as_path),
            med: self.med,
            local_pref: self.local_pref,
            communities: Cow::Borrowed(&self.communities),
            large_communities: Cow::Borrowed(&self.optional().large_communities),
        }
    }
}

#[deprecated(note = "renamed to `OptionalAttributes`")]
pub type Rare = OptionalAttributes;
