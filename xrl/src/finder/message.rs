//! The Finder protocol: text messages, each after a 4-byte length.

use std::fmt;
use std::io;
use std::str::FromStr;

use bytes::{Bytes, BytesMut};
use tokio_util::codec::{Decoder, Encoder, LengthDelimitedCodec};

use crate::atom::{escape, unescape_text};
use crate::{Args, Error, ErrorCode, ParseError, Xrl};

/// A request or a reply. Either side may send either.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub sequence: u32,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Request(Xrl),
    Reply(Result<Args, Error>),
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if matches!(self.body, Body::Request(_)) { 'x' } else { 'r' };
        write!(f, "Finder 0.2\nMsgType {kind}\nSeqNo {}\nMsgData ", self.sequence)?;
        match &self.body {
            Body::Request(xrl) => xrl.fmt(f),
            Body::Reply(Ok(results)) => write!(f, "{} / \n{results}", ErrorCode::Okay as u32),
            Body::Reply(Err(Error { code, note })) => {
                writeln!(f, "{} / {}", *code as u32, escape(note.as_bytes()))
            }
        }
    }
}

impl FromStr for Message {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let malformed = || ParseError::expected("a Finder 0.2 message", text);
        let mut lines = text.splitn(4, '\n');
        let mut field = |label| lines.next()?.strip_prefix(label);
        let (Some("0.2"), Some(kind), Some(Ok(sequence)), Some(data)) = (
            field("Finder "),
            field("MsgType "),
            field("SeqNo ").map(str::parse),
            field("MsgData "),
        ) else {
            return Err(malformed());
        };
        let body = match kind {
            "x" => Body::Request(data.parse()?),
            "r" => {
                let (status, results) = data.split_once('\n').ok_or_else(malformed)?;
                let (code, note) = status.split_once(" /").ok_or_else(malformed)?;
                let code = code.parse().map_err(|_| malformed())?;
                Body::Reply(match Error::check(code, &unescape_text(note.trim_start())?) {
                    Ok(()) => Ok(results.parse()?),
                    Err(error) => Err(error),
                })
            }
            _ => return Err(malformed()),
        };
        Ok(Self { sequence, body })
    }
}

pub(super) struct Codec(LengthDelimitedCodec);

impl Codec {
    pub(super) fn new() -> Self {
        let mut lengths = LengthDelimitedCodec::new();
        lengths.set_max_frame_length(crate::limits::FINDER_MESSAGE_BYTES);
        Self(lengths)
    }
}

impl Decoder for Codec {
    type Item = Message;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Message>> {
        let Some(bytes) = self.0.decode(input)? else { return Ok(None) };
        let message = str::from_utf8(&bytes).map_err(ParseError::new).and_then(str::parse);
        message.map(Some).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
    }
}

impl Encoder<Message> for Codec {
    type Error = io::Error;

    fn encode(&mut self, message: Message, output: &mut BytesMut) -> io::Result<()> {
        self.0.encode(Bytes::from(message.to_string()), output)
    }
}
