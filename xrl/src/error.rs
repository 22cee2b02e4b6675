//! How calls and parsing fail.

use std::fmt;

/// The outcome of a call, numbered as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u32)]
pub enum ErrorCode {
    /// The call succeeded.
    Okay = 100,
    /// The arguments do not match the method's signature.
    BadArgs = 101,
    /// The handler refused; the note says why.
    CommandFailed = 102,
    /// The Finder is gone. The process should exit.
    NoFinder = 200,
    /// The target does not exist, or has not finished registering.
    ResolveFailed = 201,
    /// The target is running and lacks the method.
    NoSuchMethod = 202,
    /// The transport failed. The target may have received the call.
    SendFailed = 210,
    /// No reply came over an unreliable transport. The target may have received the call.
    ReplyTimedOut = 211,
    /// The queue to the target is full. The call was not sent and may be tried again.
    SendFailedTransient = 212,
    /// A peer broke the protocol, or a reply does not match the method's signature.
    InternalError = 220,
}

const CODES: [(ErrorCode, &str); 10] = [
    (ErrorCode::Okay, "Okay"),
    (ErrorCode::BadArgs, "Bad argument(s)"),
    (ErrorCode::CommandFailed, "Command failed"),
    (ErrorCode::NoFinder, "Finder not present/ready"),
    (ErrorCode::ResolveFailed, "Resolve failed"),
    (ErrorCode::NoSuchMethod, "No such method"),
    (ErrorCode::SendFailed, "Transport failed"),
    (ErrorCode::ReplyTimedOut, "Reply timed out"),
    (ErrorCode::SendFailedTransient, "Transient transport failure"),
    (ErrorCode::InternalError, "Internal error"),
];

impl ErrorCode {
    pub fn from_number(number: u32) -> Option<Self> {
        CODES.iter().map(|&(code, _)| code).find(|&code| code as u32 == number)
    }

    /// The words that XORP prints for this code.
    pub fn message(self) -> &'static str {
        CODES.iter().find(|&&(code, _)| code == self).map_or("", |&(_, message)| message)
    }
}

/// A failed call: a code for programs and a note for people.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub code: ErrorCode,
    pub note: String,
}

impl Error {
    pub fn new(code: ErrorCode, note: impl fmt::Display) -> Self {
        Self { code, note: note.to_string() }
    }

    /// A handler's refusal.
    pub fn failed(note: impl fmt::Display) -> Self {
        Self::new(ErrorCode::CommandFailed, note)
    }

    pub fn bad_args(note: impl fmt::Display) -> Self {
        Self::new(ErrorCode::BadArgs, note)
    }

    /// Reads a code and note from a peer, who may know codes that we do not.
    pub(crate) fn check(number: u32, note: &str) -> Result<(), Self> {
        match ErrorCode::from_number(number) {
            Some(ErrorCode::Okay) => Ok(()),
            Some(code) => Err(Self::new(code, note)),
            None => Err(Self::new(ErrorCode::InternalError, format!("code {number}: {note}"))),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.code as u32, self.code.message())?;
        if self.note.is_empty() { Ok(()) } else { write!(f, " {}", self.note) }
    }
}

impl std::error::Error for Error {}

/// Text or bytes that are not in the expected format.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(Box<str>);

impl ParseError {
    #[cold]
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string().into())
    }

    /// Says that `text` is not `expected`, quoting only the start of a long text.
    #[cold]
    pub(crate) fn expected(expected: impl fmt::Display, text: &str) -> Self {
        Self::new(format!("{:?} is not {expected}", &text[..text.floor_char_boundary(80)]))
    }
}

impl From<ParseError> for Error {
    fn from(error: ParseError) -> Self {
        Self::bad_args(error)
    }
}
