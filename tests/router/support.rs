//! What the whole-router tests share.

use std::path::{Path, PathBuf};
use std::process::Output;

pub use bench::lab::{
    CONFIG, Lab, NO_REPAIRS, Namespace, Nic, Process, Router, THIRD_PORT, config_without_xdp,
    is_running,
};
pub use nix::sys::signal::Signal;

/// Skips the test without root, except under CI, where that is a failure.
macro_rules! needs_root {
    () => {
        if !nix::unistd::geteuid().is_root() {
            assert!(
                std::env::var_os("CI").is_none(),
                "under CI the whole-router tests must run as root"
            );
            test_harness::skip("root");
        }
    };
}

/// Skips the test unless the kernel or the machine has what it needs.
macro_rules! needs {
    ($condition:expr, $what:literal) => {
        if !$condition {
            test_harness::skip($what);
        }
    };
}

/// A new lab, if the test can run.
macro_rules! lab {
    () => {{
        needs_root!();
        $crate::support::Lab::new().unwrap()
    }};
}

/// The folder with the router's programs. `LAB_PROGRAMS` names another build than the tests' own.
pub fn programs() -> PathBuf {
    let own = || Path::new(env!("CARGO_BIN_EXE_xorp_rtrmgr")).with_file_name("");
    std::env::var_os("LAB_PROGRAMS").map_or_else(own, PathBuf::from)
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    bench::lab::wait_for(what, || Ok(condition().then_some(()))).unwrap();
}

/// Boots a router and waits until it has nothing left to do.
#[track_caller]
pub fn boot(namespace: &Namespace, config: &str) -> Router {
    let router = Router::boot(namespace, &programs(), config).unwrap();
    settle(&router);
    router
}

/// Boots a router without any configuration, and so without an FEA.
#[track_caller]
pub fn boot_empty(lab: &Lab) -> Router {
    Router::boot(&lab.router, &programs(), "").unwrap()
}

/// Boots the lab's configuration with more statements, and waits until both families cross in XDP.
#[track_caller]
pub fn boot_lab(lab: &Lab, more: &str) -> Router {
    let router = boot(&lab.router, &format!("{CONFIG}\n{more}"));
    expect_both(lab, &router, Some(Carrier::Xdp));
    router
}

#[track_caller]
pub fn settle(router: &Router) {
    eventually("the FEA to catch up", || {
        let status = router.status().unwrap();
        status.xdp_backlog == 0
            && status.kernel_backlog == 0
            && !status.standing_down.contains("filled")
            && !status.standing_down.contains("starting")
    });
}

/// Who forwarded a ping and its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    Xdp,
    Kernel,
    Both,
}

pub fn pings(host: &Namespace, address: &str) -> bool {
    host.run(&format!("ping -c 1 -W 0.5 {address}")).is_ok()
}

/// Pings from the left-hand host. Nothing means no reply.
pub fn crosses(lab: &Lab, router: &Router, address: &str) -> Option<Carrier> {
    let before = router.kernel_forwarded().unwrap();
    pings(&lab.left, address).then(|| match router.kernel_forwarded().unwrap() - before {
        0 => Carrier::Xdp,
        1 => Carrier::Both,
        _ => Carrier::Kernel,
    })
}

/// The kernel's routes for exactly this prefix, on one line.
pub fn route(namespace: &Namespace, prefix: &str) -> String {
    let family = if prefix.contains(':') { "-6" } else { "-4" };
    let routes =
        namespace.run(&format!("ip -N {family} route show table all exact {prefix}")).unwrap();
    squeezed(&routes)
}

/// Waits until the kernel's route for a prefix holds `text`, or with an empty one until there is none.
#[track_caller]
pub fn expect_route(namespace: &Namespace, prefix: &str, text: &str) {
    let is_right =
        |found: &str| if text.is_empty() { found.is_empty() } else { found.contains(text) };
    let waited =
        bench::lab::wait_for("a route", || Ok(is_right(&route(namespace, prefix)).then_some(())));
    assert!(waited.is_ok(), "{prefix}: expected {text:?}, found {:?}", route(namespace, prefix));
}

