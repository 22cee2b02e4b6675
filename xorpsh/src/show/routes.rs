//! `show route`.

use std::collections::{BTreeMap, VecDeque};

use clap::ValueEnum;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use itertools::{Itertools, izip};
use serde_json::{Value, json};
use xrl::{Pending, Router};
use xrl_interfaces::{rib_query_v0_1 as query, rib_v0_1 as rib};

use xrl::programs::report::{Report, given};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub(super) const BOTH: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub(super) fn everything(self) -> IpNet {
        if self == Self::Ipv4 { Ipv4Net::default().into() } else { Ipv6Net::default().into() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum TableKind {
    Unicast,
    Multicast,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Style {
    Brief,
    Detail,
    Terse,
}

pub(super) struct NextHop {
    /// Empty for a destination on the link.
    pub gateway: String,
    pub interface: String,
    vif: String,
}

pub(super) struct Route {
    pub network: String,
    pub protocol: String,
    pub distance: u32,
    pub metric: u32,
    pub state: String,
    pub reason: String,
    offers: String,
    pub hops: Vec<NextHop>,
}

/// Which routes to read.
#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    pub prefix: IpNet,
    pub cast: TableKind,
    pub select: &'a str,
    pub covering: bool,
}

impl Query<'_> {
    pub(super) fn within(prefix: IpNet) -> Self {
        Self { prefix, cast: TableKind::Unicast, select: "all", covering: false }
    }
}

/// The RIB's routes. It holds one page, and has asked for the next.
pub(super) struct Listing<'a> {
    rib: query::Client,
    query: Query<'a>,
    page: VecDeque<Route>,
    coming: Option<Pending<query::ListRoutesResults>>,
}

impl<'a> Listing<'a> {
    pub(super) fn new(xrl: &Router, query: Query<'a>) -> Self {
        let mut listing = Self {
            rib: query::Client::new(xrl, "rib"),
            query,
            page: VecDeque::new(),
            coming: None,
        };
        listing.ask("");
        listing
    }

    fn ask(&mut self, after: &str) {
        let Query { prefix, cast, select, covering } = self.query;
        let (prefix, unicast) = (&prefix.to_string(), cast == TableKind::Unicast);
        self.coming = Some(self.rib.list_routes(query::ListRoutesArgs {
            prefix,
            unicast,
            select,
            covering,
            after,
        }));
    }

    pub(super) async fn next(&mut self) -> anyhow::Result<Option<Route>> {
        while self.page.is_empty()
            && let Some(coming) = self.coming.take()
        {
            let page = coming.await?;
            if !page.resume.is_empty() {
                self.ask(&page.resume);
                // The request leaves only while we wait.
                tokio::task::yield_now().await;
            }
            let hops = izip!(page.gateways, page.ifnames, page.vifnames);
            let mut hops =
                hops.map(|(gateway, interface, vif)| NextHop { gateway, interface, vif });
            let ranks = izip!(page.distances, page.metrics, page.states, page.reasons);
            let rows = izip!(page.networks, page.protocols, ranks, page.offers, page.hop_counts);
            self.page.extend(rows.map(
                |(network, protocol, (distance, metric, state, reason), offers, count)| {
                    let hops = hops.by_ref().take(count as usize).collect();
                    Route { network, protocol, distance, metric, state, reason, offers, hops }
                },
            ));
        }
        Ok(self.page.pop_front())
    }
}

impl Route {
    fn is_usable(&self) -> bool {
        self.state != "unusable"
    }

    pub(super) fn json(&self) -> Value {
        let hop = |hop: &NextHop| json!({ "gateway": given(&hop.gateway), "interface": hop.interface, "vif": hop.vif });
        json!({
            "prefix": self.network, "protocol": self.protocol,
            "distance": self.distance, "metric": self.metric,
            "state": self.state, "reason": self.reason, "offered": self.offers,
            "blackhole": self.is_usable() && self.hops.is_empty(),
            "next_hops": self.hops.iter().map(hop).collect::<Value>(),
        })
    }

    /// Where it leads, in a few words.
    pub(super) fn describe_next_hops(&self) -> String {
        let hop = |hop: &NextHop| match given(&hop.gateway) {
            Some(gateway) => format!("{gateway} via {}", hop.interface),
            None => hop.interface.clone(),
        };
        match &self.hops[..] {
            _ if !self.is_usable() => format!("{} (unusable: {})", self.offers, self.reason),
            [] => "blackhole".to_owned(),
            hops => hops.iter().map(hop).join(", "),
        }
    }

    fn terse(&self, out: &mut Report) -> anyhow::Result<()> {
        if out.listed == 0 {
            out.line(format_args!(
                "  {:24} {:10} Distance  Metric  Next hop",
                "Prefix (* in use)", "Protocol"
            ))?;
        }
        let (Self { network, protocol, distance, metric, .. }, next_hops) =
            (self, self.describe_next_hops());
        let mark = if self.state == "best" { '*' } else { ' ' };
        out.line(format_args!(
            "{mark} {network:24} {protocol:10} {distance:8} {metric:7}  {next_hops}"
        ))
    }

    fn brief(&self, out: &mut Report) -> anyhow::Result<()> {
        let Self { network, protocol, distance, metric, .. } = self;
        out.line(format_args!("{network}\t[{protocol}({distance})/{metric}]"))?;
        if self.hops.is_empty() {
            return out.line(format_args!(
                "\t\t{} {}",
                if self.is_usable() { '>' } else { ' ' },
                self.describe_next_hops()
            ));
        }
        self.hops.iter().try_for_each(|NextHop { gateway, interface, vif }| {
            let to = given(gateway).map(|gateway| format!("to {gateway} ")).unwrap_or_default();
            out.line(format_args!("\t\t> {to}via {interface}/{vif}"))
        })
    }

