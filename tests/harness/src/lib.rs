//! A test harness whose tests can [`skip`] themselves at run time, which the built-in one lacks.
//!
//! A test target that uses it has `harness = false` in `Cargo.toml`, and these lines in its root
//! file. They replace `#[test]` in all of its modules.
//!
//! ```text
//! #[macro_use]
//! extern crate test_harness;
//!
//! use test_harness::main;
//! ```
//!
//! The result line counts skipped tests as `ignored`. A test's panic is captured, and what it
//! prints is not. `#[ignore]` and `#[should_panic]` are not supported.

use std::any::Any;
use std::backtrace::{Backtrace, BacktraceStatus};
use std::cell::RefCell;
use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, panic, thread};

use clap::Parser;
#[doc(hidden)]
pub use inventory::submit;
use libtest_mimic::{Arguments, Completion, Failed, Trial};
pub use test_attribute::test;

/// A function that is marked with `#[test]`.
#[doc(hidden)]
pub struct Test {
    /// The function's path, starting with its crate.
    pub path: &'static str,
    pub function: fn(),
}

inventory::collect!(Test);

/// The payload with which a skipped test unwinds. It names the missing precondition.
struct Skipped(String);

/// Ends the running test, which counts as skipped for lack of `precondition`.
pub fn skip(precondition: &str) -> ! {
    panic::resume_unwind(Box::new(Skipped(precondition.to_owned())))
}

/// Returns the `xorp` directory of XORP 1.8's source, or skips the test if `XORP_SOURCE` is unset.
pub fn xorp_source() -> PathBuf {
    env::var_os("XORP_SOURCE").unwrap_or_else(|| skip("XORP's source in XORP_SOURCE")).into()
}

/// Checks that a module's template names the program at `path`, and that the program runs.
///
/// # Panics
///
/// If either is not so.
pub fn expect_program(template: &str, path: &str) {
    let name = path.rsplit('/').next().unwrap_or(path);
    let line = format!("%modinfo: path \"{name}\";");
    assert!(template.contains(&line), "the template lacks {line}");

    let help = std::process::Command::new(path).arg("--help").output();
    assert!(help.as_ref().is_ok_and(|help| help.status.success()), "{name} --help: {help:?}");
}

/// The command line of `libtest_mimic`, which by itself takes only one filter.
#[derive(Parser)]
struct CommandLine {
    #[command(flatten)]
    arguments: Arguments,
    /// Run the tests that match these filters too
    more_filters: Vec<String>,
}

impl CommandLine {
    fn selects(&self, trial: &Trial) -> bool {
        let passes = |filter: Option<&String>| {
            !Arguments { filter: filter.cloned(), ..self.arguments.clone() }.is_filtered_out(trial)
        };
        passes(self.arguments.filter.as_ref())
            || self.more_filters.iter().any(|filter| passes(Some(filter)))
    }

    /// Returns arguments that leave out by name each trial that no filter selects.
    fn into_arguments(self, trials: &[Trial]) -> Arguments {
        let unselected = trials.iter().filter(|trial| !self.selects(trial));
        let skip = unselected.map(|trial| trial.name().to_owned()).collect();

        let from_environment = || env::var("RUST_TEST_THREADS").ok()?.parse().ok();
        let test_threads = self.arguments.test_threads.or_else(from_environment);
        Arguments { filter: None, exact: true, skip, test_threads, ..self.arguments }
    }
}

/// Runs the tests that the command line selects.
pub fn main() -> ExitCode {
    let mut trials: Vec<Trial> = inventory::iter::<Test>().map(trial).collect();
    trials.sort_by(|one, other| one.name().cmp(other.name()));

    let arguments = CommandLine::parse().into_arguments(&trials);
    if !arguments.nocapture {
        capture_panics();
    }
    libtest_mimic::run(&arguments, trials).exit_code()
}

fn trial(test: &'static Test) -> Trial {
    let name = test.path.split_once("::").map_or(test.path, |(_crate, name)| name);
    // Each test has its own thread, since a child process may be tied to the life of its thread.
    Trial::ignorable_test(name, move || {
        let thread = thread::Builder::new().name(name.to_owned()).spawn(|| run(test.function))?;
        thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
    })
}

thread_local! {
    /// The panics of the test that runs on this thread. It is `None` on all other threads.
    static PANICS: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Keeps the panics of a test's own thread for its report. Other threads print theirs at once.
fn capture_panics() {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        PANICS.with_borrow_mut(|panics| {
            let Some(panics) = panics else { return print(panic) };
            let _ = writeln!(panics, "{panic}");

            let backtrace = Backtrace::capture();
            if backtrace.status() == BacktraceStatus::Captured {
                let _ = write!(panics, "{backtrace}");
            }
        });
    }));
}

fn run(function: fn()) -> Result<Completion, Failed> {
    PANICS.set(Some(String::new()));
    let Err(payload) = panic::catch_unwind(function) else {
        return Ok(Completion::Completed);
    };
    if let Some(Skipped(precondition)) = payload.downcast_ref() {
        return Ok(Completion::ignored_with(format!("it needs {precondition}")));
    }

    // Nothing was captured if the panic came from another thread.
    let captured = PANICS.take().filter(|panics| !panics.is_empty());
    Err(captured.unwrap_or_else(|| message(&*payload).to_owned()).into())
}

fn message(payload: &(dyn Any + Send)) -> &str {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    formatted.or(payload.downcast_ref::<&str>().copied()).unwrap_or("the test panicked")
}

#[cfg(test)]
mod tests {
    use super::{CommandLine, Completion, Parser, Trial, capture_panics, run, skip};

    #[test]
    fn a_test_passes_is_skipped_or_fails_with_the_place_of_its_panic() {
        capture_panics();
        let outcome = |function| std::thread::spawn(move || run(function)).join().unwrap();
        assert!(matches!(outcome(|| ()), Ok(Completion::Completed)));

        let Ok(Completion::Ignored { reason }) = outcome(|| skip("root")) else { panic!() };
        assert_eq!(reason.unwrap(), "it needs root");

        let Err(failure) = outcome(|| panic!("wrong")) else { panic!() };
        let message = failure.message().unwrap();
        assert!(message.contains(file!()) && message.contains("wrong"), "{message}");
    }

    #[test]
    fn any_of_several_filters_selects_a_test() {
        let trials = ["a::one", "a::two", "b::one"].map(|name| Trial::test(name, || Ok(())));
        for (line, wanted) in [
            ("", "a::one a::two b::one"),
            ("two b::", "a::two b::one"),
            ("a:: b:: --skip two", "a::one b::one"),
            ("--exact one a::two", "a::two"),
        ] {
            let words = ["harness"].into_iter().chain(line.split_whitespace());
            let arguments = CommandLine::parse_from(words).into_arguments(&trials);
            let selected = trials.iter().filter(|trial| !arguments.is_filtered_out(trial));
            assert_eq!(selected.map(Trial::name).collect::<Vec<_>>().join(" "), wanted, "{line}");
        }
    }
}
