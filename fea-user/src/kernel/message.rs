//! Netlink's messages, attributes and errors, as bytes.

use std::io;

use bytes::BufMut;
use netlink_packet_core::{DecodeError, NLMSG_ERROR, NlasIterator};
use netlink_packet_core::{
    NetlinkBuffer, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
};
use netlink_packet_route::RouteNetlinkMessage;

pub(super) const HEADER_BYTES: usize = 16;

/// A message whose payload has not been parsed.
pub(crate) struct Raw<'a> {
    pub kind: u16,
    pub flags: u16,
    pub(super) sequence: u32,
    pub payload: &'a [u8],
}

impl<'a> Raw<'a> {
    pub(super) fn new(header: &NetlinkHeader, payload: &'a [u8]) -> Self {
        Self {
            kind: header.message_type,
            flags: header.flags,
            sequence: header.sequence_number,
            payload,
        }
    }

    /// A message with an attribute that the parser rejects is still a route or a link. Each such
    /// attribute is replaced by one of no known type, so the object counts as one that we do not
    /// wholly understand.
    pub(crate) fn parse(&self) -> Option<RouteNetlinkMessage> {
        self.parse_payload(self.payload)
            .or_else(|_| self.parse_payload(&self.without_rejected()))
            .inspect_err(|error| tracing::warn!(%error, "skipped a netlink message"))
            .ok()
    }

    /// Appends the message to `datagram`, with the replacements that [`Self::parse`] would make.
    pub(super) fn put_repaired(&self, datagram: &mut impl BufMut) {
        let is_control = i32::from(self.kind) < libc::NLMSG_MIN_TYPE;
        let is_rejected = !is_control && self.parse_payload(self.payload).is_err();
        let repaired = is_rejected.then(|| self.without_rejected());
        let payload = repaired.as_deref().unwrap_or(self.payload);

        let mut header = NetlinkBuffer::new([0; HEADER_BYTES]);
        header.set_length((HEADER_BYTES + payload.len()).try_into().unwrap_or(u32::MAX));
        header.set_message_type(self.kind);
        header.set_flags(self.flags);
        header.set_sequence_number(self.sequence);
        datagram.put_slice(&header.into_inner());
        datagram.put_slice(payload);
    }

    fn parse_payload(&self, payload: &[u8]) -> Result<RouteNetlinkMessage, DecodeError> {
        let mut header = NetlinkHeader::default();
        header.message_type = self.kind;
        RouteNetlinkMessage::deserialize(&header, payload)
    }

    fn without_rejected(&self) -> Vec<u8> {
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
            let is_good = self.parse_payload(&[header, &attribute].concat()).is_ok();
            payload.extend(if is_good { attribute } else { encode_attribute(NO_KNOWN_TYPE, &[]) });
        }
        payload
    }

    /// The outcome that an error, acknowledgement or end-of-dump message reports.
    pub(super) fn outcome(&self) -> Result<(), NetlinkError> {
        let code = self.payload.first_chunk().map_or(0, |&code| i32::from_ne_bytes(code));
        if code >= 0 {
            return Ok(());
        }
        // An error echoes the request's header before its attributes.
        let skipped = if self.kind == NLMSG_ERROR { 4 + HEADER_BYTES } else { 4 };
        Err(NetlinkError::reported(code, self.payload.get(skipped..).unwrap_or_default()))
    }
}

/// The kernel's answer to a request that it did not carry out.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) struct NetlinkError {
    pub errno: i32,
    explanation: Option<String>,
}

impl NetlinkError {
    pub(super) fn explained(errno: i32, explanation: impl Into<String>) -> Self {
        Self { errno, explanation: Some(explanation.into()) }
    }

    /// From the kernel's negative code and the attributes of its extended acknowledgement.
    fn reported(code: i32, attributes: &[u8]) -> Self {
        const NLMSGERR_ATTR_MSG: u16 = 1;
        Self {
            errno: code.saturating_neg(),
            explanation: attribute(attributes, NLMSGERR_ATTR_MSG).map(text),
        }
    }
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

impl From<rtnetlink::Error> for NetlinkError {
    fn from(error: rtnetlink::Error) -> Self {
        match error {
            rtnetlink::Error::NetlinkError(error) => Self::reported(
                error.raw_code(),
                error.header.get(HEADER_BYTES..).unwrap_or_default(),
            ),
            other => Self::explained(libc::EPROTO, other.to_string()),
        }
    }
}

/// The type and payload of a message that has no parser here, or is parsed later.
#[derive(Debug)]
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

impl NetlinkDeserializable for Unparsed {
    type Error = std::convert::Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Self::Error> {
        Ok(Self(header.message_type, payload.to_vec()))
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
