//! Calls XRLs from the command line.

fn main() -> std::process::ExitCode {
    xrl::programs::call_xrl::main()
}
