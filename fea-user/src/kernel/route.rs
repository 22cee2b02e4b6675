//! The kernel's routes, as netlink describes them.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHop, RouteNextHopFlags,
    RouteProtocol, RouteType,
};

use super::link::Links;
use super::{IfIndex, TableId, Version, XORP};

/// Among routes for one prefix, the kernel uses the lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Priority(pub u32);

impl Priority {
    /// The one that `ip route add` gives. Ours all have it, so a change replaces a route in one step.
    pub(crate) fn ours(version: Version) -> Self {
        Self(if version == Version::V4 { 0 } else { 1024 })
    }
}

/// What a kernel route means for the fast path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum RouteKind {
    /// The destination is the router.
    Local,
    /// The destination is a neighbour on the route's link, and nothing else is special.
    OnLink,
    /// It applies only to some sources or types of service.
    Conditional,
    Other,
}

/// The protocol number that a route carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Protocol(pub u8);

/// As `ip route` names it.
impl std::fmt::Display for Protocol {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        RouteProtocol::from(self.0).fmt(f)
    }
}

/// A route that the kernel has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct KernelRoute {
    pub table: TableId,
    pub priority: Priority,
    pub kind: RouteKind,
    /// It is for a broadcast address, which unlike the router's own goes when its link goes down.
    pub broadcast: bool,
    pub protocol: Protocol,
    /// [`Action::digest`] of what it does.
    pub digest: u32,
    pub link: Option<IfIndex>,
    pub gateway: Option<IpAddr>,
}

pub(super) fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(addr) => Some(addr.into()),
        RouteAddress::Inet6(addr) => Some(addr.into()),
        _ => None,
    }
}

impl KernelRoute {
    /// Whether it carries our protocol number.
    pub(crate) fn is_tagged(&self) -> bool {
        self.protocol.0 == XORP
    }

    /// Whether both are one route, which may have gained or lost hops in between.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Self { digest: other.digest, ..*self } == *other
    }

    pub(crate) fn parse(message: &RouteMessage) -> Option<(IpNet, Self)> {
        Self::parse_with_action(message).map(|(net, route, _)| (net, route))
    }

    pub(super) fn parse_with_action(message: &RouteMessage) -> Option<(IpNet, Self, Action)> {
        let header = &message.header;
        let mut destination: IpAddr = match header.address_family {
            _ if header.flags.contains(RouteFlags::Cloned) => return None,
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let mut route = Self {
            table: TableId(header.table.into()),
            priority: Priority(0),
            kind: RouteKind::Other,
            broadcast: header.kind == RouteType::Broadcast,
            protocol: Protocol(header.protocol.into()),
            digest: 0,
            link: None,
            gateway: None,
        };
        let mut plain = header.kind == RouteType::Unicast;
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Destination(addr) => destination = ip(addr)?,
                RouteAttribute::Table(table) => route.table = TableId(*table),
                RouteAttribute::Priority(priority) => route.priority = Priority(*priority),
                RouteAttribute::Oif(index) => route.link = Some(IfIndex(*index)),
                RouteAttribute::Gateway(addr) => route.gateway = ip(addr),
                RouteAttribute::PrefSource(_)
                | RouteAttribute::CacheInfo(_)
                | RouteAttribute::Preference(_) => {}
                _ => plain = false,
            }
        }
        if route.table == TableId::LOCAL || header.kind == RouteType::Local {
            route.kind = RouteKind::Local;
        } else if header.tos != 0 || header.source_prefix_length != 0 {
            route.kind = RouteKind::Conditional;
        } else if plain && route.link.is_some() && route.gateway.is_none() {
            route.kind = RouteKind::OnLink;
        }
        let action = action_of(message, &route);
        route.digest = action.digest();
        Some((
            IpNet::new(destination, header.destination_prefix_length).ok()?.trunc(),
            route,
            action,
        ))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct KernelNextHop {
    pub link: IfIndex,
    pub gateway: Option<IpAddr>,
    /// The gateway is outside the link's subnets.
    pub on_link: bool,
}

/// What one of our routes does.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    Blackhole,
    Unreachable,
    Forward(Arc<[KernelNextHop]>),
}

