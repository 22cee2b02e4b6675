//! Each kind of packet has the kernel's outcome.

use std::collections::BTreeSet;

use bench::lab::packet::{DONT_FRAGMENT, ETHERNET_BYTES as IP, MORE_FRAGMENTS, Packet, mac, seal};

use crate::rig::{Arrival, Rig, Version};
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    Forwarded,
    Fragmented,
    /// With ICMP, by the router.
    Answered,
    Dropped,
}
use Fate::*;

/// A frame, what XDP counts it as, and what becomes of it.
struct Case(&'static str, Vec<u8>, &'static str, Fate);

fn fate(arrivals: &[Arrival]) -> Fate {
    match arrivals {
        [] => Dropped,
        [one] if one.icmp().is_some() && one.subnet == 1 => Answered,
        [_] => Forwarded,
        _ => Fragmented,
    }
}

/// Sends each frame with XDP on and with it off.
fn compare(rig: &Rig, cases: &[Case]) {
    let send = |frame: &Vec<u8>| {
        let mut arrivals = rig.send(std::slice::from_ref(frame));
        // The kernel sends these less and less often.
        arrivals.retain(|one| !one.is_redirect());
        arrivals
    };
    let with_xdp = cases.iter().map(|Case(name, frame, outcome, _)| {
        let before = rig.router.count(outcome).unwrap();
        let arrivals = send(frame);
        let after = rig.router.counters().unwrap();
        assert!(after.get(*outcome) > Some(&before), "{name} is not {outcome}: {after:?}");
        arrivals
    });
    let with_xdp: Vec<_> = with_xdp.collect();
    rig.set_mode("off");
    for (Case(name, frame, _, expected), with_xdp) in cases.iter().zip(with_xdp) {
        let without = send(frame);
        assert_eq!(with_xdp, without, "{name}");
        assert_eq!(fate(&without), *expected, "{name}");
    }
    rig.set_mode("native");
}

fn plain(version: Version) -> Packet {
    Packet::udp(version.station((1, 2)), version.address("198.18.0.1", "2001:2::1"), 18)
}

fn changed(packet: &Packet, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut frame = packet.frame();
    change(&mut frame);
    if packet.source.is_ipv4() && frame.len() >= IP + 20 {
        seal(&mut frame[IP..IP + 20]);
    }
    frame
}

fn header_cases(version: Version) -> Vec<Case> {
    let plain = plain(version);
    let ttl = |ttl| Packet { ttl, ..plain.clone() }.frame();
    let sized = |bytes: u16, fragment| {
        let data = bytes - version.pick(28, 48);
        Packet { fragment, ..Packet::udp(plain.source, plain.destination, data) }.frame()
    };
    let length = version.pick(IP + 3, IP + 5);
    let tagged = |id: u8| [&plain.frame()[..12], &[0x81, 0, 0, id], &plain.frame()[12..]].concat();
    let to_mac = |to: [u8; 6]| changed(&plain, |frame| frame[..6].copy_from_slice(&to));
    let mut cases = vec![
        Case("plain", plain.frame(), "forwarded", Forwarded),
        Case("TTL 0", ttl(0), "expiring", Answered),
        Case("TTL 1", ttl(1), "expiring", Answered),
        Case("TTL 2", ttl(2), "forwarded", Forwarded),
        Case("TTL 255", ttl(255), "forwarded", Forwarded),
        Case("the largest", sized(1400, DONT_FRAGMENT), "forwarded", Forwarded),
        Case("too big, DF", sized(1401, DONT_FRAGMENT), "too-big", Answered),
        Case("too big", sized(1401, 0), "too-big", version.pick(Fragmented, Answered)),
        Case("a fragment", sized(100, MORE_FRAGMENTS | 9), "forwarded", Forwarded),
        Case("options", Packet { alert: true, ..plain.clone() }.frame(), "options", Forwarded),
        Case("version", changed(&plain, |frame| frame[IP] ^= 0x10), "malformed", Dropped),
        Case("too long", changed(&plain, |frame| frame[length] += 1), "malformed", Dropped),
        Case("padded", changed(&plain, |frame| frame.extend([7; 9])), "forwarded", Forwarded),
        Case("cut payload", changed(&plain, |frame| frame.truncate(56)), "malformed", Dropped),
        Case("cut header", changed(&plain, |frame| frame.truncate(30)), "malformed", Dropped),
        Case("another MAC", to_mac(mac(1, 9).0), "other-mac", Dropped),
        Case("broadcast MAC", to_mac([0xff; 6]), "other-mac", Dropped),
        Case("VLAN 5", tagged(5), "unknown-vlan", Dropped),
        Case("a priority tag", tagged(0), "forwarded", Forwarded),
    ];
    if version == Version::V4 {
        let mut wrong_sum = plain.frame();
        wrong_sum[IP + 10] ^= 1;
        cases.extend([
            Case("checksum", wrong_sum, "malformed", Dropped),
            Case("short header", changed(&plain, |frame| frame[IP] = 0x44), "malformed", Dropped),
            Case("too short", changed(&plain, |frame| frame[length] = 19), "malformed", Dropped),
            Case("no payload", changed(&plain, |frame| frame[length] = 20), "forwarded", Forwarded),
        ]);
    }
    cases
}

