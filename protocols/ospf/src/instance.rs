//! OSPF as a core of the protocol kit.

use std::time::{Duration, Instant};

use kit::policy::Redistributed;
use kit::routes::{OriginTables, RouteBatch};
use kit::show::Table;
use kit::{Commits, Context, Event, Handler, Process, Protocol, Shutdown, Timer, Version, bfd};
use policy_eval::Compiler;
use xrl::metrics::Metrics;
use xrl::{Error, TargetSpec};
use xrl_interfaces::targets;

use crate::config::Config;
use crate::database::Scope;
use crate::domain::Domain;
use crate::origination::Origination;
use crate::routing::{self, Routing};
use crate::{restart, show};

pub struct Ospf<const IPV6: bool> {
    domain: Domain,
    routing: Routing,
    origination: Origination,
    /// When the first configuration arrived.
    started: Option<Instant>,
    /// This runs until every neighbour has had a dead interval in which to be heard.
    discovery: Timer,
    /// This runs during a graceful restart of ours.
    grace_period: Timer,
    /// This runs while the router announces itself as a stub router after its start.
    startup_stub: Timer,
    /// The time of the last call, which is the deadline while work is pending.
    now: Instant,
    commits: Commits,
}

impl<const IPV6: bool> Ospf<IPV6> {
    const VERSION: Version = if IPV6 { Version::V6 } else { Version::V4 };

    fn follow_devices(&mut self, cx: &mut Context) {
        self.domain.follow_devices(&self.routing.virtual_links(), cx);
    }

    /// Leaves the network, and forgets all but the configuration and the routes of other protocols.
    fn reset(&mut self, cx: &mut Context) {
        self.domain.leave(cx);
        self.routing.offer_all();
        let (config, for_rib) =
            (std::mem::take(&mut self.domain.config), std::mem::take(&mut self.routing.for_rib));
        let redistributed = std::mem::take(&mut self.origination.externals.redistributed);

        (self.domain, self.routing, self.origination) =
            (Domain::new(Self::VERSION), Routing::default(), Origination::default());
        (self.routing.for_rib, self.origination.externals.redistributed) = (for_rib, redistributed);
        self.domain.configure(config);
        self.grace_period.stop();
    }

    fn start(&mut self, cx: &mut Context) {
        self.started = Some(cx.now);
        let dead_intervals =
            self.domain.config.interfaces.values().map(|one| one.settings.router_dead_interval);
        self.discovery = Timer::at(cx.now + dead_intervals.max().unwrap_or_default());

        let period = cx.retention.time[Self::VERSION];
        if cx.retention.preserved[Self::VERSION] && !period.is_zero() {
            tracing::info!("restarting gracefully");
            (self.domain.is_restarting, self.grace_period) = (true, Timer::at(cx.now + period));
            restart::announce(&mut self.domain, period, cx);
        }
    }

    fn is_stub_router(&self) -> bool {
        self.domain
            .config
            .stub_router
            .is_some_and(|one| one.on_startup.is_none() || self.startup_stub.is_running())
    }

    /// Passes what has changed in the domain on to the routes and to our own LSAs.
    fn follow_changes(&mut self, cx: &mut Context) {
        let changes = std::mem::take(&mut self.domain.database.changes);
        let has_new_link_lsa =
            changes.iter().any(|change| matches!(change.key.scope, Scope::Link(_)));
        self.routing.note_changes(changes, &self.domain, cx.now);
        if self.domain.take_changed() | self.startup_stub.fires(cx.now) | has_new_link_lsa {
            self.origination.update_links(&self.domain, self.is_stub_router());
            self.routing.backoff.event(&self.domain.config.spf_delay, cx.now);
            cx.set_bfd_sessions(self.domain.bfd_sessions());
        }
    }

    fn end_restart_if_due(&mut self, now: Instant) {
        let is_ready =
            self.routing.is_settled() && self.origination.externals.is_complete(&self.domain);
        if self.grace_period.fires(now) {
            tracing::warn!("the grace period is over, and not every adjacency is back");
        } else if is_ready && restart::is_complete(&self.domain, !self.discovery.is_running()) {
            tracing::info!("the graceful restart is complete");
        } else {
            return;
        }
        self.grace_period.stop();
        self.domain.is_restarting = false;
        self.origination.review_all(&self.domain);
    }
}

impl<const IPV6: bool> Protocol for Ospf<IPV6> {
    type Config = Config;

    fn new(now: Instant, _seed: u64) -> Self {
        let (routing, origination, started, discovery, grace_period, startup_stub, commits) =
            Default::default();
        let domain = Domain::new(Self::VERSION);
        Self {
            domain,
            routing,
            origination,
            started,
            discovery,
            grace_period,
            startup_stub,
            now,
            commits,
        }
    }

