use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use kit::packet::{Encapsulation, Packet, Socket, SocketOptions};
use kit::routes::{NextHop, OriginTables, Route, RouteBatch, Safi};
use kit::show::Table;
use kit::{Commits, Context, Event, Handler, Process, Protocol, Version};
use policy_eval::Compiler;
use serde_json::json;
use xrl::metrics::Metrics;
use xrl::{Error, TargetSpec};

use crate::config::Config;

/// The group and the port are those that RFC 4727 sets aside for experiments.
pub const GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(224, 0, 0, 254)), 1021);
const HELLO_INTERVAL: Duration = Duration::from_secs(1);
const HOLD_TIME: Duration = Duration::from_secs(10);

struct LearnedRoute {
    neighbour: IpAddr,
    expires: Instant,
}

#[derive(Default)]
pub struct Hello {
    pub(crate) candidate: Config,
    pub(crate) commits: Commits,
    config: Config,
    next_send: Option<Instant>,
    routes: BTreeMap<Ipv4Net, LearnedRoute>,
    /// The networks whose routes the RIB has yet to get.
    changed: BTreeSet<Ipv4Net>,
}

impl Hello {
    fn socket(&self) -> Socket {
        let (interface, encapsulation) =
            (self.config.interface.clone(), Encapsulation::Udp(GROUP.port()));
        Socket { interface, version: Version::V4, encapsulation }
    }
}

impl Protocol for Hello {
    type Config = Config;

    fn new(_now: Instant, _seed: u64) -> Self {
        Self::default()
    }

    fn configure(&mut self, config: Config, cx: &mut Context) {
        if config.interface != self.config.interface {
            self.changed.extend(std::mem::take(&mut self.routes).into_keys());
        }
        self.config = config;
        self.next_send = Some(cx.now);
        let options = SocketOptions { groups: [GROUP.ip()].into(), ttl: 1 };
        cx.set_sockets([(self.socket(), options)].into());
    }

    fn handle(&mut self, event: Event, cx: &mut Context) {
        let Event::Packet(packet) = event else { return };
        let (neighbour, expires) = (packet.remote.ip(), cx.now + HOLD_TIME);
        let text = String::from_utf8_lossy(&packet.payload);
        for network in text.lines().filter_map(|line| line.parse::<Ipv4Net>().ok()) {
            let old = self.routes.insert(network.trunc(), LearnedRoute { neighbour, expires });
            if old.is_none_or(|old| old.neighbour != neighbour) {
                self.changed.insert(network.trunc());
            }
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        if self.next_send.is_none_or(|at| at > cx.now) {
            return;
        }
        self.next_send = Some(cx.now + HELLO_INTERVAL);

        let lines: Vec<_> = self.config.networks.iter().map(ToString::to_string).collect();
        cx.send(Packet::new(self.socket(), GROUP, lines.join("\n").into()));

        let expired = self.routes.extract_if(.., |_, route| route.expires <= cx.now);
        self.changed.extend(expired.map(|(network, _)| network));
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_send
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        let mut batch = RouteBatch::new(Version::V4, Safi::Unicast);
        for network in std::iter::from_fn(|| self.changed.pop_first()).take(RouteBatch::MAX_ROUTES)
        {
            let group = self.routes.get(&network).and_then(|route| {
                batch.add_group(0, vec![NextHop::on_link(route.neighbour, &self.config.interface)])
            });
            batch.extend([Route { metric: 1, ..Route::new(network.into(), group) }]);
        }
        (!batch.is_empty()).then_some(batch)
    }

    fn has_sent_all_routes(&mut self, _version: Version) -> bool {
        self.changed.is_empty()
    }
}

impl Process for Hello {
    const ABOUT: &'static str = "Announces networks to the neighbours on one link";
    const SPEC: TargetSpec<'static> = crate::targets::hello::SPEC;
    const HANDLERS: &'static [Handler<Self>] = kit::handlers![crate::hello_config_v0_1];
    const ORIGIN_TABLES: OriginTables =
        OriginTables { protocols: &["hello"], exterior: false, multicast: false };

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        false
    }

    fn validate(&self, _policies: &mut Compiler<'_>) -> Result<Config, Error> {
        self.candidate.validate()
    }

    fn table(&self, name: &str, _now: Instant) -> Option<Table> {
        let rows = self.routes.iter().map(|(network, route)| {
            json!({ "network": network.to_string(), "neighbour": route.neighbour.to_string() })
        });
        let columns = [("Network", "network"), ("Neighbour", "neighbour")];
        (name == "routes").then(|| Table::new(&columns, rows))
    }

    fn metrics(&self, metrics: &mut Metrics, _now: Instant) {
        metrics.gauge("hello_routes", "Routes from neighbours.").sample(&[], self.routes.len());
    }
}
