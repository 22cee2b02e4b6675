//! The filters' part of `bench forwarding`: one nftables ruleset, in XDP and in the kernel.

use std::net::Ipv4Addr;

use anyhow::{Context, ensure};
use fea_ebpf::harness::blocklist;
use serde_json::Value;

use crate::Contender::{self, Ceiling, Direct, Idle, Kernel};
use crate::Spread;
use crate::flood::{Flood, Frames};
use crate::forwarding::Report;
use crate::lab::{Lab, Router, wait_for};
use crate::wire::Wire;

const CONTENDERS: [Contender; 3] = [Direct, Kernel, Ceiling];
const RULES: u16 = 100;
const TURNS: usize = 5;
const BUDGET: u64 = 200_000;
const ATTEMPTS: usize = 5;

/// Where forwarded traffic is usually filtered.
const FORWARD: Hook = Hook { family: "inet", name: "forward" };
/// The kernel's earliest hook, and so its fastest place to drop.
const INGRESS: Hook = Hook { family: "netdev", name: "ingress device r0" };

/// The first rule drops these, and the last rule those.
const LISTED: Frames = Frames { are_listed: true, port: 9 };
const BLOCKED_PORT: Frames = Frames { are_listed: false, port: 19 };

#[derive(Clone, Copy)]
struct Hook {
    family: &'static str,
    name: &'static str,
}

/// A rule that none of the benchmark's frames match. No two are the same.
fn other_rule(number: u16) -> String {
    let port = 1000 + 10 * number;
    let matches = match number % 7 {
        0 => format!("tcp dport {port}"),
        1 => format!("udp dport {port}"),
        2 => format!("ip saddr 172.16.{number}.0/24"),
        3 => format!("ip daddr 192.168.{number}.0/24 tcp dport 22"),
        4 => format!("udp sport {port}-{}", port + 5),
        5 => format!("iifname \"r2\" ip saddr 172.17.{number}.0/24"),
        _ => format!("ip saddr 172.18.{number}.1 ip daddr 198.18.0.0/15 udp dport {port}"),
    };
    format!("{matches} drop")
}

/// One chain, whose first rule looks the source up in the blocklist.
fn ruleset(Hook { family, name }: Hook) -> String {
    let lengths = (blocklist::SHORTEST..=32).cycle();
    let networks = (0..blocklist::PREFIXES).map(blocklist::network).map(Ipv4Addr::from);
    let prefixes: Vec<String> =
        networks.zip(lengths).map(|(network, length)| format!("{network}/{length}")).collect();
    let others: Vec<String> = (2..RULES).map(other_rule).collect();
    format!(
        "flush ruleset
         table {family} bench {{
             set blocklist {{ type ipv4_addr; flags interval; elements = {{ {} }}; }}
             chain filter {{
                 type filter hook {name} priority 0; policy accept;
                 ip saddr @blocklist counter drop
                 {}
                 udp dport {} counter drop
             }}
         }}\n",
        prefixes.join(", "),
        others.join("\n"),
        BLOCKED_PORT.port
    )
}

struct Filtering<'a, 'w> {
    lab: &'a Lab,
    router: &'a Router,
    wire: &'a mut Wire<'w>,
    flood: Flood<'a>,
    hook: Hook,
}

impl Filtering<'_, '_> {
    /// Puts the ruleset on a hook, and waits until both the kernel and XDP drop by it.
    fn load(&mut self, hook: Hook) -> anyhow::Result<()> {
        self.lab.router.run_with_input("nft -f -", &ruleset(hook))?;
        self.hook = hook;
        for contender in [Direct, Kernel] {
            let _links = self.wire.install(contender)?;
            for frames in [LISTED, BLOCKED_PORT] {
                let what =
                    format!("{} to drop a flood on the hook {}", contender.name(), hook.name);
                wait_for(&what, || self.drop_flood(contender, frames, 1))?;
            }
        }
        Ok(())
    }