/// All that a router could change on its host.
pub fn host_state(namespace: &Namespace) -> String {
    // The kernel acts on a new carrier up to a second late.
    eventually("the links to settle", || {
        let links = namespace.run("ip -brief address show up").unwrap();
        let routes = namespace.run("ip -6 route show table local").unwrap();
        let own = routes.lines().filter(|route| route.starts_with("local fe80::")).count();
        own == links.lines().filter(|link| !link.starts_with("lo ")).count()
    });
    let shown = [
        "ip -details link",
        "ip address",
        "ip -4 route show table all",
        "ip -6 route show table all",
    ]
    .map(|line| namespace.run(line).unwrap());
    let forwarding = ["ipv4", "ipv6"].map(|family| {
        namespace.read(&format!("/proc/sys/net/{family}/conf/all/forwarding")).unwrap()
    });
    // A link that has been up keeps the queueing discipline that it got then.
    [shown.concat(), forwarding.concat()].concat().replace("qdisc noqueue", "qdisc noop")
}

/// Runs `xorp_rtrmgr` on a configuration that should stop it, behind `wrapper` if there is one.
pub fn failed_boot(
    namespace: &Namespace,
    config: &str,
    wrapper: &[&str],
    flags: &[&str],
) -> String {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("config.boot"), config).unwrap();
    let mut command = namespace.command("env");
    command.current_dir(&dir).args(wrapper).arg(programs().join("xorp_rtrmgr"));
    let Output { status, stderr, .. } = command
        .args(["-b", "config.boot", "-q", "20", "--state-dir", "state"])
        .args(flags)
        .output()
        .unwrap();
    let stderr = String::from_utf8(stderr).unwrap();
    assert_eq!(status.code(), Some(1), "{stderr}");
    stderr
}

#[track_caller]
pub fn assert_has(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "expected {wanted:?} in:\n{text}");
}

pub fn kill(pid: u32, signal: Signal) {
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid.cast_signed()), signal).unwrap();
}

/// Starts one of our programs.
pub fn start(namespace: &Namespace, program: &str, args: &[&str]) -> Process {
    Process::spawn(namespace.command(programs().join(program)).args(args)).unwrap()
}

