//! The event loop that joins a core to the rest of the router.
//!
//! It follows XORP's rules for failures: the process takes leave of its neighbours and exits when
//! the Finder, the RIB or the FEA is gone, and the router manager starts it again.

mod arguments;
mod bfd;
mod check;
mod classic_rib;
mod connections;
mod fea_client;
mod inbox;
mod inspection;
mod packet_io;
mod redistribution;
mod rib;
mod streams;
mod tcp_options;
mod tracked_routes;
mod udp;
mod unmanaged;
mod watcher;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail};
use clap::{CommandFactory, FromArgMatches};
use futures_util::future::OptionFuture;
use policy_eval::{Compiler, Definitions};
use xrl::process::{FinderLost, Tasks};
use xrl::{Calls, Error, Events, Instance, Router, Status};
use xrl_interfaces::{fea_ifmgr_mirror_v0_1 as mirror, ifmgr_replicator_v0_1 as replicator};

use crate::process::CommitReply;
use crate::protocol::Action;
use crate::{Commits, Context, Event, Handler, Interfaces, Process, Retention, Shutdown};
use connections::Connections;
use inbox::Inbox;
use inspection::Inspector;
use packet_io::PacketIo;
use rib::RibClient;
use udp::OwnSockets;
use watcher::Watchers;

const RIB: &str = "rib";
const FEA: &str = "fea";
/// How long a stopping process waits for the RIB and the FEA to take its last calls.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(clap::Parser)]
#[command(version, about = None, long_about = None)]
struct ProtocolFlags {
    /// Validate the configuration whose XRLs are on standard input, one on a line, and exit
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    process: xrl::process::Flags,
}

/// The whole `main` of a protocol's program.
pub fn main<P: Process>() -> ExitCode {
    let matches = ProtocolFlags::command().name(P::SPEC.class).about(P::ABOUT).get_matches();
    let flags = ProtocolFlags::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    if flags.check {
        return check::main::<P>();
    }
    xrl::process::run_with(&flags.process, P::SPEC, P::PRIVILEGES, run::<P>)
}

/// Runs a protocol as a target that has already joined the Finder, until it is told to stop.
pub async fn run<P: Process>(router: Router, mut events: Events) -> anyhow::Result<()> {
    let mut runtime = Runtime::<P>::start(router).await?;
    let outcome = runtime.serve(&mut events).await;
    runtime.stop().await;
    outcome
}

struct Runtime<P> {
    router: Router,
    core: P,
    cx: Context,
    inbox: Inbox,
    rib: Option<RibClient>,
    fea: Option<Instance>,
    /// The FEA has been asked for its interfaces, and has yet to send them.
    awaits_interfaces: bool,
    is_ready: bool,
    connections: Connections,
    packets: PacketIo,
    own_sockets: OwnSockets,
    watchers: Watchers,
    commits: Tasks<Self>,
}

impl<P: Process> Runtime<P> {
    async fn start(router: Router) -> anyhow::Result<Self> {
        for methods in P::SPEC.interfaces {
            let is_served = Handler::find(P::HANDLERS, methods).is_some()
                || Handler::find(Inbox::HANDLERS, methods).is_some()
                || Handler::find(Commits::HANDLERS, methods).is_some()
                || inspection::serves(methods);
            anyhow::ensure!(is_served, "the protocol lists no handler for {methods:?}");
        }

        // The FEA is watched first, so that its birth is known before the RIB's makes us ready.
        if P::SPEC.interfaces.contains(&mirror::METHODS) {
            router.watch_class(FEA).await?;
        }
        router.watch_class(RIB).await?;

        let (now, seed) = (Instant::now(), u64::from_str_radix(&xrl::random_key()?[..16], 16)?);
        let packets = PacketIo::start(&router, FEA);
        Ok(Self {
            core: P::new(now, seed),
            cx: Context::new(now),
            inbox: Inbox::new(packets.udp_sockets()),
            rib: None,
            fea: None,
            awaits_interfaces: false,
            is_ready: false,
            connections: Connections::new(),
            packets,
            own_sockets: OwnSockets::default(),
            watchers: Watchers::start(&router),
            commits: Tasks::default(),
            router,
        })
    }

