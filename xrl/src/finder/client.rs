//! A process's connection to the Finder.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use futures_util::{StreamExt, stream};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_util::codec::Framed;

use super::message::{Body, Codec, Message};
use crate::limits::{FINDER_MESSAGE_BYTES, QUEUED_CALLS};
use crate::locator::FINDER;
use crate::pending::{Completion, read_all};
use crate::{Args, Error, ErrorCode, Pending, Xrl};

#[derive(Default)]
struct Calls {
    last_sequence: u32,
    /// Also bounds the outgoing queue, which otherwise holds only replies to the Finder.
    unanswered: HashMap<u32, Completion>,
}

/// Sends requests to the Finder.
#[derive(Clone)]
pub(crate) struct Client {
    outgoing: mpsc::UnboundedSender<Message>,
    calls: Rc<RefCell<Calls>>,
}

/// The connection itself. Nothing moves on it unless it is being served.
pub(crate) struct Requests {
    socket: Framed<TcpStream, Codec>,
    outgoing: mpsc::UnboundedReceiver<Message>,
    client: Client,
}

/// Something that the Finder asks of us.
pub(crate) struct Request {
    pub xrl: Xrl,
    sequence: u32,
    outgoing: mpsc::UnboundedSender<Message>,
}

impl Request {
    pub(crate) fn reply(self, result: Result<Args, Error>) {
        drop(self.outgoing.send(Message { sequence: self.sequence, body: Body::Reply(result) }));
    }
}

fn no_finder() -> Error {
    Error::new(ErrorCode::NoFinder, "the connection is closed")
}

impl Client {
    pub(crate) fn start(stream: TcpStream) -> (Self, Requests) {
        let (sender, outgoing) = mpsc::unbounded_channel();
        let client = Self { outgoing: sender, calls: Rc::default() };
        (client.clone(), Requests { socket: Framed::new(stream, Codec::new()), outgoing, client })
    }

    pub(crate) fn call(&self, method: &str, args: Args) -> Pending<Args> {
        let (completion, pending) = Pending::new(read_all);
        self.send(method, args, completion);
        pending
    }

    /// Sends a call whose arguments are in binary form.
    pub(crate) fn forward(&self, method: &str, args: &[u8], completion: Completion) {
        match Args::from_bytes(args) {
            Ok(args) => self.send(method, args, completion),
            Err(cause) => completion.complete(Err(cause.into())),
        }
    }

    fn send(&self, method: &str, args: Args, completion: Completion) {
        let calls = &mut *self.calls.borrow_mut();
        calls.last_sequence = calls.last_sequence.wrapping_add(1);
        let sequence = calls.last_sequence;
        let message = Message { sequence, body: Body::Request(Xrl::new(FINDER, method, args)) };
        let error = if message.to_string().len() > FINDER_MESSAGE_BYTES {
            Error::bad_args(format_args!("the Finder takes {FINDER_MESSAGE_BYTES} bytes at most"))
        } else if calls.unanswered.len() >= QUEUED_CALLS {
            Error::new(ErrorCode::SendFailedTransient, "the queue to the Finder is full")
        } else if self.outgoing.send(message).is_err() {
            no_finder()
        } else {
            calls.unanswered.insert(sequence, completion);
            return;
        };
        completion.complete(Err(error));
    }

    /// Every way to reach `method` on `target`.
    pub(crate) async fn resolve(&self, target: &str, method: &str) -> Result<Vec<Xrl>, Error> {
        let args = Args::new().with("xrl", Xrl::new(target, method, Args::new()).to_string());
        let results = self.call(super::RESOLVE, args).await.map_err(|error| match error.code {
            ErrorCode::CommandFailed if error.note.starts_with(super::NO_METHOD_NOTE) => {
                Error::new(ErrorCode::NoSuchMethod, format_args!("{target} has no {method}"))
            }
            // Asking again would not help, as it does with a target that is still starting.
            ErrorCode::CommandFailed if error.note.starts_with(super::DENIED_NOTE) => error,
            ErrorCode::CommandFailed => Error { code: ErrorCode::ResolveFailed, ..error },
            _ => error,
        })?;
        let resolutions = results.texts("resolutions");
        let resolutions =
            resolutions.map_err(|cause| Error::new(ErrorCode::InternalError, cause))?;
        Ok(resolutions.into_iter().filter_map(|xrl| xrl.parse().ok()).collect())
    }
}

impl Requests {
    /// Moves messages both ways until the connection ends.
    pub(crate) async fn serve(&mut self, mut handle_request: impl FnMut(Request)) {
        let Self { socket, outgoing, client } = self;
        let (sink, mut incoming) = socket.split();
        let write = stream::poll_fn(|cx| outgoing.poll_recv(cx)).map(Ok).forward(sink);
        let read = async {
            while let Some(Message { sequence, body }) = incoming.next().await.transpose()? {
                match body {
                    Body::Request(xrl) => {
                        handle_request(Request {
                            xrl,
                            sequence,
                            outgoing: client.outgoing.clone(),
                        });
                    }
                    Body::Reply(result) => {
                        if let Some(call) = client.calls.borrow_mut().unanswered.remove(&sequence) {
                            call.complete(result.map(|results| results.to_bytes()));
                        }
                    }
                }
            }
            Ok(())
        };
        if let Err(error) = tokio::select! { result = write => result, result = read => result } {
            tracing::debug!(%error, "the connection to the Finder failed");
        }
    }
}

impl Drop for Requests {
    fn drop(&mut self) {
        for (_, call) in self.client.calls.borrow_mut().unanswered.drain() {
            call.complete(Err(no_finder()));
        }
    }
}
