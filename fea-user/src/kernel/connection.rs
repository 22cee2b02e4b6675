//! Running rtnetlink's requests for links, addresses and neighbours on a thread that may block.
//!
//! The kernel has answered a request by the time that it is sent, and makes the next part of a dump
//! when the last is read. So a request needs no runtime: it and its connection are polled in turns.

use std::io;
use std::pin::pin;

use bytes::BufMut;
use futures_util::{FutureExt, Stream, TryStreamExt};
use netlink_packet_core::{NLM_F_DUMP_INTR, NLMSG_DONE};
use rtnetlink::{Error, Handle};

use super::socket::{DATAGRAM_BYTES, NetlinkError, Socket, messages, until_consistent};
use super::transport::{Receiver, Transport};

/// How many datagrams of a dump wait in the connection's queue at most.
const QUEUED_DATAGRAMS: usize = 8;

/// Carries out the requests that `requests` makes with its handle, one after the other.
pub(super) fn execute<T, F: Future<Output = Result<T, Error>>>(
    socket: &mut Socket,
    requests: impl FnOnce(Handle) -> F,
) -> Result<T, NetlinkError> {
    run(transport(socket)?, requests).map(|(value, _)| value)
}

/// Lists objects, keeping what `keep` makes of each. It fails if changes keep interrupting it.
pub(super) fn list<M, T, S: Stream<Item = Result<M, Error>>>(
    socket: &mut Socket,
    request: impl Fn(Handle) -> S,
    keep: impl Fn(M) -> Option<T>,
) -> Result<Vec<T>, NetlinkError> {
    until_consistent(|| {
        run(transport(socket)?, |handle| {
            let keep = |message| std::future::ready(Ok(keep(message)));
            request(handle).try_filter_map(keep).try_collect()
        })
    })
}

fn transport(socket: &mut Socket) -> io::Result<Transport<Answers>> {
    // Each connection numbers its requests from 1, so what a failed one has left could pass for an answer.
    socket.discard();
    Transport::sharing(socket.inner())
}

/// Also returns whether all answers are consistent.
fn run<T, F: Future<Output = Result<T, Error>>>(
    transport: Transport<Answers>,
    requests: impl FnOnce(Handle) -> F,
) -> Result<(T, bool), NetlinkError> {
    let (mut connection, handle, _notifications) = rtnetlink::from_socket(transport);
    let mut requests = pin!(requests(handle));
    // There is nothing to read before the first request has gone out.
    let mut allowance = 0;
    loop {
        if let Some(outcome) = requests.as_mut().now_or_never() {
            return Ok((outcome?, !connection.socket_mut().receiver().is_interrupted));
        }

        connection.socket_mut().allow(allowance);
        (&mut connection).now_or_never();

        let transport = connection.socket_mut();
        let failure = transport.take_failure().map(NetlinkError::from);
        if let Some(failure) = failure.or(transport.receiver().dump_failure.take()) {
            return Err(failure);
        }
        if !transport.has_sent() && transport.allowance() == allowance {
            return Err(NetlinkError::explained(libc::ENOMSG, "the kernel has not answered"));
        }
        allowance = QUEUED_DATAGRAMS;
    }
}

/// Notes what rtnetlink does not tell of a dump, and repairs the messages that it would skip.
#[derive(Default)]
struct Answers {
    datagram: Vec<u8>,
    is_interrupted: bool,
    dump_failure: Option<NetlinkError>,
}

impl Receiver for Answers {
    fn receive(
        &mut self,
        socket: &rtnetlink::sys::Socket,
        buffer: &mut impl BufMut,
    ) -> io::Result<()> {
        self.datagram.clear();
        self.datagram.reserve(DATAGRAM_BYTES);
        socket.recv(&mut self.datagram, libc::MSG_DONTWAIT)?;
        for message in messages(&self.datagram) {
            self.is_interrupted |= message.flags & NLM_F_DUMP_INTR != 0;
            if message.kind == NLMSG_DONE {
                self.dump_failure = message.outcome().err();
            }
            message.put_repaired(buffer);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_core::NLM_F_MULTIPART;

    use super::*;
    use crate::kernel::link::Link;
    use crate::kernel::mock::MockKernel;
    use crate::kernel::socket::encode_attribute;

    /// The names in a dump of links that the kernel answers so, and whether the dump is consistent.
    fn names(answer: impl FnOnce(&MockKernel)) -> Result<(Vec<String>, bool), NetlinkError> {
        let (kernel, socket) = MockKernel::new();
        answer(&kernel);
        run(Transport::sharing(socket.inner())?, |handle| {
            let name = |message| Link::parse(message).unwrap().name.to_string();
            handle.link().get().execute().map_ok(name).try_collect()
        })
    }

    fn send_link(kernel: &MockKernel, name: &str, flags: u16, more: &[u8]) {
        let name = encode_attribute(libc::IFLA_IFNAME, format!("{name}\0").as_bytes());
        let mtu = encode_attribute(libc::IFLA_MTU, &1500_u32.to_ne_bytes());
        let payload = [&[0; 16][..], &name, more, &mtu].concat();
        kernel.send(libc::RTM_NEWLINK, NLM_F_MULTIPART | flags, 1, &payload);
    }

    fn end_dump(kernel: &MockKernel, flags: u16, errno: i32) {
        kernel.send(NLMSG_DONE, NLM_F_MULTIPART | flags, 1, &(-errno).to_ne_bytes());
    }

    #[test]
    fn a_link_with_an_attribute_that_rtnetlink_rejects_is_still_listed() {
        let listed = names(|kernel| {
            send_link(kernel, "odd", 0, &encode_attribute(libc::IFLA_TXQLEN, &[1]));
            for _ in 0..QUEUED_DATAGRAMS {
                send_link(kernel, "plain", 0, &[]);
            }
            end_dump(kernel, 0, 0);
        });
        let (names, is_consistent) = listed.unwrap();
        assert_eq!((&*names[0], names.len(), is_consistent), ("odd", 1 + QUEUED_DATAGRAMS, true));
    }

    #[test]
    fn a_dump_is_inconsistent_if_any_of_its_messages_says_so() {
        for (on_link, at_end) in [(NLM_F_DUMP_INTR, 0), (0, NLM_F_DUMP_INTR)] {
            let listed = names(|kernel| {
                send_link(kernel, "eth0", on_link, &[]);
                end_dump(kernel, at_end, 0);
            });
            assert!(!listed.unwrap().1);
        }
    }

    #[test]
    fn a_dump_that_fails_or_breaks_off_does_not_pass_for_a_shorter_list() {
        let failed = names(|kernel| {
            send_link(kernel, "eth0", 0, &[]);
            end_dump(kernel, 0, libc::EMSGSIZE);
        });
        assert_eq!(failed.unwrap_err().errno, libc::EMSGSIZE);
        assert_eq!(
            names(|kernel| send_link(kernel, "eth0", 0, &[])).unwrap_err().errno,
            libc::ENOMSG
        );
    }

    #[test]
    fn a_refusal_keeps_the_kernels_explanation() {
        let refused =
            names(|kernel| kernel.refuse(1, libc::EINVAL, &encode_attribute(1, b"why\0")));
        let refusal = refused.unwrap_err();
        assert_eq!((refusal.errno, refusal.to_string()), (libc::EINVAL, "why".into()));
    }
}
