//! Reading and writing the kernel's routes.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHop,
};
use netlink_packet_route::route::{RouteNextHopFlags, RouteProtocol, RouteScope, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::lookup::Described;
use super::order::scattered;
use super::socket::{Raw, Refusal, Socket};
use super::state::XORP;
use super::{IfIndex, TableId, Version};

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
pub(crate) enum Nature {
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
pub(crate) struct Installer(pub u8);

/// As `ip route` names it.
impl std::fmt::Display for Installer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        RouteProtocol::from(self.0).fmt(f)
    }
}

/// A route that the kernel has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Found {
    pub table: TableId,
    pub priority: Priority,
    pub nature: Nature,
    /// It is for a broadcast address, which unlike the router's own goes when its link goes down.
    pub broadcast: bool,
    pub installer: Installer,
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

impl Found {
    /// Whether it carries our protocol number.
    pub(crate) fn is_tagged(&self) -> bool {
        self.installer.0 == XORP
    }

    /// Whether both are one route, which may have gained or lost hops in between.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Self { digest: other.digest, ..*self } == *other
    }

    pub(crate) fn parse(message: &RouteMessage) -> Option<(IpNet, Self)> {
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
            nature: Nature::Other,
            broadcast: header.kind == RouteType::Broadcast,
            installer: Installer(header.protocol.into()),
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
            route.nature = Nature::Local;
        } else if header.tos != 0 || header.source_prefix_length != 0 {
            route.nature = Nature::Conditional;
        } else if plain && route.link.is_some() && route.gateway.is_none() {
            route.nature = Nature::OnLink;
        }
        route.digest = super::lookup::action_of(message, &route).digest();
        Some((IpNet::new(destination, header.destination_prefix_length).ok()?.trunc(), route))
    }
}

/// Reads the protocol from a route's fixed header, which spares parsing a million of them.
pub(super) fn is_tagged(raw: &Raw<'_>) -> bool {
    raw.payload.get(5) == Some(&XORP)
}

