//! Processes that die or hang, with and without retention.

use bench::lab::{FAR_ADDRESSES, RETENTION, RETENTION_NODES, Stream};
use bench::witness;

use crate::client::{Client, inside};
use crate::support::*;

const MODULES: [&str; 3] = ["static_routes", "rib", "fea"];

/// Signals a module, and waits until it and all that depend on it run again, with nothing stale.
fn strike(router: &Router, module: &str, signal: Signal) {
    let before = router.pids().unwrap();
    kill(before[module], signal);
    let affected = MODULES.iter().position(|&one| one == module).unwrap();
    eventually("new processes", || {
        let now = router.pids().unwrap_or_default();
        MODULES[..=affected].iter().all(|&one| now.get(one).is_some_and(|pid| *pid != before[one]))
    });
    let now = router.pids().unwrap();
    assert!(MODULES[affected + 1..].iter().all(|&one| now[one] == before[one]));
    assert!(!is_running(before[module]));
    expect_fresh(router);
}

fn expect_fresh(router: &Router) {
    settle(router);
    eventually("nothing to be stale", || {
        router.usage().unwrap().stale_routes == 0 && {
            let shown = xorpsh(router, "show route detail");
            shown.contains("2001:2::/48") && !shown.contains("stale")
        }
    });
    expect_agreement(router);
}

/// Kills the router manager, and waits until the modules have followed it.
fn kill_router(mut router: Router) {
    let pids = router.pids().unwrap();
    router.process.signal(Signal::SIGKILL).unwrap();
    eventually("the modules to exit", || !pids.values().copied().any(is_running));
}

fn boot_impatient(lab: &Lab) -> Router {
    let router = Router::boot_with(&lab.router, &programs(), CONFIG, |command| {
        command.args(["--keepalive", "2"]);
    });
    router.unwrap()
}

#[test]
fn after_any_process_is_killed_the_router_forwards_again_within_3000_packets() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    for module in MODULES {
        let stream = Stream::start(&lab).unwrap();
        strike(&router, module, Signal::SIGKILL);
        assert!(stream.finish().unwrap().1 < 3000, "{module}");
        for address in FAR_ADDRESSES {
            expect_carrier(&lab, &router, address, Some(Carrier::Xdp));
        }
    }
    let stream = Stream::start(&lab).unwrap();
    kill_router(router);
    assert!(witness::kernel_prefixes(&lab.router).unwrap().is_empty());
    assert!(!lab.router.run("ip link").unwrap().contains("xdp"));
    let _router = boot_lab(&lab, "");
    assert!((1..3000).contains(&stream.finish().unwrap().1));
}

#[test]
fn with_retention_xdp_forwards_every_packet_while_each_process_and_the_router_restart() {
    let lab = lab!();
    let router = boot_lab(&lab, RETENTION);
    let ids = |router: &Router| {
        let program = witness::program(router.status().unwrap().program_id).unwrap();
        (program.id(), witness::map(&program, "TRIE4").unwrap().info().unwrap().id())
    };
    let ((program, trie), by_kernel) = (ids(&router), router.kernel_forwarded().unwrap());
    let stream = Stream::start(&lab).unwrap();
    for module in MODULES {
        strike(&router, module, Signal::SIGKILL);
    }
    kill_router(router);
    let mut router = boot_lab(&lab, RETENTION);
    assert!(router.process.stop().unwrap().success());

    // Mounts of its own, as under `ip netns exec`, do not hide the pins from it.
    let mut router =
        Router::boot_with(&lab.router, &programs(), &format!("{CONFIG}{RETENTION}"), |command| {
            let hide = || {
                use rustix::mount::{
                    MountPropagationFlags as Flags, UnmountFlags, mount_change, unmount,
                };
                nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS)?;
                mount_change(c"/", Flags::DOWNSTREAM | Flags::REC)?;
                for mounted in [c"/sys/fs/bpf", c"/run/xorpedo/bpf"] {
                    let _ = unmount(mounted, UnmountFlags::DETACH);
                }
                Ok(())
            };
            // SAFETY: the closure makes system calls only, and neither allocates nor locks.
            unsafe { std::os::unix::process::CommandExt::pre_exec(command, hide) };
        })
        .unwrap();
    expect_fresh(&router);
    let (sent, lost) = stream.finish().unwrap();
    assert_eq!((lost, router.kernel_forwarded().unwrap()), (0, by_kernel), "{}", router.log());
    assert!(
        router.count("forwarded").unwrap() >= 2 * sent,
        "{sent}: {:?}{}",
        router.counters(),
        router.log()
    );
    assert!(ids(&router).0 != program && ids(&router).1 == trie);

    let pins = router.usage().unwrap().pins;
    router.commit("", RETENTION_NODES).unwrap();
    assert!(pins.contains("netns-") && !std::path::Path::new(&pins).exists());
    router.process.stop().unwrap();
    assert!(!lab.router.run("ip link").unwrap().contains("xdp"));
}

