//! The tables of `show isis`, and the metrics.

use std::time::Instant;

use kit::show::Table;
use serde_json::{Value, json};
use xrl::metrics::Metrics;

use crate::domain::Domain;
use crate::origination::Origination;
use crate::routing::{Origin, Routing};
use crate::wire::{Level, SystemId, Topology};

fn notes(domain: &Domain, now: Instant) -> impl Iterator<Item = String> {
    let drops =
        domain.circuits.values().filter_map(move |one| one.drops.note(&one.device.name, now));
    let one_way = domain
        .circuits
        .values()
        .flat_map(|circuit| circuit.adjacencies.values())
        .filter(|one| !one.is_up);
    let one_way = one_way.map(|one| {
        format!(
            "{} does not take our hellos: compare the MTU, the keys and the subnets",
            one.system
        )
    });
    let down = domain
        .down
        .iter()
        .map(|(name, reason)| format!("{name}: IS-IS is not running, since {reason}"));
    drops
        .chain(one_way)
        .chain(down)
        .chain(domain.is_restarting.then(|| "A graceful restart is in progress.".to_owned()))
}

fn hostname(system: SystemId, domain: &Domain) -> Option<&str> {
    domain.databases.iter().find_map(|database| database.hostname(system))
}

fn texts(items: &[impl ToString]) -> Value {
    items.iter().map(ToString::to_string).collect()
}

pub(crate) fn adjacencies(domain: &Domain, now: Instant) -> Table {
    let all = domain
        .circuits
        .values()
        .flat_map(|circuit| circuit.adjacencies.values().map(move |one| (circuit, one)));
    let rows = all.map(|(circuit, adjacency)| {
        json!({
            "system_id": adjacency.system.to_string(),
            "hostname": hostname(adjacency.system, domain),
            "interface": circuit.device.name,
            "level": adjacency.levels.to_string(),
            "state": if adjacency.is_up { "Up" } else { "Initializing" },
            "holding_seconds": adjacency.holding.remaining(now).as_secs(),
            "mac": adjacency.mac.to_string(),
            "priority": adjacency.priority,
            "seconds_in_state": (now - adjacency.since).as_secs(),
            "areas": texts(&adjacency.tlvs.areas),
            "addresses": adjacency.tlvs.addresses,
        })
    });
    let columns = [
        ("System", "system_id"),
        ("Name", "hostname"),
        ("Interface", "interface"),
        ("Level", "level"),
        ("State", "state"),
        ("Hold", "holding_seconds"),
    ];
    Table::new(&columns, rows).with_notes(notes(domain, now))
}

pub(crate) fn interfaces(domain: &Domain, now: Instant) -> Table {
    let up = domain.circuits.values().map(|circuit| {
        let [level_1, level_2] =
            circuit.lan_ids.map(|lan_id| lan_id.map(|lan_id| lan_id.to_string()));
        json!({
            "interface": circuit.device.name,
            "link_type": circuit.config.link_type,
            "level": circuit.config.levels.to_string(),
            "state": if circuit.device.is_passive { "Passive" } else { "Up" },
            "metric": circuit.config.metric,
            "adjacencies": circuit.adjacencies.values().filter(|one| one.is_up).count(),
            "level_1_dis": level_1,
            "level_2_dis": level_2,
            "addresses": circuit.device.addresses,
            "dropped": circuit.drops.to_json(),
            "last_dropped": circuit.drops.last(),
        })
    });
    let down = domain
        .down
        .iter()
        .map(|(name, reason)| json!({ "interface": name, "state": "Down", "reason": reason }));
    let columns = [
        ("Interface", "interface"),
        ("Type", "link_type"),
        ("Level", "level"),
        ("State", "state"),
        ("Metric", "metric"),
        ("Adjacencies", "adjacencies"),
        ("Level 1 DIS", "level_1_dis"),
        ("Level 2 DIS", "level_2_dis"),
    ];
    Table::new(&columns, up.chain(down)).with_notes(notes(domain, now))
}