#[test]
fn every_kind_of_header_and_frame_has_the_kernels_outcome() {
    let rig = Rig::new(lab!(), "");
    for version in Version::BOTH {
        compare(&rig, &header_cases(version));
    }
}

#[test]
fn every_kind_of_address_has_the_kernels_outcome() {
    let more = "protocols static {
        route 0.0.0.0/0 next-hop 10.0.2.2; route ::/0 next-hop 2001:db8:2::2
        blackhole-route 198.19.0.0/24; blackhole-route 2001:2:0:1::/64
    }";
    let rig = Rig::new(lab!(), more);
    let held = "address add 169.254.0.2/32 dev eth0\naddress add 240.0.0.2/32 dev eth0
        address add 239.1.1.1/32 dev eth0 autojoin\naddress add ff0e::1/128 dev eth0 autojoin
        address add fe80::2/64 dev eth0";
    rig.lab.right.ip(held).unwrap();
    rig.lab
        .router
        .ip("address add 198.19.9.1/32 dev lo\naddress add 2001:2:0:9::1/128 dev lo")
        .unwrap();
    settle(&rig.router);
    let mut senders = 1..;
    let to = [
        ("10.0.1.1", "local", Answered),
        ("10.0.3.1", "local", Answered),
        ("198.19.9.1", "local", Answered),
        ("10.0.2.255", "local", Dropped),
        ("10.0.2.3", "forwarded", Forwarded),
        ("198.19.0.1", "blackhole", Dropped),
        ("169.254.0.2", "forwarded", Forwarded),
        ("239.1.1.1", "special-address", Dropped),
        ("240.0.0.2", "special-address", Forwarded),
        ("255.255.255.255", "special-address", Dropped),
        ("127.0.0.1", "special-address", Dropped),
        ("2001:db8:1::1", "local", Dropped),
        ("2001:db8:3::1", "local", Dropped),
        ("2001:2:0:9::1", "local", Dropped),
        ("2001:db8:2::3", "forwarded", Forwarded),
        ("2001:2:0:1::1", "blackhole", Dropped),
        ("ff0e::1", "special-address", Dropped),
        ("::1", "special-address", Dropped),
    ]
    .map(|(address, outcome, fate)| {
        let version = if address.contains(':') { Version::V6 } else { Version::V4 };
        let packet =
            Packet::udp(version.sender(senders.next().unwrap()), address.parse().unwrap(), 9);
        Case(address, packet.frame(), outcome, fate)
    });
    let from = [
        ("10.0.1.1", "source-check", Dropped),
        ("198.19.9.1", "source-check", Dropped),
        ("0.0.0.0", "special-address", Dropped),
        ("127.0.0.1", "special-address", Dropped),
        ("239.1.1.1", "special-address", Dropped),
        ("255.255.255.255", "special-address", Dropped),
        ("2001:db8:1::1", "forwarded", Forwarded),
        ("::", "special-address", Dropped),
        ("::1", "special-address", Dropped),
        ("ff0e::1", "special-address", Dropped),
        ("fe80::ff:fe00:102", "special-address", Answered),
    ]
    .map(|(address, outcome, fate)| {
        let version = if address.contains(':') { Version::V6 } else { Version::V4 };
        let packet = Packet { source: address.parse().unwrap(), ..plain(version) };
        Case(address, packet.frame(), outcome, fate)
    });
    rig.lab
        .router
        .ip(&format!("neigh replace fe80::ff:fe00:102 lladdr {} dev r0", mac(1, 2)))
        .unwrap();
    let link_local =
        Packet { destination: "fe80::ff:fe00:101".parse().unwrap(), ..plain(Version::V6) };
    let link_local = Case("link-local", link_local.frame(), "special-address", Dropped);
    compare(&rig, &to.into_iter().chain(from).chain([link_local]).collect::<Vec<_>>());
}

