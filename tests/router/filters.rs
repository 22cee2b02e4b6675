//! nftables and the policy routing rules in the fast path.

use std::net::IpAddr;

use bench::lab::FAR_ADDRESSES;
use bench::lab::packet::Packet;
use bench::witness::{self, XDP_DROP, XDP_PASS, XDP_REDIRECT};
use serde_json::Value;

use crate::rig::{Rig, Version};
use crate::support::*;

pub fn nft(namespace: &Namespace, script: &str) {
    namespace.run_with_input("nft -f -", &format!("{script}\n")).unwrap();
}

/// Changes the ruleset, and waits until XDP has it.
pub fn load(router: &Router, script: &str) {
    nft(&router.namespace, script);
    // The FEA may answer one call before it hears of the change.
    settle(router);
    settle(router);
}

pub fn rules(router: &Router) -> Vec<Value> {
    json(router, "show firewall")["rules"].as_array().unwrap().clone()
}

fn chain(family: &str, hook: &str, body: &str) -> String {
    let kind = if body.contains("nat ") || body.contains("masquerade") { "nat" } else { "filter" };
    format!("table {family} t {{ chain c {{ type {kind} hook {hook} priority 0; {body}; }}; }}")
}

fn datagram(source: &str, destination: &str, [from, to]: [u16; 2]) -> Vec<u8> {
    let mut packet = Packet::udp(source.parse().unwrap(), destination.parse().unwrap(), 18);
    packet.payload[..4].copy_from_slice([from, to].map(u16::to_be_bytes).as_flattened());
    packet.frame()
}

/// What the program does with each frame if it comes in on `r0`. Nothing is sent.
fn actions(router: &Router, frames: &[Vec<u8>]) -> Vec<u32> {
    witness::dry_run(router, frames.iter().cloned())
        .unwrap()
        .into_iter()
        .map(|result| result.0)
        .collect()
}

/// The example of the manual's page on filters.
fn edge_ruleset() -> &'static str {
    let page = include_str!("../../docs/filters.md");
    page.split("```nft\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap()
}

#[test]
fn an_edge_router_with_a_stateful_input_chain_forwards_in_xdp_and_drops_what_the_kernel_would() {
    let rig = Rig::new(lab!(), "");
    // The lab's own networks take the place of the example's.
    let replacements = [
        ("eth0", "r0"),
        ("192.0.2.0/24", "10.1.0.0/16, 10.0.1.0/24"),
        ("2001:db8:100::/40", "2001:db8:a::/48, 2001:db8:1::/64"),
        ("10.0.0.0/8", "10.1.66.0/24"),
    ];
    let ruleset = replacements
        .iter()
        .fold(edge_ruleset().to_owned(), |text, (old, new)| text.replace(old, new));
    load(&rig.router, &ruleset);

    let cases = [
        (datagram("10.1.0.1", "198.18.0.1", [9, 9]), true),
        (datagram("2001:db8:a::1", "2001:2::1", [9, 9]), true),
        (datagram("10.1.66.1", "198.18.0.1", [9, 9]), false),
        (datagram("198.18.7.7", "198.18.0.1", [9, 9]), false),
        (datagram("2001:2::7", "2001:2::1", [9, 9]), false),
        (datagram("10.1.0.1", "198.18.0.1", [9, 137]), false),
        (datagram("2001:db8:a::1", "2001:2::1", [9, 445]), false),
        (datagram("10.1.0.1", "198.18.0.1", [445, 140]), true),
    ];
    let send = || cases.each_ref().map(|(frame, _)| rig.send(std::slice::from_ref(frame)));
    let (by_kernel, by_xdp) =
        (rig.router.kernel_forwarded().unwrap(), rig.router.count("forwarded").unwrap());
    let with_xdp = send();
    assert_eq!(
        with_xdp.each_ref().map(|arrivals| !arrivals.is_empty()),
        cases.each_ref().map(|case| case.1)
    );
    assert_eq!(rig.router.kernel_forwarded().unwrap(), by_kernel);
    assert_eq!(rig.router.count("forwarded").unwrap(), by_xdp + 3);
    assert_eq!(rig.router.count("dropped").unwrap(), 5);
    assert_eq!(rig.router.status().unwrap().standing_down, "");

    let shown = squeezed(&xorpsh(&rig.router, "show firewall"));
    assert_has(&shown, "1 46 0 0 ip saddr @bogons counter drop in XDP");
    assert_has(&shown, "in the kernel, because forwarded packets do not pass its hook");

    rig.set_mode("off");
    assert_eq!(send(), with_xdp);
    assert_has(
        &squeezed(&xorpsh(&rig.router, "show firewall")),
        "1 46 ip saddr @bogons counter drop in the kernel",
    );
}

