//! `rib/0.1`, `rib_distance/0.1` and `rib_multipath/0.1`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use xrl::{Error, Instance, Ipv4Net, Ipv6Net, Reply};
use xrl_interfaces::mirror::{Address, Interface, Vif};
use xrl_interfaces::{Family, Ipv4, Ipv6, rib_multipath_v0_1 as multipath, rib_v0_1 as rib};

use super::export::Style;
use super::tables::Casts;
use super::{Operation, Service};
use crate::route::{Distance, Metric, NextHop, Offer, Port, Scope, Tag, Target};
use crate::table::{Expect, Source};

macro_rules! casts {
    ($args:ident) => {
        Casts { unicast: $args.unicast, multicast: $args.multicast }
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
        $self.answer(result)
    }};
}

macro_rules! add_table {
    ($router:ident, $tables:ident, $args:ident, $scope:expr) => {{
        // Without a live class the watch has nothing to report, and the table stays.
        drop($router.watch_class($args.target_class));
        let owner =
            Instance { class: $args.target_class.into(), name: $args.target_instance.into() };
        $tables.each(casts!($args), |one| {
            Ok(one.table.add_origin($args.protocol, $scope, owner.clone())?)
        })
    }};
}

macro_rules! set_route {
    ($tables:ident, $args:ident, $target:expr, $expect:expr) => {{
        let tag = Tag($args.policytags.first().copied().unwrap_or_default());
        let offer = Offer { tag, ..Offer::single($target, Metric($args.metric)) };
        $tables.set_route(casts!($args), ($args.protocol, $args.network), Some(&offer), $expect)
    }};
}

macro_rules! subscribe {
    ($router:ident, $tables:ident, $args:ident, $style:expr) => {{
        drop($router.watch($args.to_xrl_target));
        $tables.each(casts!($args), |one| {
            let source = Source::parse($args.from_protocol);
            one.subscribe(($args.to_xrl_target, $args.cookie), source, $args.network_prefix, $style)
        })
    }};
}

