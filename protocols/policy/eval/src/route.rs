//! A route as a policy sees it.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use crate::{Community, LargeCommunity};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AsNumber(pub u32);

/// Reads `65550`, and also `1.14`.
impl FromStr for AsNumber {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let half = |half: &str| half.parse::<u16>().ok().map(u32::from);
        let number = match text.split_once('.') {
            Some((high, low)) => half(high).zip(half(low)).map(|(high, low)| high << 16 | low),
            None => text.parse().ok(),
        };
        let number = number.filter(|&number| number != 0).map(Self);
        number.ok_or_else(|| format!("{text:?} is not an AS number from 1 to {}", u32::MAX))
    }
}

impl fmt::Display for AsNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Numbered as on the wire. The lowest is preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Origin {
    Igp,
    Egp,
    Incomplete,
}

/// What a policy may change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Values<'a> {
    pub next_hop: IpAddr,
    pub tag: u32,
    pub origin: Origin,
    pub as_path: Cow<'a, [AsNumber]>,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub communities: Cow<'a, [Community]>,
    pub large_communities: Cow<'a, [LargeCommunity]>,
}

impl Values<'_> {
    /// What a route without a local preference counts as.
    pub const LOCAL_PREF: u32 = 100;

    /// Those of a route that is not BGP's.
    pub fn plain(next_hop: IpAddr, tag: u32) -> Self {
        Self {
            next_hop,
            tag,
            origin: Origin::Igp,
            as_path: Cow::default(),
            med: None,
            local_pref: None,
            communities: Cow::default(),
            large_communities: Cow::default(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Route<'a> {
    pub protocol: &'a str,
    pub network: IpNet,
    pub values: Values<'a>,
    /// The metric in the RIB, unless the route is BGP's.
    pub metric: Option<u32>,
    /// The peer that it came from.
    pub from: Option<IpAddr>,
    /// The peer that it is going to.
    pub to: Option<IpAddr>,
    /// What `self` stands for as a next hop.
    pub own_address: Option<IpAddr>,
    /// Ours, if it is about to be put in front of the path.
    pub own_as: Option<AsNumber>,
    /// A policy has chosen the next hop, which must then stay.
    pub has_chosen_next_hop: bool,
    /// The same for the MED.
    pub has_chosen_med: bool,
}

impl<'a> Route<'a> {
    pub fn new(protocol: &'a str, network: IpNet, values: Values<'a>) -> Self {
        Self {
            protocol,
            network,
            values,
            metric: None,
            from: None,
            to: None,
            own_address: None,
            own_as: None,
            has_chosen_next_hop: false,
            has_chosen_med: false,
        }
    }
}
