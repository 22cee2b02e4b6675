//! The interface of a protocol's core, which does no I/O and reads no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant, SystemTime};

use ipnet::IpNet;

use crate::frame::{Frame, LinkSockets, VirtualRouter};
use crate::packet::{Packet, Sockets};
use crate::routes::{RedistributedRoute, RouteBatch};
use crate::stream::{StreamCommand, StreamEvent};
use crate::tcp::{self, TcpCommand, TcpEvent};
use crate::{Interfaces, Version, bfd};

/// A protocol's core. The runtime drives one, and the simulator drives many.
///
/// No method may block or run long. Long work is done a slice at a time in [`Self::advance`], with
/// a [`Self::deadline`] that has already come.
pub trait Protocol: Sized + 'static {
    /// The whole configuration, already validated.
    type Config;

    /// Makes a core without a configuration. All its random choices come from `seed`.
    fn new(now: Instant, seed: u64) -> Self;

    /// The peers to listen for under a configuration. The commit fails if that is not possible.
    fn tcp_peers(_config: &Self::Config) -> tcp::Peers {
        tcp::Peers::new()
    }

    /// Puts a configuration into effect. It may be the same as the last.
    fn configure(&mut self, config: Self::Config, cx: &mut Context);

    fn handle(&mut self, event: Event, cx: &mut Context);

    /// Runs the timers that are due. It is called after every other input, and at the deadline.
    fn advance(&mut self, _cx: &mut Context) {}

    /// When [`Self::advance`] next has something to do.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// The next changed routes. It is called only when the RIB can take more, so the core keeps
    /// a set of changed prefixes and a slow RIB gets only the latest route for each.
    fn next_routes(&mut self) -> Option<RouteBatch>;

    /// Whether [`Self::next_routes`] has returned a complete table for a family. The RIB then drops
    /// the routes that it has retained from the process before this one.
    fn has_sent_all_routes(&mut self, version: Version) -> bool;

    /// Takes leave of the neighbours, since the process is about to exit.
    fn stop(&mut self, _cx: &mut Context) -> Shutdown {
        Shutdown::MayRestart
    }
}

/// Whether a stopping protocol is expected back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shutdown {
    /// The RIB retains the routes, if it is configured to.
    MayRestart,
    /// The routes are withdrawn at once.
    Permanent,
}

/// An input to a core.
pub enum Event {
    /// [`Context::interfaces`] has changed.
    InterfacesChanged,
    Packet(Packet),
    Frame(Frame),
    Tcp(TcpEvent),
    Stream(SocketAddr, StreamEvent),
    Bfd {
        peer: bfd::Peer,
        change: bfd::Change,
    },
    /// The RIB has, or does not have, a route for exactly this tracked prefix.
    TrackedRoute {
        network: IpNet,
        is_present: bool,
    },
    /// The protocol that [`Context::await_convergence`] has named has all its routes.
    Converged,
    /// A tracked next hop has an interior route of this metric, or has none.
    NextHop {
        address: IpAddr,
        metric: Option<u32>,
    },
    /// A prefix has this route to redistribute, or no longer has one.
    Redistributed {
        network: IpNet,
        route: Option<RedistributedRoute>,
    },
    /// The RIB begins, or has finished, sending a family's existing routes for redistribution.
    RedistributionDump {
        version: Version,
        is_running: bool,
    },
    /// The forwarding plane has no room for these prefixes, which the protocol has offered.
    NoRoom {
        networks: Vec<IpNet>,
        reason: String,
    },
}

/// How the router keeps forwarding across a restart, for each family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    /// How long routes outlive the process that offered them.
    pub time: [Duration; 2],
    /// Whether the router is forwarding by such routes now.
    pub preserved: [bool; 2],
}

