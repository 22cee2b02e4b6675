//! The `firewall` block and its XRLs.

use std::net::{IpAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};

use bench::lab::packet::{Packet, UDP};
use bench::lab::{FAR_ADDRESSES, RETENTION, RETENTION_NODES, Stream, left_address};

use crate::rig::{Rig, Version};
use crate::support::*;

const TCP: u8 = 6;

/// Blocks UDP port 53 in both families.
const NO_DNS: &str = "firewall {
    rule4 10 { action drop; protocol 17; destination { port-begin 53; port-end 53 } }
    rule6 10 { action drop; protocol 17; destination { port-begin 53; port-end 53 } }
}";

/// Somebody else's tables, one of which has our name in another family.
const OTHERS: &str = "table ip xorpedo { chain forward { tcp dport 1 drop; }; }
    table inet theirs { chain input { type filter hook input priority 0; tcp dport 2 drop; }; }";

/// A setting that only the last module of a commit refuses.
const LATE_FAILURE: &str = "protocols static route 10.9.0.0/16 next-hop 127.0.0.1";

/// Our table without its counts, or an empty text if there is none.
fn table(host: &Namespace) -> String {
    squeezed(&host.run("nft --stateless list table inet xorpedo").unwrap_or_default())
}

/// The handles show whether a table has been made anew.
fn other_tables(host: &Namespace) -> [String; 2] {
    ["ip xorpedo", "inet theirs"]
        .map(|name| host.run(&format!("nft --handle list table {name}")).unwrap())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    Forwarded,
    Dropped,
    Rejected,
}

/// Sends a packet from one of the left-hand host's addresses to the right-hand host.
fn fate(rig: &Rig, version: Version, sender: u16, protocol: u8, ports: [u16; 2]) -> Fate {
    let mut packet = Packet::udp(
        version.sender(sender),
        version.address(FAR_ADDRESSES[0], FAR_ADDRESSES[1]),
        32,
    );
    packet.protocol = protocol;
    packet.payload[..4].copy_from_slice(&ports.map(u16::to_be_bytes).concat());
    // The kernel answers only a packet with a good checksum, which UDP may leave out in IPv4 alone.
    if version == Version::V6 {
        let sum = udp_checksum(&packet);
        packet.payload[6..8].copy_from_slice(&sum.to_be_bytes());
    }

    match &rig.send(&[packet.frame()])[..] {
        [] => Fate::Dropped,
        [one] if one.subnet == 2 => Fate::Forwarded,
        [one] if one.subnet == 1 && one.icmp() == Some(version.pick(3, 1)) => Fate::Rejected,
        others => panic!("{others:?}"),
    }
}

fn udp_checksum(packet: &Packet) -> u16 {
    let [source, destination] = [packet.source, packet.destination].map(bench::lab::packet::octets);
    let covered =
        [&source[..], &destination, &[0, UDP], &packet.payload[4..6], &packet.payload].concat();
    !covered.as_chunks().0.iter().fold(0_u16, |sum, &word| {
        let (sum, carry) = sum.overflowing_add(u16::from_be_bytes(word));
        sum + u16::from(carry)
    })
}

