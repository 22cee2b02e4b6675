//! Starting and stopping: what becomes of an earlier run's routes and program, and of ours.

use std::time::Duration;

use ipnet::IpNet;
use xrl::{Error, ErrorCode, Reply};
use xrl_interfaces::{common_v0_1, fea_control_v0_1, startup_v0_1};

use super::Fea;
use crate::fib::{InterfaceState, with_table};
use crate::handlers::routes::RouteTransactions;
use crate::kernel::link_conditions::Extent;
use crate::kernel::route::Action;
use crate::kernel::socket::Socket;
use crate::kernel::{ByVersion, TableId, Version, route_read};
use crate::phase::Phase;
use crate::rib::RIB;
use crate::writer::sweep;
use crate::xdp::Pins;
use crate::xdp::fast_path::FastPath;
use crate::xdp::samples::Selection;

/// What an earlier run has left, as far as it is to be kept.
struct Retained {
    routes: Vec<(IpNet, Action)>,
    program: Option<(FastPath, Pins)>,
}

impl Retained {
    /// `tables` has the table of each family whose routes are kept.
    fn read(
        socket: &mut Socket,
        tables: ByVersion<Option<TableId>>,
        pins: Option<Pins>,
    ) -> anyhow::Result<Self> {
        let wants_maps = tables.0.iter().any(Option::is_some);
        let program = pins.and_then(|pins| match FastPath::inherit(&pins, wants_maps) {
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
            if let Some(table) = tables[version] {
                sweep(socket, version, Some(table))?;
                routes.append(&mut route_read::ours(socket, version, table)?);
            }
        }
        Ok(Self { routes, program })
    }
}

impl Fea {
    pub(super) fn advance_lifecycle(&mut self) {
        if self.phase == Phase::Configured {
            self.leave_start();
        }
        if self.phase == Phase::Running {
            for version in Version::BOTH {
                self.follow_table_setting(version);
                with_table!(self.fib, version, |table| table.sweep_stale_if_due());
            }
        }
    }

    /// Moves a family's routes if the settings name another table than they are in.
    fn follow_table_setting(&mut self, version: Version) {
        let wanted = self.settings.families[version].table;
        if with_table!(self.fib, version, |table| table.routes().placement.table) != wanted {
            self.writer.start_sweep(version);
            with_table!(self.fib, version, |table| table.move_to(wanted));
            self.reader.request_resync();
            self.dataplane.request_update();
        }
    }

    /// Deals with what an earlier run has left, and then lets our routes out.
    fn leave_start(&mut self) {
        self.dataplane.configure(self.settings.xdp.clone());
        let families = self.settings.families;
        for version in Version::BOTH {
            with_table!(self.fib, version, |table| table.move_to(families[version].table));
        }

        let tables =
            ByVersion(families.0.map(|family| family.retain_on_startup.then_some(family.table)));
        let pins = self.dataplane.take_inherited_pins();
        if pins.is_none() && tables == ByVersion::default() {
            return self.begin_running();
        }
        self.phase = Phase::Inheriting;
        self.tasks.after(
            self.writer.run(move |socket| Retained::read(socket, tables, pins)),
            |fea, retained| {
                fea.adopt(retained?);
                fea.begin_running();
                Ok(())
            },
        );
    }

    fn adopt(&mut self, Retained { routes, program }: Retained) {
        let families = self.settings.families;
        let interfaces =
            InterfaceState { config: self.interfaces.config(), links: self.cache.links() };
        for version in Version::BOTH {
            with_table!(self.fib, version, |table| table.adopt_retained(
                &routes,
                families[version].stale_time,
                interfaces
            ));
        }
        if let Some((fast_path, pins)) = program {
            let keeps_routes = ByVersion(families.0.map(|family| family.retain_on_startup));
            self.dataplane.take_over(fast_path, pins, keeps_routes, &mut self.fib);
        }
    }

    fn begin_running(&mut self) {
        self.phase = Phase::Running;
        let families = self.settings.families;
        for version in
            Version::BOTH.into_iter().filter(|&version| !families[version].retain_on_startup)
        {
            self.writer.start_sweep(version);
        }
        // The first snapshot has left out the routes of any table but the main and the local one.
        if families.0.iter().any(|family| family.table != TableId::MAIN) {
            self.reader.request_resync();
        }
        self.forwarding.release_inherited();
        self.reader.expect_events();
        self.interfaces.links_changed();
        self.dataplane.request_update();
    }

