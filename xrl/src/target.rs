//! Receiving calls: from a connection's frames to a process's handlers and back.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::{Buf, BytesMut};
use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::atom::binary::{ArgReader, ArgWriter, NO_ARGS};
use crate::limits::{DEFERRED_CALLS, UNKEYED_FRAME_BYTES, UNREAD_REPLY_BYTES};
use crate::transport::Output;
use crate::transport::stcp::{Frame, FrameKind, Header};
use crate::{Error, ErrorCode, ParseError, Status, standard};

/// What a process offers. The generator writes one for each `.tgt` file.
#[derive(Clone, Copy, Debug)]
pub struct TargetSpec<'a> {
    pub class: &'a str,
    /// For each interface, its methods as `interface/version/method`.
    pub interfaces: &'a [&'a [&'a str]],
    /// Those of the methods that any local user may call, in lists of any grouping.
    pub public: &'a [&'a [&'a str]],
}

impl<'a> TargetSpec<'a> {
    /// A process that offers only the standard interfaces.
    pub const fn client(class: &'a str) -> Self {
        Self { class, interfaces: &[], public: &[] }
    }
}

/// One running target.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Instance {
    pub class: String,
    pub name: String,
}

/// What a process must react to.
pub enum Event {
    /// Calls have arrived. Pass them to the target's generated `dispatch`.
    Calls(Calls),
    /// A watched target is ready, or was already when the watch began.
    Birth(Instance),
    /// A watched target is gone.
    Death(Instance),
    /// `common/0.1/shutdown` was called, or SIGTERM or SIGINT arrived.
    Shutdown,
    /// The Finder is gone. The process must clean up and exit.
    FinderLost,
}

/// A handler's result: `Ok` with the results, `Err(error)?` to refuse, or [`later`].
pub type Reply<T> = Result<T, Unanswered<T>>;

/// Why a handler has no results to return yet.
pub enum Unanswered<T> {
    Failed(Error),
    Later(LocalBoxFuture<'static, Result<T, Error>>),
}

impl<T> From<Error> for Unanswered<T> {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Answers a call when `answer` is ready. Other calls are served meanwhile.
pub fn later<T>(answer: impl Future<Output = Result<T, Error>> + 'static) -> Reply<T> {
    Err(Unanswered::Later(answer.boxed_local()))
}

/// Who serves a method.
#[derive(Clone, Copy)]
pub(crate) enum Handler {
    Standard(standard::Serve),
    Process { interface: usize, method: usize },
}

#[derive(Clone, Copy)]
pub(crate) struct Method {
    pub handler: Handler,
    /// Whether anybody can have its key.
    pub is_public: bool,
}

/// The receiving half of a router.
pub(crate) struct Target {
    pub class: String,
    /// The methods by keyed name. Plain names are not here, so only the Finder's clients can call.
    pub methods: RefCell<HashMap<Box<[u8]>, Method>>,
    pub status: RefCell<(Status, String)>,
    /// The callers' connections, oldest first. Removing one closes it.
    pub connections: RefCell<Vec<(Rc<Connection>, DropGuard)>>,
    pub stopped: CancellationToken,
    /// Holds at most one [`Calls`] for each connection, besides what the Finder announces.
    events: mpsc::UnboundedSender<Event>,
}

impl Target {
    pub(crate) fn new(class: &str, events: mpsc::UnboundedSender<Event>) -> Rc<Self> {
        Rc::new(Self {
            class: class.to_owned(),
            methods: RefCell::default(),
            status: RefCell::new((Status::Startup, String::new())),
            connections: RefCell::default(),
            stopped: CancellationToken::new(),
            events,
        })
    }

    /// Runs a task for as long as the router lives.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        tokio::task::spawn_local(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Tells the process, if it still listens.
    pub(crate) fn notify(&self, event: Event) {
        drop(self.events.send(event));
    }

