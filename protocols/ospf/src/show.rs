//! The tables of `show ospf4` and `show ospf6`, and the metrics.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Instant;

use kit::show::Table;
use serde_json::{Value, json};
use xrl::metrics::Metrics;

use crate::database::{Key, Scope};
use crate::domain::Domain;
use crate::interface::Interface;
use crate::neighbour::State;
use crate::routing::{self, Path, Routing};
use crate::wire::{AreaId, Body, Function, Prefix, PrefixOptions};

fn notes(domain: &Domain, now: Instant) -> impl Iterator<Item = String> {
    let drops = domain
        .interfaces
        .values()
        .filter_map(move |one| one.link.drops.note(&one.link.name(), now));
    let stuck =
        domain.neighbours().filter(|one| matches!(one.state, State::ExStart | State::Exchange));
    let stuck = stuck.filter_map(|one| {
        Some(format!("{} is in {:?}: {}", one.id, one.state, one.last_reset.as_ref()?))
    });
    let down = domain.down.iter().map(|(attachment, reason)| {
        format!("{}: OSPF is not running, since {reason}", attachment.name())
    });
    drops
        .chain(stuck)
        .chain(down)
        .chain(domain.is_restarting.then(|| "A graceful restart is in progress.".to_owned()))
}

pub(crate) fn neighbours(domain: &Domain, now: Instant) -> Table {
    let all = domain
        .interfaces
        .values()
        .flat_map(|one| one.neighbours.values().map(move |neighbour| (&one.link, neighbour)));
    let rows = all.map(|(link, neighbour)| {
        json!({
            "address": neighbour.address,
            "interface": link.name(),
            "state": neighbour.state,
            "router_id": neighbour.id,
            "priority": neighbour.priority,
            "dead_seconds": neighbour.inactivity.remaining(now).as_secs(),
            "area": link.header.area,
            "designated_router": neighbour.designated,
            "backup_router": neighbour.backup,
            "up_seconds": (now - neighbour.since).as_secs(),
            "requests": neighbour.adjacency.requests.len(),
            "retransmissions": neighbour.adjacency.retransmissions.len(),
            "restarting": neighbour.helping.is_running(),
            "last_reset": neighbour.last_reset,
        })
    });
    let columns = [
        ("Address", "address"),
        ("Interface", "interface"),
        ("State", "state"),
        ("ID", "router_id"),
        ("Pri", "priority"),
        ("Dead", "dead_seconds"),
    ];
    Table::new(&columns, rows).with_notes(notes(domain, now))
}

pub(crate) fn interfaces(domain: &Domain, now: Instant) -> Table {
    let up = domain.interfaces.values().map(|interface @ Interface { link, .. }| {
        json!({
            "interface": link.name(),
            "area": link.header.area,
            "address": link.device.address,
            "link_type": link.network_type(),
            "state": link.state,
            "cost": link.device.cost,
            "neighbors": interface.neighbours.len(),
            "adjacent": interface.adjacent().count(),
            "designated_router": link.designated,
            "backup_router": link.backup,
            "area_type": link.config.area_type,
            "hello_interval": link.settings().hello_interval.as_secs(),
            "router_dead_interval": link.settings().router_dead_interval.as_secs(),
            "mtu": link.device.mtu,
            "dropped": link.drops.to_json(),
            "last_dropped": link.drops.last(),
        })
    });
    let down = domain.down.iter().map(|(attachment, reason)| {
        let area = domain.config.interfaces.get(attachment).map(|config| config.area);
        json!({ "interface": attachment.name(), "area": area, "state": "Down", "reason": reason })
    });
    let columns = [
        ("Interface", "interface"),
        ("Area", "area"),
        ("Type", "link_type"),
        ("State", "state"),
        ("Cost", "cost"),
        ("Neighbours", "neighbors"),
        ("Adjacent", "adjacent"),
        ("DR", "designated_router"),
    ];
    Table::new(&columns, up.chain(down)).with_notes(notes(domain, now))
}

/// An LSA's type as XORP's commands name it.
fn type_name(key: &Key, domain: &Domain) -> String {
    let name = match key.lsa.function(domain.version) {
        Some(Function::Router) => "router",
        Some(Function::Network) => "network",
        Some(Function::InterAreaPrefix) => "netsummary",
        Some(Function::InterAreaRouter) => "asbrsummary",
        Some(Function::External) => "external",
        Some(Function::Nssa) => "nssa",
        Some(Function::Link) => "link",
        Some(Function::IntraAreaPrefix) => "intra-area-prefix",
        Some(Function::Grace) => "grace",
        None => return format!("{:#06x}", key.lsa.ls_type.0),
    };
    name.to_owned()
}

fn area_of(key: &Key, domain: &Domain) -> Option<AreaId> {
    match key.scope {
        Scope::Link(id) => domain.interfaces.get(&id).map(|interface| interface.link.header.area),
        Scope::Area(area) => Some(area),
        Scope::As => None,
    }
}

