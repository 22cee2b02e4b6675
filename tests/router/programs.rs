//! The processes started by hand: the Finder, `call_xrl`, other hosts, and logging.

use std::os::unix::net::UnixDatagram;

use crate::support::*;

fn await_target(namespace: &Namespace, target: &str) {
    eventually(target, || namespace.call(&format!("{target}/common/0.1/get_status")).is_ok());
}

#[test]
fn call_xrl_prints_results_as_xorp_does_and_fails_with_its_call() {
    needs_root!();
    let host = Namespace::new().unwrap();
    let call = |args: &[&str]| run(&host, "call_xrl", args);
    let (code, _, error) = call(&["rib/common/0.1/get_status"]);
    assert!(code == 1 && error.contains("no Finder answers at 127.0.0.1:19999"), "{error}");

    // It retries until both the Finder and the target are there.
    let name = "finder://rib/common/0.1/get_target_name";
    let _processes = [
        start(&host, "xorp_rib", &["-F", "localhost:2000"]),
        start(&host, "xorp_finder", &["-p", "2000"]),
    ];
    let call = |args: &[&str]| call(&[&["-F", "127.0.0.1:2000"], args].concat());
    assert_eq!(call(&["-r", "20", "-w", "5", name]), (0, "name:txt=rib\n".into(), String::new()));

    let protocols = "rib/rib/0.1/get_registered_protocols?ipv4:bool=true&ipv6:bool=false&unicast:bool=true&multicast:bool=false";
    assert!(
        call(&[protocols]).1.starts_with(
            "ipv4_unicast_protocols:list=:txt=connected&ipv6_unicast_protocols:list=&"
        )
    );
    assert!(
        call(&["--json", protocols])
            .1
            .starts_with(r#"{"ipv4_unicast_protocols":["connected"],"ipv6_unicast_protocols":[],"#)
    );
    assert!(call(&["--list"]).1.starts_with("finder\nrib-"));
    assert_has(&call(&["--list", "rib"]).1, "/rib/0.1/add_route4\n");

    let dir = files(&[(
        "calls",
        &format!("\u{feff}# Two calls.\r\n{name}\r\n\r\nrib/rib/0.1/\\\r\n  absent\r\n{name}\r\n"),
    )]);
    let (code, shown, error) = call(&["-f", dir.path().join("calls").to_str().unwrap()]);
    assert_eq!((code, shown.as_str()), (3, "name:txt=rib\n"));
    assert_has(&error, "calls:5: rib/rib/0.1/absent: 202 No such method");
    assert_has(&call(&["--json", "rib/rib/0.1/new_vif?name:u32=1"]).1, r#"{"error":{"code":101,"#);
    assert_eq!(
        call(&[name, "rib/x?y"]),
        (1, String::new(), "call_xrl: \"y\" is not name:type=value\n".into())
    );
}

#[test]
fn a_route_may_have_no_policy_tags() {
    let lab = lab!();
    let _router = boot(&lab.router, CONFIG);
    let table = "rib/rib/0.1/add_igp_table4?protocol:txt=rip&target_class:txt=rip&target_instance:txt=rip&unicast:bool=true&multicast:bool=false";
    let add = "rib/rib/0.1/add_route4?protocol:txt=rip&unicast:bool=true&multicast:bool=false&network:ipv4net=100.64.0.0/24&nexthop:ipv4=10.0.2.3&metric:u32=1&policytags:list=";
    assert_eq!(run(&lab.router, "call_xrl", &[table, add]), (0, String::new(), String::new()));
    expect_route(&lab.router, "100.64.0.0/24", "via 10.0.2.3");
}

#[test]
fn a_rib_on_another_host_feeds_the_fea_only_when_the_finder_permits_it() {
    for (permission, permitted) in
        [(["-a", "10.0.1.9"], false), (["-a", "10.0.1.2"], true), (["-n", "10.0.1.0/24"], true)]
    {
        let lab = lab!();
        lab.router.ip("link set r0 up\naddress add 10.0.1.1/24 dev r0").unwrap();
        let config = CONFIG.split("protocols").next().unwrap();
        let router = Router::boot_with(&lab.router, &programs(), config, |command| {
            command.args(["-i", "10.0.1.1"]).args(permission);
        });
        let router = router.unwrap();
        let mut rib = start(&lab.left, "xorp_rib", &["-F", "10.0.1.1"]);
        if !permitted {
            assert_eq!(rib.wait().unwrap().code(), Some(1));
            assert_has(&router.log(), "refused a host that is not permitted");
            continue;
        }
        let _routes = start(&lab.router, "xorp_static_routes", &["-F", "10.0.1.1"]);
        await_target(&lab.router, "static_routes");
        let add = "static_routes/static_routes/0.1/add_route4?unicast:bool=true&multicast:bool=false&network:ipv4net=198.18.0.0/15&nexthop:ipv4=10.0.2.2&metric:u32=1";
        lab.router.call(add).unwrap();
        eventually("a reply through XDP", || {
            crosses(&lab, &router, "198.18.0.1") == Some(Carrier::Xdp)
        });
    }
}

#[test]
fn processes_that_lose_the_finder_clean_up_and_exit() {
    let lab = lab!();
    let mut router = boot_lab(&lab, "");
    let pids = router.pids().unwrap();
    router.process.signal(Signal::SIGKILL).unwrap();
    eventually("the modules to exit", || !pids.values().copied().any(is_running));
    assert!(bench::witness::kernel_prefixes(&lab.router).unwrap().is_empty());
    assert!(!lab.router.run("ip link").unwrap().contains("xdp"));
}

#[test]
fn logs_go_to_several_outputs_and_the_level_changes_at_run_time() {
    needs_root!();
    let (host, dir) = (Namespace::new().unwrap(), files(&[]));
    std::fs::create_dir_all(dir.path().join("systemd/journal")).unwrap();
    let sockets = ["log", "systemd/journal/socket"]
        .map(|name| UnixDatagram::bind(dir.path().join(name)).unwrap());
    // In a mount namespace of its own, the process finds the test's sockets in place of the system's.
    let script = r#"mount --bind . /dev && mount --bind . /run && exec "$0" --log-verbosity high \
        --log file:text --log json:json --log syslog:local3.warning --log journald"#;
    let mut command = host.command("unshare");
    command
        .current_dir(&dir)
        .args(["--mount", "sh", "-c", script])
        .arg(programs().join("xorp_rib"));
    let (mut rib, mut finder) =
        (Process::spawn(&mut command).unwrap(), start(&host, "xorp_finder", &[]));
    await_target(&host, "rib");

    let set_level =
        |filter: &str| host.call(&format!("rib/logging/0.1/set_level?filter:txt={filter}"));
    let provoke = |cookie: &str| {
        let to = format!(
            "to_xrl_target:txt={cookie}&from_protocol:txt=all&unicast:bool=true&multicast:bool=false"
        );
        host.call(&format!(
            "rib/rib/0.1/redist_enable4?{to}&network_prefix:ipv4net=0.0.0.0/0&cookie:txt="
        ))
        .unwrap();
        // The subscription is gone once the RIB has failed to reach its target, and has logged that.
        eventually("a failure", || {
            host.call(&format!(
                "rib/rib/0.1/redist_enable4?{to}&network_prefix:ipv4net=0.0.0.0/0&cookie:txt="
            ))
            .is_ok()
        });
    };
    provoke("heard");
    assert_has(&format!("{:#}", set_level("loud").unwrap_err()), "\"loud\" is not off, error");
    set_level("error").unwrap();
    assert_eq!(host.call("rib/logging/0.1/get_level").unwrap().to_string(), "filter:txt=error");
    provoke("muted");
    finder.stop().unwrap();
    assert_eq!(rib.wait().unwrap().code(), Some(1));

    let read = |name: &str| std::fs::read_to_string(dir.path().join(name)).unwrap();
    assert!(
        read("text").contains("rib/src/service/mod.rs:")
            && read("text").contains("heard")
            && !read("text").contains("muted"),
        "{}",
        read("text")
    );
    let last: serde_json::Value =
        serde_json::from_str(read("json").lines().last().unwrap()).unwrap();
    assert_eq!(
        (&last["level"], &last["process"], &last["message"]),
        (&"ERROR".into(), &"rib".into(), &"lost the connection to the Finder".into())
    );
    let [syslog, journal] = sockets.map(|socket| {
        socket.set_nonblocking(true).unwrap();
        let mut buffer = [0; 4096];
        std::iter::from_fn(|| {
            socket
                .recv(&mut buffer)
                .ok()
                .map(|length| String::from_utf8_lossy(&buffer[..length]).into_owned())
        })
        .collect::<String>()
    });
    assert_eq!(syslog, format!("<155>rib[{}]: lost the connection to the Finder", rib.0.id()));
    assert!(
        journal.contains("SYSLOG_IDENTIFIER\n\x03\0\0\0\0\0\0\0rib")
            && journal.contains("lost the connection"),
        "{journal}"
    );
}
