//! Generates the stubs of every `.xif` and `.tgt` file, here and in each folder of `protocols/`.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};

fn entries(dir: impl AsRef<Path>) -> io::Result<Vec<PathBuf>> {
    dir.as_ref().read_dir()?.map(|entry| Ok(entry?.path())).collect()
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut files = Vec::new();
    for dir in ["xif", "tgt"] {
        println!("cargo::rerun-if-changed={dir}");
        files.extend(entries(dir)?);
    }

    // Cargo watches a folder with all that is below it, so naming `protocols/` would rebuild every
    // program at each edit of a protocol. A new protocol changes the workspace's manifest instead.
    println!("cargo::rerun-if-changed=../../Cargo.toml");
    for folder in entries("../../protocols")?.iter().filter(|path| path.is_dir()) {
        files.extend(entries(folder)?);
    }

    files.retain(|file| file.extension().is_some_and(|kind| kind == "xif" || kind == "tgt"));
    files.sort();
    let generator = xrl_gen::Generator::new().include_dir("xif").include_dir("../../protocols/kit");
    Ok(generator.build_script(files, "stubs.rs")?)
}
