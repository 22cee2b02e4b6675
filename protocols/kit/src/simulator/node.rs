//! One simulated router: a core, and a model of the RIB and the sockets around it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;

use crate::frame::{Frame, LinkSockets, VirtualRouter};
use crate::packet::{Packet, Socket, SocketOptions, Sockets};
use crate::routes::{NextHop, RedistributedRoute, Safi};
use crate::{Context, Event, Interfaces, Protocol, Version};

/// A route that a core has given to its RIB.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InstalledRoute {
    pub next_hops: Vec<NextHop>,
    pub metric: u32,
    pub tag: u32,
}

pub(super) struct Node<P> {
    pub core: P,
    pub cx: Context,
    pub sockets: Sockets,
    pub link_sockets: LinkSockets,
    pub virtual_routers: Vec<VirtualRouter>,
    pub routes: BTreeMap<IpNet, InstalledRoute>,
    /// The tracked next hops, each with the metric that the core was last told.
    next_hops: BTreeMap<IpAddr, Option<u32>>,
    /// The winning routes of the router's other protocols.
    other_routes: BTreeMap<IpNet, RedistributedRoute>,
    redistributed: BTreeSet<String>,
}

impl<P: Protocol> Node<P> {
    pub(super) fn new(now: Instant, seed: u64) -> Self {
        let (sockets, routes, next_hops, other_routes, redistributed) = Default::default();
        let (core, cx) = (P::new(now, seed), Context::new(now));
        let (link_sockets, virtual_routers) = Default::default();
        Self {
            core,
            cx,
            sockets,
            link_sockets,
            virtual_routers,
            routes,
            next_hops,
            other_routes,
            redistributed,
        }
    }

    pub(super) fn restart(&mut self, now: Instant, seed: u64) {
        *self =
            Self { other_routes: std::mem::take(&mut self.other_routes), ..Self::new(now, seed) };
    }

    pub(super) fn handle(&mut self, event: Event) {
        self.core.handle(event, &mut self.cx);
    }

    /// Gives the core a datagram, if it has a socket that would get it.
    pub(super) fn receive(&mut self, packet: Packet) {
        let Some(options) = self.socket(&packet.socket) else { return };
        let is_member =
            packet.local.is_none_or(|to| !to.is_multicast() || options.groups.contains(&to));
        if is_member && self.cx.interfaces.is_up(&packet.socket.interface) {
            self.handle(Event::Packet(packet));
        }
    }

    pub(super) fn receive_frame(&mut self, frame: Frame) {
        let Some(groups) = self.link_sockets.get(&frame.socket) else { return };
        let Some(interface) = self.cx.interfaces.get_up(&frame.socket.interface) else { return };
        if frame.destination == interface.mac || groups.contains(&frame.destination) {
            self.handle(Event::Frame(frame));
        }
    }

    /// The options of the open socket that serves this one.
    pub(super) fn socket(&self, socket: &Socket) -> Option<&SocketOptions> {
        self.sockets.get(socket).or_else(|| self.sockets.get(&socket.unbound()))
    }

    /// The first next hop of the core's longest route to an address.
    pub(super) fn next_hop(&self, to: IpAddr) -> Option<&NextHop> {
        let matching = self.routes.iter().filter(|(network, _)| network.contains(&to));
        matching.max_by_key(|(network, _)| network.prefix_len())?.1.next_hops.first()
    }

    pub(super) fn set_interfaces(&mut self, interfaces: Interfaces) {
        self.cx.interfaces = interfaces;
        self.handle(Event::InterfacesChanged);
        for (address, told) in self.next_hops.clone() {
            if self.resolve(address) != told {
                self.report_next_hop(address);
            }
        }
    }

    /// A next hop is reachable if it is another router's address on a link that is up.
    fn resolve(&self, address: IpAddr) -> Option<u32> {
        let interfaces = &self.cx.interfaces;
        let up = interfaces.0.keys().filter(|name| interfaces.is_up(name));
        let mut networks = up.flat_map(|name| interfaces.addresses(name));
        networks.any(|net| net.contains(&address) && net.addr() != address).then_some(0)
    }

    fn report_next_hop(&mut self, address: IpAddr) {
        let metric = self.resolve(address);
        self.next_hops.insert(address, metric);
        self.handle(Event::NextHop { address, metric });
    }

    pub(super) fn track_next_hops(&mut self, changes: BTreeMap<IpAddr, bool>) {
        for (address, is_wanted) in changes {
            if is_wanted {
                self.report_next_hop(address);
            } else {
                self.next_hops.remove(&address);
            }
        }
    }

    pub(super) fn set_other_route(&mut self, network: IpNet, route: Option<RedistributedRoute>) {
        match route {
            Some(route) => self.other_routes.insert(network, route),
            None => self.other_routes.remove(&network),
        };
        self.report_other_route(network);
    }

    fn report_other_route(&mut self, network: IpNet) {
        let is_wanted = |route: &&RedistributedRoute| self.redistributed.contains(&*route.protocol);
        let route = self.other_routes.get(&network).filter(is_wanted).cloned();
        self.handle(Event::Redistributed { network, route });
    }

    pub(super) fn redistribute(&mut self, protocols: BTreeSet<String>) {
        if protocols == self.redistributed {
            return;
        }
        self.redistributed = protocols;
        self.report_dump(true);
        for network in self.other_routes.keys().copied().collect::<Vec<_>>() {
            self.report_other_route(network);
        }
        self.report_dump(false);
    }

    fn report_dump(&mut self, is_running: bool) {
        for version in Version::BOTH {
            self.handle(Event::RedistributionDump { version, is_running });
        }
    }

    pub(super) fn install_routes(&mut self) {
        let batches = std::iter::from_fn(|| self.core.next_routes());
        for batch in batches.filter(|batch| batch.safi == Safi::Unicast) {
            for route in &batch.routes {
                let Some(group) = batch.group(route) else {
                    self.routes.remove(&route.network);
                    continue;
                };
                let (next_hops, metric, tag) = (group.next_hops.clone(), route.metric, route.tag);
                self.routes.insert(route.network, InstalledRoute { next_hops, metric, tag });
            }
        }
    }
}
