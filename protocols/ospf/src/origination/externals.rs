//! Our AS-external-LSAs and NSSA-LSAs: redistributed routes, default routes, and the translations
//! of an NSSA's routes (section 12.4.4, and RFC 3101).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use kit::policy::Redistributed;

use super::link_state_ids::LinkStateIds;
use super::{Contents, Wanted, links};
use crate::config::{AreaType, DefaultRoute};
use crate::database::{Key, Scope};
use crate::domain::Domain;
use crate::interface::State;
use crate::routing::{self, Routing};
use crate::wire::{AreaId, Body, External, Function, LS_INFINITY, Options, PrefixOptions};

/// All about the interfaces and areas that every external LSA depends on.
#[derive(Default, PartialEq, Eq)]
struct Surroundings {
    has_normal_area: bool,
    is_border_router: bool,
    /// Each NSSA, with our address in it.
    nssas: BTreeMap<AreaId, Option<IpAddr>>,
    /// The networks on which other routers could send straight to a route's next hop.
    shared_networks: Vec<(AreaId, IpNet)>,
}

#[derive(Default)]
pub(crate) struct Externals {
    pub redistributed: Redistributed,
    pub(super) wanted: Wanted,
    /// The prefixes whose LSAs have to be decided anew.
    pub(super) pending: BTreeSet<IpNet>,
    ids: LinkStateIds,
    surroundings: Surroundings,
    /// Every area that has been an NSSA of ours, and so may still have LSAs among the wanted ones.
    past_nssas: BTreeSet<AreaId>,
}

fn default_route(config: DefaultRoute, network: IpNet) -> External {
    let (is_type_2, metric) = (config.external_type != 1, config.metric);
    External {
        network,
        options: PrefixOptions::empty(),
        is_type_2,
        metric,
        forwarding_address: None,
        tag: 0,
    }
}

/// The AS-external-LSA for the route of an NSSA that we translate for.
fn translation(network: IpNet, domain: &Domain, routing: &Routing) -> Option<External> {
    let key = routing
        .externals
        .routes
        .get(&network)
        .filter(|_| !routing.internal.networks.contains_key(&network))?
        .lsa;
    let lsa = routing::external(domain.database.get(&key)?)?;
    let is_asked_for = lsa.options.contains(PrefixOptions::P) && lsa.forwarding_address.is_some();
    let is_ours_to_translate =
        matches!(key.scope, Scope::Area(nssa) if routing.is_translating(nssa));
    (is_asked_for && is_ours_to_translate)
        .then_some(External { options: PrefixOptions::empty(), ..lsa })
}

impl Externals {
    pub(super) fn follow(&mut self, domain: &Domain) {
        let areas = domain.active_areas();
        let of_type = |kind| {
            areas.iter().copied().filter(move |&area| domain.config.area_type(area) == Some(kind))
        };
        let links = domain.interfaces.values().map(|interface| &interface.link);
        let shared = links.filter(|link| {
            link.network_type().has_designated_router() && link.state != State::Passive
        });
        let new = Surroundings {
            has_normal_area: of_type(AreaType::Normal).next().is_some(),
            is_border_router: domain.is_border_router(),
            nssas: of_type(AreaType::Nssa)
                .map(|area| (area, links::own_address(area, domain)))
                .collect(),
            shared_networks: shared
                .flat_map(|link| link.device.prefixes.iter().map(|&own| (link.header.area, own)))
                .collect(),
        };
        if new != self.surroundings {
            self.past_nssas.extend(new.nssas.keys());
            self.surroundings = new;
            self.review_all(domain);
        }
    }

    pub(crate) fn review_all(&mut self, domain: &Domain) {
        self.pending.extend(
            self.ids
                .networks()
                .chain(self.redistributed.networks())
                .chain([domain.version.default_route()]),
        );
    }

    /// Whether every route that is to be redistributed has been looked at.
    pub(crate) fn is_complete(&self, domain: &Domain) -> bool {
        self.pending.is_empty() && self.redistributed.is_complete(domain.version)
    }

