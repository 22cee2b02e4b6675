//! Random routes and packets: XDP against the kernel, and against a naive longest match.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bench::feed::Feed;
use bench::lab::packet::{DONT_FRAGMENT, ETHERNET_BYTES as IP, MORE_FRAGMENTS, Packet, seal};
use bench::table::{address_in, is_ordinary};
use bench::witness::{self, XDP_PASS, XDP_REDIRECT};
use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use crate::rig::{Arrival, NEIGHBOURS, Rig, Station, Version};
use crate::support::*;

/// Each prefix's next hops. None make a blackhole.
type Routes = BTreeMap<IpNet, Vec<Station>>;

fn version_of(net: IpNet) -> Version {
    if net.addr().is_ipv4() { Version::V4 } else { Version::V6 }
}

fn longest_match<T>(routes: &BTreeMap<IpNet, T>, address: IpAddr) -> Option<&T> {
    let covering = routes.iter().filter(|(net, _)| net.contains(&address));
    covering.max_by_key(|(net, _)| net.prefix_len()).map(|(_, route)| route)
}

/// A prefix within `around`. Its bits are mostly zero, so that prefixes nest and repeat.
fn prefix_in(around: IpNet, random: &mut StdRng) -> IpNet {
    let length = match random.random_range(0..4) {
        0 => around.max_prefix_len() - random.random_range(0..2),
        _ => random.random_range(around.prefix_len()..=around.max_prefix_len()),
    };
    let address = match [(); 4].map(|()| address_in(around, random)) {
        [IpAddr::V4(a), IpAddr::V4(b), ..] => (a & b).into(),
        [IpAddr::V6(a), IpAddr::V6(b), IpAddr::V6(c), IpAddr::V6(d)] => (a & b & c & d).into(),
        _ => unreachable!(),
    };
    IpNet::new(address, length).unwrap().trunc()
}

/// Waits until the kernel has exactly these routes besides the rig's own, and XDP has caught up.
fn await_routes(rig: &Rig, routes: &Routes) {
    let gateways = |(&net, hops): (&IpNet, &Vec<Station>)| {
        let mut gateways: Vec<_> = hops.iter().map(|&hop| version_of(net).station(hop)).collect();
        gateways.sort();
        (net, gateways)
    };
    let wanted: BTreeMap<_, _> = routes.iter().map(gateways).collect();
    eventually("the routes", || {
        let mut found = witness::kernel_gateways(&rig.lab.router).unwrap();
        found.retain(|net, _| !["10.1.0.0/16", "2001:db8:a::/48"].contains(&&*net.to_string()));
        found == wanted
    });
    settle(&rig.router);
}

fn statement(net: IpNet, hops: &[Station]) -> String {
    let mut hops = hops.iter().map(|&hop| version_of(net).station(hop));
    let Some(first) = hops.next() else {
        return format!("protocols static blackhole-route {net}\n");
    };
    let others: Vec<_> = hops.map(|hop| format!("qualified-next-hop {hop} metric 1")).collect();
    format!("protocols static route {net} {{ next-hop {first}; {} }}\n", others.join("; "))
}

fn far_networks() -> [IpNet; 2] {
    bench::lab::FAR_NETWORKS.map(|net| net.parse().unwrap())
}

/// Deletes and adds some static routes, and gives others new next hops.
fn churn(rig: &Rig, routes: &mut Routes, random: &mut StdRng) {
    let mut deletions = String::new();
    for (net, hops) in routes.extract_if(.., |_, _| random.random_bool(0.3)) {
        let kind = if hops.is_empty() { "blackhole-route" } else { "route" };
        deletions += &["protocols static ", kind, " ", &net.to_string(), "\n"].concat();
    }
    rig.router.commit("", &deletions).unwrap();
    let mut additions = String::new();
    for (&net, hops) in routes.iter_mut().filter(|(_, hops)| hops.len() == 1) {
        *hops = vec![*NEIGHBOURS.choose(random).unwrap()];
        additions += &statement(net, hops);
    }
    for _ in 0..60 {
        let net = prefix_in(*far_networks().choose(random).unwrap(), random);
        let count = *[0, 1, 1, 1, 1, 1, 2, 3].choose(random).unwrap();
        routes.entry(net).or_insert_with(|| {
            let hops: Vec<_> = NEIGHBOURS.sample(random, count).copied().collect();
            additions += &statement(net, &hops);
            hops
        });
    }
    rig.router.commit(&additions, "").unwrap();
    await_routes(rig, routes);
}