#[test]
fn the_first_matching_rule_decides_with_and_without_xdp() {
    use Fate::*;
    let rig = Rig::new(lab!(), "");
    let rules = Version::BOTH.map(|version| {
        let rule = version.pick("rule4", "rule6");
        let (one, four) = (version.sender(9), version.sender(8));
        let (host, four_hosts) = version.pick((32, 30), (128, 126));
        let elsewhere = version.pick("198.19.0.0/16", "2001:2:0:1::/64");
        format!(
            "{rule} 100 {{ action drop; source {{ network {four}/{four_hosts} }} }}
            {rule} 20 {{ action pass; source {{ network {one}/{host} }} }}
            {rule} 1 {{ action none }}
            {rule} 2 {{ action drop; source {{ interface r2 }} }}
            {rule} 3 {{ action drop; destination {{ network {elsewhere} }} }}
            {rule} 30 {{ action drop; protocol 6; destination {{ port-begin 255; port-end 257 }} }}
            {rule} 40 {{ action reject; protocol 17; source {{ vif r0; port-begin 7; port-end 7 }} }}"
        )
    });
    let cases = [
        (7, UDP, [9, 9], Forwarded),
        (8, UDP, [9, 9], Dropped),
        (9, TCP, [9, 256], Forwarded),
        (11, UDP, [9, 9], Dropped),
        (12, UDP, [9, 9], Forwarded),
        (1, TCP, [256, 254], Forwarded),
        (1, TCP, [9, 255], Dropped),
        (1, TCP, [9, 257], Dropped),
        (1, TCP, [7, 258], Forwarded),
        (1, UDP, [9, 256], Forwarded),
        (1, UDP, [7, 9], Rejected),
    ];

    for mode in ["native", "off"] {
        rig.set_mode(mode);
        rig.router.commit(&format!("firewall {{ {} }}", rules.join("\n")), "").unwrap();
        for version in Version::BOTH {
            for (sender, protocol, ports, expected) in cases {
                let found = fate(&rig, version, sender, protocol, ports);
                assert_eq!(found, expected, "{mode} {version:?} {sender} {protocol} {ports:?}");
            }
        }

        // One family's change leaves the other's rule of that number alone.
        rig.router.commit("firewall rule4 100 action pass", "firewall rule6 20").unwrap();
        assert_eq!(
            Version::BOTH.map(|version| fate(&rig, version, 8, UDP, [9, 9])),
            [Forwarded, Dropped]
        );
        assert_eq!(
            Version::BOTH.map(|version| fate(&rig, version, 9, UDP, [9, 9])),
            [Forwarded, Dropped]
        );

        rig.router.commit("", "firewall").unwrap();
        assert_eq!(table(&rig.lab.router), "");
        eventually("the rules to end", || fate(&rig, Version::V6, 8, UDP, [9, 9]) == Forwarded);
    }
}

#[test]
fn the_manuals_example_becomes_the_table_that_the_manual_shows() {
    let lab = lab!();
    let blocks: Vec<_> =
        include_str!("../../docs/firewall.md").split("```").skip(1).step_by(2).collect();
    let block = |language| blocks.iter().find_map(|block| block.strip_prefix(language)).unwrap();
    let _router = boot(&lab.router, block("xorp"));
    assert_eq!(table(&lab.router), squeezed(block("nft")));
}

#[test]
fn a_failed_commit_leaves_the_old_rules_and_no_commit_touches_another_table() {
    let lab = lab!();
    lab.router.run_with_input("nft -f -", OTHERS).unwrap();
    let others = other_tables(&lab.router);
    let router = boot_lab(&lab, "");
    router.commit(&format!("{NO_DNS}\n{LATE_FAILURE}"), "").unwrap_err();
    assert_eq!(table(&lab.router), "");

    router.commit(NO_DNS, "").unwrap();
    let (before, more) = (table(&lab.router), "firewall rule4 5 action drop");
    assert_has(&before, "udp dport 53 counter drop comment \"rule6 10\"");
    let cases = [
        (format!("{more}\nfirewall rule6 10 protocol 58"), "", "needs protocol 6 (TCP) or 17"),
        (format!("{more}\n{LATE_FAILURE}"), "firewall rule6 10", "cannot be a next hop"),
        (LATE_FAILURE.into(), "firewall", "cannot be a next hop"),
    ];
    for (set, delete, reason) in cases {
        assert_has(&router.commit(&set, delete).unwrap_err().to_string(), reason);
        assert_eq!(table(&lab.router), before, "{set}");
    }

    // The FEA has forgotten those attempts too.
    router.commit("", "firewall rule6 10").unwrap();
    assert_eq!(table(&lab.router).matches("comment").count(), 1);
    drop(router);
    assert_eq!((table(&lab.router), other_tables(&lab.router)), (String::new(), others));
}

