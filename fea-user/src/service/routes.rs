//! `redist_transaction4/0.1`, `redist_transaction6/0.1` and `redist_multipath/0.1`.

use std::net::IpAddr;

use xrl::{Error, Reply};
use xrl_interfaces::mirror::specified;
use xrl_interfaces::{Family, redist_multipath_v0_1 as multipath};
use xrl_interfaces::{redist_transaction4_v0_1 as redist4, redist_transaction6_v0_1 as redist6};

use super::Service;
use super::outputs::{Edits, Forwarding};
use crate::fib::{Hop, Hops, Plan, Route};
use crate::kernel::Version;

const MAX_CHANGES: usize = 1 << 22;
const MAX_HOPS: usize = 256;

impl<F: Family> Forwarding<F> {
    fn record(&mut self, tid: u32, net: F::Net, route: Option<Route>) -> Reply<()> {
        let changes = &mut self.transactions.get(tid)?.changes;
        if changes.len() >= MAX_CHANGES {
            Err(Error::failed(format_args!("a transaction holds {MAX_CHANGES} changes at most")))?;
        }
        changes.push((net, route));
        Ok(())
    }

    /// While routes are `retained`, nothing is withdrawn.
    fn commit(&mut self, tid: u32, retained: bool) -> Reply<()> {
        let Edits { clear_first, changes } = self.transactions.close(tid)?;
        if clear_first && !retained {
            self.fib.clear();
        }
        for (net, route) in changes.into_iter().filter(|(_, route)| route.is_some() || !retained) {
            let deleting = route.is_none();
            if !self.fib.set(net, route) && deleting {
                tracing::warn!(%net, "asked to delete a route that does not exist");
            }
        }
        Ok(())
    }
}

fn hops(gateways: &[impl Into<IpAddr> + Copy], interfaces: &[&str]) -> Result<Hops, Error> {
    if gateways.len() != interfaces.len() || gateways.len() > MAX_HOPS {
        return Err(Error::bad_args(format_args!(
            "expected lists of one length, {MAX_HOPS} at most"
        )));
    }
    let hop = |(&gateway, &interface): (_, &&str)| Hop {
        interface: interface.into(),
        gateway: specified(gateway),
    };
    // A classic call gives a blackhole as a hop without an interface.
    Ok(gateways
        .iter()
        .zip(interfaces)
        .map(hop)
        .filter(|hop| !hop.interface.is_empty() || hop.gateway.is_some())
        .collect())
}

macro_rules! add {
    ($service:ident.$family:ident, $args:ident, $hops:expr, $vif:expr) => {{
        let (origin, distance) = ($args.protocol_origin.into(), $args.admin_distance);
        let plan =
            $service.plans.share(Plan { hops: $hops?, vif: ($vif).into(), origin, distance });
        $service.$family.record($args.tid, $args.dst, Some(Route { plan, metric: $args.metric }))
    }};
}

macro_rules! transactions {
    ($interface:ident, $family:ident, $version:expr) => {
        impl $interface::Handler for Service {
            fn start_transaction(&mut self) -> Reply<u32> {
                Ok(self
                    .$family
                    .transactions
                    .start(Edits { clear_first: false, changes: Vec::new() })?)
            }

            fn commit_transaction(&mut self, tid: u32) -> Reply<()> {
                self.leave_start();
                let retained = self.is_retaining($version);
                self.$family.commit(tid, retained)
            }

            fn abort_transaction(&mut self, tid: u32) -> Reply<()> {
                Ok(self.$family.transactions.close(tid).map(drop)?)
            }

            fn add_route(&mut self, args: $interface::AddRouteArgs<'_>) -> Reply<()> {
                add!(self.$family, args, hops(&[args.nexthop], &[args.ifname]), args.vifname)
            }

            fn delete_route(&mut self, args: $interface::DeleteRouteArgs<'_>) -> Reply<()> {
                self.$family.record(args.tid, args.dst, None)
            }

            fn delete_all_routes(&mut self, tid: u32, _cookie: &str) -> Reply<()> {
                *self.$family.transactions.get(tid)? =
                    Edits { clear_first: true, changes: Vec::new() };
                Ok(())
            }
        }
    };
}

transactions!(redist4, v4, Version::V4);
transactions!(redist6, v6, Version::V6);

impl multipath::Handler for Service {
    fn add_route4(&mut self, args: multipath::AddRoute4Args<'_>) -> Reply<()> {
        add!(
            self.v4,
            args,
            hops(&args.nexthops, &args.ifnames),
            *args.vifnames.first().unwrap_or(&"")
        )
    }

    fn add_route6(&mut self, args: multipath::AddRoute6Args<'_>) -> Reply<()> {
        add!(
            self.v6,
            args,
            hops(&args.nexthops, &args.ifnames),
            *args.vifnames.first().unwrap_or(&"")
        )
    }
}
