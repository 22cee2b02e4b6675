//! The program behind the shell's `show` commands.

fn main() -> std::process::ExitCode {
    xorpsh::show::main()
}
