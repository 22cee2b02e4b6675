//! `fea_routes/0.1`, `redist_transaction4/0.1` and `redist_transaction6/0.1`.

use std::net::IpAddr;
use std::rc::Rc;

use xrl::{Error, Reply};
use xrl_interfaces::mirror::specified;
use xrl_interfaces::{Ipv4, Ipv6, fea_routes_v0_1 as batches};
use xrl_interfaces::{redist_transaction4_v0_1 as redist4, redist_transaction6_v0_1 as redist6};

use super::outputs::{Edits, Served};
use super::{Phase, Service};
use crate::fib::{Hop, Identity, Plan, Route, Way};
use crate::kernel::Version;

const MAX_CHANGES: usize = 1 << 22;
const MAX_HOPS: usize = 256;

fn way(gateways: &[impl Into<IpAddr> + Copy], interfaces: &[&str], vif: &str) -> Way {
    let hop = |(&gateway, &interface): (_, &&str)| Hop {
        interface: interface.into(),
        gateway: specified(gateway),
    };
    // A classic call gives a blackhole as a hop without an interface.
    let is_real = |hop: &Hop| !hop.interface.is_empty() || hop.gateway.is_some();
    Way {
        hops: gateways.iter().zip(interfaces).map(hop).filter(is_real).collect(),
        vif: vif.into(),
        rejects: false,
    }
}

/// The arguments of `update4` or `update6`.
struct Batch<'a, F: Served> {
    clear: bool,
    sets: Vec<u64>,
    protocols: Vec<&'a str>,
    distances: Vec<u32>,
    hop_counts: Vec<u32>,
    nexthops: Vec<F::Addr>,
    ifnames: Vec<&'a str>,
    vifnames: Vec<&'a str>,
    networks: Vec<F::Net>,
    plans: Vec<u32>,
    metrics: Vec<u32>,
}

impl<F: Served> Batch<'_, F> {
    /// The way of each plan, if the lists fit together.
    fn ways(&self) -> Result<Vec<Way>, Error> {
        let counts = self.hop_counts.iter().map(|&count| count as usize);
        let fits = [self.protocols.len(), self.distances.len(), self.hop_counts.len()]
            == [self.sets.len(); 3]
            && [self.nexthops.len(), self.ifnames.len(), self.vifnames.len()]
                == [counts.clone().sum::<usize>(); 3]
            && [self.plans.len(), self.metrics.len()] == [self.networks.len(); 2]
            && counts.clone().all(|count| count <= MAX_HOPS)
            && self.plans.iter().all(|&plan| plan as usize <= self.sets.len());
        if !fits {
            return Err(Error::bad_args(format_args!(
                "the lists do not fit together, or a plan has more than {MAX_HOPS} hops"
            )));
        }
        let ways = counts.scan(0, |start, count| {
            let part = std::mem::replace(start, *start + count)..*start;
            let vif = self.vifnames[part.clone()].first().unwrap_or(&"");
            Some(way(&self.nexthops[part.clone()], &self.ifnames[part], vif))
        });
        Ok(ways.collect())
    }
}

impl Service {
    fn record<F: Served>(&mut self, tid: u32, net: F::Net, route: Option<Route>) -> Reply<()> {
        let changes = &mut F::of_mut(self).transactions.get(tid)?.changes;
        if changes.len() >= MAX_CHANGES {
            Err(Error::failed(format_args!("a transaction holds {MAX_CHANGES} changes at most")))?;
        }
        changes.push((net, route));
        Ok(())
    }

    /// While the router stops, its routes are retained or about to be swept, so none is withdrawn.
    fn apply<F: Served>(
        &mut self,
        clear: bool,
        changes: impl IntoIterator<Item = (F::Net, Option<Route>)>,
    ) {
        self.leave_start();
        let stopping = self.phase == Phase::Stopping;
        let fib = &mut F::of_mut(self).fib;
        if clear && !stopping {
            fib.remove_where(|plan| !plan.stale.get());
        }
        for (net, route) in changes.into_iter().filter(|(_, route)| route.is_some() || !stopping) {
            let deleting = route.is_none();
            if !fib.set(net, route) && deleting {
                tracing::warn!(%net, "asked to delete a route that does not exist");
            }
        }
    }

