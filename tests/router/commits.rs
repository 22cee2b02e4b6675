//! Commits: differences, failures, history, confirmation and reloading.

use bench::lab::Session;
use xrl_interfaces::rtrmgr_commit_v0_1::CommitArgs;

use crate::support::*;

const ROUTE: &str = "protocols static route 100.64.0.0/24 next-hop 10.0.2.3";

fn comments(router: &Router) -> Vec<String> {
    router
        .namespace
        .call("rtrmgr/rtrmgr_commit/0.1/get_commits")
        .unwrap()
        .texts("comments")
        .unwrap()
        .into_iter()
        .map(String::from)
        .collect()
}

fn commit_with(router: &Router, deltas: &str, comment: &str, confirm_seconds: u32) {
    let commit = async |xrl: &xrl::Router| {
        let session = Session::configure(xrl).await?;
        let args = CommitArgs {
            token: &session.token,
            revision: 0,
            deltas,
            deletions: "",
            comment,
            confirm_seconds,
        };
        Ok(session.commits.commit(args).await?)
    };
    router.namespace.ask(commit).unwrap();
}

#[test]
fn a_commit_starts_and_stops_modules_and_calls_only_for_what_changed() {
    let lab = lab!();
    let config = CONFIG.split("protocols").next().unwrap();
    let router = Router::boot_with(&lab.router, &programs(), config, |command| {
        command.args(["--log-level", "rtrmgr=debug"]);
    });
    let router = router.unwrap();
    let (before, logged) = (router.pids().unwrap(), router.log().len());
    assert_eq!(before.keys().collect::<Vec<_>>(), ["fea", "interfaces"]);

    router.commit(ROUTE, "").unwrap();
    expect_route(&lab.router, "100.64.0.0/24", "via 10.0.2.3");
    assert!(!router.log()[logged..].contains("xrl finder://fea"), "{}", router.log());
    let (with_routes, logged) = (router.pids().unwrap(), router.log().len());

    router.commit("protocols static route 100.64.0.0/24 next-hop 10.0.2.4", "").unwrap();
    expect_route(&lab.router, "100.64.0.0/24", "via 10.0.2.4");
    let calls: Vec<String> = router.log()[logged..]
        .lines()
        .filter(|line| line.contains(" xrl "))
        .map(String::from)
        .collect();
    let [route, end] = &calls[..] else { panic!("{calls:?}") };
    assert!(route.contains("replace_route4") && end.ends_with("/apply"), "{calls:?}");

    router.commit("", "protocols").unwrap();
    expect_route(&lab.router, "100.64.0.0/24", "");
    assert!(
        router.pids().unwrap() == before
            && !is_running(with_routes["rib"])
            && !is_running(with_routes["static_routes"])
    );
}

#[test]
fn a_failed_commit_is_undone_in_every_module_and_in_the_kernel() {
    let lab = lab!();
    let router = boot_lab(&lab, ROUTE);
    lab.router.ip("address add 192.0.2.1/24 dev r1").unwrap();
    let (config, state, pids) =
        (router.running_config().unwrap(), host_state(&lab.router), router.pids().unwrap());
    let changes = "interfaces { interface r0 { mtu: 1400; vif r0 address 10.0.9.1 prefix-length 24 }
            interface r1 vif r1 address 192.0.2.1 prefix-length 25 }
        fea { xdp mode generic; unicast-forwarding6 disable }
        protocols static { distance: 250; route 198.18.0.0/15 next-hop 10.0.2.9; route 100.64.1.0/24 next-hop 10.0.2.3";
    let error = router.commit(&format!("{changes}\nroute 100.64.2.0/24 next-hop 127.0.0.1\nroute 100.64.3.0/24 next-hop 10.0.2.3 }}"), "protocols static route 100.64.0.0/24");
    assert_has(
        &error.unwrap_err().to_string(),
        "\"protocols static route 100.64.2.0/24\": 100.64.2.0/24: 127.0.0.1 cannot be a next hop",
    );

    // The program has been attached again, and switching IPv6 forwarding makes and removes routes.
    let lines = |state: &str| {
        let without_program_id = |line: &str| {
            let words = line.split_whitespace().filter(|word| !word.starts_with("xdp/id:"));
            words.collect::<Vec<_>>().join(" ")
        };
        let lines = state.lines().filter(|line| !line.contains("prog/xdp"));
        lines.map(without_program_id).collect::<std::collections::BTreeSet<_>>()
    };
    let restored = bench::lab::wait_for("", || {
        Ok((lines(&host_state(&lab.router)) == lines(&state)).then_some(()))
    });
    assert!(
        restored.is_ok(),
        "{:#?}",
        lines(&host_state(&lab.router)).symmetric_difference(&lines(&state))
    );
    assert_eq!((router.running_config().unwrap(), router.pids().unwrap()), (config, pids));
    let distance = "rib/rib/0.1/get_protocol_admin_distance?protocol:txt=static&ipv4:bool=true&unicast:bool=true";
    assert_eq!(lab.router.call(distance).unwrap().to_string(), "admin_distance:u32=1");
    router.commit(&format!("{changes} }}"), "").unwrap();
    expect_route(&lab.router, "100.64.1.0/24", "via 10.0.2.3");
}