    fn configure(&mut self, config: Config, cx: &mut Context) {
        let old = &self.domain.config;
        if (old.router_id, old.instance) != (config.router_id, config.instance) {
            self.reset(cx);
        }
        let old = &self.domain.config;
        if old.policies.import != config.policies.import {
            self.routing.offer_all();
        }
        Redistributed::subscribe(&config.policies.export, routing::protocol(Self::VERSION), cx);
        let on_startup = config.stub_router.and_then(|one| one.on_startup).unwrap_or(0);
        self.startup_stub =
            Timer::at(self.started.unwrap_or(cx.now) + Duration::from_secs(on_startup.into()));

        self.domain.configure(config);
        self.follow_devices(cx);
        self.routing.externals.recalculate_all();
        self.origination.externals.review_all(&self.domain);
        self.origination.review_all(&self.domain);
        if self.started.is_none() {
            self.start(cx);
        }
    }

    fn handle(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::InterfacesChanged => self.follow_devices(cx),
            Event::Packet(packet) => self.domain.receive(&packet, cx),
            Event::Bfd { peer, change: bfd::Change::Down } => self.domain.bfd_failed(&peer),
            Event::Redistributed { network, route }
                if Version::of(network.addr()) == Self::VERSION =>
            {
                self.origination.externals.redistributed.set(network, route);
                self.origination.review_externals([network]);
            }
            Event::RedistributionDump { version, is_running } => {
                self.origination.externals.redistributed.set_dumping(version, is_running);
            }
            _ => {}
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        self.now = cx.now;
        self.discovery.fires(cx.now);
        self.domain.advance(cx);
        self.follow_changes(cx);

        if self.routing.backoff.timer.fires(cx.now) {
            let virtual_links = self.routing.virtual_links();
            self.routing.calculate(&self.domain, cx.now);
            self.origination.update_summaries(&self.domain, &self.routing);
            if self.routing.virtual_links() != virtual_links {
                self.follow_devices(cx);
            }
        }
        self.origination.review_externals(self.routing.calculate_externals(&self.domain, cx.now));
        if self.domain.is_restarting {
            self.end_restart_if_due(cx.now);
        }
        self.origination.advance(&mut self.domain, &self.routing, cx.now);

        // This sends what has just been originated.
        self.domain.advance(cx);
        self.follow_changes(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        let parts = [
            self.routing.next_timer(self.now),
            self.origination.next_timer(self.now),
            self.domain.next_timer(self.now),
        ];
        Timer::earliest(parts.into_iter().chain([
            self.discovery,
            self.grace_period,
            self.startup_stub,
        ]))
        .deadline()
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        if self.domain.is_restarting { None } else { self.routing.next_routes(&self.domain) }
    }

    fn has_sent_all_routes(&mut self, _: Version) -> bool {
        let has_heard_all =
            self.started.is_some() && !self.discovery.is_running() && !self.domain.is_restarting;
        has_heard_all && self.routing.is_settled() && self.routing.for_rib.is_empty()
    }

    fn stop(&mut self, cx: &mut Context) -> Shutdown {
        let period = cx.retention.time[Self::VERSION];
        if period.is_zero() || self.commits.is_deleted() {
            self.domain.leave(cx);
            return Shutdown::Permanent;
        }
        restart::announce(&mut self.domain, period, cx);
        Shutdown::MayRestart
    }
}

impl<const IPV6: bool> Process for Ospf<IPV6> {
    const ABOUT: &'static str =
        if IPV6 { "OSPF version 3, for IPv6" } else { "OSPF version 2, for IPv4" };
    const SPEC: TargetSpec<'static> =
        if IPV6 { targets::ospfv3::SPEC } else { targets::ospfv2::SPEC };
    const HANDLERS: &'static [Handler<Self>] = &[];
    const ORIGIN_TABLES: OriginTables = OriginTables::interior(&["ospf"]);
    const FAMILIES: &'static [Version] = &[Self::VERSION];

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        self.commits.names_policies()
    }

    fn validate(&self, policies: &mut Compiler<'_>) -> Result<Config, Error> {
        self.commits.candidate::<Config>()?.unwrap_or_default().complete(Self::VERSION, policies)
    }

    fn table(&self, name: &str, now: Instant) -> Option<Table> {
        match name {
            "neighbors" => Some(show::neighbours(&self.domain, now)),
            "interfaces" => Some(show::interfaces(&self.domain, now)),
            "database" => Some(show::database(&self.domain, now)),
            "summary" => Some(show::summary(&self.domain)),
            "routes" => Some(show::routes(&self.domain, &self.routing)),
            _ => None,
        }
    }

    fn clear(&mut self, name: &str, cx: &mut Context) -> bool {
        if name == "database" {
            self.reset(cx);
            self.follow_devices(cx);
        }
        name == "database"
    }

    fn metrics(&self, metrics: &mut Metrics, _: Instant) {
        show::metrics(&self.domain, &self.routing, metrics);
    }
}
