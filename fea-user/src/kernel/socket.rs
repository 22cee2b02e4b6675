//! A blocking netlink socket, for routes and for the families that rtnetlink does not cover.
//!
//! Routes come by the million, so they are written in batches without acknowledgements, and a dump
//! parses only those that are wanted. Links, addresses and neighbours go by [`super::connection`].

use std::io;
use std::time::Duration;

use futures_util::StreamExt;
use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST};
use netlink_packet_core::{NLMSG_DONE, NLMSG_ERROR};
use netlink_packet_core::{NetlinkBuffer, NetlinkMessage, NetlinkPayload, NetlinkSerializable};
use netlink_packet_route::RouteNetlinkMessage;

use super::message::HEADER_BYTES;
pub(crate) use super::message::{NetlinkError, Raw, Unparsed};
pub(crate) use super::message::{attribute, attributes, encode_attribute, messages, text};

/// More than the kernel puts in one datagram.
pub(super) const DATAGRAM_BYTES: usize = 64 << 10;
/// Well below the default send buffer.
const BATCH_BYTES: usize = 64 << 10;
const RECEIVE_BUFFER_BYTES: usize = 16 << 20;
/// How often a dump that a change has interrupted is begun again.
const DUMP_ATTEMPTS: u32 = 20;
/// The pause before the next attempt grows by this much each time.
const DUMP_PAUSE: Duration = Duration::from_millis(2);

pub(crate) struct Socket {
    inner: netlink_sys::Socket,
    /// The sender that the kernel names in notifications of what this socket does.
    pub port: u32,
    sequence: u32,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
}

impl std::os::fd::AsRawFd for Socket {
    fn as_raw_fd(&self) -> std::os::fd::RawFd {
        self.inner.as_raw_fd()
    }
}

