//! `show forwarding`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use indicatif::HumanCount;
use ipnet::IpNet;
use itertools::{Itertools, izip};
use serde_json::{Value, json};
use xrl::{ErrorCode, Router};
use xrl_interfaces::fea_inspect_v0_1::{Client, ExplainResults};

use super::egress::Egress;
use super::firewall::{Filtering, Flow};
use super::routes::{Family, Listing, Query, Route};
use crate::output::AlreadyReported;
use xrl::programs::report::{Report, given};

/// How long a change may take to get from the RIB to the kernel before it counts as a difference.
const PROPAGATION_TIME: Duration = Duration::from_millis(300);

/// Why a route that covers the destination is, or is not, the one that counts.
fn selection_reason(route: &Route, winner: Option<&Route>) -> String {
    match winner {
        Some(winner) if route.state == "best" && winner.network != route.network => {
            "a longer prefix wins".into()
        }
        _ if route.state == "best" => format!("in use: {}", route.reason),
        _ if route.state == "backup" => route.reason.clone(),
        _ => String::new(),
    }
}

fn print_explanation(
    routes: &[Route],
    found: &ExplainResults,
    egresses: &[Egress],
    filtering: &Filtering,
    out: &mut Report,
) -> anyhow::Result<()> {
    let mut field = |name: &str, lines: Vec<String>| {
        let mut names = [name].into_iter().chain(std::iter::repeat(""));
        lines.iter().try_for_each(|line| {
            out.line(format_args!("{:11}{line}", names.next().unwrap_or_default()))
        })
    };
    let winner = routes.iter().find(|route| route.state == "best");
    let candidate = |route: &Route| {
        let (Route { network, protocol, distance, metric, .. }, next_hops) =
            (route, route.describe_next_hops());
        let reason = given(&selection_reason(route, winner))
            .map(|reason| format!(" ({reason})"))
            .unwrap_or_default();
        format!("{network} [{protocol}({distance})/{metric}] {next_hops}{reason}")
    };
    field("RIB", routes.iter().map(candidate).pad_using(1, |_| "no route".into()).collect())?;
    field("Kernel", vec![found.kernel.clone()])?;
    let maps = [("direct table", &found.direct), ("trie", &found.trie)];
    let maps =
        maps.iter().filter_map(|(map, held)| Some(format!("{map}: {}", given(held)?))).join("; ");
    field("XDP maps", vec![given(&maps).unwrap_or("not loaded").to_owned()])?;
    let hops = izip!(&found.gateways, &found.ifnames, &found.macs, &found.reasons).map(
        |(gateway, name, mac, reason)| {
            let reason = given(reason)
                .filter(|_| found.reasons.len() > 1)
                .map(|reason| format!(": {reason}"));
            format!(
                "{gateway} via {name}, MAC {}{}",
                given(mac).unwrap_or("unknown"),
                reason.unwrap_or_default()
            )
        },
    );
    field("Next hop", hops.collect())?;
    let stacked = egresses.iter().filter(|egress| egress.is_stacked());
    field("Leaves by", stacked.map(Egress::to_string).unique().collect())?;
    filtering.fields().into_iter().try_for_each(|(name, lines)| field(name, lines))?;
    let is_dropped =
        found.gateways.is_empty() || filtering.flow().is_some_and(|flow| flow.verdict == "drop");
    let disposition = match given(&found.obstacle) {
        Some(obstacle) => format!("no, the kernel gets it: {obstacle}"),
        None if is_dropped => "yes, XDP drops it".to_owned(),
        None => "yes".to_owned(),
    };
    field("Fast path", vec![disposition])
}

/// The RIB's routes to an address. A router without protocols runs no RIB, and so has none.
async fn covering_routes(xrl: &Router, address: IpAddr) -> anyhow::Result<Vec<Route>> {
    let is_absent = |error: &anyhow::Error| {
        error
            .downcast_ref::<xrl::Error>()
            .is_some_and(|error| error.code == ErrorCode::ResolveFailed)
    };
    let mut listing = Listing::new(xrl, Query { covering: true, ..Query::within(address.into()) });
    let mut routes = Vec::new();
    loop {
        match listing.next().await {
            Ok(Some(route)) => routes.push(route),
            Err(error) if !routes.is_empty() || !is_absent(&error) => return Err(error),
            _ => return Ok(routes),
        }
    }
}

