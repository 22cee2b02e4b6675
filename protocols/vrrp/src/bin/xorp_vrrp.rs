fn main() -> std::process::ExitCode {
    kit::main::<vrrp::Vrrp>()
}
