fn main() -> std::process::ExitCode {
    kit::main::<rip::Ripv2>()
}
