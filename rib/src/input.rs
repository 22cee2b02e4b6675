//! Making routes of the lists that protocols send.

use xrl::Error;
use xrl_interfaces::Family;

use crate::route::{Metric, NextHop, Port, ProtocolRoute, Tag, Target};
use crate::tables::{FamilyTables, TableChoice};

/// The target of a next hop. Without an interface or a vif, the RIB resolves the address.
pub(crate) fn target<F: Family>(addr: F::Addr, interface: &str, vif: &str) -> Target<F> {
    match (interface, vif) {
        ("", "") => Target::Gateway(addr),
        ("", vif) => Target::Interface(Port::new(vif, vif), addr),
        _ => Target::Interface(Port::new(interface, vif), addr),
    }
}

/// A route with one next hop at each index of the lists. Its metric is the lowest of theirs.
pub(crate) fn multipath_route<F: Family>(
    nexthops: &[F::Addr],
    (ifnames, vifnames): (&[&str], &[&str]),
    (metrics, tag): (&[u32], u32),
) -> Result<ProtocolRoute<F>, Error> {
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
    Ok(ProtocolRoute { hops: hops.collect(), metric: Metric(lowest), tag: Tag(tag) })
}

/// The lists of `set_routes4` or `set_routes6`, as `rib_batch/0.2` names them.
pub(crate) struct RouteBatch<'a, F: Family> {
    pub protocols: Vec<&'a str>,
    pub owners: Vec<u32>,
    pub hop_counts: Vec<u32>,
    pub nexthops: Vec<F::Addr>,
    pub ifnames: Vec<&'a str>,
    pub vifnames: Vec<&'a str>,
    pub hop_metrics: Vec<u32>,
    pub networks: Vec<F::Net>,
    pub groups: Vec<u32>,
    pub metrics: Vec<u32>,
    pub tags: Vec<u32>,
}

/// Gives an optional list that was left empty its default values.
fn fill<T: Clone + Default>(list: &mut Vec<T>, length: usize) {
    if list.is_empty() {
        list.resize(length, T::default());
    }
}

impl<F: Family> RouteBatch<'_, F> {
    /// Applies the whole batch, or none of it.
    pub(crate) fn apply(
        mut self,
        tables: &mut FamilyTables<F>,
        choice: TableChoice,
    ) -> Result<(), Error> {
        self.complete_lists()?;
        let mut routes = self.group_routes()?;
        let lowest_hop_metrics: Vec<_> = routes.iter().map(|shared| shared.metric.0).collect();
        tables
            .each(choice, |exported| Ok(exported.table.check_batch(&self.protocols, &routes)?))?;

        tables.each(choice, |exported| {
            for (index, &net) in self.networks.iter().enumerate() {
                let route = (self.groups[index] as usize).checked_sub(1).map(|group| {
                    let shared = &mut routes[group];
                    shared.metric =
                        Metric(self.metrics[index].saturating_add(lowest_hop_metrics[group]));
                    shared.tag = Tag(self.tags[index]);
                    (self.protocols[self.owners[group] as usize], &*shared)
                });
                exported.table.set_among(&self.protocols, net, route)?;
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
    fn group_routes(&self) -> Result<Vec<ProtocolRoute<F>>, Error> {
        let mut start = 0;
        let shared = |&count: &u32| {
            let hops = start..start + count as usize;
            start = hops.end;
            let names = (&self.ifnames[hops.clone()], &self.vifnames[hops.clone()]);
            multipath_route(&self.nexthops[hops.clone()], names, (&self.hop_metrics[hops], 0))
        };
        self.hop_counts.iter().map(shared).collect()
    }
}

#[cfg(test)]
mod tests {
    use xrl::Instance;
    use xrl_interfaces::Ipv4;

    use super::*;
    use crate::route::Scope;

    /// A blackhole for 192.0.2.0/24 from the protocol at position `owner`.
    fn batch(owner: u32, metrics: Vec<u32>) -> RouteBatch<'static, Ipv4> {
        RouteBatch {
            protocols: vec!["ebgp", "ibgp"],
            owners: vec![owner],
            hop_counts: vec![1],
            nexthops: vec![Ipv4::UNSPECIFIED],
            ifnames: Vec::new(),
            vifnames: Vec::new(),
            hop_metrics: vec![2],
            networks: vec!["192.0.2.0/24".parse().unwrap()],
            groups: vec![1],
            metrics,
            tags: vec![9],
        }
    }

    #[test]
    fn a_batch_moves_a_network_between_the_callers_protocols() {
        let mut tables = FamilyTables::default();
        for protocol in ["ebgp", "ibgp"] {
            let owner = Instance { class: "bgp".into(), name: "bgp-1".into() };
            tables.unicast.table.add_origin(protocol, Scope::Exterior, owner).unwrap();
        }
        for (batch, is_accepted, protocol, metric) in [
            (batch(0, vec![]), true, "ebgp", 2),
            (batch(1, vec![u32::MAX]), true, "ibgp", u32::MAX),
            (batch(2, vec![]), false, "ibgp", u32::MAX),
            (batch(0, vec![1, 1]), false, "ibgp", u32::MAX),
        ] {
            assert_eq!(batch.apply(&mut tables, TableChoice::only(true)).is_ok(), is_accepted);
            let (_, route) = tables.unicast.table.lookup([192, 0, 2, 1].into()).unwrap();
            assert_eq!(
                (&*route.origin.protocol, route.metric, route.tag),
                (protocol, Metric(metric), Tag(9))
            );
        }
    }
}
