//! What keeps an operator from losing the configuration or the router.

use std::fs::Permissions;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::support::*;

const BGP: &str = "protocols bgp { bgp-id: 192.0.2.1; local-as: 65001 }";

#[test]
fn an_empty_file_is_refused_by_every_way_in_unless_it_is_forced() {
    let lab = lab!();
    let mut router = boot(&lab.router, &config_without_xdp());
    let (before, file) = (router.running_config().unwrap(), router.config_file());
    std::fs::write(&file, "/* nothing */\n").unwrap();
    router.process.signal(Signal::SIGHUP).unwrap();
    eventually("the refusal", || router.log().contains("has no statement"));
    let name = file.to_str().unwrap();
    for load in
        [format!("load {name}"), format!("load override {name}"), "load override terminal".into()]
    {
        assert_has(&try_xorpsh(&router, &format!("configure\n{load}")).2, "has no statement");
    }
    assert_eq!(router.running_config().unwrap(), before);

    // A dry run on another port stands for the next boot.
    let state = router.dir.path().join("state");
    eventually("the history", || state.join("commits/00000001.conf").exists());
    let start = |more: &[&str]| {
        let flags = [&["-b", name, "--state-dir", state.to_str().unwrap()], more].concat();
        run(&lab.router, "xorp_rtrmgr", &flags)
    };
    for way in [&["--check"][..], &["-N", "-p", "19997", "-q", "0.1"]] {
        let (code, _, stderr) = start(way);
        assert!(code == 1 && stderr.contains("use --force"), "{stderr}");
    }
    assert_eq!(start(&["--check", "--force"]).0, 0);
    xorpsh(&router, &format!("configure\nload {name} force"));
    assert_eq!(router.running_config().unwrap(), "");
}

#[test]
fn no_commit_takes_away_the_address_that_shells_use() {
    let lab = lab!();
    let router =
        boot(&lab.router, "interfaces interface lo vif lo address 127.0.0.1 prefix-length 8");
    for edit in [
        "lo disable true",
        "lo vif lo disable true",
        "lo vif lo address 127.0.0.1 disable true",
        "lo mtu 68",
    ] {
        let lines = format!("configure\nset interfaces interface {edit}\ncommit");
        assert_has(&try_xorpsh(&router, &lines).2, "talk over it");
    }
    xorpsh(&router, "configure\ndelete interfaces interface lo vif lo\ncommit");
    assert_has(&xorpsh(&router, "show interfaces lo"), "127.0.0.1");
    drop(router);

    lab.router.ip("link set r0 up\naddress add 10.0.1.1/24 dev r0").unwrap();
    let config = "interfaces interface r0 vif r0 address 10.0.1.1 prefix-length 24";
    let router = Router::boot_with(&lab.router, &programs(), config, |command| {
        command.args(["-i", "10.0.1.1"]);
    });
    let router = router.unwrap();
    for edit in
        ["delete interfaces interface r0 vif r0", "set interfaces interface r0 disable true"]
    {
        assert_has(&try_xorpsh(&router, &format!("configure\n{edit}\ncommit")).2, "keep 10.0.1.1");
    }
}

