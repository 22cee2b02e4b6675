//! The Finder without a router manager.

fn main() -> std::process::ExitCode {
    xrl::programs::finder::main()
}
