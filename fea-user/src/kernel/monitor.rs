//! Hearing of changes in the kernel as they happen.

use std::io;

use bytes::BufMut;
use futures_util::future::select_all;
use futures_util::stream::LocalBoxStream;
use futures_util::{FutureExt, StreamExt};
use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_XFRM};
use rtnetlink::MulticastGroup;
use rtnetlink::proto::{Connection, from_socket_with_codec};
use socket2::{SockFilter, SockRef};
use tokio::io::unix::AsyncFd;

use super::event::Notification;
use super::features;
use super::socket::{DATAGRAM_BYTES, Raw, Socket, Unparsed, messages};
use super::transport::{Receiver, Transport};

/// Datagrams read at one go, after which other work gets its turn.
const DATAGRAMS: usize = 4096;
const XFRMNLGRP_POLICY: u32 = 4;

pub(super) struct Monitor {
    routing: AsyncFd<Socket>,
    /// Reads `routing` into `queue`. It leaves the parsing to us, since it would skip what it rejects.
    connection: Connection<Unparsed, Transport<RouteBypass>>,
    queue: LocalBoxStream<'static, NetlinkMessage<Unparsed>>,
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
        Self::over(routing, others)
    }

    fn over(routing: Socket, others: Vec<AsyncFd<Socket>>) -> io::Result<Self> {
        let (connection, _, queue) = from_socket_with_codec(Transport::sharing(routing.inner())?);
        let queue = queue.map(|(message, _)| message).boxed_local();
        Ok(Self { routing: register(routing)?, connection, queue, others })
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
        self.connection.socket_mut().allow(DATAGRAMS);
        loop {
            let was_paused = self.read_into(&mut all);
            let transport = self.connection.socket_mut();
            match transport.take_failure() {
                Some(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    self.routing.get_mut().discard();
                    all.push(Notification::Overrun);
                    return Ok((all, false));
                }
                Some(error) => return Err(error),
                None if was_paused => {}
                None => return Ok((all, transport.allowance() == 0)),
            }
        }
    }

    /// Has the connection read up to the first datagram that is not about routes. Returns whether
    /// there was one.
    fn read_into(&mut self, all: &mut Vec<Notification>) -> bool {
        (&mut self.connection).now_or_never();

        let bypass = self.connection.socket_mut().receiver();
        all.extend(messages(&bypass.routes).filter_map(|raw| Notification::parse(&raw)));
        bypass.routes.clear();

        while let Some(Some(message)) = self.queue.next().now_or_never() {
            if let NetlinkPayload::InnerMessage(Unparsed(_, payload)) = &message.payload {
                all.extend(Notification::parse(&Raw::new(&message.header, payload)));
            }
        }
        std::mem::take(&mut bypass.is_paused)
    }
}

/// Keeps the notifications of routes, which come by the million, out of the connection's queues.
#[derive(Default)]
struct RouteBypass {
    routes: Vec<u8>,
    /// The connection has a datagram, which later routes must not overtake.
    is_paused: bool,
}

impl Receiver for RouteBypass {
    fn receive(
        &mut self,
        socket: &rtnetlink::sys::Socket,
        buffer: &mut impl BufMut,
    ) -> io::Result<()> {
        if self.is_paused {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let start = self.routes.len();
        self.routes.reserve(DATAGRAM_BYTES);
        socket.recv(&mut self.routes, libc::MSG_DONTWAIT)?;

        let is_route = |raw: Raw<'_>| matches!(raw.kind, libc::RTM_NEWROUTE | libc::RTM_DELROUTE);
        if !messages(&self.routes[start..]).all(is_route) {
            buffer.put_slice(&self.routes[start..]);
            self.routes.truncate(start);
            self.is_paused = true;
        }
        Ok(())
    }
}

pub(crate) fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a `Socket` owns one descriptor for all its life, and we never swap it for another.
    Ok(unsafe { AsyncFd::register_with_interest(socket, tokio::io::Interest::READABLE) }?)
}

/// Has the kernel drop the notifications of what the socket with `port` does. Those of our own routes
/// would overrun any buffer.
pub(crate) fn ignore_sender(socket: &Socket, port: u32) -> io::Result<()> {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::event::KernelEvent;
    use crate::kernel::mock::MockKernel;
    use crate::kernel::socket::encode_attribute;

    #[tokio::test]
    async fn routes_and_links_are_heard_in_the_kernels_order_even_if_rtnetlink_would_skip_one() {
        let (kernel, socket) = MockKernel::new();
        let mut monitor = Monitor::over(socket, Vec::new()).unwrap();
        let route = [2, 0, 0, 0, 254, 4, 0, 6, 0, 0, 0, 0];
        let mtu = encode_attribute(libc::IFLA_MTU, &1500_u32.to_ne_bytes());
        let link = [&[0; 16][..], &encode_attribute(libc::IFLA_TXQLEN, &[1]), &mtu].concat();
        let sent = "rrlrllr";
        for letter in sent.chars() {
            match letter {
                'r' => kernel.send(libc::RTM_NEWROUTE, 0, 0, &route),
                _ => kernel.send(libc::RTM_NEWLINK, 0, 0, &link),
            }
        }

        let (heard, has_more) = monitor.take().unwrap();
        let letter = |notification: &Notification| match notification {
            Notification::Event(KernelEvent::RouteAdded { .. }) => 'r',
            Notification::Event(KernelEvent::Link(_)) => 'l',
            _ => '?',
        };
        assert_eq!((heard.iter().map(letter).collect::<String>(), has_more), (sent.into(), false));
    }
}
