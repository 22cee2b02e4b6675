//! Random rulesets and packets: XDP against the kernel's own nftables.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bench::lab::packet::{ETHERNET_BYTES as IP, Packet};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::filters::{load, nft, rules};
use crate::rig::{Arrival, Rig, Version};
use crate::rulesets::{Dice, ROUTES};
use crate::support::*;

/// What came out, and what each rule with a counter has counted on both paths together.
#[derive(PartialEq)]
struct Round {
    arrivals: Vec<Arrival>,
    counts: Vec<(String, u64)>,
}

/// The number of a forwarded packet.
fn id(Arrival { frame, .. }: &Arrival) -> u16 {
    let at = if frame[IP] >> 4 == 4 { IP + 4 } else { IP + 2 };
    u16::from_be_bytes([frame[at], frame[at + 1]])
}

fn forwarded(rig: &Rig, frames: &[Vec<u8>]) -> Vec<Arrival> {
    let mut arrivals = rig.send(frames);
    arrivals.retain(|one| one.subnet != 1);
    arrivals
}

fn round(rig: &Rig, frames: &[Vec<u8>], counts_exactly: bool) -> Round {
    let arrivals = forwarded(rig, frames);
    let count = |rule: &serde_json::Value| {
        let packets = rule["kernel_packets"].as_u64()? + rule["xdp_packets"].as_u64()?;
        Some((format!("{} {} {}", rule["table"], rule["chain"], rule["rule"]), packets))
    };
    let counts = rules(&rig.router).iter().filter(|_| counts_exactly).filter_map(count).collect();
    Round { arrivals, counts }
}

/// Sends the frames under each ruleset, with XDP on and then with it off. `load` loads one.
fn compare(rig: &Rig, rulesets: &[String], frames: &[Vec<u8>], load: impl Fn(&str)) {
    let run = |ruleset: &String| {
        load(ruleset);
        // The other hooks also see the router's own packets, such as its multicast reports.
        round(
            rig,
            frames,
            ["ingress", "prerouting", "postrouting"].iter().all(|hook| !ruleset.contains(hook)),
        )
    };
    let with_xdp: Vec<_> = rulesets.iter().map(run).collect();
    let counters = rig.router.counters().unwrap();
    rig.set_mode("off");

    for (ruleset, with_xdp) in rulesets.iter().zip(with_xdp) {
        let without = run(ruleset);
        let [with, by_kernel] =
            [&with_xdp, &without].map(|round| BTreeSet::from_iter(&round.arrivals));
        if let Some(odd) = with.symmetric_difference(&by_kernel).next() {
            let (frame, side) =
                (&frames[usize::from(id(odd))], if with.contains(odd) { "on" } else { "off" });
            panic!("{} comes out so only with XDP {side}, under\n{ruleset}", hex::encode(frame));
        }
        let odd =
            with_xdp.counts.iter().zip(&without.counts).find(|(with, without)| with != without);
        assert!(
            with_xdp == without,
            "the counts differ, with XDP and without: {odd:?}, under\n{ruleset}"
        );
    }

    let share = |outcome| {
        100 * counters.get(outcome).unwrap_or(&0) / (rulesets.len() * frames.len()) as u64
    };
    assert!(share("forwarded") >= 15 && share("dropped") >= 15, "{counters:?}");
    assert!((1..30).contains(&share("kernel-rule")), "{counters:?}");
}

/// `FILTER_SEED` runs these tests on other rulesets.
fn dice(seed: u64) -> Dice {
    let chosen = std::env::var("FILTER_SEED").ok().map(|seed| seed.parse().unwrap());
    Dice(StdRng::seed_from_u64(chosen.unwrap_or(seed)))
}

#[test]
fn random_nftables_rulesets_pass_and_count_the_same_packets_with_xdp_on_and_off() {
    let (rig, mut dice) = (Rig::new(lab!(), ROUTES), dice(1));
    let rulesets: Vec<_> = (0..30).map(|_| dice.ruleset()).collect();
    let frames: Vec<_> = (0..400).map(|id| dice.frame(id)).collect();
    compare(&rig, &rulesets, &frames, |ruleset| load(&rig.router, ruleset));
}

#[test]
fn random_iptables_rules_pass_and_count_the_same_packets_with_xdp_on_and_off() {
    let (rig, mut dice) = (Rig::new(lab!(), ROUTES), dice(2));
    let both = |_| Version::BOTH.map(|version| dice.iptables(version)).join("#");
    let rulesets: Vec<_> = (0..8).map(both).collect();
    let frames: Vec<_> = (0..400).map(|id| dice.frame(id)).collect();
    compare(&rig, &rulesets, &frames, |scripts| {
        for (program, script) in
            ["iptables-nft-restore", "ip6tables-nft-restore"].into_iter().zip(scripts.split('#'))
        {
            rig.lab.router.run_with_input(program, script).unwrap();
        }
        load(&rig.router, "");
    });
}

