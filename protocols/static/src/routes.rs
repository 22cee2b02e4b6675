//! The configured routes, and which of them the RIB has yet to hear of. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use policy_eval::{Filter, Route, Values};
use xrl_interfaces::Family;

pub(crate) const PROTOCOL: &str = "static";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cast {
    Unicast,
    Multicast,
}

/// A prefix in one of the RIB's tables.
pub(crate) type Key<F> = (Cast, <F as Family>::Net);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Port {
    pub interface: String,
    pub vif: String,
}

/// Which statement of the configuration a next hop comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Main,
    Backup,
    Blackhole,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Hop<F: Family> {
    pub role: Role,
    pub gateway: F::Addr,
    pub port: Option<Box<Port>>,
    pub metric: u32,
}

impl<F: Family> Hop<F> {
    /// Whether both are the same statement, perhaps with other settings.
    fn is_like(&self, other: &Self) -> bool {
        self.role == other.role
            && self.port.is_some() == other.port.is_some()
            && match (self.role, &self.port) {
                (Role::Backup, Some(_)) => self.port == other.port,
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
pub(crate) enum Refusal {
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

/// The RIB's limit.
const MAX_HOPS: usize = 256;

/// What the RIB must be told about one prefix.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Update<F: Family> {
    pub key: Key<F>,
    /// Whether the RIB has a route of ours for it.
    pub offered: bool,
    /// None, to withdraw it.
    pub hops: Vec<Hop<F>>,
    pub tag: u32,
}

#[derive(Default)]
pub(crate) struct Routes<F: Family> {
    hops: BTreeMap<Key<F>, Vec<Hop<F>>>,
    /// For each changed prefix, whether the RIB has it.
    changed: BTreeMap<Key<F>, bool>,
    withheld: bool,
    filter: Filter,
    /// Those that the filter keeps from the RIB.
    rejected: BTreeSet<Key<F>>,
}

impl<F: Family> Routes<F> {
    pub(crate) fn edit(&mut self, key: Key<F>, edit: Edit, hop: &Hop<F>) -> Result<(), Refusal> {
        let hops = self.hops.get(&key).map_or(&[][..], Vec::as_slice);
        let position = hops.iter().position(|other| other.is_like(hop));
        match (edit, position) {
            (Edit::Add, Some(_)) => return Err(Refusal::Exists),
            (Edit::Replace | Edit::Delete, None) => return Err(Refusal::Missing),
            (Edit::Delete, _) => {}
            (_, None) if hops.len() >= MAX_HOPS => return Err(Refusal::TooManyHops),
            _ => check_gateway(hop)?,
        }
        self.changed.entry(key).or_insert(!hops.is_empty() && !self.withheld);
        let hops = self.hops.entry(key).or_insert_with(|| Vec::with_capacity(1));
        match (edit, position) {
            // The configuration deletes a route with its backups in one call.
            (Edit::Delete, _) if hop.role == Role::Main => hops.retain(|other| {
                other.role == Role::Blackhole || other.port.is_some() != hop.port.is_some()
            }),
            (Edit::Delete, _) => hops.retain(|other| !other.is_like(hop)),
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

    pub(crate) fn next_update(&mut self) -> Option<Update<F>> {
        loop {
            let (key, offered) = self.changed.pop_first()?;
            let offered = !self.rejected.remove(&key) && offered;
            let mut hops =
                self.hops.get(&key).filter(|_| !self.withheld).cloned().unwrap_or_default();
            let (was_wanted, tag) = (!hops.is_empty(), self.import(key.1, &mut hops));
            self.rejected.extend((was_wanted && hops.is_empty()).then_some(key));
            if offered || !hops.is_empty() {
                return Some(Update { key, offered, hops, tag });
            }
        }
    }

    /// Runs the filter on each next hop. Returns the tag of the best that is left.
    fn import(&self, net: F::Net, hops: &mut Vec<Hop<F>>) -> u32 {
        let mut tags = Vec::new();
        hops.retain_mut(|hop| {
            let mut route = Route::new(PROTOCOL, net.into(), Values::plain(hop.gateway.into(), 0));
            route.metric = Some(hop.metric);
            let passes = self.filter.passes(&mut route);
            if hop.role != Role::Blackhole {
                hop.gateway = F::addr(route.values.next_hop).unwrap_or(hop.gateway);
            }
            tags.extend(passes.then_some((hop.metric, route.values.tag)));
            passes
        });
        tags.into_iter().min().map_or(0, |(_, tag)| tag)
    }
}

fn check_gateway<F: Family>(hop: &Hop<F>) -> Result<(), Refusal> {
    let needs_gateway = hop.port.is_none() && hop.role != Role::Blackhole;
    if (needs_gateway || hop.gateway != F::UNSPECIFIED) && !F::can_be_next_hop(hop.gateway) {
        Err(Refusal::BadNextHop(hop.gateway.into()))
    } else if needs_gateway && F::is_link_local(hop.gateway) {
        Err(Refusal::NeedsInterface(hop.gateway.into()))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use xrl_interfaces::Ipv4;

    use super::*;

    fn key() -> Key<Ipv4> {
        (Cast::Unicast, "192.0.2.0/24".parse().unwrap())
    }

    fn hop(role: Role, gateway: &str) -> Hop<Ipv4> {
        Hop { role, gateway: gateway.parse().unwrap(), port: None, metric: 1 }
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
        assert_eq!(routes.next_update().unwrap().hops.len(), 3);
        routes.edit(key(), Edit::Delete, &main).unwrap();
        assert_eq!(
            routes.next_update(),
            Some(Update { key: key(), offered: true, hops: vec![hole], tag: 0 })
        );
    }

    #[test]
    fn a_route_that_comes_and_goes_between_updates_is_never_sent() {
        let mut routes = Routes::default();
        routes.edit(key(), Edit::Add, &hop(Role::Main, "10.0.0.1")).unwrap();
        routes.edit(key(), Edit::Delete, &hop(Role::Main, "10.0.0.1")).unwrap();
        assert_eq!(routes.next_update(), None);
    }

    #[test]
    fn withheld_routes_are_withdrawn_and_come_back() {
        let mut routes = Routes::default();
        let main = hop(Role::Main, "10.0.0.1");
        routes.edit(key(), Edit::Add, &main).unwrap();
        routes.next_update().unwrap();
        routes.withhold(true);
        assert_eq!(
            routes.next_update(),
            Some(Update { key: key(), offered: true, hops: vec![], tag: 0 })
        );
        routes.withhold(false);
        assert_eq!(
            routes.next_update(),
            Some(Update { key: key(), offered: false, hops: vec![main], tag: 0 })
        );
    }

    #[test]
    fn a_refused_edit_changes_nothing() {
        let mut routes = Routes::default();
        for gateway in ["0.0.0.0", "127.0.0.1", "224.0.0.5", "255.255.255.255"] {
            let refusal = Refusal::BadNextHop(gateway.parse().unwrap());
            assert_eq!(routes.edit(key(), Edit::Add, &hop(Role::Main, gateway)), Err(refusal));
        }
        let main = hop(Role::Main, "10.0.0.1");
        assert_eq!(routes.edit(key(), Edit::Replace, &main), Err(Refusal::Missing));
        assert_eq!(routes.next_update(), None);
    }
}
