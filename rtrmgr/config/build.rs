//! Lists the `.tp` and `.cmds` files in `templates/` and in each folder of `protocols/`, so that a
//! new module needs no change here.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};

/// A configuration is shown in the order of the templates, and people expect these first.
/// Modules start in that order too, so the firewall has its rules before the FEA begins to forward.
const FIRST: [&str; 6] =
    ["interfaces.tp", "firewall.tp", "fea.tp", "rib.tp", "static_routes.tp", "system.cmds"];

fn entries(dir: &Path) -> io::Result<Vec<PathBuf>> {
    dir.read_dir()?.map(|entry| Ok(entry?.path())).collect()
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn main() -> Result<(), Box<dyn Error>> {
    let project = Path::new(&std::env::var("CARGO_MANIFEST_DIR")?).join("../..");
    let (templates, protocols) = (project.join("templates"), project.join("protocols"));
    println!("cargo::rerun-if-changed={}", templates.display());
    // Cargo watches a folder with all that is below it, so naming `protocols/` would rebuild most
    // programs at each edit of a protocol. A new protocol changes the workspace's manifest instead.
    println!("cargo::rerun-if-changed={}", project.join("Cargo.toml").display());

    let mut files = entries(&templates)?;
    for folder in entries(&protocols)?.iter().filter(|path| path.is_dir()) {
        files.extend(entries(folder)?);
    }
    files.sort_by_key(|path| {
        let name = file_name(path);
        (FIRST.iter().position(|one| *one == name).unwrap_or(usize::MAX), name)
    });

    for extension in ["tp", "cmds"] {
        let mut items = Vec::new();
        for path in files.iter().filter(|path| path.extension() == Some(extension.as_ref())) {
            println!("cargo::rerun-if-changed={}", path.display());
            items.push(format!(
                "({:?}, include_str!({:?}))",
                file_name(path),
                path.to_string_lossy()
            ));
        }
        let list = Path::new(&std::env::var("OUT_DIR")?).join(extension);
        std::fs::write(list, format!("&[{}]", items.join(", ")))?;
    }
    Ok(())
}