/// Sends the frames again and again while `change` is run `times` times, and returns what came out.
fn under_change(
    rig: &Rig,
    frames: &[Vec<u8>],
    times: usize,
    change: impl Fn(usize) + Sync,
) -> BTreeSet<u16> {
    let (bursts, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let changer = scope.spawn(|| {
            for time in 0..times {
                change(time);
                // On a slow machine the kernel would otherwise forward throughout.
                if time % 3 == 2 {
                    load(&rig.router, "");
                }
                let before = bursts.load(Relaxed);
                eventually("traffic", || {
                    is_done.load(Relaxed) || bursts.load(Relaxed) > before + time % 3
                });
            }
        });
        let mut passed = BTreeSet::new();
        for some in frames.chunks(64).cycle().take_while(|_| !changer.is_finished()) {
            passed.extend(forwarded(rig, some).iter().map(id));
            bursts.fetch_add(1, Relaxed);
        }
        is_done.store(true, Relaxed);
        passed
    })
}

/// A chain with hundreds of rules, of which the one at `place` drops the source 10.1.0.1.
fn long_chain(place: usize) -> String {
    let rule = |number| match number {
        _ if number == place => "add rule ip t c ip saddr 10.1.0.1 drop\n".to_owned(),
        _ if number > place => format!("add rule ip t c ip saddr 10.1.0.1 ip id {number} accept\n"),
        _ => format!("add rule ip t c ip saddr 10.1.9.{} drop\n", number % 256),
    };
    let sets = "add rule ip t c ip saddr @even drop\nadd rule ip t c ip saddr @odd drop\n";
    ["flush chain ip t c\n".into(), sets.into()].into_iter().chain((0..300).map(rule)).collect()
}

#[test]
fn a_packet_that_the_old_and_the_new_rules_both_drop_never_gets_through() {
    let rig = Rig::new(lab!(), "");
    let sets = "set even { type ipv4_addr; elements = { 10.1.0.2 }; }
        set odd { type ipv4_addr; flags interval; }";
    let table =
        format!("table ip t {{ {sets}\nchain c {{ type filter hook forward priority 0; }}; }}");
    load(&rig.router, &format!("{table}\n{}", long_chain(0)));
    let frame = |id| {
        Packet { id, ..Packet::udp(Version::V4.sender(id % 3), [198, 18, 0, 1].into(), 18) }.frame()
    };
    let frames: Vec<_> = (0..300).map(frame).collect();

    let passed = under_change(&rig, &frames, 40, |time| {
        // One source moves from set to set, and the rule for the other from block to block.
        let [from, to] = if time % 2 == 0 { ["even", "odd"] } else { ["odd", "even"] };
        let moved = format!(
            "delete element ip t {from} {{ 10.1.0.2 }}\nadd element ip t {to} {{ 10.1.0.2 }}\n"
        );
        let rules = if time % 3 == 0 { long_chain(time * 97 % 300) } else { String::new() };
        nft(&rig.lab.router, &(moved + &rules));
    });
    assert!(passed.len() > 50 && passed.iter().all(|id| id % 3 == 0), "{passed:?}");
    assert!(rig.router.count("dropped").unwrap() > 200, "{:?}", rig.router.counters());
}

#[test]
fn random_rulesets_that_replace_each_other_under_traffic_pass_nothing_that_all_drop() {
    let (rig, mut dice) = (Rig::new(lab!(), ROUTES), dice(3));
    let frames: Vec<_> = (0..256).map(|id| dice.frame(id)).collect();
    let scripts = [(); 3].map(|()| dice.forward_rules());
    load(&rig.router, &dice.empty_forward_table());

    rig.set_mode("off");
    let mut allowed = BTreeSet::new();
    for script in &scripts {
        nft(&rig.lab.router, script);
        allowed.extend(forwarded(&rig, &frames).iter().map(id));
    }
    assert!((20..230).contains(&allowed.len()), "{} of the frames pass", allowed.len());

    rig.set_mode("native");
    let passed = under_change(&rig, &frames, 30, |time| nft(&rig.lab.router, &scripts[time % 3]));
    assert_eq!(passed.difference(&allowed).next(), None, "under\n{}", scripts.join("\n"));
    assert!(!passed.is_empty() && rig.router.count("dropped").unwrap() > 0);
}
