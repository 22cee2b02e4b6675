//! The socket below rtnetlink's connections, which makes up for what they leave out.
//!
//! A connection reads all that its socket has into a queue without a bound, skips a message that it
//! cannot parse, and does not tell of a dump that was interrupted or ended with an error.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, FromRawFd, IntoRawFd, OwnedFd};
use std::task::{Context, Poll, ready};

use bytes::BufMut;
use rtnetlink::sys::{AsyncSocket, Socket, SocketAddr};

use super::socket::DATAGRAM_BYTES;

/// What a transport does with the datagrams that pass through it.
pub(super) trait Receiver: Default + Unpin {
    /// Reads a datagram without waiting, and puts what the connection is to see into `buffer`.
    fn receive(&mut self, socket: &Socket, buffer: &mut impl BufMut) -> io::Result<()>;
}

/// It never waits and wakes nobody, so its owner polls the connection when there is something to read.
pub(super) struct Transport<R> {
    socket: Socket,
    receiver: RefCell<R>,
    /// How many more datagrams the connection may read. The rest wait in the kernel's buffer.
    allowance: Cell<usize>,
    has_sent: Cell<bool>,
    failure: Cell<Option<i32>>,
}

impl<R: Receiver> Transport<R> {
    /// Sends and receives by a second descriptor for `socket`.
    pub(super) fn sharing(socket: &Socket) -> io::Result<Self> {
        Ok(Self::over(as_netlink(socket.as_fd().try_clone_to_owned()?)))
    }

    fn over(socket: Socket) -> Self {
        let (receiver, allowance, has_sent, failure) = Default::default();
        Self { socket, receiver, allowance, has_sent, failure }
    }

    pub(super) fn receiver(&mut self) -> &mut R {
        self.receiver.get_mut()
    }

    /// Lets the connection read so many datagrams when it is next polled.
    pub(super) fn allow(&mut self, datagrams: usize) {
        self.allowance.set(datagrams);
        self.has_sent.set(false);
    }

    /// How many of the allowed datagrams the connection has not read.
    pub(super) fn allowance(&self) -> usize {
        self.allowance.get()
    }

    /// Whether a request has gone out since [`Self::allow`].
    pub(super) fn has_sent(&self) -> bool {
        self.has_sent.get()
    }

    /// Takes the socket's last error, which the connection only logs.
    pub(super) fn take_failure(&mut self) -> Option<io::Error> {
        self.failure.take().map(io::Error::from_raw_os_error)
    }

    fn note_failure(&self, error: &io::Error) {
        self.failure.set(Some(error.raw_os_error().unwrap_or(libc::EIO)));
    }
}

pub(super) fn as_netlink(descriptor: OwnedFd) -> Socket {
    // SAFETY: the descriptor is open, and nothing else owns it.
    unsafe { Socket::from_raw_fd(descriptor.into_raw_fd()) }
}

/// The other end is always the kernel, so addresses do not matter.
impl<R: Receiver> AsyncSocket for Transport<R> {
    fn socket_ref(&self) -> &Socket {
        &self.socket
    }

    fn socket_mut(&mut self) -> &mut Socket {
        &mut self.socket
    }

    fn new(protocol: isize) -> io::Result<Self> {
        Socket::new(protocol).map(Self::over)
    }

    fn poll_send(&self, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.has_sent.set(true);
        Poll::Ready(self.socket.send(bytes, 0).inspect_err(|error| self.note_failure(error)))
    }

    fn poll_send_to(
        &self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        _: &SocketAddr,
    ) -> Poll<io::Result<usize>> {
        self.poll_send(cx, bytes)
    }

    fn poll_recv<B: BufMut>(&self, _: &mut Context<'_>, buffer: &mut B) -> Poll<io::Result<()>> {
        let Some(allowance) = self.allowance.get().checked_sub(1) else { return Poll::Pending };
        let outcome = self.receiver.borrow_mut().receive(&self.socket, buffer);
        match &outcome {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Poll::Pending,
            Err(error) => self.note_failure(error),
            Ok(()) => {}
        }
        self.allowance.set(allowance);
        Poll::Ready(outcome)
    }

    fn poll_recv_from<B: BufMut>(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut B,
    ) -> Poll<io::Result<SocketAddr>> {
        self.poll_recv(cx, buffer).map_ok(|()| SocketAddr::new(0, 0))
    }

    fn poll_recv_from_full(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Vec<u8>, SocketAddr)>> {
        let mut datagram = Vec::with_capacity(DATAGRAM_BYTES);
        let sender = ready!(self.poll_recv_from(cx, &mut datagram))?;
        Poll::Ready(Ok((datagram, sender)))
    }
}