/// Runs one of our programs to its end. Returns its exit code, stdout and stderr.
pub fn run(namespace: &Namespace, program: &str, args: &[&str]) -> (i32, String, String) {
    let Output { status, stdout, stderr } =
        namespace.command(programs().join(program)).args(args).output().unwrap();
    (status.code().unwrap(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

/// A new directory that every user may enter, with these files in it.
pub fn files(contents: &[(&str, &str)]) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&dir, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    for (name, text) in contents {
        std::fs::write(dir.path().join(name), text.replace("DIR", dir.path().to_str().unwrap()))
            .unwrap();
    }
    dir
}

/// A new directory with a `config.boot` that other users may not read, as befits passwords.
pub fn closed_boot_file(config: &str) -> tempfile::TempDir {
    let dir = files(&[("config.boot", config)]);
    let mode = std::os::unix::fs::PermissionsExt::from_mode(0o640);
    std::fs::set_permissions(dir.path().join("config.boot"), mode).unwrap();
    dir
}

/// Runs `xorpsh` with each line as a `-c`. Returns its exit code, stdout and stderr.
pub fn try_xorpsh(router: &Router, lines: &str) -> (i32, String, String) {
    let args = lines.lines().flat_map(|line| ["-c", line.trim()]);
    run(&router.namespace, "xorpsh", &["-e"].into_iter().chain(args).collect::<Vec<_>>())
}

/// What a script that must succeed prints.
#[track_caller]
pub fn xorpsh(router: &Router, lines: &str) -> String {
    let (code, stdout, stderr) = try_xorpsh(router, lines);
    assert_eq!(code, 0, "{lines}\n{stdout}{stderr}");
    stdout
}

#[track_caller]
pub fn json(router: &Router, command: &str) -> serde_json::Value {
    let shown = xorpsh(router, &format!("{command} | json"));
    serde_json::from_str(&shown).unwrap_or_else(|error| panic!("{command}: {error}\n{shown}"))
}

/// Text with each run of white space as one space.
pub fn squeezed(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Waits until a ping is carried so, or with nothing until it gets no reply.
#[track_caller]
pub fn expect_carrier(lab: &Lab, router: &Router, address: &str, carrier: Option<Carrier>) {
    let is_so = || Ok((crosses(lab, router, address) == carrier).then_some(()));
    assert!(
        bench::lab::wait_for("a ping", is_so).is_ok(),
        "{address}: expected {carrier:?}, found {:?}\n{}{}",
        crosses(lab, router, address),
        xorpsh(router, &format!("show forwarding {address}\nshow xdp counters")),
        router.log()
    );
}

/// Waits until the RIB, the kernel and the XDP maps agree.
#[track_caller]
pub fn expect_agreement(router: &Router) {
    let check = || try_xorpsh(router, "show forwarding check");
    let waited = bench::lab::wait_for("agreement", || Ok((check().0 == 0).then_some(())));
    assert!(waited.is_ok(), "{:?}\n{}", check(), router.log());
}

/// Waits until `show xdp` holds `text`, with each run of white space as one space.
#[track_caller]
pub fn expect_shown(router: &Router, text: &str) {
    let shown = || squeezed(&xorpsh(router, "show xdp"));
    let waited = bench::lab::wait_for("show xdp", || Ok(shown().contains(text).then_some(())));
    assert!(waited.is_ok(), "expected {text:?} in {:?}\n{}", shown(), router.log());
}

/// Waits until pings of both families are carried so.
#[track_caller]
pub fn expect_both(lab: &Lab, router: &Router, carrier: Option<Carrier>) {
    for address in bench::lab::FAR_ADDRESSES {
        expect_carrier(lab, router, address, carrier);
    }
}

/// Sends data by TCP across the router, on both families.
#[track_caller]
pub fn expect_tcp(lab: &Lab) {
    for address in bench::lab::FAR_ADDRESSES {
        eventually("a reply", || pings(&lab.left, address));
        bench::demo::transfer(lab, address.parse().unwrap()).unwrap();
    }
}

/// What a router needs besides its interfaces to forward both families.
pub const FORWARDING: &str =
    "fea { unicast-forwarding4 disable: false; unicast-forwarding6 disable: false }\n";

/// The configuration of a VLAN on which the router is station 1 of a subnet.
pub fn vlan_config(name: &str, parent: &str, id: u16, subnet: u8) -> String {
    format!(
        "interfaces interface {name} {{
            iface-type: \"VLAN\"; parent-ifname: \"{parent}\"; vid: \"{id}\"
            vif {name} {{
                address 10.0.{subnet}.1 prefix-length 24; address 2001:db8:{subnet}::1 prefix-length 64
            }}
        }}\n"
    )
}

/// A new host whose only link is a VLAN on a device of `switch`. It is station 2 of a subnet.
pub fn vlan_host(switch: &Namespace, parent: &str, id: u16, subnet: u8) -> Namespace {
    let host = Namespace::new().unwrap();
    let path = host.path();
    switch
        .ip(&format!("link add link {parent} name tagged netns {path} type vlan id {id}"))
        .unwrap();
    host.ip(&format!(
        "link set tagged name eth0 up
         address add 10.0.{subnet}.2/24 dev eth0
         address add 2001:db8:{subnet}::2/64 dev eth0
         route add default via 10.0.{subnet}.1
         route add default via 2001:db8:{subnet}::1"
    ))
    .unwrap();
    host
}

/// Waits until pings of both families, with `bytes` of data, go from a host to station 2 of a subnet
/// and back without the kernel forwarding any.
#[track_caller]
pub fn expect_in_xdp(router: &Router, from: &Namespace, subnet: u8, bytes: u16) {
    for address in [format!("10.0.{subnet}.2"), format!("2001:db8:{subnet}::2")] {
        let crosses = || {
            let before = router.kernel_forwarded()?;
            let is_answered = pings(from, &format!("-M do -s {bytes} {address}"));
            Ok((is_answered && router.kernel_forwarded()? == before).then_some(()))
        };
        assert!(
            bench::lab::wait_for("a ping", crosses).is_ok(),
            "{address} with {bytes} bytes\n{}{}",
            xorpsh(router, &format!("show forwarding {address}\nshow xdp\nshow xdp counters")),
            router.log()
        );
    }
}