#[test]
fn both_checks_run_each_modules_own_validation() {
    let lab = lab!();
    let router = boot_empty(&lab);
    let long = "x".repeat(16);
    for (statements, expected) in [
        (format!("{BGP}\nprotocols bgp peer 192.0.2.2 as abc"), "\"abc\" is not an AS number"),
        (format!("{BGP}\nprotocols bgp import nowhere"), "no policy-statement \"nowhere\""),
        ("protocols static import nowhere".into(), "no policy-statement \"nowhere\""),
        ("policy community-list c elements 70000:70000:x".into(), "70000:70000:x"),
        ("policy policy-statement p term t from as-path \"(\"".into(), "no regular expression"),
        ("interfaces interface v vid 5000".into(), "is not a VLAN number"),
        ("interfaces interface v vid 5".into(), "a VLAN needs all of"),
        ("interfaces interface b bond member lo".into(), "cannot be a member"),
        ("interfaces interface lo disable".into(), "cannot be disabled"),
        (format!("interfaces interface {long}"), "cannot name an interface"),
        (format!("fea xdp interface {long} mode off"), "cannot name an interface"),
        ("protocols kernel protocol brid".into(), "expected a protocol number"),
        ("sflow collector 224.0.0.1".into(), "not a unicast IP address"),
        ("metrics address here".into(), "is not an IP address"),
    ] {
        let dir = files(&[("config.boot", &statements)]);
        let file = dir.path().join("config.boot");
        let (code, _, stderr) =
            run(&lab.router, "xorp_rtrmgr", &["--check", "-b", file.to_str().unwrap()]);
        assert!(code == 1 && stderr.contains(expected), "{statements}: {stderr}");
        let check = format!("configure\nload merge {}\ncommit check", file.display());
        let (code, _, stderr) = try_xorpsh(&router, &check);
        assert!(code == 1 && stderr.contains(expected), "{statements}: {stderr}");
    }
    assert!(router.pids().unwrap().is_empty());
}

#[test]
fn a_doubtful_value_is_warned_of_at_set_at_check_and_at_commit() {
    let lab = lab!();
    let router = boot_empty(&lab);
    for (statement, warning) in [
        (
            "policy network4-list l network 10.1.2.3/2",
            "\"10.1.2.3/2\" has bits set beyond its length, so it means 0.0.0.0/2",
        ),
        ("metrics address 192.0.2.77", "192.0.2.77, which is not an address of this router"),
        ("rtrmgr load-ftp-command fetch", "has no effect"),
    ] {
        let dir = files(&[("config.boot", statement)]);
        let file = dir.path().join("config.boot");
        let (code, _, stderr) =
            run(&lab.router, "xorp_rtrmgr", &["--check", "-b", file.to_str().unwrap()]);
        assert!(code == 0 && stderr.contains(warning), "{stderr}");
        let (code, _, stderr) =
            try_xorpsh(&router, &format!("configure\nset {statement}\ncommit check\ncommit"));
        assert_eq!((code, stderr.matches(warning).count()), (0, 3), "{stderr}");
    }
}

#[test]
fn commits_are_saved_on_request_once_confirmed_and_passwords_stay_closed() {
    let lab = lab!();
    let router = boot_empty(&lab);
    let (file, state) = (router.config_file(), || {
        json(&router, "show system commits")["boot_file"]["state"].clone()
    });
    let commit = |edits: &str| try_xorpsh(&router, &format!("configure\n{edits}")).2;
    std::fs::set_permissions(&file, Permissions::from_mode(0o664)).unwrap();
    assert_eq!(state(), "same");
    commit("set policy policy-statement one\ncommit");
    assert_has(&xorpsh(&router, "show system commits"), "differs from the boot file");

    commit("set rtrmgr save-on-commit true\ncommit");
    assert_eq!(std::fs::read_to_string(&file).unwrap(), router.running_config().unwrap());
    commit("set policy policy-statement two\ncommit confirmed");
    assert_eq!(state(), "different");
    commit("commit");
    assert_eq!((state(), file.metadata().unwrap().mode() & 0o777), ("same".into(), 0o664));

    let dir = files(&[("open", "")]);
    let other = dir.path().join("open");
    std::fs::set_permissions(&other, Permissions::from_mode(0o644)).unwrap();
    let secret = "set protocols bgp peer 192.0.2.2 md5-password hush\ndeactivate protocols\ncommit";
    assert_has(&commit(&format!("{secret}\nsave {}", other.display())), "may no longer read it");
    assert_eq!([&file, &other].map(|one| one.metadata().unwrap().mode() & 0o777), [0o660, 0o640]);

    commit("delete rtrmgr\ncommit");
    assert_eq!(state(), "same");
    commit("delete policy\ncommit");
    assert_eq!(state(), "different");
}