    async fn serve(&mut self, events: &mut Events) -> anyhow::Result<()> {
        loop {
            let timer = OptionFuture::from(self.core.deadline().map(sleep_until));
            let rib_reply = OptionFuture::from(self.rib.as_mut().map(RibClient::next_reply));
            tokio::select! {
                event = events.next() => match event {
                    xrl::Event::Calls(calls) => self.dispatch(calls),
                    xrl::Event::Birth(instance) => self.on_birth(instance).await?,
                    xrl::Event::Death(instance) => self.on_death(&instance)?,
                    xrl::Event::Shutdown => return Ok(()),
                    xrl::Event::FinderLost => return Err(FinderLost.into()),
                },
                event = self.connections.next(&self.cx.interfaces) => self.deliver(Event::Tcp(event)),
                Some(event) = self.watchers.events.recv() => self.deliver(event),
                () = self.own_sockets.readable() => {}
                work = self.commits.next() => work(self)?,
                // After a failure our routes and the RIB's would differ, so it ends the process.
                Some(reply) = rib_reply => reply.context("a call to the RIB failed")?,
                Some(()) = timer => {}
            }
            self.advance();
        }
    }

    fn dispatch(&mut self, calls: Calls) {
        calls.serve(|call| {
            let methods = P::SPEC.interfaces[call.interface];
            if let Some(handler) = Handler::find(P::HANDLERS, methods) {
                (handler.dispatch)(&mut self.core, call);
            } else if let Some(handler) = Handler::find(Inbox::HANDLERS, methods) {
                (handler.dispatch)(&mut self.inbox, call);
            } else if let Some(handler) = Handler::find(Commits::HANDLERS, methods) {
                (handler.dispatch)(self.core.commits(), call);
            } else {
                Inspector { core: &mut self.core, cx: &mut self.cx }.dispatch(methods, call);
            }
        });

        if let Some(tree) = self.inbox.take_interfaces() {
            self.awaits_interfaces = false;
            self.cx.interfaces = Interfaces(tree);
            self.packets.follow(&self.cx.interfaces);
            self.deliver(Event::InterfacesChanged);
        }
        for event in self.inbox.take_events() {
            self.deliver(event);
        }
        for reply in self.core.commits().take() {
            self.begin_commit(reply);
        }
    }

    async fn on_birth(&mut self, instance: Instance) -> anyhow::Result<()> {
        if instance.class == RIB && self.rib.is_none() {
            let joined =
                RibClient::join(&self.router, instance, P::ORIGIN_TABLES, P::FAMILIES).await;
            self.rib = Some(joined.context("the RIB refused us")?);
        } else if instance.class == FEA && self.fea.is_none() {
            let fea = replicator::Client::new(&self.router, &instance.name);
            let registered = fea.register_ifmgr_mirror(self.router.instance()).await;
            registered.context("cannot follow the FEA's interfaces")?;
            (self.fea, self.awaits_interfaces) = (Some(instance), true);
        }
        Ok(())
    }

    fn on_death(&mut self, instance: &Instance) -> anyhow::Result<()> {
        if self.rib.take_if(|rib| rib.instance == *instance).is_some() {
            bail!("the RIB has died");
        }
        if self.fea.as_ref() == Some(instance) {
            bail!("the FEA has died");
        }
        Ok(())
    }

    /// Fetches what a commit needs from other processes, and then finishes it.
    fn begin_commit(&mut self, reply: CommitReply) {
        let (router, uses_policies) = (self.router.clone(), self.core.uses_policies());
        let retention = self.rib.as_ref().map(RibClient::retention);
        let fetch = async move {
            let retention = retention.ok_or_else(|| Error::failed("there is no RIB"))?.await?;
            let definitions = if uses_policies {
                Definitions::fetch(&router).await?
            } else {
                Definitions::default()
            };
            Ok::<_, Error>((definitions, retention))
        };
        self.commits.after(fetch, |runtime, fetched| {
            let outcome =
                fetched.and_then(|(policies, retention)| runtime.commit(&policies, retention));
            // The caller may have gone.
            drop(reply.send(outcome));
            Ok(())
        });
    }