#[test]
fn the_rules_come_back_whatever_somebody_does_to_their_table() {
    let lab = lab!();
    let router = boot(&lab.router, &format!("{CONFIG}\n{NO_DNS}"));
    let before = table(&lab.router);
    for change in [
        "flush ruleset",
        "flush table inet xorpedo",
        "insert rule inet xorpedo forward accept",
        "add chain inet xorpedo forward { policy drop; }",
        "add table inet xorpedo { flags dormant; }",
        "add chain inet xorpedo more { type filter hook input priority 0; }",
        "flush ruleset; add table inet xorpedo; add chain inet xorpedo forward",
        "flush ruleset; table inet xorpedo { chain forward { type filter hook input priority 0; }; }",
    ] {
        lab.router.run_with_input("nft -f -", change).unwrap();
        eventually(&format!("the rules after {change:?}"), || table(&lab.router) == before);
    }
    assert_has(&router.log(), "so they were written again");

    // Neither other tables nor our own writing make it write again, which would change the handles.
    router.commit("firewall rule4 20 action none", "").unwrap();
    let handles = || lab.router.run("nft --stateless --handle list table inet xorpedo").unwrap();
    let before = handles();
    lab.router.run_with_input("nft -f -", OTHERS).unwrap();
    router.commit("fea xdp mode off", "").unwrap();
    assert_eq!(handles(), before);
}

/// Sends to port 53 of the right-hand host in both families while `test` runs, and expects none to arrive.
fn expect_no_dns_during<T>(lab: &Lab, test: impl FnOnce() -> T) -> T {
    let flows = FAR_ADDRESSES.map(|address| {
        let address: IpAddr = address.parse().unwrap();
        let sender = lab.left.enter(|| Ok(UdpSocket::bind((left_address(address), 0))?));
        let sender = sender.unwrap();
        sender.set_nonblocking(true).unwrap();
        (sender, lab.right.enter(|| Ok(UdpSocket::bind((address, 53))?)).unwrap())
    });
    let is_done = AtomicBool::new(false);
    let result = std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..100_000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                for (sender, receiver) in &flows {
                    // While the router does not answer for its address, the sender's buffer fills.
                    drop(sender.send_to(b"?", receiver.local_addr().unwrap()));
                }
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
        });
        let result = test();
        is_done.store(true, Ordering::Relaxed);
        result
    });
    for (_, receiver) in flows {
        receiver.set_nonblocking(true).unwrap();
        assert!(receiver.recv(&mut [0]).is_err(), "a packet reached {receiver:?}");
    }
    result
}

#[test]
fn no_blocked_packet_gets_through_while_the_fea_or_the_router_restarts() {
    let lab = lab!();
    let config = format!("{CONFIG}\n{RETENTION}\n{NO_DNS}");
    let router = expect_no_dns_during(&lab, || boot(&lab.router, &config));
    for address in FAR_ADDRESSES {
        eventually("a reply", || pings(&lab.left, address));
    }

    let others = Stream::start(&lab).unwrap();
    let router = expect_no_dns_during(&lab, || {
        let fea = router.pids().unwrap()["fea"];
        kill(fea, Signal::SIGKILL);
        eventually("a new FEA", || {
            router.pids().is_ok_and(|now| {
                now.get("fea").is_some_and(|&pid| pid != fea) && now.contains_key("static_routes")
            })
        });
        settle(&router);
        router.commit("firewall rule4 5 action none", "").unwrap();
        router.commit("", "firewall rule4 5").unwrap();
        drop(router);
        boot(&lab.router, &config)
    });
    assert_eq!(others.finish().unwrap().1, 0);

    // A configuration without a firewall ends the rules that the last run has left.
    drop(router);
    let router = boot_lab(&lab, RETENTION);
    assert_eq!(table(&lab.router), "");
    router.commit("", RETENTION_NODES).unwrap();
}

#[test]
fn the_rules_outlast_the_router_and_a_failed_boot_if_the_kernel_goes_on_forwarding() {
    let lab = lab!();
    lab.router.set("ipv4/conf/r0/forwarding", "1").unwrap();
    drop(boot(&lab.router, NO_DNS));
    let rules = table(&lab.router);
    assert_has(&rules, "rule4 10");

    // The boot puts its own rules in their place, and then takes that back.
    let config = format!("firewall rule4 5 action pass\n{LATE_FAILURE}");
    assert_has(&failed_boot(&lab.router, &config, &[], &[]), "cannot be a next hop");
    assert_eq!(table(&lab.router), rules);
}

