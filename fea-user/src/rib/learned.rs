//! Offering the routes that are learned from the kernel to the RIB.

use xrl::Pending;
use xrl_interfaces::{
    Family, Ipv4, Ipv6, rib_control_v0_1, rib_multipath_v0_1 as multipath, rib_v0_1 as rib,
};

use super::RIB;
use crate::fib::{Fib, LearnedRoute, MAIN_ORIGIN, NextHop, OTHER_ORIGIN, Table};

const CALLS_IN_FLIGHT: usize = 4096;
const ORIGINS: [&str; 2] = [MAIN_ORIGIN, OTHER_ORIGIN];

/// How far the RIB has been told of the learned routes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Announcement {
    #[default]
    NoTables,
    Announcing,
    Announced,
}

impl Announcement {
    /// Makes the next calls, of which there are none if the RIB knows everything.
    pub(super) fn advance(&mut self, router: &xrl::Router, fib: &mut Fib) -> Vec<Pending<()>> {
        let mut calls = Vec::new();
        if fib.rib_backlog() == 0
            && (*self == Self::Announced || (*self == Self::NoTables && !fib.is_learning()))
        {
            return calls;
        }

        let rib = rib::Client::new(router, RIB);
        if *self == Self::NoTables && fib.is_learning() {
            *self = Self::Announcing;
            for origin in ORIGINS {
                calls.extend([
                    Ipv4::add_table(&rib, router, origin),
                    Ipv6::add_table(&rib, router, origin),
                ]);
            }
        }
        offer_routes(&rib, &mut fib.v4, &mut calls);
        offer_routes(&rib, &mut fib.v6, &mut calls);

        if calls.is_empty() && *self == Self::Announcing {
            *self = Self::Announced;
            let control = rib_control_v0_1::Client(rib.0);
            calls.extend(ORIGINS.map(|origin| control.end_of_routes(origin, true, true)));
        }
        calls
    }
}

fn offer_routes<F: RibCalls>(
    rib: &rib::Client,
    table: &mut Table<F>,
    calls: &mut Vec<Pending<()>>,
) {
    while calls.len() < CALLS_IN_FLIGHT
        && let Some((net, origin, route)) = table.learned_mut().next_for_rib()
    {
        calls.push(F::offer(rib, origin, net, route));
    }
}

/// The RIB's calls for one family.
trait RibCalls: Family {
    fn add_table(rib: &rib::Client, router: &xrl::Router, protocol: &str) -> Pending<()>;
    fn offer(
        rib: &rib::Client,
        protocol: &str,
        net: Self::Net,
        route: Option<&LearnedRoute>,
    ) -> Pending<()>;
}

macro_rules! rib_calls {
    ($family:ty, $table:ident($table_args:ident), $set:ident($set_args:ident), $delete:ident) => {
        impl RibCalls for $family {
            fn add_table(rib: &rib::Client, router: &xrl::Router, protocol: &str) -> Pending<()> {
                let (target_class, target_instance) = (router.class(), router.instance());
                rib.$table(rib::$table_args {
                    protocol,
                    target_class,
                    target_instance,
                    unicast: true,
                    multicast: false,
                })
            }

            fn offer(
                rib: &rib::Client,
                protocol: &str,
                network: Self::Net,
                route: Option<&LearnedRoute>,
            ) -> Pending<()> {
                let Some(route) = route else {
                    return rib.$delete(protocol, true, false, network);
                };
                let (next_hops, blackhole) =
                    (route.group.next_hops(), [NextHop { interface: "".into(), gateway: None }]);
                let hops = if next_hops.hops.is_empty() { &blackhole } else { &next_hops.hops[..] };
                multipath::Client(rib.0.clone()).$set(multipath::$set_args {
                    protocol,
                    unicast: true,
                    multicast: false,
                    network,
                    nexthops: hops
                        .iter()
                        .map(|hop| hop.gateway.and_then(Self::addr).unwrap_or(Self::UNSPECIFIED))
                        .collect(),
                    ifnames: hops.iter().map(|hop| &*hop.interface).collect(),
                    vifnames: vec![""; hops.len()],
                    metrics: vec![route.priority.0; hops.len()],
                    tag: 0,
                })
            }
        }
    };
}

rib_calls!(Ipv4, add_igp_table4(AddIgpTable4Args), set_route4(SetRoute4Args), delete_route4);
rib_calls!(Ipv6, add_igp_table6(AddIgpTable6Args), set_route6(SetRoute6Args), delete_route6);
