//! A process's membership of a router: registration, and what the Finder asks of it afterwards.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::channel::Dialer;
use crate::finder::client::{Client, Request, Requests};
use crate::target::{Handler, Method, Target};
use crate::transport::link::{Link, Timing};
use crate::transport::{Endpoint, Family, connect_tcp, listener};
use crate::{Args, Channel, Error, ErrorCode, Event, Pending, Status, TargetSpec, Value, Xrl};
use crate::{finder, standard};

/// How to join a router.
#[derive(Clone, Debug)]
pub struct Options {
    pub finder: SocketAddr,
    /// Where TCP and UDP listen. By default, on the address by which we reach the Finder.
    pub listen: Option<IpAddr>,
    /// The protocol families to offer and to use.
    pub families: Vec<Family>,
    /// How long to keep trying while there is no Finder.
    pub connect_timeout: Duration,
    /// Refuse to join beside another instance of the class, and keep others out.
    pub singleton: bool,
    /// The time between hellos on an idle connection.
    pub hello_interval: Duration,
    /// How long a call over UDP waits for its reply.
    pub reply_timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            finder: finder::DEFAULT_ADDRESS,
            listen: None,
            families: Family::RELIABLE.into(),
            connect_timeout: Duration::ZERO,
            singleton: false,
            hello_interval: Duration::from_secs(10),
            reply_timeout: Duration::from_secs(3),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error("no Finder answers at {0} ({1}); is xorp_rtrmgr or xorp_finder running?")]
    NoFinder(SocketAddr, io::Error),
    #[error("cannot listen for calls: {0}")]
    Listen(#[from] io::Error),
    #[error("the Finder did not accept us: {0}")]
    Refused(Error),
}

/// What happens to a process, in order.
pub struct Events(mpsc::UnboundedReceiver<Event>);

impl Events {
    /// Waits for the next event. Safe to use in `select!`.
    pub async fn next(&mut self) -> Event {
        self.0.recv().await.unwrap_or(Event::FinderLost)
    }
}

type Channels = Rc<RefCell<HashMap<String, Channel>>>;

struct Member {
    instance: String,
    dialer: Rc<Dialer>,
    channels: Channels,
    target: Rc<Target>,
}

impl Drop for Member {
    fn drop(&mut self) {
        self.target.stopped.cancel();
    }
}

/// A target registered with the Finder. It leaves when the last clone is dropped.
#[derive(Clone)]
pub struct Router(Rc<Member>);

impl Router {
    /// Registers a new instance of `spec`'s class, and makes it visible once that is complete.
    pub async fn join(
        options: &Options,
        spec: TargetSpec<'_>,
    ) -> Result<(Self, Events), JoinError> {
        let stream = reach_finder(options).await?;
        let host =
            options.listen.map_or_else(|| stream.local_addr().map(|local| local.ip()), Ok)?;
        let (events, receiver) = mpsc::unbounded_channel();
        let target = Target::new(spec.class, events);
        let (finder, requests) = Client::start(stream);
        let timing = Timing { hello: options.hello_interval, reply: options.reply_timeout };
        let router = Self(Rc::new(Member {
            instance: format!("{}-{}@{host}", spec.class, crate::random_key()?),
            dialer: Rc::new(Dialer { finder, families: options.families.clone(), timing }),
            channels: Channels::default(),
            target: Rc::clone(&target),
        }));

        let own = listener::listen(Family::InProcess, host, &target).await?;
        let mut endpoints = Vec::new();
        // XORP takes the first resolution, and cannot reach an abstract Unix socket.
        for family in [Family::Stcp, Family::Unix, Family::Udp, Family::InProcess] {
            if options.families.contains(&family) {
                endpoints.push(listener::listen(family, host, &target).await?);
            }
        }
        let tunnel = Link::connect(own, timing).await?;
        let channels = Rc::clone(&router.0.channels);
        target.spawn(serve_finder(requests, channels, tunnel, Rc::clone(&target)));
        router.register(options, spec, &endpoints).await.map_err(JoinError::Refused)?;
        Ok((router, Events(receiver)))
    }

    async fn register(
        &self,
        options: &Options,
        spec: TargetSpec<'_>,
        endpoints: &[Endpoint],
    ) -> Result<(), Error> {
        let Member { instance, dialer, target, .. } = &*self.0;
        let named = || Args::new().with("instance_name", instance);
        let args = named().with("class_name", spec.class).with("singleton", options.singleton);
        dialer.finder.call(finder::REGISTER, args.with("in_cookie", "")).await?;

        let standard = standard::METHODS.map(|(name, serve)| (name, Handler::Standard(serve)));
        let own = spec.interfaces.iter().enumerate().flat_map(|(interface, methods)| {
            let methods = methods.iter().enumerate();
            methods.map(move |(method, &name)| (name, Handler::Process { interface, method }))
        });
        let public = standard::PUBLIC.iter().chain(spec.public.iter().copied().flatten());
        let public: Vec<&str> = public.copied().collect();
        let added = standard.into_iter().chain(own).flat_map(|(name, handler)| {
            let method = Method { handler, is_public: public.contains(&name) };
            endpoints.iter().map(move |endpoint| async move {
                let args = Args::new()
                    .with("xrl", Xrl::new(instance, name, Args::new()).to_string())
                    .with("protocol_name", endpoint.family.to_string())
                    .with("protocol_args", &endpoint.address);
                let results = dialer.finder.call(finder::ADD_XRL, args).await?;
                let keyed = results.text("resolved_xrl_method_name")?;
                target.methods.borrow_mut().insert(keyed.as_bytes().into(), method);
                Ok::<(), Error>(())
            })
        });
        try_join_all(added.collect::<Vec<_>>()).await?;
        // XORP's Finder lacks this method, and lets everybody call everything.
        drop(dialer.finder.call(finder::SET_PUBLIC, named().with("methods", Value::list(public))));
        dialer.finder.call(finder::SET_ENABLED, named().with("enabled", true)).await.map(drop)
    }