    /// A route's next hop, if routers in one of the given areas can send straight to it.
    fn forwarding_address(
        &self,
        next_hop: Option<IpAddr>,
        is_reachable_in: impl Fn(AreaId) -> bool,
    ) -> Option<IpAddr> {
        let is_shared = |next_hop: &IpAddr| {
            let mut networks = self.surroundings.shared_networks.iter();
            networks.any(|&(area, own)| {
                is_reachable_in(area) && own.contains(next_hop) && own.addr() != *next_hop
            })
        };
        next_hop.filter(is_shared)
    }

    /// Our own route for a prefix. Its forwarding address is its next hop.
    fn own_route(&self, network: IpNet, domain: &Domain) -> Option<External> {
        let exported =
            self.redistributed.export(network, &domain.config.policies.export).map(|route| {
                External {
                    network,
                    options: PrefixOptions::empty(),
                    is_type_2: route.external_type != Some(1),
                    metric: route.metric.min(LS_INFINITY - 1),
                    forwarding_address: Some(route.next_hop),
                    tag: route.tag,
                }
            });
        let default = domain.config.default_originate.filter(|_| network.prefix_len() == 0);
        exported.or(default.map(|config| default_route(config, network)))
    }

    fn lsas(&self, network: IpNet, domain: &Domain, routing: &Routing) -> Vec<(Scope, External)> {
        let (own, mut lsas) = (self.own_route(network, domain), Vec::new());
        let Surroundings { has_normal_area, is_border_router, nssas, .. } = &self.surroundings;
        if *has_normal_area {
            let is_normal = |area| domain.config.area_type(area) == Some(AreaType::Normal);
            let own = own.map(|own| External {
                forwarding_address: self.forwarding_address(own.forwarding_address, is_normal),
                ..own
            });
            lsas.extend(
                own.or_else(|| translation(network, domain, routing)).map(|lsa| (Scope::As, lsa)),
            );
        }

        for (&id, &own_address) in nssas {
            let Some(area) = domain.config.areas.get(&id) else { continue };
            let lsa = if network.prefix_len() == 0 && *is_border_router {
                (area.takes_summaries() && !area.default_lsa.disable)
                    .then(|| default_route(area.default_lsa, network))
            } else {
                own.map(|own| {
                    // Only a route that we do not announce to the other areas ourselves is translated.
                    let next_hop =
                        self.forwarding_address(own.forwarding_address, |other| other == id);
                    let forwarding_address = next_hop.or(own_address.filter(|_| !has_normal_area));
                    let propagates = !has_normal_area && forwarding_address.is_some();
                    External {
                        forwarding_address,
                        options: if propagates { PrefixOptions::P } else { PrefixOptions::empty() },
                        ..own
                    }
                })
            };
            lsas.extend(lsa.map(|lsa| (Scope::Area(id), lsa)));
        }
        lsas
    }

    /// Decides the LSAs of some pending prefixes, and adds those that may have changed to `changed`.
    pub(super) fn update(
        &mut self,
        count: usize,
        domain: &Domain,
        routing: &Routing,
        changed: &mut BTreeSet<Key>,
    ) {
        let key = |scope, id| {
            domain.own_key(
                scope,
                if scope == Scope::As { Function::External } else { Function::Nssa },
                id,
            )
        };
        for _ in 0..count {
            let Some(network) = self.pending.pop_first() else { break };
            let lsas = self.lsas(network, domain, routing);
            if !lsas.is_empty() {
                self.pending.extend(self.ids.assign(network));
            }
            let Some(id) = self.ids.get(network) else { continue };

            for scope in self.past_nssas.iter().map(|&area| Scope::Area(area)).chain([Scope::As]) {
                changed.extend(self.wanted.remove(&key(scope, id)).map(|_| key(scope, id)));
            }
            if lsas.is_empty() {
                self.ids.release(network);
            }
            for (scope, lsa) in lsas {
                let options = match scope {
                    Scope::As => Options::E,
                    _ if lsa.options.contains(PrefixOptions::P) => Options::N,
                    _ => Options::empty(),
                };
                self.wanted.insert(
                    key(scope, id),
                    Contents::new(&Body::External(lsa), options, domain.version),
                );
                changed.insert(key(scope, id));
            }
        }
    }
}
