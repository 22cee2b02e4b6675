//! The sets of guests that `cargo xtask test-guests` and `cargo xtask test-trunks` run.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use crate::setup;
use crate::shell::{Result, target_dir};

/// Each guest has one CPU.
const GUESTS_AT_ONCE: usize = 2;

/// Runs the tests that depend on the kernel and the driver. The longest guests come first.
pub(crate) fn kernels_and_drivers() -> Result {
    run_all(
        &[
            "--kernel 6.1 --nic veth kernels::",
            "--kernel 6.12 --nic veth vlans::one_tag",
            "--kernel 6.12 --nic virtio kernels::",
            "--kernel 6.1 --nic virtio kernels::",
            "--kernel 6.12 --nic e1000e kernels::",
        ],
        None,
    )
}

/// Runs all tests of VLANs and bonds on every kernel and driver, with the release build's programs.
pub(crate) fn trunks() -> Result {
    crate::build()?;
    run_all(
        &[
            "--kernel 6.12 --nic veth scale::",
            "--kernel 6.12 --nic veth vlans:: trunks:: stacks:: sflow::a_tagged",
            "--kernel 6.1 --nic veth vlans:: trunks:: stacks::",
            "--kernel 6.12 --nic virtio vlans::one_tag",
            "--kernel 6.1 --nic virtio vlans::one_tag",
            "--kernel 6.12 --nic e1000e vlans::one_tag",
        ],
        Some(&target_dir().join("release")),
    )
}

/// Each of `guests` has the arguments of one `cargo xtask vm`.
fn run_all(guests: &[&str], programs: Option<&Path>) -> Result {
    if !cfg!(target_arch = "x86_64") {
        eprintln!("Skipped the tests in guests, which need an x86-64 machine");
        return Ok(());
    }
    setup::for_router_tests()?;
    setup::packages(setup::GUEST)?;
    super::build_tests()?;

    let waiting = Mutex::new(guests.iter());
    let next = || waiting.lock().ok()?.next();
    let work = || {
        let failure =
            |args: &&str| run_one(args, programs).err().map(|error| format!("{args}: {error}"));
        std::iter::from_fn(next).filter_map(failure).collect::<Vec<_>>()
    };
    let failures: Vec<String> = std::thread::scope(|scope| {
        let threads = [(); GUESTS_AT_ONCE].map(|()| scope.spawn(work));
        let panicked = |_| vec!["a thread has panicked".to_owned()];
        threads.into_iter().flat_map(|thread| thread.join().unwrap_or_else(panicked)).collect()
    });
    if failures.is_empty() { Ok(()) } else { Err(failures.join("\n").into()) }
}

/// Prints the guest's output when it has ended, so that it is not mixed with another's.
fn run_one(args: &str, programs: Option<&Path>) -> Result {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg("vm").args(args.split(' '));
    if let Some(programs) = programs {
        command.env("LAB_PROGRAMS", programs).env("LAB_PATIENCE", "900");
    }
    let ended = command.output()?;

    let mut stdout = std::io::stdout().lock();
    std::io::stderr().write_all(&ended.stderr)?;
    stdout.write_all(&ended.stdout)?;
    stdout.flush()?;
    if ended.status.success() { Ok(()) } else { Err("the tests in this guest failed".into()) }
}
