//! The example is no part of the router, so it generates its own stubs.

fn main() -> Result<(), xrl_gen::Error> {
    let generator = xrl_gen::Generator::new().include_dir("../../../xrl/interfaces/xif");
    generator.include_dir("..").build_script(["hello.tgt"], "stubs.rs")
}