/// Changes a setting, and waits until the program counts `frame` as `outcome`.
fn set_and_await(rig: &Rig, (setting, value): (&str, &str), frame: &[u8], outcome: &str) {
    rig.lab.router.set(setting, value).unwrap();
    let before = rig.router.count(outcome).unwrap();
    eventually(outcome, || {
        bench::witness::dry_run(&rig.router, std::iter::once(frame.to_vec())).unwrap();
        rig.router.count(outcome).unwrap() > before
    });
}

#[test]
fn rp_filter_and_the_forwarding_switches_are_obeyed() {
    let rig = Rig::new(lab!(), NO_REPAIRS);
    let from =
        |source: &str| Packet { source: source.parse().unwrap(), ..plain(Version::V4) }.frame();
    let (routed, elsewhere, unrouted) = (from("10.1.0.1"), from("10.0.3.2"), from("10.2.0.1"));
    set_and_await(&rig, ("ipv4/conf/all/rp_filter", "2"), &unrouted, "source-check");
    compare(
        &rig,
        &[
            Case("loose, by another port", elsewhere.clone(), "forwarded", Forwarded),
            Case("loose, no way back", unrouted.clone(), "source-check", Dropped),
        ],
    );
    rig.lab.router.set("ipv4/conf/r0/rp_filter", "1").unwrap();
    set_and_await(&rig, ("ipv4/conf/all/rp_filter", "0"), &elsewhere, "source-check");
    compare(
        &rig,
        &[
            Case("strict, a neighbour", from("10.0.1.2"), "forwarded", Forwarded),
            Case("strict, routed", routed, "forwarded", Forwarded),
            Case("strict, by another port", elsewhere, "source-check", Dropped),
            Case("strict, no way back", unrouted, "source-check", Dropped),
        ],
    );
    for (version, setting) in
        [(Version::V4, "ipv4/conf/r0/forwarding"), (Version::V6, "ipv6/conf/all/forwarding")]
    {
        let frame = plain(version).frame();
        set_and_await(&rig, (setting, "0"), &frame, "forwarding-off");
        compare(&rig, &[Case(setting, frame, "forwarding-off", Dropped)]);
    }
}

#[test]
fn a_packet_that_leaves_by_its_own_link_is_forwarded_and_its_sender_redirected() {
    let more = "protocols static {
        route 198.19.0.0/24 next-hop 10.0.1.3
        interface-route 2001:2:0:1::/64 { next-hop-interface r0; next-hop-vif r0; next-hop-router fe80::3 }
    }";
    let rig = Rig::new(lab!(), more);
    for version in Version::BOTH {
        let neighbour = version.pick("10.0.1.3", "fe80::3");
        rig.lab
            .router
            .ip(&format!("neigh replace {neighbour} lladdr {} dev r0", mac(1, 3)))
            .unwrap();
        let destination = version.address("198.19.0.1", "2001:2:0:1::1");
        let frame = Packet { destination, ..plain(version) }.frame();
        assert!(rig.send(std::slice::from_ref(&frame)).iter().any(Arrival::is_redirect));
        compare(&rig, &[Case("same link", frame, "same-link", Forwarded)]);
    }
}

