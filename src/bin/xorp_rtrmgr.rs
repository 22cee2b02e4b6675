//! The router manager.

fn main() -> std::process::ExitCode {
    rtrmgr::main()
}