#[test]
fn maps_of_another_layout_are_rebuilt_while_the_kernel_forwards() {
    let lab = lab!();
    let mut router = boot_lab(&lab, RETENTION);
    let (pins, stream) = (router.usage().unwrap().pins, Stream::start(&lab).unwrap());
    router.process.stop().unwrap();
    std::fs::rename(format!("{pins}/layout-2"), format!("{pins}/layout-99")).unwrap();
    let router = boot_lab(&lab, RETENTION);
    assert_eq!(stream.finish().unwrap().1, 0);
    assert_has(&router.log(), "another layout");
    assert_eq!(
        squeezed(&lab.router.run(&format!("ls {pins}")).unwrap()).matches("layout").count(),
        1
    );
    router.commit("", RETENTION_NODES).unwrap();
}

#[test]
fn a_router_without_retention_removes_what_one_with_it_has_left() {
    let lab = lab!();
    let mut router =
        boot_lab(&lab, &format!("{RETENTION} protocols static blackhole-route 100.64.0.0/24"));
    let pins = router.usage().unwrap().pins;
    router.process.stop().unwrap();
    assert_has(&lab.router.run("ip link").unwrap(), "prog/xdp");
    let mut router = boot_lab(&lab, "");
    expect_agreement(&router);
    assert!(
        route(&lab.router, "100.64.0.0/24").is_empty() && !std::path::Path::new(&pins).exists()
    );
    router.process.stop().unwrap();
    assert!(!lab.router.run("ip link").unwrap().contains("xdp"));
    assert_eq!(lab.router.read("/proc/sys/net/ipv4/ip_forward").unwrap(), "0");
}

#[test]
fn stale_routes_go_when_their_source_has_finished_or_their_time_is_up() {
    let lab = lab!();
    let router = boot_lab(&lab, RETENTION);
    let announce = |nets: &[&str], finish: bool| {
        let announced = lab.router.ask(async |xrl| {
            let feed = bench::feed::Feed::open(xrl).await?;
            feed.add_all(&nets.iter().map(|net| net.parse().unwrap()).collect::<Vec<_>>()).await?;
            if finish {
                feed.finish().await?;
            }
            Ok(())
        });
        announced.unwrap();
        eventually("its death", || {
            xorpsh(&router, &format!("show route {} detail", nets[0])).contains("stale")
        });
    };
    announce(&["100.64.0.0/24", "100.64.1.0/24", "2001:2:0:1::/64"], false);
    announce(&["100.64.0.0/24"], false);
    expect_route(&lab.router, "100.64.1.0/24", "via");
    announce(&["100.64.0.0/24"], true);
    expect_route(&lab.router, "100.64.1.0/24", "");
    expect_route(&lab.router, "2001:2:0:1::/64", "");
    expect_route(&lab.router, "100.64.0.0/24", "via");

    // The new RIB has no such source, so the FEA need not wait for it.
    strike(&router, "rib", Signal::SIGKILL);
    expect_route(&lab.router, "100.64.0.0/24", "");

    router.commit("fea unicast-forwarding4 forwarding-entries stale-time 2", "").unwrap();
    announce(&["100.64.2.0/24"], false);
    expect_route(&lab.router, "100.64.2.0/24", "");

    // Routes that are deleted with their module are not retained.
    router.commit("", "protocols").unwrap();
    expect_route(&lab.router, "2001:2::/48", "");
    router.commit("", RETENTION_NODES).unwrap();
}

#[test]
fn a_hung_process_is_killed_and_restarted() {
    let lab = lab!();
    let router = boot_impatient(&lab);
    for module in ["static_routes", "fea"] {
        strike(&router, module, Signal::SIGSTOP);
    }
    assert_has(&xorpsh(&router, "show system processes"), "stopped answering");
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));
}

#[test]
fn a_death_in_the_middle_of_a_commit_leaves_the_old_configuration_everywhere() {
    let lab = lab!();
    let router = boot_impatient(&lab);
    let _third = lab.third_host().unwrap();
    let before = router.running_config().unwrap();
    let change = format!(
        "{THIRD_PORT}\ninterfaces interface r1 mtu 1300\nprotocols static route 100.64.0.0/24 next-hop 10.0.2.3"
    );
    let links = || lab.router.run("ip address").unwrap();
    for victim in ["static_routes", "fea", "nobody"] {
        let pids = router.pids().unwrap();
        kill(pids["static_routes"], Signal::SIGSTOP);
        std::thread::scope(|scope| {
            let commit = scope.spawn(|| router.commit(&change, ""));
            eventually("half the commit", || links().contains("mtu 1300"));
            pids.get(victim).inspect(|&&pid| kill(pid, Signal::SIGKILL));
            assert!(commit.join().unwrap().is_err(), "{victim}");
        });
        eventually("new processes", || {
            router
                .pids()
                .unwrap()
                .get("static_routes")
                .is_some_and(|&pid| pid != pids["static_routes"])
        });
        expect_fresh(&router);
        assert!(
            !links().contains("mtu 1300") && !links().contains("10.0.3.1"),
            "{victim}: {}",
            links()
        );
        assert_eq!(
            (router.running_config().unwrap(), route(&lab.router, "100.64.0.0/24")),
            (before.clone(), String::new())
        );
    }
}