#[test]
fn each_hook_filters_its_own_family_until_its_rules_go_or_are_bypassed() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let (slow, fast) = (Some(Carrier::Kernel), Some(Carrier::Xdp));
    for (rules, carriers) in [
        (chain("inet", "forward", "policy drop"), [None, None]),
        (chain("ip", "forward", "ip daddr 198.18.0.1 drop"), [None, fast]),
        (chain("ip6", "prerouting", "tcp dport 7 drop"), [fast, fast]),
        (
            chain("ip6", "postrouting", "meta l4proto icmpv6 limit rate 1000/second accept"),
            [fast, slow],
        ),
        (chain("ip", "postrouting", "oifname r1 masquerade"), [slow, fast]),
        (chain("netdev", "egress device r1", "ip6 daddr 2001:2::1 drop"), [fast, None]),
        (
            chain("inet", "forward", "policy drop") + "\nadd table inet t { flags dormant; }",
            [fast, fast],
        ),
    ] {
        rules.lines().for_each(|line| load(&router, line));
        for (address, carrier) in FAR_ADDRESSES.into_iter().zip(carriers) {
            expect_carrier(&lab, &router, address, carrier);
        }
        load(&router, "flush ruleset");
        expect_both(&lab, &router, fast);
    }

    load(&router, &chain("inet", "forward", "policy drop"));
    assert_eq!(crosses(&lab, &router, "198.18.0.1"), None);
    router.commit("fea xdp bypass-netfilter true", "").unwrap();
    assert_eq!(crosses(&lab, &router, "198.18.0.1"), fast);
    assert_has(&xorpsh(&router, "show firewall"), "because XDP bypasses netfilter");
}

#[test]
fn only_the_packets_that_reach_a_rule_which_needs_the_kernel_go_there() {
    let rig = Rig::new(lab!(), "");
    let frames =
        [[9, 1], [9, 2], [9, 3], [2, 9]].map(|ports| datagram("10.1.0.1", "198.18.0.1", ports));
    let (fast, slow) = (XDP_REDIRECT, XDP_PASS);
    for (body, expected) in [
        ("udp dport 1 drop; udp dport 1-2 log", [XDP_DROP, slow, fast, fast]),
        ("udp dport 2 reject", [fast, slow, fast, fast]),
        ("meta mark 7 udp dport 2 drop", [fast, slow, fast, fast]),
        // The limit takes a token for each packet, whatever follows it.
        ("udp sport 9 limit rate 5/second ip id 7 drop", [slow, slow, slow, fast]),
        // The last packet may be the reply to one that the rule looks at.
        ("ct state new udp dport 2 drop", [fast, slow, fast, slow]),
        ("udp dport 3 accept; udp sport 3 accept; ct state invalid drop", [slow, slow, fast, slow]),
        ("udp dport 3 accept; ct state invalid drop", [slow; 4]),
        ("oifname r2 ct state new drop", [fast; 4]),
        ("oifname r0 ct state new drop", [slow; 4]),
        // The first packet of a connection may be short, and pass the rule that this one stops at.
        ("udp length 26 accept; udp dport 2 ct state new drop", [fast, slow, fast, slow]),
    ] {
        load(&rig.router, &format!("flush ruleset\n{}", chain("ip", "forward", body)));
        assert_eq!(actions(&rig.router, &frames), expected, "{body}");
    }
    assert_has(
        &xorpsh(&rig.router, "show firewall"),
        "in the kernel, because it uses ct, which may need whole connections",
    );
}

