//! IS-IS as a core of the protocol kit.

use std::time::{Duration, Instant};

use kit::policy::Redistributed;
use kit::routes::{OriginTables, RouteBatch};
use kit::show::Table;
use kit::{Commits, Context, Event, Handler, Process, Protocol, Shutdown, Timer, Version, bfd};
use policy_eval::Compiler;
use xrl::metrics::Metrics;
use xrl::{Error, TargetSpec};
use xrl_interfaces::targets;

use crate::config::{Config, Overload};
use crate::domain::Domain;
use crate::origination::Origination;
use crate::routing::{PROTOCOL, Routing};
use crate::show;
use crate::wire::{Level, Levels};

/// After a start, the database counts as complete when no LSP has arrived for this long.
const QUIET_TIME: Duration = Duration::from_secs(2);
/// A graceful restart ends after this at the latest, even in a network that is never quiet.
const LONGEST_RESTART: Duration = Duration::from_mins(1);

#[derive(Default)]
pub struct Isis {
    domain: Domain,
    routing: Routing,
    origination: Origination,
    /// When the first configuration arrived.
    started: Option<Instant>,
    /// During a graceful restart, when to look again whether that is over.
    restart_check: Timer,
    /// This runs while the overload bit is set after a start.
    startup_overload: Timer,
    has_bgp_converged: bool,
    commits: Commits,
}

impl Isis {
    /// Leaves the network, and forgets the circuits and the databases.
    fn reset(&mut self, cx: &mut Context) {
        self.domain.leave(cx);
        let config = std::mem::take(&mut self.domain.config);
        self.domain = Domain::default();
        self.domain.config = config;
        self.restart_check.stop();
    }

    fn is_overloaded(&self) -> bool {
        self.domain.config.overload.is_some_and(|overload| {
            let is_starting = self.startup_overload.is_running()
                && !(overload.wait_for_bgp && self.has_bgp_converged);
            overload.limit().is_none() || is_starting
        })
    }

    fn review_own_lsps(&mut self, now: Instant) {
        self.origination.backoff.event(&self.domain.config.spf_delay, now);
    }

    fn review_routes(&mut self, now: Instant) {
        self.routing.backoff.event(&self.domain.config.spf_delay, now);
    }

    /// Passes what has changed in the domain on to the routes and to our own LSPs.
    fn follow_changes(&mut self, cx: &mut Context) {
        let has_changed = self.domain.take_changed();
        if has_changed {
            cx.set_bfd_sessions(self.domain.bfd_sessions());
        }
        if has_changed
            | std::mem::take(&mut self.domain.own_need_review)
            | self.startup_overload.fires(cx.now)
        {
            self.review_own_lsps(cx.now);
        }
        if self
            .domain
            .databases
            .iter_mut()
            .fold(has_changed, |any, database| std::mem::take(&mut database.has_changed) || any)
        {
            self.review_routes(cx.now);
        }
    }

    /// Ends a graceful restart once the neighbours have given us the database back.
    fn check_restart(&mut self, now: Instant) {
        let is_listening =
            self.domain.circuits.values().any(|circuit| circuit.listening.is_running());
        let is_quiet = self.domain.last_activity.is_none_or(|last| now >= last + QUIET_TIME);
        let has_exports = Version::BOTH
            .iter()
            .all(|&version| self.origination.redistributed.is_complete(version));
        let is_overdue = self.started.is_none_or(|started| now >= started + LONGEST_RESTART);
        if is_overdue || (is_quiet && has_exports && !is_listening) {
            tracing::info!("the graceful restart is over");
            self.domain.is_restarting = false;
            self.routing.backoff.timer = Timer::at(now);
            self.origination.backoff.timer = Timer::at(now);
        } else {
            self.restart_check = Timer::at(now + QUIET_TIME / 4);
        }
    }

    fn retention(cx: &Context) -> Duration {
        cx.retention.time.into_iter().max().unwrap_or_default()
    }
}

impl Protocol for Isis {
    type Config = Config;

    fn new(_: Instant, _seed: u64) -> Self {
        Self::default()
    }

