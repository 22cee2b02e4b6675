//! NOTIFICATION messages.

use std::fmt;

use bytes::Bytes;
use rustbgpd_wire::{
    DecodeError, Message, NotificationCode, NotificationMessage, notification as codes,
};

/// Why a session is closed though nothing is wrong with its messages (RFC 4486).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cease {
    PrefixLimit = 1,
    Shutdown = 2,
    Deconfigured = 3,
    Reset = 4,
    Reconfigured = 6,
    Collision = 7,
    NoRoom = 8,
    BfdDown = 10,
}

/// A notification, with what our own log should say beyond its codes.
#[derive(Clone, Debug)]
pub struct Notification {
    pub message: NotificationMessage,
    detail: String,
}

/// The most that fits in a message.
const DATA_BYTES: usize = 4096 - 21;

impl Notification {
    pub fn new(code: NotificationCode, subcode: u8) -> Self {
        NotificationMessage::new(code, subcode, Bytes::new()).into()
    }

    #[must_use]
    pub fn with_data(mut self, data: &[u8]) -> Self {
        self.message.data = Bytes::copy_from_slice(&data[..data.len().min(DATA_BYTES)]);
        self
    }

    #[must_use]
    pub fn because(self, detail: impl fmt::Display) -> Self {
        Self { detail: detail.to_string(), ..self }
    }

    pub fn is(&self, cease: Cease) -> bool {
        (self.message.code, self.message.subcode) == (NotificationCode::Cease, cease as u8)
    }

    pub fn bytes(&self) -> Vec<u8> {
        super::bytes(&Message::Notification(self.message.clone()))
    }
}

impl From<NotificationMessage> for Notification {
    fn from(message: NotificationMessage) -> Self {
        let notification = Self { message, detail: String::new() };
        let has_words = notification.is(Cease::Shutdown) || notification.is(Cease::Reset);
        match codes::decode_shutdown_communication(&notification.message.data) {
            Some(words) if has_words && !words.is_empty() => {
                notification.because(format!("{words:?}"))
            }
            _ => notification,
        }
    }
}

impl From<Cease> for Notification {
    fn from(cease: Cease) -> Self {
        Self::new(NotificationCode::Cease, cease as u8)
    }
}

impl From<DecodeError> for Notification {
    fn from(error: DecodeError) -> Self {
        let (code, subcode, data) = error.to_notification();
        Self::new(code, subcode).with_data(&data).because(error)
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let NotificationMessage { code, subcode, .. } = self.message;
        write!(f, "{} ({}/{subcode})", codes::description(code, subcode), code.as_u8())?;
        if self.detail.is_empty() { Ok(()) } else { write!(f, ": {}", self.detail) }
    }
}