macro_rules! unsubscribe {
    ($tables:ident, $args:ident) => {
        $tables.each(casts!($args), |one| {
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
            let casts = Casts { unicast, multicast };
            let result = self.$tables.set_route(casts, (protocol, net), None, Expect::Present);
            self.answer(result)
        }

        fn $lookup(&mut self, addr: $addr, unicast: bool, multicast: bool) -> Reply<$addr> {
            let found = self.$tables.one(Casts { unicast, multicast })?.lookup(addr);
            Ok(found.map_or(<$addr>::UNSPECIFIED, |(_, route)| route.first_neighbour()))
        }

        fn $add_address(&mut self, name: &str, addr: $addr, subnet: $net) -> Reply<()> {
            if !subnet.contains(&addr) {
                Err(Error::failed(format_args!("{addr} is not in {subnet}")))?;
            }
            self.declare_address(name, addr.into(), subnet.prefix_len())
        }

        fn $register(&mut self, target: &str, addr: $addr) -> Reply<rib::$results> {
            drop(self.router.watch(target));
            let answer = self.$tables.unicast.table.register_interest(target, addr);
            let route = answer.route.as_ref();
            Ok(rib::$results {
                resolves: route.is_some(),
                base_addr: answer.range.network(),
                prefix_len: answer.range.prefix_len().into(),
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
            let $table = $self.v4.one(Casts::only($unicast))?;
            $body
        } else {
            let $table = $self.v6.one(Casts::only($unicast))?;
            $body
        }
    };
}

fn target<F: Family>(addr: F::Addr, interface: &str, vif: &str) -> Target<F> {
    match (interface, vif) {
        ("", "") => Target::Gateway(addr),
        ("", vif) => Target::Interface(Port::new(vif, vif), addr),
        _ => Target::Interface(Port::new(interface, vif), addr),
    }
}

impl Service {
    fn answer(&mut self, result: Result<(), Error>) -> Reply<()> {
        if self.errors_are_fatal && self.fatal.is_none() {
            self.fatal = result.clone().err();
        }
        Ok(result?)
    }

    fn declare_address(&mut self, name: &str, addr: IpAddr, prefix_len: u8) -> Reply<()> {
        let vif = self.declared.get_mut(name).and_then(|interface| interface.vifs.get_mut(name));
        let vif =
            vif.ok_or_else(|| Error::failed(format_args!("call new_vif for {name:?} first")))?;
        let address =
            Address { enabled: true, prefix_len: prefix_len.into(), ..Address::default() };
        vif.addresses.insert(addr, address);
        self.follow_interfaces();
        Ok(())
    }

    fn switch(&mut self, from: &[Operation], to: Operation) {
        if from.contains(&self.operation) {
            self.set_operation(to);
        }
    }
}

impl rib::Handler for Service {
    twins! {
        fn add_igp_table4 / add_igp_table6(args: rib::AddIgpTable4Args<'_> | rib::AddIgpTable6Args<'_>)
        |router, tables| { add_table!(router, tables, args, Scope::Interior) }

        fn add_egp_table4 / add_egp_table6(args: rib::AddEgpTable4Args<'_> | rib::AddEgpTable6Args<'_>)
        |router, tables| { add_table!(router, tables, args, Scope::Exterior) }

        fn delete_igp_table4 / delete_igp_table6(
            args: rib::DeleteIgpTable4Args<'_> | rib::DeleteIgpTable6Args<'_>
        ) |_router, tables| { tables.each(casts!(args), |one| Ok(one.table.remove_origin(args.protocol)?)) }

        fn delete_egp_table4 / delete_egp_table6(
            args: rib::DeleteEgpTable4Args<'_> | rib::DeleteEgpTable6Args<'_>
        ) |_router, tables| { tables.each(casts!(args), |one| Ok(one.table.remove_origin(args.protocol)?)) }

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
        |router, tables| { subscribe!(router, tables, args, Style::Plain) }

        fn redist_disable4 / redist_disable6(
            args: rib::RedistDisable4Args<'_> | rib::RedistDisable6Args<'_>
        ) |_router, tables| { unsubscribe!(tables, args) }

        fn redist_transaction_enable4 / redist_transaction_enable6(
            args: rib::RedistTransactionEnable4Args<'_> | rib::RedistTransactionEnable6Args<'_>
        ) |router, tables| { subscribe!(router, tables, args, Style::Transactions) }

        fn redist_transaction_disable4 / redist_transaction_disable6(
            args: rib::RedistTransactionDisable4Args<'_> | rib::RedistTransactionDisable6Args<'_>
        ) |_router, tables| { unsubscribe!(tables, args) }
    }

    queries!(Ipv4, v4, Ipv4Addr, Ipv4Net, delete_route4, lookup_route_by_dest4, add_vif_addr4,
        register_interest4 -> RegisterInterest4Results, deregister_interest4);
    queries!(Ipv6, v6, Ipv6Addr, Ipv6Net, delete_route6, lookup_route_by_dest6, add_vif_addr6,
        register_interest6 -> RegisterInterest6Results, deregister_interest6);

    fn enable_rib(&mut self) -> Reply<()> {
        self.switch(&[Operation::Disabled], Operation::Stopped);
        Ok(())
    }

    fn disable_rib(&mut self) -> Reply<()> {
        self.set_operation(Operation::Disabled);
        Ok(())
    }

    fn start_rib(&mut self) -> Reply<()> {
        if self.operation == Operation::Disabled {
            Err(Error::failed("the RIB is disabled; call enable_rib first"))?;
        }
        self.set_operation(Operation::Running);
        Ok(())
    }

    fn stop_rib(&mut self) -> Reply<()> {
        self.switch(&[Operation::Running], Operation::Stopped);
        Ok(())
    }

    fn make_errors_fatal(&mut self) -> Reply<()> {
        self.errors_are_fatal = true;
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
        if self.interfaces.iter().chain([&self.declared]).any(|tree| tree.contains_key(name)) {
            Err(Error::failed(format_args!("{name:?} exists already")))?;
        }
        let vifs = [(name.to_owned(), Vif { enabled: true, ..Vif::default() })].into();
        self.declared
            .insert(name.to_owned(), Interface { enabled: true, vifs, ..Interface::default() });
        self.follow_interfaces();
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
            self.v4
                .each(casts!(args), |one| Ok(one.table.set_distance(args.protocol, distance)?))?;
        }
        if args.ipv6 {
            self.v6
                .each(casts!(args), |one| Ok(one.table.set_distance(args.protocol, distance)?))?;
        }
        Ok(())
    }
}

impl xrl_interfaces::rib_distance_v0_1::Handler for Service {
    fn reset(&mut self, protocol: &str) -> Reply<()> {
        let both = Casts { unicast: true, multicast: true };
        self.v4.each(both, |one| Ok(one.table.reset_distance(protocol)?))?;
        Ok(self.v6.each(both, |one| Ok(one.table.reset_distance(protocol)?))?)
    }
}

pub(super) fn multipath_offer<F: Family>(
    nexthops: &[F::Addr],
    (ifnames, vifnames): (&[&str], &[&str]),
    (metrics, tag): (&[u32], u32),
) -> Result<Offer<F>, Error> {
    if [ifnames.len(), vifnames.len(), metrics.len()] != [nexthops.len(); 3] {
        return Err(Error::bad_args("the lists differ in length"));
    }
    let lowest = metrics.iter().copied().min().unwrap_or_default();
    let hops = (0..nexthops.len()).map(|index| NextHop {
        target: match target(nexthops[index], ifnames[index], vifnames[index]) {
            Target::Gateway(addr) if addr == F::UNSPECIFIED => Target::Blackhole,
            target => target,
        },
        metric: Metric(metrics[index] - lowest),
    });
    Ok(Offer { hops: hops.collect(), metric: Metric(lowest), tag: Tag(tag) })
}

impl multipath::Handler for Service {
    twins! {
        fn set_route4 / set_route6(args: multipath::SetRoute4Args<'_> | multipath::SetRoute6Args<'_>)
        |_router, tables| {
            multipath_offer(&args.nexthops, (&args.ifnames, &args.vifnames), (&args.metrics, args.tag)).and_then(|offer| {
                tables.set_route(casts!(args), (args.protocol, args.network), Some(&offer), Expect::Either)
            })
        }
    }
}