    fn configure(&mut self, config: Config, cx: &mut Context) {
        let old = &self.domain.config;
        if old.policies.import != config.policies.import {
            self.routing.offer_all();
        }
        if Level::BOTH
            .iter()
            .any(|&level| old.authentication(level) != config.authentication(level))
        {
            self.origination.forget_announced();
        }
        if (old.system, &old.area, old.levels) != (config.system, &config.area, config.levels) {
            self.reset(cx);
        }
        if self.started.is_none()
            && cx.retention.preserved.contains(&true)
            && !Self::retention(cx).is_zero()
        {
            tracing::info!("restarting gracefully");
            (self.domain.is_restarting, self.restart_check) =
                (true, Timer::at(cx.now + QUIET_TIME));
        }

        let started = *self.started.get_or_insert(cx.now);
        self.startup_overload = config
            .overload
            .and_then(Overload::limit)
            .map(|limit| Timer::at(started + limit))
            .unwrap_or_default();
        if config.overload.is_some_and(|overload| overload.wait_for_bgp) && !self.has_bgp_converged
        {
            cx.await_convergence(policy_eval::BGP);
        }
        Redistributed::subscribe(&config.policies.export, PROTOCOL, cx);
        self.domain.config = config;
        self.domain.follow_devices(cx);
        self.review_own_lsps(cx.now);
        self.review_routes(cx.now);
    }

    fn handle(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::InterfacesChanged => self.domain.follow_devices(cx),
            Event::Frame(frame) => self.domain.receive(&frame, cx),
            Event::Bfd { peer, change: bfd::Change::Down } => self.domain.bfd_failed(&peer, cx.now),
            Event::Redistributed { network, route } => {
                self.origination.redistributed.set(network, route);
                self.review_own_lsps(cx.now);
            }
            Event::RedistributionDump { version, is_running } => {
                self.origination.redistributed.set_dumping(version, is_running);
            }
            Event::Converged => {
                self.has_bgp_converged = true;
                self.review_own_lsps(cx.now);
            }
            _ => {}
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        self.domain.advance(cx);
        self.follow_changes(cx);
        if self.restart_check.fires(cx.now) {
            self.check_restart(cx.now);
        }
        if self.routing.backoff.timer.fires(cx.now) {
            self.routing.calculate(&self.domain);
            if self.domain.config.levels == Levels::Both {
                self.review_own_lsps(cx.now);
            }
        }
        // A restarting router leaves its old LSPs as they are.
        if self.origination.backoff.timer.fires(cx.now)
            && !self.domain.is_restarting
            && !self.domain.config.circuits.is_empty()
        {
            let is_overloaded = self.is_overloaded();
            self.origination.update(&mut self.domain, &self.routing, is_overloaded, cx);
            self.domain.advance(cx);
            self.follow_changes(cx);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let timers = [
            self.domain.next_timer(),
            self.routing.backoff.timer,
            self.origination.backoff.timer,
            self.restart_check,
            self.startup_overload,
        ];
        Timer::earliest(timers).deadline()
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        if self.domain.is_restarting { None } else { self.routing.next_routes(&self.domain) }
    }

    /// Without a graceful restart the RIB has retained nothing, and so need not wait.
    fn has_sent_all_routes(&mut self, version: Version) -> bool {
        self.started.is_some()
            && !self.domain.is_restarting
            && self.routing.for_rib[version].is_empty()
    }

    /// Under retention, the last hellos ask the neighbours to keep the adjacencies for as long.
    fn stop(&mut self, cx: &mut Context) -> Shutdown {
        let period = Self::retention(cx);
        if period.is_zero() || self.commits.is_deleted() {
            self.domain.leave(cx);
            return Shutdown::Permanent;
        }
        for circuit in
            self.domain.circuits.values().filter(|circuit| !circuit.listening.is_running())
        {
            circuit.send_hellos(period, &self.domain.config, cx);
        }
        Shutdown::MayRestart
    }
}

impl Process for Isis {
    const ABOUT: &'static str = "IS-IS, for IPv4 and IPv6";
    const SPEC: TargetSpec<'static> = targets::isis::SPEC;
    const HANDLERS: &'static [Handler<Self>] = &[];
    const ORIGIN_TABLES: OriginTables = OriginTables::interior(&[PROTOCOL]);

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        self.commits.names_policies()
    }

    fn validate(&self, policies: &mut Compiler<'_>) -> Result<Config, Error> {
        self.commits
            .candidate::<Config>()?
            .map_or_else(|| Ok(Config::default()), |config| config.complete(policies))
    }

    fn table(&self, name: &str, now: Instant) -> Option<Table> {
        match name {
            "adjacencies" => Some(show::adjacencies(&self.domain, now)),
            "interfaces" => Some(show::interfaces(&self.domain, now)),
            "database" => Some(show::database(&self.domain, &self.origination, now)),
            "routes" => Some(show::routes(&self.domain, &self.routing)),
            _ => None,
        }
    }

    fn clear(&mut self, name: &str, cx: &mut Context) -> bool {
        if name == "database" {
            self.reset(cx);
            self.domain.follow_devices(cx);
        }
        name == "database"
    }

    fn metrics(&self, metrics: &mut Metrics, _: Instant) {
        show::metrics(&self.domain, &self.routing, &self.origination, metrics);
    }
}
