//! Generates the stubs of every `.xif` and `.tgt` file.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    let mut files = Vec::new();
    for dir in ["xif", "tgt"] {
        println!("cargo::rerun-if-changed={dir}");
        for entry in std::fs::read_dir(dir)? {
            files.push(entry?.path());
        }
    }
    files.retain(|file| file.extension().is_some_and(|kind| kind == "xif" || kind == "tgt"));
    files.sort();
    Ok(xrl_gen::Generator::new().include_dir("xif").build_script(files, "stubs.rs")?)
}