    /// Finds the method that `family://address/keyed-method` names.
    fn method(&self, xrl: &[u8]) -> Option<Method> {
        let method = xrl.splitn(4, |&byte| byte == b'/').nth(3)?;
        self.methods.borrow().get(method).copied()
    }
}

/// One caller's unread requests and unsent replies.
pub(crate) struct Connection {
    pub input: RefCell<BytesMut>,
    pub output: RefCell<Output>,
    /// The caller has used a key that the Finder gives only to trusted users.
    pub is_proven: Cell<bool>,
    frame_limit: usize,
    with_process: Cell<bool>,
    deferred: Cell<usize>,
}

impl Connection {
    pub(crate) fn new(frame_limit: usize) -> Rc<Self> {
        Rc::new(Self {
            input: RefCell::default(),
            output: RefCell::default(),
            is_proven: Cell::new(false),
            frame_limit,
            with_process: Cell::new(false),
            deferred: Cell::new(0),
        })
    }

    /// Whether the process has yet to serve the [`Calls`] that it was given.
    pub(crate) fn is_with_process(&self) -> bool {
        self.with_process.get()
    }

    /// Whether this caller must take some replies before it is served again.
    pub(crate) fn is_full(&self) -> bool {
        self.output.borrow().unsent() >= UNREAD_REPLY_BYTES || self.deferred.get() >= DEFERRED_CALLS
    }

    pub(crate) fn owes_replies(&self) -> bool {
        self.output.borrow().unsent() > 0 || self.deferred.get() > 0
    }

