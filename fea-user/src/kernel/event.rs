//! What the FEA hears from the kernel.

use ipnet::IpNet;
use netlink_packet_core::NLM_F_REPLACE;
use netlink_packet_route::RouteNetlinkMessage as Message;

use super::IfIndex;
use super::link::{Address, Link, Links};
use super::neighbour::{Neighbour, NeighbourKey, Neighbours};
use super::route::{KernelRoute, RouteDetails};
use super::socket::{Raw, attribute};

const RTM_NEWNETCONF: u16 = 80;
const RTM_DELNETCONF: u16 = 81;
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;

#[derive(Clone)]
pub(crate) enum KernelEvent {
    Link(Link),
    LinkGone(IfIndex),
    Address {
        link: IfIndex,
        address: Address,
        present: bool,
    },
    /// A neighbour has changed, or without a value has gone.
    Neighbour(NeighbourKey, Option<Neighbour>),
    RouteAdded {
        route: RouteDetails,
        replaces: bool,
    },
    RouteDeleted {
        net: IpNet,
        route: KernelRoute,
    },
    /// A next-hop object has changed or gone, which the routes that use it may not announce.
    NextHopObject(u32),
    /// Everything has been read again. Each route follows as an event of its own.
    Resynced(Box<(Links, Neighbours)>),
}

/// A message on the monitor's sockets.
pub(super) enum Notification {
    Event(KernelEvent),
    /// Something has changed that the conditions cover.
    Conditions,
    /// Notifications were lost.
    Overrun,
}

impl Notification {
    pub(super) fn parse(raw: &Raw<'_>) -> Option<Self> {
        match raw.kind {
            // The messages about rules, qdiscs, classes and filters have consecutive numbers.
            libc::RTM_NEWRULE..=libc::RTM_DELTFILTER | RTM_NEWNETCONF | RTM_DELNETCONF => {
                Some(Self::Conditions)
            }
            _ => KernelEvent::parse(raw).map(Self::Event),
        }
    }
}

impl KernelEvent {
    pub(crate) fn parse(raw: &Raw<'_>) -> Option<Self> {
        if matches!(raw.kind, RTM_NEWNEXTHOP | RTM_DELNEXTHOP) {
            // The id is attribute 1, behind a header of 8 bytes.
            let id = attribute(raw.payload.get(8..)?, 1)?;
            return Some(Self::NextHopObject(u32::from_ne_bytes(id.try_into().ok()?)));
        }
        let address = |message, present| {
            Address::parse(message).map(|(link, address)| Self::Address { link, address, present })
        };
        match raw.parse()? {
            Message::NewLink(message) => Link::parse(message).map(Self::Link),
            Message::DelLink(message) => {
                Link::parse(message).map(|link| Self::LinkGone(link.index))
            }
            Message::NewAddress(message) => address(message, true),
            Message::DelAddress(message) => address(message, false),
            Message::NewNeighbour(message) => Neighbour::parse(message)
                .map(|(key, neighbour)| Self::Neighbour(key, Some(neighbour))),
            Message::DelNeighbour(message) => {
                Neighbour::parse(message).map(|(key, _)| Self::Neighbour(key, None))
            }
            Message::NewRoute(message) => {
                let replaces = raw.flags & NLM_F_REPLACE != 0;
                RouteDetails::parse(&message).map(|route| Self::RouteAdded { route, replaces })
            }
            Message::DelRoute(message) => {
                KernelRoute::parse(&message).map(|(net, route)| Self::RouteDeleted { net, route })
            }
            _ => None,
        }
    }
}
