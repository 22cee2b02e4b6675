//! `xorp_bgp_show`: the program behind `show bgp` and `clear bgp`.

use std::process::ExitCode;

use anyhow::ensure;
use clap::{Parser, Subcommand};
use itertools::Itertools;
use serde_json::{Value, json};
use xrl::Router;
use xrl::programs::report::{self, Report, ReportFlags, destination, uptime};
use xrl_interfaces::{bgp_control_v0_1 as control, bgp_query_v0_1 as query};

use crate::inspect::{items, state, text};

/// Prints what xorpsh's BGP commands print
#[derive(Parser)]
#[command(name = "xorp_bgp_show", version)]
pub struct Flags {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    report: ReportFlags,
}

#[derive(Subcommand)]
enum Command {
    /// One line for each peer
    Peers,
    /// Everything about each peer, or about one
    Detail { peer: Option<String> },
    /// Every path, or those within a prefix or to an address
    Routes { destination: Option<String> },
    /// The routes that a peer has sent, before the import policy
    Received { peer: String, destination: Option<String> },
    /// The routes that a peer has been sent
    Advertised { peer: String, destination: Option<String> },
    /// Start new sessions, or have routes sent again, for one peer or all
    Clear {
        #[arg(value_parser = ["reset", "in", "out"])]
        how: String,
        peer: Option<String>,
    },
}

pub fn main() -> ExitCode {
    let Flags { command, report } = Flags::parse();
    report::main(&report, async |xrl, out| match &command {
        Command::Peers => peers(xrl, out).await,
        Command::Detail { peer } => detail(xrl, peer.as_deref(), out).await,
        Command::Routes { destination } => {
            routes(xrl, ("all", ""), destination.as_deref(), out).await
        }
        Command::Received { peer, destination } => {
            routes(xrl, ("received", peer), destination.as_deref(), out).await
        }
        Command::Advertised { peer, destination } => {
            routes(xrl, ("advertised", peer), destination.as_deref(), out).await
        }
        Command::Clear { how, peer } => {
            let count =
                control::Client::new(xrl, "bgp").clear(peer.as_deref().unwrap_or(""), how).await?;
            ensure!(count > 0, "no such peering is up and able to do that");
            out.line(format_args!("Cleared {count} peering{}.", if count == 1 { "" } else { "s" }))
        }
    })
}

async fn fetch_peers(xrl: &Router) -> anyhow::Result<Value> {
    Ok(serde_json::from_str(&query::Client::new(xrl, "bgp").get_peers().await?)?)
}

/// As JSON this is the whole report, which has more than the table.
async fn peers(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    if out.json {
        out.either(&fetch_peers(xrl).await?, |_| Ok(()))
    } else {
        kit::show::print(xrl, "bgp", "peers", out).await
    }
}

/// Prints the facts that there are, each with its label.
fn facts(out: &mut Report, all: &[(&str, String)]) -> anyhow::Result<()> {
    let mut known = all.iter().filter(|(_, fact)| !matches!(fact.as_str(), "" | "-"));
    known.try_for_each(|(label, fact)| out.line(format_args!("  {label:<19}{fact}")))
}