    pub fn class(&self) -> &str {
        &self.0.target.class
    }

    /// The name that tells this process from others of its class.
    pub fn instance(&self) -> &str {
        &self.0.instance
    }

    /// Sets what `common/0.1/get_status` reports. It starts as [`Status::Startup`].
    pub fn set_status(&self, status: Status, reason: &str) {
        let current = &mut *self.0.target.status.borrow_mut();
        if current.0 != Status::Shutdown {
            *current = (status, reason.to_owned());
        }
    }

    /// Delivers [`Event::Shutdown`], once, as `common/0.1/shutdown` does.
    pub fn begin_shutdown(&self) {
        self.0.target.begin_shutdown();
    }

    /// Runs a task until this process leaves the router.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.0.target.spawn(task);
    }

    pub(crate) fn shutdown_trigger(&self) -> impl Fn() + use<> {
        let target = Rc::clone(&self.0.target);
        move || target.begin_shutdown()
    }

    /// The way to a class's primary instance, or to one instance.
    pub fn channel(&self, target: &str) -> Channel {
        let mut channels = self.0.channels.borrow_mut();
        if let Some(channel) = channels.get(target) {
            return channel.clone();
        }
        channels.retain(|_, channel| channel.is_in_use());
        let channel = Channel::new(target, Rc::clone(&self.0.dialer));
        channels.insert(target.to_owned(), channel.clone());
        channel
    }

    /// Sends an XRL, resolved or not.
    pub async fn call(&self, xrl: &Xrl) -> Result<Args, Error> {
        if xrl.is_resolved() {
            self.0.dialer.call_resolved(xrl.clone()).await
        } else {
            self.channel(&xrl.target).call_args(&xrl.method, &xrl.args).await
        }
    }

    /// Asks for the birth and death of every instance of `class`, those already running included.
    pub fn watch_class(&self, class: &str) -> Pending<()> {
        self.interest(finder::WATCH_CLASS, "class_name", class)
    }

    pub fn unwatch_class(&self, class: &str) -> Pending<()> {
        self.interest(finder::UNWATCH_CLASS, "class_name", class)
    }

    /// Asks for the birth and death of one instance. Fails if it is not registered.
    pub fn watch_instance(&self, instance: &str) -> Pending<()> {
        self.interest(finder::WATCH_INSTANCE, "instance_name", instance)
    }

    pub fn unwatch_instance(&self, instance: &str) -> Pending<()> {
        self.interest(finder::UNWATCH_INSTANCE, "instance_name", instance)
    }

    /// Watches a target by a name that a caller has given. Only instance names hold an `@`.
    pub fn watch(&self, target: &str) -> Pending<()> {
        if target.contains('@') { self.watch_instance(target) } else { self.watch_class(target) }
    }

    fn interest(&self, method: &str, key: &str, name: &str) -> Pending<()> {
        let args = Args::new().with("requester_instance", self.instance()).with(key, name);
        self.channel(crate::locator::FINDER).call(method, |out| out.put_all(&args), |_| Ok(()))
    }
}

async fn reach_finder(options: &Options) -> Result<TcpStream, JoinError> {
    let start = Instant::now();
    loop {
        match connect_tcp(options.finder).await {
            Ok(stream) => return Ok(stream),
            Err(error) if start.elapsed() >= options.connect_timeout => {
                return Err(JoinError::NoFinder(options.finder, error));
            }
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

/// Serves `finder_client/0.2` until the Finder is gone.
async fn serve_finder(
    mut requests: Requests,
    channels: Channels,
    tunnel: Link,
    target: Rc<Target>,
) {
    requests.serve(|request| handle_request(request, &channels, &tunnel, &target)).await;
    channels.borrow().values().for_each(Channel::forget_target);
    target.notify(Event::FinderLost);
}

fn handle_request(request: Request, channels: &Channels, tunnel: &Link, target: &Target) {
    let args = &request.xrl.args;
    let xrl = || Ok::<Xrl, Error>(args.text("xrl")?.parse()?);
    let done = match request.xrl.method.as_str() {
        finder::HELLO => Ok(()),
        finder::FORGET_TARGET => args.text("target_name").map_err(Error::from).map(|name| {
            channels.borrow().get(name).map(Channel::forget_target);
        }),
        // The Finder names the instance, and we may know it by its class.
        finder::FORGET_XRL => xrl().map(|xrl| {
            channels.borrow().values().for_each(|channel| channel.forget_method(&xrl.method));
        }),
        finder::TUNNEL => match xrl() {
            Ok(xrl) => return dispatch_tunnelled(request, xrl, tunnel, target),
            Err(error) => Err(error),
        },
        _ => Err(Error::new(ErrorCode::NoSuchMethod, "")),
    };
    request.reply(done.map(|()| Args::new()));
}

fn dispatch_tunnelled(request: Request, mut xrl: Xrl, tunnel: &Link, target: &Target) {
    let args = std::mem::take(&mut xrl.args);
    let (completion, pending) = Pending::new(|_| Ok(()));
    tunnel.send(&xrl.to_string(), |out| out.put_all(&args), completion);
    target.spawn(async move {
        let Error { code, note } = pending.await.err().unwrap_or(Error::new(ErrorCode::Okay, ""));
        request.reply(Ok(Args::new().with("xrl_error", code as u32).with("xrl_error_note", note)));
    });
}
