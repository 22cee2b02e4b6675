//! The project's chores. It has no dependencies from outside, so that it builds anywhere at once.

mod compat;
mod deb;
mod fuzz;
mod setup;
mod shell;
mod test;
mod vm;

use std::ffi::OsString;
use std::process::ExitCode;

use shell::{Result, as_root, cargo, exec, is_root, run, target_dir};

const USAGE: &str = "\
Usage: cargo xtask COMMAND

  demo [--table FILE]...  Boot a router between two test hosts, with a full table
       [--shell]          and end in its shell
       [--mode auto]      or boot it with no xdp settings
  test                    Run lint, all tests and test-guests, and print their total
  lint                    Check formatting, dependencies, clippy's lints and cargo doc
  test-guests             Run the tests that depend on the kernel and driver in QEMU guests
  test-trunks             Run the long tests of VLANs and bonds in such guests
  compat                  Check that what worked with the last release still works
  vm [TEST]...            Run whole-router tests in a QEMU guest with Debian's kernel
     [--kernel 6.1|6.12]  By default 6.1
     [--nic veth|virtio|e1000e]
     [--memory MIB]       By default 4096
     [--timeout SECONDS]  Give up on a guest that prints nothing for so long
     [--share PATH]...    Let the guest read this too
     [-- ARGS]            Pass these to the test harness
  vm --demo               Run the demo in such a guest, by default with no xdp settings
     [--table FILE]... [--mode auto|native]
  bench forwarding        Measure the cost of a packet and the rate on the wire; see --help
  bench convergence       Measure how soon routes take effect, beside BIRD; see --help
  bench [FILTER]          Run the criterion benchmarks
  chaos [--seed N]        Inject random faults into a router, and check it after each round
        [--rounds N]
  interop --xorp PREFIX   Run an installed XORP's processes together with ours
  fuzz [--seconds N]      Run each fuzz target, or those named, for three minutes
       [TARGET]...
  deb                     Build a Debian package into target/debian
  docs                    Generate the reference pages in docs/reference
  setup                   Install what the other commands need
  build                   Build the programs into target/release
  build-ebpf              Build only the XDP program
  load IFACE...           Load the XDP program and attach it until Ctrl-C
  run -- ARGS             Run xorp_rtrmgr on this host

Each installs what it lacks, says so, and uses sudo only where it must.";

fn main() -> ExitCode {
    let args: Vec<OsString> = std::env::args_os().skip(1).collect();
    let (command, rest) =
        args.split_first().map_or((None, &[][..]), |(first, rest)| (first.to_str(), rest));
    let outcome = match (command, rest) {
        (Some(command @ ("demo" | "load" | "chaos")), _) => lab(command, rest),
        (Some("interop"), _) => setup::packages(setup::RIVALS).and_then(|()| lab("interop", rest)),
        (Some("test"), []) => test::everything(),
        (Some("lint"), []) => test::lint(),
        (Some("test-guests"), []) => vm::suites::kernels_and_drivers(),
        (Some("test-trunks"), []) => vm::suites::trunks(),
        (Some("compat"), []) => compat::check(),
        (Some("vm"), _) => return vm::command(rest).unwrap_or_else(|error| fail(&*error)),
        (Some("bench"), [kind, rest @ ..]) if kind == "forwarding" => {
            setup::packages(&[("nft", "nftables")]).and_then(|()| lab("forwarding", rest))
        }
        (Some("bench"), [kind, rest @ ..]) if kind == "convergence" => {
            setup::packages(setup::RIVALS).and_then(|()| lab("convergence", rest))
        }
        (Some("bench"), _) => bench(rest),
        (Some("fuzz"), _) => fuzz::fuzz(rest),
        (Some("deb"), []) => build().and_then(|()| deb::package()),
        (Some("docs"), []) => run(&mut cargo("run --locked --package xorpedo-manual -- reference")),
        (Some("setup"), []) => setup::everything(),
        (Some("build"), []) => build(),
        (Some("build-ebpf"), []) => build_ebpf(),
        (Some("run"), _) => run_router(rest.strip_prefix(&["--".into()]).unwrap_or(rest)),
        (Some("help" | "--help" | "-h"), _) => {
            println!("{USAGE}");
            Ok(())
        }
        _ => Err(USAGE.into()),
    };
    outcome.map_or_else(|error| fail(&*error), |()| ExitCode::SUCCESS)
}

fn fail(error: &dyn std::error::Error) -> ExitCode {
    eprintln!("{error}");
    ExitCode::FAILURE
}

/// Builds the workspace's default members at once, so that they share one build of their dependencies.
const BUILD: &str = "build --release --locked";

fn build() -> Result {
    setup::toolchain()?;
    run(&mut cargo(BUILD))
}

fn build_ebpf() -> Result {
    setup::toolchain()?;
    println!("{}", ebpf_toolchain::build("xorpedo", &target_dir())?.display());
    Ok(())
}

fn lab(command: &str, args: &[OsString]) -> Result {
    setup::packages(setup::LAB)?;
    build()?;
    exec(as_root(target_dir().join("release/xorpedo-lab")).arg(command).args(args))
}

fn run_router(args: &[OsString]) -> Result {
    build()?;
    exec(as_root(target_dir().join("release/xorp_rtrmgr")).args(args))
}

/// Has cargo run benchmark programs as root.
const SUDO_RUNNER: [&str; 2] =
    ["--config", "target.'cfg(unix)'.runner = ['sudo', '--preserve-env']"];

fn bench(args: &[OsString]) -> Result {
    setup::packages(setup::LAB)?;
    build()?;
    let mut command = cargo("bench --locked --package xorpedo-bench --bench *");
    run(command.args(SUDO_RUNNER.iter().filter(|_| !is_root())).arg("--").args(args))
}
