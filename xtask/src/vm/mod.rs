//! Running the whole-router tests, or the demo, in a QEMU guest with one of Debian's kernels.

mod initramfs;
mod job;
mod kernel;
mod options;
mod qemu;
mod scratch;
pub(crate) mod suites;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use job::Job;
use kernel::Kernel;
use options::{Nic, Options, Work};
use scratch::Scratch;

use crate::setup;
use crate::shell::{Result, built_programs, cargo, output, target_dir};

/// Does what the arguments of `cargo xtask vm` ask for, and returns the guest's exit status.
pub(crate) fn command(args: &[OsString]) -> Result<ExitCode> {
    run(&Options::parse(args)?).map(ExitCode::from)
}

fn run(options: &Options) -> Result<u8> {
    if !cfg!(target_arch = "x86_64") {
        return Err("the guest runs this machine's programs, so it needs an x86-64 machine".into());
    }
    let job = match &options.work {
        Work::Tests { filters, harness_args } => test_job(options, filters, harness_args)?,
        Work::Demo { tables, mode } => demo_job(options, tables, mode)?,
    };
    setup::packages(setup::GUEST)?;
    let kernel = Kernel::fetch(options.kernel)?;

    let scratch = Scratch::new()?;
    let initramfs = initramfs::build(&scratch, &kernel, options.nic, &job)?;
    eprintln!("Booting Linux {} with {}", kernel.release, options.nic.name());
    qemu::run(options, &kernel, &initramfs, &job, &scratch)
}

fn test_job(options: &Options, filters: &[OsString], harness_args: &[OsString]) -> Result<Job> {
    setup::for_router_tests()?;
    let program = build_tests()?;
    // Each filter is checked by itself, so that a misspelt one cannot hide behind another.
    for filter in filters.chunks(1).chain(filters.is_empty().then_some(filters)) {
        let list = output(Command::new(&program).arg("--list").args(filter).args(harness_args))?;
        if !list.lines().any(|line| line.ends_with(": test")) {
            let words = [filter, harness_args].concat().join(" ".as_ref());
            return Err(format!("no whole-router test matches \"{}\"", words.display()).into());
        }
    }

    let mut job = Job::new(program, options)?;
    job.args.extend(filters.iter().chain(harness_args).cloned());
    if options.nic != Nic::Veth {
        // The guest has too few cables for several tests at once.
        job.environment.insert("RUST_TEST_THREADS".into(), "1".into());
    }
    Ok(job)
}

fn demo_job(options: &Options, tables: &[PathBuf], mode: &OsString) -> Result<Job> {
    setup::packages(setup::LAB)?;
    crate::build()?;
    let mut job = Job::new(target_dir().join("release/xorpedo-lab"), options)?;
    job.args.extend(["demo".into(), "--mode".into(), mode.clone()]);
    for table in tables {
        let table = job.share(table)?;
        job.args.extend(["--table".into(), table.into()]);
    }
    Ok(job)
}

/// Builds the whole-router tests, and returns their program.
fn build_tests() -> Result<PathBuf> {
    // Naming one test would make cargo build much of what `cargo xtask test` has built a second time.
    let programs = built_programs(&mut cargo("test --workspace --locked --no-run"))?;
    let tests = programs.iter().find(|(source, _)| source.ends_with("tests/router/main.rs"));
    let name = tests.and_then(|(_, program)| program.file_name());
    Ok(target_dir().join("debug/deps").join(name.ok_or("cargo built no whole-router tests")?))
}