    /// Answers what the library can answer alone, and hands the rest to the process.
    pub(crate) fn advance(self: &Rc<Self>, target: &Rc<Target>) -> Result<(), ParseError> {
        if self.with_process.get() {
            return Ok(());
        }
        if self.serve(target, None::<fn(Call<'_>)>)? {
            self.with_process.set(true);
            let calls = Calls { connection: Rc::clone(self), target: Rc::clone(target) };
            target.notify(Event::Calls(calls));
        } else if !self.is_full() {
            self.check_partial_frame(target)?;
        }
        Ok(())
    }

    /// Only a trusted caller may make us buffer a large frame.
    fn check_partial_frame(&self, target: &Target) -> Result<(), ParseError> {
        let input = self.input.borrow();
        if input.len() > UNKEYED_FRAME_BYTES
            && let Some(frame) = Frame::parse_start(&input)?
            && target.method(ArgReader::request(frame.args)?.0).is_none_or(|named| named.is_public)
        {
            return Err(ParseError::new("a large frame names no method that takes one"));
        }
        Ok(())
    }

    /// Serves whole frames in order. Returns true if it stopped at one that needs `process`.
    fn serve(
        self: &Rc<Self>,
        target: &Target,
        mut process: Option<impl FnMut(Call<'_>)>,
    ) -> Result<bool, ParseError> {
        let mut input = self.input.borrow_mut();
        let mut rest: &[u8] = &input;
        // Pipelined calls mostly repeat one method.
        let mut last: (&[u8], Option<Handler>) = (&[], None);
        let outcome = loop {
            let frame = match Frame::parse(rest) {
                Ok(Some(frame)) if !self.is_full() => frame,
                other => break other.map(|_| false),
            };
            let sequence = frame.header.sequence;
            let (xrl, args) = match (frame.header.kind, ArgReader::request(frame.args)) {
                (FrameKind::Request, Ok(request)) => request,
                (FrameKind::Request, Err(error)) => break Err(error),
                (FrameKind::Hello, _) => {
                    let mut output = self.output.borrow_mut();
                    Header::new(FrameKind::HelloAck, sequence).write_bare(output.frames());
                    rest = &rest[frame.size..];
                    continue;
                }
                _ => break Err(ParseError::new("a caller sent a reply")),
            };
            if xrl != last.0 {
                let method = target.method(xrl);
                self.is_proven.update(|was| was || method.is_some_and(|named| !named.is_public));
                last = (xrl, method.map(|named| named.handler));
            }
            let call =
                |interface, method| Call { interface, method, args, sequence, connection: self };
            match (last.1, &mut process) {
                (Some(Handler::Process { interface, method }), Some(process)) => {
                    process(call(interface, method));
                }
                (Some(Handler::Process { .. }), None) => break Ok(true),
                (Some(Handler::Standard(serve)), _) => {
                    call(0, 0).answer_args(|args| Ok(serve(target, &args)?));
                }
                (None, _) => self.refuse(sequence, &Error::new(ErrorCode::NoSuchMethod, "")),
            }
            rest = &rest[frame.size..];
        };
        let served = input.len() - rest.len();
        input.advance(served);
        outcome
    }

    #[inline]
    fn reply(&self, sequence: u32, write: impl FnOnce(&mut ArgWriter<'_>)) {
        let header = Header::new(FrameKind::Response, sequence);
        let written =
            header.write(self.output.borrow_mut().frames(), self.frame_limit, &[], |out| {
                write(&mut ArgWriter::new(out));
            });
        if let Err(cause) = written {
            self.refuse(sequence, &Error::failed(format_args!("cannot send the reply: {cause}")));
        }
    }

    fn refuse(&self, sequence: u32, error: &Error) {
        let header =
            Header { code: error.code as u32, ..Header::new(FrameKind::Response, sequence) };
        let note = &error.note[..error.note.floor_char_boundary(self.frame_limit / 2)];
        let mut output = self.output.borrow_mut();
        // The note is cut to fit.
        let _ = header.write(output.frames(), self.frame_limit, note.as_bytes(), |out| {
            out.extend_from_slice(NO_ARGS);
        });
    }
}

/// The calls that one caller has sent since it was last served.
pub struct Calls {
    connection: Rc<Connection>,
    target: Rc<Target>,
}

impl Calls {
    /// Gives each call to `handler`, in the order sent.
    pub fn serve(self, handler: impl FnMut(Call<'_>)) {
        self.serve_once(handler);
    }

    fn serve_once(&self, handler: impl FnMut(Call<'_>)) {
        // The connection's own task meets a malformed frame again, and closes.
        let _ = self.connection.serve(&self.target, Some(handler));
        self.connection.with_process.set(false);
        self.connection.output.borrow_mut().wake();
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        if self.connection.is_with_process() {
            self.serve_once(|call| call.refuse(&Error::failed("the target is not taking calls")));
        }
    }
}

/// One call, which must be answered.
#[must_use = "the caller waits for an answer"]
pub struct Call<'a> {
    /// An index into [`TargetSpec::interfaces`].
    pub interface: usize,
    /// An index into that interface's methods.
    pub method: usize,
    args: ArgReader<'a>,
    sequence: u32,
    connection: &'a Rc<Connection>,
}

impl<'a> Call<'a> {
    /// Runs `handle` on the arguments and sends its reply, whose results `write` encodes.
    #[inline]
    pub fn answer<T: 'static>(
        mut self,
        handle: impl FnOnce(&mut ArgReader<'a>) -> Result<Reply<T>, ParseError>,
        write: impl FnOnce(&T, &mut ArgWriter<'_>) + 'static,
    ) {
        match handle(&mut self.args) {
            Ok(Ok(results)) => self.connection.reply(self.sequence, |out| write(&results, out)),
            Ok(Err(Unanswered::Failed(error))) => self.refuse(&error),
            Ok(Err(Unanswered::Later(answer))) => {
                let (connection, sequence) = (Rc::clone(self.connection), self.sequence);
                connection.deferred.update(|count| count + 1);
                tokio::task::spawn_local(async move {
                    match answer.await {
                        Ok(results) => connection.reply(sequence, |out| write(&results, out)),
                        Err(error) => connection.refuse(sequence, &error),
                    }
                    connection.deferred.update(|count| count - 1);
                });
            }
            Err(cause) => self.refuse(&cause.into()),
        }
    }

    /// Answers without a generated stub.
    pub fn answer_args(self, handle: impl FnOnce(crate::Args) -> Reply<crate::Args>) {
        self.answer(|args| args.take_all().map(handle), |results, out| out.put_all(results));
    }

    pub fn refuse(self, error: &Error) {
        self.connection.refuse(self.sequence, error);
    }
}
