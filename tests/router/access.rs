//! What a local user who is not trusted can do, and what rights the processes keep.

use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;

use rustix::thread::{CapabilitySet, Uid, set_thread_res_uid};
use tempfile::TempDir;
use xrl::limits::{CONNECTIONS, CONNECTIONS_PER_GUEST};
use xrl::{Args, Options, TargetSpec, Xrl};

use crate::accounts::*;
use crate::peering::*;

const PASSWORDS: [&str; 2] = ["first-hush", "second-hush"];
const DENIED: &str = "permission denied: only root and the group xorp may";

/// A router with every module.
struct Host {
    router: Router,
    dir: TempDir,
    _lab: Lab,
}

impl Host {
    fn boot(lab: Lab) -> Self {
        let dir = files(&[]);
        // The build directory may be closed to other users.
        for program in ["xorpsh", "xorp_show", "xorp_bgp_show", "call_xrl"] {
            std::fs::copy(programs().join(program), dir.path().join(program)).unwrap();
        }
        let config = format!(
            "{CONFIG} metrics {{ }} policy policy-statement all term one then accept {{ }}
            protocols {{ bfd {{ }}; rip interface r0 {{ }} }}
            protocols bgp {{ bgp-id 10.0.2.1; local-as 65001
                peer 10.0.2.2 {{ as 65002; md5-password {} }} }}",
            PASSWORDS[0]
        );
        let router = boot_with_accounts(&lab.router, dir.path(), &config);
        settle(&router);
        Self { router, dir, _lab: lab }
    }

    fn run_as(&self, uid: u32, program: &str, input: &str) -> Result<String, String> {
        let dir = self.dir.path().display();
        let line = format!("setpriv --reuid {uid} --regid {uid} --clear-groups {dir}/{program}");
        self.router.namespace.run_with_input(&line, input).map_err(|error| error.to_string())
    }

    /// Runs `body` on a thread of the user nobody.
    fn as_nobody<T: Send>(&self, body: impl AsyncFnOnce() -> T + Send) -> T {
        let run = || {
            set_thread_res_uid(None, Some(Uid::from_raw(NOBODY)), None)?;
            Ok(xrl::process::block_on(body())?)
        };
        self.router.namespace.enter(run).unwrap()
    }
}

async fn join(class: &str) -> Result<(xrl::Router, xrl::Events), xrl::JoinError> {
    xrl::Router::join(&Options::default(), TargetSpec::client(class)).await
}

#[test]
fn anybody_may_run_every_show_command_and_sees_no_password() {
    let host = Host::boot(lab!());
    let change = format!("protocols bgp peer 10.0.2.2 md5-password {}", PASSWORDS[1]);
    host.router.commit(&change, "").unwrap();
    let commands = "show route\nshow route summary\nshow route admin distance\nshow interfaces
        show xdp\nshow xdp counters\nshow forwarding 198.18.0.1\nshow forwarding check
        show bgp peers detail\nshow bgp routes\nshow system processes\nshow system commits
        show version\nshow configuration -all\nshow configuration | display set";
    let shown = host.run_as(NOBODY, "xorpsh", commands).unwrap();
    assert_has(&shown, "10.0.2.2 via r1");
    assert_has(&shown, "md5-password: \"********\"");
    assert_has(&host.run_as(DAEMON, "xorpsh", "show configuration").unwrap(), PASSWORDS[1]);

    let by_xrl = host.as_nobody(async || {
        let (xrl, _events) = join("call_xrl").await.unwrap();
        let session = bench::lab::Session::open(&xrl, NOBODY).await.unwrap();
        let commits = xrl_interfaces::rtrmgr_commit_v0_1::Client::new(&xrl, "rtrmgr");
        assert!(bench::lab::Session::open(&xrl, 0).await.is_err(), "it read root's token");
        [
            commits.get_commit(&session.token, 1).await.unwrap(),
            session.rtrmgr.get_running_config(&session.token).await.unwrap().config,
        ]
    });
    for config in &by_xrl {
        assert_has(config, "md5-password");
    }
    assert_has(&host.router.log(), "set_peer");
    let everything = [shown, by_xrl.concat(), host.router.log()].concat();
    assert!(!everything.contains("-hush"), "{everything}");

    let history = host.router.dir.path().join("state/commits");
    eventually("the history", || history.exists());
    for private in [history, host.dir.path().join("log")] {
        assert_eq!(std::fs::metadata(&private).unwrap().mode() & 0o007, 0, "{private:?}");
    }
}