/// A packet that may be odd in any way, with a sender of its own. A multipath route's links differ
/// in their MTU, so its packets fit them all.
fn random_frame(number: u16, to: IpAddr, is_multipath: bool, random: &mut StdRng) -> Vec<u8> {
    let version = version_of(to.into());
    let largest = if is_multipath { 1200 } else { 1430 };
    let sizes =
        [0, 18, random.random_range(0..largest), random.random_range(largest - 100..largest)];
    let packet = Packet {
        ttl: *[0, 1, 2, 3, 64, 64, 64, 64, 64, 128, 255].choose(random).unwrap(),
        class: random.random(),
        id: random.random(),
        fragment: *[0, 0, DONT_FRAGMENT, DONT_FRAGMENT, MORE_FRAGMENTS, 77].choose(random).unwrap(),
        alert: random.random_bool(0.05),
        protocol: *[17, 17, 17, 47, 132, 253].choose(random).unwrap(),
        ..Packet::udp(version.sender(number), to, *sizes.choose(random).unwrap())
    };
    let mut frame = packet.frame();
    match random.random_range(0..20) {
        0 => frame.extend([0xee; 5]),
        1 => frame.truncate(random.random_range(IP + 1..frame.len())),
        // Any bit ahead of the addresses.
        kind @ (2 | 3) => {
            frame[random.random_range(0..IP + version.pick(12, 8))] ^=
                1 << random.random_range(0..8);
            if kind == 2 && version == Version::V4 {
                seal(&mut frame[IP..IP + 20]);
            }
        }
        _ => {}
    }
    frame
}

#[test]
fn random_routes_and_packets_come_out_the_same_with_xdp_on_and_off() {
    let rig = Rig::new(lab!(), "");
    let random = &mut StdRng::seed_from_u64(6);
    let mut routes: Routes = far_networks().map(|net| (net, vec![(2, 2)])).into();
    let (mut senders, mut fast, mut slow) = (1.., 0, 0);
    for round in 0..6 {
        churn(&rig, &mut routes, random);
        // Somebody else's routes, which only the kernel can follow.
        for around in far_networks() {
            let net = prefix_in(around, random);
            let gateway = version_of(net).station((2, 5));
            rig.lab.router.ip(&format!("route replace {net} via {gateway} metric 2000")).unwrap();
        }
        let mut groups = BTreeMap::<Vec<Station>, Vec<Vec<u8>>>::new();
        for number in senders.by_ref().take(600) {
            let near = routes.keys().copied().chain(far_networks()).choose(random).unwrap();
            let to = address_in(near, random);
            let paths = longest_match(&routes, to).filter(|hops| hops.len() > 1);
            let frame = random_frame(number, to, paths.is_some(), random);
            groups.entry(paths.cloned().unwrap_or_default()).or_default().push(frame);
        }
        let send = |(paths, frames): (&Vec<Station>, &Vec<Vec<u8>>)| {
            let mut arrivals = rig.send(frames);
            arrivals.retain(|one| !one.is_redirect());
            // Any of a route's next hops will do.
            for one in arrivals.iter_mut().filter(|one| paths.contains(&one.station())) {
                *one = Arrival { subnet: 0, frame: one.frame[12..].to_vec() };
            }
            arrivals.sort();
            arrivals
        };
        settle(&rig.router);
        let before = rig.router.kernel_forwarded().unwrap();
        let with_xdp: Vec<_> = groups.iter().flat_map(send).collect();
        fast += rig.router.count("forwarded").unwrap();
        slow += rig.router.kernel_forwarded().unwrap() - before;
        rig.set_mode("off");
        let without: Vec<_> = groups.iter().flat_map(send).collect();
        let odd = with_xdp.iter().zip(&without).find(|(with, without)| with != without);
        assert_eq!((odd, with_xdp.len()), (None, without.len()), "in round {round}");
        rig.set_mode("native");
    }
    assert!(fast > 1200 && slow > 200, "XDP forwarded {fast} and the kernel {slow}");
}