pub(crate) fn database(domain: &Domain, origination: &Origination, now: Instant) -> Table {
    let all = Level::BOTH
        .into_iter()
        .flat_map(|level| domain.databases[level].lsps.values().map(move |lsp| (level, lsp)));
    let rows = all.map(|(level, lsp)| {
        let summary = lsp.summary(now);
        let topology = |one| if one == Topology::STANDARD { "standard" } else if one == Topology::IPV6 { "ipv6" } else { "other" };
        let neighbours = lsp.tlvs.neighbours.iter().map(|link| {
            json!({ "neighbor": link.neighbour.to_string(), "metric": link.metric, "topology": topology(link.topology) })
        });
        let prefixes = lsp.tlvs.prefixes.iter().map(|prefix| json!({ "network": prefix.network, "metric": prefix.metric, "down": prefix.is_down }));
        json!({
            "level": level.number(),
            "lsp_id": summary.id.to_string(),
            "system_id": summary.id.node.system.to_string(),
            "hostname": hostname(summary.id.node.system, domain),
            "sequence": format!("{:#010x}", summary.sequence),
            "checksum": format!("{:#06x}", summary.checksum),
            "lifetime": summary.lifetime,
            "length": lsp.length(),
            "attached": lsp.flags.is_attached,
            "overload": lsp.flags.is_overloaded,
            "areas": texts(&lsp.tlvs.areas),
            "neighbors": neighbours.collect::<Value>(),
            "prefixes": prefixes.collect::<Value>(),
        })
    });
    let columns = [
        ("Level", "level"),
        ("LSP", "lsp_id"),
        ("Name", "hostname"),
        ("Sequence", "sequence"),
        ("Checksum", "checksum"),
        ("Lifetime", "lifetime"),
        ("Attached", "attached"),
        ("Overload", "overload"),
    ];
    let full = Level::BOTH.into_iter().filter(|&level| origination.left_out[level] > 0);
    let notes = full.map(|level| {
        format!(
            "Our level {} LSPs have no room for {} prefixes.",
            level.number(),
            origination.left_out[level]
        )
    });
    Table::new(&columns, rows).with_notes(notes)
}

pub(crate) fn routes(domain: &Domain, routing: &Routing) -> Table {
    let rows = routing.routes.iter().map(|(network, route)| {
        let next_hops = route.path.next_hops.iter().filter_map(|hop| Some(format!("{} on {}", hop.gateway?, domain.circuits.get(&hop.circuit)?.device.name)));
        let origin = match route.origin {
            Origin::Level1 => "level-1",
            Origin::Level2 => "level-2",
            Origin::Leaked => "leaked",
            Origin::Attached => "attached",
        };
        json!({ "network": network, "type": origin, "metric": route.path.cost, "next_hops": next_hops.collect::<Value>() })
    });
    Table::new(
        &[
            ("Network", "network"),
            ("Type", "type"),
            ("Metric", "metric"),
            ("Next hops", "next_hops"),
        ],
        rows,
    )
}

pub(crate) fn metrics(
    domain: &Domain,
    routing: &Routing,
    origination: &Origination,
    metrics: &mut Metrics,
) {
    metrics
        .gauge("isis_routes", "Routes that IS-IS has computed.")
        .sample(&[], routing.routes.len());
    metrics
        .counter("isis_spf_runs_total", "Calculations of the shortest paths.")
        .sample(&[], routing.runs);
    for level in domain.config.levels.each() {
        let labels = [("level", ["1", "2"][level])];
        metrics
            .gauge("isis_lsps", "LSPs in the database.")
            .sample(&labels, domain.databases[level].lsps.len());
        metrics
            .gauge("isis_unannounced_prefixes", "Prefixes that our LSPs have no room for.")
            .sample(&labels, origination.left_out[level]);
    }
    for circuit in domain.circuits.values() {
        let (labels, up) = (
            [("interface", &*circuit.device.name)],
            circuit.adjacencies.values().filter(|one| one.is_up),
        );
        metrics.gauge("isis_adjacencies", "Adjacencies that are up.").sample(&labels, up.count());
        metrics
            .counter("isis_dropped_packets_total", "PDUs that were dropped.")
            .sample(&labels, circuit.drops.total());
    }
}
