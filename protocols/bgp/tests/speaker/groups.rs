//! Update groups: who shares one, and that no peer can tell.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bgp::config::Version;
use bgp::speaker::{ClearMode, View};
use ipnet::IpNet;
use policy_eval::{AsNumber, Block, Clause, Compiler, Definitions, Filter, Term, Values};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;

use crate::rig::*;

const PREFIX: &str = "192.0.2.0/24";

/// A policy of one term.
fn policy(clauses: &[(Block, &str, &str)]) -> Filter {
    let mut term = Term::new();
    for &(block, field, value) in clauses {
        let clause = Clause { operator: ":".to_owned(), value: value.to_owned() };
        term.entry(block).or_default().insert(field.to_owned(), clause);
    }
    let mut definitions = Definitions::default();
    definitions.statements.entry("out".to_owned()).or_default().terms =
        vec![("t".to_owned(), term)];
    Compiler::new(&definitions).filter("out").unwrap()
}

fn set_export(rig: &mut Rig, numbers: &[Number], export: Option<&Filter>) {
    for &number in numbers {
        rig.config.neighbours.get_mut(&address(number)).unwrap().export = export.cloned();
    }
    rig.commit();
}

fn report(rig: &Rig, number: Number) -> Value {
    let report = rig.speaker.report(rig.now);
    let peers = report["peers"].as_array().unwrap();
    peers.iter().find(|peer| peer["peer"] == address(number).to_string()).unwrap().clone()
}

