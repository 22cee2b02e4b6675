//! A BGP route as a policy sees it.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use crate::{Community, LargeCommunity, PathAction, RouteAttributes};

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

/// The ORIGIN attribute, numbered as on the wire. The lowest is preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Origin {
    Igp,
    Egp,
    Incomplete,
}

/// The path attributes that a policy may change.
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

    /// The attributes with which another protocol's route enters BGP.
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

/// A route that BGP imports or exports.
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
    /// Our AS number, if it is about to be put in front of the path.
    pub own_as: Option<AsNumber>,
    /// A policy has chosen the next hop, which must then stay.
    pub has_chosen_next_hop: bool,
    /// A policy has set the MED, which must then stay.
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

impl RouteAttributes for Route<'_> {
    fn protocol(&self) -> &str {
        self.protocol
    }

    fn network(&self) -> IpNet {
        self.network
    }

    fn number(&self, name: &str) -> Option<u32> {
        match name {
            "tag" => Some(self.values.tag),
            "metric" => self.metric,
            "origin" => Some(self.values.origin as u32),
            "med" => self.values.med,
            "localpref" => self.values.local_pref.or(Some(Values::LOCAL_PREF)),
            _ => None,
        }
    }

    fn change_number(&mut self, name: &str, change: impl FnOnce(u32) -> u32) {
        let values = &mut self.values;
        match name {
            "tag" => values.tag = change(values.tag),
            "metric" => self.metric = self.metric.map(change),
            "med" => {
                values.med = Some(change(values.med.unwrap_or(0)));
                self.has_chosen_med = true;
            }
            "localpref" => {
                values.local_pref = Some(change(values.local_pref.unwrap_or(Values::LOCAL_PREF)));
            }
            _ => {}
        }
    }

    fn next_hop(&self) -> IpAddr {
        self.values.next_hop
    }

    fn set_next_hop(&mut self, next_hop: IpAddr) {
        self.values.next_hop = next_hop;
        self.has_chosen_next_hop = true;
    }

    fn own_address(&self) -> Option<IpAddr> {
        self.own_address
    }

    fn received_from(&self) -> Option<IpAddr> {
        self.from
    }

    fn sent_to(&self) -> Option<IpAddr> {
        self.to
    }

    fn path_attributes(&self) -> Option<&Values<'_>> {
        Some(&self.values)
    }

    fn change_path_attributes(&mut self, action: &PathAction) {
        action.apply(self);
    }
}
