//! After any run of events, the RIB and an onlooker have what a naive model says.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bgp::attributes::{Attributes, OptionalAttributes};
use bgp::config::Version;
use bgp::speaker::TcpEvent;
use bgp::wire::GracefulRestart;
use ipnet::IpNet;
use policy_eval::Filter;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::rig::*;

const ONLOOKER: Number = 9;
const CAPABLE: GracefulRestart =
    GracefulRestart { is_restarting: false, seconds: 30, preserved: [Some(true); 2] };

#[derive(Clone, Debug)]
enum Event {
    /// A prefix, a next hop and the length of the path.
    Announce(u8, Number, usize),
    Withdraw(u8),
    /// A new session, gracefully or not.
    Flap(bool),
    EndOfRib,
    Metric(Number, Option<u32>),
    Admit(bool),
    Multipath(usize),
    /// The speaker gets time for its long work, which the other events do not give it.
    Settle,
}

fn event() -> impl Strategy<Value = (Number, Event)> {
    let event = prop_oneof![
        8 => (0..4_u8, 20..23_u8, 1..3_usize).prop_map(|(a, b, c)| Event::Announce(a, b, c)),
        2 => (0..4_u8).prop_map(Event::Withdraw),
        1 => any::<bool>().prop_map(Event::Flap),
        1 => Just(Event::EndOfRib),
        2 => (20..23_u8, prop::option::of(0..2_u32)).prop_map(|(a, b)| Event::Metric(a, b)),
        1 => any::<bool>().prop_map(Event::Admit),
        1 => (1..4_usize).prop_map(Event::Multipath),
        3 => Just(Event::Settle),
    ];
    (2..5_u8, event)
}

fn prefix(number: u8) -> IpNet {
    net(&format!("20.0.{number}.0/24"))
}

#[derive(Clone, Copy)]
struct Held {
    next_hop: IpAddr,
    length: usize,
    is_stale: bool,
}

type Model = BTreeMap<(u8, Number), Held>;

fn apply(rig: &mut Rig, model: &mut Model, peer: Number, event: &Event) {
    let mut bytes = Vec::new();
    match *event {
        Event::Announce(number, next_hop, length) => {
            let attributes = Attributes::new(
                path(next_hop, &vec![peer.into(); length]),
                OptionalAttributes::default(),
            );
            bytes = rig.update(peer, &attributes, &[prefix(number)]);
            model.insert(
                (number, peer),
                Held { next_hop: address(next_hop), length, is_stale: false },
            );
        }
        Event::Withdraw(number) => {
            bgp::wire::withdraw(&mut bytes, Version::V4, &[prefix(number)]);
            model.remove(&(number, peer));
        }
        Event::Flap(is_graceful) => {
            rig.lose(peer);
            rig.establish(
                peer,
                Some(GracefulRestart { preserved: [Some(is_graceful); 2], ..CAPABLE }),
            );
            model.retain(|key, held| {
                key.1 != peer || (is_graceful && !std::mem::replace(&mut held.is_stale, true))
            });
        }
        Event::EndOfRib => {
            bgp::wire::end_of_rib(&mut bytes, Version::V4);
            model.retain(|key, held| key.1 != peer || !held.is_stale);
        }
        Event::Metric(next_hop, metric) => rig.set_metric(next_hop, metric),
        Event::Admit(admits) => {
            rig.config.neighbours.get_mut(&address(peer)).unwrap().import =
                admits.then(Filter::default);
        }
        Event::Multipath(paths) => rig.config.multipath = paths,
        Event::Settle => rig.settle(),
    }
    let id = rig.ends.values().rfind(|end| end.0.peer == address(peer)).unwrap().0;
    rig.speaker.handle_tcp(TcpEvent::Received(id, bytes.into()), rig.now);
    rig.speaker.configure(rig.config.clone(), rig.now);
}

fn check(rig: &mut Rig, model: &Model) {
    for number in 0..4 {
        let usable = model.range((number, 0)..(number + 1, 0)).filter_map(|(&(_, peer), held)| {
            rig.config.neighbours[&address(peer)].import.as_ref()?;
            let metric = rig.metrics.get(&held.next_hop).copied().unwrap_or(Some(0))?;
            Some(((held.length, metric), peer, held.next_hop))
        });
        let mut usable: Vec<_> = usable.collect();
        usable.sort();
        let equals = usable.iter().filter(|one| one.0 == usable[0].0).take(rig.config.multipath);
        let next_hops: std::collections::BTreeSet<_> = equals.map(|one| one.2).collect();
        let backup = usable.iter().map(|one| one.2).find(|hop| !next_hops.contains(hop));
        assert_eq!(
            rig.backups.get(&prefix(number)).copied().flatten(),
            backup.filter(|_| next_hops.len() == 1)
        );
        assert_eq!(
            rig.rib.get(&prefix(number)).cloned().unwrap_or_default(),
            Vec::from_iter(next_hops)
        );
        let seen = rig.far(ONLOOKER).routes.get(&prefix(number));
        let seen = seen.map(|route| (route.as_path.len() - 1, route.as_path[1].0));
        assert_eq!(seen, usable.first().map(|best| (best.0.0, best.1.into())));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 600, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_rib_and_the_peers_follow_every_change(events in prop::collection::vec(event(), 0..60)) {
        let (mut rig, mut model) = (Rig::new(&[(2, 2), (3, 3), (4, 4), (ONLOOKER, 9)]), Model::new());
        for peer in [2, 3, 4, ONLOOKER] {
            rig.establish(peer, Some(CAPABLE));
        }
        for (peer, event) in events.into_iter().chain([(2, Event::Settle)]) {
            apply(&mut rig, &mut model, peer, &event);
            if matches!(event, Event::Settle) {
                check(&mut rig, &model);
            }
        }
        rig.config.neighbours.clear();
        rig.commit();
        let report = rig.speaker.report(rig.now);
        prop_assert!(rig.rib.is_empty() && report["distinct_paths"] == 0, "{report}");
    }
}