/// An output of a core.
pub(crate) enum Action {
    SetSockets(Sockets),
    Send(Packet),
    SetLinkSockets(LinkSockets),
    SendFrame(Frame),
    SetVirtualRouters(Vec<VirtualRouter>),
    SetBfdSessions(bfd::Sessions),
    TrackRoutes(BTreeSet<IpNet>),
    AwaitConvergence(&'static str),
    Tcp(TcpCommand),
    Stream(SocketAddr, StreamCommand),
    TrackNextHops(BTreeMap<IpAddr, bool>),
    Redistribute(BTreeSet<String>),
}

/// What a core knows of the router, and where it leaves its outputs.
pub struct Context {
    pub now: Instant,
    /// The time of day, for keys and for sequence numbers that have to grow across a restart.
    pub wall_clock: SystemTime,
    pub interfaces: Interfaces,
    /// The RIB's retention, as of the last commit.
    pub retention: Retention,
    actions: Vec<Action>,
}

impl Context {
    pub(crate) fn new(now: Instant) -> Self {
        let (interfaces, retention) = Default::default();
        Self { now, wall_clock: SystemTime::now(), interfaces, retention, actions: Vec::new() }
    }

    pub(crate) fn read_clocks(&mut self) {
        (self.now, self.wall_clock) = (Instant::now(), SystemTime::now());
    }

    /// The wall clock, as the time since 1970.
    pub fn unix_time(&self) -> Duration {
        self.wall_clock.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }

    pub(crate) fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    /// Has these sockets open, and no others.
    pub fn set_sockets(&mut self, sockets: Sockets) {
        self.actions.push(Action::SetSockets(sockets));
    }

    /// Sends a datagram. It is dropped if its socket is not open or the queue to the FEA is full.
    pub fn send(&mut self, packet: Packet) {
        self.actions.push(Action::Send(packet));
    }

    /// Gets [`Event::Frame`] from these sockets, and no others.
    pub fn set_link_sockets(&mut self, sockets: LinkSockets) {
        self.actions.push(Action::SetLinkSockets(sockets));
    }

    /// Sends a frame. It is dropped if the queue to the FEA is full.
    pub fn send_frame(&mut self, frame: Frame) {
        self.actions.push(Action::SendFrame(frame));
    }

    /// Has the router answer and forward for these virtual routers, and no others, until the
    /// process ends. Packets and frames that are sent afterwards wait until that is so.
    pub fn set_virtual_routers(&mut self, routers: Vec<VirtualRouter>) {
        self.actions.push(Action::SetVirtualRouters(routers));
    }

    /// Gets [`Event::Bfd`] for these sessions, and no others.
    pub fn set_bfd_sessions(&mut self, sessions: bfd::Sessions) {
        self.actions.push(Action::SetBfdSessions(sessions));
    }

    /// Gets [`Event::TrackedRoute`] for these few prefixes, and no others.
    pub fn track_routes(&mut self, networks: BTreeSet<IpNet>) {
        self.actions.push(Action::TrackRoutes(networks));
    }

    /// Gets [`Event::Converged`] once, when the protocol with this target says that it has.
    pub fn await_convergence(&mut self, target: &'static str) {
        self.actions.push(Action::AwaitConvergence(target));
    }

    pub fn stream(&mut self, server: SocketAddr, command: StreamCommand) {
        self.actions.push(Action::Stream(server, command));
    }

    pub fn tcp(&mut self, command: TcpCommand) {
        self.actions.push(Action::Tcp(command));
    }

    /// Begins (true) or ceases (false) to get [`Event::NextHop`] for each address. Each beginning
    /// is answered.
    pub fn track_next_hops(&mut self, changes: BTreeMap<IpAddr, bool>) {
        if !changes.is_empty() {
            self.actions.push(Action::TrackNextHops(changes));
        }
    }

    /// Gets [`Event::Redistributed`] for the winning routes of these protocols and no others. The
    /// names are those that policies use, as `Filter::protocols` returns them.
    pub fn redistribute(&mut self, protocols: BTreeSet<String>) {
        self.actions.push(Action::Redistribute(protocols));
    }
}
