//! Starting and stopping: what becomes of an earlier run's routes and program, and of ours.

use std::rc::Rc;

use anyhow::Context;
use foldhash::HashMap;
use ipnet::IpNet;
use tokio::time::Instant;
use xrl::{ErrorCode, Reply};
use xrl_interfaces::{Ipv4, Ipv6, common_v0_1, startup_v0_1};

use super::outputs::{Forwarding, Served};
use super::{Phase, RIB, Service, for_version};
use crate::fib::{Fib, Plan, Way};
use crate::interfaces::config::Config;
use crate::interfaces::originals;
use crate::kernel::routes::{self, Action};
use crate::kernel::socket::Socket;
use crate::kernel::{ByVersion, TableId, Version, lookup};
use crate::xdp::{FastPath, Pins};

/// What the routes of an earlier run are called, until they are announced again.
const STALE: (&str, u32) = ("stale", 255);

/// What an earlier run has left, as far as it is to be kept.
struct Estate {
    routes: Vec<(IpNet, Action)>,
    program: Option<(FastPath, Pins)>,
}

/// Removes our routes, except for those in the table `spared`.
pub(super) fn sweep(
    socket: &mut Socket,
    version: Version,
    spared: Option<TableId>,
) -> anyhow::Result<()> {
    if let count @ 1.. =
        routes::sweep(socket, version, spared).context("cannot remove our routes")?
    {
        tracing::debug!("removed {count} {version} routes from the kernel");
    }
    Ok(())
}

impl Estate {
    /// `retained` has the table of each family whose routes are kept.
    fn read(
        socket: &mut Socket,
        retained: ByVersion<Option<TableId>>,
        pins: Option<Pins>,
    ) -> anyhow::Result<Self> {
        let wanted = retained.0.iter().any(Option::is_some);
        let program = pins.and_then(|pins| match FastPath::inherit(&pins, wanted) {
            Ok(fast_path) => Some((fast_path, pins)),
            Err(error) => {
                tracing::warn!(
                    "cannot succeed the pinned XDP program, so it is removed: {error:#}"
                );
                pins.remove();
                None
            }
        });
        let mut routes = Vec::new();
        for version in Version::BOTH {
            if let Some(table) = retained[version] {
                sweep(socket, version, Some(table))?;
                routes.append(&mut lookup::ours(socket, version, table)?);
            }
        }
        Ok(Self { routes, program })
    }
}

impl<F: Served> Forwarding<F> {
    fn sweep_stale(&mut self) {
        self.sweep_at = None;
        if self.plans.stale_routes() > 0 {
            let count = self.fib.remove_where(|plan| plan.stale.get());
            tracing::info!("removed {count} {} routes that were not announced again", F::NAME);
        }
    }
}

impl Service {
    /// Deals with what an earlier run has left, and lets our routes out.
    pub(super) fn leave_start(&mut self) {
        if !matches!(self.phase, Phase::Starting(_)) {
            return;
        }
        self.settings.applied = self.settings.requested.clone();
        let families = self.settings.families;
        for version in Version::BOTH {
            for_version!(self, version, |one| one.fib.move_to(families[version].table()));
        }
        let retained = ByVersion::from_fn(|one| {
            families[one].retain_on_startup.then(|| families[one].table())
        });
        if self.inherited_pins.is_none() && retained == ByVersion::default() {
            return self.begin_running();
        }
        self.phase = Phase::Inheriting;
        // Events wait in their socket meanwhile, since they may concern routes that are being read.
        let pins = self.inherited_pins.take();
        self.tasks.after(
            self.writer.run(move |socket| Estate::read(socket, retained, pins)),
            |service, estate| {
                let Estate { routes, program } = estate??;
                service.inherit::<Ipv4>(&routes);
                service.inherit::<Ipv6>(&routes);
                if let Some((fast_path, pins)) = program {
                    service.install(fast_path, Some(pins));
                }
                service.begin_running();
                service.take_news()
            },
        );
    }

    fn begin_running(&mut self) {
        self.phase = Phase::Running;
        let families = self.settings.families;
        for version in Version::BOTH.into_iter().filter(|&one| !families[one].retain_on_startup) {
            self.sweep_kernel(version);
        }
        if self.due.reread_again || families.0.iter().any(|one| one.table() != TableId::MAIN) {
            self.reread();
        }
        self.settle_inherited_forwarding();
        self.due.links = true;
    }