#[test]
fn somebody_elses_route_is_kept_replaced_or_fatal_as_the_policy_says() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let logged = |text: &str| eventually(text, || router.log().contains(text));
    lab.router.ip("route add 100.64.0.0/24 via 10.0.2.3 proto bird\nroute add 2001:2:0:1::/64 via 2001:db8:2::4 proto static").unwrap();
    let ours = "protocols static { route 100.64.0.0/24 next-hop 10.0.2.3; route 2001:2:0:1::/64 next-hop 2001:db8:2::3 }";
    router.commit(ours, "").unwrap();
    logged("the same route for 100.64.0.0/24, installed by protocol bird; ours waits");
    logged("a different route for 2001:2:0:1::/64, installed by protocol static; ours waits");
    assert_has(&route(&lab.router, "2001:2:0:1::/64"), "via 2001:db8:2::4 dev r1 proto 4 ");

    router.commit("plumbing rib route-conflict replace", "").unwrap();
    expect_route(&lab.router, "100.64.0.0/24", "proto 14");
    expect_route(&lab.router, "2001:2:0:1::/64", "via 2001:db8:2::3 dev r1 proto 14");
    expect_agreement(&router);

    router.commit("plumbing rib route-conflict fatal", "").unwrap();
    lab.router.ip("route replace 100.64.0.0/24 via 10.0.2.9 proto bird").unwrap();
    eventually("a crash loop", || {
        let shown = json(&router, "show system processes");
        let rib = shown["processes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|one| one["module"] == "rib")
            .unwrap();
        rib["state"] == "waiting" && rib["restarts"].as_u64() >= Some(3)
    });
    assert_has(&route(&lab.router, "100.64.0.0/24"), "via 10.0.2.9");
    lab.router.ip("route del 100.64.0.0/24").unwrap();
    expect_route(&lab.router, "100.64.0.0/24", "proto 14");
}

#[test]
fn a_route_without_room_is_reported_to_each_protocol_and_no_packet_follows_a_shorter_one() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let held = witness::trie_prefixes(router.status().unwrap().program_id).unwrap();
    let held = held.iter().filter(|net| net.addr().is_ipv4()).count();
    router.commit(&format!("fea xdp max-routes {held}"), "").unwrap();
    inside(&lab.router, async || {
        let mut client = Client::join("bgp", &[xrl_interfaces::route_failure_v0_1::METHODS]).await;
        let feed = bench::feed::Feed::open(&client.xrl).await.unwrap();
        feed.add("198.18.0.0/24".parse().unwrap(), "172.16.0.1".parse().unwrap()).await.unwrap();
        router.commit("protocols static blackhole-route 198.18.0.0/24", "").unwrap();
        let heard = client.hear("no_room").await;
        assert!(heard.contains("198.18.0.0/24") && heard.contains("max-routes"), "{heard}");
    });
    eventually("static routes to hear", || router.log().contains("no room for a static route"));
    expect_route(&lab.router, "198.18.0.0/24", "proto 14");
    assert_eq!(crosses(&lab, &router, "198.18.0.1"), None);
    assert_eq!(crosses(&lab, &router, "198.18.1.1"), Some(Carrier::Kernel));
    router.commit("", "fea xdp max-routes").unwrap();
    expect_carrier(&lab, &router, "198.18.1.1", Some(Carrier::Xdp));
    expect_agreement(&router);
}

#[test]
fn a_classic_transaction_takes_effect_at_its_commit_and_a_missing_route_is_logged() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let call =
        |call: &str| lab.router.call(&format!("fea/redist_transaction4/0.1/{call}")).unwrap();
    let tid = call("start_transaction");
    let rest = "nexthop:ipv4=10.0.2.3&ifname:txt=r1&vifname:txt=r1&metric:u32=1&admin_distance:u32=1&cookie:txt=&protocol_origin:txt=rip";
    call(&format!("add_route?{tid}&dst:ipv4net=100.64.0.0/24&{rest}"));
    call(&format!("delete_route?{tid}&dst:ipv4net=100.64.1.0/24&{rest}"));
    assert_eq!(router.status().unwrap().routes4, 3);
    call(&format!("commit_transaction?{tid}"));
    expect_route(&lab.router, "100.64.0.0/24", "via 10.0.2.3 dev r1 proto 14");
    assert_has(&router.log(), "a route that does not exist net=100.64.1.0/24");
}

#[test]
fn a_few_rounds_of_chaos_leave_everything_in_agreement() {
    needs_root!();
    let mut shown = Vec::new();
    let outcome = bench::chaos::run(&programs(), 1, 16, &mut shown);
    assert!(outcome.is_ok(), "{}{outcome:?}", String::from_utf8_lossy(&shown));
}
