//! `fti/0.2` and `fea_control/0.1`: settings, and putting them into effect.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::Context;
use tokio::time::Instant;
use xrl::{Error, Ipv4Net, Ipv6Net, Reply};
use xrl_interfaces::{Family, Ipv4, Ipv6, fea_control_v0_1 as control, fti_v0_2 as fti};

use super::{Phase, Service, for_version};
use crate::kernel::state::IfName;
use crate::kernel::{ByVersion, TableId, Version, routes, sysctl};
use crate::xdp::Mode;

/// How long after the last call a starting FEA takes its settings to be complete.
pub(super) const QUIET: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq, Eq)]
pub(super) struct XdpSettings {
    pub mode: Mode,
    pub interface_modes: BTreeMap<IfName, Mode>,
    pub trie_only: bool,
    pub bypass_netfilter: bool,
    pub max_routes: usize,
}

impl Default for XdpSettings {
    fn default() -> Self {
        let (mode, interface_modes) = (Mode::default(), BTreeMap::new());
        Self {
            mode,
            interface_modes,
            trie_only: false,
            bypass_netfilter: false,
            max_routes: 4_000_000,
        }
    }
}

impl XdpSettings {
    pub(super) fn mode_of(&self, interface: &str) -> Mode {
        self.interface_modes.get(interface).copied().unwrap_or(self.mode)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct FamilySettings {
    retain_on_startup: bool,
    pub retain_on_shutdown: bool,
    table: Option<TableId>,
    /// Whether the kernel forwarded before we first changed that.
    forwarded_before: Option<bool>,
}

#[derive(Default)]
pub(super) struct Settings {
    pub families: ByVersion<FamilySettings>,
    /// As `xdp/0.1` has set them.
    pub requested: XdpSettings,
    pub applied: XdpSettings,
}

impl Service {
    /// A call shows that more settings may follow.
    pub(super) fn expect_settings(&mut self) {
        if let Phase::Starting(quiet) = &mut self.phase {
            *quiet = Instant::now() + QUIET;
        }
    }

    /// Deals with an earlier run's routes, and lets ours out.
    pub(super) fn leave_start(&mut self) {
        if !matches!(self.phase, Phase::Starting(_)) {
            return;
        }
        self.phase = Phase::Running;
        self.settings.applied = self.settings.requested.clone();
        for version in Version::BOTH {
            let FamilySettings { retain_on_startup, table, .. } = self.settings.families[version];
            for_version!(self, version, |one| one.fib.move_to(table.unwrap_or(TableId::MAIN)));
            if !retain_on_startup {
                self.sweep(version);
            }
        }
        if self.settings.families.0.iter().any(|one| one.retain_on_startup || one.table.is_some()) {
            self.reread();
        }
        self.due.links = true;
    }

    fn sweep(&mut self, version: Version) {
        self.writes_in_flight += 1;
        self.tasks.after(
            self.writer.run(move |socket| routes::sweep(socket, version)),
            move |service, swept| {
                service.writes_in_flight -= 1;
                if let count @ 1.. = swept?.context("cannot remove old routes")? {
                    tracing::info!("removed {count} old {version} routes from the kernel");
                }
                Ok(())
            },
        );
    }

    fn set_table(&mut self, version: Version, table: Option<u32>) -> Reply<()> {
        self.expect_settings();
        if matches!(table, Some(0 | 255)) {
            Err(Error::failed("tables 0 and 255 are the kernel's own; choose another"))?;
        }
        self.settings.families[version].table = table.map(TableId);
        let table = table.map_or(TableId::MAIN, TableId);
        if self.phase == Phase::Running
            && for_version!(self, version, |one| one.fib.table()) != table
        {
            self.sweep(version);
            for_version!(self, version, |one| one.fib.move_to(table));
            self.reread();
            self.due.links = true;
        }
        Ok(())
    }

    fn set_forwarding(&mut self, version: Version, enabled: bool) -> Result<(), Error> {
        self.expect_settings();
        let before = sysctl::forwarding(version);
        sysctl::set_forwarding(version, enabled).map_err(|error| {
            Error::failed(format_args!("cannot switch {version} forwarding: {error}"))
        })?;
        let remembered = &mut self.settings.families[version].forwarded_before;
        *remembered = remembered.or(before);
        Ok(())
    }

    pub(super) fn restore_forwarding(&mut self, version: Version) -> Result<(), Error> {
        if let Some(before) = self.settings.families[version].forwarded_before {
            self.set_forwarding(version, before)?;
        }
        self.settings.families[version].forwarded_before = None;
        Ok(())
    }
}

macro_rules! family_methods {
    ($family:ty, $field:ident, $version:expr, $addr:ty, $net:ty, $have:ident,
     $by_dest:ident -> $dest_results:ident, $by_network:ident -> $network_results:ident,
     $get:ident, $set:ident, $on_startup:ident, $on_shutdown:ident, $table:ident) => {
        fn $have(&mut self) -> Reply<bool> {
            Ok(sysctl::forwarding($version).is_some())
        }

        fn $by_dest(&mut self, dst: $addr) -> Reply<fti::$dest_results> {
            let (netmask, _) =
                self.$field.fib.find(dst.into(), true).ok_or_else(|| no_route(dst))?;
            let found = self.$by_network(netmask).map_err(|_| no_route(dst))?;
            let fti::$network_results {
                nexthop,
                ifname,
                vifname,
                metric,
                admin_distance,
                protocol_origin,
            } = found;
            Ok(fti::$dest_results {
                netmask,
                nexthop,
                ifname,
                vifname,
                metric,
                admin_distance,
                protocol_origin,
            })
        }

        fn $by_network(&mut self, dst: $net) -> Reply<fti::$network_results> {
            let (_, route) = self.$field.fib.find(dst, false).ok_or_else(|| no_route(dst))?;
            let hop = route.plan.hops.first();
            Ok(fti::$network_results {
                nexthop: hop
                    .and_then(|hop| <$family>::addr(hop.gateway?))
                    .unwrap_or(<$addr>::UNSPECIFIED),
                ifname: hop.map(|hop| hop.interface.to_string()).unwrap_or_default(),
                vifname: route.plan.vif.to_string(),
                metric: route.metric,
                admin_distance: route.plan.distance,
                protocol_origin: route.plan.origin.to_string(),
            })
        }

        fn $get(&mut self) -> Reply<bool> {
            Ok(sysctl::forwarding($version) == Some(true))
        }

        fn $set(&mut self, enabled: bool) -> Reply<()> {
            Ok(self.set_forwarding($version, enabled)?)
        }

        fn $on_startup(&mut self, retain: bool) -> Reply<()> {
            self.expect_settings();
            self.settings.families[$version].retain_on_startup = retain;
            Ok(())
        }

        fn $on_shutdown(&mut self, retain: bool) -> Reply<()> {
            self.expect_settings();
            self.settings.families[$version].retain_on_shutdown = retain;
            Ok(())
        }

        fn $table(&mut self, is_configured: bool, table_id: u32) -> Reply<()> {
            self.set_table($version, is_configured.then_some(table_id))
        }
    };
}

fn no_route(destination: impl std::fmt::Display) -> Error {
    Error::failed(format_args!("there is no route for {destination}"))
}

impl fti::Handler for Service {
    family_methods!(Ipv4, v4, Version::V4, Ipv4Addr, Ipv4Net, have_ipv4,
        lookup_route_by_dest4 -> LookupRouteByDest4Results,
        lookup_route_by_network4 -> LookupRouteByNetwork4Results,
        get_unicast_forwarding_enabled4, set_unicast_forwarding_enabled4,
        set_unicast_forwarding_entries_retain_on_startup4,
        set_unicast_forwarding_entries_retain_on_shutdown4, set_unicast_forwarding_table_id4);
    family_methods!(Ipv6, v6, Version::V6, Ipv6Addr, Ipv6Net, have_ipv6,
        lookup_route_by_dest6 -> LookupRouteByDest6Results,
        lookup_route_by_network6 -> LookupRouteByNetwork6Results,
        get_unicast_forwarding_enabled6, set_unicast_forwarding_enabled6,
        set_unicast_forwarding_entries_retain_on_startup6,
        set_unicast_forwarding_entries_retain_on_shutdown6, set_unicast_forwarding_table_id6);
}

impl control::Handler for Service {
    fn apply_settings(&mut self) -> Reply<()> {
        // A boot that fails here must not have removed an earlier run's routes.
        let requested = &self.settings.requested;
        let insisted =
            |name: &String| matches!(requested.mode_of(name), Mode::Native | Mode::Generic);
        if self.fast_path.is_none() && self.tree.keys().any(insisted) {
            let loaded = crate::xdp::FastPath::load();
            self.install(loaded.map_err(|error| Error::failed(format_args!("{error:#}")))?);
        }
        let survey = self.survey();
        self.reply_after(survey, |service, conditions| {
            service.conditions = conditions;
            service.acceleration.forget_failures();
            service.settings.applied = service.settings.requested.clone();
            service.leave_start();
            service.update_ports();
            Ok(())
        })
    }

    fn revert_transaction(&mut self, tid: u32) -> Reply<()> {
        self.revert_interfaces(tid)
    }

    fn restore_forwarding4(&mut self) -> Reply<()> {
        Ok(self.restore_forwarding(Version::V4)?)
    }

    fn restore_forwarding6(&mut self) -> Reply<()> {
        Ok(self.restore_forwarding(Version::V6)?)
    }

    fn prepare_shutdown(&mut self) -> Reply<()> {
        if self.phase == Phase::Running {
            self.phase = Phase::Stopping;
        }
        Ok(())
    }
}
