//! The configured routes, and which of them the RIB has yet to hear of. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use kit::Version;
use kit::policy::{Attributes, PolicyRoute};
use kit::routes::{Route, RouteBatch, Safi, Vif};
use policy_eval::Filter;
use xrl_interfaces::Family;

use crate::PROTOCOL;

/// A prefix in one of the RIB's tables.
pub(crate) type Key<F> = (Safi, <F as Family>::Net);

/// Which statement of the configuration a next hop comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Main,
    Backup,
    Blackhole,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NextHop<F: Family> {
    pub role: Role,
    pub gateway: F::Addr,
    pub vif: Option<Box<Vif>>,
    pub metric: u32,
}

impl<F: Family> NextHop<F> {
    /// Whether both are the same statement, perhaps with other settings.
    fn is_same_statement(&self, other: &Self) -> bool {
        self.role == other.role
            && self.vif.is_some() == other.vif.is_some()
            && match (self.role, &self.vif) {
                (Role::Backup, Some(_)) => self.vif == other.vif,
                (Role::Backup, None) => self.gateway == other.gateway,
                _ => true,
            }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Edit {
    Add,
    Replace,
    AddOrReplace,
    Delete,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum EditError {
    #[error("the route exists already")]
    Exists,
    #[error("there is no such route")]
    Missing,
    #[error("{0} cannot be a next hop; use the address of a router")]
    BadNextHop(std::net::IpAddr),
    #[error("the link-local next hop {0} needs an interface; use interface-route")]
    NeedsInterface(std::net::IpAddr),
    #[error("a route has {MAX_HOPS} next hops at most")]
    TooManyHops,
}

/// The most next hops that the RIB takes for one route.
const MAX_HOPS: usize = 256;

/// What the RIB must be told about one prefix.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Update<F: Family> {
    pub key: Key<F>,
    /// The next hops that pass the import policy. With none, the route is withdrawn.
    pub hops: Vec<NextHop<F>>,
    pub tag: u32,
}

#[derive(Default)]
pub(crate) struct Routes<F: Family> {
    hops: BTreeMap<Key<F>, Vec<NextHop<F>>>,
    /// For each changed prefix, whether the RIB has it.
    changed: BTreeMap<Key<F>, bool>,
    withheld: bool,
    filter: Filter,
    /// The prefixes whose next hops are all unreachable, or rejected by the import policy.
    rejected: BTreeSet<Key<F>>,
    /// The gateways whose BFD sessions are not up.
    unreachable: BTreeSet<IpAddr>,
}

impl<F: Family> Routes<F> {
    pub(crate) fn edit(
        &mut self,
        key: Key<F>,
        edit: Edit,
        hop: &NextHop<F>,
    ) -> Result<(), EditError> {
        let hops = self.hops.get(&key).map_or(&[][..], Vec::as_slice);
        let position = hops.iter().position(|other| other.is_same_statement(hop));
        match (edit, position) {
            (Edit::Add, Some(_)) => return Err(EditError::Exists),
            (Edit::Replace | Edit::Delete, None) => return Err(EditError::Missing),
            (Edit::Delete, _) => {}
            (_, None) if hops.len() >= MAX_HOPS => return Err(EditError::TooManyHops),
            _ => check_gateway(hop)?,
        }
        self.changed.entry(key).or_insert(!hops.is_empty() && !self.withheld);
        let hops = self.hops.entry(key).or_insert_with(|| Vec::with_capacity(1));
        match (edit, position) {
            // The configuration deletes a route with its backups in one call.
            (Edit::Delete, _) if hop.role == Role::Main => hops.retain(|other| {
                other.role == Role::Blackhole || other.vif.is_some() != hop.vif.is_some()
            }),
            (Edit::Delete, _) => hops.retain(|other| !other.is_same_statement(hop)),
            (_, Some(position)) => hops[position] = hop.clone(),
            (_, None) => hops.push(hop.clone()),
        }
        if hops.is_empty() {
            self.hops.remove(&key);
        }
        Ok(())
    }

    /// Withdraws all routes from the RIB, or offers them again.
    pub(crate) fn withhold(&mut self, withheld: bool) {
        if std::mem::replace(&mut self.withheld, withheld) != withheld {
            for &key in self.hops.keys() {
                self.changed.entry(key).or_insert(withheld);
            }
        }
    }

    pub(crate) fn set_filter(&mut self, filter: &Filter) {
        if std::mem::replace(&mut self.filter, filter.clone()) != *filter {
            for &key in self.hops.keys() {
                self.changed.entry(key).or_insert(!self.withheld);
            }
        }
    }

    pub(crate) fn set_unreachable(&mut self, gateways: &BTreeSet<IpAddr>) {
        let old = std::mem::replace(&mut self.unreachable, gateways.clone());
        if old == *gateways {
            return;
        }
        let has_changed = |hop: &NextHop<F>| {
            old.contains(&hop.gateway.into()) != gateways.contains(&hop.gateway.into())
        };
        for (&key, _) in self.hops.iter().filter(|(_, hops)| hops.iter().any(has_changed)) {
            self.changed.entry(key).or_insert(!self.withheld);
        }
    }

    pub(crate) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(crate) fn next_batch(&mut self) -> Option<RouteBatch> {
        let (&(safi, _), _) = self.changed.first_key_value()?;
        let mut batch = RouteBatch::new(Version::of_family::<F>(), safi);
        let updates = std::iter::from_fn(|| self.next_update(safi)).take(RouteBatch::MAX_ROUTES);
        for Update { key: (_, network), hops, tag } in updates {
            let next_hops = hops.into_iter().map(|hop| kit::routes::NextHop {
                gateway: hop.gateway.into(),
                vif: hop.vif.map(|vif| *vif),
                metric: hop.metric,
            });
            let group = batch.add_group(0, next_hops.collect());
            batch.extend([Route { tag, ..Route::new(network.into(), group) }]);
        }
        Some(batch)
    }

    /// The next change that the RIB must be told of, unless that is to another table.
    fn next_update(&mut self, safi: Safi) -> Option<Update<F>> {
        loop {
            let first = self.changed.first_entry().filter(|first| first.key().0 == safi)?;
            let (key, offered) = first.remove_entry();
            let offered = !self.rejected.remove(&key) && offered;
            let mut hops =
                self.hops.get(&key).filter(|_| !self.withheld).cloned().unwrap_or_default();
            let (was_wanted, tag) = (!hops.is_empty(), self.import(key.1, &mut hops));
            self.rejected.extend((was_wanted && hops.is_empty()).then_some(key));
            if offered || !hops.is_empty() {
                return Some(Update { key, hops, tag });
            }
        }
    }

    /// Runs the import policy on each next hop. Returns the tag of the best one that is left.
    fn import(&self, net: F::Net, hops: &mut Vec<NextHop<F>>) -> u32 {
        let mut tags = Vec::new();
        hops.retain_mut(|hop| {
            let (network, next_hop) = (net.into(), hop.gateway.into());
            let attributes =
                Attributes { next_hop, metric: hop.metric, tag: 0, external_type: None };
            let route =
                PolicyRoute { protocol: PROTOCOL, network, attributes }.through(&self.filter);
            let Some(route) = route.filter(|_| !self.unreachable.contains(&next_hop)) else {
                return false;
            };

            hop.metric = route.metric;
            if hop.role != Role::Blackhole {
                hop.gateway = F::addr(route.next_hop).unwrap_or(hop.gateway);
            }
            if let Err(error) = check_gateway(hop) {
                tracing::warn!(%net, "the import policy has set an unusable next hop: {error}");
                return false;
            }
            tags.push((hop.metric, route.tag));
            true
        });
        tags.into_iter().min().map_or(0, |(_, tag)| tag)
    }
}

fn check_gateway<F: Family>(hop: &NextHop<F>) -> Result<(), EditError> {
    let needs_gateway = hop.vif.is_none() && hop.role != Role::Blackhole;
    if (needs_gateway || hop.gateway != F::UNSPECIFIED) && !F::can_be_next_hop(hop.gateway) {
        Err(EditError::BadNextHop(hop.gateway.into()))
    } else if needs_gateway && F::is_link_local(hop.gateway) {
        Err(EditError::NeedsInterface(hop.gateway.into()))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use xrl_interfaces::Ipv4;

    use super::*;

    fn key() -> Key<Ipv4> {
        (Safi::Unicast, "192.0.2.0/24".parse().unwrap())
    }

    fn hop(role: Role, gateway: &str) -> NextHop<Ipv4> {
        NextHop { role, gateway: gateway.parse().unwrap(), vif: None, metric: 1 }
    }

    #[test]
    fn deleting_the_main_route_takes_its_backups_and_leaves_the_blackhole() {
        let mut routes = Routes::default();
        let [main, backup, hole] = [
            hop(Role::Main, "10.0.0.1"),
            hop(Role::Backup, "10.0.0.2"),
            hop(Role::Blackhole, "0.0.0.0"),
        ];
        for hop in [&main, &backup, &hole] {
            routes.edit(key(), Edit::Add, hop).unwrap();
        }
        assert_eq!(routes.next_update(Safi::Unicast).unwrap().hops.len(), 3);
        routes.edit(key(), Edit::Delete, &main).unwrap();
        assert_eq!(
            routes.next_update(Safi::Unicast),
            Some(Update { key: key(), hops: vec![hole], tag: 0 })
        );
    }

    #[test]
    fn a_route_that_comes_and_goes_between_updates_is_never_sent() {
        let mut routes = Routes::default();
        routes.edit(key(), Edit::Add, &hop(Role::Main, "10.0.0.1")).unwrap();
        routes.edit(key(), Edit::Delete, &hop(Role::Main, "10.0.0.1")).unwrap();
        assert_eq!(routes.next_update(Safi::Unicast), None);
    }

    #[test]
    fn withheld_routes_are_withdrawn_and_come_back() {
        let mut routes = Routes::default();
        let main = hop(Role::Main, "10.0.0.1");
        routes.edit(key(), Edit::Add, &main).unwrap();
        routes.next_update(Safi::Unicast).unwrap();
        routes.withhold(true);
        assert_eq!(
            routes.next_update(Safi::Unicast),
            Some(Update { key: key(), hops: vec![], tag: 0 })
        );
        routes.withhold(false);
        assert_eq!(
            routes.next_update(Safi::Unicast),
            Some(Update { key: key(), hops: vec![main], tag: 0 })
        );
    }

    #[test]
    fn a_refused_edit_changes_nothing() {
        let mut routes = Routes::default();
        for gateway in ["0.0.0.0", "127.0.0.1", "224.0.0.5", "255.255.255.255"] {
            let error = EditError::BadNextHop(gateway.parse().unwrap());
            assert_eq!(routes.edit(key(), Edit::Add, &hop(Role::Main, gateway)), Err(error));
        }
        let main = hop(Role::Main, "10.0.0.1");
        assert_eq!(routes.edit(key(), Edit::Replace, &main), Err(EditError::Missing));
        assert_eq!(routes.next_update(Safi::Unicast), None);
    }
}
