//! Hearing of changes in the kernel as they happen.

use std::io;

use futures_util::FutureExt;
use futures_util::future::select_all;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_XFRM};
use rtnetlink::MulticastGroup;
use socket2::{SockFilter, SockRef};
use tokio::io::unix::AsyncFd;

use super::event::Notification;
use super::features;
use super::socket::Socket;

/// Datagrams read at one go, after which other work gets its turn.
const DATAGRAMS: usize = 4096;
const XFRMNLGRP_POLICY: u32 = 4;

pub(super) struct Monitor {
    routing: AsyncFd<Socket>,
    /// Netfilter, IPsec and XDP features, as far as the kernel has them. Any message is a change.
    others: Vec<AsyncFd<Socket>>,
}

impl Monitor {
    /// Leaves out the changes that the socket with port `writer` makes.
    pub(super) fn open(writer: u32) -> io::Result<Self> {
        let routing = Socket::route()?;
        ignore_sender(&routing, writer)?;
        for group in [
            MulticastGroup::Nexthop,
            MulticastGroup::Link,
            MulticastGroup::Neigh,
            MulticastGroup::Tc,
            MulticastGroup::Ipv4Ifaddr,
            MulticastGroup::Ipv6Ifaddr,
            MulticastGroup::Ipv4Route,
            MulticastGroup::Ipv6Route,
            MulticastGroup::Ipv4Rule,
            MulticastGroup::Ipv6Rule,
            MulticastGroup::Ipv4Netconf,
            MulticastGroup::Ipv6Netconf,
        ] {
            routing.inner().add_membership(group as u32)?;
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

    /// Waits until a notification may have arrived. Safe to use in `select!`.
    pub(super) async fn ready(&self) {
        let sockets = self.others.iter().chain([&self.routing]);
        if let (Ok(mut readiness), ..) =
            select_all(sockets.map(|socket| socket.readable().boxed_local())).await
        {
            readiness.clear_ready();
        }
    }

    /// Takes the notifications that have arrived, and says whether there are more.
    pub(super) fn take(&mut self) -> io::Result<(Vec<Notification>, bool)> {
        let mut all = Vec::new();
        if self.others.iter_mut().fold(false, |any, socket| socket.get_mut().discard() | any) {
            all.push(Notification::Conditions);
        }
        for _ in 0..DATAGRAMS {
            let error = match self.routing.get_mut().receive(false) {
                Ok(messages) => {
                    all.extend(messages.filter_map(|raw| Notification::parse(&raw)));
                    continue;
                }
                Err(error) => error,
            };
            if error.raw_os_error() == Some(libc::ENOBUFS) {
                self.routing.get_mut().discard();
                all.push(Notification::Overrun);
            } else if error.kind() != io::ErrorKind::WouldBlock {
                return Err(error);
            }
            return Ok((all, false));
        }
        Ok((all, true))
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
