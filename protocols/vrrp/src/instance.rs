//! VRRP as a core of the protocol kit.

use std::collections::BTreeMap;
use std::time::Instant;

use ipnet::IpNet;
use kit::drops::PacketError;
use kit::frame::VirtualRouter;
use kit::packet::{Encapsulation, Packet, Socket, SocketOptions};
use kit::routes::{OriginTables, RouteBatch};
use kit::show::Table;
use kit::{Commits, Context, Event, Handler, Process, Protocol, Shutdown, Timer, Version};
use policy_eval::Compiler;
use xrl::metrics::Metrics;
use xrl::{Error, TargetSpec};
use xrl_interfaces::targets;

use crate::config::{Config, RouterId};
use crate::frames::TTL;
use crate::packet::{Advertisement, PROTOCOL, group};
use crate::router::Router;
use crate::show;

#[derive(Default)]
pub struct Vrrp {
    routers: BTreeMap<RouterId, Router>,
    /// Whether each tracked prefix has a route.
    routes: BTreeMap<IpNet, bool>,
    /// What the FEA was last asked to hold.
    held: Vec<VirtualRouter>,
    commits: Commits,
}

impl Vrrp {
    fn follow(&mut self, cx: &mut Context) {
        for router in self.routers.values_mut() {
            router.follow(&self.routes, cx);
        }
    }

    /// A packet for an identifier that we do not have belongs to other routers on the LAN.
    fn receive(&mut self, packet: &Packet, now: Instant) {
        let (Socket { interface, version, .. }, from) = (&packet.socket, packet.remote.ip());
        let id = RouterId {
            interface: interface.clone(),
            version: *version,
            vrid: packet.payload.get(1).copied().unwrap_or(0),
        };
        let Some(router) = self.routers.get_mut(&id) else { return };

        let decoded = match packet.ttl {
            Some(TTL) => Advertisement::decode(
                &packet.payload,
                from,
                packet.local.unwrap_or(group(*version)),
            ),
            _ => Err(PacketError::new("ttl", "it has crossed a router")),
        };
        if let Err(error) =
            decoded.and_then(|advertisement| router.receive(&advertisement, from, now))
        {
            router.drops.record(&error, from, interface, now);
        }
    }
}

impl Protocol for Vrrp {
    type Config = Config;

    fn new(_: Instant, _seed: u64) -> Self {
        Self::default()
    }

    fn configure(&mut self, Config(configured): Config, cx: &mut Context) {
        for (_, mut gone) in self.routers.extract_if(.., |id, _| !configured.contains_key(id)) {
            gone.shut_down("it has been deleted".to_owned(), cx);
        }
        let tracked =
            configured.values().flat_map(|config| config.track.route.keys().copied()).collect();
        cx.track_routes(tracked);
        let sockets = configured.keys().map(|RouterId { interface, version, .. }| {
            let socket = Socket {
                interface: interface.clone(),
                version: *version,
                encapsulation: Encapsulation::Ip(PROTOCOL),
            };
            (socket, SocketOptions { groups: [group(*version)].into(), ttl: TTL })
        });
        cx.set_sockets(sockets.collect());

        for (id, config) in configured {
            let new = || Router::new(id.clone(), config.clone(), cx.now);
            self.routers.entry(id.clone()).or_insert_with(new).reconfigure(config, cx.now);
        }
        self.follow(cx);
    }

    fn handle(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::InterfacesChanged => self.follow(cx),
            Event::TrackedRoute { network, is_present } => {
                self.routes.insert(network, is_present);
                self.follow(cx);
            }
            Event::Packet(packet)
                if cx
                    .interfaces
                    .addresses(&packet.socket.interface)
                    .all(|own| own.addr() != packet.remote.ip()) =>
            {
                self.receive(&packet, cx.now);
            }
            _ => {}
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        for router in self.routers.values_mut() {
            router.take_over_if_due(cx.now);
        }
        // The addresses must be there before the frames that attract traffic for them.
        let held: Vec<_> =
            self.routers.values().filter_map(|router| router.held(&cx.interfaces)).collect();
        if held != self.held {
            cx.set_virtual_routers(held.clone());
            self.held = held;
        }
        for router in self.routers.values_mut() {
            router.transmit(cx);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        Timer::earliest(self.routers.values().map(Router::next_timer)).deadline()
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        None
    }

    fn has_sent_all_routes(&mut self, _: Version) -> bool {
        true
    }

    /// The FEA removes the addresses when the process has gone, so they outlast the goodbye.
    fn stop(&mut self, cx: &mut Context) -> Shutdown {
        for router in self.routers.values_mut() {
            router.shut_down("the process is stopping".to_owned(), cx);
        }
        Shutdown::Permanent
    }
}

impl Process for Vrrp {
    const ABOUT: &'static str = "The Virtual Router Redundancy Protocol";
    const SPEC: TargetSpec<'static> = targets::vrrp::SPEC;
    const HANDLERS: &'static [Handler<Self>] = &[];
    const ORIGIN_TABLES: OriginTables = OriginTables::NONE;
    const FAMILIES: &'static [Version] = &[];

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        false
    }

    fn validate(&self, _: &mut Compiler<'_>) -> Result<Config, Error> {
        Config::new(self.commits.candidate()?.unwrap_or_default())
    }

    fn table(&self, name: &str, now: Instant) -> Option<Table> {
        (name == "routers").then(|| show::routers(&self.routers, now))
    }

    fn metrics(&self, metrics: &mut Metrics, _: Instant) {
        show::metrics(&self.routers, metrics);
    }
}
