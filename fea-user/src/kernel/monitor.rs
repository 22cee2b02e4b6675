//! Hearing of changes in the kernel as they happen.

use std::io;

use futures_util::FutureExt;
use futures_util::future::select_all;
use ipnet::IpNet;
use netlink_packet_core::NLM_F_REPLACE;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_XFRM};
use socket2::{SockFilter, SockRef};
use tokio::io::unix::AsyncFd;

use super::lookup::Described;
use super::routes::Found;
use super::socket::{Raw, Socket};
use super::state::{Address, Link, Neighbour, NeighbourKey};
use super::{IfIndex, features};

/// Datagrams read at one go, after which other work gets its turn.
const DATAGRAMS: usize = 4096;
const RTM_NEWNETCONF: u16 = 80;
const RTM_DELNETCONF: u16 = 81;
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const RTNLGRP_NEXTHOP: u32 = 32;
const XFRMNLGRP_POLICY: u32 = 4;

#[derive(Clone)]
pub(crate) enum News {
    Link(Link),
    LinkGone(IfIndex),
    Address {
        link: IfIndex,
        address: Address,
        present: bool,
    },
    Neighbour(NeighbourKey, Option<Neighbour>),
    RouteAdded {
        route: Described,
        replaces: bool,
    },
    /// A next-hop object has changed or gone, which the routes that use it may not announce.
    NextHop(u32),
    RouteDeleted {
        net: IpNet,
        route: Found,
    },
    /// Something that the conditions cover.
    Conditions,
    /// Notifications were lost, so everything must be read again.
    Overrun,
}

pub(crate) struct Monitor {
    routing: AsyncFd<Socket>,
    /// Netfilter, IPsec and XDP features, as far as the kernel has them. Any message is a change.
    others: Vec<AsyncFd<Socket>>,
}

impl Monitor {
    /// Leaves out the changes that the socket with port `writer` makes.
    pub(crate) fn open(writer: u32) -> io::Result<Self> {
        let routing = Socket::route()?;
        ignore_sender(&routing, writer)?;
        for group in [
            RTNLGRP_NEXTHOP,
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_TC,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV6_NETCONF,
        ] {
            routing.inner().add_membership(group)?;
        }
        let join = |protocol, group| {
            let socket = Socket::open(protocol).ok()?;
            socket.inner().add_membership(group).ok().map(|()| socket)
        };
        let nftables = join(NETLINK_NETFILTER, libc::NFNLGRP_NFTABLES.cast_unsigned());
        let others = [nftables, join(NETLINK_XFRM, XFRMNLGRP_POLICY), features::subscribe()];
        let others = others.into_iter().flatten().map(register).collect::<io::Result<_>>()?;
        Ok(Self { routing: register(routing)?, others })
    }

    /// Waits until there may be news. Safe to use in `select!`.
    pub(crate) async fn ready(&self) {
        let sockets = self.others.iter().chain([&self.routing]);
        if let (Ok(mut readiness), ..) =
            select_all(sockets.map(|socket| socket.readable().boxed_local())).await
        {
            readiness.clear_ready();
        }
    }

    /// Takes the news that has arrived, and says whether there is more.
    pub(crate) fn take_news(&mut self) -> io::Result<(Vec<News>, bool)> {
        let mut news = Vec::new();
        if self.others.iter_mut().fold(false, |any, socket| socket.get_mut().discard() | any) {
            news.push(News::Conditions);
        }
        for _ in 0..DATAGRAMS {
            let error = match self.routing.get_mut().receive(false) {
                Ok(messages) => {
                    news.extend(messages.filter_map(|raw| parse(&raw)));
                    continue;
                }
                Err(error) => error,
            };
            if error.raw_os_error() == Some(libc::ENOBUFS) {
                self.routing.get_mut().discard();
                news.push(News::Overrun);
            } else if error.kind() != io::ErrorKind::WouldBlock {
                return Err(error);
            }
            return Ok((news, false));
        }
        Ok((news, true))
    }
}

fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a `Socket` owns one descriptor for all its life, and we never swap it for another.
    Ok(unsafe { AsyncFd::register_with_interest(socket, tokio::io::Interest::READABLE) }?)
}

/// Has the kernel drop the notifications of our own route changes, which would overrun any buffer.
fn ignore_sender(socket: &Socket, port: u32) -> io::Result<()> {
    const LOAD_WORD: u16 = 0x20;
    const JUMP_IF_EQUAL: u16 = 0x15;
    const RETURN: u16 = 0x06;
    const PORT_OFFSET: u32 = 12;
    SockRef::from(socket.inner()).attach_filter(&[
        SockFilter::new(LOAD_WORD, 0, 0, PORT_OFFSET),
        // The filter loads words as big-endian.
        SockFilter::new(JUMP_IF_EQUAL, 0, 1, port.to_be()),
        SockFilter::new(RETURN, 0, 0, 0),
        SockFilter::new(RETURN, 0, 0, u32::MAX),
    ])
}

fn parse(raw: &Raw<'_>) -> Option<News> {
    let is_about_rules_or_tc = (libc::RTM_NEWRULE..=libc::RTM_DELTFILTER).contains(&raw.kind);
    if is_about_rules_or_tc || matches!(raw.kind, RTM_NEWNETCONF | RTM_DELNETCONF) {
        return Some(News::Conditions);
    }
    if matches!(raw.kind, RTM_NEWNEXTHOP | RTM_DELNEXTHOP) {
        // The id is attribute 1, behind a header of 8 bytes.
        let id = super::socket::attribute(raw.payload.get(8..)?, 1)?;
        return Some(News::NextHop(u32::from_ne_bytes(id.try_into().ok()?)));
    }
    let address = |message, present| {
        Address::parse(message).map(|(link, address)| News::Address { link, address, present })
    };
    match raw.parse()? {
        Message::NewLink(message) => Link::parse(message).map(News::Link),
        Message::DelLink(message) => Link::parse(message).map(|link| News::LinkGone(link.index)),
        Message::NewAddress(message) => address(message, true),
        Message::DelAddress(message) => address(message, false),
        Message::NewNeighbour(message) => {
            Neighbour::parse(message).map(|(key, neighbour)| News::Neighbour(key, Some(neighbour)))
        }
        Message::DelNeighbour(message) => {
            Neighbour::parse(message).map(|(key, _)| News::Neighbour(key, None))
        }
        Message::NewRoute(message) => {
            let replaces = raw.flags & NLM_F_REPLACE != 0;
            Described::parse(&message).map(|route| News::RouteAdded { route, replaces })
        }
        Message::DelRoute(message) => {
            Found::parse(&message).map(|(net, route)| News::RouteDeleted { net, route })
        }
        _ => None,
    }
}
