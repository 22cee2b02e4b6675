//! The manual's examples and links.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::peering::*;

fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// Each with its text.
fn files_in(dirs: &[&str], extension: &str) -> Vec<(PathBuf, String)> {
    let entries = dirs.iter().flat_map(|dir| fs::read_dir(project().join(dir)).unwrap());
    let paths = entries.map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.extension().is_some_and(|found| found == extension));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn pages() -> Vec<(PathBuf, String)> {
    files_in(&[".", "docs", "docs/reference"], "md")
}

#[test]
fn every_example_configuration_is_valid() {
    let mut examples = files_in(&["examples", "packaging"], "boot");
    for (path, text) in pages() {
        for block in text.split("```").skip(1).step_by(2) {
            let (language, text) = block.split_once('\n').unwrap();
            let is_config = text.lines().next().unwrap().ends_with(" {");
            assert!(!is_config || !language.is_empty(), "{path:?} has an unmarked block:\n{text}");
            examples.extend((language == "xorp").then(|| (path.clone(), text.to_owned())));
        }
    }
    assert!(examples.len() > 10);
    for (path, text) in examples {
        let dir = closed_boot_file(&text);
        let mut check = Command::new(programs().join("xorp_rtrmgr"));
        // The package's file has no statement on purpose.
        check.args(path.ends_with("packaging/config.boot").then_some("--force"));
        let done = check.current_dir(&dir).args(["--check", "-b", "config.boot"]).output().unwrap();
        assert!(done.status.success() && done.stderr.is_empty(), "{path:?}: {done:?}");
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let kept = |c: char| c.is_alphanumeric() || " -_".contains(c);
        heading.replace(|c| !kept(c), "").trim().replace(' ', "-").to_lowercase()
    };
    for (path, text) in pages() {
        let links = text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
        for link in links.filter(|link| !link.starts_with("https:")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let file = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let target = fs::read_to_string(file).unwrap_or_else(|_| panic!("{path:?}: {link}"));
            let mut headings = target.lines().filter(|line| line.starts_with('#')).map(anchor);
            assert!(heading.is_empty() || headings.any(|one| one == heading), "{path:?}: {link}");
        }
    }
}

#[test]
fn each_protocol_has_the_test_that_gets_its_programs_built() {
    for folder in fs::read_dir(project().join("protocols")).unwrap() {
        let folder = folder.unwrap().path();
        let has_test = folder.join("tests/router.rs").exists();
        assert!(has_test || !folder.join("src/bin").exists(), "{folder:?} lacks tests/router.rs");
    }
}

#[test]
fn the_border_router_filters_its_upstream_and_announces_only_its_own_prefix() {
    let lab = lab!();
    lab.right.ip("address add 198.51.100.1/30 dev eth0").unwrap();
    let router = boot(&lab.router, include_str!("../../examples/bgp.boot"));
    let upstream = "router id 198.51.100.1;
        protocol static { ipv4; route 198.18.0.0/15 blackhole; route 10.9.0.0/16 blackhole;
            route 203.0.113.0/25 blackhole; }
        protocol bgp xorpedo { local 198.51.100.1 as 64501; neighbor 198.51.100.2 as 64500;
            connect delay time 1; ipv4 { import all; export all; }; }";
    let bird = Bird::start(&lab.right, upstream).unwrap();
    expect_route(&lab.router, "198.18.0.0/15", "via 198.51.100.1");
    expect_sent(&router, &bird, "192.0.2.0/24", "BGP.as_path: 64500");
    for rejected in ["10.9.0.0/16", "203.0.113.0/25"] {
        expect_shown(&router, "show bgp peers 198.51.100.1 received", rejected);
        assert_eq!(route(&lab.router, rejected), "");
    }
    assert_eq!(bird.ask("show route protocol xorpedo").unwrap().matches("unicast").count(), 1);
}
