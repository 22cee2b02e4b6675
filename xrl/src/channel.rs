//! Sending calls: resolution, its cache, and the order of calls to one target.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::Duration;

use foldhash::HashMap;

use crate::atom::binary::{ArgReader, ArgWriter};
use crate::finder::client::Client;
use crate::limits::{QUEUED_BYTES, QUEUED_CALLS};
use crate::locator::{FINDER, check_method, check_target};
use crate::pending::{Completion, read_all};
use crate::transport::link::{Link, Timing};
use crate::transport::{Endpoint, Family};
use crate::{Args, Error, ErrorCode, ParseError, Pending, Xrl};

/// What all of a router's channels share.
pub(crate) struct Dialer {
    pub finder: Client,
    pub families: Vec<Family>,
    pub timing: Timing,
}

impl Dialer {
    /// The endpoints that we could use, best first, each with the XRL to send there.
    fn choices(&self, resolutions: Vec<Xrl>) -> Vec<(Endpoint, String)> {
        let choice = |xrl: Xrl| {
            let family =
                xrl.protocol.parse().ok().filter(|family| self.families.contains(family))?;
            let text = Xrl { args: Args::new(), ..xrl.clone() }.to_string();
            Some((Endpoint { family, address: xrl.target }, text))
        };
        let mut choices: Vec<_> = resolutions.into_iter().filter_map(choice).collect();
        choices.sort();
        choices
    }

    async fn connect(&self, choices: Vec<(Endpoint, String)>) -> Result<(Link, String), Error> {
        let mut cause = "the target offers no protocol family that we use".to_owned();
        for (endpoint, xrl) in choices {
            let name = format!("{}://{}", endpoint.family, endpoint.address);
            match Link::connect(endpoint, self.timing).await {
                Ok(link) => return Ok((link, xrl)),
                Err(error) => cause = format!("{name}: {error}"),
            }
        }
        Err(Error::new(ErrorCode::SendFailed, cause))
    }

    /// Sends an XRL that is resolved already, over a connection of its own.
    pub(crate) async fn call_resolved(&self, xrl: Xrl) -> Result<Args, Error> {
        let args = xrl.args.clone();
        let (link, xrl) = self.connect(self.choices(vec![xrl])).await?;
        let (completion, pending) = Pending::new(read_all);
        link.send(&xrl, |out| out.put_all(&args), completion);
        pending.await
    }
}

/// A call held back until its method, or an earlier call's, is resolved.
struct Waiting {
    method: String,
    args: Vec<u8>,
    completion: Completion,
}

#[derive(Default)]
struct State {
    link: Option<Link>,
    /// For each method, the resolved XRL to send over `link`.
    resolved: HashMap<String, String>,
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    refusal: Weak<()>,
}

impl State {
    #[inline]
    fn is_full(&self) -> bool {
        let (calls, bytes) = self.link.as_ref().map_or((0, 0), Link::load);
        calls + self.waiting.len() >= QUEUED_CALLS || bytes + self.waiting_bytes >= QUEUED_BYTES
    }

    fn disconnect(&mut self) -> Option<Link> {
        self.resolved.clear();
        self.link.take()
    }

    /// Sends the waiting calls that can go, and names the method that holds up the rest.
    fn send_waiting(&mut self) -> Option<String> {
        loop {
            let method = &self.waiting.front()?.method;
            let (Some(link), Some(xrl)) = (&self.link, self.resolved.get(method)) else {
                return Some(method.clone());
            };
            let call = self.waiting.pop_front()?;
            self.waiting_bytes -= call.args.len();
            link.send(xrl, |out| out.put_written(&call.args), call.completion);
        }
    }

    fn fail_waiting(&mut self, error: &Error) {
        self.waiting_bytes = 0;
        for call in self.waiting.drain(..) {
            call.completion.complete(Err(error.clone()));
        }
    }
}

struct Shared {
    target: String,
    dialer: Rc<Dialer>,
    state: RefCell<State>,
}

/// The way to one target, named by class or instance.
///
/// Calls arrive in the order in which they were made. If one cannot be delivered, all that were
/// made before its failure was known fail with it, undelivered.
#[derive(Clone)]
pub struct Channel(Rc<Shared>);

impl Channel {
    pub(crate) fn new(target: &str, dialer: Rc<Dialer>) -> Self {
        Self(Rc::new(Shared { target: target.to_owned(), dialer, state: RefCell::default() }))
    }

