//! Buffers between frames and a byte stream.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::BytesMut;

use super::Stream;

const READ_BYTES: usize = 128 << 10;
/// An idle buffer gives back the memory that one large frame made it take.
const KEPT_BYTES: usize = 4 << 20;

/// Frames on their way out, and the task that sends them.
#[derive(Default)]
pub(crate) struct Output {
    bytes: Vec<u8>,
    sent: usize,
    sender: Option<Waker>,
}

impl Output {
    /// Where to append frames.
    #[inline]
    pub(crate) fn frames(&mut self) -> &mut Vec<u8> {
        self.wake();
        &mut self.bytes
    }

    #[inline]
    pub(crate) fn wake(&mut self) {
        if let Some(sender) = self.sender.take() {
            sender.wake();
        }
    }

    pub(crate) fn unsent(&self) -> usize {
        self.bytes.len() - self.sent
    }

    /// Takes everything, once there is something.
    pub(crate) fn poll_take(&mut self, cx: &mut Context<'_>) -> Poll<Vec<u8>> {
        self.sender = Some(cx.waker().clone());
        if self.bytes.is_empty() { Poll::Pending } else { std::mem::take(&mut self.bytes).into() }
    }

    /// Sends what the stream takes now. The task is woken when there is more to do.
    pub(crate) fn flush(
        &mut self,
        stream: &mut dyn Stream,
        cx: &mut Context<'_>,
    ) -> io::Result<()> {
        self.sender = Some(cx.waker().clone());
        while self.unsent() > 0 {
            match Pin::new(&mut *stream).poll_write(cx, &self.bytes[self.sent..])? {
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => self.sent += written,
                Poll::Pending => break,
            }
        }
        if self.sent > self.unsent() {
            self.bytes.drain(..self.sent);
            self.sent = 0;
            self.bytes.shrink_to(KEPT_BYTES);
        }
        Ok(())
    }
}

/// Reads more bytes. Zero means that the peer has closed its side.
pub(super) fn poll_fill(
    mut stream: &mut dyn Stream,
    input: &mut BytesMut,
    cx: &mut Context<'_>,
) -> Poll<io::Result<usize>> {
    if input.is_empty() && input.try_reclaim(KEPT_BYTES) {
        *input = BytesMut::new();
    }
    input.reserve(READ_BYTES);
    Poll::Ready(ready!(tokio_util::io::poll_read_buf(Pin::new(&mut stream), cx, input)))
}
