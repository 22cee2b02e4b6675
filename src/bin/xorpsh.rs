//! The shell.

fn main() -> std::process::ExitCode {
    xorpsh::main()
}
