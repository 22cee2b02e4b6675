//! The routes of AS-external-LSAs and NSSA-LSAs (section 16.4, and section 2.5 of RFC 3101).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use kit::policy::is_routable;
use kit::routes::RouteBatch;

use super::{Hop, Internal, Path, PathType, Route};
use crate::config::{Area, AreaType};
use crate::database::{Change, Database, Entry, Key, Scope};
use crate::domain::Domain;
use crate::wire::{
    AreaId, Body, External, LS_INFINITY, LinkStateId, LsType, LsaId, PrefixOptions, RouterFlags,
    RouterId,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ExternalRoute {
    pub kind: PathType,
    pub type_2_cost: u32,
    pub path: Path,
    pub tag: u32,
    /// The preferred of the LSAs that the route comes from.
    pub lsa: Key,
}

impl ExternalRoute {
    /// The metric that the RIB gets.
    pub(crate) fn metric(&self) -> u32 {
        if self.kind == PathType::External2 { self.type_2_cost } else { self.path.cost }
    }
}

#[derive(Default)]
pub(crate) struct Externals {
    pub routes: BTreeMap<IpNet, ExternalRoute>,
    /// Whether any LSA has had a forwarding address, so that a route within the AS may affect it.
    pub(super) has_forwarding_addresses: bool,
    /// Each LSA, after its prefix.
    by_network: BTreeSet<(IpNet, Key)>,
    pending: BTreeSet<IpNet>,
}

pub(crate) fn external(entry: &Entry) -> Option<External> {
    if let Body::External(external) = entry.body()? { Some(external) } else { None }
}

/// Whether a path to a boundary router or a forwarding address yields to others (section 16.4.1).
pub(super) fn is_second_choice(route: &Route, domain: &Domain) -> bool {
    let is_preferred = route.kind == PathType::IntraArea && route.area != AreaId::BACKBONE;
    !(is_preferred || domain.config.rfc1583_compatibility)
}

/// The route to where an LSA's traffic leaves the AS.
fn exit_route<'a>(
    key: Key,
    lsa: &External,
    internal: &'a Internal,
    domain: &Domain,
) -> Option<&'a Route> {
    let Scope::Area(nssa) = key.scope else {
        let to_router = internal.boundary_router(key.lsa.router, domain)?;
        let is_usable = |route: &&Route| {
            route.kind != PathType::Range
                && domain.config.area_type(route.area) == Some(AreaType::Normal)
        };
        return lsa
            .forwarding_address
            .map_or(Some(to_router), |address| internal.lookup(address).filter(is_usable));
    };

    // Border routers must not follow each other's default routes.
    let takes_default = || {
        lsa.options.contains(PrefixOptions::P)
            && domain.config.areas.get(&nssa).is_some_and(Area::takes_summaries)
    };
    if lsa.network.prefix_len() == 0 && domain.is_border_router() && !takes_default() {
        return None;
    }
    let (to_router, _) = internal
        .routers
        .get(&(key.lsa.router, nssa))
        .filter(|(_, flags)| flags.contains(RouterFlags::E))?;
    let is_usable = |route: &&Route| (route.kind, route.area) == (PathType::IntraArea, nssa);
    lsa.forwarding_address
        .map_or(Some(to_router), |address| internal.lookup(address).filter(is_usable))
}

/// The path that ends at a forwarding address, which is the next hop if it is on a link of ours.
fn towards(path: &Path, address: IpAddr, domain: &Domain) -> Option<Path> {
    let is_ours = domain
        .interfaces
        .values()
        .flat_map(|one| &one.link.device.prefixes)
        .any(|own| own.addr() == address);
    let next_hops =
        path.next_hops.iter().map(|&hop| Hop { gateway: hop.gateway.or(Some(address)), ..hop });
    (!is_ours).then(|| Path { cost: path.cost, next_hops: next_hops.collect() })
}

impl Externals {
    pub(super) fn note_change(&mut self, change: &Change, database: &Database) {
        if let Some(old) = change.old.as_ref().and_then(external) {
            self.by_network.remove(&(old.network, change.key));
            self.pending.insert(old.network);
        }
        if let Some(new) =
            database.get(&change.key).and_then(external).filter(|new| is_routable(new.network))
        {
            self.has_forwarding_addresses |= new.forwarding_address.is_some();
            self.by_network.insert((new.network, change.key));
            self.pending.insert(new.network);
        }
    }

    pub(super) fn recalculate(&mut self, networks: &[IpNet]) {
        self.pending.extend(networks.iter().filter(|network| self.routes.contains_key(network)));
    }

    pub(crate) fn recalculate_all(&mut self) {
        self.pending.append(&mut self.by_network.iter().map(|&(network, _)| network).collect());
    }

    pub(super) fn has_work(&self) -> bool {
        !self.pending.is_empty()
    }

    fn best(&self, network: IpNet, internal: &Internal, domain: &Domain) -> Option<ExternalRoute> {
        let lowest = LsaId { ls_type: LsType(0), router: RouterId(0), id: LinkStateId(0) };
        let from = (network, Key { scope: Scope::Area(AreaId(0)), lsa: lowest });
        let keys = self
            .by_network
            .range(from..)
            .take_while(|(other, _)| *other == network)
            .map(|&(_, key)| key);

        let candidates =
            keys.filter(|key| key.lsa.router != domain.router_id()).filter_map(|key| {
                let lsa =
                    external(domain.database.get(&key)?).filter(|lsa| lsa.network == network)?;
                if lsa.metric >= LS_INFINITY || lsa.options.contains(PrefixOptions::NU) {
                    return None;
                }
                let exit = exit_route(key, &lsa, internal, domain)?;
                let path = lsa.forwarding_address.map_or_else(
                    || Some(exit.path.clone()),
                    |address| towards(&exit.path, address, domain),
                )?;
                let (kind, type_2_cost, path) = if lsa.is_type_2 {
                    (PathType::External2, lsa.metric, path)
                } else {
                    (PathType::External1, 0, path.plus(lsa.metric))
                };
                let rank = (kind, type_2_cost, is_second_choice(exit, domain), path.cost);
                let precedence = (
                    key.scope != Scope::As && lsa.options.contains(PrefixOptions::P),
                    key.scope == Scope::As,
                    key.lsa.router,
                );
                Some((
                    rank,
                    precedence,
                    ExternalRoute { kind, type_2_cost, path, tag: lsa.tag, lsa: key },
                ))
            });

        let best = candidates.reduce(|one, other| {
            let (mut better, worse) =
                if (one.0, other.1) <= (other.0, one.1) { (one, other) } else { (other, one) };
            if better.0 == worse.0 {
                better.2.path.merge(&worse.2.path);
            }
            better
        });
        best.map(|(_, _, route)| route)
    }

    /// Calculates a batch of the pending prefixes, and adds those that have changed to `for_rib`.
    /// Returns those whose routes are or were from an NSSA.
    pub(super) fn calculate(
        &mut self,
        internal: &Internal,
        domain: &Domain,
        for_rib: &mut BTreeSet<IpNet>,
    ) -> Vec<IpNet> {
        let mut from_nssas = Vec::new();
        for _ in 0..RouteBatch::MAX_ROUTES {
            let Some(network) = self.pending.pop_first() else { break };
            let new = self.best(network, internal, domain);
            let old = match &new {
                Some(route) => self.routes.insert(network, route.clone()),
                None => self.routes.remove(&network),
            };
            if old.iter().chain(&new).any(|route| route.lsa.scope != Scope::As) {
                from_nssas.push(network);
            }
            if old != new {
                for_rib.insert(network);
            }
        }
        from_nssas
    }
}
