//! The routes that a protocol gives to the RIB, and those that it gets for redistribution.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::rc::Rc;

use ipnet::IpNet;
use xrl_interfaces::{Family, Ipv4, Ipv6};

use crate::Version;

/// The most next hops that the RIB takes for one route.
const MAX_NEXT_HOPS: usize = 256;

/// The origin tables that a protocol has in the RIB.
#[derive(Clone, Copy, Debug)]
pub struct OriginTables {
    /// The RIB's names for the protocol's routes. A prefix has a route under at most one of them.
    pub protocols: &'static [&'static str],
    /// The routes are from an exterior protocol, so they resolve no next hops.
    pub exterior: bool,
    /// The protocol also has routes for the multicast RIB.
    pub multicast: bool,
}

impl OriginTables {
    /// For a protocol without routes.
    pub const NONE: Self = Self::interior(&[]);

    /// For an interior protocol with unicast routes.
    pub const fn interior(protocols: &'static [&'static str]) -> Self {
        Self { protocols, exterior: false, multicast: false }
    }
}

/// The subsequent address family: which of the RIB's tables a route is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Safi {
    Unicast,
    Multicast,
}

/// An outgoing interface. An empty vif name means the vif that is named like its interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vif {
    pub interface: String,
    pub vif: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NextHop {
    /// An all-zero address puts the network on the vif's link. With no vif it discards the traffic.
    pub gateway: IpAddr,
    /// Without a vif, the RIB resolves the gateway.
    pub vif: Option<Vif>,
    /// The reachable next hops with the lowest metric are used, and that is added to the route's.
    pub metric: u32,
}

impl NextHop {
    /// A next hop that the RIB resolves.
    pub fn via(gateway: IpAddr) -> Self {
        Self { gateway, vif: None, metric: 0 }
    }

    /// A neighbour on an interface's link.
    pub fn on_link(gateway: IpAddr, interface: &str) -> Self {
        let vif = Vif { interface: interface.to_owned(), vif: String::new() };
        Self { gateway, vif: Some(vif), metric: 0 }
    }

    pub fn is_discard(&self) -> bool {
        self.vif.is_none() && self.gateway.is_unspecified()
    }

    fn is_valid(&self, version: Version) -> bool {
        let can_be_router = match self.gateway {
            IpAddr::V4(gateway) => Ipv4::can_be_next_hop(gateway),
            IpAddr::V6(gateway) => Ipv6::can_be_next_hop(gateway),
        };
        Version::of(self.gateway) == version && (can_be_router || self.gateway.is_unspecified())
    }
}

/// Next hops that several routes may share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Group {
    /// A position in [`OriginTables::protocols`].
    pub protocol: u8,
    pub next_hops: Vec<NextHop>,
}

/// A next-hop group within one [`RouteBatch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupId(pub(crate) NonZeroU32);

/// One prefix's new route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub network: IpNet,
    /// Without a group, the route is withdrawn.
    pub group: Option<GroupId>,
    pub metric: u32,
    pub tag: u32,
}

impl Route {
    /// A route whose metric and tag are 0.
    pub fn new(network: IpNet, group: Option<GroupId>) -> Self {
        Self { network, group, metric: 0, tag: 0 }
    }
}

/// Changed routes for one of the RIB's tables. Keep it to [`Self::MAX_ROUTES`].
#[derive(Debug)]
pub struct RouteBatch {
    pub(crate) version: Version,
    pub(crate) safi: Safi,
    pub(crate) groups: Vec<Group>,
    pub(crate) routes: Vec<Route>,
}

impl RouteBatch {
    /// The size at which a batch is efficient, and holds up neither process for long.
    pub const MAX_ROUTES: usize = 4096;

    pub fn new(version: Version, safi: Safi) -> Self {
        Self { version, safi, groups: Vec::new(), routes: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    /// Adds next hops for routes to use, under the name at position `protocol` of
    /// [`OriginTables::protocols`].
    ///
    /// The RIB refuses a whole batch for one impossible next hop, so those are logged and left out
    /// here. Returns `None` if none is left.
    pub fn add_group(&mut self, protocol: u8, mut next_hops: Vec<NextHop>) -> Option<GroupId> {
        for invalid in next_hops.extract_if(.., |next_hop| !next_hop.is_valid(self.version)) {
            tracing::warn!("{} cannot be a next hop, and is left out", invalid.gateway);
        }
        next_hops.truncate(MAX_NEXT_HOPS);
        if next_hops.is_empty() {
            return None;
        }
        self.groups.push(Group { protocol, next_hops });
        NonZeroU32::new(self.groups.len().try_into().ok()?).map(GroupId)
    }

    /// Adds routes, whose networks must be of the batch's family.
    pub fn extend(&mut self, routes: impl IntoIterator<Item = Route>) {
        self.routes.extend(routes);
    }

    pub(crate) fn group(&self, route: &Route) -> Option<&Group> {
        self.groups.get(route.group?.0.get() as usize - 1)
    }
}

/// Another protocol's winning route in the RIB.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedistributedRoute {
    /// The protocol's name in policies.
    pub protocol: Rc<str>,
    pub next_hop: IpAddr,
    pub metric: u32,
    pub tag: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_impossible_next_hop_is_left_out_of_its_group() {
        let via = |gateway: &str| NextHop::via(gateway.parse().unwrap());
        let mut batch = RouteBatch::new(Version::V4, Safi::Unicast);
        let impossible = ["127.0.0.1", "224.0.0.5", "2001:db8::1"].map(via).to_vec();
        assert_eq!(batch.add_group(0, impossible.clone()), None);

        let group = batch.add_group(0, [impossible, vec![via("192.0.2.1")]].concat());
        let route = Route::new("198.18.0.0/15".parse().unwrap(), group);
        assert_eq!(batch.group(&route).unwrap().next_hops, [via("192.0.2.1")]);
    }
}
