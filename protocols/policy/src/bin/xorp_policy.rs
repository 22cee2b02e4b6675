//! Routing policies.

fn main() -> std::process::ExitCode {
    policy::main()
}
