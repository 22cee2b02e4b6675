//! RIP as a core of the protocol kit.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use kit::packet::{Packet, SocketOptions};
use kit::policy::Redistributed;
use kit::routes::{OriginTables, RouteBatch};
use kit::{Commits, Context, Event, Handler, Process, Protocol, Shutdown, Timer, Version};
use policy_eval::Compiler;
use rand::SeedableRng;
use rand::rngs::StdRng;
use xrl::metrics::Metrics;
use xrl::{Error, TargetSpec};
use xrl_interfaces::targets;

use crate::config::{Config, PortConfig, PortId};
use crate::port::{Port, all_routers};
use crate::show;
use crate::table::Table;

/// The table counts as complete when no new prefix has arrived for this long.
const LEARNING_TIME: Duration = Duration::from_secs(5);

pub struct Rip<const IPV6: bool> {
    configured: BTreeMap<PortId, PortConfig>,
    /// The ports that are enabled and whose interfaces are up.
    ports: BTreeMap<PortId, Port>,
    table: Table,
    learning: Timer,
    has_learned: bool,
    random: StdRng,
    commits: Commits,
}

impl<const IPV6: bool> Rip<IPV6> {
    const VERSION: Version = if IPV6 { Version::V6 } else { Version::V4 };

    /// Has a running port for each configured one that can run.
    fn follow_interfaces(&mut self, cx: &mut Context) {
        let mut old = std::mem::take(&mut self.ports);
        for (id, config) in self.configured.iter().filter(|(_, config)| !config.disable) {
            let Some(address) = id.source(Self::VERSION, &cx.interfaces) else { continue };
            if IPV6 && self.ports.keys().any(|other| other.interface == id.interface) {
                continue;
            }
            let kept = old.extract_if(id..=id, |_, port| port.address == address).next();
            let mut port = kept.map_or_else(
                || Port::new(id.clone(), config.clone(), address, cx.now),
                |kept| kept.1,
            );
            if port.config != *config {
                if config.passive {
                    port.withdraw_all(&self.table, cx);
                }
                port.config = config.clone();
                port.neighbours.clear();
                port.output.restart(cx.now);
            }
            port.mtu = cx.interfaces.get_up(&id.interface).map_or(0, |one| one.mtu as usize);
            self.ports.insert(id.clone(), port);
        }
        if !old.is_empty() {
            self.table.forget(|path| old.contains_key(&path.port), cx.now);
        }
        for port in old.values_mut() {
            port.withdraw_all(&self.table, cx);
        }

        // The sockets of ports that have just ended stay open for their last packets.
        let ttl = if IPV6 { u8::MAX } else { 1 };
        let options = SocketOptions { groups: [all_routers(Self::VERSION).ip()].into(), ttl };
        let ports = self.ports.values().chain(old.values());
        cx.set_sockets(ports.map(|port| (port.socket(), options.clone())).collect());
    }

    fn receive(&mut self, packet: &Packet, cx: &mut Context) {
        let (from, interface) = (packet.remote.ip(), &packet.socket.interface);
        let is_our_own = cx.interfaces.addresses(interface).any(|own| own.addr() == from)
            || (!IPV6 && cx.interfaces.holding(from).is_some());
        if is_our_own && packet.remote.port() == all_routers(Self::VERSION).port() {
            return;
        }
        let on_interface = self.ports.values_mut().filter(|port| port.id.interface == *interface);
        let Some(port) = on_interface.min_by_key(|port| !port.is_on_link(from)) else { return };

        let prefixes = self.table.destinations.len();
        if let Err(error) = port.receive(packet, &mut self.table, cx) {
            port.counters.drops.record(&error, from, interface, cx.now);
        }
        if self.learning.is_running() && self.table.destinations.len() > prefixes {
            self.learning = Timer::at(cx.now + LEARNING_TIME);
        }
    }
}

impl<const IPV6: bool> Protocol for Rip<IPV6> {
    type Config = Config;

    fn new(_: Instant, seed: u64) -> Self {
        let (configured, ports, learning, has_learned, commits) = Default::default();
        let (table, random) = (Table::new(Self::VERSION), StdRng::seed_from_u64(seed));
        Self { configured, ports, table, learning, has_learned, random, commits }
    }

    fn configure(&mut self, config: Config, cx: &mut Context) {
        self.configured = config.ports;
        let delays = self.configured.values().map(|port| port.deletion_delay);
        self.table.deletion_delay = delays.max().unwrap_or_default();
        if !self.has_learned {
            self.learning = Timer::at(cx.now + LEARNING_TIME);
        }
        self.follow_interfaces(cx);

        if self.table.policies != config.policies {
            Redistributed::subscribe(&config.policies.export, self.table.protocol(), cx);
            self.table.policies = config.policies;
            self.table.select_all(cx.now);
        }
    }

    fn handle(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::InterfacesChanged => self.follow_interfaces(cx),
            Event::Packet(packet) => self.receive(&packet, cx),
            Event::Redistributed { network, route }
                if Version::of(network.addr()) == Self::VERSION =>
            {
                self.table.redistributed.set(network, route);
                self.table.select(network, cx.now);
            }
            _ => {}
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        self.has_learned |= self.learning.fires(cx.now);
        self.table.expire(cx.now);
        for port in self.ports.values_mut() {
            port.transmit(&self.table, &mut self.random, cx);
        }
        self.table.triggered.clear();
    }

    fn deadline(&self) -> Option<Instant> {
        let ports = self.ports.values().map(|port| port.output.next_timer());
        Timer::earliest(ports.chain([self.table.expiry, self.learning])).deadline()
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        self.table.next_routes()
    }

    fn has_sent_all_routes(&mut self, _: Version) -> bool {
        self.has_learned && !self.table.has_routes_for_rib()
    }

    /// Under retention the neighbours keep our routes until those time out, as the RIB keeps theirs.
    fn stop(&mut self, cx: &mut Context) -> Shutdown {
        if !cx.retention.time[Self::VERSION].is_zero() && !self.commits.is_deleted() {
            return Shutdown::MayRestart;
        }
        for port in self.ports.values_mut() {
            port.withdraw_all(&self.table, cx);
        }
        Shutdown::Permanent
    }
}

impl<const IPV6: bool> Process for Rip<IPV6> {
    const ABOUT: &'static str = if IPV6 { "RIPng, for IPv6" } else { "RIP, for IPv4" };
    const SPEC: TargetSpec<'static> = if IPV6 { targets::ripng::SPEC } else { targets::rip::SPEC };
    const HANDLERS: &'static [Handler<Self>] = &[];
    const ORIGIN_TABLES: OriginTables = OriginTables::interior(&["rip"]);
    const FAMILIES: &'static [Version] = &[Self::VERSION];

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        self.commits.names_policies()
    }

    fn validate(&self, policies: &mut Compiler<'_>) -> Result<Config, Error> {
        Config::new(self.commits.candidate()?.unwrap_or_default(), policies)
    }

    fn table(&self, name: &str, now: Instant) -> Option<kit::show::Table> {
        match name {
            "peers" => Some(show::peers(&self.ports, &self.table, now)),
            "routes" => Some(show::routes(&self.table, now)),
            "statistics" => Some(show::statistics(&self.ports)),
            "status" => Some(show::status(&self.configured, &self.ports, now)),
            _ => None,
        }
    }

    fn metrics(&self, metrics: &mut Metrics, now: Instant) {
        show::metrics(&self.ports, &self.table, metrics, now);
    }
}