#[test]
fn a_tracked_or_translated_connection_is_seen_whole_while_other_traffic_stays_in_xdp() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let held = "address add 198.18.0.2/32 dev lo\naddress add 198.18.0.3/32 dev lo";
    lab.right.ip(held).unwrap();
    lab.left.ip("address add 10.0.1.77/32 dev eth0").unwrap();
    let from_left = "-I 10.0.1.2 198.18.0.2";

    for (rules, target) in [
        // Only the replies meet the rule, which needs the requests to have been tracked.
        (chain("ip", "forward", "ip saddr 198.18.0.2 ct state != established drop"), from_left),
        (chain("ip", "prerouting", "ip daddr 198.18.0.2 dnat to 198.18.0.3"), from_left),
        (chain("ip", "postrouting", "ip daddr 198.18.0.2 snat to 10.0.1.77"), from_left),
    ] {
        load(&router, &format!("flush ruleset\n{rules}"));
        assert_eq!(crosses(&lab, &router, target), Some(Carrier::Kernel), "{rules}");
        assert_eq!(crosses(&lab, &router, "-I 10.0.1.2 198.18.0.1"), Some(Carrier::Xdp), "{rules}");
    }
}

#[test]
fn a_changed_element_is_in_force_in_a_large_set_and_the_rules_keep_their_counts() {
    let rig = Rig::new(lab!(), "");
    let network = |number: u32| std::net::Ipv4Addr::from(0x4000_0000 + number * 0x1300);
    let elements: Vec<_> = (0..20_000).map(|number| format!("{}/24", network(number))).collect();
    let set = format!(
        "set blocked {{ type ipv4_addr; flags interval; elements = {{ {} }}; }}",
        elements.join(", ")
    );
    load(
        &rig.router,
        &format!("table ip t {{ {set}; }}\n{}", chain("ip", "forward", "ip saddr @blocked drop")),
    );

    let from = |source: u32| {
        datagram(&IpAddr::from(source.to_be_bytes()).to_string(), "198.18.0.1", [9, 9])
    };
    let edges =
        |number| [0, 1, 256, 257].map(|offset| from(u32::from(network(number)) - 1 + offset));
    let frames: Vec<_> = (0..20_000).step_by(97).flat_map(edges).collect();
    let expected = [XDP_REDIRECT, XDP_DROP, XDP_DROP, XDP_REDIRECT].repeat(frames.len() / 4);
    assert_eq!(actions(&rig.router, &frames), expected);

    let (first, next) = (network(0), std::net::Ipv4Addr::from(u32::from(network(0)) + 256));
    load(
        &rig.router,
        &format!(
            "delete element ip t blocked {{ {first}/24 }}\nadd element ip t blocked {{ {next} }}"
        ),
    );
    assert_eq!(
        actions(&rig.router, &edges(0)),
        [XDP_REDIRECT, XDP_REDIRECT, XDP_REDIRECT, XDP_DROP]
    );
    load(&rig.router, "insert rule ip t c tcp dport 7 drop");
    assert_eq!(rules(&rig.router)[1]["xdp_packets"], frames.len() / 2 + 1);
}

#[test]
fn a_set_whose_elements_come_or_go_unannounced_costs_only_the_packets_that_it_may_hold() {
    let rig = Rig::new(lab!(), "");
    let frames = ["10.1.0.1", "10.1.0.2"].map(|source| datagram(source, "198.18.0.1", [9, 9]));
    let banned = "table ip t { set banned { type ipv4_addr; flags timeout; }; }";
    load(&rig.router, &format!("{banned}\n{}", chain("ip", "forward", "ip saddr @banned drop")));
    assert_eq!(actions(&rig.router, &frames), [XDP_REDIRECT; 2]);

    load(&rig.router, "add element ip t banned { 10.1.0.1 timeout 1h }");
    assert_eq!(actions(&rig.router, &frames), [XDP_PASS, XDP_REDIRECT]);
    load(
        &rig.router,
        "add chain ip t i { type filter hook input priority 0; }\nadd rule ip t i tcp dport 23 add @banned { ip saddr }",
    );
    assert_eq!(actions(&rig.router, &frames), [XDP_PASS; 2]);
}

#[test]
fn a_ruleset_past_the_limit_goes_to_the_kernel_whole_and_with_a_warning() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    // Each jump is a copy of its chain.
    let many = format!("table ip t {{ chain many {{ {} }}; }}", "tcp dport 7 drop; ".repeat(100));
    let jumps = format!("{} ip daddr 198.18.0.9 drop", "tcp sport 7 jump many; ".repeat(80));
    load(&router, &format!("{many}\n{}", chain("ip", "forward", &jumps)));

    let warning = "forwarded IPv4 meets more than 8000 rules";
    expect_shown(&router, warning);
    assert_has(&router.log(), &format!("fast path stands down: {warning}"));
    assert_eq!(crosses(&lab, &router, "198.18.0.1"), Some(Carrier::Kernel));
    assert!(rules(&router).iter().all(|rule| rule["reason"] == warning));

    load(&router, "flush chain ip t many");
    assert_eq!(crosses(&lab, &router, "198.18.0.1"), Some(Carrier::Xdp));
}

