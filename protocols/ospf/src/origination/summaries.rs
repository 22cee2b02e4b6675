//! What a border router announces into each area of the others (section 12.4.3).

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::link_state_ids::LinkStateIds;
use super::{Contents, Wanted};
use crate::config::{Area, AreaType};
use crate::database::Scope;
use crate::domain::Domain;
use crate::routing::{Internal, PathType, Route, range_of};
use crate::wire::{AreaId, Body, Function, LS_INFINITY, LinkStateId, PrefixOptions};

/// Whether a route may be announced into an area. It may not be if it comes from or leads into that.
fn may_enter(route: &Route, area: AreaId, domain: &Domain) -> bool {
    let mut interfaces =
        route.path.next_hops.iter().filter_map(|hop| domain.interfaces.get(&hop.interface));
    let is_from_own_area = route.kind == PathType::IntraArea
        || (route.kind == PathType::InterArea && route.area == AreaId::BACKBONE);
    is_from_own_area
        && route.area != area
        && route.path.cost < LS_INFINITY
        && !interfaces.any(|one| one.link.header.area == area)
}

/// The prefixes for an area, each with its metric.
fn prefixes(
    (id, area): (AreaId, &Area),
    domain: &Domain,
    table: &Internal,
) -> BTreeMap<IpNet, u32> {
    let mut prefixes = BTreeMap::new();
    if area.takes_summaries() {
        // The backbone's networks are not condensed for an area that its virtual links cross.
        let is_condensed = |from| from != AreaId::BACKBONE || !table.transit_areas.contains(&id);
        for (&network, route) in
            table.networks.iter().filter(|(_, route)| may_enter(route, id, domain))
        {
            if route.kind != PathType::IntraArea
                || !is_condensed(route.area)
                || range_of(network, route.area, domain).is_none()
            {
                prefixes.insert(network, route.path.cost);
            }
        }
        for (&(from, range), &cost) in
            table.ranges.iter().filter(|&(&(from, _), _)| from != id && is_condensed(from))
        {
            if domain
                .config
                .areas
                .get(&from)
                .and_then(|one| one.ranges.get(&range))
                .is_some_and(|one| one.advertise)
            {
                prefixes.insert(range.trunc(), cost);
            }
        }
    }
    // An NSSA that takes summaries gets its default route in an NSSA-LSA.
    if (area.kind == AreaType::Stub || !area.takes_summaries()) && !area.default_lsa.disable {
        prefixes.insert(domain.version.default_route(), area.default_lsa.metric);
    }
    prefixes
}

pub(super) fn wanted(domain: &Domain, table: &Internal, ids: &mut LinkStateIds) -> Wanted {
    let is_border_router = domain.is_border_router();
    let active = domain.active_areas().into_iter().filter(|_| is_border_router);
    let areas = active.filter_map(|id| Some((id, domain.config.areas.get(&id)?)));
    let areas: Vec<_> = areas.map(|area| (area, prefixes(area, domain, table))).collect();

    let networks: BTreeSet<_> =
        areas.iter().flat_map(|(_, prefixes)| prefixes.keys().copied()).collect();
    for gone in ids.networks().filter(|network| !networks.contains(network)).collect::<Vec<_>>() {
        ids.release(gone);
    }
    for &network in &networks {
        let mut next = Some(network);
        while let Some(network) = next {
            next = ids.assign(network);
        }
    }

    let mut wanted = Wanted::new();
    for ((id, area), prefixes) in areas {
        let options = area.kind.options(domain.version);
        let mut add = |function, ls_id, body: Body| {
            wanted.insert(
                domain.own_key(Scope::Area(id), function, ls_id),
                Contents::new(&body, options, domain.version),
            );
        };
        for (network, metric) in prefixes {
            if let Some(ls_id) = ids.get(network) {
                add(
                    Function::InterAreaPrefix,
                    ls_id,
                    Body::InterAreaPrefix { network, options: PrefixOptions::empty(), metric },
                );
            }
        }
        for &(router, _) in table.routers.keys().filter(|_| area.kind == AreaType::Normal) {
            if let Some(route) =
                table.boundary_router(router, domain).filter(|route| may_enter(route, id, domain))
            {
                add(
                    Function::InterAreaRouter,
                    LinkStateId(router.0),
                    Body::InterAreaRouter { router, options, metric: route.path.cost },
                );
            }
        }
    }
    wanted
}
