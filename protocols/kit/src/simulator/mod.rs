//! Many cores on virtual links, under a virtual clock. A seed decides every loss and delay, so a
//! run can be repeated.
//!
//! Link `L` is the interface `ethL` of each router on it, and has the subnet `10.L/256.L%256.0/24`.
//! A router also has an IPv6 link-local address there. Nothing is forwarded between links.

mod node;
mod tcp;
mod topology;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use ipnet::IpNet;

use crate::packet::{Encapsulation, Packet, Socket};
use crate::protocol::Action;
use crate::routes::RedistributedRoute;
use crate::{Event, Protocol};
pub use node::InstalledRoute;
use node::Node;
use tcp::TcpLayer;
pub use topology::{Impairments, LinkId, RouterId};
use topology::{Input, Topology};

/// The turns that the cores may take at one instant. More mean that one never comes to rest.
const MAX_TURNS_AT_ONCE: u32 = 1_000_000;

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
        self.topology.discard_inputs(router);
        self.tcp.close_all(router, &mut self.topology);
        let (now, seed) = (self.now(), self.topology.next_seed());
        self.nodes[router.0].restart(now, seed);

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
        node.cx.now = self.topology.now;
        input(node);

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
                    Action::Send(packet) if node.sockets.contains_key(&packet.socket) => {
                        transmit(&mut self.topology, router, &packet);
                    }
                    Action::Send(_) => {}
                }
            }
        }

        node.install_routes();
        self.topology.set_timer(router, node.core.deadline());
    }
}

/// Sends a datagram to the routers on its link that it is addressed to.
fn transmit(topology: &mut Topology, sender: RouterId, packet: &Packet) {
    let Some(link) = topology.link_named(sender, &packet.socket.interface) else { return };
    let (version, destination) = (packet.socket.version, packet.remote.ip());
    let (source_port, encapsulation) = match packet.socket.encapsulation {
        Encapsulation::Udp(port) => (port, Encapsulation::Udp(packet.remote.port())),
        raw @ Encapsulation::Ip(_) => (0, raw),
    };
    let arriving = Packet {
        socket: Socket { encapsulation, ..packet.socket.clone() },
        remote: SocketAddr::new(topology.address(sender, link, version), source_port),
        payload: packet.payload.clone(),
    };

    for receiver in topology.link(link).routers.clone() {
        let is_addressed =
            destination.is_multicast() || destination == topology.address(receiver, link, version);
        if receiver != sender && is_addressed && !topology.loses_packet(link) {
            let arrival = topology.arrival_time(link);
            topology.schedule(arrival, receiver, Input::Packet((destination, arriving.clone())));
        }
    }
}