    pub(super) fn sweep_kernel(&mut self, version: Version) {
        self.writes_in_flight += 1;
        self.tasks.after(
            self.writer.run(move |socket| sweep(socket, version, None)),
            |service, swept| {
                service.writes_in_flight -= 1;
                swept?
            },
        );
    }

    fn inherit<F: Served>(&mut self, routes: &[(IpNet, Action)]) {
        let time = self.settings.families[Fib::<F>::version()].stale_time;
        let (Forwarding { fib, plans, sweep_at, .. }, world) = F::with_world(self);
        let mut known = HashMap::<&Action, Rc<Plan>>::default();
        for (net, action) in routes.iter().filter_map(|(net, action)| Some((F::net(*net)?, action)))
        {
            let plan = known
                .entry(action)
                .or_insert_with(|| plans.inherit(STALE, Way::of(action, world.links), &world));
            fib.inherit(net, Rc::clone(plan));
        }
        sweep_at.get_or_insert(Instant::now() + time);
    }

    pub(super) fn rib_died<F: Served>(&mut self) {
        let (time, stopping) = (
            self.settings.families[Fib::<F>::version()].retention(),
            self.phase == Phase::Stopping,
        );
        let forwarding = F::of_mut(self);
        forwarding.transactions = super::transactions::Transactions::default();
        if !stopping {
            // A RIB that keeps dying does not keep routes alive by that.
            let earlier = forwarding
                .sweep_at
                .filter(|_| forwarding.plans.stale_routes() > 0 && !time.is_zero());
            forwarding.plans.make_stale();
            forwarding.sweep_at = earlier.or(Some(Instant::now() + time));
        }
    }

    pub(super) fn sweep_stale_soon(&mut self, version: Version) {
        for_version!(self, version, |one| one.sweep_at = Some(Instant::now()));
    }

    pub(super) fn sweep_stale_if_due(&mut self) {
        if self.phase != Phase::Running {
            return;
        }
        for version in Version::BOTH {
            for_version!(
                self,
                version,
                |one| if one.sweep_at.is_some_and(|at| at <= Instant::now()) {
                    one.sweep_stale();
                }
            );
        }
    }

    /// Leaves the host as the settings say.
    pub(crate) async fn stop(mut self) -> anyhow::Result<()> {
        let retained =
            ByVersion::from_fn(|version| self.settings.families[version].retain_on_shutdown);
        let is_retaining = retained.0.contains(&true);
        while self.phase == Phase::Inheriting
            || (is_retaining && self.phase.has_started() && self.backlogs() != (0, 0))
        {
            self.next_work().await(&mut self)?;
            self.advance();
        }
        let started = self.phase.has_started();
        if started && is_retaining {
            self.phase = Phase::Stopped;
            self.update_ports();
        } else {
            self.unload();
        }
        let mut outcome = Ok(());
        for version in Version::BOTH.into_iter().filter(|&version| !(started && retained[version]))
        {
            if started {
                outcome =
                    outcome.and(self.writer.run(move |socket| sweep(socket, version, None)).await?);
            }
            outcome = outcome.and(self.release_forwarding(version).map_err(Into::into));
        }
        if self.ifmgr.restore_on_shutdown {
            outcome =
                outcome.and(self.keeper.run(|keeper| keeper.commit(Config::default())).await?);
        }
        if started && !is_retaining {
            self.keeper.run(|_| originals::NOTES.write("")).await?;
        }
        outcome
    }
}

impl startup_v0_1::Handler for Service {
    /// A RIB says when its sources have finished. Without one there are none to wait for.
    fn complete(&mut self) -> Reply<()> {
        self.tasks.after(
            common_v0_1::Client::new(&self.router, RIB).get_target_name(),
            |service, name| {
                if name.is_err_and(|error| error.code == ErrorCode::ResolveFailed) {
                    for version in Version::BOTH {
                        service.sweep_stale_soon(version);
                    }
                }
                Ok(())
            },
        );
        Ok(())
    }
}