#[test]
fn rules_follow_their_interface_through_a_new_name_and_go_with_their_owner() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let mut owner = lab.router.command("nft");
    let mut owner = owner
        .arg("-i")
        .stdin(std::process::Stdio::piped())
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let table =
        "table ip t { flags owner; chain c { type filter hook forward priority 0; drop; }; }\n";
    std::io::Write::write_all(owner.stdin.as_mut().unwrap(), table.as_bytes()).unwrap();
    eventually("XDP to drop", || {
        !pings(&lab.left, "198.18.0.1") && router.count("dropped").unwrap() > 0
    });
    owner.wait().unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));

    // The rule is for an interface that the router does not have yet.
    load(&router, &chain("ip", "forward", "oifname r2 drop"));
    let _third = lab.third_host().unwrap();
    router.commit(THIRD_PORT, "").unwrap();
    lab.name_neighbours([(3, 2)]).unwrap();
    let frame = [datagram("10.0.1.2", "10.0.3.2", [9, 9])];
    eventually("XDP to drop", || {
        let action = actions(&router, &frame)[0];
        assert_ne!(action, XDP_REDIRECT);
        action == XDP_DROP
    });
}

#[test]
fn a_policy_routing_rule_costs_only_the_traffic_that_it_can_match() {
    let rig = Rig::new(lab!(), "");
    let router = &rig.lab.router;
    router.ip("route add default via 10.0.3.2 table 9").unwrap();
    let frames = [
        datagram("10.1.0.1", "198.18.0.1", [9, 9]),
        datagram("10.1.0.2", "198.18.0.1", [9, 53]),
        datagram("2001:db8:a::1", "2001:2::1", [9, 9]),
    ];
    let (fast, slow) = (XDP_REDIRECT, XDP_PASS);
    let expect =
        |what: &str, expected| eventually(what, || actions(&rig.router, &frames) == expected);

    for (rule, expected) in [
        ("from 10.1.0.1 lookup 9", [slow, fast, fast]),
        ("not from 10.1.0.1 lookup 9", [fast, slow, fast]),
        ("iif r0 ipproto udp dport 53 lookup 9", [fast, slow, fast]),
        ("to 198.18.0.0/24 blackhole", [slow, slow, fast]),
        ("not fwmark 1 lookup 9", [slow, slow, fast]),
    ] {
        router.ip(&format!("rule add pref 100 {rule}")).unwrap();
        expect(rule, expected);
        let subnets = frames
            .each_ref()
            .map(|frame| rig.send(std::slice::from_ref(frame)).pop().map(|one| one.subnet));
        let diverted = Some(3).filter(|_| rule.contains("lookup"));
        assert_eq!(
            subnets,
            expected.map(|action| if action == fast { Some(2) } else { diverted }),
            "{rule}"
        );
        router.ip("rule del pref 100").unwrap();
        expect("the rule to go", [fast; 3]);
    }

    // None of these can match, and the last two are how a VRF's rules are usually ordered.
    let harmless = [
        "fwmark 1 lookup 9",
        "iif r2 lookup 9",
        "oif r1 lookup 9",
        "pref 40000 lookup 9",
        "pref 32765 lookup local",
    ];
    router.ip(&harmless.map(|rule| format!("rule add {rule}")).join("\n")).unwrap();
    router.ip("rule del pref 0\nrule add pref 100 from 10.1.0.1 lookup 9").unwrap();
    expect("the last rule", [slow, fast, fast]);

    // The reverse-path check looks the source up by the rules too.
    router.ip("rule add pref 101 to 10.1.0.2 lookup 9").unwrap();
    router.set("ipv4/conf/r0/rp_filter", "1").unwrap();
    expect("the reverse path", [slow, slow, fast]);
    router.ip("rule del pref 101").unwrap();
    expect("a strict check in XDP", [slow, fast, fast]);

    router.ip("rule del pref 32766").unwrap();
    expect_shown(&rig.router, "the policy routing rules do not lead to the local table and then");
}

