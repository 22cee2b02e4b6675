//! The handlers of XORP's `rib/0.1`.

use std::net::{Ipv4Addr, Ipv6Addr};

use xrl::{Error, Instance, Ipv4Net, Ipv6Net, Reply};
use xrl_interfaces::{Family, Ipv4, Ipv6, rib_v0_1 as rib};

use super::{AdminState, Service};
use crate::export::ClientInterface;
use crate::input::target;
use crate::route::{Distance, Metric, ProtocolRoute, Scope, Tag, Target};
use crate::table::{Expect, Source};
use crate::tables::TableChoice;

macro_rules! choice {
    ($args:ident) => {
        TableChoice { unicast: $args.unicast, multicast: $args.multicast }
    };
}

/// Writes each handler twice, for the tables `v4` and `v6`.
macro_rules! twins {
    ($(fn $name4:ident / $name6:ident($args:ident: $args4:ty | $args6:ty)
       |$service:ident, $tables:ident| $body:block)*) => {$(
        fn $name4(&mut self, $args: $args4) -> Reply<()> {
            twins!(@body self, v4, $service, $tables, $body)
        }

        fn $name6(&mut self, $args: $args6) -> Reply<()> {
            twins!(@body self, v6, $service, $tables, $body)
        }
    )*};
    (@body $self:ident, $field:ident, $router:ident, $tables:ident, $body:block) => {{
        let ($router, $tables) = (&$self.router, &mut $self.$field);
        let result: Result<(), Error> = $body;
        Ok($self.faults.check(result)?)
    }};
}

macro_rules! add_table {
    ($router:ident, $tables:ident, $args:ident, $scope:expr) => {{
        // Without a live class the watch has nothing to report, and the table stays.
        drop($router.watch_class($args.target_class));
        let owner =
            Instance { class: $args.target_class.into(), name: $args.target_instance.into() };
        $tables.each(choice!($args), |one| {
            Ok(one.table.add_origin($args.protocol, $scope, owner.clone())?)
        })
    }};
}

macro_rules! set_route {
    ($tables:ident, $args:ident, $target:expr, $expect:expr) => {{
        let tag = Tag($args.policytags.first().copied().unwrap_or_default());
        let route = ProtocolRoute { tag, ..ProtocolRoute::single($target, Metric($args.metric)) };
        $tables.set_route(choice!($args), ($args.protocol, $args.network), Some(&route), $expect)
    }};
}

macro_rules! subscribe {
    ($router:ident, $tables:ident, $args:ident, $interface:expr) => {{
        drop($router.watch($args.to_xrl_target));
        $tables.each(choice!($args), |one| {
            let source = Source::parse($args.from_protocol);
            one.subscribe(
                ($args.to_xrl_target, $args.cookie),
                source,
                $args.network_prefix,
                $interface,
            )
        })
    }};
}

macro_rules! unsubscribe {
    ($tables:ident, $args:ident) => {
        $tables.each(choice!($args), |one| {
            one.unsubscribe($args.to_xrl_target, $args.cookie, &Source::parse($args.from_protocol))
        })
    };
}

/// The handlers that take plain arguments or return results.
macro_rules! queries {
    ($family:ty, $tables:ident, $addr:ty, $net:ty, $delete:ident, $lookup:ident, $add_address:ident,
     $register:ident -> $results:ident, $deregister:ident) => {
        fn $delete(
            &mut self,
            protocol: &str,
            unicast: bool,
            multicast: bool,
            net: $net,
        ) -> Reply<()> {
            let choice = TableChoice { unicast, multicast };
            let result = self.$tables.set_route(choice, (protocol, net), None, Expect::Present);
            Ok(self.faults.check(result)?)
        }

        fn $lookup(&mut self, addr: $addr, unicast: bool, multicast: bool) -> Reply<$addr> {
            let found = self.$tables.one(TableChoice { unicast, multicast })?.lookup(addr);
            Ok(found.map_or(<$addr>::UNSPECIFIED, |(_, route)| route.first_neighbour()))
        }

        fn $add_address(&mut self, name: &str, addr: $addr, subnet: $net) -> Reply<()> {
            if !subnet.contains(&addr) {
                Err(Error::failed(format_args!("{addr} is not in {subnet}")))?;
            }
            self.interfaces.declare_address(name, addr.into(), subnet.prefix_len())?;
            self.update_links();
            Ok(())
        }

        fn $register(&mut self, target: &str, addr: $addr) -> Reply<rib::$results> {
            drop(self.router.watch(target));
            let lookup = self.$tables.unicast.table.register_interest(target, addr);
            let route = lookup.route.as_ref();
            Ok(rib::$results {
                resolves: route.is_some(),
                base_addr: lookup.range.network(),
                prefix_len: lookup.range.prefix_len().into(),
                real_prefix_len: route.map_or(0, |(net, _)| net.prefix_len().into()),
                nexthop: route.map_or(<$addr>::UNSPECIFIED, |(_, route)| route.first_neighbour()),
                metric: route.map_or(0, |(_, route)| route.metric.0),
            })
        }

        fn $deregister(&mut self, target: &str, addr: $addr, prefix_len: u32) -> Reply<()> {
            let table = &mut self.$tables.unicast.table;
            if !<$family>::around(addr, prefix_len)
                .is_some_and(|net| table.deregister_interest(target, net))
            {
                Err(Error::failed(format_args!("{addr}/{prefix_len} is not registered")))?;
            }
            Ok(())
        }
    };
}

