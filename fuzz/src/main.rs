//! Runs the target that `FUZZ_TARGET` names: under libFuzzer when built for it, and otherwise on
//! the files given.

#![cfg_attr(fuzzing, no_main)]

use std::sync::LazyLock;

static TARGET: LazyLock<fuzz::Target> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let Some(&(_, target)) = fuzz::TARGETS.iter().find(|target| target.0 == wanted) else {
        eprintln!("FUZZ_TARGET must be one of {:?}", fuzz::TARGETS.map(|target| target.0));
        std::process::exit(2);
    };
    target
});

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));

#[cfg(not(fuzzing))]
fn main() -> std::io::Result<()> {
    std::env::args_os().skip(1).try_for_each(|file| std::fs::read(file).map(|bytes| TARGET(&bytes)))
}
