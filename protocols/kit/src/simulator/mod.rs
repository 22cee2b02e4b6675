//! Many cores on virtual links, under a virtual clock. A seed decides every loss and delay, so a
//! run can be repeated.
//!
//! Link `L` is the interface `ethL` of each router on it, and has the subnet `10.L/256.L%256.0/24`.
//! A router also has a link-local address there, and one in `2001:db8:L::/64`. A unicast datagram
//! for another link follows the cores' own routes.

mod delivery;
mod node;
mod policies;
mod random;
mod tcp;
mod topology;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use policy_eval::Compiler;

use crate::frame::VirtualRouter;
use crate::protocol::Action;
use crate::routes::RedistributedRoute;
use crate::{Commits, Context, Event, Process, Protocol, Retention};
pub use node::InstalledRoute;
use node::Node;
pub use random::{ModelRoute, RandomLink, RandomNetwork};
use tcp::TcpLayer;
pub use topology::{Impairments, LinkId, RouterId};
use topology::{Input, Topology};

/// The turns that the cores may take at one instant. More mean that one never comes to rest.
const MAX_TURNS_AT_ONCE: u32 = 1_000_000;

/// Validates a protocol's block as a commit does. Its `export` may name the policy `static`, which
/// redistributes static routes, or `type-1`, which also gives them OSPF's first type of metric.
pub fn validate<P: Process>(block: serde_json::Value) -> Result<P::Config, xrl::Error> {
    let mut core = P::new(Instant::now(), 0);
    *core.commits() = Commits::with_candidate(block);
    core.validate(&mut Compiler::new(&policies::definitions()))
}

pub struct Simulator<P: Protocol> {
    topology: Topology,
    tcp: TcpLayer,
    nodes: Vec<Node<P>>,
    /// The configuration that each router gets again when it restarts.
    configs: BTreeMap<RouterId, P::Config>,
}

impl<P: Protocol<Config: Clone>> Simulator<P> {
    pub fn new(seed: u64) -> Self {
        let (tcp, nodes, configs) = Default::default();
        Self { topology: Topology::new(seed), tcp, nodes, configs }
    }

    /// The virtual time.
    pub fn now(&self) -> Instant {
        self.topology.now
    }

    /// Adds a router without links or a configuration.
    pub fn add_router(&mut self) -> RouterId {
        self.nodes.push(Node::new(self.now(), self.topology.next_seed()));
        RouterId(self.nodes.len() - 1)
    }

    /// Adds a link that is up between up to 254 routers.
    pub fn add_link(&mut self, routers: &[RouterId], impairments: Impairments) -> LinkId {
        let link = self.topology.add_link(routers, impairments);
        self.update_interfaces(link);
        link
    }

    /// A router's IPv4 address on a link that it is on.
    pub fn address(&self, router: RouterId, link: LinkId) -> IpAddr {
        self.topology.address(router, link, crate::Version::V4)
    }

    pub fn core(&self, router: RouterId) -> &P {
        &self.nodes[router.0].core
    }

    /// The unicast routes that a router's core has in its RIB.
    pub fn routes(&self, router: RouterId) -> &BTreeMap<IpNet, InstalledRoute> {
        &self.nodes[router.0].routes
    }

    /// The virtual routers that a router's core is the master of.
    pub fn virtual_routers(&self, router: RouterId) -> &[VirtualRouter] {
        &self.nodes[router.0].virtual_routers
    }

    /// Calls a core directly, as an XRL or an event that is not simulated would.
    pub fn call(&mut self, router: RouterId, call: impl FnOnce(&mut P, &mut Context)) {
        self.turn(router, |node| call(&mut node.core, &mut node.cx));
    }

    /// Sets a router's MTU on a link. A longer frame does not reach it, while IP is fragmented.
    pub fn set_mtu(&mut self, router: RouterId, link: LinkId, mtu: u32) {
        self.topology.link_mut(link).mtus.insert(router, mtu);
        self.update_interfaces(link);
    }

    /// Commits a configuration.
    pub fn configure(&mut self, router: RouterId, config: P::Config) {
        self.configs.insert(router, config.clone());
        self.tcp.listen(router, P::tcp_peers(&config));
        self.turn(router, |node| node.core.configure(config, &mut node.cx));
    }

    /// Gives a router's RIB another protocol's winning route, or takes it away.
    pub fn set_other_route(
        &mut self,
        router: RouterId,
        network: IpNet,
        route: Option<RedistributedRoute>,
    ) {
        self.turn(router, |node| node.set_other_route(network, route));
    }

    /// Gives a router's RIB a static discard route with a metric of 5 and a tag of 7, or takes it away.
    pub fn set_static_route(&mut self, router: RouterId, network: IpNet, is_present: bool) {
        let next_hop = crate::Version::of(network.addr()).unspecified();
        let route = RedistributedRoute { protocol: "static".into(), next_hop, metric: 5, tag: 7 };
        self.set_other_route(router, network, is_present.then_some(route));
    }

    /// Adds routers in a row. Link `N` joins router `N` and the one after it.
    pub fn add_chain<const ROUTERS: usize>(&mut self) -> ([RouterId; ROUTERS], Vec<LinkId>) {
        let routers = std::array::from_fn(|_| self.add_router());
        let links = routers.windows(2).map(|pair| self.add_link(pair, Impairments::default()));
        (routers, links.collect())
    }