impl Socket {
    pub(crate) fn open(protocol: isize) -> io::Result<Self> {
        use nix::sys::socket::{setsockopt, sockopt};
        let mut socket = netlink_sys::Socket::new(protocol)?;
        let port = socket.bind_auto()?.port_number();
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        // In a user namespace only the ordinary limit is to be had.
        setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES))?;
        Ok(Self::over(socket, port))
    }

    pub(super) fn over(inner: netlink_sys::Socket, port: u32) -> Self {
        let incoming = Vec::with_capacity(DATAGRAM_BYTES);
        Self { inner, port, sequence: 0, outgoing: Vec::new(), incoming }
    }

    /// Returns nothing if the kernel is built without the protocol.
    pub(crate) fn open_if_supported(protocol: isize) -> io::Result<Option<Self>> {
        match Self::open(protocol) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
            socket => socket.map(Some),
        }
    }

    pub(crate) fn route() -> io::Result<Self> {
        Self::open(netlink_sys::protocols::NETLINK_ROUTE)
    }

    pub(crate) fn inner(&self) -> &netlink_sys::Socket {
        &self.inner
    }

    fn queue(&mut self, message: &impl NetlinkSerializable, flags: u16) {
        self.sequence = self.sequence.wrapping_add(1);
        let (start, length) = (self.outgoing.len(), HEADER_BYTES + message.buffer_len());
        self.outgoing.resize(start + length.next_multiple_of(4), 0);
        let bytes = &mut self.outgoing[start..start + length];
        message.serialize(&mut bytes[HEADER_BYTES..]);
        let mut header = NetlinkBuffer::new(bytes);
        header.set_length(length.try_into().unwrap_or(u32::MAX));
        header.set_message_type(message.message_type());
        header.set_flags(NLM_F_REQUEST | flags);
        header.set_sequence_number(self.sequence);
    }

    fn flush(&mut self) -> io::Result<()> {
        let sent = self.inner.send(&self.outgoing, 0);
        self.outgoing.clear();
        sent.map(drop)
    }

    /// Reads one datagram. Without `wait`, fails with `WouldBlock` if there is none.
    pub(crate) fn receive(&mut self, wait: bool) -> io::Result<impl Iterator<Item = Raw<'_>>> {
        self.incoming.clear();
        while let Err(error) =
            self.inner.recv(&mut self.incoming, if wait { 0 } else { libc::MSG_DONTWAIT })
        {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok(messages(&self.incoming))
    }

    /// Sends a request, and shows each answer to `visit`. Returns whether all are consistent.
    pub(crate) fn exchange(
        &mut self,
        message: &impl NetlinkSerializable,
        flags: u16,
        mut visit: impl FnMut(&Raw<'_>),
    ) -> Result<bool, NetlinkError> {
        self.queue(message, flags);
        self.flush()?;
        let (sequence, mut consistent) = (self.sequence, true);
        loop {
            for answer in self.receive(true)?.filter(|answer| answer.sequence == sequence) {
                consistent &= answer.flags & NLM_F_DUMP_INTR == 0;
                match answer.kind {
                    NLMSG_DONE | NLMSG_ERROR => return answer.outcome().map(|()| consistent),
                    _ => visit(&answer),
                }
            }
        }
    }

    /// Has rtnetlink send a request that changes something, and waits for the acknowledgement.
    pub(crate) fn request(
        &mut self,
        message: &RouteNetlinkMessage,
        flags: u16,
    ) -> Result<(), NetlinkError> {
        let mut request = NetlinkMessage::from(message.clone());
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        super::connection::execute(self, async |mut handle| {
            match handle.request(request)?.next().await.map(|answer| answer.payload) {
                Some(NetlinkPayload::Error(refusal)) => {
                    Err(rtnetlink::Error::NetlinkError(refusal))
                }
                _ => Ok(()),
            }
        })
    }

    /// Lists objects, keeping what `keep` makes of each. It fails if changes keep interrupting it.
    pub(crate) fn dump<T>(
        &mut self,
        request: &impl NetlinkSerializable,
        mut keep: impl FnMut(&Raw<'_>) -> Option<T>,
    ) -> Result<Vec<T>, NetlinkError> {
        until_consistent(|| {
            let mut kept = Vec::new();
            let consistent =
                self.exchange(request, NLM_F_DUMP, |answer| kept.extend(keep(answer)))?;
            Ok((kept, consistent))
        })
    }

    /// Discards the notifications that have arrived. Returns whether there were any.
    pub(crate) fn discard(&mut self) -> bool {
        let mut has_more = || match self.receive(false) {
            Ok(_) => true,
            Err(error) => error.raw_os_error() == Some(libc::ENOBUFS),
        };
        let mut had_any = false;
        while has_more() {
            had_any = true;
        }
        had_any
    }

    /// Sends requests in one datagram, without acknowledgements. Returns the first refusal.
    pub(crate) fn send_together(
        &mut self,
        requests: impl IntoIterator<Item = (Unparsed, u16)>,
    ) -> Result<(), NetlinkError> {
        use nix::sys::socket::{setsockopt, sockopt};
        for (message, flags) in requests {
            self.queue(&message, flags);
        }
        // A datagram must fit the send buffer. If that cannot grow, sending says so.
        let room = self.outgoing.len().max(2 * BATCH_BYTES);
        _ = setsockopt(&self.inner, sockopt::SndBufForce, &room)
            .or_else(|_| setsockopt(&self.inner, sockopt::SndBuf, &room));
        self.flush()?;

        // The kernel has dealt with every request by now, and answers only those that it refuses.
        let outcome = match self.receive(false) {
            Ok(mut answers) => answers.try_for_each(|answer| answer.outcome()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            Err(error) => Err(error.into()),
        };
        self.discard();
        outcome
    }

    /// Sends many requests without acknowledgements. Returns the position of each refused one.
    pub(crate) fn batch(
        &mut self,
        requests: impl IntoIterator<Item = (impl NetlinkSerializable, u16)>,
    ) -> io::Result<Vec<(usize, NetlinkError)>> {
        let first = self.sequence.wrapping_add(1);
        let mut requests = requests.into_iter().peekable();
        let mut refusals = Vec::new();
        while let Some((message, flags)) = requests.next() {
            self.queue(&message, flags);
            if self.outgoing.len() < BATCH_BYTES && requests.peek().is_some() {
                continue;
            }
            // The kernel has dealt with every request by the time that this returns.
            self.flush()?;
            loop {
                match self.receive(false) {
                    Ok(answers) => refusals.extend(answers.filter_map(|answer| {
                        Some((
                            answer.sequence.wrapping_sub(first) as usize,
                            answer.outcome().err()?,
                        ))
                    })),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(refusals)
    }
}

/// Repeats `dump` until it says that its list is consistent, and fails if it never is.
pub(super) fn until_consistent<T>(
    mut dump: impl FnMut() -> Result<(T, bool), NetlinkError>,
) -> Result<T, NetlinkError> {
    for attempt in 0..DUMP_ATTEMPTS {
        std::thread::sleep(DUMP_PAUSE * attempt);
        if let (listed, true) = dump()? {
            return Ok(listed);
        }
    }
    Err(NetlinkError::explained(libc::EINTR, "changes keep interrupting the kernel's listing"))
}
