//! `xorp_show`: the program that the built-in `.cmds` files run. It asks the modules by XRL.

mod egress;
mod firewall;
mod forwarding;
mod interfaces;
mod routes;
mod sflow;
mod system;
mod traffic;
mod xdp;

pub(crate) use system::boot_file_notice;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use xrl::Router;
use xrl::programs::report::{self, Report, ReportFlags, address, destination};

use routes::{Family, Style, TableKind};

/// Prints what xorpsh's show commands print
#[derive(Parser)]
#[command(name = "xorp_show", version)]
struct Flags {
    #[command(subcommand)]
    subject: Subject,
    #[command(flatten)]
    report: ReportFlags,
}

#[derive(Subcommand)]
enum Subject {
    /// Show every unicast route in the RIB
    Routes { style: Option<Style> },
    /// Show the routes to an address, or within a prefix
    Route { destination: String, style: Option<Style> },
    /// Show one protocol's routes in one table, or with "final" the table's best routes
    Table { family: Family, cast: TableKind, protocol: String, style: Option<Style> },
    /// Show how many routes each protocol has
    Summary,
    /// Show the protocols' administrative distances in one table
    Distances { family: Family, cast: TableKind },
    /// Show interfaces and their addresses
    Interfaces { name: Option<String> },
    /// Show on which interfaces XDP forwards, and why not on the others
    Xdp,
    /// Show XDP's packet counters by interface and outcome
    Counters,
    /// Show XDP's packet rates by interface, every second
    Monitor,
    /// Capture the packets that XDP sees, until Ctrl-C
    Traffic(traffic::Options),
    /// Show the sFlow agent's collectors, and the samples taken and dropped
    #[allow(clippy::doc_markdown, reason = "the comment is a help text")]
    Sflow,
    /// Show one destination's route in the RIB, the kernel and XDP
    Forwarding {
        address: String,
        #[command(flatten)]
        flow: firewall::Flow,
    },
    /// Show each nftables rule, where it runs, and what it has counted
    Firewall,
    /// List the routes on which the RIB, the kernel and the XDP maps differ
    Check,
    /// Show each module's process, uptime and restarts
    Processes,
    /// Show the commit history, the latest first
    Commits,
    /// Show the version of the router's software
    Version,
}

async fn run(subject: &Subject, xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    match subject {
        Subject::Routes { style } => routes::all(xrl, style.unwrap_or(Style::Terse), out).await,
        Subject::Route { destination: text, style } => {
            routes::around(xrl, destination(text)?, style.unwrap_or(Style::Terse), out).await
        }
        Subject::Table { family, cast, protocol, style } => {
            routes::table(xrl, (*family, *cast), protocol, style.unwrap_or(Style::Brief), out).await
        }
        Subject::Summary => routes::summary(xrl, out).await,
        Subject::Distances { family, cast } => routes::distances(xrl, (*family, *cast), out).await,
        Subject::Interfaces { name } => interfaces::show(xrl, name.as_deref(), out).await,
        Subject::Xdp => xdp::status(xrl, out).await,
        Subject::Counters => xdp::counters(xrl, out).await,
        Subject::Monitor => xdp::monitor(xrl, out).await,
        Subject::Traffic(options) => traffic::monitor(xrl, options, out).await,
        Subject::Sflow => sflow::show(xrl, out).await,
        Subject::Forwarding { address: text, flow } => {
            forwarding::explain(xrl, address(text)?, flow, out).await
        }
        Subject::Firewall => firewall::show(xrl, out).await,
        Subject::Check => forwarding::check(xrl, out).await,
        Subject::Processes => system::processes(xrl, out).await,
        Subject::Commits => system::commits(xrl, out).await,
        Subject::Version => system::version(xrl, out).await,
    }
}

pub fn main() -> ExitCode {
    let flags = Flags::parse();
    report::main(&flags.report, async |xrl, out| run(&flags.subject, xrl, out).await)
}
