//! `show firewall`, and the rules' part of `show forwarding`.

use std::net::IpAddr;

use itertools::{Itertools, izip};
use serde_json::{Value, json};
use xrl::Router;
use xrl::programs::report::{Report, given};
use xrl_interfaces::fea_filters_v0_1::{
    Client, ExplainFlowArgs, ExplainFlowResults, GetRulesResults,
};
use xrl_interfaces::xdp_v0_1;

const COLUMNS: [(&str, &str); 7] = [
    ("Handle", "handle"),
    ("XDP packets", "xdp_packets"),
    ("XDP bytes", "xdp_bytes"),
    ("Kernel packets", "kernel_packets"),
    ("Kernel bytes", "kernel_bytes"),
    ("Rule", "rule"),
    ("Runs", "runs"),
];

fn rows(page: GetRulesResults) -> impl Iterator<Item = Value> {
    let places = izip!(page.tables, page.chains, page.handles, page.texts, page.reasons);
    let in_kernel = izip!(page.have_counters, page.kernel_packets, page.kernel_bytes);
    izip!(places, page.xdp_packets, page.xdp_bytes, in_kernel).map(
        |(
            (table, chain, handle, text, reason),
            packets,
            bytes,
            (counts, kernel_packets, kernel_bytes),
        )| {
            json!({
                "table": table,
                "chain": chain,
                "handle": Some(handle).filter(|&handle| handle != 0),
                "rule": text,
                "in_xdp": reason.is_empty(),
                "reason": given(&reason),
                "xdp_packets": packets,
                "xdp_bytes": bytes,
                "kernel_packets": counts.then_some(kernel_packets),
                "kernel_bytes": counts.then_some(kernel_bytes),
            })
        },
    )
}

pub(super) async fn show(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    let (fea, mut rules) = (Client::new(xrl, "fea"), Vec::new());
    loop {
        let page = fea.get_rules(rules.len().try_into()?).await?;
        let is_done = page.done;
        rules.extend(rows(page));
        if is_done {
            break;
        }
    }
    let standing_down = xdp_v0_1::Client::new(xrl, "fea").get_status().await?.standing_down;

    let facts =
        json!({ "rules": rules, "standing_down": standing_down.lines().collect::<Value>() });
    out.either(&facts, |out| {
        if rules.is_empty() {
            out.line("nftables has no rules.")?;
        }
        let place = |rule: &Value| {
            ["table", "chain"].map(|key| rule[key].as_str().unwrap_or_default().to_owned())
        };
        for (index, ([table, chain], own)) in
            rules.into_iter().chunk_by(place).into_iter().enumerate()
        {
            if index > 0 {
                out.line("")?;
            }
            out.line(format_args!("Table {table}, chain {chain}"))?;
            out.table(&COLUMNS, &own.map(with_place_in_words).collect())?;
        }
        standing_down
            .lines()
            .try_for_each(|reason| out.line(format_args!("Standing down for {reason}")))
    })
}

fn with_place_in_words(mut rule: Value) -> Value {
    rule["runs"] = match rule["reason"].as_str() {
        Some(reason) => format!("in the kernel, because {reason}").into(),
        None => "in XDP".into(),
    };
    rule
}

/// What `show forwarding` is told of a flow, besides its destination.
#[derive(clap::Args, Default, PartialEq)]
pub(super) struct Flow {
    /// The flow's source address
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    /// The interface that the flow comes in on
    #[arg(long)]
    interface: Option<String>,
    /// The flow's protocol, by name or number
    #[arg(long)]
    protocol: Option<String>,
    /// The flow's destination port
    #[arg(long)]
    port: Option<String>,
    /// The flow's source port
    #[arg(long, value_name = "PORT")]
    source_port: Option<String>,
}

/// What the filters have to do with `show forwarding`.
pub(super) enum Filtering {
    None,
    /// There are rules, and no flow was given.
    DependsOnFlow,
    Flow(ExplainFlowResults),
}

impl Filtering {
    pub(super) async fn ask(xrl: &Router, address: IpAddr, flow: &Flow) -> anyhow::Result<Self> {
        let fea = Client::new(xrl, "fea");
        if *flow == Flow::default() {
            let status = fea.get_status().await?;
            let has_rules = if address.is_ipv4() { status.filters4 } else { status.filters6 };
            return Ok(if has_rules { Self::DependsOnFlow } else { Self::None });
        }

        let arguments = ExplainFlowArgs {
            destination: &address.to_string(),
            source: flow.from.as_deref().unwrap_or_default(),
            ifname: flow.interface.as_deref().unwrap_or_default(),
            protocol: flow.protocol.as_deref().unwrap_or_default(),
            source_port: flow.source_port.as_deref().unwrap_or_default(),
            destination_port: flow.port.as_deref().unwrap_or_default(),
        };
        Ok(Self::Flow(fea.explain_flow(arguments).await?))
    }

    pub(super) fn flow(&self) -> Option<&ExplainFlowResults> {
        if let Self::Flow(flow) = self { Some(flow) } else { None }
    }

    pub(super) fn json(flow: &ExplainFlowResults) -> Value {
        json!({ "packet": flow.packet, "verdict": flow.verdict, "rules": flow.rules, "deciding_rule": flow.rules.last() })
    }

    /// The lines to print, under their headings.
    pub(super) fn fields(&self) -> Vec<(&'static str, Vec<String>)> {
        match self {
            Self::None => Vec::new(),
            Self::DependsOnFlow => {
                let hint = "rules apply; add \"from\", \"interface\", \"protocol\" or \"port\" to see which";
                vec![("Filters", vec![hint.into()])]
            }
            Self::Flow(ExplainFlowResults { packet, rules, .. }) => {
                let (last, earlier) = rules
                    .split_last()
                    .map_or(("no rule", &[][..]), |(last, earlier)| (last, earlier));
                vec![
                    ("Packet", vec![packet.clone()]),
                    ("Matches", earlier.to_vec()),
                    ("Decided by", vec![last.into()]),
                ]
            }
        }
    }
}
