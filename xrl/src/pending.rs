//! Calls that have been sent and await their replies.

use std::cell::Cell;
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use crate::atom::binary::ArgReader;
use crate::{Args, Error, ErrorCode, ParseError};

/// A reply's argument list, empty if it has no atoms.
pub(crate) type Outcome = Result<Vec<u8>, Error>;

/// Reads a reply's results.
pub(crate) type ReadResults<T> = fn(&mut ArgReader<'_>) -> Result<T, ParseError>;

pub(crate) fn read_all(results: &mut ArgReader<'_>) -> Result<Args, ParseError> {
    results.take_all()
}

#[derive(Default)]
struct Slot {
    outcome: Cell<Option<Outcome>>,
    waker: Cell<Option<Waker>>,
}

/// The right to finish a [`Pending`] call.
pub(crate) struct Completion(Rc<Slot>);

impl Completion {
    pub(crate) fn complete(self, outcome: Outcome) {
        self.0.outcome.set(Some(outcome));
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        if let Some(waker) = self.0.waker.take() {
            waker.wake();
        }
    }
}

/// The reply to a call. The call is already on its way: dropping this only ignores the reply.
#[must_use = "the call is sent either way, but a failure would go unseen"]
pub struct Pending<T> {
    slot: Rc<Slot>,
    read: ReadResults<T>,
    /// Keeps the channel refusing calls until the caller has seen that this one was refused.
    refusal: Option<Rc<()>>,
}

impl<T> Pending<T> {
    pub(crate) fn new(read: ReadResults<T>) -> (Completion, Self) {
        let slot = Rc::<Slot>::default();
        (Completion(Rc::clone(&slot)), Self { slot, read, refusal: None })
    }

    pub(crate) fn refused(read: ReadResults<T>, error: Error, refusal: Rc<()>) -> Self {
        let (completion, pending) = Self::new(read);
        completion.complete(Err(error));
        Self { refusal: Some(refusal), ..pending }
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.refusal = None;
        Poll::Ready(match self.slot.outcome.take() {
            Some(Ok(results)) => ArgReader::new(&results)
                .and_then(|mut results| (self.read)(&mut results))
                .map_err(|cause| Error::new(ErrorCode::InternalError, format!("reply: {cause}"))),
            Some(Err(error)) => Err(error),
            None if Rc::strong_count(&self.slot) == 1 => {
                Err(Error::new(ErrorCode::SendFailed, "the connection is closed"))
            }
            None => {
                self.slot.waker.set(Some(cx.waker().clone()));
                return Poll::Pending;
            }
        })
    }
}

/// Keeps many calls in flight without ever filling the queue to their target.
#[derive(Default)]
pub struct Pipeline(VecDeque<Pending<()>>);

impl Pipeline {
    /// Calls in flight at most.
    pub const WINDOW: usize = 4096;

    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a call. If the window is full, waits for the older half, and returns its first failure.
    pub async fn push(&mut self, call: Pending<()>) -> Result<(), Error> {
        self.0.push_back(call);
        if self.0.len() < Self::WINDOW { Ok(()) } else { self.drain_to(Self::WINDOW / 2).await }
    }

    /// Waits for every call, up to the first failure.
    pub async fn finish(&mut self) -> Result<(), Error> {
        self.drain_to(0).await
    }

    async fn drain_to(&mut self, length: usize) -> Result<(), Error> {
        while self.0.len() > length
            && let Some(call) = self.0.pop_front()
        {
            call.await?;
        }
        Ok(())
    }
}
