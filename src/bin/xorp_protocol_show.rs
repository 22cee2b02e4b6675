//! Prints a table that a routing protocol declares.

fn main() -> std::process::ExitCode {
    kit::show::main()
}
