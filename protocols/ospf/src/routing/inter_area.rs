//! Ranges, and the routes that border routers announce from other areas (sections 16.2 and 16.3).

use std::rc::Rc;

use ipnet::IpNet;

use super::{Internal, Path, PathType, Route};
use crate::database::Scope;
use crate::domain::Domain;
use crate::wire::{AreaId, Body, Function, LS_INFINITY, PrefixOptions, RouterFlags, RouterId};

enum Destination {
    Network(IpNet),
    BoundaryRouter(RouterId),
}

/// The longest of an area's ranges that a network is within.
pub(crate) fn range_of(network: IpNet, area: AreaId, domain: &Domain) -> Option<IpNet> {
    let ranges = domain.config.areas.get(&area)?.ranges.keys().copied();
    ranges.filter(|range| range.contains(&network)).max_by_key(IpNet::prefix_len)
}

fn activate_ranges(table: &mut Internal, domain: &Domain) {
    for (&network, route) in &table.networks {
        if let Some(range) = range_of(network, route.area, domain) {
            let cost = table.ranges.entry((route.area, range)).or_default();
            *cost = route.path.cost.max(*cost);
        }
    }
    for ((area, range), cost) in table.ranges.clone() {
        table.offer(
            range.trunc(),
            Route { kind: PathType::Range, area, path: Path { cost, next_hops: Rc::from([]) } },
        );
    }
}

/// The usable summaries of an area, each with the path through its border router.
fn summaries(table: &Internal, area: AreaId, domain: &Domain) -> Vec<(Destination, Path)> {
    let bodies = |function| domain.database.bodies(Scope::Area(area), function, None);
    let usable = bodies(Function::InterAreaPrefix)
        .chain(bodies(Function::InterAreaRouter))
        .filter_map(|(lsa, body)| {
            let (destination, metric) = match body {
                Body::InterAreaPrefix { network, options, metric }
                    if !options.contains(PrefixOptions::NU) =>
                {
                    (Destination::Network(network), metric)
                }
                Body::InterAreaRouter { router, metric, .. } if router != domain.router_id() => {
                    (Destination::BoundaryRouter(router), metric)
                }
                _ => return None,
            };
            let (border_router, flags) = table.routers.get(&(lsa.router, area))?;
            (metric < LS_INFINITY && flags.contains(RouterFlags::B))
                .then(|| (destination, border_router.path.plus(metric)))
        });
    usable.collect()
}

pub(super) fn calculate(table: &mut Internal, domain: &Domain) {
    let is_border_router = domain.is_border_router();
    if is_border_router {
        activate_ranges(table, domain);
    }

    // A border router that has lost the backbone uses the other areas' summaries (RFC 3509).
    let has_backbone = is_border_router
        && domain.in_area(AreaId::BACKBONE).any(|one| one.adjacent().next().is_some());
    for area in
        domain.active_areas().into_iter().filter(|&area| !has_backbone || area == AreaId::BACKBONE)
    {
        for (destination, path) in summaries(table, area, domain) {
            let route = Route { kind: PathType::InterArea, area, path };
            match destination {
                Destination::Network(network) => table.offer(network, route),
                Destination::BoundaryRouter(router) => {
                    table
                        .routers
                        .entry((router, area))
                        .or_insert((route.clone(), RouterFlags::E))
                        .0
                        .offer(route);
                }
            }
        }
    }

    // A transit area may have a better way to a destination of the backbone than a virtual link has.
    for area in table.transit_areas.clone().into_iter().filter(|_| has_backbone) {
        for (destination, path) in summaries(table, area, domain) {
            let known = match destination {
                Destination::Network(network) => table.networks.get_mut(&network),
                Destination::BoundaryRouter(router) => {
                    table.routers.get_mut(&(router, AreaId::BACKBONE)).map(|entry| &mut entry.0)
                }
            };
            if let Some(known) = known
                .filter(|known| known.area == AreaId::BACKBONE && known.kind != PathType::Range)
            {
                known.offer(Route { path, ..*known });
            }
        }
    }
}
