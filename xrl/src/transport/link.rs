//! The caller's end of a connection: it numbers requests and matches replies to them.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

use super::stcp::{Frame, FrameKind, Header};
use super::{Endpoint, Family, Output, Stream, buffer, inproc, udp};
use crate::atom::binary::{ArgWriter, NO_ARGS};
use crate::pending::{Completion, Outcome};
use crate::{Error, ErrorCode, limits};

/// How long a link to a dead target still reads replies that the target sent before it died.
const LAST_REPLIES: Duration = Duration::from_millis(500);

/// How links keep time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// Between hellos, without which a XORP target drops an idle connection.
    pub hello: Duration,
    /// Until a call over UDP is given up.
    pub reply: Duration,
}

/// Calls in flight, oldest first. A target may answer them in any order.
#[derive(Default)]
pub(super) struct Flight {
    pub output: Output,
    /// The sequence number of the first entry of `calls`.
    first: u32,
    calls: VecDeque<Option<Completion>>,
    unanswered: usize,
    failure: Option<Error>,
    /// The [`Link`] is gone, so no more calls will come.
    released: bool,
}

impl Flight {
    fn next_sequence(&self) -> u32 {
        self.first.wrapping_add(crate::atom::binary::wire_length(self.calls.len()))
    }

    pub(super) fn is_finished(&self) -> bool {
        self.released && self.unanswered == 0
    }

    /// Ignores a reply that is late or doubled.
    pub(super) fn complete(&mut self, sequence: u32, outcome: Outcome) {
        let index = sequence.wrapping_sub(self.first) as usize;
        if let Some(completion) = self.calls.get_mut(index).and_then(Option::take) {
            completion.complete(outcome);
            self.unanswered -= 1;
        }
        while self.calls.pop_front_if(|call| call.is_none()).is_some() {
            self.first = self.first.wrapping_add(1);
        }
    }

    pub(super) fn receive(&mut self, frame: &Frame<'_>) {
        if frame.header.kind != FrameKind::Response {
            return;
        }
        let outcome = Error::check(frame.header.code, &String::from_utf8_lossy(frame.note))
            .map(|()| if frame.args == NO_ARGS { Vec::new() } else { frame.args.to_vec() });
        self.complete(frame.header.sequence, outcome);
    }

    fn fail(&mut self, error: Error) {
        for completion in self.calls.drain(..).flatten() {
            completion.complete(Err(error.clone()));
        }
        *self = Self { failure: Some(error), ..Self::default() };
    }
}

/// A connection to a target. Once dropped, it closes when its calls have been answered.
pub(crate) struct Link {
    pub endpoint: Endpoint,
    flight: Rc<RefCell<Flight>>,
    target_died: CancellationToken,
}

impl Link {
    pub(crate) async fn connect(endpoint: Endpoint, timing: Timing) -> io::Result<Self> {
        let flight = Rc::<RefCell<Flight>>::default();
        let (address, shared) = (endpoint.address.as_str(), Rc::clone(&flight));
        let over =
            |stream: Box<dyn Stream>| drive(stream, Rc::clone(&flight), timing).boxed_local();
        let traffic = match endpoint.family {
            Family::InProcess => over(Box::new(inproc::connect(address)?)),
            Family::Unix => over(Box::new(super::connect_unix(address).await?)),
            Family::Stcp => {
                over(Box::new(super::connect_tcp(super::socket_address(address)?).await?))
            }
            Family::Udp => {
                let socket = udp::connect(super::socket_address(address)?).await?;
                udp::drive(socket, Rc::clone(&flight), timing.reply).boxed_local()
            }
        };
        let target_died = CancellationToken::new();
        let died = target_died.clone().cancelled_owned();
        tokio::task::spawn_local(async move {
            let cause = tokio::select! {
                biased;
                result = traffic => result.err().map_or("closed".into(), |error| error.to_string()),
                () = died.then(|()| tokio::time::sleep(LAST_REPLIES)) => "the target died".into(),
            };
            shared.borrow_mut().fail(Error::new(ErrorCode::SendFailed, cause));
        });
        Ok(Self { endpoint, flight, target_died })
    }

    /// Queues a request for the resolved method `xrl`.
    #[inline]
    pub(crate) fn send(
        &self,
        xrl: &str,
        write: impl FnOnce(&mut ArgWriter<'_>),
        completion: Completion,
    ) {
        let flight = &mut *self.flight.borrow_mut();
        if let Some(error) = &flight.failure {
            return completion.complete(Err(error.clone()));
        }
        let datagram = self.endpoint.family == Family::Udp;
        let limit = if datagram { limits::DATAGRAM_BYTES } else { limits::FRAME_BYTES };
        let header = Header::new(FrameKind::Request, flight.next_sequence());
        let written = header.write(flight.output.frames(), limit, &[], |out| {
            let mut args = ArgWriter::new(out);
            args.put("", xrl);
            write(&mut args);
        });
        if let Err(cause) = written {
            return completion.complete(Err(cause.into()));
        }
        flight.calls.push_back(Some(completion));
        flight.unanswered += 1;
    }

    /// Calls awaiting a reply, and bytes not yet sent.
    #[inline]
    pub(crate) fn load(&self) -> (usize, usize) {
        let flight = self.flight.borrow();
        (flight.unanswered, flight.output.unsent())
    }

    #[inline]
    pub(crate) fn failure(&self) -> Option<Error> {
        self.flight.borrow().failure.clone()
    }

    /// Fails the calls in flight even if the target's socket stays open, as a hung one's does.
    pub(crate) fn abandon(self) {
        self.target_died.cancel();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let flight = &mut *self.flight.borrow_mut();
        flight.released = true;
        flight.output.wake();
    }
}

async fn drive(
    mut stream: Box<dyn Stream>,
    flight: Rc<RefCell<Flight>>,
    timing: Timing,
) -> io::Result<()> {
    let mut input = BytesMut::new();
    loop {
        let exchange = poll_fn(|cx| exchange(&mut *stream, &mut input, &flight, cx));
        if let Ok(result) = tokio::time::timeout(timing.hello, exchange).await {
            return result;
        }
        let flight = &mut *flight.borrow_mut();
        if flight.unanswered == 0 && flight.output.unsent() == 0 {
            Header::new(FrameKind::Hello, flight.next_sequence())
                .write_bare(flight.output.frames());
        }
    }
}

fn exchange(
    stream: &mut dyn Stream,
    input: &mut BytesMut,
    flight: &RefCell<Flight>,
    cx: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    let flight = &mut *flight.borrow_mut();
    // Replies that arrived before a write failed still count.
    let flushed = flight.output.flush(stream, cx);
    while !flight.is_finished() {
        let Poll::Ready(read) = buffer::poll_fill(stream, input, cx) else {
            return flushed.map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending);
        };
        if read? == 0 {
            return Poll::Ready(Err(io::Error::other("the target closed the connection")));
        }
        while let Some(frame) = Frame::parse(input).map_err(io::Error::other)? {
            flight.receive(&frame);
            input.advance(frame.size);
        }
    }
    Poll::Ready(Ok(()))
}
