//! `rib_batch/0.1`.

use xrl::{Error, Reply};
use xrl_interfaces::{Family, rib_batch_v0_1 as batches};

use super::Service;
use crate::route::{Metric, NextHop, Offer, Tag, Target};
use crate::table::Table;

/// The arguments of `set_routes4` or `set_routes6`.
struct Batch<'a, F: Family> {
    protocols: Vec<&'a str>,
    owners: Vec<u32>,
    hop_counts: Vec<u32>,
    nexthops: Vec<F::Addr>,
    networks: Vec<F::Net>,
    ways: Vec<u32>,
}

impl<F: Family> Batch<'_, F> {
    fn apply(&self, table: &mut Table<F>) -> Reply<()> {
        let counts = self.hop_counts.iter().map(|&count| count as usize);
        let fits = self.owners.len() == counts.len()
            && self.nexthops.len() == counts.clone().sum::<usize>()
            && self.ways.len() == self.networks.len()
            && self.owners.iter().all(|&owner| (owner as usize) < self.protocols.len())
            && self.ways.iter().all(|&way| way as usize <= self.owners.len());
        if !fits {
            Err(Error::bad_args("the lists do not fit together"))?;
        }
        let hop = |&gateway| NextHop { target: Target::Gateway(gateway), metric: Metric(0) };
        let mut hops = self.nexthops.iter().map(hop);
        let offer = |count| Offer {
            hops: hops.by_ref().take(count).collect(),
            metric: Metric(0),
            tag: Tag(0),
        };
        let offers: Vec<_> = counts.map(offer).collect();
        for (&net, &way) in self.networks.iter().zip(&self.ways) {
            let way = (way as usize).checked_sub(1);
            let route = way.map(|way| (self.protocols[self.owners[way] as usize], &offers[way]));
            table.set_among(&self.protocols, net, route).map_err(Error::from)?;
        }
        Ok(())
    }
}

macro_rules! set_routes {
    ($method:ident, $args:ident, $tables:ident) => {
        fn $method(&mut self, args: batches::$args<'_>) -> Reply<()> {
            let batches::$args { protocols, owners, hop_counts, nexthops, networks, ways } = args;
            Batch { protocols, owners, hop_counts, nexthops, networks, ways }
                .apply(&mut self.$tables.unicast.table)
        }
    };
}

impl batches::Handler for Service {
    set_routes!(set_routes4, SetRoutes4Args, v4);
    set_routes!(set_routes6, SetRoutes6Args, v6);
}
