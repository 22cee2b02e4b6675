//! How adjacencies form, why they do not, and how they outlast changes.

use std::time::Duration;

use serde_json::{Value, json};

use crate::network::{BACKBONE, Chain};

for_both_versions!(
    a_mismatch_is_named,
    every_type_of_link_and_a_new_identifier_work_after_a_live_commit,
    keys_roll_over_without_losing_the_adjacency,
    a_graceful_restart_changes_no_other_routers_routes,
);

fn key(password: &str) -> Value {
    json!({ "key": { "1": { "algorithm": "hmac-sha-256", "password": password } } })
}

fn a_mismatch_is_named<const IPV6: bool>() {
    type Change<const IPV6: bool> = fn(&mut Chain<IPV6, 2>);
    let cases: [(Change<IPV6>, &str); 8] = [
        (
            |chain| chain.vif(1, BACKBONE, 0)["hello-interval"] = 3.into(),
            "hello-interval mismatch: theirs is 3, ours is 2",
        ),
        (
            |chain| chain.vif(1, BACKBONE, 0)["router-dead-interval"] = 9.into(),
            "router-dead-interval mismatch",
        ),
        (
            |chain| {
                chain.blocks[1]["area"] = json!({ "0.0.0.1": chain.blocks[1]["area"][BACKBONE] });
            },
            "area mismatch: theirs is 0.0.0.1",
        ),
        (|chain| chain.blocks[1]["router-id"] = "1.1.1.1".into(), "duplicate router identifier"),
        (
            |chain| chain.simulator.set_mtu(chain.routers[1], chain.links[0], 9000),
            "MTU mismatch: theirs is 9000, ours is 1500",
        ),
        (
            |chain| chain.simulator.set_mtu(chain.routers[0], chain.links[0], 9000),
            "MTU mismatch: theirs is 1500, ours is 9000",
        ),
        (
            |chain| chain.vif(0, BACKBONE, 0)["authentication"] = key("a"),
            "authentication mismatch: theirs is none, ours is a key",
        ),
        (
            |chain| {
                chain.vif(0, BACKBONE, 0)["authentication"] = key("a");
                chain.vif(1, BACKBONE, 0)["authentication"] = key("b");
            },
            "its key 1 is not ours",
        ),
    ];
    for (change, fault) in cases {
        let mut chain = Chain::<IPV6, 2>::new(&[BACKBONE]);
        change(&mut chain);
        chain.commit();
        let notes = chain.simulator.notes(chain.routers[0], "neighbors");
        assert!(notes.contains(fault), "{fault}: {notes}");
        assert!(
            chain
                .simulator
                .rows(chain.routers[0], "neighbors")
                .iter()
                .all(|row| row["state"] != "Full"),
            "{fault}"
        );
    }
}

fn every_type_of_link_and_a_new_identifier_work_after_a_live_commit<const IPV6: bool>() {
    let mut chain = Chain::<IPV6, 3>::new(&[BACKBONE; 2]);
    for (number, link_type) in
        ["broadcast", "p2p", "nbma", "p2m", "broadcast"].into_iter().enumerate()
    {
        for (router, other) in [(0, 2), (1, 1)] {
            chain.blocks[router]["area"][BACKBONE]["interface"]["eth0"]["link-type"] =
                link_type.into();
            let address = if IPV6 { format!("fe80::{other}") } else { format!("10.0.0.{other}") };
            chain.vif(router, BACKBONE, 0)["neighbor"] = json!({ address: {} });
        }
        chain.commit();
        chain.blocks[2]["router-id"] = format!("2.2.2.{number}").into();
        chain.commit();
        assert_eq!(
            (chain.metrics(0, 1)[0], chain.lsas(0, "router").len()),
            (Some(20), 3),
            "{link_type}"
        );
    }
}

fn keys_roll_over_without_losing_the_adjacency<const IPV6: bool>() {
    let mut chain = Chain::<IPV6, 2>::new(&[BACKBONE]);
    for router in 0..2 {
        chain.vif(router, BACKBONE, 0)["authentication"] = json!({ "key": {
            "1": { "algorithm": "hmac-sha-1", "password": "old", "end-time": "2030-01-01.00:03" },
            "2": { "algorithm": "hmac-sha-512", "password": "new", "start-time": "2030-01-01.00:02" },
        }});
    }
    chain.commit();
    chain.simulator.run_seconds(300);
    assert!(
        chain.simulator.rows(chain.routers[0], "neighbors")[0]["up_seconds"].as_u64().unwrap()
            > 300
    );

    // The sequence numbers go on growing, so the neighbour takes the new process's first packet.
    chain.simulator.run_for(Duration::from_millis(500));
    chain.simulator.restart(chain.routers[1]);
    chain.simulator.run_seconds(12);
    assert_eq!(chain.simulator.rows(chain.routers[0], "neighbors")[0]["state"], "Full");
    assert_eq!(chain.simulator.notes(chain.routers[0], "neighbors"), "");
}

fn a_graceful_restart_changes_no_other_routers_routes<const IPV6: bool>() {
    // Router 1 is the designated router of one link and the backup of the other.
    let mut chain = Chain::<IPV6, 4>::new(&["0.0.0.1", BACKBONE, BACKBONE]);
    chain.redistribute(1, "static");
    for link_type in ["broadcast", "p2p"] {
        for router in [1, 2] {
            chain.blocks[router]["area"][BACKBONE]["interface"]["eth1"]["link-type"] =
                link_type.into();
        }
        chain.commit();
        let before = chain.routers.map(|router| chain.simulator.routes(router).clone());
        chain.simulator.restart_gracefully(chain.routers[1], Duration::from_mins(2));
        for _ in 0..3000 {
            chain.simulator.run_for(Duration::from_millis(10));
            for router in [0, 2, 3] {
                assert_eq!(
                    *chain.simulator.routes(chain.routers[router]),
                    before[router],
                    "{link_type}, router {router}"
                );
            }
        }
        assert_eq!(*chain.simulator.routes(chain.routers[1]), before[1]);
        assert!(chain.lsas(0, "grace").is_empty() && chain.lsas(2, "grace").is_empty());
    }
}