/// Runs `$body` on the one table that `$ipv4` and `$unicast` name.
macro_rules! with_table {
    ($self:ident, $ipv4:expr, $unicast:expr, |$table:ident| $body:expr) => {
        if $ipv4 {
            let $table = $self.v4.one(TableChoice::only($unicast))?;
            $body
        } else {
            let $table = $self.v6.one(TableChoice::only($unicast))?;
            $body
        }
    };
}

impl rib::Handler for Service {
    twins! {
        fn add_igp_table4 / add_igp_table6(args: rib::AddIgpTable4Args<'_> | rib::AddIgpTable6Args<'_>)
        |router, tables| { add_table!(router, tables, args, Scope::Interior) }

        fn add_egp_table4 / add_egp_table6(args: rib::AddEgpTable4Args<'_> | rib::AddEgpTable6Args<'_>)
        |router, tables| { add_table!(router, tables, args, Scope::Exterior) }

        fn delete_igp_table4 / delete_igp_table6(
            args: rib::DeleteIgpTable4Args<'_> | rib::DeleteIgpTable6Args<'_>
        ) |_router, tables| { tables.each(choice!(args), |one| Ok(one.table.remove_origin(args.protocol)?)) }

        fn delete_egp_table4 / delete_egp_table6(
            args: rib::DeleteEgpTable4Args<'_> | rib::DeleteEgpTable6Args<'_>
        ) |_router, tables| { tables.each(choice!(args), |one| Ok(one.table.remove_origin(args.protocol)?)) }

        fn add_route4 / add_route6(args: rib::AddRoute4Args<'_> | rib::AddRoute6Args<'_>)
        |_router, tables| { set_route!(tables, args, Target::Gateway(args.nexthop), Expect::Absent) }

        fn replace_route4 / replace_route6(args: rib::ReplaceRoute4Args<'_> | rib::ReplaceRoute6Args<'_>)
        |_router, tables| { set_route!(tables, args, Target::Gateway(args.nexthop), Expect::Present) }

        fn add_interface_route4 / add_interface_route6(
            args: rib::AddInterfaceRoute4Args<'_> | rib::AddInterfaceRoute6Args<'_>
        ) |_router, tables| {
            set_route!(tables, args, target(args.nexthop, args.ifname, args.vifname), Expect::Absent)
        }

        fn replace_interface_route4 / replace_interface_route6(
            args: rib::ReplaceInterfaceRoute4Args<'_> | rib::ReplaceInterfaceRoute6Args<'_>
        ) |_router, tables| {
            set_route!(tables, args, target(args.nexthop, args.ifname, args.vifname), Expect::Present)
        }

        fn redist_enable4 / redist_enable6(args: rib::RedistEnable4Args<'_> | rib::RedistEnable6Args<'_>)
        |router, tables| { subscribe!(router, tables, args, ClientInterface::Redist) }

        fn redist_disable4 / redist_disable6(
            args: rib::RedistDisable4Args<'_> | rib::RedistDisable6Args<'_>
        ) |_router, tables| { unsubscribe!(tables, args) }

        fn redist_transaction_enable4 / redist_transaction_enable6(
            args: rib::RedistTransactionEnable4Args<'_> | rib::RedistTransactionEnable6Args<'_>
        ) |router, tables| { subscribe!(router, tables, args, ClientInterface::RedistTransaction) }

        fn redist_transaction_disable4 / redist_transaction_disable6(
            args: rib::RedistTransactionDisable4Args<'_> | rib::RedistTransactionDisable6Args<'_>
        ) |_router, tables| { unsubscribe!(tables, args) }
    }