pub(super) async fn explain(
    xrl: &Router,
    address: IpAddr,
    flow: &Flow,
    out: &mut Report,
) -> anyhow::Result<()> {
    let routes = covering_routes(xrl, address).await?;
    let mut found = Client::new(xrl, "fea").explain(&address.to_string()).await?;
    let filtering = Filtering::ask(xrl, address, flow).await?;
    if let Some(flow) = filtering.flow() {
        found.obstacle.clone_from(&flow.obstacle);
    }
    let hops = izip!(&found.gateways, &found.ifnames, &found.macs, &found.reasons).map(|(gateway, name, mac, reason)| {
        json!({ "gateway": gateway, "interface": name, "mac": given(mac), "obstacle": given(reason) })
    });
    let (mut hops, egresses) =
        (hops.collect_vec(), Egress::of_each(xrl, &found, address.is_ipv4()).await?);
    izip!(&egresses, &mut hops).for_each(|(egress, hop)| egress.add_to(hop));
    let facts = json!({
        "address": address.to_string(),
        "rib": routes.iter().map(Route::json).collect::<Value>(),
        "kernel": found.kernel,
        "maps": { "direct": given(&found.direct), "trie": given(&found.trie) },
        "next_hops": hops,
        "flow": filtering.flow().map(Filtering::json),
        "fast_path": found.obstacle.is_empty(),
        "obstacle": given(&found.obstacle),
    });
    out.either(&facts, |out| print_explanation(&routes, &found, &egresses, &filtering, out))
}

/// The RIB's next winner, written as the FEA writes its own.
async fn next_winner(listing: &mut Listing<'_>) -> anyhow::Result<Option<(IpNet, String)>> {
    let Some(route) = listing.next().await? else { return Ok(None) };
    let hops = route
        .hops
        .iter()
        .map(|hop| format!("{} {}", hop.gateway, hop.interface).trim().to_owned())
        .join(", ");
    Ok(Some((route.network.parse()?, given(&hops).unwrap_or("blackhole").to_owned())))
}

/// Goes through the RIB and the FEA's audit side by side. Returns how many winners there are.
async fn compare(
    xrl: &Router,
    family: Family,
    mut differs: impl FnMut(IpNet, String) -> anyhow::Result<()>,
) -> anyhow::Result<u64> {
    let fea = Client::new(xrl, "fea");
    let audit = fea.start_audit(family == Family::Ipv4).await?;
    let mut listing =
        Listing::new(xrl, Query { select: "final", ..Query::within(family.everything()) });
    let (mut rib, mut count, mut done) = (next_winner(&mut listing).await?, 0, false);
    let mut page = Vec::<(IpNet, String, String)>::new();
    loop {
        while page.is_empty() && !done {
            let read = fea.read_audit(audit).await?;
            let networks: Vec<IpNet> = read.networks.iter().map(|net| net.parse()).try_collect()?;
            (page, done) =
                (izip!(networks, read.winners, read.problems).rev().collect(), read.done);
        }
        let heads = rib.iter().map(|rib| rib.0).chain(page.last().map(|held| held.0));
        let Some(net) = heads.min() else { return Ok(count) };
        let (_, held, problems) = page.pop_if(|held| held.0 == net).unwrap_or_default();
        let wanted = rib.take_if(|rib| rib.0 == net).map(|rib| rib.1).unwrap_or_default();
        if !wanted.is_empty() {
            (rib, count) = (next_winner(&mut listing).await?, count + 1);
        }
        if wanted != held {
            let [held, wanted] = [&held, &wanted].map(|next_hops| {
                given(next_hops).map_or("nothing".into(), |next_hops| format!("\"{next_hops}\""))
            });
            differs(net, format!("the FEA has {held}, and the RIB {wanted}"))?;
        }
        problems.lines().try_for_each(|problem| differs(net, problem.to_owned()))?;
    }
}

/// Routes change while they are read, so only a prefix that differs twice counts.
pub(super) async fn check(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    let mut routes = 0;
    for family in Family::BOTH {
        let mut suspects = BTreeSet::new();
        routes += compare(xrl, family, |net, _| {
            suspects.insert(net);
            Ok(())
        })
        .await?;
        if suspects.is_empty() {
            continue;
        }
        tokio::time::sleep(PROPAGATION_TIME).await;
        compare(xrl, family, |net, problem| {
            match (suspects.contains(&net), out.json) {
                (false, _) => return Ok(()),
                (_, true) => out.element(
                    "differences",
                    &json!({ "prefix": net.to_string(), "problem": problem }),
                )?,
                _ => out.line(format_args!("{net}: {problem}"))?,
            }
            out.listed += 1;
            Ok(())
        })
        .await?;
    }
    match out.listed {
        _ if out.json => out.end_list("differences", &format!(", \"routes\": {routes}"))?,
        0 => out.line(format_args!(
            "The RIB, the kernel and the XDP maps agree on all {} routes.",
            HumanCount(routes)
        ))?,
        count => out.line(format_args!(
            "Differences: {}, among {} routes.",
            HumanCount(count),
            HumanCount(routes)
        ))?,
    }
    anyhow::ensure!(out.listed == 0, AlreadyReported);
    Ok(())
}
