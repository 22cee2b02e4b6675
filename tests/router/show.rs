//! What the `show` commands print.

use aya::maps::lpm_trie::Key;
use bench::feed::Feed;
use bench::table::Table;
use rtrmgr_config::operational::{self, Part};
use serde_json::json;

use crate::support::*;

const MORE: &str = "protocols static {
    route 198.19.0.0/24 { next-hop: 10.0.2.3; qualified-next-hop 10.0.2.4 { metric: 1 } }
    route 198.19.1.0/24 next-hop 172.16.0.1
    route 10.0.2.0/24 next-hop 10.0.1.2
    blackhole-route 198.19.2.0/24
    mrib-route 198.19.3.0/24 next-hop 10.0.2.2
}";

#[test]
fn routes_are_shown_in_every_style_with_why_they_are_used_or_not() {
    let lab = lab!();
    let router = boot_lab(&lab, MORE);
    for (command, expected) in [
        ("show route table ipv4 unicast final | match 172.16", None),
        (
            "show route table ipv6 unicast static",
            Some("2001:2::/48\t[static(1)/1]\n\t\t> to 2001:db8:2::2 via r1/r1\n"),
        ),
        (
            "show route table ipv4 multicast static brief",
            Some("198.19.3.0/24\t[static(1)/1]\n\t\t> to 10.0.2.2 via r1/r1\n"),
        ),
        (
            "show route table ipv4 unicast connected | find 10.0.2",
            Some("10.0.2.0/24\t[connected(0)/0]\n\t\t> via r1/r1\n"),
        ),
        ("show route table ipv4 unicast ebgp", None),
        ("show route 198.18.7.0/24", Some("There is no route within 198.18.7.0/24.\n")),
        ("show route 11.0.0.1", Some("There is no route to 11.0.0.1.\n")),
    ] {
        assert_eq!(xorpsh(&router, command), expected.unwrap_or_default(), "{command}");
    }
    for (command, expected) in [
        (
            "show route",
            "* 10.0.2.0/24 connected 0 0 r1 10.0.2.0/24 static 1 1 10.0.1.2 via r0 * 198.18.0.0/15",
        ),
        (
            "show route 198.19.0.9",
            "* 198.19.0.0/24 static 1 1 10.0.2.3 via r1, 10.0.2.4 via r1 * 198.18.0.0/15",
        ),
        (
            "show route 198.19.0.0/16",
            "172.16.0.1 (unusable: no route to the next hop) * 198.19.2.0/24 static 1 1 blackhole",
        ),
        ("show route 10.0.2.0/24 detail", "State := backup: loses to connected on distance"),
        (
            "show route table ipv4 unicast final terse",
            "* 10.0.2.0/24 connected 0 0 r1 * 198.18.0.0/15",
        ),
        ("show route summary", "ipv4 unicast static 5 3 1"),
        ("show route admin distance", "connected 0 static 1"),
        ("show route admin distance ipv6 multicast", "ebgp 20"),
        ("show interfaces r0", "r0 up 1500 02:00:00:00:01:01 10.0.1.1/24"),
        ("show interfaces r0", "2001:db8:1::1/64 fe80::ff:fe00:101/64 Direction Packets"),
        ("show system processes", "static_routes xorp_static_routes running"),
        ("show xdp", "r0 native r1 native Routes: 5 IPv4, 3 IPv6"),
        ("show xdp counters", "r0 forwarded forwarded"),
        ("ping 10.0.2.2 count 1", "1 received"),
        ("traceroute 198.18.0.1", "1 198.18.0.1"),
    ] {
        assert_has(&squeezed(&xorpsh(&router, command)), expected);
    }
}