async fn detail(xrl: &Router, only: Option<&str>, out: &mut Report) -> anyhow::Result<()> {
    let only = only.map(report::address).transpose()?.map(|peer| peer.to_string());
    let mut peers = items(&fetch_peers(xrl).await?["peers"]).to_vec();
    peers.retain(|peer| only.as_ref().is_none_or(|only| peer["peer"] == **only));
    ensure!(only.is_none() || !peers.is_empty(), "there is no peer {}", only.unwrap_or_default());
    out.either(&json!({ "peers": peers }), |out| {
        for peer in &peers {
            let kind = if peer["internal"] == true { "internal" } else { "external" };
            out.line(format_args!("Peer {}, AS {}, {kind}", text(&peer["peer"]), peer["as"]))?;
            let counts = |family: &str| {
                let counts = peer[family].as_object().into_iter().flatten();
                counts.map(|(name, count)| format!("{count} {name}")).join(", ")
            };
            let (session, seconds) = (&peer["session"], peer["seconds"].as_u64().unwrap_or(0));
            let [received, faulty, sent] =
                ["updates_received", "faulty_updates", "updates_sent"].map(|key| &peer[key]);
            let signed =
                if peer["signed"] == true { "set; the peer must have the same" } else { "none" };
            let lacking = items(&peer["lacks_policy"]).iter().map(text).join(" or ");
            let blocked = (!lacking.is_empty())
                .then(|| format!("no {lacking} policy, and require-policy is on"));
            let group = |(name, family)| {
                peer["update_groups"][family].as_u64().map(|number| format!("{number} for {name}"))
            };
            let groups =
                [("IPv4", "ipv4"), ("IPv6", "ipv6")].into_iter().filter_map(group).join(", ");
            let all = [
                ("Description", text(&peer["description"])),
                ("State", format!("{} for {}", state(peer), uptime(seconds))),
                ("Identifier", text(&session["id"])),
                ("Local end", text(&session["local"])),
                ("Hold time", text(&session["hold_seconds"])),
                ("MD5 password", signed.to_owned()),
                ("Capabilities", text(&session["capabilities"])),
                ("IPv4 routes", counts("ipv4")),
                ("IPv6 routes", counts("ipv6")),
                ("Update group", groups),
                ("Routes held back", blocked.unwrap_or_default()),
                ("Prefix limit", text(&peer["prefix_limit"])),
                ("Updates", format!("{received} received, {faulty} of them faulty; {sent} sent")),
                ("Sessions so far", text(&peer["sessions"])),
                ("Last error", text(&peer["last_error"])),
            ];
            facts(out, &all)?;
        }
        Ok(())
    })
}

/// Prints one line for each path, or several if a destination is given.
async fn routes(
    xrl: &Router,
    (view, peer): (&str, &str),
    within: Option<&str>,
    out: &mut Report,
) -> anyhow::Result<()> {
    let prefixes = match within {
        Some(text) => vec![destination(text)?.to_string()],
        None => vec!["0.0.0.0/0".to_owned(), "::/0".to_owned()],
    };
    let bgp = query::Client::new(xrl, "bgp");
    for prefix in prefixes {
        let mut after = String::new();
        loop {
            let page = bgp.list_routes(view, peer, &prefix, &after).await?;
            for route in items(&serde_json::from_str(&page.routes)?) {
                match (out.json, within) {
                    (true, _) => out.element("routes", route),
                    (false, Some(_)) => explain(route, out),
                    (false, None) => summarise(route, out),
                }?;
                out.listed += 1;
            }
            after = page.resume;
            if after.is_empty() {
                break;
            }
        }
    }
    match (out.json, out.listed) {
        (true, _) => out.end_list("routes", ""),
        (false, 0) => out.line("No routes."),
        (false, _) => Ok(()),
    }
}

fn path_state(route: &Value) -> String {
    text(&route["state"]) + if route["stale"] == true { ",stale" } else { "" }
}

fn summarise(route: &Value, out: &mut Report) -> anyhow::Result<()> {
    let row = |[prefix, state, next_hop, peer, pref, med, path]: [String; 7]| {
        format!("{prefix:<19} {state:<17} {next_hop:<15} {peer:<15} {pref:>5} {med:>5}  {path}")
    };
    if out.listed == 0 {
        out.line(row(
            ["Prefix", "State", "Next hop", "Peer", "Pref", "MED", "AS path"].map(str::to_owned)
        ))?;
    }
    let keys = ["prefix", "state", "next_hop", "peer", "local_pref", "med", "as_path"];
    out.line(
        row(keys.map(|key| if key == "state" { path_state(route) } else { text(&route[key]) })),
    )
}

fn explain(route: &Value, out: &mut Report) -> anyhow::Result<()> {
    let [prefix, peer, reason] = ["prefix", "peer", "reason"].map(|key| text(&route[key]));
    if route["peer"].is_null() {
        out.line(prefix)?;
    } else {
        out.line(format_args!("{prefix} from {peer}, {}: {reason}", path_state(route)))?;
    }
    let labels = [
        ("Next hop", "next_hop"),
        ("AS path", "as_path"),
        ("Origin", "origin"),
        ("Local preference", "local_pref"),
        ("MED", "med"),
        ("Communities", "communities"),
        ("Large communities", "large_communities"),
        ("Tag", "tag"),
        ("Originator", "originator"),
        ("Cluster list", "cluster_list"),
        ("Other attributes", "other_attributes"),
    ];
    let shown = labels.iter().filter(|(_, key)| *key != "tag" || route[key] != 0);
    facts(out, &shown.map(|(label, key)| (*label, text(&route[key]))).collect::<Vec<_>>())
}
