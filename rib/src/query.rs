//! The pages of `rib_query/0.1`.

use std::collections::BTreeMap;

use ipnet::IpNet;
use xrl::{Error, Reply};
use xrl_interfaces::{Family, rib_query_v0_1 as query};

use crate::route::{NextHop, Target};
use crate::table::{PrefixRoutes, RouteStatus, Table};

// Each page is about a millisecond's work.
const LISTED_PREFIXES: usize = 1024;
const LISTED_HOPS: usize = 4096;
const COUNTED_PREFIXES: usize = 16_384;

pub(crate) fn parse_prefix(text: &str) -> Result<IpNet, Error> {
    let net = text.parse::<IpNet>().map(|net| net.trunc());
    net.map_err(|_| Error::bad_args(format_args!("{text:.80} is not a prefix")))
}

/// The prefix after which a page begins, unless it is the first page.
fn resume_after<F: Family>(range: F::Net, after: &str) -> Result<Option<F::Net>, Error> {
    if after.is_empty() {
        return Ok(None);
    }
    let net = F::net(parse_prefix(after)?).filter(|&net| net >= range);
    net.map(Some).ok_or_else(|| Error::bad_args("after is not within the prefix"))
}

fn describe_next_hop<F: Family>(hop: &NextHop<F>) -> String {
    match &hop.target {
        Target::Gateway(addr) => addr.to_string(),
        Target::Interface(port, addr) if *addr == F::UNSPECIFIED => port.interface.clone(),
        Target::Interface(port, addr) => format!("{addr} via {}", port.interface),
        Target::Blackhole => "blackhole".to_owned(),
    }
}

/// What decides between two usable routes, in the order of the RIB's ranking.
fn tie_breaker<F: Family>(one: &RouteStatus<'_, F>, other: &RouteStatus<'_, F>) -> &'static str {
    if one.origin.distance != other.origin.distance {
        "distance"
    } else if one.metric != other.metric {
        "metric"
    } else {
        "name"
    }
}

/// The state of the route at `index` among those of its prefix, and the reason for it.
fn state_and_reason<F: Family>(all: &[RouteStatus<'_, F>], index: usize) -> (&'static str, String) {
    let own = &all[index];
    match (&own.route, index, all.get(1)) {
        (Err(unusable), ..) => ("unusable", unusable.to_string()),
        (_, 0, None) => ("best", "the only route".to_owned()),
        (_, 0, Some(RouteStatus { route: Err(_), .. })) => ("best", "the only usable route".into()),
        (_, 0, Some(next)) => {
            ("best", format!("beats {} on {}", next.origin.protocol, tie_breaker(own, next)))
        }
        _ => (
            "backup",
            format!("loses to {} on {}", all[0].origin.protocol, tie_breaker(own, &all[0])),
        ),
    }
}

fn add_rows<F: Family>(
    page: &mut query::ListRoutesResults,
    table: &Table<F>,
    (net, all): &PrefixRoutes<'_, F>,
    select: &str,
) {
    for (index, RouteStatus { origin, metric, stale, hops, route }) in all.iter().enumerate() {
        let wanted = match select {
            "final" => index == 0 && route.is_ok(),
            "all" => true,
            protocol => origin.protocol == protocol,
        };
        if !wanted {
            continue;
        }
        let (state, reason) = state_and_reason(all, index);
        let paths = route.as_ref().map_or(&[][..], |route| &route.paths);
        page.networks.push(net.to_string());
        page.protocols.push(origin.protocol.clone());
        page.distances.push(origin.distance.0.into());
        page.metrics.push(route.as_ref().map_or(*metric, |route| route.metric).0);
        page.states.push(state.to_owned());
        page.reasons.push(if *stale { reason + "; stale" } else { reason });
        page.offers.push(hops.iter().map(describe_next_hop).collect::<Vec<_>>().join(", "));
        page.hop_counts.push(paths.len().try_into().unwrap_or(u32::MAX));
        for path in paths {
            page.gateways
                .push(table.gateway(path).map(|addr| addr.to_string()).unwrap_or_default());
            page.ifnames.push(path.port.interface.clone());
            page.vifnames.push(path.port.vif.clone());
        }
    }
}

pub(crate) fn list<F: Family>(
    table: &mut Table<F>,
    range: F::Net,
    args: &query::ListRoutesArgs<'_>,
) -> Reply<query::ListRoutesResults> {
    table.resolve_next_hops();
    let mut page = query::ListRoutesResults::default();
    if args.covering {
        for prefix_routes in table.covering(range).iter().rev() {
            add_rows(&mut page, table, prefix_routes, args.select);
        }
        return Ok(page);
    }
    for (count, prefix_routes) in
        (1..).zip(table.within(range, resume_after::<F>(range, args.after)?))
    {
        add_rows(&mut page, table, &prefix_routes, args.select);
        if count == LISTED_PREFIXES || page.gateways.len() >= LISTED_HOPS {
            page.resume = prefix_routes.0.to_string();
            break;
        }
    }
    Ok(page)
}

pub(crate) fn count<F: Family>(
    table: &mut Table<F>,
    range: F::Net,
    after: &str,
) -> Reply<query::CountRoutesResults> {
    table.resolve_next_hops();
    let (mut page, mut counts) = (query::CountRoutesResults::default(), BTreeMap::new());
    for (count, (net, all)) in (1..).zip(table.within(range, resume_after::<F>(range, after)?)) {
        for (index, one) in all.iter().enumerate() {
            let [routes, best, unusable] = counts.entry(&one.origin.protocol).or_insert([0; 3]);
            *routes += 1;
            *best += u32::from(index == 0 && one.route.is_ok());
            *unusable += u32::from(one.route.is_err());
        }
        if count == COUNTED_PREFIXES {
            page.resume = net.to_string();
            break;
        }
    }
    page.protocols = counts.keys().map(|&protocol| protocol.clone()).collect();
    [page.routes, page.best, page.unusable] =
        [0, 1, 2].map(|column| counts.values().map(|row| row[column]).collect());
    Ok(page)
}