#[test]
fn nobody_but_root_and_the_group_can_make_a_changing_call() {
    let host = Host::boot(lab!());
    assert_has(&host.run_as(NOBODY, "xorpsh", "configure").unwrap_err(), "only root and the group");
    assert_has(&host.run_as(NOBODY, "xorpsh", "clear bgp").unwrap_err(), DENIED);
    let set_level = "call_xrl --families t finder://rib/logging/0.1/set_level?filter:txt=info";
    assert_has(&host.run_as(NOBODY, set_level, "").unwrap_err(), DENIED);
    host.run_as(DAEMON, set_level, "").unwrap();

    // Of all that is registered, only what is named as a question or opens a session resolves.
    let (open, closed) = host.as_nobody(async || {
        let (xrl, _events) = join("call_xrl").await.unwrap();
        let ask = async |method: &str, args| {
            xrl.channel("finder").call_args(&format!("finder/0.2/{method}"), &args).await
        };
        let (mut open, mut closed) = (Vec::new(), 0);
        for class in
            ["rtrmgr", "fea", "rib", "static_routes", "bgp", "bfd", "rip", "policy", "metrics"]
        {
            let all = ask("get_xrls_registered_by", Args::new().with("target_name", class)).await;
            for text in all.unwrap().texts("xrls").unwrap() {
                match ask("resolve_xrl", Args::new().with("xrl", text)).await {
                    Ok(_) => open.push(text.rsplit('/').next().unwrap().to_owned()),
                    Err(error) => closed += usize::from(error.note.starts_with(DENIED)),
                }
            }
        }
        let stop: Xrl = "finder://finder/common/0.1/shutdown".parse().unwrap();
        assert_has(&xrl.call(&stop).await.unwrap_err().note, DENIED);
        (open, closed)
    });
    let questions = ["get_", "list_", "count_", "lookup_", "explain", "start_audit", "read_audit"];
    let is_question = |name: &&String| questions.iter().any(|start| name.starts_with(start));
    let others: Vec<_> = open.iter().filter(|name| !is_question(name)).collect();
    assert_eq!(
        others,
        ["authenticate_client", "enter_config_mode", "register_client", "unregister_client"]
    );
    assert!(closed > 200, "{closed}");
}

#[test]
fn nobody_can_take_a_modules_name_or_crowd_it_out() {
    let host = Host::boot(lab!());
    let resolved = host
        .router
        .namespace
        .call("finder://finder/finder/0.2/resolve_xrl?xrl:txt=finder://rib/common/0.1/get_status")
        .unwrap();
    let rib: Xrl = resolved.texts("resolutions").unwrap()[0].parse().unwrap();
    let _crowd: Vec<TcpStream> = host.as_nobody(async || {
        for class in ["ospfv2", "rib", "rtrmgr"] {
            assert_has(&join(class).await.err().unwrap().to_string(), DENIED);
        }
        let (xrl, _events) = join("xorpsh").await.unwrap();
        let disguised = "finder://finder/finder/0.2/register_finder_client?instance_name:txt=ospfv2\
            &class_name:txt=xorpsh&singleton:bool=false&in_cookie:txt=";
        assert_has(&xrl.call(&disguised.parse().unwrap()).await.unwrap_err().note, DENIED);
        let mut shells = Vec::new();
        while let Ok(shell) = join("xorpsh").await {
            shells.push(shell);
        }
        assert!(shells.len() < CONNECTIONS_PER_GUEST);
        let places = ["127.0.0.1:19999", &rib.target].into_iter().cycle();
        places.take(2 * CONNECTIONS).map(|place| TcpStream::connect(place).unwrap()).collect()
    });
    assert_has(&xorpsh(&host.router, "show route"), "10.0.2.2 via r1");
    assert!(
        json(&host.router, "show system processes").to_string().matches("\"restarts\":0").count()
            >= 7
    );
}

#[test]
fn each_process_keeps_only_the_capabilities_that_it_needs() {
    let host = Host::boot(lab!());
    let field = |pid: u32, name: &str| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let value = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        value.split_whitespace().next().unwrap().to_owned()
    };
    let set = |pid, name| {
        CapabilitySet::from_bits_retain(u64::from_str_radix(&field(pid, name), 16).unwrap())
    };
    let (pids, none) = (host.router.pids().unwrap(), CapabilitySet::empty());
    let low_port = CapabilitySet::NET_BIND_SERVICE;
    let network = low_port | CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW;
    for (module, uid, wanted) in [
        ("rib", XORP, none),
        ("static_routes", XORP, none),
        ("policy", XORP, none),
        ("metrics", XORP, none),
        ("bgp", XORP, low_port),
        ("fea", 0, network | CapabilitySet::BPF | CapabilitySet::PERFMON),
    ] {
        let pid = pids[module];
        assert_eq!((field(pid, "Uid:"), &*field(pid, "NoNewPrivs:")), (uid.to_string(), "1"));
        // What it takes to reach or mount a BPF file system depends on the host.
        let for_pins =
            CapabilitySet::SYS_PTRACE | CapabilitySet::SYS_ADMIN | CapabilitySet::SYS_CHROOT;
        let excused = if module == "fea" { for_pins } else { none };
        for name in ["CapEff:", "CapPrm:", "CapBnd:"] {
            assert_eq!(set(pid, name) - excused, wanted, "{module} {name}");
        }
    }
    let manager = set(host.router.process.0.id(), "CapPrm:");
    assert!(!manager.intersects(network | CapabilitySet::SYS_ADMIN), "{manager:?}");
}
