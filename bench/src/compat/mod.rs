//! The checks of `cargo xtask compat` that run routers, both the released one and today's.

mod example;
mod schema;
mod upgrade;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde_json::Value;

use crate::lab::{Bird, FAR_ADDRESSES, Lab, Router, wait_for};

/// The routers' configuration, which gives every `show` command and metric something to report.
const CONFIG: &str = include_str!("config.boot");

/// The right-hand host's BIRD. IPv4 reaches that host by this route, and IPv6 by a static one.
const PEER_CONFIG: &str = "router id 10.0.2.2;
    protocol static far4 { ipv4; route 198.18.0.0/15 blackhole; }
    protocol static other6 { ipv6; route 2001:2:0:1::/64 blackhole; }
    protocol bgp xorpedo {
        local 10.0.2.2 as 65002; neighbor 10.0.2.1 as 65001; direct; graceful restart;
        connect delay time 1; connect retry time 1; error wait time 1,1;
        ipv4 { import all; export filter { bgp_community.add((65002, 1)); bgp_med = 5; accept; }; };
        ipv6 { import all; export all; next hop address 2001:db8:2::2; };
    }";

/// Where the files of the release are.
#[derive(clap::Args)]
pub struct Release {
    /// The directory with the released programs
    #[arg(long, value_name = "DIR")]
    programs: PathBuf,
    /// The directory with the released .cmds files
    #[arg(long, value_name = "DIR")]
    templates: PathBuf,
    /// The released example process, built against today's crates
    #[arg(long, value_name = "FILE")]
    example: Option<PathBuf>,
}

/// A check's name, and either what it has found to hold or why it has failed.
type Outcome = (&'static str, anyhow::Result<String>);

/// Runs every check on the programs in `today`, prints a line for each, and fails if any has.
pub fn run(release: &Release, today: &Path, out: &mut impl Write) -> anyhow::Result<()> {
    let mut failures = 0;
    let mut report = |outcomes: Vec<Outcome>| {
        outcomes.into_iter().try_for_each(|(name, outcome)| match outcome {
            Ok(summary) => writeln!(out, "ok      {name}: {summary}"),
            Err(error) => {
                failures += 1;
                writeln!(out, "FAILED  {name}: {error:#}")
            }
        })
    };

    report(vec![("example process", example::check(release, today))])?;
    report(schema::check(release, today).unwrap_or_else(|error| vec![("schemas", Err(error))]))?;
    report(upgrade::check(release, today).unwrap_or_else(|error| vec![("upgrade", Err(error))]))?;
    ensure!(failures == 0, "{failures} of the checks on routers failed");
    Ok(())
}

/// Returns a new lab and its BGP peer.
fn lab_with_peer() -> anyhow::Result<(Lab, Bird)> {
    let lab = Lab::new()?;
    let peer = Bird::start(&lab.right, PEER_CONFIG)?;
    Ok((lab, peer))
}

/// Waits until routes have gone both ways over BGP, none is stale, and XDP forwards both families.
fn await_convergence(lab: &Lab, router: &Router) -> anyhow::Result<()> {
    let has_exchanged_routes = || {
        let shown = router.show(
            "show bgp peers 10.0.2.2 received\n\
             show bgp peers 10.0.2.2 advertised\n\
             show route detail",
        )?;
        let prefixes = ["198.18.0.0/15", "2001:2:0:1::/64", "100.64.0.0/24"];
        let is_complete = prefixes.iter().all(|prefix| shown.matches(prefix).count() >= 2);
        Ok((is_complete && !shown.contains("stale") && router.usage()?.stale_routes == 0)
            .then_some(()))
    };
    wait_for("BGP to converge", has_exchanged_routes).with_context(|| router.log())?;

    for address in FAR_ADDRESSES {
        let crosses_in_xdp = || {
            let by_kernel = router.kernel_forwarded()?;
            let is_answered = lab.left.run(&format!("ping -c 1 -W 0.5 {address}")).is_ok();
            Ok((is_answered && router.kernel_forwarded()? == by_kernel).then_some(()))
        };
        wait_for("a ping to cross in XDP", crosses_in_xdp).with_context(|| router.log())?;
    }
    Ok(())
}

/// Returns what the last of some shell commands prints as JSON.
fn json(router: &Router, commands: &str) -> anyhow::Result<Value> {
    let shown = router.show(&format!("{commands} | json"))?;
    serde_json::from_str(&shown).with_context(|| format!("{commands:?} printed {shown:?}"))
}
