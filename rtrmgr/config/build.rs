//! Lists the files in `templates/`, so that a new module needs no change here.

use std::error::Error;
use std::path::Path;

fn main() -> Result<(), Box<dyn Error>> {
    let dir = Path::new(&std::env::var("CARGO_MANIFEST_DIR")?).join("../../templates");
    println!("cargo::rerun-if-changed={}", dir.display());
    let names = dir.read_dir()?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names = names.collect::<std::io::Result<Vec<_>>>()?;
    // A configuration is shown in the order of the templates, and people expect these first.
    let first = ["interfaces.tp", "fea.tp", "rib.tp", "static_routes.tp", "system.cmds"];
    names.sort_by_key(|name| {
        (first.iter().position(|one| one == name).unwrap_or(usize::MAX), name.clone())
    });
    for extension in ["tp", "cmds"] {
        let wanted =
            names.iter().filter(|name| Path::new(name).extension() == Some(extension.as_ref()));
        let entry = |name: &String| {
            format!("({name:?}, include_str!({:?}))", dir.join(name).to_string_lossy())
        };
        let entries: Vec<_> = wanted.map(entry).collect();
        let list = Path::new(&std::env::var("OUT_DIR")?).join(extension);
        std::fs::write(list, format!("&[{}]", entries.join(", ")))?;
    }
    Ok(())
}