    fn detail(&self, out: &mut Report) -> anyhow::Result<()> {
        out.line(format_args!("Network {}", self.network))?;
        let mut field = |name: &str, value: &dyn std::fmt::Display| {
            out.line(format_args!("    {name:14} := {value}"))
        };
        for NextHop { gateway, interface, vif } in &self.hops {
            field("Nexthop", &given(gateway).unwrap_or("on the link"))?;
            field("Interface", interface)?;
            field("Vif", vif)?;
        }
        field("Metric", &self.metric)?;
        field("Protocol", &self.protocol)?;
        field("Admin distance", &self.distance)?;
        field("Offered", &self.offers)?;
        field("State", &format_args!("{}: {}", self.state, self.reason))
    }
}

async fn print(
    xrl: &Router,
    query: Query<'_>,
    style: Style,
    out: &mut Report,
) -> anyhow::Result<()> {
    let mut listing = Listing::new(xrl, query);
    while let Some(route) = listing.next().await? {
        match style {
            _ if out.json => out.element("routes", &route.json()),
            Style::Brief => route.brief(out),
            Style::Detail => route.detail(out),
            Style::Terse => route.terse(out),
        }?;
        out.listed += 1;
    }
    Ok(())
}

fn finish(out: &mut Report) -> anyhow::Result<()> {
    if out.json { out.end_list("routes", "") } else { Ok(()) }
}

pub(super) async fn all(xrl: &Router, style: Style, out: &mut Report) -> anyhow::Result<()> {
    for family in Family::BOTH {
        print(xrl, Query::within(family.everything()), style, out).await?;
    }
    finish(out)
}

/// The routes to an address, or those within a prefix.
pub(super) async fn around(
    xrl: &Router,
    prefix: IpNet,
    style: Style,
    out: &mut Report,
) -> anyhow::Result<()> {
    let covering = prefix.prefix_len() == prefix.max_prefix_len();
    print(xrl, Query { covering, ..Query::within(prefix) }, style, out).await?;
    match (out.listed == 0 && !out.json, covering) {
        (true, true) => out.line(format_args!("There is no route to {}.", prefix.addr()))?,
        (true, false) => out.line(format_args!("There is no route within {prefix}."))?,
        (false, _) => {}
    }
    finish(out)
}

async fn protocol_distances(
    xrl: &Router,
    (family, cast): (Family, TableKind),
) -> anyhow::Result<Vec<(String, u32)>> {
    let rib = rib::Client::new(xrl, "rib");
    let all = rib
        .get_protocol_admin_distances(family == Family::Ipv4, cast == TableKind::Unicast)
        .await?;
    Ok(all.protocols.into_iter().zip(all.admin_distances).collect())
}

pub(super) async fn table(
    xrl: &Router,
    (family, cast): (Family, TableKind),
    select: &str,
    style: Style,
    out: &mut Report,
) -> anyhow::Result<()> {
    print(xrl, Query { cast, select, ..Query::within(family.everything()) }, style, out).await?;
    if out.listed == 0 && !["final", "all"].contains(&select) {
        let known = protocol_distances(xrl, (family, cast)).await?;
        let names = || known.iter().map(|known| known.0.as_str());
        let help = rtrmgr_config::suggest(select, names()).unwrap_or_default();
        anyhow::ensure!(
            names().contains(select),
            "there is no protocol {select:?}\n  help: {help}"
        );
    }
    finish(out)
}

pub(super) async fn distances(
    xrl: &Router,
    table: (Family, TableKind),
    out: &mut Report,
) -> anyhow::Result<()> {
    let row = |(protocol, distance)| json!({ "protocol": protocol, "distance": distance });
    let facts = json!({ "distances": protocol_distances(xrl, table).await?.into_iter().map(row).collect::<Value>() });
    out.either(&facts, |out| {
        out.table(&[("Protocol", "protocol"), ("Distance", "distance")], &facts["distances"])
    })
}

pub(super) async fn summary(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    let (rib, mut rows) = (query::Client::new(xrl, "rib"), Vec::new());
    for (unicast, family) in [true, false].into_iter().cartesian_product(Family::BOTH) {
        let (mut totals, mut after) = (BTreeMap::<String, [u32; 3]>::new(), Some(String::new()));
        while let Some(last) = after {
            let page = rib.count_routes(&family.everything().to_string(), unicast, &last).await?;
            for (protocol, routes, best, unusable) in
                izip!(page.protocols, page.routes, page.best, page.unusable)
            {
                for (total, more) in
                    totals.entry(protocol).or_default().iter_mut().zip([routes, best, unusable])
                {
                    *total = total.saturating_add(more);
                }
            }
            after = given(&page.resume).map(str::to_owned);
        }
        let family = if family == Family::Ipv4 { "ipv4" } else { "ipv6" };
        let table = format!("{family} {}", if unicast { "unicast" } else { "multicast" });
        rows.extend(totals.iter().map(|(protocol, [routes, best, unusable])| {
            json!({ "table": table, "protocol": protocol, "routes": routes, "best": best, "unusable": unusable })
        }));
    }
    let facts = json!({ "summary": rows });
    let columns = [
        ("Table", "table"),
        ("Protocol", "protocol"),
        ("Routes", "routes"),
        ("In use", "best"),
        ("Unusable", "unusable"),
    ];
    out.either(&facts, |out| out.table(&columns, &facts["summary"]))
}
