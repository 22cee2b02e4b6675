//! The LSAs that describe our own links: router-, network-, link- and intra-area-prefix-LSAs.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use kit::Version;

use super::{Contents, Wanted};
use crate::config::{AreaType, NetworkType, TranslatorRole};
use crate::database::Scope;
use crate::domain::Domain;
use crate::interface::{Interface, State};
use crate::wire::{
    AreaId, Body, Function, LinkKind, LinkStateId, Prefix, PrefixOptions, RouterFlags, RouterId,
    RouterLink,
};

/// The most links, and the most prefixes, in one LSA. With more it could exceed an IP datagram.
const MAX_ELEMENTS: usize = 2500;

/// An interface's links to routers and to a transit network (section 12.4.1).
pub(crate) fn router_links(interface: &Interface) -> Vec<RouterLink> {
    let link = &interface.link;
    let to = |kind, neighbour, id| RouterLink {
        kind,
        metric: link.device.cost,
        local: link.link_data(),
        neighbour,
        neighbour_interface: LinkStateId(id),
    };
    if !link.network_type().has_designated_router() {
        let kind = if link.network_type() == NetworkType::Virtual {
            LinkKind::Virtual
        } else {
            LinkKind::PointToPoint
        };
        return interface.adjacent().map(|one| to(kind, one.id, one.interface_id)).collect();
    }

    let designated = match link.state {
        State::Dr => interface.adjacent().next().map(|_| (link.header.router, link.device.index)),
        _ => interface.adjacent_designated_router().map(|one| (one.id, one.interface_id)),
    };
    let transit = designated.map(|(router, id)| match link.version() {
        Version::V4 => to(LinkKind::Transit, RouterId(0), link.designated.0),
        Version::V6 => to(LinkKind::Transit, router, id),
    });
    transit.into_iter().collect()
}

fn host(address: IpAddr) -> Prefix {
    Prefix { options: PrefixOptions::LA, ..Prefix::new(address.into(), 0) }
}

/// The prefixes that an interface stands for.
pub(crate) fn own_prefixes(interface: &Interface) -> Vec<Prefix> {
    let link = &interface.link;
    let is_multipoint =
        link.network_type() == NetworkType::PointToMultipoint && link.state != State::Passive;
    let is_host = link.device.is_loopback || link.settings().is_host() || is_multipoint;
    let prefix =
        |own: &IpNet| if is_host { host(own.addr()) } else { Prefix::new(*own, link.device.cost) };
    link.device.prefixes.iter().map(prefix).collect()
}

/// An address by which we can be reached within an area, which is a loopback's if there is one.
pub(crate) fn own_address(area: AreaId, domain: &Domain) -> Option<IpAddr> {
    let devices = domain.in_area(area).map(|interface| &interface.link.device);
    devices
        .filter_map(|device| Some((!device.is_loopback, device.prefixes.first()?.addr())))
        .min()
        .map(|(_, address)| address)
}

fn flags(area: AreaId, domain: &Domain) -> RouterFlags {
    let (config, is_border_router) = (&domain.config, domain.is_border_router());
    let borders_nssa = is_border_router
        && domain.active_areas().iter().any(|&one| config.area_type(one) == Some(AreaType::Nssa));
    let is_boundary_router =
        borders_nssa || !config.policies.export.is_empty() || config.default_originate.is_some();
    let mut virtual_links = domain
        .in_area(AreaId::BACKBONE)
        .filter(|one| one.link.network_type() == NetworkType::Virtual);
    let always_translates = config.areas.get(&area).is_some_and(|one| {
        (one.kind, one.nssa_translator) == (AreaType::Nssa, TranslatorRole::Always)
    });

    let mut flags = RouterFlags::empty();
    flags.set(RouterFlags::B, is_border_router);
    flags.set(RouterFlags::E, is_boundary_router && config.area_type(area) != Some(AreaType::Stub));
    flags.set(
        RouterFlags::V,
        virtual_links
            .any(|one| one.link.settings().transit_area == area && one.adjacent().next().is_some()),
    );
    flags.set(RouterFlags::NT, is_border_router && always_translates);
    flags
}