    /// What the counter of the rule that drops these frames stands at in the kernel.
    fn dropped_by_kernel(&self, frames: Frames) -> anyhow::Result<u64> {
        let command = format!("nft --json --terse list chain {} bench filter", self.hook.family);
        let listing: Value = serde_json::from_str(&self.lab.router.run(&command)?)?;
        let rules = listing["nftables"].as_array().into_iter().flatten();
        let expressions = rules.filter_map(|one| one["rule"]["expr"].as_array()).flatten();
        let mut counters = expressions.filter_map(|one| one["counter"]["packets"].as_u64());
        counters.nth((!frames.are_listed).into()).context("the chain lacks its counters")
    }

    fn dropped(&mut self, contender: Contender, frames: Frames) -> anyhow::Result<u64> {
        if contender == Kernel {
            self.dropped_by_kernel(frames)
        } else {
            self.router.count("dropped")
        }
    }

    /// Millions of packets a second, or nothing unless the contender itself has dropped every frame.
    fn drop_flood(
        &mut self,
        contender: Contender,
        frames: Frames,
        budget: u64,
    ) -> anyhow::Result<Option<f64>> {
        let before = self.dropped(contender, frames)?;
        let result = self.flood.run(frames, budget)?;
        let dropped = match contender {
            Ceiling => self.flood.discarded()?,
            _ => self.dropped(contender, frames)? - before,
        };
        Ok((dropped == result.sent).then_some(result.rate))
    }

    /// Each contender's rate in each turn.
    fn drop_rates(&mut self, frames: Frames) -> anyhow::Result<[Vec<f64>; 3]> {
        let mut rates = [const { Vec::new() }; 3];
        for _ in 0..TURNS {
            for (contender, rates) in CONTENDERS.into_iter().zip(&mut rates) {
                let mut links =
                    self.wire.install(if contender == Ceiling { Idle } else { contender })?;
                links.extend(
                    (contender == Ceiling).then(|| self.flood.discard_at_router()).transpose()?,
                );

                let by_kernel = self.router.kernel_forwarded()?;
                // A stray packet can draw the router's work to another CPU, whose ring then overflows.
                let mut attempts =
                    (0..ATTEMPTS).map(|_| self.drop_flood(contender, frames, BUDGET));
                let rate = attempts.find_map(Result::transpose);
                rates.push(rate.with_context(|| format!("{} misses frames", contender.name()))??);
                ensure!(
                    self.router.kernel_forwarded()? == by_kernel,
                    "the kernel forwarded a flood"
                );
            }
        }
        Ok(rates)
    }
}

/// Nanoseconds a packet, less those of the same turn's `ceiling`.
fn net_cost(rates: &[f64], ceilings: &[f64]) -> Spread {
    Spread::of(
        rates.iter().zip(ceilings).map(|(rate, ceiling)| 1e3 / rate - 1e3 / ceiling).collect(),
    )
}

pub(crate) fn measure(
    lab: &Lab,
    router: &Router,
    wire: &mut Wire<'_>,
    report: &mut Report<'_>,
) -> anyhow::Result<()> {
    lab.left.ip("route add local 10.128.0.0/9 dev lo")?;
    wire.has_many_sources = true;
    let mut filtering =
        Filtering { lab, router, wire: &mut *wire, flood: Flood::new(lab)?, hook: FORWARD };

    report.heading("Mpps through 100 rules", &CONTENDERS)?;
    filtering.load(FORWARD)?;
    let rates = filtering.wire.measure(CONTENDERS, 60, TURNS, BUDGET)?;
    report.row("forwarded", &["wire_mpps_filtered", "forwarded"], &CONTENDERS, &rates)?;

    filtering.load(INGRESS)?;
    let mut costs = Vec::new();
    for (label, key, frames) in [
        ("dropped by the set", "dropped_by_set", LISTED),
        ("dropped by the last rule", "dropped_by_last_rule", BLOCKED_PORT),
    ] {
        let rates = filtering.drop_rates(frames)?;
        let [direct, kernel, ceiling] = &rates;
        costs.push((label, key, [direct, kernel].map(|rates| net_cost(rates, ceiling))));
        report.row(label, &["wire_mpps_filtered", key], &CONTENDERS, &rates.map(Spread::of))?;
    }

    report.heading("ns beyond the ceiling's", &[Direct, Kernel])?;
    for (label, key, costs) in costs {
        report.row(label, &["net_ns_filtered", key], &[Direct, Kernel], &costs)?;
    }
    wire.has_many_sources = false;
    lab.router.run("nft flush ruleset").map(drop)
}
