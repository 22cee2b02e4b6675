//! NOTIFICATION messages.

use std::fmt;

use bytes::Bytes;
use rustbgpd_wire::{DecodeError, Message, NotificationCode, NotificationMessage, notification};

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
}

/// A notification, with what our own log should say beyond its codes.
#[derive(Clone, Debug)]
pub struct Notice {
    pub message: NotificationMessage,
    detail: String,
}

/// The most that fits in a message.
const DATA_BYTES: usize = 4096 - 21;

impl Notice {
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

impl From<NotificationMessage> for Notice {
    fn from(message: NotificationMessage) -> Self {
        let notice = Self { message, detail: String::new() };
        let has_words = notice.is(Cease::Shutdown) || notice.is(Cease::Reset);
        match notification::decode_shutdown_communication(&notice.message.data) {
            Some(words) if has_words && !words.is_empty() => notice.because(format!("{words:?}")),
            _ => notice,
        }
    }
}

impl From<Cease> for Notice {
    fn from(cease: Cease) -> Self {
        Self::new(NotificationCode::Cease, cease as u8)
    }
}

impl From<DecodeError> for Notice {
    fn from(error: DecodeError) -> Self {
        let (code, subcode, data) = error.to_notification();
        Self::new(code, subcode).with_data(&data).because(error)
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let NotificationMessage { code, subcode, .. } = self.message;
        write!(f, "{} ({}/{subcode})", notification::description(code, subcode), code.as_u8())?;
        if self.detail.is_empty() { Ok(()) } else { write!(f, ": {}", self.detail) }
    }
}
