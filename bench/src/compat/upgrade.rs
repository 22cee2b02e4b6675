//! Replaces the released router by today's under traffic, and checks all that it has stored.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, ensure};
use aya::maps::MapInfo;
use serde_json::Value;

use super::{CONFIG, Outcome, Release, await_convergence, json, lab_with_peer};
use crate::lab::{Lab, RETENTION, RETENTION_NODES, Router, Stream};

/// The operator's commits on the released router. The stream's routes stay as they are.
const COMMITS: [&str; 2] = [
    r#"set protocols static route 100.64.1.0/24 next-hop 10.0.2.3
       commit comment "a \"second\" route, café""#,
    "set interfaces interface r1 description \"to the right\"\ncommit",
];

/// What a router makes of its stored files.
struct StoredState {
    configuration: Value,
    /// The commit history, the latest first.
    commits: Vec<Value>,
    /// The kernel's id for each pinned map, by the pin's name.
    maps: BTreeMap<OsString, u32>,
}

pub(super) fn check(release: &Release, today: &Path) -> anyhow::Result<Vec<Outcome>> {
    let (lab, _peer) = lab_with_peer()?;
    let state_dir = tempfile::tempdir()?;
    let boot = |programs: &Path, config: &str| {
        Router::boot_with(&lab.router, programs, config, |command| {
            command.arg("--state-dir").arg(state_dir.path());
        })
    };

    let mut old = boot(&release.programs, &format!("{CONFIG}{RETENTION}"))?;
    let configurations = make_history(&old)?;
    old.show(&format!("configure\nsave \"{}\"", old.config_file().display()))?;
    await_convergence(&lab, &old)?;
    let before = StoredState::of(&old).context("the released router")?;

    let (by_kernel, stream) = (old.kernel_forwarded()?, Stream::start(&lab)?);
    old.process.stop()?;
    let new = boot(today, &std::fs::read_to_string(old.config_file())?)?;
    await_convergence(&lab, &new)?;
    let traffic = check_traffic(&lab, stream, by_kernel);

    let after = StoredState::of(&new).context("today's router")?;
    let outcomes = vec![
        ("saved configuration", check_configuration(&before, &after)),
        ("commit history", check_history(&before, &after, &new, &configurations)),
        ("pinned maps", check_maps(&before, &after)),
        ("upgrade under traffic", traffic),
    ];

    // This removes the pins, which would outlive the lab.
    new.commit("", RETENTION_NODES)?;
    Ok(outcomes)
}

/// Makes the commits, and returns each configuration that has run, the latest first.
fn make_history(router: &Router) -> anyhow::Result<Vec<Value>> {
    let mut configurations = vec![json(router, "show configuration")?];
    for commit in COMMITS {
        router.show(&format!("configure\n{commit}"))?;
        configurations.insert(0, json(router, "show configuration")?);
    }
    Ok(configurations)
}

impl StoredState {
    fn of(router: &Router) -> anyhow::Result<Self> {
        let mut listing = json(router, "show system commits")?;
        let commits = serde_json::from_value(listing["commits"].take())?;

        let mut maps = BTreeMap::new();
        for entry in std::fs::read_dir(router.usage()?.pins)? {
            let dir = entry?;
            if dir.file_name().as_encoded_bytes().starts_with(b"layout-") {
                for pin in std::fs::read_dir(dir.path())? {
                    let pin = pin?;
                    maps.insert(pin.file_name(), MapInfo::from_pin(pin.path())?.id());
                }
            }
        }
        Ok(Self { configuration: json(router, "show configuration")?, commits, maps })
    }
}

fn check_configuration(before: &StoredState, after: &StoredState) -> anyhow::Result<String> {
    let (old, new) = (&before.configuration, &after.configuration);
    ensure!(old == new, "it was\n{old}\nand is now\n{new}");
    Ok("it boots and reads the same".to_owned())
}

/// `configurations` are those of the commits in `before`.
fn check_history(
    before: &StoredState,
    after: &StoredState,
    router: &Router,
    configurations: &[Value],
) -> anyhow::Result<String> {
    ensure!(before.commits.len() == configurations.len(), "the release lists {:?}", before.commits);
    // Booting may have added a commit.
    let added = after.commits.len().checked_sub(before.commits.len());
    let added = added.with_context(|| format!("commits are missing from {:?}", after.commits))?;

    for (age, (old, configuration)) in before.commits.iter().zip(configurations).enumerate() {
        let number = added + age;
        let new = &after.commits[number];
        let is_same = ["time", "user", "comment"].iter().all(|field| old[field] == new[field]);
        ensure!(is_same, "{old} is now listed as {new}");

        let shown = router.show(&format!("configure\nrollback {number}\nshow | json"))?;
        let (_, candidate) = shown.split_once('\n').context("rollback has printed no message")?;
        let restored: Value = serde_json::from_str(candidate)?;
        ensure!(restored == *configuration, "rollback {number} gives\n{restored}");
    }
    Ok(format!("all {} commits are listed, and each can be rolled back to", before.commits.len()))
}

fn check_maps(before: &StoredState, after: &StoredState) -> anyhow::Result<String> {
    // The others have changed with the layout, and the traffic shows that they were carried over.
    let unchanged = ["TRIE4", "TRIE6", "GROUPS", "ADJACENCIES"].map(OsString::from);
    for name in &unchanged {
        let id = before.maps.get(name).context("the release has not pinned its routes")?;
        ensure!(after.maps.get(name) == Some(id), "{} was not adopted", name.display());
    }
    Ok(format!("the {} maps of the routes are adopted", unchanged.len()))
}

/// `by_kernel` is how many packets the kernel had forwarded when the stream started.
fn check_traffic(lab: &Lab, stream: Stream, by_kernel: u64) -> anyhow::Result<String> {
    let (sent, lost) = stream.finish()?;
    ensure!(lost == 0, "one family has lost {lost} of {sent} packets");

    let by_kernel = lab.router.kernel_forwarded()? - by_kernel;
    Ok(format!("none of {} packets is lost, and the kernel forwarded {by_kernel}", 2 * sent))
}
