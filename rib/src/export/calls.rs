//! The IPv4 and IPv6 twins of the calls that the RIB makes to its subscribers.

use xrl::{Channel, Pending};
use xrl_interfaces::{
    Family, Ipv4, Ipv6, fea_routes_v0_1 as fea, rib_client_v0_1, rib_redist_client_v0_1,
};
use xrl_interfaces::{
    redist_transaction4_v0_1, redist_transaction6_v0_1, redist4_v0_1, redist6_v0_1,
};

use super::packing::FeaUpdate;
use crate::route::Route;
use crate::table::Batch;

/// A route on its way to a subscriber.
pub(crate) struct Update<'a, F: Family> {
    /// The open transaction, if the subscriber uses them.
    pub tid: Option<u32>,
    pub net: F::Net,
    pub route: &'a Route<F>,
    pub cookie: &'a str,
}

/// An address family, with the calls that carry its routes.
pub(crate) trait ClientCalls: Family {
    fn start_transaction(to: &Channel) -> Pending<u32>;
    fn commit_transaction(to: &Channel, tid: u32) -> Pending<()>;
    fn delete_all(to: &Channel, tid: u32, cookie: &str) -> Pending<()>;
    fn dump_begins(to: &Channel, cookie: &str) -> Pending<()>;
    fn dump_ends(to: &Channel, cookie: &str) -> Pending<()>;
    fn add(to: &Channel, update: &Update<'_, Self>) -> Pending<()>;
    fn delete(to: &Channel, update: &Update<'_, Self>) -> Pending<()>;
    fn update(to: &Channel, update: FeaUpdate<'_, Self>) -> Pending<()>;
    fn route_info_changed(
        to: &Channel,
        range: Self::Net,
        route: Option<&Route<Self>>,
    ) -> Pending<()>;
    fn redistribute(to: &Channel, batch: &Batch<Self>) -> Pending<()>;
}

/// The arguments `$args` of a call that XORP defines, which has room for the first path only.
macro_rules! classic {
    ($module:ident::$args:ident, $update:ident $(, $tid:ident)?) => {{
        let port = $update.route.paths.first().map(|path| &*path.port);
        $module::$args {
            $($tid,)?
            dst: $update.net,
            nexthop: $update.route.first_neighbour(),
            ifname: port.map_or("", |port| &port.interface),
            vifname: port.map_or("", |port| &port.vif),
            metric: $update.route.metric.0,
            admin_distance: $update.route.origin.distance.0.into(),
            cookie: $update.cookie,
            protocol_origin: &$update.route.origin.protocol,
        }
    }};
}

macro_rules! client_calls {
    ($family:ty, $plain:ident, $transaction:ident, $update:ident($update_args:ident),
     $changed:ident($changed_args:ident), $invalid:ident, $redist:ident($redist_args:ident)) => {
        impl ClientCalls for $family {
            fn start_transaction(to: &Channel) -> Pending<u32> {
                $transaction::Client(to.clone()).start_transaction()
            }

            fn commit_transaction(to: &Channel, tid: u32) -> Pending<()> {
                $transaction::Client(to.clone()).commit_transaction(tid)
            }

            fn delete_all(to: &Channel, tid: u32, cookie: &str) -> Pending<()> {
                $transaction::Client(to.clone()).delete_all_routes(tid, cookie)
            }

            fn dump_begins(to: &Channel, cookie: &str) -> Pending<()> {
                $plain::Client(to.clone()).starting_route_dump(cookie)
            }

            fn dump_ends(to: &Channel, cookie: &str) -> Pending<()> {
                $plain::Client(to.clone()).finishing_route_dump(cookie)
            }

            fn add(to: &Channel, update: &Update<'_, Self>) -> Pending<()> {
                match update.tid {
                    Some(tid) => $transaction::Client(to.clone()).add_route(classic!(
                        $transaction::AddRouteArgs,
                        update,
                        tid
                    )),
                    None => {
                        $plain::Client(to.clone()).add_route(classic!($plain::AddRouteArgs, update))
                    }
                }
            }

            fn delete(to: &Channel, update: &Update<'_, Self>) -> Pending<()> {
                match update.tid {
                    Some(tid) => $transaction::Client(to.clone()).delete_route(classic!(
                        $transaction::DeleteRouteArgs,
                        update,
                        tid
                    )),
                    None => $plain::Client(to.clone())
                        .delete_route(classic!($plain::DeleteRouteArgs, update)),
                }
            }

            fn update(to: &Channel, update: FeaUpdate<'_, Self>) -> Pending<()> {
                fea::Client(to.clone()).$update(fea::$update_args {
                    clear: update.clear,
                    sets: update.sets,
                    protocols: update.protocols,
                    distances: update.distances,
                    hop_counts: update.hop_counts,
                    nexthops: update.paths.iter().map(|path| path.neighbour).collect(),
                    ifnames: update.paths.iter().map(|path| &*path.port.interface).collect(),
                    vifnames: update.paths.iter().map(|path| &*path.port.vif).collect(),
                    networks: update.networks,
                    plans: update.groups,
                    metrics: update.metrics,
                })
            }

            fn redistribute(to: &Channel, batch: &Batch<Self>) -> Pending<()> {
                let routes = || batch.changes.iter().map(|change| change.new.as_ref());
                let paths = || routes().map(|route| route?.paths.first());
                let args = rib_redist_client_v0_1::$redist_args {
                    dump_begins: batch.begins_dump,
                    dump_ends: batch.ends_dump,
                    networks: batch.changes.iter().map(|change| change.net).collect(),
                    protocols: routes()
                        .map(|one| one.map_or("", |one| &one.origin.protocol))
                        .collect(),
                    nexthops: paths()
                        .map(|one| one.map_or(Self::UNSPECIFIED, |one| one.neighbour))
                        .collect(),
                    ifnames: paths().map(|one| one.map_or("", |one| &one.port.interface)).collect(),
                    vifnames: paths().map(|one| one.map_or("", |one| &one.port.vif)).collect(),
                    metrics: routes().map(|one| one.map_or(0, |one| one.metric.0)).collect(),
                    tags: routes().map(|one| one.map_or(0, |one| one.tag.0)).collect(),
                };
                rib_redist_client_v0_1::Client(to.clone()).$redist(args)
            }

            fn route_info_changed(
                to: &Channel,
                range: Self::Net,
                route: Option<&Route<Self>>,
            ) -> Pending<()> {
                let client = rib_client_v0_1::Client(to.clone());
                let (addr, prefix_len) = (range.network(), range.prefix_len().into());
                let Some(route) = route else { return client.$invalid(addr, prefix_len) };
                client.$changed(rib_client_v0_1::$changed_args {
                    addr,
                    prefix_len,
                    nexthop: route.first_neighbour(),
                    metric: route.metric.0,
                    admin_distance: route.origin.distance.0.into(),
                    protocol_origin: &route.origin.protocol,
                })
            }
        }
    };
}

client_calls!(
    Ipv4,
    redist4_v0_1,
    redist_transaction4_v0_1,
    update4(Update4Args),
    route_info_changed4(RouteInfoChanged4Args),
    route_info_invalid4,
    routes_changed4(RoutesChanged4Args)
);
client_calls!(
    Ipv6,
    redist6_v0_1,
    redist_transaction6_v0_1,
    update6(Update6Args),
    route_info_changed6(RouteInfoChanged6Args),
    route_info_invalid6,
    routes_changed6(RoutesChanged6Args)
);
