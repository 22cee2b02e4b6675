//! Graceful restart (RFC 3623 and RFC 5187), as the helper and as the router that restarts.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use kit::{Context, Timer};

use crate::database::{Key, LS_REFRESH_TIME, Scope, Source};
use crate::domain::Domain;
use crate::ids::InterfaceId;
use crate::interface::{self, Interface, all_spf_routers};
use crate::neighbour::State;
use crate::wire::{
    AreaId, Body, Function, LinkKind, LinkStateId, Lsa, LsaId, RouterId, RouterLink, SequenceNumber,
};

/// Whether a change to such an LSA may make a restarting router's old routes wrong.
pub(crate) fn is_about_topology(function: Option<Function>) -> bool {
    function.is_some_and(|function| !matches!(function, Function::Link | Function::Grace))
}

/// Begins or ceases to help the neighbour that a grace-LSA is from.
pub(crate) fn follow_grace_lsa(interface: &mut Interface, lsa: &Lsa, may_help: bool, now: Instant) {
    let Some(neighbour) = interface.neighbours.get_mut(&lsa.header().id.router) else { return };
    let left = match lsa.body() {
        Some(Body::Grace { seconds, .. }) => {
            seconds.min(LS_REFRESH_TIME.into()).saturating_sub(lsa.age.into())
        }
        _ => 0,
    };
    if left > 0 && may_help && neighbour.is_adjacent() {
        tracing::info!(
            interface = interface.link.name(),
            "helping {} to restart for {left} s",
            neighbour.id
        );
        neighbour.helping = Timer::at(now + Duration::from_secs(left.into()));
    } else if std::mem::take(&mut neighbour.helping).is_running() {
        tracing::info!(
            interface = interface.link.name(),
            "{} has finished its restart",
            neighbour.id
        );
        interface.link.has_changed = true;
    }
}

/// Ceases to help the neighbours that would be sent a changed LSA, since they cannot react to it.
pub(crate) fn stop_helping_for(
    interface: &mut Interface,
    originator: RouterId,
    sender: Option<(InterfaceId, RouterId)>,
) {
    let is_told = |router| router != originator && sender != Some((interface.link.id, router));
    let helped =
        interface.neighbours.values_mut().filter(|one| one.helping.is_running() && is_told(one.id));
    for neighbour in helped.collect::<Vec<_>>() {
        tracing::warn!(
            interface = interface.link.name(),
            "no longer helping {}: the topology has changed",
            neighbour.id
        );
        neighbour.helping.stop();
        interface.link.has_changed = true;
    }
}

/// Sends a grace-LSA on every interface. Nothing waits for an acknowledgment, so each goes twice.
pub(crate) fn announce(domain: &mut Domain, period: Duration, cx: &mut Context) {
    let seconds = period.as_secs().min(LS_REFRESH_TIME.into()).try_into().unwrap_or(0);
    let (version, router) = (domain.version, domain.router_id());
    for interface in
        domain.interfaces.values_mut().filter(|one| one.link.state != interface::State::Passive)
    {
        let mut to = interface.flooding_addresses();
        let link = &mut interface.link;
        to.extend(link.settings().neighbor.keys());
        to.iter_mut()
            .filter(|address| address.is_multicast())
            .for_each(|group| *group = all_spf_routers(version));

        let (id, address, options) = match link.device.address.addr() {
            IpAddr::V4(own) => (LsaId::GRACE, Some(own), link.options().bits().to_be_bytes()[3]),
            IpAddr::V6(_) => (LinkStateId(link.device.index), None, 0),
        };
        let key = Key {
            scope: Scope::Link(link.id),
            lsa: LsaId { ls_type: Function::Grace.ls_type(version), router, id },
        };
        // An instance from an earlier restart may still be on its way out of the databases.
        let seconds_since_1970 = i32::try_from(cx.unix_time().as_secs() % (1 << 31)).unwrap_or(0);
        let sequence = SequenceNumber(SequenceNumber::INITIAL.0 + seconds_since_1970);
        let lsa = Lsa::new(
            version,
            key.lsa,
            sequence,
            options,
            &Body::Grace { seconds, address }.encode(version),
        );
        domain.database.install(key, &lsa, Source::Originated, cx.now);
        for _ in 0..2 {
            link.send_updates(std::slice::from_ref(&lsa), &to, cx);
        }
    }
}

/// The links that our router-LSAs from before the restart list, if a neighbour has sent those.
fn old_links(domain: &Domain, area: AreaId) -> Option<Vec<RouterLink>> {
    let lsas =
        domain.database.bodies(Scope::Area(area), Function::Router, Some(domain.router_id()));
    let links =
        lsas.filter_map(
            |(_, body)| if let Body::Router { links, .. } = body { Some(links) } else { None },
        );
    links.reduce(|all, more| [all, more].concat())
}

/// Whether the adjacencies that one link of our old router-LSA stood for are full again.
fn is_restored(domain: &Domain, area: AreaId, old: &RouterLink) -> bool {
    let is_virtual = old.kind == LinkKind::Virtual;
    let mut interfaces = domain
        .in_area(area)
        .filter(|one| is_virtual || one.link.link_data() == old.local)
        .peekable();
    let is_full = |interface: &Interface, router| {
        interface.neighbours.get(&router).is_some_and(|one| one.state == State::Full)
    };
    let Some(&interface) = interfaces.peek() else { return !is_virtual };
    if old.kind != LinkKind::Transit {
        return interfaces.any(|interface| is_full(interface, old.neighbour));
    }
    if interface.link.state != interface::State::Dr {
        return interface.adjacent_designated_router().is_some();
    }
    let networks =
        domain.database.bodies(Scope::Area(area), Function::Network, Some(domain.router_id()));
    networks.filter(|(lsa, _)| lsa.id == old.neighbour_interface).all(|(_, body)| {
        matches!(body, Body::Network { routers, .. } if routers.iter().all(|&one| one == domain.router_id() || is_full(interface, one)))
    })
}

/// Whether a router that we had a point-to-point link to no longer lists us, and so is not helping.
fn is_contradicted(domain: &Domain, area: AreaId, old: &RouterLink) -> bool {
    let mut theirs =
        domain.database.bodies(Scope::Area(area), Function::Router, Some(old.neighbour)).peekable();
    let lists_us = |(_, body)| matches!(body, Body::Router { links, .. } if links.iter().any(|link| link.neighbour == domain.router_id()));
    old.kind == LinkKind::PointToPoint && theirs.peek().is_some() && !theirs.any(lists_us)
}

/// Whether a restart is over, because every adjacency is back or waiting is of no use (RFC 3623,
/// section 2.2). `has_waited` says that every neighbour has had the time to send a Hello.
pub(crate) fn is_complete(domain: &Domain, has_waited: bool) -> bool {
    let mut is_complete = true;
    for area in domain.active_areas() {
        let neighbours =
            || domain.in_area(area).flat_map(|interface| interface.neighbours.values());
        let Some(links) = old_links(domain, area) else {
            if neighbours().any(|one| one.state == State::Full) {
                return true;
            }
            let is_passive =
                domain.in_area(area).all(|one| one.link.state == interface::State::Passive);
            is_complete &= is_passive || (has_waited && neighbours().next().is_none());
            continue;
        };
        if links.iter().any(|link| is_contradicted(domain, area, link)) {
            return true;
        }
        is_complete &= links.iter().all(|link| is_restored(domain, area, link));
    }
    is_complete
}
