fn main() -> Result<(), xrl_gen::Error> {
    xrl_gen::Generator::new().build_script(["beacon.tgt"], "stubs.rs")
}