#[test]
fn every_show_command_prints_json_and_nothing_else() {
    let lab = lab!();
    let bgp = "protocols bgp { bgp-id 10.0.2.1; local-as 1; peer 10.0.2.2 as 2 }";
    let others =
        "protocols { bfd { }; rip interface r0 { }; ripng interface r0 { }; vrrp interface r0 { }
        ospf4 router-id 1.1.1.1; ospf6 0 router-id 1.1.1.1; isis net 49.0000.0000.0001.00 }";
    let router = boot_lab(&lab, &format!("{MORE}\n{bgp}\n{others}\nsflow collector 127.0.0.1"));
    let commands = rtrmgr_config::BUILT_IN_COMMANDS
        .iter()
        .flat_map(|file| operational::parse(file.1).unwrap());
    let word = |part: &Part| match part {
        Part::Keywords(keywords) => keywords[0].clone(),
        Part::Any(name) => match name.as_str() {
            "<protocol>" => "ospf",
            "<name>" => "r0",
            "<port>" => "9",
            _ => "198.18.0.1",
        }
        .into(),
        Part::Configured(path) if format!("{path:?}").contains("peer") => "10.0.2.2".into(),
        Part::Configured(_) => "r0".into(),
    };
    // Each order of a command's options is a command of its own, and one option at a time will do.
    let has_several_options =
        |line: &str| line.starts_with("show forwarding") && line.split(' ').count() > 5;
    for command in commands.filter(operational::Command::is_runnable) {
        let line = command.parts.iter().map(word).collect::<Vec<_>>().join(" ");
        if line.starts_with("show") && !has_several_options(&line) {
            let shown = json(&router, &line);
            assert!(shown.is_object() && shown.get("lines").is_none(), "{line}");
        }
    }
    assert_eq!(
        json(&router, "show configuration")["interfaces"]["interface"]["r0"]["vif"]["r0"]["address"]
            ["10.0.1.1"],
        json!({ "prefix-length": 24 })
    );
    assert_eq!(
        json(&router, "configure\nset fea xdp mode off\nshow | compare"),
        json!({ "changes": [{ "path": "fea xdp mode", "old": "native", "new": "off" }] })
    );
    assert_eq!(
        json(&router, "show route 2001:2::1")["routes"][0]["next_hops"][0]["gateway"],
        "2001:db8:2::2"
    );
}

#[test]
fn show_forwarding_explains_each_kind_of_destination() {
    let lab = lab!();
    let router = boot_lab(
        &lab,
        &format!(
            "{MORE} protocols static {{ route 198.19.4.0/24 next-hop 10.0.2.99; route 198.19.5.0/24 next-hop 10.0.2.255 }}"
        ),
    );
    let explained =
        |address: &str| squeezed(&xorpsh(&router, &format!("show forwarding {address}")));
    for (address, expected) in [
        (
            "198.18.0.1",
            "RIB 198.18.0.0/15 [static(1)/1] 10.0.2.2 via r1 (in use: the only route) Kernel 198.18.0.0/15 via 10.0.2.2 dev r1 proto xorp XDP maps direct table: group",
        ),
        ("198.18.0.1", "Next hop 10.0.2.2 via r1, MAC 02:00:00:00:02:02 Fast path yes"),
        (
            "2001:2::1",
            "Kernel 2001:2::/48 via 2001:db8:2::2 dev r1 proto xorp XDP maps direct table: group",
        ),
        ("198.19.0.1", "via 10.0.2.3 dev r1, via 10.0.2.4 dev r1 proto xorp"),
        ("198.19.0.1", "(a longer prefix wins)"),
        ("198.19.1.1", "172.16.0.1 (unusable: no route to the next hop) 198.18.0.0/15"),
        (
            "198.19.2.1",
            "Kernel blackhole XDP maps direct table: blackhole; trie: blackhole Fast path yes, XDP drops it",
        ),
        ("198.19.4.1", "MAC unknown Fast path no, the kernel gets it: unresolved"),
        ("198.19.5.1", "the kernel has refused our route"),
        ("10.0.2.2", "(in use: beats static on distance)"),
        ("10.0.1.1", "Fast path no, the kernel gets it: local"),
        (
            "11.0.0.1",
            "RIB no route Kernel no route XDP maps direct table: no-route; trie: no-route",
        ),
    ] {
        assert_has(&explained(address), expected);
    }
    lab.router.ip("rule del lookup local").unwrap();
    eventually("the reason", || {
        explained("198.18.0.1").contains("stands down: the policy routing rules")
    });
}

