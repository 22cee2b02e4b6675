//! Prometheus metrics.

fn main() -> std::process::ExitCode {
    metrics::main()
}
