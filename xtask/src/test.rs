//! `cargo xtask test`: the static checks, all tests, and their total.

use std::fmt;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use crate::setup;
use crate::shell::{Result, cargo, describe, is_root, run};

/// Has cargo run the whole-router tests with sudo, and all others as they are.
const SUDO_FOR_ROUTER_TESTS: &str = r#"target.'cfg(unix)'.runner = ['sh', '-c',
    'case ${0##*/} in router-*) exec sudo --preserve-env "$0" "$@";; *) exec "$0" "$@";; esac']"#;

pub(crate) fn everything() -> Result {
    setup::everything()?;
    lint()?;

    let mut on_host = cargo("test --workspace --locked --no-fail-fast");
    if !is_root() {
        eprintln!("Using sudo for the whole-router tests");
        on_host.args(["--config", SUDO_FOR_ROUTER_TESTS]);
    }
    let mut in_guests = Command::new(std::env::current_exe()?);
    in_guests.arg("test-guests");

    let mut total = Total::default();
    let outcome = total.run(&mut on_host).and_then(|()| total.run(&mut in_guests));
    match outcome {
        Ok(()) => Ok(writeln!(std::io::stdout(), "Total: {total}")?),
        Err(error) => Err(format!("{error}\nTotal up to this failure: {total}").into()),
    }
}

/// Checks the formatting, the dependencies, clippy's lints and the crates' documentation.
pub(crate) fn lint() -> Result {
    setup::linters()?;
    run(&mut cargo("fmt --all --check"))?;
    // The advisories are left out, since they need a database from the Internet.
    run(setup::cargo_deny()?.args(["--locked", "check", "licenses", "bans", "sources"]))?;
    run(&mut cargo("clippy --workspace --all-targets --all-features --locked -- --deny warnings"))?;

    let mut doc = cargo("doc --workspace --no-deps --document-private-items --locked --keep-going");
    run(doc.env("RUSTDOCFLAGS", "--deny warnings"))
}

/// The sum of the test harnesses' result lines.
#[derive(Default)]
struct Total {
    passed: u32,
    failed: u32,
    skipped: u32,
}

impl Total {
    /// Runs a command, passes its output on as it comes, and adds the results in it.
    fn run(&mut self, command: &mut Command) -> Result {
        let mut child = command.stdout(Stdio::piped()).spawn()?;
        let printed = relay(child.stdout.take().ok_or("the tests have no output")?);
        let status = child.wait()?;

        self.add(&String::from_utf8_lossy(&printed?));
        if !status.success() {
            return Err(format!("{} failed ({status})", describe(command)).into());
        }
        Ok(())
    }

    /// Adds each line such as `test result: ok. 5 passed; 0 failed; 1 ignored; ...`.
    fn add(&mut self, printed: &str) {
        for result in printed.lines().filter_map(|line| line.strip_prefix("test result: ")) {
            let words: Vec<&str> = result.split(' ').collect();
            let count_before = |label: &str| {
                let pair = words.windows(2).find(|pair| pair[1] == label);
                pair.and_then(|pair| pair[0].parse().ok()).unwrap_or(0_u32)
            };
            self.passed += count_before("passed;");
            self.failed += count_before("failed;");
            self.skipped += count_before("ignored;");
        }
    }
}

impl fmt::Display for Total {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} passed, {} failed, {} skipped", self.passed, self.failed, self.skipped)
    }
}

/// Copies `pipe` to our standard output without waiting for whole lines, and returns all of it.
fn relay(mut pipe: impl Read) -> Result<Vec<u8>> {
    let (mut all, mut buffer, mut stdout) = (Vec::new(), [0; 4096], std::io::stdout());
    while let length @ 1.. = pipe.read(&mut buffer)? {
        stdout.write_all(&buffer[..length])?;
        stdout.flush()?;
        all.extend(&buffer[..length]);
    }
    Ok(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_total_adds_up_every_result_line_and_nothing_else() {
        let mut total = Total::default();
        total.add(
            "test a ... ignored (it needs root)\n\
             test result: ok. 5 passed; 0 failed; 1 ignored; 0 measured; 9 filtered out\n\
             a message with 7 passed; in it\n\
             test result: FAILED. 10 passed; 2 failed; 3 ignored; 0 measured; 0 filtered out\r\n",
        );
        assert_eq!(total.to_string(), "15 passed, 2 failed, 4 skipped");
    }

    #[test]
    fn a_command_that_dies_without_a_result_line_is_a_failure() {
        assert!(Total::default().run(&mut Command::new("false")).is_err());
    }
}
