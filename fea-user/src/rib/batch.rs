//! Reading a batch of winners from the RIB. No I/O.

use std::net::IpAddr;
use std::rc::Rc;

use xrl::Error;
use xrl_interfaces::Family;
use xrl_interfaces::mirror::specified;

use crate::fib::{
    GroupIdentity, InterfaceState, NextHop, NextHopGroup, NextHopSet, Origin, Route, Table,
};

const MAX_NEXT_HOPS: usize = 256;

pub(crate) fn next_hop_set(
    gateways: &[impl Into<IpAddr> + Copy],
    interfaces: &[&str],
    vif: &str,
) -> NextHopSet {
    let hop = |(&gateway, &interface): (_, &&str)| NextHop {
        interface: interface.into(),
        gateway: specified(gateway),
    };
    // A classic call gives a blackhole as a next hop without an interface.
    let is_real = |hop: &NextHop| !hop.interface.is_empty() || hop.gateway.is_some();
    let hops = gateways.iter().zip(interfaces).map(hop).filter(is_real).collect();
    NextHopSet { hops, vif: vif.into(), rejects: false }
}

/// The arguments of `fea_routes/0.1/update4` or `update6`, which that interface describes.
pub(crate) struct Batch<'a, F: Family> {
    pub sets: Vec<u64>,
    pub protocols: Vec<&'a str>,
    pub distances: Vec<u32>,
    pub hop_counts: Vec<u32>,
    pub nexthops: Vec<F::Addr>,
    pub ifnames: Vec<&'a str>,
    pub vifnames: Vec<&'a str>,
    pub networks: Vec<F::Net>,
    pub plans: Vec<u32>,
    pub metrics: Vec<u32>,
}

/// A prefix with its new winner, or without one if it is withdrawn.
pub(crate) type Update<F> = (<F as Family>::Net, Option<Route>);

impl<F: Family> Batch<'_, F> {
    /// The next hops of each set, if the lists fit together.
    fn next_hop_sets(&self) -> Result<Vec<NextHopSet>, Error> {
        let counts = self.hop_counts.iter().map(|&count| count as usize);
        let fits = [self.protocols.len(), self.distances.len(), self.hop_counts.len()]
            == [self.sets.len(); 3]
            && [self.nexthops.len(), self.ifnames.len(), self.vifnames.len()]
                == [counts.clone().sum::<usize>(); 3]
            && [self.plans.len(), self.metrics.len()] == [self.networks.len(); 2]
            && counts.clone().all(|count| count <= MAX_NEXT_HOPS)
            && self.plans.iter().all(|&position| position as usize <= self.sets.len());
        if !fits {
            return Err(Error::bad_args(format_args!(
                "the lists do not fit together, or a set has more than {MAX_NEXT_HOPS} next hops"
            )));
        }

        let sets = counts.scan(0, |start, count| {
            let part = std::mem::replace(start, *start + count)..*start;
            let vif = self.vifnames[part.clone()].first().unwrap_or(&"");
            Some(next_hop_set(&self.nexthops[part.clone()], &self.ifnames[part], vif))
        });
        Ok(sets.collect())
    }

    /// Moves the table's groups to the batch's next hops, and returns the batch's routes.
    pub(crate) fn decode(
        &self,
        table: &mut Table<F>,
        interfaces: InterfaceState<'_>,
    ) -> Result<Vec<Update<F>>, Error> {
        let next_hops = self.next_hop_sets()?;
        for (&set, next_hops) in self.sets.iter().zip(&next_hops) {
            table.move_set(set, next_hops, interfaces);
        }

        let mut groups: Vec<Option<Rc<NextHopGroup>>> = vec![None; next_hops.len()];
        let mut group = |index: usize| {
            let identity = GroupIdentity::RibSet(self.sets[index]);
            let origin =
                Origin { protocol: self.protocols[index], distance: self.distances[index] };
            Rc::clone(groups[index].get_or_insert_with(|| {
                table.group(identity, origin, &next_hops[index], interfaces)
            }))
        };
        let routes = self.plans.iter().zip(&self.metrics).map(|(&position, &metric)| {
            (position as usize).checked_sub(1).map(|index| Route { group: group(index), metric })
        });
        Ok(self.networks.iter().copied().zip(routes).collect())
    }
}

#[cfg(test)]
mod tests {
    use xrl_interfaces::Ipv4;

    use super::*;

    fn batch(hop_counts: Vec<u32>, plans: Vec<u32>) -> Batch<'static, Ipv4> {
        Batch {
            sets: vec![7],
            protocols: vec!["static"],
            distances: vec![1],
            hop_counts,
            nexthops: vec![[10, 0, 0, 2].into()],
            ifnames: vec!["eth0"],
            vifnames: vec!["eth0"],
            networks: vec![xrl::Ipv4Net::default(); plans.len()],
            metrics: vec![0; plans.len()],
            plans,
        }
    }

    #[test]
    fn routes_of_one_set_share_a_group_and_lists_that_do_not_fit_are_refused() {
        let (config, links) = Default::default();
        let decode = |batch: Batch<'_, Ipv4>| {
            batch.decode(&mut Table::default(), InterfaceState { config: &config, links: &links })
        };

        let routes: Vec<_> = decode(batch(vec![1], vec![1, 0, 1]))
            .unwrap()
            .into_iter()
            .map(|update| update.1)
            .collect();
        let [Some(first), None, Some(last)] = &routes[..] else { panic!("{routes:?}") };
        assert!(Rc::ptr_eq(&first.group, &last.group));

        assert!(decode(batch(vec![2], vec![1])).is_err());
        assert!(decode(batch(vec![1], vec![2])).is_err());
    }
}
