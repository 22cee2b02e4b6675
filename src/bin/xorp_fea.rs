//! The forwarding engine abstraction.

fn main() -> std::process::ExitCode {
    fea_user::main()
}
