//! Writing our routes to the kernel, and removing them.

use std::io;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteNextHop, RouteNextHopFlags, RouteProtocol,
    RouteScope, RouteType,
};

use super::order::scattered;
use super::route::{Action, KernelNextHop, KernelRoute, Priority, RouteKind, route_address};
use super::route_read::{Dump, dump_again_if_disturbed, is_tagged};
use super::socket::{NetlinkError, Socket};
use super::{TableId, Version};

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
        |hop: &KernelNextHop| hop.gateway.map(|addr| RouteAttribute::Gateway(route_address(addr)));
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
    let next_hop = |hop: &KernelNextHop| {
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
pub(crate) fn write(
    socket: &mut Socket,
    changes: &[Change],
) -> io::Result<Vec<(IpNet, NetlinkError)>> {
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
) -> Result<usize, NetlinkError> {
    let Dump { mut routes, .. } = dump_again_if_disturbed(socket, version, is_tagged, |message| {
        let (net, KernelRoute { table, priority, kind, .. }) = KernelRoute::parse(&message)?;
        let is_plain = matches!(kind, RouteKind::OnLink | RouteKind::Other)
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
