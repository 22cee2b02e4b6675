//! What earlier releases have stored. The samples are in `tests/stored/`.

use std::collections::BTreeSet;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::Path;

use aya::maps::MapInfo;
use bench::lab::{RETENTION, RETENTION_NODES, Stream};
use nix::libc;

use crate::peering::*;

#[test]
fn a_configuration_of_format_1_boots_and_means_the_same() {
    let lab = lab!();
    let router = boot(&lab.router, include_str!("../stored/config-1.boot"));
    expect_far_in_xdp(&lab, &router);
    expect_route(&lab.router, "100.64.0.0/24", "6 100.64.0.0/24");
    expect_route(&lab.router, "100.64.1.0/24", "via 10.0.2.3");
    expect_route(&lab.router, "100.64.2.0/24", "dev r1");
    expect_shown(&router, "show route 100.64.1.0/24", "static 5 1 10.0.2.3");
    assert_has(&xorpsh(&router, "show configuration"), r#""café \"east\" # 1""#);
    assert_has(&lab.router.run("ip link show r1").unwrap(), "mtu 1400");
    assert_eq!(peer(&router, "10.0.2.2")["as"], 4_200_000_000_u32);
}

#[test]
fn a_history_of_format_1_is_listed_and_rolled_back_to() {
    let lab = lab!();
    let state = files(&[]);
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/history-1/commits");
    let copied = std::process::Command::new("cp").args(["-r", sample]).arg(state.path()).status();
    assert!(copied.unwrap().success());
    let router = Router::boot_with(&lab.router, &programs(), CONFIG, |command| {
        command.arg("--state-dir").arg(state.path());
    });
    let router = router.unwrap();
    let listed = xorpsh(&router, "show system commits");
    assert!(listed.contains("2026-12-20") && listed.contains(r#"a "second" route"#), "{listed}");
    xorpsh(&router, "configure\nrollback 1\ncommit");
    expect_route(&lab.router, "100.64.0.0/24", "via 10.0.2.3");
}

/// Calls `bpf(2)`, whose attributes are all given as 32-bit words.
fn bpf(command: libc::c_int, attributes: &[u32]) -> i32 {
    // SAFETY: the kernel reads the attributes, and the buffers that the callers have put in them.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes))
    };
    assert!(result >= 0, "command {command}: {}", std::io::Error::last_os_error());
    result.try_into().unwrap()
}

fn pointer(bytes: &[u8]) -> [u32; 2] {
    let address = (bytes.as_ptr() as u64).to_ne_bytes();
    [0, 4].map(|at| u32::from_ne_bytes(address[at..at + 4].try_into().unwrap()))
}

/// Makes and pins the sample's maps by themselves, without the program that defines today's.
fn pin_maps(sample: &str, dir: &Path) {
    const CREATE: libc::c_int = 0;
    const UPDATE: libc::c_int = 2;
    const PIN: libc::c_int = 6;
    std::fs::create_dir(dir).unwrap();
    for section in sample.split("\nmap ").skip(1) {
        let mut lines = section.lines().map(|line| line.split_once(' ').unwrap());
        let (name, shape) = lines.next().unwrap();
        let shape: Vec<u32> = shape.split(' ').map(|number| number.parse().unwrap()).collect();
        // SAFETY: the descriptor is new, and nothing else owns it.
        let map = unsafe { OwnedFd::from_raw_fd(bpf(CREATE, &shape)) };
        let descriptor = map.as_raw_fd().cast_unsigned();
        for (key, value) in lines {
            let [key, mut value] = [key, value].map(|text| hex::decode(text).unwrap());
            value.resize(shape[2] as usize, 0);
            bpf(UPDATE, &[[descriptor, 0], pointer(&key), pointer(&value)].concat());
        }
        let path = format!("{}\0", dir.join(name).display());
        bpf(PIN, &[pointer(path.as_bytes()), [descriptor, 0]].concat());
    }
}

/// The name and the shape of each map in `dir`, as a sample gives them.
fn shapes(dir: &Path) -> BTreeSet<String> {
    let shape = |file: std::io::Result<std::fs::DirEntry>| {
        let file = file.unwrap();
        let map = MapInfo::from_pin(file.path()).unwrap();
        let kind = map.map_type().unwrap() as u32;
        let numbers = [kind, map.key_size(), map.value_size(), map.max_entries(), map.map_flags()];
        format!(
            "map {} {}",
            file.file_name().display(),
            numbers.map(|one| one.to_string()).join(" ")
        )
    };
    std::fs::read_dir(dir).unwrap().map(shape).collect()
}

/// Puts a sample of this layout in the place of a stopped router's maps, and boots it under traffic.
/// Returns the shapes of the maps that the router had made itself.
fn expect_adopted(lab: &Lab, layout: &str, sample: &str) -> BTreeSet<String> {
    let mut first = boot_lab(lab, RETENTION);
    let pins = first.usage().unwrap().pins;
    let (dir, todays) = (Path::new(&pins).join(layout), Path::new(&pins).join("layout-2"));
    let own_shapes = shapes(&todays);
    first.process.stop().unwrap();
    lab.router.run(&format!("find {pins} -path */layout-* -delete")).unwrap();
    pin_maps(sample, &dir);
    let ids =
        |dir: &Path| ["TRIE4", "GROUPS"].map(|map| MapInfo::from_pin(dir.join(map)).unwrap().id());
    let before = (ids(&dir), lab.router.kernel_forwarded().unwrap());

    let stream = Stream::start(lab).unwrap();
    let router = boot_lab(lab, RETENTION);
    expect_agreement(&router);
    assert_eq!(stream.finish().unwrap().1, 0);
    assert_eq!((ids(&todays), lab.router.kernel_forwarded().unwrap()), before);
    assert_eq!(dir.exists(), dir == todays);
    router.commit("", RETENTION_NODES).unwrap();
    own_shapes
}

#[test]
#[cfg(target_endian = "little")]
fn maps_of_layout_1_are_adopted_and_leave_no_packet_to_the_kernel() {
    expect_adopted(&lab!(), "layout-1", include_str!("../stored/maps-1.txt"));
}

#[test]
#[cfg(target_endian = "little")]
fn maps_of_layout_2_are_adopted_and_have_the_shapes_of_todays() {
    let sample = include_str!("../stored/maps-2.txt");
    let listed = sample.lines().filter(|line| line.starts_with("map ")).map(str::to_owned);
    assert_eq!(expect_adopted(&lab!(), "layout-2", sample), listed.collect());
}
