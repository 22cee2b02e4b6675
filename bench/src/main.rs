//! `xorpedo-lab`: the commands of `cargo xtask` that need root and the router's own crates.

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use bench::convergence::{Bench, Work};
use bench::demo::{Ending, Mode};
use bench::forwarding::Part;
use bench::table::Table;
use clap::{Parser, ValueEnum};
use fea_user::xdp::{LoadError, Program};
use serde_json::Value;
use xrl::process::{LogFlags, stop_signal};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Boot a router between two test hosts, with a full table
    Demo {
        #[command(flatten)]
        tables: Tables,
        /// The router's XDP mode
        #[arg(long, default_value = "native")]
        mode: Mode,
        /// End in the shell on the demo router
        #[arg(long)]
        shell: bool,
    },
    /// Kill, hang, flap and reconfigure a router at random, and check it after each round
    Chaos {
        #[arg(long, default_value_t = 1)]
        seed: u64,
        #[arg(long, default_value_t = 50)]
        rounds: u32,
    },
    /// Check today's router against a released one
    Compat(bench::compat::Release),
    /// Run the processes of an installed XORP 1.8 together with ours, and BIRD as their peer
    Interop {
        /// Where XORP is installed
        #[arg(long, value_name = "PREFIX")]
        xorp: PathBuf,
    },
    /// Measure the XDP program beside the kernel and a forwarder on its FIB
    #[command(override_usage = "cargo xtask bench forwarding [OPTIONS]")]
    Forwarding {
        #[command(flatten)]
        tables: Tables,
        /// Print the figures as one JSON object, and the progress on stderr
        #[arg(long)]
        json: bool,
        /// Do only this part (repeatable)
        #[arg(long, value_name = "PART")]
        only: Vec<Part>,
        /// Draw the figures into this SVG file
        #[arg(long, value_name = "FILE")]
        chart: Option<PathBuf>,
    },
    /// Measure how soon routes take effect, and in how much memory
    #[command(override_usage = "cargo xtask bench convergence [OPTIONS]")]
    Convergence {
        #[command(flatten)]
        tables: Tables,
        /// Real updates instead of made-up ones: A or W and a prefix on each line (repeatable)
        #[arg(long, value_name = "FILE")]
        updates: Vec<PathBuf>,
        /// Do only this part (repeatable)
        #[arg(long, value_name = "WORK")]
        only: Vec<Work>,
        /// Run each part so many times [default: 5 for the races against other routers, and 1 for the others]
        #[arg(long, value_name = "N")]
        runs: Option<std::num::NonZeroU32>,
        /// Print the figures as one JSON object, and the progress on stderr
        #[arg(long)]
        json: bool,
    },
    /// Load the XDP program and attach it until Ctrl-C; with no routes it passes everything up
    Load {
        #[arg(value_name = "IFACE", required = true)]
        interfaces: Vec<String>,
        /// Attach in the network stack, for drivers without native XDP
        #[arg(long)]
        generic: bool,
        #[command(flatten)]
        log: LogFlags,
    },
}

#[derive(clap::Args)]
struct Tables {
    /// A real table instead of a made-up one: one prefix a line, plain or gzip (repeatable)
    #[arg(long = "table", value_name = "FILE")]
    files: Vec<PathBuf>,
}

impl Tables {
    fn read(&self) -> anyhow::Result<Table> {
        if self.files.is_empty() { Ok(Table::made_up(1.0)) } else { Table::read(&self.files) }
    }
}

/// Runs a benchmark, whose text goes to stderr if stdout is for its JSON.
fn report(
    json: bool,
    run: impl FnOnce(&mut (dyn Write + Send)) -> anyhow::Result<Value>,
) -> anyhow::Result<Value> {
    if !json {
        return run(&mut stdout());
    }
    let figures = run(&mut std::io::stderr())?;
    writeln!(stdout(), "{figures:#}")?;
    Ok(figures)
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    let programs = &bench::programs()?;
    match command {
        Command::Load { interfaces, generic, log } => {
            return Ok(xrl::process::main("load", &log, load(&interfaces, generic)));
        }
        Command::Demo { tables, mode, shell } => {
            let ending = if shell { Ending::Shell } else { Ending::Stop };
            bench::demo::run_in_mode(programs, mode, tables.read()?, ending, &mut stdout())?;
        }
        Command::Chaos { seed, rounds } => {
            bench::chaos::run(programs, seed, rounds, &mut stdout())?;
        }
        Command::Compat(release) => bench::compat::run(&release, programs, &mut stdout())?,
        Command::Interop { xorp } => bench::interop::run(programs, &xorp, &mut stdout())?,
        Command::Forwarding { tables, json, only, chart } => {
            let parts = if only.is_empty() { Part::value_variants() } else { &only };
            let figures = report(json, |out| {
                bench::forwarding::run_parts(programs, tables.read()?, parts, out)
            })?;
            if let Some(file) = chart {
                std::fs::write(&file, bench::chart::draw(&figures))
                    .with_context(|| format!("cannot write {}", file.display()))?;
            }
        }
        Command::Convergence { tables, updates, only, runs, json } => {
            let (table, updates) = (tables.read()?, bench::table::read_updates(&updates)?);
            anyhow::ensure!(table.families().0.len() > 1, "this benchmark needs an IPv4 table");
            let works = if only.is_empty() { Work::value_variants() } else { &only };
            report(json, |out| {
                Bench { programs, table, updates, out, figures: Value::Null }.run_times(works, runs)
            })?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn load(interfaces: &[String], generic: bool) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    let index = |name: &String| {
        nix::net::if_::if_nametoindex(name.as_str())
            .with_context(|| format!("no interface {name:?}"))
    };
    let indexes = interfaces.iter().map(index).collect::<anyhow::Result<Vec<_>>>()?;
    let mut program = Program::load().inspect_err(|error| {
        if let LoadError::Refused { log, .. } = error {
            eprintln!("{log}");
        }
    })?;
    let figures = program.figures()?;
    let known = |figure: Option<u32>| figure.map_or("?".to_owned(), |figure| figure.to_string());
    println!(
        "program {}: the verifier processed {} instructions; {} bytes of bytecode, {} of machine code",
        figures.id,
        known(figures.verified_instructions),
        known(figures.translated_bytes),
        figures.jitted_bytes
    );
    let attach = |(name, index)| {
        program.attach(index, generic).with_context(|| format!("cannot attach to {name}"))
    };
    let _links = interfaces.iter().zip(indexes).map(attach).collect::<anyhow::Result<Vec<_>>>()?;
    println!("attached to {}; Ctrl-C detaches", interfaces.join(", "));
    stop.await;
    Ok(())
}

fn main() -> ExitCode {
    run(Command::parse()).unwrap_or_else(|error| {
        eprintln!("{error:#}");
        ExitCode::FAILURE
    })
}
