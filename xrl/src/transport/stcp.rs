//! STCP frames: a 24-byte header, an error note, and an argument list.

use crate::atom::binary::wire_length;
use crate::limits::FRAME_BYTES;
use crate::{ErrorCode, ParseError};

const HEADER_BYTES: usize = 24;
/// The four-character code, then version 1.1.
const MAGIC: [u8; 6] = *b"STCP\x01\x01";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum FrameKind {
    Hello,
    HelloAck,
    Request,
    Response,
}

/// What a frame says before its note and arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub sequence: u32,
    /// XORP's batching hint, which a receiver may ignore.
    pub flags: u8,
    pub kind: FrameKind,
    /// An [`ErrorCode`], or a number that only the peer knows.
    pub code: u32,
}

impl Header {
    pub fn new(kind: FrameKind, sequence: u32) -> Self {
        Self { sequence, flags: 0, kind, code: ErrorCode::Okay as u32 }
    }

    /// Appends a frame whose arguments `write` appends. Leaves nothing if it is over `limit`.
    #[inline]
    pub fn write(
        self,
        out: &mut Vec<u8>,
        limit: usize,
        note: &[u8],
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<(), ParseError> {
        let start = out.len();
        let mut header = [0; HEADER_BYTES];
        header[..6].copy_from_slice(&MAGIC);
        header[6..10].copy_from_slice(&self.sequence.to_be_bytes());
        header[10..12].copy_from_slice(&[self.flags, self.kind as u8]);
        header[12..16].copy_from_slice(&self.code.to_be_bytes());
        header[16..20].copy_from_slice(&wire_length(note.len()).to_be_bytes());
        out.extend_from_slice(&header);
        out.extend_from_slice(note);
        let args_start = out.len();
        write(out);
        let size = out.len() - start;
        if size > limit {
            out.truncate(start);
            return Err(too_big(size, limit));
        }
        let args_bytes = wire_length(out.len() - args_start);
        out[start + 20..start + HEADER_BYTES].copy_from_slice(&args_bytes.to_be_bytes());
        Ok(())
    }

    /// Appends a frame that is only a header.
    pub(crate) fn write_bare(self, out: &mut Vec<u8>) {
        // No header is over the limit.
        let _ = self.write(out, FRAME_BYTES, &[], |_| {});
    }
}

#[cold]
fn too_big(size: usize, limit: usize) -> ParseError {
    ParseError::new(format_args!("a frame of {size} bytes is over the limit of {limit}"))
}

/// A frame, or as much of it as has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub header: Header,
    pub note: &'a [u8],
    pub args: &'a [u8],
    /// Bytes in the whole frame.
    pub size: usize,
}

impl<'a> Frame<'a> {
    /// Reads the frame at the start of `bytes`, if all of it is there.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Self>, ParseError> {
        Ok(Self::parse_start(bytes)?.filter(|frame| frame.size <= bytes.len()))
    }

    /// Reads the frame at the start of `bytes`, if at least its header is there.
    #[inline]
    pub(crate) fn parse_start(bytes: &'a [u8]) -> Result<Option<Self>, ParseError> {
        let Some((header, body)) = bytes.split_first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let word = |at: usize| {
            u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
        };
        let kind = match header[11] {
            _ if header[..6] != MAGIC => return Err(ParseError::new("not an STCP 1.1 frame")),
            0 => FrameKind::Hello,
            1 => FrameKind::HelloAck,
            2 => FrameKind::Request,
            3 => FrameKind::Response,
            _ => return Err(ParseError::new("a frame has an unknown type")),
        };
        let (note_bytes, args_bytes) = (word(16) as usize, word(20) as usize);
        let size = HEADER_BYTES.saturating_add(note_bytes).saturating_add(args_bytes);
        if size > FRAME_BYTES {
            return Err(too_big(size, FRAME_BYTES));
        }
        let (note, rest) = body.split_at(note_bytes.min(body.len()));
        let header = Header { sequence: word(6), flags: header[10], kind, code: word(12) };
        Ok(Some(Self { header, note, args: &rest[..args_bytes.min(rest.len())], size }))
    }
}
