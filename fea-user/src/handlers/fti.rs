//! `fti/0.2`: looking routes up, and each family's forwarding settings.

use std::net::{Ipv4Addr, Ipv6Addr};

use xrl::{Error, Ipv4Net, Ipv6Net, Reply};
use xrl_interfaces::{Family, Ipv4, Ipv6, fti_v0_2 as fti};

use crate::fib::Fib;
use crate::forwarding::ForwardingSwitches;
use crate::kernel::{TableId, Version, sysctl};
use crate::settings::Settings;

pub(crate) struct Fti<'a> {
    pub fib: &'a Fib,
    pub settings: &'a mut Settings,
    pub forwarding: &'a mut ForwardingSwitches,
}

impl Fti<'_> {
    fn set_table(&mut self, version: Version, table: Option<u32>) -> Reply<()> {
        if matches!(table, Some(0 | 255)) {
            Err(Error::failed("tables 0 and 255 are the kernel's own; choose another"))?;
        }
        self.settings.families[version].table = table.map_or(TableId::MAIN, TableId);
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
            let longest = self.fib.$field.routes().winners.get_lpm(&<$net>::from(dst));
            let (netmask, _) = longest.ok_or_else(|| no_route(dst))?;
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
            let route = self.fib.$field.routes().winners.get(&dst).ok_or_else(|| no_route(dst))?;
            let next_hops = route.group.next_hops();
            let hop = next_hops.hops.first();
            Ok(fti::$network_results {
                nexthop: hop
                    .and_then(|hop| <$family>::addr(hop.gateway?))
                    .unwrap_or(<$addr>::UNSPECIFIED),
                ifname: hop.map(|hop| hop.interface.to_string()).unwrap_or_default(),
                vifname: next_hops.vif.to_string(),
                metric: route.metric,
                admin_distance: route.group.distance,
                protocol_origin: route.group.protocol.to_string(),
            })
        }

        fn $get(&mut self) -> Reply<bool> {
            Ok(sysctl::forwarding($version) == Some(true))
        }

        fn $set(&mut self, enabled: bool) -> Reply<()> {
            Ok(self.forwarding.set($version, enabled)?)
        }

        fn $on_startup(&mut self, retain: bool) -> Reply<()> {
            self.settings.families[$version].retain_on_startup = retain;
            Ok(())
        }

        fn $on_shutdown(&mut self, retain: bool) -> Reply<()> {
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

impl fti::Handler for Fti<'_> {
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
