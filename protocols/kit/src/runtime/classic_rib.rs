//! Routes for XORP's own RIB, which takes them one at a time and has neither multipath nor
//! blackholes.

use std::collections::BTreeMap;

use ipnet::IpNet;
use xrl::{Args, Channel, Error, ErrorCode, Pipeline, Value};

use super::arguments::{address, network, suffix};
use crate::routes::{NextHop, Route, RouteBatch, Safi};

/// A method of `rib/0.1` and its arguments.
type ClassicCall = (String, Args);

/// Remembers under which protocol the RIB has each prefix, since adding a route that it has or
/// replacing one that it lacks is an error.
#[derive(Default)]
pub(super) struct ClassicRib(BTreeMap<(Safi, IpNet), &'static str>);

impl ClassicRib {
    /// The calls that have the effect of a batch, with each route's best next hop alone.
    pub(super) fn calls(
        &mut self,
        protocols: &[&'static str],
        batch: &RouteBatch,
    ) -> Vec<ClassicCall> {
        let mut calls = Vec::new();
        for route in &batch.routes {
            let new = batch.group(route).and_then(|group| {
                let usable = group.next_hops.iter().filter(|next_hop| !next_hop.is_discard());
                let best = usable.min_by_key(|next_hop| next_hop.metric)?;
                Some((*protocols.get(usize::from(group.protocol))?, best))
            });
            let key = (batch.safi, route.network);
            let old = match new {
                Some((protocol, _)) => self.0.insert(key, protocol),
                None => self.0.remove(&key),
            };

            let replaces = old.is_some() && old == new.map(|(protocol, _)| protocol);
            if let Some(old) = old.filter(|_| !replaces) {
                let method = format!("rib/0.1/delete_route{}", suffix(batch.version));
                calls.push((method, naming(old, batch.safi, route)));
            }
            if let Some((protocol, next_hop)) = new {
                let verb = if replaces { "replace" } else { "add" };
                let kind = if next_hop.vif.is_some() { "interface_route" } else { "route" };
                let method = format!("rib/0.1/{verb}_{kind}{}", suffix(batch.version));
                calls.push((
                    method,
                    describing(naming(protocol, batch.safi, route), route, next_hop),
                ));
            }
        }
        calls
    }
}

/// The arguments that name a route.
fn naming(protocol: &str, safi: Safi, route: &Route) -> Args {
    Args::new()
        .with("protocol", protocol)
        .with("unicast", safi == Safi::Unicast)
        .with("multicast", safi == Safi::Multicast)
        .with("network", network(route.network))
}

/// Adds the arguments that say where a route leads.
fn describing(mut args: Args, route: &Route, next_hop: &NextHop) -> Args {
    args = args.with("nexthop", address(next_hop.gateway));
    if let Some(vif) = &next_hop.vif {
        let name = if vif.vif.is_empty() { &vif.interface } else { &vif.vif };
        args = args.with("ifname", &vif.interface).with("vifname", name);
    }
    args.with("metric", route.metric.saturating_add(next_hop.metric))
        .with("policytags", Value::list([route.tag]))
}

/// Makes the calls in order. A refused route is logged, and is no reason to give up the others.
pub(super) async fn send(channel: Channel, calls: Vec<ClassicCall>) -> Result<(), Error> {
    for some in calls.chunks(Pipeline::WINDOW / 2) {
        let replies: Vec<_> =
            some.iter().map(|(method, args)| channel.call_args(method, args)).collect();
        for reply in replies {
            match reply.await {
                Err(Error { code: ErrorCode::CommandFailed, note }) => {
                    tracing::warn!("the RIB refused a route: {note}");
                }
                other => drop(other?),
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Version;

    #[test]
    fn a_route_is_added_replaced_and_deleted_as_the_rib_expects() {
        let mut rib = ClassicRib::default();
        let mut set = |next_hops: Vec<NextHop>| {
            let mut batch = RouteBatch::new(Version::V4, Safi::Unicast);
            let group = batch.add_group(0, next_hops);
            batch.extend([Route { tag: 7, ..Route::new("192.0.2.0/24".parse().unwrap(), group) }]);
            let calls = rib.calls(&["static"], &batch).into_iter();
            calls.map(|(method, args)| format!("{method}?{args}")).collect::<Vec<_>>().join("\n")
        };
        let via =
            |gateway: &str, metric| NextHop { metric, ..NextHop::via(gateway.parse().unwrap()) };
        let named = "protocol:txt=static&unicast:bool=true&multicast:bool=false&network:ipv4net=192.0.2.0/24";

        assert_eq!(set(vec![via("0.0.0.0", 1)]), "");
        assert_eq!(
            set(vec![via("10.0.0.1", 10), via("10.0.0.2", 2)]),
            format!(
                "rib/0.1/add_route4?{named}&nexthop:ipv4=10.0.0.2&metric:u32=2&policytags:list=:u32=7"
            )
        );
        let replaced = set(vec![NextHop::on_link("10.0.0.3".parse().unwrap(), "eth0")]);
        assert!(replaced.starts_with("rib/0.1/replace_interface_route4"), "{replaced}");
        assert!(replaced.contains("&ifname:txt=eth0&vifname:txt=eth0&"), "{replaced}");
        assert_eq!(set(Vec::new()), format!("rib/0.1/delete_route4?{named}"));
    }
}