#[test]
fn xorps_calls_edit_and_list_the_rules_one_whole_transaction_at_a_time() {
    let lab = lab!();
    let _router = boot(&lab.router, "interfaces");
    let call = |call: &str| {
        let results = lab.router.call(&format!("fea/fea_firewall/0.1/{call}"));
        results.map_or_else(|error| error.to_string(), |results| results.to_string())
    };
    let rule = |number: u32| {
        format!(
            "rule_number:u32={number}&ifname:txt=r0&vifname:txt=r0&src_network:ipv4net=10.0.0.0/8\
            &dst_network:ipv4net=0.0.0.0/0&ip_protocol:u32=6&src_port_begin:u32=1&src_port_end:u32=2\
            &dst_port_begin:u32=3&dst_port_end:u32=4"
        )
    };
    let transact = |edits: &[(&str, String)], end: &str| {
        let tid = call("start_transaction");
        for (method, args) in edits {
            assert_eq!(call(format!("{method}?{tid}&{args}").trim_end_matches('&')), "");
        }
        call(&format!("{end}_transaction?{tid}"))
    };
    let set = |method, number, action| (method, format!("{}&action:txt={action}", rule(number)));

    let edits = [
        set("add_entry4", 2, "drop"),
        set("add_entry4", 1, "pass"),
        set("replace_entry4", 2, "reject"),
    ];
    assert_eq!(transact(&edits, "commit"), "");
    let before = table(&lab.router);
    assert_eq!(transact(&[("delete_entry4", rule(1))], "abort"), "");
    assert_has(
        &transact(&[("delete_entry4", rule(1)), ("delete_entry4", rule(3))], "commit"),
        "there is no rule4 3",
    );
    assert_eq!(table(&lab.router), before);

    assert_has(&call("get_entry_list_start6"), "more:bool=false");
    let started = call("get_entry_list_start4");
    let token = started.strip_suffix("&more:bool=true").unwrap();
    assert_has(&call(&format!("get_entry_list_next6?{token}")), "no listing of IPv6 rules");
    let next = || call(&format!("get_entry_list_next4?{token}"));
    assert_eq!(next(), format!("{}&action:txt=pass&more:bool=true", rule(1)));
    assert_eq!(next(), format!("{}&action:txt=reject&more:bool=false", rule(2)));
    assert_has(&next(), "no listing");

    assert_eq!(transact(&[("delete_all_entries4", String::new())], "commit"), "");
    assert_eq!(table(&lab.router), "");
}

/// So many rules with every kind of match, which makes them as large as they can be.
fn many_rules(count: u32) -> String {
    let end = "network 2001:db8::/33; port-begin 1; port-end 2";
    let rule = |number| {
        format!(
            "rule6 {number} {{ action drop; protocol 6; source {{ interface r0; {end} }} destination {{ {end} }} }}"
        )
    };
    format!("firewall {{\n{}\n}}", (0..count).map(rule).collect::<Vec<_>>().join("\n"))
}

#[test]
fn as_many_rules_as_are_allowed_reach_the_kernel() {
    let lab = lab!();
    let router = boot(&lab.router, &format!("fea xdp mode off\n{}", many_rules(10_000)));
    let refusal = router.commit("firewall rule4 1 action drop", "").unwrap_err();
    assert_has(&refusal.to_string(), "at most 10000 rules");
    assert_eq!(table(&lab.router).matches("comment").count(), 10_000);
}

#[test]
fn check_names_the_rule_that_a_commit_would_refuse() {
    let dir = files(&[(
        "config.boot",
        &format!("{NO_DNS}\nfirewall rule6 7 {{ action drop; source port-end 9 }}"),
    )]);
    let mut rtrmgr = std::process::Command::new(programs().join("xorp_rtrmgr"));
    let output = rtrmgr.current_dir(&dir).args(["--check", "-b", "config.boot"]).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && said.starts_with("config.boot:5:"), "{said}");
    assert_has(&said, "\"firewall rule6 7\": a rule with ports needs protocol 6");
}
