//! `xorpedo-lab`: the commands of `cargo xtask` that need root and the router's own crates.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use bench::demo::Ending;
use bench::table::Table;
use clap::Parser;
use fea_user::xdp::{LoadError, Program};
use xrl::process::{LogFlags, stop_signal};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Boot a router between two test hosts, with a full table
    Demo {
        /// A real table instead of a made-up one: one prefix a line, plain or gzip (repeatable)
        #[arg(long = "table", value_name = "FILE")]
        tables: Vec<PathBuf>,
        /// End in the shell on the demo router
        #[arg(long)]
        shell: bool,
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

fn demo(tables: &[PathBuf], shell: bool) -> anyhow::Result<()> {
    let table = if tables.is_empty() { Table::made_up(1.0) } else { Table::read(tables)? };
    let ending = if shell { Ending::Shell } else { Ending::Stop };
    bench::demo::run(&bench::programs()?, table, ending, &mut std::io::stdout())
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
    match Command::parse() {
        Command::Load { interfaces, generic, log } => {
            xrl::process::main("load", &log, load(&interfaces, generic))
        }
        Command::Demo { tables, shell } => demo(&tables, shell).map_or_else(
            |error| {
                eprintln!("{error:#}");
                ExitCode::FAILURE
            },
            |()| ExitCode::SUCCESS,
        ),
    }
}