/// The first and last address of a prefix, and those next to them.
fn edges(net: IpNet) -> [IpAddr; 4] {
    use ipnet::{IpAdd, IpSub};
    match net {
        IpNet::V4(net) => {
            let (first, last) = (net.network(), net.broadcast());
            [first.saturating_sub(1), first, last, last.saturating_add(1)].map(Into::into)
        }
        IpNet::V6(net) => {
            let (first, last) = (net.network(), net.broadcast());
            [first.saturating_sub(1), first, last, last.saturating_add(1)].map(Into::into)
        }
    }
}

fn check_edges(rig: &Rig, routes: &Routes, ever: &[IpNet]) {
    let addresses: Vec<IpAddr> = ever.iter().copied().flat_map(edges).collect();
    let expected: Vec<_> = addresses
        .iter()
        .map(|&address| {
            longest_match(routes, address).filter(|_| is_ordinary(address)).map(|hops| hops[0])
        })
        .collect();
    for lookup in ["lpm-trie", "direct"] {
        rig.router.commit(&format!("fea xdp lookup {lookup}"), "").unwrap();
        let frames = addresses.iter().copied().map(bench::cost::frame);
        let results = witness::dry_run(&rig.router, frames).unwrap();
        for ((address, (action, frame)), expected) in addresses.iter().zip(results).zip(&expected) {
            let wanted = expected.map_or((XDP_PASS, (1, 1)), |hop| (XDP_REDIRECT, hop));
            assert_eq!((action, (frame[4], frame[5])), wanted, "{address} with {lookup}");
        }
    }
}

#[test]
fn both_lookups_agree_with_a_naive_longest_match_at_every_edge_after_churn() {
    let rig = Rig::new(lab!(), "");
    rig.router.commit("", "protocols static { route 198.18.0.0/15; route 2001:2::/48 }").unwrap();
    let random = &mut StdRng::seed_from_u64(7);
    let clusters =
        ["1.0.0.0/20", "64.0.0.0/3", "223.255.240.0/20", "2400::/12", "2a00:1::/40", "fd00::/100"];
    let clusters = clusters.map(|net| net.parse::<IpNet>().unwrap());
    let defaults = ["0.0.0.0/0", "::/0"].map(|net| net.parse::<IpNet>().unwrap());
    let checked = rig.lab.router.ask(async |xrl| {
        let (feed, mut routes, mut ever) = (Feed::open(xrl).await?, Routes::new(), Vec::new());
        for round in 0..4 {
            let mut changes: Vec<_> = routes.keys().copied().sample(random, routes.len() / 2);
            changes.extend((0..250).map(|_| prefix_in(*clusters.choose(random).unwrap(), random)));
            changes.extend(defaults.into_iter().filter(|_| round > 0));
            for net in changes {
                if routes.remove(&net).is_some() {
                    feed.delete(net).await?;
                } else {
                    let hop = *NEIGHBOURS[..5].choose(random).unwrap();
                    feed.add(net, version_of(net).station(hop)).await?;
                    routes.insert(net, vec![hop]);
                    ever.push(net);
                }
            }
            await_routes(&rig, &routes);
            check_edges(&rig, &routes, &ever);
        }
        Ok(ever)
    });
    let lengths: Vec<_> = checked.unwrap().iter().map(IpNet::prefix_len).collect();
    assert!([0, 31, 32, 128].iter().all(|length| lengths.contains(length)));
}