#[test]
fn show_forwarding_works_on_a_router_without_protocols() {
    let lab = lab!();
    let router = boot(&lab.router, CONFIG.split_once("protocols {").unwrap().0);
    eventually("a reply", || pings(&lab.left, "10.0.2.2"));
    eventually("the neighbour", || {
        let shown = squeezed(&xorpsh(&router, "show forwarding 10.0.2.2"));
        shown.contains("RIB no route") && shown.contains("Fast path yes")
    });
    assert_has(&try_xorpsh(&router, "show bgp peers").2, "needs the module bgp");
}

#[test]
fn show_forwarding_check_finds_what_was_changed_behind_the_routers_back() {
    let lab = lab!();
    let router = boot_lab(&lab, MORE);
    assert_eq!(
        xorpsh(&router, "show forwarding check"),
        "The RIB, the kernel and the XDP maps agree on all 8 routes.\n"
    );

    let program = bench::witness::program(router.status().unwrap().program_id).unwrap();
    let map = |name| bench::witness::map(&program, name).unwrap();
    let mut trie =
        aya::maps::LpmTrie::<_, [u8; 4], u16>::try_from(aya::maps::Map::LpmTrie(map("TRIE4")))
            .unwrap();
    trie.remove(&Key::new(24, [198, 19, 2, 0])).unwrap();
    trie.insert(&Key::new(8, [11, 0, 0, 0]), 4, 0).unwrap();
    let mut direct =
        aya::maps::Array::<_, [u8; 8]>::try_from(aya::maps::Map::Array(map("SHORT4"))).unwrap();
    direct.set(0x0c_0000 / 8, [0, 4, 0, 0, 0, 0, 0, 0], 0).unwrap();
    lab.router.ip("route replace 198.18.0.0/15 via 10.0.2.9 proto static").unwrap();

    let (code, stdout, _) = try_xorpsh(&router, "show forwarding check");
    assert_eq!(code, 1);
    assert_eq!(
        stdout,
        "0.0.0.0/0: the direct table has blackhole at 12.0.1.0, unlike the trie\n\
         11.0.0.0/8: the XDP trie has \"blackhole\" instead of nothing\n\
         198.18.0.0/15: the kernel has somebody else's route instead\n\
         198.19.2.0/24: the XDP trie has nothing instead of \"blackhole\"\n\
         Differences: 4, among 8 routes.\n"
    );
}

#[test]
fn a_listing_that_nobody_reads_holds_up_no_route_change_and_then_goes_on_in_order() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let mut table = Table::made_up(0.03);
    table.0.retain(|&prefix| !bench::lab::overlaps(prefix));
    let listed = lab.router.ask(async |xrl| {
        Feed::open(xrl).await?.add_all(&table.0).await?;
        let mut shell = lab.router.command(programs().join("xorpsh"));
        let shell = shell.args(["-c", "show route"]).stdout(std::process::Stdio::piped());
        let mut shell = Process::spawn(shell)?;
        let mut lines =
            std::io::BufRead::lines(std::io::BufReader::new(shell.0.stdout.take().unwrap()));
        lines.next().unwrap()?;
        router.commit("protocols static route 2001:2:0:1::/64 next-hop 2001:db8:2::3", "")?;
        expect_route(&lab.router, "2001:2:0:1::/64", "via 2001:db8:2::3");
        let prefixes = lines.map(|line| line.unwrap().split(' ').nth(1).unwrap().parse().unwrap());
        let listed: Vec<ipnet::IpNet> = prefixes.collect();
        settle(&router);
        assert_eq!(json(&router, "show forwarding check")["routes"], listed.len());
        Ok(listed)
    });
    let listed = listed.unwrap();
    assert!(listed.is_sorted());
    assert_eq!(listed.len(), table.0.len() + 7);
}