    /// The protocol family in use, once a call has been made.
    pub fn family(&self) -> Option<Family> {
        self.0.state.borrow().link.as_ref().map(|link| link.endpoint.family)
    }

    /// Calls `interface/version/method` without a generated stub.
    pub fn call_args(&self, method: &str, args: &Args) -> Pending<Args> {
        self.call(method, |out| out.put_all(args), read_all)
    }

    /// Calls `method` with the arguments that `write` encodes; `read` decodes the results.
    #[inline]
    pub fn call<T>(
        &self,
        method: &str,
        write: impl FnOnce(&mut ArgWriter<'_>),
        read: fn(&mut ArgReader<'_>) -> Result<T, ParseError>,
    ) -> Pending<T> {
        let state = &mut *self.0.state.borrow_mut();
        if state.refusal.strong_count() > 0 || state.is_full() {
            let refusal = state.refusal.upgrade().unwrap_or_default();
            state.refusal = Rc::downgrade(&refusal);
            let error = Error::new(ErrorCode::SendFailedTransient, "the queue is full");
            return Pending::refused(read, error, refusal);
        }
        let (completion, pending) = Pending::new(read);
        if state.waiting.is_empty()
            && let Some(link) = &state.link
        {
            if link.failure().is_some() {
                state.disconnect();
            } else if let Some(xrl) = state.resolved.get(method) {
                link.send(xrl, write, completion);
                return pending;
            }
        }
        let mut args = Vec::new();
        write(&mut ArgWriter::new(&mut args));
        self.hold(state, Waiting { method: method.to_owned(), args, completion });
        pending
    }

    fn hold(&self, state: &mut State, call: Waiting) {
        if let Err(cause) = check_target(&self.0.target).and(check_method(&call.method)) {
            return call.completion.complete(Err(Error::new(ErrorCode::ResolveFailed, cause)));
        }
        if self.0.target == FINDER {
            return self.0.dialer.finder.forward(&call.method, &call.args, call.completion);
        }
        state.waiting_bytes += call.args.len();
        state.waiting.push_back(call);
        if state.waiting.len() == 1 {
            tokio::task::spawn_local(self.clone().release_waiting());
        }
    }

    /// Runs for as long as calls are waiting.
    async fn release_waiting(self) {
        loop {
            let Some(method) = self.0.state.borrow_mut().send_waiting() else { return };
            if let Err(error) = self.resolve(method).await {
                return self.0.state.borrow_mut().fail_waiting(&error);
            }
        }
    }

    async fn resolve(&self, method: String) -> Result<(), Error> {
        let Shared { target, dialer, state } = &*self.0;
        let busy = state.borrow().link.as_ref().is_some_and(|link| link.load().0 > 0);
        let choices = dialer.choices(dialer.finder.resolve(target, &method).await?);
        loop {
            {
                let state = &mut *state.borrow_mut();
                let Some(link) = &state.link else {
                    if busy {
                        return Err(Error::new(ErrorCode::SendFailed, "the target died"));
                    }
                    break;
                };
                match (link.failure(), choices.iter().find(|choice| choice.0 == link.endpoint)) {
                    (Some(error), _) if busy => return Err(error),
                    (None, Some((_, xrl))) => {
                        state.resolved.insert(method, xrl.clone());
                        return Ok(());
                    }
                    _ if link.load().0 == 0 => break,
                    _ => {}
                }
            }
            // This method needs another transport, which must not overtake the present one.
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        let (link, xrl) = dialer.connect(choices).await?;
        let state = &mut *state.borrow_mut();
        state.disconnect();
        state.link = Some(link);
        state.resolved.insert(method, xrl);
        Ok(())
    }

    /// Forgets one method, which the target has withdrawn.
    pub(crate) fn forget_method(&self, method: &str) {
        self.0.state.borrow_mut().resolved.remove(method);
    }

    /// Forgets the target, which has died.
    pub(crate) fn forget_target(&self) {
        if let Some(link) = self.0.state.borrow_mut().disconnect() {
            link.abandon();
        }
    }

    /// Whether there is a connection, or somebody besides the router holds this channel.
    pub(crate) fn is_in_use(&self) -> bool {
        Rc::strong_count(&self.0) > 1 || self.0.state.borrow().link.is_some()
    }
}
