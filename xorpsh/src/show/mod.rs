//! `xorp_show`: the program that the built-in `.cmds` files run. It asks the modules by XRL.

mod forwarding;
mod interfaces;
mod report;
mod routes;
mod system;
mod xdp;

use std::io::ErrorKind;
use std::net::IpAddr;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use ipnet::IpNet;
use xrl::process::FinderFlags;
use xrl::{ErrorCode, Router, TargetSpec};

use report::Report;
use routes::{Cast, Family, Style};

/// Prints what xorpsh's show commands print
#[derive(Parser)]
#[command(name = "xorp_show", version)]
struct Flags {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(subcommand)]
    subject: Subject,
    #[command(flatten)]
    finder: FinderFlags,
}

#[derive(Subcommand)]
enum Subject {
    /// Every unicast route
    Routes { style: Option<Style> },
    /// The routes to an address, or within a prefix
    Route { destination: String, style: Option<Style> },
    /// One protocol's routes in one table, or with "final" its winners
    Table { family: Family, cast: Cast, protocol: String, style: Option<Style> },
    /// How many routes each protocol has
    Summary,
    /// The administrative distances of one table
    Distances { family: Family, cast: Cast },
    /// Interfaces and their addresses
    Interfaces { name: Option<String> },
    /// Where the fast path runs
    Xdp,
    /// Packets by interface and outcome
    Counters,
    /// Packet rates, every second
    Monitor,
    /// The way to one destination
    Forwarding { address: String },
    /// Every difference between the RIB, the kernel and the XDP maps
    Check,
    /// The modules' processes
    Processes,
    /// The commit history
    Commits,
    /// The router's version
    Version,
}

fn address(text: &str) -> anyhow::Result<IpAddr> {
    text.parse().map_err(|_| anyhow::anyhow!("{text:?} is not an IP address"))
}

fn destination(text: &str) -> anyhow::Result<IpNet> {
    let net = text.parse().or_else(|_| address(text).map(IpNet::from));
    Ok(net.map_err(|_| anyhow::anyhow!("{text:?} is neither an address nor a prefix"))?.trunc())
}

async fn run(flags: &Flags) -> anyhow::Result<()> {
    let (router, _events) =
        Router::join(&flags.finder.options(Duration::ZERO)?, TargetSpec::client("xorp_show"))
            .await?;
    let (xrl, out) = (&router, &mut Report::new(flags.json));
    let shown = match &flags.subject {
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
        Subject::Forwarding { address: text } => {
            forwarding::explain(xrl, address(text)?, out).await
        }
        Subject::Check => forwarding::check(xrl, out).await,
        Subject::Processes => system::processes(xrl, out).await,
        Subject::Commits => system::commits(xrl, out).await,
        Subject::Version => system::version(xrl, out).await,
    };
    shown.and(out.flush())
}

pub fn main() -> ExitCode {
    let Err(error) = xrl::process::block_on(run(&Flags::parse())).map_err(Into::into).flatten()
    else {
        return ExitCode::SUCCESS;
    };
    if error
        .downcast_ref()
        .is_some_and(|error: &std::io::Error| error.kind() == ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    crate::output::report(&match error.downcast_ref() {
        Some(xrl::Error { code: ErrorCode::CommandFailed, note }) => anyhow::anyhow!("{note}"),
        Some(_) => error.context("a module does not answer; see \"show system processes\""),
        None => error,
    });
    ExitCode::FAILURE
}