/// The peers of each IPv4 update group.
fn groups(rig: &Rig) -> Vec<Vec<Number>> {
    let mut groups = BTreeMap::<u64, Vec<Number>>::new();
    for number in (2..100).filter(|&number| rig.config.neighbours.contains_key(&address(number))) {
        if let Some(group) = report(rig, number)["update_groups"]["ipv4"].as_u64() {
            groups.entry(group).or_default().push(number);
        }
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort();
    groups
}

#[test]
fn peers_share_a_group_unless_a_route_could_differ_between_them() {
    let mut rig = Rig::established(&[(2, 2), (3, 3), (4, 4), (5, 1), (6, 1), (7, 2222)]);
    rig.announce(2, path(2, &[2]), &[net(PREFIX)]);
    assert_eq!(groups(&rig), [vec![2, 3, 4], vec![5, 6], vec![7]]);

    let all = [2, 3, 4, 5, 6, 7];
    let only_to_4 = policy(&[(Block::To, "neighbor", "10.0.0.4"), (Block::Then, "med", "7")]);
    set_export(&mut rig, &all, Some(&only_to_4));
    assert_eq!(groups(&rig), [vec![2, 3], vec![4], vec![5, 6], vec![7]]);
    assert_eq!([3, 4].map(|number| rig.far(number).routes[&net(PREFIX)].med), [None, Some(7)]);

    set_export(&mut rig, &all, Some(&policy(&[(Block::Then, "nexthop4-var", "peer-address")])));
    assert_eq!(groups(&rig).len(), all.len());

    set_export(&mut rig, &all, Some(&policy(&[(Block::Then, "reject", "")])));
    set_export(&mut rig, &[3], None);
    assert_eq!(groups(&rig), [all]);
    assert!(all.iter().all(|&number| rig.far(number).routes.is_empty()));
}

#[test]
fn each_member_gets_our_address_in_its_own_session_as_the_next_hop() {
    let mut rig = Rig::new(&[(2, 2), (3, 3), (4, 4)]);
    let own = |number| [address(100 + number), format!("2001:db8:{number}::1").parse().unwrap()];
    for number in [2, 3, 4] {
        rig.own_addresses.insert(number, own(number));
        rig.establish(number, None);
    }
    // The long path takes an attribute length of two bytes, and the prefixes several messages.
    let (ipv4, ipv6) = (many(3000), net("2001:db8:f::/48"));
    rig.announce(2, path(2, &[70_000; 100]), &ipv4);
    rig.announce(2, Values { next_hop: "2001:db8::2".parse().unwrap(), ..path(2, &[2]) }, &[ipv6]);
    assert_eq!(groups(&rig), [[2, 3, 4]]);
    for number in [3, 4] {
        let routes = &rig.far(number).routes;
        assert!(ipv4.iter().all(|net| routes[net].next_hop == own(number)[0]));
        assert_eq!(routes[&ipv6].next_hop, own(number)[1]);
        let listed = rig.speaker.list(View::Advertised(address(number)), ipv6, None).0;
        assert_eq!(listed[0]["next_hop"], own(number)[1].to_string());
    }

    let before = rig.far(4).updates;
    rig.change(3, |peer| peer.next_hops[0] = Some(address(77)));
    assert!(ipv4.iter().all(|net| rig.far(3).routes[net].next_hop == address(77)));
    assert_eq!((rig.far(4).updates, groups(&rig)), (before, vec![vec![2, 3, 4]]));
}

#[test]
fn a_peer_that_is_sent_nothing_has_nothing_queued() {
    let mut rig = Rig::established(&[(2, 2), (3, 3)]);
    let only_short = policy(&[(Block::From, "prefix-length4", "24"), (Block::Then, "reject", "")]);
    set_export(&mut rig, &[3], Some(&only_short));
    let attributes = bgp::attributes::Attributes::new(path(2, &[2]), <_>::default());
    let (id, bytes) = (rig.ends[&0].0, rig.update(2, &attributes, &many(10_000)));
    // The speaker gets no turn in which it could work a queue off.
    rig.speaker.handle_tcp(bgp::speaker::TcpEvent::Received(id, bytes.into()), rig.now);
    assert_eq!(report(&rig, 2)["ipv4"]["accepted"], 10_000);
    assert_eq!([2, 3].map(|number| report(&rig, number)["ipv4"]["queued"].clone()), [0, 0]);
}

#[test]
fn slow_peers_leave_their_group_and_return_once_they_have_caught_up() {
    let mut rig = Rig::established(&[(2, 2), (3, 3), (4, 4), (5, 5)]);
    let networks = many(20_000);
    for number in [3, 4] {
        rig.far(number).is_stuck = true;
    }
    for length in 1..=4 {
        rig.announce(2, path(2, &vec![2; length]), &networks);
    }
    assert_eq!(groups(&rig), [[2, 5], [3, 4]]);
    assert!(rig.far(5).routes.values().all(|route| route.as_path.len() == 5));

    for (number, expected) in [(3, vec![vec![2, 3, 5], vec![4]]), (4, vec![vec![2, 3, 4, 5]])] {
        rig.far(number).is_stuck = false;
        rig.settle();
        assert_eq!(groups(&rig), expected);
        assert!(rig.far(number).routes.clone() == rig.far(5).routes);
    }
}

#[test]
fn a_latecomer_shares_the_groups_first_messages_for_a_while() {
    let mut rig = Rig::new(&[(2, 1), (3, 3), (4, 4), (5, 5)]);
    rig.establish(2, None);
    rig.announce(2, path(2, &[9]), &many(60_000));
    rig.establish(3, None);

    // A peer that reads nothing is in the group only if it has been given the group's messages.
    let come_up_stuck = |rig: &mut Rig, number| {
        rig.connect(number, false);
        rig.far(number).is_stuck = true;
        rig.open(number, None);
    };
    come_up_stuck(&mut rig, 4);
    rig.wait(31, &[]);
    come_up_stuck(&mut rig, 5);
    assert_eq!(groups(&rig), [vec![2], vec![3, 4], vec![5]]);

    for number in [4, 5] {
        rig.far(number).is_stuck = false;
        rig.settle();
        assert!(rig.far(number).routes.clone() == rig.far(3).routes);
    }
    assert_eq!((rig.far(5).routes.len(), groups(&rig)), (60_000, vec![vec![2], vec![3, 4, 5]]));
}

#[test]
fn a_refresh_reaches_only_the_peer_that_asked() {
    let mut rig = Rig::established(&[(2, 2), (3, 3), (4, 4)]);
    rig.announce(2, path(2, &[2]), &[net(PREFIX)]);
    rig.speaker.clear(address(3), ClearMode::Outbound, rig.now);
    rig.settle();
    assert_eq!([2, 3, 4].map(|number| rig.far(number).updates), [0, 2, 1]);
    assert_eq!(groups(&rig), [[2, 3, 4]]);
}

const PEERS: [(Number, u32); 6] = [(2, 2), (3, 3), (4, 4), (5, 1), (6, 1), (7, 1)];

#[derive(Clone, Debug)]
enum Event {
    /// A prefix, a next hop that may be another peer, and the length of the path.
    Announce(u8, Number, usize),
    Withdraw(u8),
    /// The session ends if it is up, and comes up otherwise.
    Toggle,
    Refresh,
    /// The peer's export policy is none, one that accepts all, or one that sets a MED.
    Export(u8),
    /// The groups' first messages are forgotten.
    Wait,
}

fn event() -> impl Strategy<Value = (Number, Event)> {
    let event = prop_oneof![
        8 => (0..3_u8, 4..9_u8, 1..3_usize).prop_map(|(a, b, c)| Event::Announce(a, b, c)),
        3 => (0..3_u8).prop_map(Event::Withdraw),
        5 => Just(Event::Toggle),
        1 => Just(Event::Refresh),
        2 => (0..3_u8).prop_map(Event::Export),
        1 => Just(Event::Wait),
    ];
    (2..8_u8, event)
}

/// What each peer has announced, and how it is exported to.
#[derive(Default)]
struct Model {
    /// The next hop and the length of the path, by prefix and peer.
    paths: BTreeMap<(IpNet, Number), (IpAddr, usize)>,
    exports: BTreeMap<Number, u8>,
    up: Vec<Number>,
}

impl Model {
    fn apply(&mut self, rig: &mut Rig, peer: Number, event: &Event) {
        let prefix = |number| many(3)[usize::from(number)];
        match (event, self.up.contains(&peer)) {
            (&Event::Announce(number, next_hop, length), true) => {
                rig.announce(peer, path(next_hop, &vec![9; length]), &[prefix(number)]);
                self.paths.insert((prefix(number), peer), (address(next_hop), length));
            }
            (&Event::Withdraw(number), true) => {
                let mut bytes = Vec::new();
                bgp::wire::withdraw(&mut bytes, Version::V4, &[prefix(number)]);
                rig.send(peer, bytes);
                self.paths.remove(&(prefix(number), peer));
            }
            (Event::Toggle, true) => {
                rig.lose(peer);
                self.up.retain(|&other| other != peer);
                self.paths.retain(|key, _| key.1 != peer);
            }
            (_, false) => {
                rig.establish(peer, None);
                self.up.push(peer);
            }
            (Event::Refresh, _) => {
                rig.speaker.clear(address(peer), ClearMode::Outbound, rig.now);
                rig.settle();
            }
            (&Event::Export(kind), _) => {
                let filters =
                    [None, Some(Filter::default()), Some(policy(&[(Block::Then, "med", "7")]))];
                set_export(rig, &[peer], filters[usize::from(kind)].as_ref());
                self.exports.insert(peer, kind);
            }
            (Event::Wait, _) => {
                rig.now += std::time::Duration::from_secs(30);
                rig.wait(1, &self.up);
            }
        }
    }

    /// The next hop, the path and the MED of each route that a peer must have.
    fn expected(&self, to: Number) -> BTreeMap<IpNet, (IpAddr, Vec<AsNumber>, Option<u32>)> {
        let export = self.exports.get(&to).copied().unwrap_or(1);
        let routes = many(3).into_iter().filter_map(|net| {
            // The external peers have the lower numbers, so those break every tie.
            let paths = self.paths.range((net, 0)..=(net, Number::MAX));
            let (&(_, from), &(next_hop, length)) =
                paths.min_by_key(|(key, one)| (one.1, key.1))?;
            let (next_hop, own) =
                if to < 5 { (address(100), &[OWN.asn][..]) } else { (next_hop, &[][..]) };
            let as_path = [own, &vec![AsNumber(9); length]].concat();
            let is_sent = export > 0 && from != to && next_hop != address(to);
            is_sent.then_some((net, (next_hop, as_path, (export == 2).then_some(7))))
        });
        routes.collect()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

    /// The rig also fails if a peer is sent the withdrawal of a route that it does not have.
    #[test]
    fn every_peer_has_its_own_routes_as_groups_split_and_merge(events in prop::collection::vec(event(), 0..70)) {
        let (mut rig, mut model) = (Rig::new(&PEERS), Model::default());
        for internal in 5..8 {
            rig.change(internal, |peer| peer.client = true);
        }
        for (peer, event) in events {
            model.apply(&mut rig, peer, &event);
            for &number in &model.up {
                let routes = rig.far(number).routes.iter();
                let routes = routes.map(|(&net, one)| (net, (one.next_hop, one.as_path.to_vec(), one.med)));
                prop_assert_eq!(routes.collect::<BTreeMap<_, _>>(), model.expected(number), "peer {}", number);
            }
        }
        for &number in &model.up {
            prop_assert_eq!(&report(&rig, number)["ipv4"]["advertised"], model.expected(number).len());
        }
        // Peers with one treatment have ended up in one group.
        let treatment = |&number: &Number| match model.exports.get(&number).copied().unwrap_or(1) {
            0 => None,
            export => Some((export, number < 5)),
        };
        let treatments: std::collections::BTreeSet<_> = model.up.iter().map(treatment).collect();
        prop_assert_eq!(groups(&rig).len(), treatments.len());
    }
}