    pub(super) fn rib_died(&mut self) {
        self.route_transactions = RouteTransactions::default();
        for version in Version::BOTH.into_iter().filter(|_| self.phase != Phase::Stopping) {
            let retention = self.settings.families[version].retention();
            with_table!(self.fib, version, |table| table.make_stale(retention));
        }
    }

    /// Leaves the host as the settings say.
    pub(crate) async fn stop(&mut self) -> anyhow::Result<()> {
        let is_retained = self.settings.is_retained();
        let retains_any = is_retained.0.contains(&true);
        while self.phase == Phase::Inheriting
            || (retains_any
                && self.phase.has_started()
                && self.fib.xdp_backlog() + self.kernel_backlog() > 0)
        {
            self.wait().await?;
            self.advance()?;
        }

        let has_started = self.phase.has_started();
        if has_started && retains_any {
            self.phase = Phase::Stopped;
            let (dataplane, fib, inputs) = self.dataplane_with_inputs();
            dataplane.select_samples(Selection::default());
            dataplane.request_update();
            dataplane.update_ports(fib, inputs);
        } else {
            self.dataplane.unload();
        }

        let mut outcome = Ok(());
        for version in
            Version::BOTH.into_iter().filter(|&version| !(has_started && is_retained[version]))
        {
            if has_started {
                outcome =
                    outcome.and(self.writer.run(move |socket| sweep(socket, version, None)).await);
            }
            outcome =
                outcome.and(self.forwarding.release(version, has_started).map_err(Into::into));
        }
        outcome = outcome.and(self.firewall.stop().await);
        outcome = outcome.and(self.interfaces.restore_if_asked().await);
        if has_started && !retains_any {
            self.interfaces.forget_originals().await?;
        }
        outcome
    }
}

impl startup_v0_1::Handler for Fea {
    /// A RIB says when its sources have finished. Without one there are none to wait for.
    fn complete(&mut self) -> Reply<()> {
        self.tasks.after(
            common_v0_1::Client::new(&self.router, RIB).get_target_name(),
            |fea, name| {
                if name.is_err_and(|error| error.code == ErrorCode::ResolveFailed) {
                    fea.fib.v4.sweep_stale_soon();
                    fea.fib.v6.sweep_stale_soon();
                }
                Ok(())
            },
        );
        xrl::later(self.firewall.finish_startup())
    }
}

impl fea_control_v0_1::Handler for Fea {
    fn apply_settings(&mut self) -> Reply<()> {
        let failed = |error: anyhow::Error| Error::failed(format_args!("{error:#}"));
        // A boot that fails here must not have removed an earlier run's routes.
        if self.phase != Phase::Inheriting {
            self.dataplane
                .load_if_insisted(&self.settings.xdp, &self.interfaces, &mut self.fib)
                .map_err(failed)?;
        }

        let devices = self.interfaces.devices(self.cache.links());
        let conditions = self.reader.read_conditions(devices, Extent::All);
        let filtered = self.filters.configure(self.settings.xdp.bypass_netfilter);
        let conditions = async { (conditions.await, filtered.await).0 };
        self.tasks.reply_after(conditions, move |fea, conditions| {
            fea.set_conditions(conditions.map_err(failed)?);
            fea.dataplane.configure(fea.settings.xdp.clone());
            fea.phase.end_wait_for_settings();
            fea.reader.expect_events();
            Ok(())
        })
    }

    fn set_stale_time(&mut self, ipv4: bool, seconds: u32) -> Reply<()> {
        self.settings.families[Version::from_flag(ipv4)].stale_time =
            Duration::from_secs(seconds.into());
        Ok(())
    }

    fn revert_transaction(&mut self, tid: u32) -> Reply<()> {
        self.ifmgr().revert(tid)
    }

    fn restore_forwarding4(&mut self) -> Reply<()> {
        Ok(self.forwarding.restore(Version::V4)?)
    }

    fn restore_forwarding6(&mut self) -> Reply<()> {
        Ok(self.forwarding.restore(Version::V6)?)
    }

    fn prepare_shutdown(&mut self) -> Reply<()> {
        if self.phase == Phase::Running {
            self.phase = Phase::Stopping;
        }
        Ok(())
    }
}
