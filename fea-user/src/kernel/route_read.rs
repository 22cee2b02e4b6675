//! Listing the kernel's routes, and asking which one it would use.

use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::NLM_F_ACK;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{RouteAttribute, RouteFlags, RouteMessage, RouteType};

use super::link::Links;
use super::route::{Action, KernelRoute, RouteDetails, route_address};
use super::socket::{NetlinkError, Raw, Socket};
use super::{TableId, Version, XORP};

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
) -> Result<Vec<T>, NetlinkError> {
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
) -> Result<Dump<T>, NetlinkError> {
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
) -> Result<Dump<RouteDetails>, NetlinkError> {
    let wanted = |raw: &Raw<'_>| tagged || !is_tagged(raw);
    dump_again_if_disturbed(socket, version, wanted, |message| RouteDetails::parse(&message))
}

/// Every route of ours in `table`. While routes change, one may be listed more than once.
pub(crate) fn ours(
    socket: &mut Socket,
    version: Version,
    table: TableId,
) -> Result<Vec<(IpNet, Action)>, NetlinkError> {
    let keep = |message| {
        let (net, found, action) = KernelRoute::parse_with_action(&message)?;
        (found.table == table).then_some((net, action))
    };
    dump_again_if_disturbed(socket, version, is_tagged, keep).map(|dump| dump.routes)
}

/// The route that the kernel would use for `addr`, in words.
pub(crate) fn route_to(socket: &mut Socket, addr: IpAddr) -> Result<String, NetlinkError> {
    let mut request = RouteMessage::default();
    request.header.address_family = Version::of(addr).netlink();
    request.header.destination_prefix_length = IpNet::from(addr).prefix_len();
    request.header.flags = RouteFlags::FibMatch | RouteFlags::LookupTable;
    request.attributes.push(RouteAttribute::Destination(route_address(addr)));
    let (links, mut answer) = (Links::read(socket)?, None);
    let asked = socket.exchange(&Message::GetRoute(request), NLM_F_ACK, |raw| answer = raw.parse());
    // A route that ends traffic answers with the error that a sender would get.
    let message = match (asked, answer) {
        (Ok(_), Some(Message::NewRoute(message))) => message,
        (Ok(_) | Err(NetlinkError { errno: libc::ENETUNREACH, .. }), _) => {
            return Ok("no route".into());
        }
        (Err(NetlinkError { errno: libc::EINVAL, .. }), _) => return Ok("blackhole".into()),
        (Err(NetlinkError { errno: libc::EHOSTUNREACH, .. }), _) => return Ok("unreachable".into()),
        (Err(NetlinkError { errno: libc::EACCES, .. }), _) => return Ok("prohibit".into()),
        (Err(refusal), _) => return Err(refusal),
    };
    let Some((net, _, action)) = KernelRoute::parse_with_action(&message) else {
        return Ok("unknown".into());
    };
    let kind = if message.header.kind == RouteType::Local { "local " } else { "" };
    let action = action.describe(&links);
    Ok(format!("{kind}{net} {action} proto {}", message.header.protocol))
}