    /// Lets this many virtual seconds pass.
    pub fn run_seconds(&mut self, seconds: u64) {
        self.run_for(Duration::from_secs(seconds));
    }

    pub fn set_impairments(&mut self, link: LinkId, impairments: Impairments) {
        self.topology.link_mut(link).impairments = impairments;
    }

    /// Gives a link carrier or takes it away. The TCP connections on a link that goes down fall
    /// silent for good.
    pub fn set_link_up(&mut self, link: LinkId, is_up: bool) {
        self.topology.link_mut(link).is_up = is_up;
        if !is_up {
            self.tcp.silence(link);
        }
        self.update_interfaces(link);
    }

    /// Resets the TCP connections on a link, and tells both ends of each.
    pub fn reset_connections(&mut self, link: LinkId) {
        self.tcp.reset(link, &mut self.topology);
    }

    /// Kills a router's core and starts a new one with the same configuration. Its RIB retains no
    /// routes.
    pub fn restart(&mut self, router: RouterId) {
        self.replace_core(router, Retention::default());
    }

    /// Stops a router's core and starts a new one, as an upgrade does. The RIB retains the routes
    /// for this long, although [`Self::routes`] has only those of the new core.
    pub fn restart_gracefully(&mut self, router: RouterId, retention: Duration) {
        let time = [retention; 2];
        self.call(router, |core, cx| {
            cx.retention.time = time;
            core.stop(cx);
        });
        self.replace_core(router, Retention { time, preserved: [true; 2] });
    }

    fn replace_core(&mut self, router: RouterId, retention: Retention) {
        self.topology.discard_inputs(router);
        self.tcp.close_all(router, &mut self.topology);
        let (now, seed) = (self.now(), self.topology.next_seed());
        self.nodes[router.0].restart(now, seed);
        self.nodes[router.0].cx.retention = retention;

        let interfaces = self.topology.interfaces(router);
        self.turn(router, |node| node.set_interfaces(interfaces));
        if let Some(config) = self.configs.remove(&router) {
            self.configure(router, config);
        }
    }

    /// Lets virtual time pass.
    ///
    /// # Panics
    ///
    /// If the cores keep each other busy without letting any time pass.
    pub fn run_for(&mut self, duration: Duration) {
        let (end, mut turns_at_once) = (self.now() + duration, 0);
        loop {
            let before = self.now();
            let Some((router, input)) = self.topology.next_input(end) else { return };
            turns_at_once = if self.now() == before { turns_at_once + 1 } else { 0 };
            assert!(turns_at_once < MAX_TURNS_AT_ONCE, "{router:?} never comes to rest");
            match input {
                Input::Timer => self.turn(router, |_| {}),
                Input::Packet(packet) => self.turn(router, |node| node.receive(packet)),
                Input::Frame(frame) => self.turn(router, |node| node.receive_frame(frame)),
                Input::Tcp(event) => self.turn(router, |node| node.handle(Event::Tcp(event))),
            }
        }
    }

    fn update_interfaces(&mut self, link: LinkId) {
        for router in self.topology.link(link).routers.clone() {
            let interfaces = self.topology.interfaces(router);
            self.turn(router, |node| node.set_interfaces(interfaces));
        }
    }

    /// Gives a core one input, and carries out all that follows from it.
    fn turn(&mut self, router: RouterId, input: impl FnOnce(&mut Node<P>)) {
        let node = &mut self.nodes[router.0];
        (node.cx.now, node.cx.wall_clock) = (self.topology.now, self.topology.wall_clock());
        input(node);

        let mut packets = Vec::new();
        loop {
            node.core.advance(&mut node.cx);
            let actions = node.cx.take_actions();
            if actions.is_empty() {
                break;
            }
            for action in actions {
                match action {
                    Action::SetSockets(sockets) => node.sockets = sockets,
                    Action::TrackNextHops(changes) => node.track_next_hops(changes),
                    Action::Redistribute(protocols) => node.redistribute(protocols),
                    Action::Tcp(command) => self.tcp.execute(router, command, &mut self.topology),
                    Action::SetLinkSockets(sockets) => node.link_sockets = sockets,
                    Action::SetVirtualRouters(routers) => node.virtual_routers = routers,
                    Action::SendFrame(frame) => delivery::frame(&mut self.topology, router, &frame),
                    Action::Send(mut packet) => {
                        let Some(options) = node.socket(&packet.socket) else { continue };
                        packet.ttl.get_or_insert(options.ttl);
                        packets.push(packet);
                    }
                    Action::SetBfdSessions(_)
                    | Action::TrackRoutes(_)
                    | Action::Stream(..)
                    | Action::AwaitConvergence(_) => {}
                }
            }
        }

        node.install_routes();
        self.topology.set_timer(router, node.core.deadline());
        for packet in packets {
            delivery::packet(&mut self.topology, &self.nodes, router, packet);
        }
    }
}

impl<P: Process> Simulator<P> {
    /// The rows of one of a router's `show` tables.
    pub fn rows(&self, router: RouterId, table: &str) -> Vec<serde_json::Value> {
        let table = self.nodes[router.0].core.table(table, self.topology.now);
        table.map(|table| table.rows().to_vec()).unwrap_or_default()
    }

    /// The lines below the rows of one of a router's `show` tables.
    pub fn notes(&self, router: RouterId, table: &str) -> String {
        let table = self.nodes[router.0].core.table(table, self.topology.now);
        table.map(|table| table.notes().join("\n")).unwrap_or_default()
    }
}
