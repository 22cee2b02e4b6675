//! The namespace lab, and the measurements that the demo, the tests and the benchmarks make in it.

pub mod cost;
pub mod demo;
pub mod feed;
pub mod lab;
pub mod table;
pub mod witness;

use std::path::PathBuf;

/// The directory with the router's programs, seen from a benchmark or from `xorpedo-lab`.
pub fn programs() -> anyhow::Result<PathBuf> {
    let own = std::env::current_exe()?;
    let dir = own.ancestors().skip(1).take(2).find(|dir| dir.join("xorp_rtrmgr").is_file());
    dir.map(PathBuf::from)
        .ok_or_else(|| anyhow::anyhow!("the programs are not built; run cargo xtask build"))
}

/// For a benchmark's inner loop, which has no way to return an error.
pub fn or_exit<T>(result: anyhow::Result<T>) -> T {
    // Unwinding stops the processes that the benchmark has started.
    result.unwrap_or_else(|error| {
        eprintln!("{error:#}");
        std::panic::resume_unwind(Box::new(()))
    })
}

/// # Panics
/// If there are no samples.
pub fn median<T: PartialOrd + Copy>(mut samples: Vec<T>) -> T {
    samples.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    samples[samples.len() / 2]
}
