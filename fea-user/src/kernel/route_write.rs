//! Writing our routes to the kernel, and removing them.

use std::io;
use std::rc::Rc;

use foldhash::HashMap;
use ipnet::IpNet;
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, NetlinkSerializable,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteNextHop, RouteNextHopFlags, RouteProtocol,
    RouteScope, RouteType,
};

use super::order::scattered;
use super::route::{Action, KernelNextHop, KernelRoute, Priority, RouteKind, route_address};
use super::route_read::{Dump, dump_again_if_disturbed, is_tagged};
use super::socket::{NetlinkError, Socket, Unparsed};
use super::{TableId, Version};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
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

/// An encoded request that serves for any prefix of its family. Building each message anew would take
/// a tenth of the writer's time.
struct Template {
    message: Unparsed,
    flags: u16,
}

impl Template {
    fn of(change: &Change) -> Self {
        let (message, flags) = change.request(&change.operation);
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        Self { message: Unparsed(message.message_type(), bytes), flags }
    }
}

/// A template with a prefix of its own.
struct Request(Rc<Template>, IpNet);

impl NetlinkSerializable for Request {
    fn message_type(&self) -> u16 {
        self.0.message.message_type()
    }

    fn buffer_len(&self) -> usize {
        self.0.message.buffer_len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        /// The place of `rtm_dst_len` in `struct rtmsg`.
        const LENGTH: usize = 1;
        /// The place of the first attribute's value, which [`identity`] makes the destination.
        const DESTINATION: usize = 16;

        self.0.message.serialize(buffer);
        buffer[LENGTH] = self.1.prefix_len();
        match self.1 {
            IpNet::V4(net) => buffer[DESTINATION..][..4].copy_from_slice(&net.addr().octets()),
            IpNet::V6(net) => buffer[DESTINATION..][..16].copy_from_slice(&net.addr().octets()),
        }
    }
}

/// The request for each change, with its flags.
fn requests(changes: &[Change]) -> impl Iterator<Item = (Request, u16)> {
    let mut templates = HashMap::default();
    changes.iter().map(move |change| {
        let key = (change.net.addr().is_ipv4(), change.table, &change.operation);
        let template = templates.entry(key).or_insert_with(|| Rc::new(Template::of(change)));
        (Request(Rc::clone(template), change.net), template.flags)
    })
}

/// Carries changes out. Returns the prefixes that have no route of ours although they should.
pub(crate) fn write(
    socket: &mut Socket,
    changes: &[Change],
) -> io::Result<Vec<(IpNet, NetlinkError)>> {
    let mut failed = Vec::new();
    for (position, refusal) in socket.batch(requests(changes))? {
        let Some(change) = changes.get(position) else { continue };
        if change.operation == Operation::Delete {
            tracing::debug!(net = %change.net, %refusal, "a route to delete was not there");
            continue;
        }
        // What we had there before is wrong now, and may be what stands in the way.
        let mut send = |operation| {
            let (message, flags) = change.request(operation);
            socket.exchange(&message, flags | NLM_F_ACK, |_| {}).map(drop)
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

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(message: &impl NetlinkSerializable) -> (u16, Vec<u8>) {
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        (message.message_type(), bytes)
    }

    #[test]
    fn a_request_from_a_template_equals_one_that_is_built_whole() {
        let mut changes = Vec::new();
        for net in ["192.0.2.0/24", "0.0.0.0/0", "2001:db8::/32", "2001:db8::1/128", "10.1.2.3/32"]
        {
            for operation in [Operation::Add(Action::Blackhole), Operation::Delete] {
                changes.extend([TableId::MAIN, TableId(1000)].map(|table| Change {
                    net: net.parse().unwrap(),
                    table,
                    operation: operation.clone(),
                }));
            }
        }
        for (change, (request, flags)) in changes.iter().zip(requests(&changes)) {
            let (message, expected_flags) = change.request(&change.operation);
            assert_eq!((bytes(&request), flags), (bytes(&message), expected_flags), "{change:?}");
        }
    }
}