#[test]
fn multipath_spreads_flows_and_keeps_each_flow_and_its_fragments_on_one_path() {
    let route = |version: Version, net| {
        let [first, second, third] = [(2, 2), (2, 3), (3, 2)].map(|one| version.station(one));
        format!(
            "route {net} {{ next-hop {first}; qualified-next-hop {second} metric 1; qualified-next-hop {third} metric 1 }}"
        )
    };
    let routes =
        [route(Version::V4, "198.18.0.0/15"), route(Version::V6, "2001:2::/48")].join("\n");
    let rig = Rig::new(lab!(), "");
    rig.router.commit(&format!("protocols static {{ {routes} }}"), "").unwrap();
    let by_kernel = rig.router.kernel_forwarded().unwrap();
    for (version, net) in [(Version::V4, "198.18.0.0/15"), (Version::V6, "2001:2::/48")] {
        expect_route(&rig.lab.router, net, &format!("nexthop via {}", version.station((3, 2))));
        settle(&rig.router);
        let packet = |sender, port: u8, fragment| {
            let mut packet = Packet { source: version.sender(sender), fragment, ..plain(version) };
            packet.payload[1] = port;
            packet.frame()
        };
        let paths = |frames: &[Vec<u8>]| {
            let arrivals = rig.send(frames);
            assert_eq!(arrivals.len(), frames.len());
            arrivals.iter().map(Arrival::station).collect::<Vec<_>>()
        };
        let distinct = |frames: &[Vec<u8>]| BTreeSet::from_iter(paths(frames)).len();
        let spread = paths(&(0..300).map(|sender| packet(sender, 9, 0)).collect::<Vec<_>>());
        for path in [(2, 2), (2, 3), (3, 2)] {
            let share = spread.iter().filter(|&&one| one == path).count();
            assert!((70..130).contains(&share), "{path:?} got {share} of 300 flows");
        }
        let fragments = |sender| {
            vec![
                packet(sender, 1, MORE_FRAGMENTS),
                packet(sender, 2, MORE_FRAGMENTS | 3),
                packet(sender, 3, 6),
            ]
        };
        for sender in 0..10 {
            assert_eq!(distinct(&[fragments(sender), vec![packet(sender, 4, 0)]].concat()), 1);
        }
        for sender in 0..10 {
            // A router on the way back reports that a reply of the flow was too big.
            let flow = Packet { source: version.sender(sender), ..plain(version) };
            let reply =
                Packet { source: flow.destination, destination: flow.source, ..flow.clone() };
            let (protocol, too_big) =
                version.pick((1, [3, 4, 0, 0, 0, 0, 5, 0]), (58, [2, 0, 0, 0, 0, 0, 5, 0]));
            let payload = [&too_big, &reply.frame()[IP..]].concat();
            let error = Packet { source: version.sender(500), protocol, payload, ..flow.clone() };
            assert_eq!(distinct(&[flow.frame(), error.frame()]), 1);
        }
        let policy = format!("{}/fib_multipath_hash_policy", version.pick("ipv4", "ipv6"));
        rig.lab.router.set(&policy, "1").unwrap();
        let by_port: Vec<_> = (0..60).map(|port| packet(0, port, 0)).collect();
        eventually("ports to count", || distinct(&by_port) == 3);
        assert!((0..10).all(|sender| distinct(&fragments(sender)) == 1));
    }
    assert_eq!(rig.router.kernel_forwarded().unwrap(), by_kernel);
}
