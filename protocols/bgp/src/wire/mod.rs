//! Between the codec's messages and our own types.

mod decode;
mod encode;
mod notification;
mod open;

use bytes::BytesMut;
use rustbgpd_wire::{Afi, MAX_MESSAGE_LEN, Message};

use crate::config::Version;
pub use decode::{Announcement, Update};
pub(crate) use encode::{EncodedAttributes, next_hop_bytes};
pub use encode::{UpdateFormat, announce, end_of_rib, withdraw};
pub use notification::{Cease, Notification};
pub use open::{GracefulRestart, NegotiatedCapabilities, open};

pub(crate) fn afi_of(version: Version) -> Afi {
    [Afi::Ipv4, Afi::Ipv6][version]
}

pub(crate) fn version_of(afi: Afi) -> Option<Version> {
    Version::BOTH.into_iter().find(|&version| afi_of(version) == afi)
}

/// Takes the first message, if all of it has come.
pub fn take(input: &mut BytesMut) -> Result<Option<Message>, Notification> {
    match rustbgpd_wire::peek_message_length(input, MAX_MESSAGE_LEN)?.map(usize::from) {
        Some(length) if length <= input.len() => {
            let mut frame = input.split_to(length).freeze();
            Ok(Some(rustbgpd_wire::decode_message(&mut frame, MAX_MESSAGE_LEN)?))
        }
        _ => Ok(None),
    }
}

/// The bytes of a message other than an UPDATE. Ours are all short enough.
pub fn bytes(message: &Message) -> Vec<u8> {
    rustbgpd_wire::encode_message(message).map(Vec::from).unwrap_or_default()
}

#[deprecated(note = "renamed to `NegotiatedCapabilities`")]
pub type Agreement = NegotiatedCapabilities;

#[deprecated(note = "renamed to `UpdateFormat`")]
pub type Dialect = UpdateFormat;

#[deprecated(note = "renamed to `Notification`")]
pub type Notice = Notification;

#[deprecated(note = "renamed to `GracefulRestart`")]
pub type Restart = GracefulRestart;
