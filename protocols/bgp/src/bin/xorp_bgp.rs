//! The Border Gateway Protocol.

fn main() -> std::process::ExitCode {
    bgp::main()
}
