//! `fti/0.2` and `fea_control/0.1`: settings, and putting them into effect.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use tokio::time::Instant;
use xrl::{Error, Ipv4Net, Ipv6Net, Reply};
use xrl_interfaces::{Family, Ipv4, Ipv6, fea_control_v0_1 as control, fti_v0_2 as fti};

use super::{Phase, Service, for_version};
use crate::kernel::state::IfName;
use crate::kernel::{ByVersion, TableId, Version, sysctl};
use crate::notes::Notes;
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

/// Who has switched a family's forwarding.
#[derive(Clone, Copy, Default)]
struct Switch {
    by_predecessor: bool,
    by_us: bool,
}

#[derive(Clone, Copy)]
pub(super) struct FamilySettings {
    pub retain_on_startup: bool,
    pub retain_on_shutdown: bool,
    /// How long a retained route waits to be announced again.
    pub stale_time: Duration,
    table: Option<TableId>,
    /// Whether the kernel forwarded before this FEA, or one that crashed, first changed that.
    forwarded_before: Option<bool>,
    switch: Switch,
}

impl FamilySettings {
    pub(super) fn table(&self) -> TableId {
        self.table.unwrap_or(TableId::MAIN)
    }

    /// For how long routes outlive the process that announced them.
    pub(super) fn retention(&self) -> Duration {
        if self.retain_on_shutdown { self.stale_time } else { Duration::ZERO }
    }
}

pub(super) struct Settings {
    pub families: ByVersion<FamilySettings>,
    /// As `xdp/0.1` has set them.
    pub requested: XdpSettings,
    pub applied: XdpSettings,
}

/// Its lines are `IPv4 BOOL` and `IPv6 BOOL`.
const FORWARDING_NOTES: Notes = Notes("forwarding");

impl Settings {
    pub(super) fn new() -> Self {
        let notes = FORWARDING_NOTES.read();
        let families = ByVersion::from_fn(|version| FamilySettings {
            retain_on_startup: false,
            retain_on_shutdown: false,
            stale_time: Duration::from_mins(2),
            table: None,
            forwarded_before: notes
                .lines()
                .find_map(|line| line.strip_prefix(&format!("{version} "))?.parse().ok()),
            switch: Switch { by_predecessor: notes.contains(&version.to_string()), by_us: false },
        });
        Self { families, requested: XdpSettings::default(), applied: XdpSettings::default() }
    }

    fn remember_forwarding(&mut self, version: Version, before: Option<bool>) {
        if std::mem::replace(&mut self.families[version].forwarded_before, before) != before {
            let line = |one| Some(format!("{one} {}\n", self.families[one].forwarded_before?));
            FORWARDING_NOTES.write(&Version::BOTH.into_iter().filter_map(line).collect::<String>());
        }
    }
}

impl Service {
    /// A call shows that more settings may follow.
    pub(super) fn expect_settings(&mut self) {
        if let Phase::Starting(quiet) = &mut self.phase {
            *quiet = Instant::now() + QUIET;
        }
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
            self.sweep_kernel(version);
            for_version!(self, version, |one| one.fib.move_to(table));
            self.reread();
            self.due.links = true;
        }
        Ok(())
    }

    fn set_forwarding(&mut self, version: Version, enabled: bool) -> Result<(), Error> {
        self.expect_settings();
        let before =
            self.settings.families[version].forwarded_before.or(sysctl::forwarding(version));
        self.settings.remember_forwarding(version, before);
        self.settings.families[version].switch.by_us = true;
        sysctl::set_forwarding(version, enabled).map_err(|error| {
            Error::failed(format_args!("cannot switch {version} forwarding: {error}"))
        })
    }

    fn restore_forwarding(&mut self, version: Version) -> Result<(), Error> {
        if let Some(before) = self.settings.families[version].forwarded_before {
            self.set_forwarding(version, before)?;
        }
        self.settings.remember_forwarding(version, None);
        self.settings.families[version].switch = Switch::default();
        Ok(())
    }

    /// Undoes our own switch. A boot that fails leaves an earlier run forwarding.
    pub(super) fn release_forwarding(&mut self, version: Version) -> Result<(), Error> {
        let own = self.settings.families[version];
        if !own.switch.by_us || (own.switch.by_predecessor && !self.phase.has_started()) {
            return Ok(());
        }
        self.restore_forwarding(version)
    }

    /// Undoes a predecessor's switch that our configuration does not ask for.
    pub(super) fn settle_inherited_forwarding(&mut self) {
        for version in Version::BOTH {
            if !self.settings.families[version].switch.by_us
                && let Err(error) = self.restore_forwarding(version)
            {
                tracing::warn!("{}", error.note);
            }
        }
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
            let way = route.plan.way();
            let hop = way.hops.first();
            Ok(fti::$network_results {
                nexthop: hop
                    .and_then(|hop| <$family>::addr(hop.gateway?))
                    .unwrap_or(<$addr>::UNSPECIFIED),
                ifname: hop.map(|hop| hop.interface.to_string()).unwrap_or_default(),
                vifname: way.vif.to_string(),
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
            self.due.links = true;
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
        let inherits = self.inherited_pins.is_some() || self.phase == Phase::Inheriting;
        if self.fast_path.is_none() && !inherits && self.tree.keys().any(insisted) {
            let loaded = crate::xdp::FastPath::load();
            self.install(loaded.map_err(|error| Error::failed(format_args!("{error:#}")))?, None);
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

    fn set_stale_time(&mut self, ipv4: bool, seconds: u32) -> Reply<()> {
        self.expect_settings();
        self.settings.families[if ipv4 { Version::V4 } else { Version::V6 }].stale_time =
            Duration::from_secs(seconds.into());
        Ok(())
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
