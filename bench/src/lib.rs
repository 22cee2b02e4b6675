//! The namespace lab, and the measurements that the demo, the tests and the benchmarks make in it.

pub mod chaos;
pub mod chart;
pub mod compat;
pub mod convergence;
pub mod cost;
pub mod demo;
pub mod feed;
mod filtering;
mod flood;
pub mod forwarding;
pub mod harness;
pub mod interop;
pub mod lab;
pub mod table;
mod tagged;
pub mod wire;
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

/// Something that forwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    Direct,
    LpmTrie,
    /// An XDP program that asks the kernel's FIB about each packet.
    FibLookup,
    Kernel,
    /// A redirect with no lookup.
    Ceiling,
    /// Nothing, which shows what the harness itself costs.
    Idle,
    /// The same as `Direct`, from one VLAN to another.
    Tagged,
}

impl Contender {
    pub fn name(self) -> &'static str {
        ["direct", "lpm_trie", "fib_lookup", "kernel", "ceiling", "idle", "tagged"][self as usize]
    }

    /// The setting that makes the router's own program this.
    fn lookup(self) -> Option<&'static str> {
        match self {
            Self::Direct | Self::Tagged => Some("direct"),
            Self::LpmTrie => Some("lpm-trie"),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub median: f64,
    pub lowest: f64,
    pub highest: f64,
}

impl Spread {
    /// # Panics
    /// If there are no samples.
    pub fn of(mut samples: Vec<f64>) -> Self {
        samples.sort_by(f64::total_cmp);
        Self {
            median: samples[samples.len() / 2],
            lowest: samples[0],
            highest: samples[samples.len() - 1],
        }
    }
}

#[expect(clippy::cast_precision_loss, reason = "measurements are less exact than that")]
fn real(count: u64) -> f64 {
    count as f64
}

fn machine() -> serde_json::Value {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let cpus = read("/proc/cpuinfo");
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    serde_json::json!({
        "cpu": model.map(|model| model.1),
        "cores": std::thread::available_parallelism().map(usize::from).ok(),
        "kernel": read("/proc/sys/kernel/osrelease").trim(),
    })
}