    fn update<F: Served>(&mut self, batch: &Batch<'_, F>) -> Reply<()> {
        let ways = batch.ways()?;
        let (forwarding, world) = F::with_world(self);
        for (&set, way) in batch.sets.iter().zip(&ways) {
            forwarding.plans.move_set(set, way, &world);
        }
        let mut plans: Vec<Option<Rc<Plan>>> = vec![None; ways.len()];
        let mut plan = |index: usize| {
            let (identity, origin) = (
                Identity::Set(batch.sets[index]),
                (batch.protocols[index], batch.distances[index]),
            );
            Rc::clone(plans[index].get_or_insert_with(|| {
                forwarding.plans.share(identity, origin, &ways[index], &world)
            }))
        };
        let routes = batch.plans.iter().zip(&batch.metrics).map(|(&number, &metric)| {
            (number as usize).checked_sub(1).map(|index| Route { plan: plan(index), metric })
        });
        let changes: Vec<_> = batch.networks.iter().copied().zip(routes).collect();
        self.follow_plans::<F>();
        self.apply::<F>(batch.clear, changes);
        Ok(())
    }
}

macro_rules! transactions {
    ($interface:ident, $family:ty) => {
        impl $interface::Handler for Service {
            fn start_transaction(&mut self) -> Reply<u32> {
                let edits = Edits { clear_first: false, changes: Vec::new() };
                Ok(<$family>::of_mut(self).transactions.start(edits)?)
            }

            fn commit_transaction(&mut self, tid: u32) -> Reply<()> {
                let edits = <$family>::of_mut(self).transactions.close(tid)?;
                self.apply::<$family>(edits.clear_first, edits.changes);
                Ok(())
            }

            fn abort_transaction(&mut self, tid: u32) -> Reply<()> {
                Ok(<$family>::of_mut(self).transactions.close(tid).map(drop)?)
            }

            fn add_route(&mut self, args: $interface::AddRouteArgs<'_>) -> Reply<()> {
                let way = way(&[args.nexthop], &[args.ifname], args.vifname);
                let (forwarding, world) = <$family>::with_world(self);
                let origin = (args.protocol_origin, args.admin_distance);
                let plan =
                    forwarding.plans.share(Identity::Fixed(way.clone()), origin, &way, &world);
                self.record::<$family>(
                    args.tid,
                    args.dst,
                    Some(Route { plan, metric: args.metric }),
                )
            }

            fn delete_route(&mut self, args: $interface::DeleteRouteArgs<'_>) -> Reply<()> {
                self.record::<$family>(args.tid, args.dst, None)
            }

            fn delete_all_routes(&mut self, tid: u32, _cookie: &str) -> Reply<()> {
                let edits = <$family>::of_mut(self).transactions.get(tid)?;
                *edits = Edits { clear_first: true, changes: Vec::new() };
                Ok(())
            }
        }
    };
}

transactions!(redist4, Ipv4);
transactions!(redist6, Ipv6);

macro_rules! update {
    ($method:ident, $args:ident, $family:ty: $($field:ident)*) => {
        fn $method(&mut self, args: batches::$args<'_>) -> Reply<()> {
            self.update(&Batch::<$family> { $($field: args.$field),* })
        }
    };
    ($method:ident, $args:ident, $family:ty) => {
        update!($method, $args, $family:
            clear sets protocols distances hop_counts nexthops ifnames vifnames networks plans metrics);
    };
}

impl batches::Handler for Service {
    update!(update4, Update4Args, Ipv4);
    update!(update6, Update6Args, Ipv6);

    fn end_of_routes(&mut self, ipv4: bool) -> Reply<()> {
        self.sweep_stale_soon(if ipv4 { Version::V4 } else { Version::V6 });
        Ok(())
    }

    fn report_conflicts(&mut self) -> Reply<()> {
        self.v4.fib.report_conflicts_again();
        self.v6.fib.report_conflicts_again();
        Ok(())
    }

    fn has_stale_routes(&mut self) -> Reply<batches::HasStaleRoutesResults> {
        Ok(batches::HasStaleRoutesResults {
            known: self.phase.has_started(),
            ipv4: self.v4.plans.stale_routes() > 0,
            ipv6: self.v6.plans.stale_routes() > 0,
        })
    }

    fn get_retention(&mut self) -> Reply<batches::GetRetentionResults> {
        let seconds = |version| {
            self.settings.families[version].retention().as_secs().try_into().unwrap_or(u32::MAX)
        };
        Ok(batches::GetRetentionResults {
            seconds4: seconds(Version::V4),
            seconds6: seconds(Version::V6),
        })
    }
}
