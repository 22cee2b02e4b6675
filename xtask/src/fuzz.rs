//! Running the fuzz targets under libFuzzer.

use std::ffi::OsString;
use std::fs;
use std::process::Command;

use crate::setup;
use crate::shell::{Result, cargo, output, project_dir, run, target_dir};

const COVERAGE: &str = "--cfg fuzzing -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table -Cllvm-args=-sanitizer-coverage-trace-compares";

pub(crate) fn fuzz(args: &[OsString]) -> Result {
    let (seconds, named) = match args {
        [flag, seconds, named @ ..] if flag == "--seconds" => (seconds.to_str(), named),
        _ => (Some("180"), args),
    };
    let seconds = seconds.and_then(|text| text.parse::<std::num::NonZeroU32>().ok());
    let seconds = seconds.ok_or("--seconds takes a positive whole number")?;
    let seeds = project_dir().join("fuzz/seeds");
    let mut targets: Vec<_> = fs::read_dir(&seeds)?.flatten().map(|dir| dir.file_name()).collect();
    targets.sort();
    if let Some(unknown) = named.iter().find(|name| !targets.contains(name)) {
        return Err(format!("{} is none of the targets {targets:?}", unknown.display()).into());
    }
    targets.retain(|target| named.is_empty() || named.contains(target));

    setup::packages(&[("g++", "g++")])?;
    setup::toolchain()?;
    // Naming the target keeps the flags away from build scripts.
    let host = output(Command::new("rustc").args(["--print", "host-tuple"]))?;
    let mut build = cargo("build --locked --profile fuzz --package xorpedo-fuzz --target");
    run(build.arg(&host).env("RUSTFLAGS", COVERAGE))?;

    let mut failed = Vec::new();
    for target in targets {
        let dir = target_dir().join("fuzzing").join(&target);
        fs::create_dir_all(dir.join("corpus"))?;
        let mut fuzzer = Command::new(target_dir().join(&host).join("fuzz/xorpedo-fuzz"));
        fuzzer.current_dir(&dir).env("FUZZ_TARGET", &target).arg("corpus").arg(seeds.join(&target));
        fuzzer.arg(format!("-max_total_time={seconds}"));
        fuzzer.args(["-timeout=10", "-max_len=4096", "-print_final_stats=1"]);
        fuzzer.args(["-verbosity=0", "-print_funcs=0"]);
        eprintln!("Fuzzing {}", target.display());
        if run(&mut fuzzer).is_err() {
            failed.push(dir);
        }
    }
    if failed.is_empty() { Ok(()) } else { Err(format!("findings are in {failed:?}").into()) }
}