impl Action {
    /// The same for actions that do the same, whatever the order of their hops.
    #[expect(clippy::cast_possible_truncation, reason = "any part of a hash will do")]
    pub(crate) fn digest(&self) -> u32 {
        let hasher = foldhash::quality::FixedState::default();
        let Self::Forward(hops) = self else { return hasher.hash_one(self) as u32 };
        hops.iter()
            .fold(0, |sum, hop| sum.wrapping_add(hasher.hash_one((hop.link, hop.gateway)) as u32))
    }

    /// In the words of `ip route`, with the hops in an order that makes equal actions equal text.
    pub(crate) fn describe(&self, links: &Links) -> String {
        let hops = match self {
            Self::Blackhole => return "blackhole".to_owned(),
            Self::Unreachable => return "unreachable".to_owned(),
            Self::Forward(hops) => hops,
        };
        let describe = |hop: &KernelNextHop| {
            let via = hop.gateway.map(|gateway| format!("via {gateway} ")).unwrap_or_default();
            format!("{via}dev {}", links.get(hop.link).map_or("?", |link| &link.name))
        };
        let mut hops: Vec<String> = hops.iter().map(describe).collect();
        hops.sort();
        hops.join(", ")
    }
}

fn action_of(message: &RouteMessage, found: &KernelRoute) -> Action {
    let next_hop = |hop: &RouteNextHop| KernelNextHop {
        link: IfIndex(hop.interface_index),
        gateway: hop.attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Gateway(addr) => ip(addr),
            _ => None,
        }),
        on_link: hop.flags.contains(RouteNextHopFlags::Onlink),
    };
    let multipath = message.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::MultiPath(hops) => Some(hops.iter().map(next_hop).collect()),
        _ => None,
    });
    let on_link = message.header.flags.contains(RouteFlags::Onlink);
    let single = found.link.map(|link| KernelNextHop { link, gateway: found.gateway, on_link });
    match message.header.kind {
        RouteType::BlackHole => Action::Blackhole,
        RouteType::Unreachable | RouteType::Prohibit => Action::Unreachable,
        _ => Action::Forward(multipath.unwrap_or_else(|| single.into_iter().collect())),
    }
}

/// A route of the kernel, and as much as we can tell of what it does.
#[derive(Clone)]
pub(crate) struct RouteDetails {
    pub net: IpNet,
    pub found: KernelRoute,
    /// Nothing if it does something that none of our routes can.
    pub action: Option<Action>,
    /// It has no weights, MTU, lifetime or other setting that the action leaves out.
    pub exact: bool,
    /// The next-hop object that it uses.
    pub object: Option<u32>,
}

impl RouteDetails {
    pub(crate) fn parse(message: &RouteMessage) -> Option<Self> {
        use RouteAttribute as A;
        let (net, found, action) = KernelRoute::parse_with_action(message)?;
        let mut usual = matches!(message.header.kind, RouteType::Unicast | RouteType::BlackHole)
            && found.kind != RouteKind::Conditional;
        let (mut exact, mut object) = (true, None);
        for attribute in &message.attributes {
            match attribute {
                A::NhId(id) => object = Some(*id),
                A::MultiPath(hops) => {
                    exact &= hops.iter().all(|hop| hop.hops == hops[0].hops);
                    usual &= hops
                        .iter()
                        .flat_map(|hop| &hop.attributes)
                        .all(|one| matches!(one, A::Gateway(_)));
                }
                // The kernel stops using an expired route long before it announces that.
                A::CacheInfo(cache) if cache.expires != 0 => exact = false,
                A::Destination(_)
                | A::Table(_)
                | A::Priority(_)
                | A::Oif(_)
                | A::Gateway(_)
                | A::PrefSource(_)
                | A::CacheInfo(_)
                | A::Preference(_) => {}
                A::Metrics(_) => exact = false,
                _ => usual = false,
            }
        }
        let action = Some(action)
            .filter(|action| usual && !matches!(action, Action::Forward(hops) if hops.is_empty()));
        Some(Self { net, found, action, exact, object })
    }
}

pub(super) fn route_address(addr: IpAddr) -> RouteAddress {
    match addr {
        IpAddr::V4(addr) => RouteAddress::Inet(addr),
        IpAddr::V6(addr) => RouteAddress::Inet6(addr),
    }
}