#[test]
fn the_last_fifty_commits_outlive_the_router_and_can_be_rolled_back_to() {
    let lab = lab!();
    let mut first = boot(&lab.router, CONFIG);
    for metric in 2..=55 {
        commit_with(
            &first,
            &format!("{ROUTE} metric {metric}"),
            &format!("metric */ \"{metric}\"\n"),
            0,
        );
    }
    first.process.stop().unwrap();
    assert_eq!(std::fs::read_dir(first.dir.path().join("state/commits")).unwrap().count(), 50);

    let second = Router::boot_with(&lab.router, &programs(), CONFIG, |command| {
        command.arg("--state-dir").arg(first.dir.path().join("state"));
    });
    let second = second.unwrap();
    let kept = comments(&second);
    assert_eq!(
        (kept.len(), &*kept[0], &*kept[1], &*kept[49]),
        (50, "boot", "metric */ \"55\"\n", "metric */ \"7\"\n")
    );
    let roll_back = |index| {
        lab.router.ask(async |xrl| {
            let session = Session::configure(xrl).await?;
            Ok(session.commits.rollback(&session.token, index).await?)
        })
    };
    assert_has(&roll_back(50).unwrap_err().to_string(), "there is no commit 50");
    roll_back(49).unwrap();
    assert_has(&second.running_config().unwrap(), "metric: 7\n");
    expect_route(&lab.router, "100.64.0.0/24", "via 10.0.2.3");
}

#[test]
fn a_commit_that_nobody_confirms_is_rolled_back_after_its_shell_has_gone() {
    let lab = lab!();
    let router = boot(&lab.router, CONFIG);
    commit_with(&router, ROUTE, "kept", 3600);
    commit_with(&router, "", "", 0);
    assert_has(
        &lab.router.call("rtrmgr/rtrmgr_commit/0.1/get_commits").unwrap().to_string(),
        "confirm_seconds:u32=0",
    );

    commit_with(&router, "interfaces interface r1 disable", "risky", 1);
    eventually("the rollback", || {
        comments(&router) == ["rollback of an unconfirmed commit", "risky", "kept", "boot"]
    });
    expect_route(&lab.router, "100.64.0.0/24", "via 10.0.2.3");
    eventually("a reply", || pings(&lab.left, "2001:2::1"));
}

#[test]
fn sighup_commits_the_file_whole_or_not_at_all() {
    let lab = lab!();
    let mut router = boot(&lab.router, CONFIG);
    let before = router.running_config().unwrap();
    std::fs::write(router.config_file(), format!("{ROUTE}\nfea xdp mod off\n{CONFIG}")).unwrap();
    router.process.signal(Signal::SIGHUP).unwrap();
    eventually("the refusal", || router.log().contains("config.boot:2:9: unknown setting \"mod\""));
    assert_eq!(router.running_config().unwrap(), before);

    std::fs::write(router.config_file(), CONFIG.replace("198.18.0.0/15", "198.18.0.0/16")).unwrap();
    router.process.signal(Signal::SIGHUP).unwrap();
    expect_route(&lab.router, "198.18.0.0/16", "via 10.0.2.2");
    expect_route(&lab.router, "198.18.0.0/15", "");
    eventually("the record", || comments(&router) == ["reload", "boot"]);
}