    fn commit(&mut self, policies: &Definitions, retention: Retention) -> Result<(), Error> {
        let config = self.core.validate(&mut Compiler::new(policies))?;
        let listening = self.connections.configure(P::tcp_peers(&config));
        listening.map_err(|error| Error::failed(format_args!("{error:#}")))?;

        self.cx.read_clocks();
        self.cx.retention = retention;
        self.core.configure(config, &mut self.cx);
        self.execute_actions();
        Ok(())
    }

    fn deliver(&mut self, event: Event) {
        self.cx.read_clocks();
        self.core.handle(event, &mut self.cx);
    }

    /// Lets the core do what the last event has made necessary, and passes on its outputs.
    fn advance(&mut self) {
        // A packet that is waiting comes before the timer that it would have restarted.
        for packet in self.own_sockets.receive(&self.cx.interfaces) {
            self.deliver(Event::Packet(packet));
        }
        self.cx.read_clocks();
        self.core.advance(&mut self.cx);
        self.execute_actions();

        let Some(rib) = &mut self.rib else { return };
        rib.feed(&mut self.core);
        if !self.awaits_interfaces && !std::mem::replace(&mut self.is_ready, true) {
            self.router.set_status(Status::Ready, "");
        }
    }

    fn execute_actions(&mut self) {
        for action in self.cx.take_actions() {
            match (action, &mut self.rib) {
                (Action::Tcp(command), _) => self.connections.execute(command),
                (Action::Send(packet), _) if self.own_sockets.has(&packet.socket) => {
                    self.own_sockets.send(&packet, &self.cx.interfaces);
                }
                (Action::Send(packet), _) => self.packets.send(packet),
                (Action::SendFrame(frame), _) => self.packets.send_frame(frame),
                (Action::SetSockets(sockets), _) => {
                    self.own_sockets.set(&sockets);
                    self.packets.set(sockets, &self.cx.interfaces);
                }
                (Action::SetLinkSockets(sockets), _) => {
                    self.packets.set_link_sockets(sockets, &self.cx.interfaces);
                }
                (Action::SetVirtualRouters(routers), _) => {
                    self.packets.set_virtual_routers(routers);
                }
                (Action::SetBfdSessions(sessions), _) => self.watchers.set_bfd_sessions(sessions),
                (Action::AwaitConvergence(target), _) => {
                    self.watchers.await_convergence(&self.router, target);
                }
                (Action::Stream(server, command), _) => self.watchers.stream(server, command),
                (Action::TrackRoutes(networks), _) => self.watchers.track_routes(networks),
                (Action::TrackNextHops(changes), Some(rib)) => rib.track_next_hops(changes),
                (Action::Redistribute(protocols), Some(rib)) => {
                    if let Some(wanted) = self.inbox.set_redistributed(protocols) {
                        rib.subscribe(&wanted);
                    }
                }
                // A core is configured only once there is a RIB, and stops when that is gone.
                (Action::TrackNextHops(_) | Action::Redistribute(_), None) => {}
            }
        }

        // A new subscription has events of its own, to which the core may respond.
        let events = self.inbox.take_events();
        if !events.is_empty() {
            for event in events {
                self.deliver(event);
            }
            self.execute_actions();
        }
    }

    async fn stop(mut self) {
        self.cx.read_clocks();
        let shutdown = self.core.stop(&mut self.cx);
        self.execute_actions();

        let last_calls = async {
            self.packets.drain().await;
            if let Some(rib) = self.rib.as_ref().filter(|_| shutdown == Shutdown::Permanent) {
                drop(rib.delete_tables().await);
            }
        };
        drop(tokio::time::timeout(STOP_TIMEOUT, last_calls).await);
        self.connections.drain().await;
    }
}

/// For a deadline that has come, it only lets the other tasks run: a timer would cost a millisecond.
async fn sleep_until(deadline: Instant) {
    if deadline <= Instant::now() {
        tokio::task::yield_now().await;
    } else {
        tokio::time::sleep_until(deadline.into()).await;
    }
}