    queries!(Ipv4, v4, Ipv4Addr, Ipv4Net, delete_route4, lookup_route_by_dest4, add_vif_addr4,
        register_interest4 -> RegisterInterest4Results, deregister_interest4);
    queries!(Ipv6, v6, Ipv6Addr, Ipv6Net, delete_route6, lookup_route_by_dest6, add_vif_addr6,
        register_interest6 -> RegisterInterest6Results, deregister_interest6);

    fn enable_rib(&mut self) -> Reply<()> {
        if self.state == AdminState::Disabled {
            self.set_state(AdminState::Stopped);
        }
        Ok(())
    }

    fn disable_rib(&mut self) -> Reply<()> {
        self.set_state(AdminState::Disabled);
        Ok(())
    }

    fn start_rib(&mut self) -> Reply<()> {
        if self.state == AdminState::Disabled {
            Err(Error::failed("the RIB is disabled; call enable_rib first"))?;
        }
        self.set_state(AdminState::Running);
        Ok(())
    }

    fn stop_rib(&mut self) -> Reply<()> {
        if self.state == AdminState::Running {
            self.set_state(AdminState::Stopped);
        }
        Ok(())
    }

    fn make_errors_fatal(&mut self) -> Reply<()> {
        self.faults.errors_are_fatal = true;
        Ok(())
    }

    fn get_registered_protocols(
        &mut self,
        ipv4: bool,
        ipv6: bool,
        unicast: bool,
        multicast: bool,
    ) -> Reply<rib::GetRegisteredProtocolsResults> {
        let mut names = |wanted: bool, ipv4: bool, unicast: bool| -> Result<Vec<String>, Error> {
            Ok(with_table!(self, ipv4, unicast, |table| {
                table.origins().filter(|_| wanted).map(|origin| origin.protocol.clone()).collect()
            }))
        };
        Ok(rib::GetRegisteredProtocolsResults {
            ipv4_unicast_protocols: names(ipv4 && unicast, true, true)?,
            ipv6_unicast_protocols: names(ipv6 && unicast, false, true)?,
            ipv4_multicast_protocols: names(ipv4 && multicast, true, false)?,
            ipv6_multicast_protocols: names(ipv6 && multicast, false, false)?,
        })
    }

    fn new_vif(&mut self, name: &str) -> Reply<()> {
        self.interfaces.declare_vif(name)?;
        self.update_links();
        Ok(())
    }

    fn insert_policy_redist_tags(&mut self, _protocol: &str, policytags: Vec<u32>) -> Reply<()> {
        if !policytags.is_empty() {
            Err(Error::failed("redistribution by policy tag is not supported; use redist_enable"))?;
        }
        Ok(())
    }

    // No such tag is ever stored, so these two have nothing to forget.
    fn remove_policy_redist_tags(&mut self, _protocol: &str) -> Reply<()> {
        Ok(())
    }

    fn reset_policy_redist_tags(&mut self) -> Reply<()> {
        Ok(())
    }

    fn get_protocol_admin_distances(
        &mut self,
        ipv4: bool,
        unicast: bool,
    ) -> Reply<rib::GetProtocolAdminDistancesResults> {
        let mut all =
            Vec::from_iter(with_table!(self, ipv4, unicast, |table| table.distances().clone()));
        all.sort_by_key(|&(_, distance)| distance);
        let (protocols, admin_distances) =
            all.into_iter().map(|(name, distance)| (name, u32::from(distance.0))).unzip();
        Ok(rib::GetProtocolAdminDistancesResults { protocols, admin_distances })
    }

    fn get_protocol_admin_distance(
        &mut self,
        protocol: &str,
        ipv4: bool,
        unicast: bool,
    ) -> Reply<u32> {
        Ok(with_table!(self, ipv4, unicast, |table| table.distance(protocol)).0.into())
    }

    fn set_protocol_admin_distance(
        &mut self,
        args: rib::SetProtocolAdminDistanceArgs<'_>,
    ) -> Reply<()> {
        let distance = u8::try_from(args.admin_distance).map(Distance);
        let distance = distance.map_err(|_| Error::bad_args("a distance is from 0 to 255"))?;
        if args.ipv4 {
            self.v4.each(choice!(args), |one| {
                Ok(one.table.set_distance(args.protocol, distance)?)
            })?;
        }
        if args.ipv6 {
            self.v6.each(choice!(args), |one| {
                Ok(one.table.set_distance(args.protocol, distance)?)
            })?;
        }
        Ok(())
    }
}
