//! A blocking netlink socket: requests, dumps and batches.
//!
//! The messages are rtnetlink's, but not the connection. Its own skips a message that it cannot
//! parse and queues notifications without a bound, and the FEA can afford neither.

use std::io;
use std::time::Duration;

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST};
use netlink_packet_core::{NLMSG_DONE, NLMSG_ERROR, NlasIterator};
use netlink_packet_core::{
    NetlinkBuffer, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
};
use netlink_packet_route::RouteNetlinkMessage;

const HEADER_BYTES: usize = 16;
/// More than the kernel puts in one datagram.
const DATAGRAM_BYTES: usize = 64 << 10;
/// Well below the default send buffer.
const BATCH_BYTES: usize = 64 << 10;
const RECEIVE_BUFFER_BYTES: usize = 16 << 20;
/// How often a dump that a change has interrupted is begun again.
const DUMP_ATTEMPTS: u32 = 20;
/// The pause before the next attempt grows by this much each time.
const DUMP_PAUSE: Duration = Duration::from_millis(2);

/// A message whose payload has not been parsed.
pub(crate) struct Raw<'a> {
    pub kind: u16,
    pub flags: u16,
    sequence: u32,
    pub payload: &'a [u8],
}

impl Raw<'_> {
    /// A message with an attribute that the parser rejects is still a route or a link. Each such
    /// attribute is replaced by one of no known type, so the object counts as one that we do not
    /// wholly understand.
    pub(crate) fn parse(&self) -> Option<RouteNetlinkMessage> {
        let mut header = NetlinkHeader::default();
        header.message_type = self.kind;
        let parse = |payload: &[u8]| RouteNetlinkMessage::deserialize(&header, payload);
        parse(self.payload)
            .or_else(|_| parse(&self.without_rejected(|payload| parse(payload).is_err())))
            .inspect_err(|error| tracing::warn!(%error, "skipped a netlink message"))
            .ok()
    }

    fn without_rejected(&self, is_rejected: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        const NO_KNOWN_TYPE: u16 = 0x3fff;
        let header_bytes = match self.kind {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => 16,
            libc::RTM_NEWADDR | libc::RTM_DELADDR => 8,
            _ => 12,
        };
        let (header, rest) = self.payload.split_at(header_bytes.min(self.payload.len()));

        let mut payload = header.to_vec();
        for (kind, value) in attributes(rest) {
            let attribute = encode_attribute(kind, value);
            let is_good = !is_rejected(&[header, &attribute].concat());
            payload.extend(if is_good { attribute } else { encode_attribute(NO_KNOWN_TYPE, &[]) });
        }
        payload
    }

    /// The outcome that an error, acknowledgement or end-of-dump message reports.
    fn outcome(&self) -> Result<(), NetlinkError> {
        const EXPLANATION: u16 = 1;
        let code = self.payload.first_chunk().map_or(0, |&code| i32::from_ne_bytes(code));
        if code >= 0 {
            return Ok(());
        }
        // An error echoes the request's header before its attributes.
        let skipped = if self.kind == NLMSG_ERROR { 4 + HEADER_BYTES } else { 4 };
        let explanation = attribute(self.payload.get(skipped..).unwrap_or_default(), EXPLANATION);
        Err(NetlinkError { errno: -code, explanation: explanation.map(text) })
    }
}

/// The kernel's answer to a request that it did not carry out.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) struct NetlinkError {
    pub errno: i32,
    explanation: Option<String>,
}

impl std::fmt::Display for NetlinkError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.explanation {
            Some(explanation) => f.write_str(explanation),
            None => io::Error::from_raw_os_error(self.errno).fmt(f),
        }
    }
}

impl From<io::Error> for NetlinkError {
    fn from(error: io::Error) -> Self {
        Self { errno: error.raw_os_error().unwrap_or(libc::EIO), explanation: None }
    }
}

/// A request in a netlink family that has no parser here.
pub(crate) struct Unparsed(pub u16, pub Vec<u8>);

impl NetlinkSerializable for Unparsed {
    fn message_type(&self) -> u16 {
        self.0
    }

    fn buffer_len(&self) -> usize {
        self.1.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.1);
    }
}

/// The messages in a datagram, up to the first that is malformed.
pub(crate) fn messages(mut rest: &[u8]) -> impl Iterator<Item = Raw<'_>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(rest).ok()?;
        rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        let (kind, flags, sequence) =
            (message.message_type(), message.flags(), message.sequence_number());
        Some(Raw { kind, flags, sequence, payload: message.payload() })
    })
}

/// The type and value of each attribute in `bytes`.
pub(crate) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(Result::ok).filter_map(|attribute| {
        let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
        Some((kind, attribute.into_inner().get(4..length)?))
    })
}

pub(crate) fn attribute(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find(|attribute| attribute.0 == kind).map(|attribute| attribute.1)
}

/// An attribute with its header and its padding.
pub(crate) fn encode_attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = u16::try_from(4 + value.len()).unwrap_or(u16::MAX);
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// A C string.
pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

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
        let incoming = Vec::with_capacity(DATAGRAM_BYTES);
        Ok(Self { inner: socket, port, sequence: 0, outgoing: Vec::new(), incoming })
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

    pub(crate) fn request(
        &mut self,
        message: &RouteNetlinkMessage,
        flags: u16,
    ) -> Result<(), NetlinkError> {
        self.exchange(message, flags | NLM_F_ACK, |_| {}).map(drop)
    }

    /// Lists objects, keeping what `keep` makes of each. It fails if changes keep interrupting it.
    pub(crate) fn dump<T>(
        &mut self,
        request: &impl NetlinkSerializable,
        mut keep: impl FnMut(&Raw<'_>) -> Option<T>,
    ) -> Result<Vec<T>, NetlinkError> {
        for attempt in 0..DUMP_ATTEMPTS {
            std::thread::sleep(DUMP_PAUSE * attempt);
            let mut kept = Vec::new();
            if self.exchange(request, NLM_F_DUMP, |answer| kept.extend(keep(answer)))? {
                return Ok(kept);
            }
        }
        let explanation = Some("changes keep interrupting the kernel's listing".to_owned());
        Err(NetlinkError { errno: libc::EINTR, explanation })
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

    /// Sends many requests without acknowledgements. Returns the position of each refused one.
    pub(crate) fn batch(
        &mut self,
        requests: impl IntoIterator<Item = (RouteNetlinkMessage, u16)>,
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::route::RouteDetails;

    #[test]
    fn a_route_with_an_attribute_that_cannot_be_parsed_is_kept_as_one_that_only_the_kernel_follows()
    {
        let payload = [
            vec![2, 24, 0, 0, 254, 4, 0, 1, 0, 0, 0, 0],
            encode_attribute(libc::RTA_DST, &[192, 0, 2, 0]),
            encode_attribute(libc::RTA_OIF, &2_u32.to_ne_bytes()),
            encode_attribute(libc::RTA_CACHEINFO, &[1]),
        ];
        let payload = &payload.concat();
        let message = Raw { kind: libc::RTM_NEWROUTE, flags: 0, sequence: 0, payload }.parse();
        let Some(RouteNetlinkMessage::NewRoute(message)) = message else { panic!("{message:?}") };
        let route = RouteDetails::parse(&message).unwrap();
        assert_eq!((route.net.to_string().as_str(), route.action), ("192.0.2.0/24", None));
    }
}
