//! The routing information base.

fn main() -> std::process::ExitCode {
    rib::main()
}
