//! The program behind the shell's BGP commands.

fn main() -> std::process::ExitCode {
    bgp::show::main()
}
