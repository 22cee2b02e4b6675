//! `rib_batch/0.1` and `rib_batch/0.2`.

use xrl::{Error, Reply};
use xrl_interfaces::{Family, rib_batch_v0_1 as v1, rib_batch_v0_2 as v2};

use super::Service;
use super::edge::Edge;
use super::handlers::multipath_offer;
use super::tables::{Casts, Tables};
use crate::route::{Metric, Offer, Tag};
use crate::table::Refusal;

/// The lists of `set_routes4` or `set_routes6`, as `rib_batch/0.2` names them.
struct RouteBatch<'a, F: Family> {
    protocols: Vec<&'a str>,
    owners: Vec<u32>,
    hop_counts: Vec<u32>,
    nexthops: Vec<F::Addr>,
    ifnames: Vec<&'a str>,
    vifnames: Vec<&'a str>,
    hop_metrics: Vec<u32>,
    networks: Vec<F::Net>,
    groups: Vec<u32>,
    metrics: Vec<u32>,
    tags: Vec<u32>,
}

/// Gives an optional list that was left empty its default values.
fn fill<T: Clone + Default>(list: &mut Vec<T>, length: usize) {
    if list.is_empty() {
        list.resize(length, T::default());
    }
}

impl<F: Edge> RouteBatch<'_, F> {
    fn apply(mut self, tables: &mut Tables<F>, casts: Casts) -> Result<(), Error> {
        self.complete_lists()?;
        let mut offers = self.group_offers()?;
        let lowest_hop_metrics: Vec<_> = offers.iter().map(|offer| offer.metric.0).collect();
        tables.each(casts, |served| Ok(served.table.check_batch(&self.protocols, &offers)?))?;

        tables.each(casts, |served| {
            for (index, &net) in self.networks.iter().enumerate() {
                let route = (self.groups[index] as usize).checked_sub(1).map(|group| {
                    let offer = &mut offers[group];
                    offer.metric =
                        Metric(self.metrics[index].saturating_add(lowest_hop_metrics[group]));
                    offer.tag = Tag(self.tags[index]);
                    (self.protocols[self.owners[group] as usize], &*offer)
                });
                served.table.set_among(&self.protocols, net, route)?;
            }
            Ok(())
        })
    }

    /// Fills the optional lists, and checks that every length and position fits.
    fn complete_lists(&mut self) -> Result<(), Error> {
        let (hops, routes) = (self.nexthops.len(), self.networks.len());
        fill(&mut self.ifnames, hops);
        fill(&mut self.vifnames, hops);
        fill(&mut self.hop_metrics, hops);
        fill(&mut self.metrics, routes);
        fill(&mut self.tags, routes);

        let counted_hops = self.hop_counts.iter().map(|&count| count as usize).sum();
        let fits = self.owners.len() == self.hop_counts.len()
            && [counted_hops, self.ifnames.len(), self.vifnames.len(), self.hop_metrics.len()]
                == [hops; 4]
            && [self.groups.len(), self.metrics.len(), self.tags.len()] == [routes; 3]
            && self.owners.iter().all(|&owner| (owner as usize) < self.protocols.len())
            && self.groups.iter().all(|&group| group as usize <= self.owners.len());
        if fits { Ok(()) } else { Err(Error::bad_args("the lists do not fit together")) }
    }

    /// A route through each next-hop group, whose metric is that of the group's best next hop.
    fn group_offers(&self) -> Result<Vec<Offer<F>>, Error> {
        let mut start = 0;
        let offer = |&count: &u32| {
            let hops = start..start + count as usize;
            start = hops.end;
            let names = (&self.ifnames[hops.clone()], &self.vifnames[hops.clone()]);
            multipath_offer(&self.nexthops[hops.clone()], names, (&self.hop_metrics[hops], 0))
        };
        self.hop_counts.iter().map(offer).collect()
    }
}

macro_rules! set_routes_v1 {
    ($method:ident, $args:ident, $tables:ident) => {
        fn $method(&mut self, args: v1::$args<'_>) -> Reply<()> {
            let v1::$args { protocols, owners, hop_counts, nexthops, networks, ways: groups } =
                args;
            // This version has no blackholes.
            if let Some(&zero) = nexthops.iter().find(|addr| addr.is_unspecified()) {
                Err(Error::from(Refusal::BadNextHop(zero.into())))?;
            }
            let batch = RouteBatch {
                protocols,
                owners,
                hop_counts,
                nexthops,
                networks,
                groups,
                ifnames: Vec::new(),
                vifnames: Vec::new(),
                hop_metrics: Vec::new(),
                metrics: Vec::new(),
                tags: Vec::new(),
            };
            Ok(batch.apply(&mut self.$tables, Casts::only(true))?)
        }
    };
}

macro_rules! set_routes_v2 {
    ($method:ident, $args:ident, $tables:ident) => {
        fn $method(&mut self, args: v2::$args<'_>) -> Reply<()> {
            let casts = Casts { unicast: args.unicast, multicast: args.multicast };
            let batch = RouteBatch {
                protocols: args.protocols,
                owners: args.owners,
                hop_counts: args.hop_counts,
                nexthops: args.nexthops,
                ifnames: args.ifnames,
                vifnames: args.vifnames,
                hop_metrics: args.hop_metrics,
                networks: args.networks,
                groups: args.groups,
                metrics: args.metrics,
                tags: args.tags,
            };
            Ok(batch.apply(&mut self.$tables, casts)?)
        }
    };
}

impl v1::Handler for Service {
    set_routes_v1!(set_routes4, SetRoutes4Args, v4);
    set_routes_v1!(set_routes6, SetRoutes6Args, v6);
}

impl v2::Handler for Service {
    set_routes_v2!(set_routes4, SetRoutes4Args, v4);
    set_routes_v2!(set_routes6, SetRoutes6Args, v6);
}