#[test]
fn strict_and_loose_reverse_path_rules_stay_in_xdp() {
    let rig = Rig::new(lab!(), "protocols static blackhole-route 198.19.1.0/24");
    let from = |version: Version, v4, v6| {
        datagram(version.pick(v4, v6), version.pick("198.18.0.1", "2001:2::1"), [9, 9])
    };
    let frames = [
        from(Version::V4, "10.1.0.1", ""),
        from(Version::V6, "", "2001:db8:a::1"),
        from(Version::V4, "198.18.7.7", ""),
        from(Version::V4, "198.19.1.1", ""),
    ];
    for (rule, expected) in [
        ("fib saddr . iif oif missing drop", [XDP_REDIRECT, XDP_REDIRECT, XDP_DROP, XDP_DROP]),
        ("fib saddr oif 0 drop", [XDP_REDIRECT, XDP_REDIRECT, XDP_REDIRECT, XDP_DROP]),
    ] {
        load(&rig.router, &format!("flush ruleset\n{}", chain("inet", "prerouting", rule)));
        assert_eq!(actions(&rig.router, &frames), expected, "{rule}");
    }
}

#[test]
fn show_forwarding_names_the_rule_that_decides_on_a_flow() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let body = "ip saddr 10.0.1.0/28 tcp dport { 22, 80-90 } drop comment \"no\"; udp dport 7 log; iifname r1 accept";
    load(&router, &chain("inet", "forward", body));
    lab.router.ip("rule add pref 100 from 10.0.1.77 lookup 9").unwrap();
    let explained = |flow: &str| squeezed(&xorpsh(&router, &format!("show forwarding {flow}")));
    eventually("the policy rule", || {
        explained("198.18.0.1 from 10.0.1.77")
            .contains("Decided by the policy routing rule with preference 100")
    });

    for (flow, expected) in [
        ("198.18.0.1", "Filters rules apply"),
        ("198.18.0.1 port 22", "Packet tcp from 10.0.1.2 port 49152 to port 22, in by r0"),
        (
            "198.18.0.1 from 10.0.1.9 protocol tcp port 85 interface r0",
            ": ip saddr 10.0.1.0/28 tcp dport { 22, 80-90 } drop comment \"no\" Fast path yes, XDP drops it",
        ),
        ("198.18.0.1 from 10.0.1.99 port 22", "Decided by inet t c: policy accept Fast path yes"),
        (
            "2001:2::1 protocol 17 port 7",
            "udp dport 7 log; it uses log Fast path no, the kernel gets it",
        ),
        ("10.0.1.2 from 198.18.0.1", "iifname \"r1\" accept Fast path yes"),
    ] {
        assert_has(&explained(flow), expected);
    }
    assert_eq!(json(&router, "show forwarding 198.18.0.1 port 22")["flow"]["verdict"], "drop");

    for (flow, complaint) in [
        ("from 2001:db8::1", "the source is not IPv4"),
        ("port 65536", "65536 is not a port"),
        ("protocol pigeon", "pigeon is not a protocol"),
        ("interface r9", "there is no interface r9"),
    ] {
        let (code, _, stderr) = try_xorpsh(&router, &format!("show forwarding 198.18.0.1 {flow}"));
        assert_ne!(code, 0);
        assert_has(&stderr, complaint);
    }
}

#[test]
fn a_restarted_fea_lets_nothing_through_that_the_rules_drop() {
    let retained = "fea unicast-forwarding4 forwarding-entries { retain-on-startup true; retain-on-shutdown true }";
    let rig = Rig::new(lab!(), retained);
    load(&rig.router, &chain("ip", "forward", "ip saddr 10.1.0.1 drop"));
    let frames = ["10.1.0.1", "10.1.0.2"].map(|source| datagram(source, "198.18.0.1", [9, 9]));

    let program = rig.router.status().unwrap().program_id;
    kill(rig.router.pids().unwrap()["fea"], Signal::SIGKILL);
    eventually("a new program", || {
        assert_eq!(rig.send(&frames[..1]), []);
        assert_eq!(rig.send(&frames[1..]).len(), 1);
        rig.router.status().is_ok_and(|status| ![0, program].contains(&status.program_id))
    });
    settle(&rig.router);
    assert_eq!(actions(&rig.router, &frames), [XDP_DROP, XDP_REDIRECT]);
}
