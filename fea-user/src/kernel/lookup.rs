//! Reading back what the kernel's routes do.

use std::hash::BuildHasher;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::NLM_F_ACK;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteNextHop, RouteNextHopFlags, RouteType,
};

use super::routes::{self, Action, Found, Nature, NextHop};
use super::socket::{Refusal, Socket};
use super::state::Links;
use super::{IfIndex, TableId, Version};

pub(super) fn action_of(message: &RouteMessage, found: &Found) -> Action {
    let next_hop = |hop: &RouteNextHop| NextHop {
        link: IfIndex(hop.interface_index),
        gateway: hop.attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Gateway(addr) => routes::ip(addr),
            _ => None,
        }),
        on_link: hop.flags.contains(RouteNextHopFlags::Onlink),
    };
    let multipath = message.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::MultiPath(hops) => Some(hops.iter().map(next_hop).collect()),
        _ => None,
    });
    let on_link = message.header.flags.contains(RouteFlags::Onlink);
    let single = found.link.map(|link| NextHop { link, gateway: found.gateway, on_link });
    match message.header.kind {
        RouteType::BlackHole => Action::Blackhole,
        RouteType::Unreachable | RouteType::Prohibit => Action::Unreachable,
        _ => Action::Forward(multipath.unwrap_or_else(|| single.into_iter().collect())),
    }
}

/// A route of the kernel, and as much as we can tell of what it does.
#[derive(Clone)]
pub(crate) struct Described {
    pub net: IpNet,
    pub found: Found,
    /// Nothing if it does something that none of our routes can.
    pub action: Option<Action>,
    /// It has no weights, MTU, lifetime or other setting that the action leaves out.
    pub exact: bool,
    /// The next-hop object that it uses.
    pub object: Option<u32>,
}

impl Described {
    pub(crate) fn parse(message: &RouteMessage) -> Option<Self> {
        use RouteAttribute as A;
        let (net, found) = Found::parse(message)?;
        let mut usual = matches!(message.header.kind, RouteType::Unicast | RouteType::BlackHole)
            && found.nature != Nature::Conditional;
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
        let action = Some(action_of(message, &found))
            .filter(|action| usual && !matches!(action, Action::Forward(hops) if hops.is_empty()));
        Some(Self { net, found, action, exact, object })
    }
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
        let describe = |hop: &NextHop| {
            let via = hop.gateway.map(|gateway| format!("via {gateway} ")).unwrap_or_default();
            format!("{via}dev {}", links.get(hop.link).map_or("?", |link| &link.name))
        };
        let mut hops: Vec<String> = hops.iter().map(describe).collect();
        hops.sort();
        hops.join(", ")
    }
}

/// Every route of ours in `table`. While routes change, one may be listed more than once.
pub(crate) fn ours(
    socket: &mut Socket,
    version: Version,
    table: TableId,
) -> Result<Vec<(IpNet, Action)>, Refusal> {
    let keep = |message| {
        let (net, found) = Found::parse(&message).filter(|(_, found)| found.table == table)?;
        Some((net, action_of(&message, &found)))
    };
    routes::dump_again_if_disturbed(socket, version, routes::is_tagged, keep)
        .map(|dump| dump.routes)
}

/// The route that the kernel would use for `addr`, in words.
pub(crate) fn route_to(socket: &mut Socket, addr: IpAddr) -> Result<String, Refusal> {
    let mut request = RouteMessage::default();
    request.header.address_family = Version::of(addr).netlink();
    request.header.destination_prefix_length = IpNet::from(addr).prefix_len();
    request.header.flags = RouteFlags::FibMatch | RouteFlags::LookupTable;
    request.attributes.push(RouteAttribute::Destination(routes::route_address(addr)));
    let (links, mut answer) = (Links::read(socket)?, None);
    let asked = socket.exchange(&Message::GetRoute(request), NLM_F_ACK, |raw| answer = raw.parse());
    // A route that ends traffic answers with the error that a sender would get.
    let message = match (asked, answer) {
        (Ok(_), Some(Message::NewRoute(message))) => message,
        (Ok(_) | Err(Refusal { errno: libc::ENETUNREACH, .. }), _) => return Ok("no route".into()),
        (Err(Refusal { errno: libc::EINVAL, .. }), _) => return Ok("blackhole".into()),
        (Err(Refusal { errno: libc::EHOSTUNREACH, .. }), _) => return Ok("unreachable".into()),
        (Err(Refusal { errno: libc::EACCES, .. }), _) => return Ok("prohibit".into()),
        (Err(refusal), _) => return Err(refusal),
    };
    let Some((net, found)) = Found::parse(&message) else { return Ok("unknown".into()) };
    let kind = if message.header.kind == RouteType::Local { "local " } else { "" };
    let action = action_of(&message, &found).describe(&links);
    Ok(format!("{kind}{net} {action} proto {}", message.header.protocol))
}