/// The LSAs for the network of which we are the designated router (section 12.4.2).
fn network_lsas(interface: &Interface, domain: &Domain) -> Vec<(Function, Body)> {
    let (link, router) = (&interface.link, domain.router_id());
    let routers = [router].into_iter().chain(interface.adjacent().map(|one| one.id)).collect();
    let mut options = link.config.area_type.options(domain.version);
    if domain.version == Version::V4 {
        return vec![(
            Function::Network,
            Body::Network { options, network: Some(link.device.address), routers },
        )];
    }

    // In version 3 the network has the prefixes and options that its routers' link-LSAs list.
    let mut prefixes: BTreeMap<_, _> =
        link.device.prefixes.iter().map(|own| (own.trunc(), PrefixOptions::empty())).collect();
    for neighbour in interface.adjacent() {
        for (_, body) in
            domain.database.bodies(Scope::Link(link.id), Function::Link, Some(neighbour.id))
        {
            let Body::Link { options: theirs, prefixes: listed, .. } = body else { continue };
            options |= theirs;
            for prefix in listed
                .iter()
                .filter(|one| !one.options.intersects(PrefixOptions::NU | PrefixOptions::LA))
            {
                *prefixes.entry(prefix.network).or_default() |= prefix.options;
            }
        }
    }
    let prefixes = prefixes.into_iter().take(MAX_ELEMENTS).map(|(network, options)| Prefix {
        network,
        options,
        metric: 0,
    });
    let network = Some(LinkStateId(link.link_data()));
    vec![
        (Function::Network, Body::Network { options, network: None, routers }),
        (
            Function::IntraAreaPrefix,
            Body::IntraAreaPrefix { router, network, prefixes: prefixes.collect() },
        ),
    ]
}

pub(super) fn wanted(domain: &Domain, is_stub_router: bool) -> Wanted {
    let (version, router, mut wanted) = (domain.version, domain.router_id(), Wanted::new());
    for area in domain.active_areas() {
        let options = domain.config.area_type(area).unwrap_or_default().options(version);
        let mut add = |scope, function, id, body: Body| {
            wanted.insert(
                domain.own_key(scope, function, LinkStateId(id)),
                Contents::new(&body, options, version),
            );
        };

        let (mut links, mut stubs) = (Vec::new(), Vec::new());
        for interface in domain.in_area(area) {
            let (link, own_links) = (&interface.link, router_links(interface));
            if own_links.iter().all(|one| one.kind != LinkKind::Transit) {
                stubs.extend(own_prefixes(interface));
            } else if link.state == State::Dr {
                for (function, body) in network_lsas(interface, domain) {
                    add(Scope::Area(area), function, link.link_data(), body);
                }
            }
            links.extend(own_links.into_iter().map(|one| RouterLink {
                metric: if is_stub_router { u16::MAX } else { one.metric },
                ..one
            }));

            if let IpAddr::V6(address) = link.device.address.addr()
                && link.state != State::Passive
                && link.device.far_end.is_none()
            {
                let prefixes = link
                    .device
                    .prefixes
                    .iter()
                    .take(MAX_ELEMENTS)
                    .map(|&own| Prefix::new(own, 0))
                    .collect();
                let body =
                    Body::Link { priority: link.settings().priority, options, address, prefixes };
                add(Scope::Link(link.id), Function::Link, link.device.index, body);
            }
        }
        if links.len().max(stubs.len()) > MAX_ELEMENTS {
            tracing::error!(
                "area {area} has more than {MAX_ELEMENTS} links or networks of ours, and the rest are left out"
            );
        }
        links.truncate(MAX_ELEMENTS);
        stubs.truncate(MAX_ELEMENTS);

        if version == Version::V6 {
            // The far end of a virtual link learns from this where to send its packets.
            let is_transit =
                domain.config.virtual_links().any(|(_, settings)| settings.transit_area == area);
            let endpoint = own_address(area, domain)
                .filter(|_| is_transit)
                .map(host)
                .filter(|one| !stubs.contains(one));
            let prefixes: Vec<_> = endpoint.into_iter().chain(stubs.drain(..)).collect();
            if !prefixes.is_empty() {
                add(
                    Scope::Area(area),
                    Function::IntraAreaPrefix,
                    0,
                    Body::IntraAreaPrefix { router, network: None, prefixes },
                );
            }
        }
        let body = Body::Router { flags: flags(area, domain), options, links, stubs };
        add(Scope::Area(area), Function::Router, [router.0, 0][version], body);
    }
    wanted
}
