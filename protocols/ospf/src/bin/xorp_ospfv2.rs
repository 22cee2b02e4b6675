fn main() -> std::process::ExitCode {
    kit::main::<ospf::Ospfv2>()
}
