//! Checks that the released crates' public items still exist. It does not compare signatures.
//!
//! The items are read from rustdoc's pages for the released libraries. A generated crate then names
//! each of them, and rustdoc resolves those names against today's libraries.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;

use super::Release;
use crate::shell::{Result, project_dir, run};

/// The libraries that other programs may use.
const CRATES: [&str; 14] = [
    "bgp",
    "fea_ebpf",
    "fea_user",
    "metrics",
    "policy",
    "policy_eval",
    "rib",
    "rtrmgr",
    "rtrmgr_config",
    "static_routes",
    "xorpsh",
    "xrl",
    "xrl_gen",
    "xrl_interfaces",
];

/// How the anchors of a type's or trait's members begin on its page.
const MEMBER_ANCHORS: [&str; 6] =
    ["method.", "tymethod.", "structfield.", "variant.", "associatedconstant.", "associatedtype."];

/// On an item's page, its own members come before the first of these sections.
const LATER_SECTIONS: [&str; 6] = [
    "deref-methods",
    "trait-implementations",
    "synthetic-implementations",
    "blanket-implementations",
    "foreign-impls",
    "implementors",
];

/// `today` is the directory with today's libraries.
pub(super) fn check(release: &Release, today: &Path) -> Result {
    let dir = release.dir.join("api");
    fs::create_dir_all(&dir)?;

    let mut exports = String::new();
    for name in CRATES {
        writeln!(exports, "#[doc(inline)] pub use ::{name};")?;
    }
    fs::write(dir.join("released.rs"), exports)?;
    run(rustdoc(&dir.join("released.rs"), &release.artifacts()).args(["--cap-lints", "allow"]))?;

    let (probe, count) = probe(&dir.join("doc/released"))?;
    fs::write(dir.join("probe.rs"), probe)?;
    run(&mut rustdoc(&dir.join("probe.rs"), today))
        .map_err(|_| "public items of the released crates are gone; the errors above name them")?;
    println!("ok      public items: all {count} still exist");
    Ok(())
}

/// Returns a command that documents `source`, beside it, with the libraries in `artifacts`.
fn rustdoc(source: &Path, artifacts: &Path) -> Command {
    let mut command = Command::new("rustdoc");
    command.current_dir(project_dir()).arg(source).args(["--edition", "2024"]);
    command.arg("--out-dir").arg(source.with_file_name("doc"));
    command.arg("-L").arg(format!("dependency={}", artifacts.join("deps").display()));
    for name in CRATES {
        let library = artifacts.join(format!("lib{name}.rlib"));
        command.arg("--extern").arg(format!("{name}={}", library.display()));
    }
    command
}

/// Returns a crate that imports each item in `pages` and links to each member, and their number.
fn probe(pages: &Path) -> Result<(String, usize)> {
    let (mut links, mut imports, mut count) = (String::new(), String::new(), 0);
    let index = fs::read_to_string(pages.join("all.html"))?;
    for (page, path) in items(&index) {
        writeln!(imports, "use ::{path} as _;")?;
        count += 1;

        for member in members(&fs::read_to_string(pages.join(page))?) {
            writeln!(links, "//! [`{path}::{member}`]")?;
            count += 1;
        }
    }
    if links.is_empty() {
        return Err(format!("cannot make out rustdoc's pages in {}", pages.display()).into());
    }

    let lints = "#![allow(warnings)]\n#![deny(rustdoc::broken_intra_doc_links)]\n";
    Ok(([lints, &links, &imports].concat(), count))
}

/// Returns the page and the path of each item in rustdoc's list of all items.
fn items(index: &str) -> impl Iterator<Item = (&str, &str)> {
    let links = index.split("<li><a href=\"").filter_map(|link| {
        let (page, rest) = link.split_once("\">")?;
        Some((page, rest.split_once("</a>")?.0))
    });
    links.filter(|(_, path)| CRATES.contains(&path.split("::").next().unwrap_or_default()))
}

/// Returns the names of the methods, fields, variants and constants on an item's page.
fn members(page: &str) -> impl Iterator<Item = &str> {
    let anchors = page.split(" id=\"").skip(1).filter_map(|rest| Some(rest.split_once('"')?.0));
    let own = anchors.take_while(|id| !LATER_SECTIONS.iter().any(|later| id.starts_with(later)));
    let names = own.filter_map(|id| MEMBER_ANCHORS.iter().find_map(|kind| id.strip_prefix(kind)));
    // This leaves out the fields of tuples and of variants, and the repeats of a name.
    names.filter(|name| !name.contains(['.', '-']) && !name.starts_with(char::is_numeric))
}