/// Lists one family's routes once. While IPv6 routes change, that may miss some.
pub(crate) fn dump<T>(
    socket: &mut Socket,
    version: Version,
    wanted: impl Fn(&Raw<'_>) -> bool,
    mut keep: impl FnMut(RouteMessage) -> Option<T>,
) -> Result<Vec<T>, Refusal> {
    let mut request = RouteMessage::default();
    request.header.address_family = version.netlink();
    socket.dump(&Message::GetRoute(request), |raw| match wanted(raw).then(|| raw.parse())?? {
        // A kernel without the family answers with all the others.
        Message::NewRoute(message) if message.header.address_family == version.netlink() => {
            keep(message)
        }
        _ => None,
    })
}

/// What one or more dumps have listed, the latest last.
pub(crate) struct Dump<T> {
    pub routes: Vec<T>,
    /// Routes changed during every dump, so one may be missing from all of them.
    pub disturbed: bool,
}

/// When its table changes, an IPv6 dump starts again and skips as many routes as it has listed. A
/// deletion thus hides a route that nobody touched, and the kernel does not flag the dump for that.
pub(super) fn dump_again_if_disturbed<T>(
    socket: &mut Socket,
    version: Version,
    wanted: impl Fn(&Raw<'_>) -> bool,
    keep: impl Fn(RouteMessage) -> Option<T>,
) -> Result<Dump<T>, Refusal> {
    const ATTEMPTS: usize = 3;
    let mut changes = Socket::route()?;
    if version == Version::V6 {
        changes.inner().add_membership(libc::RTNLGRP_IPV6_ROUTE)?;
    }

    let mut routes = Vec::new();
    for _ in 0..ATTEMPTS {
        let mut listed = dump(socket, version, &wanted, &keep)?;
        if !changes.discard() {
            return Ok(Dump { routes: listed, disturbed: false });
        }
        routes.append(&mut listed);
    }
    Ok(Dump { routes, disturbed: true })
}

/// One family's routes in all tables, perhaps without the tagged ones.
pub(crate) fn read(
    socket: &mut Socket,
    version: Version,
    tagged: bool,
) -> Result<Dump<Described>, Refusal> {
    let wanted = |raw: &Raw<'_>| tagged || !is_tagged(raw);
    dump_again_if_disturbed(socket, version, wanted, |message| Described::parse(&message))
}

/// All that tells one tagged route from another.
struct Tagged {
    net: IpNet,
    table: TableId,
    priority: Priority,
    tos: u8,
    source: Option<Box<(RouteAttribute, u8)>>,
}

/// Deletes every tagged route of a family, of any type and in any table, except for those that we
/// could have written to the table `spared`. Returns how many.
pub(crate) fn sweep(
    socket: &mut Socket,
    version: Version,
    spared: Option<TableId>,
) -> Result<usize, Refusal> {
    let Dump { mut routes, .. } = dump_again_if_disturbed(socket, version, is_tagged, |message| {
        let (net, Found { table, priority, nature, .. }) = Found::parse(&message)?;
        let is_plain = matches!(nature, Nature::OnLink | Nature::Other)
            && matches!(
                message.header.kind,
                RouteType::Unicast | RouteType::BlackHole | RouteType::Unreachable
            );
        if is_plain && (Some(table), priority) == (spared, Priority::ours(version)) {
            return None;
        }
        let RouteMessage { header, attributes, .. } = message;
        let source =
            attributes.into_iter().find(|found| matches!(found, RouteAttribute::Source(_)));
        let source = source.map(|source| Box::new((source, header.source_prefix_length)));
        Some(Tagged { net, table, priority, tos: header.tos, source })
    })?;
    routes.sort_unstable_by_key(|route| scattered(route.net));
    let refusals = socket.batch(routes.iter().rev().map(|route| {
        let mut message = deletion(route.net, route.table, route.priority);
        message.header.tos = route.tos;
        if let Some((source, length)) = route.source.as_deref() {
            message.attributes.push(source.clone());
            message.header.source_prefix_length = *length;
        }
        (Message::DelRoute(message), 0)
    }))?;
    let failure = refusals.into_iter().find(|(_, refusal)| refusal.errno != libc::ESRCH);
    failure.map_or(Ok(routes.len()), |(_, refusal)| Err(refusal))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NextHop {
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
    Forward(Arc<[NextHop]>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    /// Fails if anybody has a route there.
    Add(Action),
    /// Overwrites the route that we know to be ours.
    Replace(Action),
    Delete,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Change {
    pub net: IpNet,
    pub table: TableId,
    pub operation: Operation,
}

pub(super) fn route_address(addr: IpAddr) -> RouteAddress {
    match addr {
        IpAddr::V4(addr) => RouteAddress::Inet(addr),
        IpAddr::V6(addr) => RouteAddress::Inet6(addr),
    }
}

fn identity(net: IpNet, table: TableId, priority: Priority) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = Version::of(net.addr()).netlink();
    message.header.destination_prefix_length = net.prefix_len();
    message.header.protocol = RouteProtocol::Xorp;
    message.attributes = Vec::with_capacity(5);
    message.attributes.extend([
        RouteAttribute::Destination(route_address(net.addr())),
        RouteAttribute::Table(table.0),
        RouteAttribute::Priority(priority.0),
    ]);
    message
}

/// Matches a route of any type and scope, but only one with our protocol number.
fn deletion(net: IpNet, table: TableId, priority: Priority) -> RouteMessage {
    let mut message = identity(net, table, priority);
    message.header.scope = RouteScope::NoWhere;
    message
}

fn describe(message: &mut RouteMessage, action: &Action) {
    let gateway =
        |hop: &NextHop| hop.gateway.map(|addr| RouteAttribute::Gateway(route_address(addr)));
    message.header.kind = match action {
        Action::Blackhole => RouteType::BlackHole,
        Action::Unreachable => RouteType::Unreachable,
        Action::Forward(_) => RouteType::Unicast,
    };
    let Action::Forward(hops) = action else { return };
    if let [hop] = &hops[..] {
        message.attributes.push(RouteAttribute::Oif(hop.link.0));
        message.attributes.extend(gateway(hop));
        message.header.flags.set(RouteFlags::Onlink, hop.on_link);
        message.header.scope =
            if hop.gateway.is_some() { RouteScope::Universe } else { RouteScope::Link };
        return;
    }
    let next_hop = |hop: &NextHop| {
        let mut next_hop = RouteNextHop::default();
        next_hop.interface_index = hop.link.0;
        next_hop.flags.set(RouteNextHopFlags::Onlink, hop.on_link);
        next_hop.attributes.extend(gateway(hop));
        next_hop
    };
    message.attributes.push(RouteAttribute::MultiPath(hops.iter().map(next_hop).collect()));
}

impl Change {
    fn request(&self, operation: &Operation) -> (Message, u16) {
        let priority = Priority::ours(Version::of(self.net.addr()));
        let (action, flags) = match operation {
            Operation::Add(action) => (action, NLM_F_EXCL),
            Operation::Replace(action) => (action, NLM_F_REPLACE),
            Operation::Delete => {
                return (Message::DelRoute(deletion(self.net, self.table, priority)), 0);
            }
        };
        let mut message = identity(self.net, self.table, priority);
        describe(&mut message, action);
        (Message::NewRoute(message), NLM_F_CREATE | flags)
    }
}

/// Carries changes out. Returns the prefixes that have no route of ours although they should.
pub(crate) fn write(socket: &mut Socket, changes: &[Change]) -> io::Result<Vec<(IpNet, Refusal)>> {
    let mut failed = Vec::new();
    for (position, refusal) in
        socket.batch(changes.iter().map(|change| change.request(&change.operation)))?
    {
        let Some(change) = changes.get(position) else { continue };
        if change.operation == Operation::Delete {
            tracing::debug!(net = %change.net, %refusal, "a route to delete was not there");
            continue;
        }
        // What we had there before is wrong now, and may be what stands in the way.
        let mut send = |operation| {
            let (message, flags) = change.request(operation);
            socket.request(&message, flags)
        };
        let made_room = send(&Operation::Delete).is_ok() && refusal.errno == libc::EEXIST;
        if let Err(refusal) = if made_room { send(&change.operation) } else { Err(refusal) } {
            failed.push((change.net, refusal));
        }
    }
    Ok(failed)
}
