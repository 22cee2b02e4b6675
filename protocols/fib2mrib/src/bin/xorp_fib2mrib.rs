//! Copies the unicast forwarding table into the multicast RIB.

fn main() -> std::process::ExitCode {
    fib2mrib::main()
}