/// The fields of an LSA's body.
fn describe(body: Body) -> Value {
    let listed = |prefixes: Vec<Prefix>| -> Value {
        prefixes.iter().map(|one| json!({ "network": one.network, "metric": one.metric })).collect()
    };
    match body {
        Body::Router { flags, links, stubs, .. } => {
            let links = links.iter().map(|link| {
                json!({
                    "type": format!("{:?}", link.kind),
                    "neighbor": link.neighbour,
                    "neighbor_interface": link.neighbour_interface,
                    "interface": Ipv4Addr::from_bits(link.local),
                    "metric": link.metric,
                })
            });
            let flags = flags.iter_names().map(|(name, _)| name).collect::<Vec<_>>().join(" ");
            json!({ "flags": flags, "links": links.collect::<Value>(), "prefixes": listed(stubs) })
        }
        Body::Network { network, routers, .. } => json!({ "network": network, "routers": routers }),
        Body::InterAreaPrefix { network, metric, .. } => {
            json!({ "network": network, "metric": metric })
        }
        Body::InterAreaRouter { router, metric, .. } => {
            json!({ "router": router, "metric": metric })
        }
        Body::External(lsa) => json!({
            "network": lsa.network,
            "metric": lsa.metric,
            "external_type": 1 + u8::from(lsa.is_type_2),
            "forwarding_address": lsa.forwarding_address,
            "tag": lsa.tag,
            "propagate": lsa.options.contains(PrefixOptions::P),
        }),
        Body::Link { priority, address, prefixes, .. } => {
            json!({ "priority": priority, "address": address, "prefixes": listed(prefixes) })
        }
        Body::IntraAreaPrefix { network, prefixes, .. } => {
            json!({ "network_lsa": network, "prefixes": listed(prefixes) })
        }
        Body::Grace { seconds, .. } => json!({ "grace_seconds": seconds }),
    }
}

pub(crate) fn database(domain: &Domain, now: Instant) -> Table {
    let rows = domain.database.iter().map(|(key, entry)| {
        let header = entry.header(now);
        let mut row = json!({
            "area": area_of(key, domain),
            "type": type_name(key, domain),
            "id": key.lsa.id,
            "advertising_router": key.lsa.router,
            "sequence": format!("{:#010x}", header.sequence.0),
            "age": header.age,
            "checksum": format!("{:#06x}", header.checksum),
            "length": header.length,
        });
        if let (Some(row), Some(Value::Object(fields))) =
            (row.as_object_mut(), entry.body().map(describe))
        {
            row.extend(fields);
        }
        row
    });
    let columns = [
        ("Area", "area"),
        ("Type", "type"),
        ("ID", "id"),
        ("Adv Rtr", "advertising_router"),
        ("Seq", "sequence"),
        ("Age", "age"),
        ("Cksum", "checksum"),
        ("Len", "length"),
        ("Network", "network"),
    ];
    Table::new(&columns, rows)
}

pub(crate) fn summary(domain: &Domain) -> Table {
    let mut counts = BTreeMap::<_, u64>::new();
    for (key, _) in domain.database.iter() {
        *counts.entry((area_of(key, domain), type_name(key, domain))).or_default() += 1;
    }
    let rows = counts
        .into_iter()
        .map(|((area, kind), count)| json!({ "area": area, "type": kind, "lsas": count }));
    Table::new(&[("Area", "area"), ("Type", "type"), ("LSAs", "lsas")], rows)
}

pub(crate) fn routes(domain: &Domain, routing: &Routing) -> Table {
    let next_hops = |path: &Path| -> Value {
        let known = path.next_hops.iter().filter_map(|hop| {
            Some((hop.gateway, domain.interfaces.get(&hop.interface)?.link.name()))
        });
        known
            .map(|(gateway, name)| {
                gateway.map_or_else(|| name.clone(), |gateway| format!("{gateway} on {name}"))
            })
            .collect()
    };
    let internal = routing.internal.networks.iter().map(|(network, route)| {
        json!({ "network": network, "type": route.kind, "area": route.area, "metric": route.path.cost, "next_hops": next_hops(&route.path) })
    });
    let external = routing
        .externals
        .routes
        .iter()
        .filter(|(network, _)| !routing.internal.networks.contains_key(network));
    let external = external.map(|(network, route)| {
        json!({
            "network": network,
            "type": route.kind,
            "area": area_of(&route.lsa, domain),
            "metric": route.metric(),
            "next_hops": next_hops(&route.path),
            "tag": route.tag,
            "advertising_router": route.lsa.lsa.router,
        })
    });
    let columns = [
        ("Network", "network"),
        ("Type", "type"),
        ("Area", "area"),
        ("Metric", "metric"),
        ("Next hops", "next_hops"),
    ];
    Table::new(&columns, internal.chain(external))
}

pub(crate) fn metrics(domain: &Domain, routing: &Routing, metrics: &mut Metrics) {
    let name = |suffix| format!("{}_{suffix}", routing::protocol(domain.version));
    metrics.gauge(&name("lsas"), "LSAs in the database.").sample(&[], domain.database.len());
    let routes = routing.internal.networks.len() + routing.externals.routes.len();
    metrics.gauge(&name("routes"), "Routes that OSPF has computed.").sample(&[], routes);
    metrics
        .counter(&name("spf_runs_total"), "Calculations of the shortest paths.")
        .sample(&[], routing.runs);
    for interface @ Interface { link, .. } in domain.interfaces.values() {
        let (label, address) = (link.name(), link.device.address.addr().to_string());
        let labels = [("interface", &*label), ("address", &address)];
        metrics
            .gauge(&name("neighbours"), "Routers that send Hello packets.")
            .sample(&labels, interface.neighbours.len());
        metrics
            .gauge(&name("adjacencies"), "Neighbours that are fully adjacent.")
            .sample(&labels, interface.adjacent().count());
        metrics
            .counter(&name("dropped_packets_total"), "Packets that were dropped.")
            .sample(&labels, link.drops.total());
    }
}
