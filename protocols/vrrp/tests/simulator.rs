//! VRRP in the simulator.

#![cfg(test)]

use std::time::Duration;

use kit::simulator::{Impairments, LinkId, RouterId, Simulator, validate};
use kit::{Event, Protocol};
use serde_json::{Value, json};
use vrrp::Vrrp;

/// A block with one virtual router of both families, and these changes to the template's defaults.
fn block(changes: Value) -> Value {
    let mut vrid = json!({
        "priority": 100, "interval": 1, "preempt": true, "preempt-delay": 0, "ipv4-pseudo-header": true,
        "ip": { "10.0.0.254": { "prefix-length": 24 }, "fe80::254": { "prefix-length": 64 } },
    });
    if let (Value::Object(vrid), Value::Object(changes)) = (&mut vrid, changes) {
        vrid.extend(changes);
    }
    json!({ "interface": { "eth0": { "vif": { "eth0": { "vrid": { "7": vrid } } } } } })
}

struct Lan {
    simulator: Simulator<Vrrp>,
    routers: [RouterId; 2],
    link: LinkId,
}

impl Lan {
    fn new(changes: [Value; 2]) -> Self {
        let mut simulator = Simulator::new(1);
        let (routers, links) = simulator.add_chain();
        for (router, changes) in routers.into_iter().zip(changes) {
            simulator.configure(router, validate::<Vrrp>(block(changes)).unwrap());
        }
        Self { simulator, routers, link: links[0] }
    }

    /// How many virtual routers each router is the master of, after some milliseconds.
    fn masters_after(&mut self, milliseconds: u64) -> [usize; 2] {
        self.simulator.run_for(Duration::from_millis(milliseconds));
        self.routers.map(|router| self.simulator.virtual_routers(router).len())
    }
}

#[test]
fn the_backup_takes_over_after_three_intervals_and_gives_way_again() {
    let mut lan =
        Lan::new([json!({ "priority": 200, "interval-ms": 100 }), json!({ "interval-ms": 100 })]);
    assert_eq!(lan.masters_after(1023), [2, 0]);
    lan.simulator.set_impairments(lan.link, Impairments { loss: 1.0, ..Impairments::default() });
    assert_eq!([lan.masters_after(300), lan.masters_after(65)], [[2, 0], [2, 2]]);
    lan.simulator.set_impairments(lan.link, Impairments::default());
    assert_eq!(lan.masters_after(110), [2, 0]);
}

#[test]
fn a_stop_hands_over_and_preemption_waits_for_its_delay() {
    for (changes, expected) in [
        (json!({ "priority": 200, "preempt-delay": 20 }), [2, 0]),
        (json!({ "priority": 200, "preempt": false }), [0, 2]),
    ] {
        let mut lan = Lan::new([changes, json!({})]);
        assert_eq!(lan.masters_after(5000), [2, 0]);
        lan.simulator.call(lan.routers[0], |core, cx| _ = core.stop(cx));
        assert_eq!(lan.masters_after(620), [0, 2]);
        lan.simulator.restart(lan.routers[0]);
        assert_eq!([lan.masters_after(19_000), lan.masters_after(7000)], [[0, 2], expected]);
    }
}

#[test]
fn a_tracked_loss_lowers_the_priority_or_ends_the_mastership() {
    let track =
        json!({ "interface": { "eth1": {} }, "route": { "0.0.0.0/0": { "priority-cost": 150 } } });
    let mut lan = Lan::new([json!({ "priority": 200, "track": track }), json!({})]);
    let uplink = lan.simulator.add_link(&lan.routers[..1], Impairments::default());
    assert_eq!(lan.masters_after(10_000), [0, 2]);

    let route = Event::TrackedRoute { network: "0.0.0.0/0".parse().unwrap(), is_present: true };
    lan.simulator.call(lan.routers[0], |core, cx| core.handle(route, cx));
    assert_eq!(lan.masters_after(5000), [2, 0]);
    lan.simulator.set_link_up(uplink, false);
    assert_eq!(lan.masters_after(700), [0, 2]);
    assert!(lan.simulator.notes(lan.routers[0], "routers").contains("since eth1 is down"));
}

#[test]
fn the_owner_wins_and_a_mismatch_is_named() {
    let owned = json!({ "ip": { "10.0.0.1": { "prefix-length": 24 } } });
    let mut lan = Lan::new([owned.clone(), owned]);
    assert_eq!([lan.masters_after(1), lan.masters_after(9000)], [[1, 0]; 2]);

    for (changes, fault) in [
        (json!({ "interval": 2 }), "interval mismatch"),
        (json!({ "version": 3 }), "version mismatch"),
    ] {
        let mut lan = Lan::new([json!({}), changes]);
        lan.masters_after(10_000);
        assert!(lan.simulator.notes(lan.routers[0], "routers").contains(fault), "{fault}");
    }
}

#[test]
fn impossible_settings_are_refused() {
    let cases = [
        (json!({ "version": 2, "interval-ms": 100 }), "interval-ms needs version 3"),
        (json!({ "interval": 41 }), "at most 40.95 s"),
        (json!({ "ip": {} }), "it has no ip"),
        (
            json!({ "ip": { "224.0.0.1": { "prefix-length": 24 } } }),
            "224.0.0.1 cannot be a gateway",
        ),
    ];
    for (changes, expected) in cases {
        let error = validate::<Vrrp>(block(changes)).err().unwrap();
        assert!(error.note.contains(expected), "{error}");
    }
}
