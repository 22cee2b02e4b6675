//! Choosing paths and passing them on.

use std::time::Duration;

use bgp::attributes::{Attributes, OptionalAttributes};
use bgp::speaker::ClearMode;
use policy_eval::{AsNumber, Community, LargeCommunity, Origin, Values};
use rustbgpd_wire::{Afi, Message, RouteRefreshMessage, Safi};

use crate::rig::*;

const PREFIX: &str = "192.0.2.0/24";

#[test]
fn each_step_of_the_decision_outranks_those_after_it() {
    let plain = |next_hop| path(next_hop, &[7, 8]);
    let cases = [
        (Values { local_pref: Some(101), ..path(9, &[7, 8, 9]) }, 9, "a higher local preference"),
        (Values { origin: Origin::Incomplete, ..path(9, &[7]) }, 9, "a shorter AS path"),
        (Values { med: Some(9), ..plain(9) }, 9, "a lower origin"),
        (Values { origin: Origin::Egp, ..plain(9) }, 9, "a lower MED"),
    ];
    for (values, number, reason) in cases {
        let mut rig = Rig::established(&[(2, 7), (9, 1)]);
        rig.set_metric(9, Some(50));
        rig.announce(2, Values { origin: Origin::Egp, med: Some(5), ..plain(2) }, &[net(PREFIX)]);
        rig.announce(number, values, &[net(PREFIX)]);
        let expected =
            [format!("9 best: it has {reason}"), format!("2 backup: another has {reason}")];
        assert_eq!(rig.standings(net(PREFIX)), expected);
    }

    let mut rig = Rig::established(&[(2, 1), (3, 1), (4, 1), (9, 5)]);
    rig.set_metric(2, Some(50));
    for number in [2, 3, 4] {
        rig.announce(number, plain(number), &[net(PREFIX)]);
    }
    // The MED of another neighbouring AS is not compared.
    rig.announce(9, Values { med: Some(9), ..path(9, &[5, 8]) }, &[net(PREFIX)]);
    assert_eq!(rig.standings(net(PREFIX))[0], "9 best: it has an external peer");
    rig.lose(9);
    let standings = rig.standings(net(PREFIX));
    assert_eq!(standings[0], "3 best: it has a lower router identifier");
    assert!(standings.contains(&"2 backup: another has a nearer next hop".to_owned()));
    rig.config.multipath = 8;
    rig.commit();
    assert_eq!(rig.rib[&net(PREFIX)], [3, 4].map(address));
}

#[test]
fn attributes_change_as_they_must_between_and_within_systems() {
    let mut rig = Rig::established(&[(2, 70_000), (3, 2222), (4, 1)]);
    let values = Values {
        med: Some(5),
        local_pref: Some(500),
        communities: vec![Community(7)].into(),
        large_communities: vec![LargeCommunity([1, 2, 3])].into(),
        ..path(2, &[70_000; 300])
    };
    rig.announce(2, values.clone(), &[net(PREFIX)]);
    let inside = Values { local_pref: Some(100), ..values.clone() };
    assert_eq!(rig.far(4).routes[&net(PREFIX)].values(), inside);
    // This peer has two-byte numbers, and gets the real ones in AS4_PATH.
    let as_path = [&[OWN.asn][..], &values.as_path].concat().into();
    let outside = Values { as_path, next_hop: address(100), med: None, local_pref: None, ..values };
    assert_eq!(rig.far(3).routes[&net(PREFIX)].values(), outside);
    assert!(rig.far(2).routes.is_empty());
}

#[test]
fn well_known_communities_confine_a_route() {
    let mut rig = Rig::established(&[(2, 2), (3, 3), (4, 1)]);
    for (community, expected) in
        [(Community(1), [1, 1]), (Community::NO_EXPORT, [0, 1]), (Community::NO_ADVERTISE, [0, 0])]
    {
        rig.announce(
            2,
            Values { communities: vec![community].into(), ..path(2, &[2]) },
            &[net(PREFIX)],
        );
        assert_eq!([3, 4].map(|number| rig.far(number).routes.len()), expected);
    }
}

#[test]
fn internal_routes_pass_only_to_or_from_a_client_and_never_in_a_loop() {
    let mut rig = Rig::established(&[(2, 1), (3, 1), (4, 1)]);
    rig.announce(2, path(2, &[]), &[net(PREFIX)]);
    assert_eq!([3, 4].map(|number| rig.far(number).routes.len()), [0, 0]);
    rig.change(3, |peer| peer.client = true);
    assert_eq!([3, 4].map(|number| rig.far(number).routes.len()), [1, 0]);
    rig.change(2, |peer| peer.client = true);
    let reflected = rig.far(4).routes[&net(PREFIX)].clone();
    assert_eq!(
        (reflected.next_hop, &reflected.optional().clusters[..]),
        (address(2), &[OWN.id][..])
    );
    assert_eq!(reflected.optional().originator, Some([10, 0, 0, 2].into()));

    let other = net("198.51.100.0/24");
    let ours = Attributes::new(
        path(4, &[]),
        OptionalAttributes { originator: Some(OWN.id), ..OptionalAttributes::default() },
    );
    for attributes in [reflected, ours] {
        rig.send(4, rig.update(4, &attributes, &[other]));
        assert_eq!(rig.standings(other), ["4 rejected: it has been reflected back to us"]);
    }
    rig.announce(4, path(4, &[5, 1, 6]), &[other]);
    assert_eq!(rig.standings(other), ["4 rejected: its path holds our AS"]);
}

#[test]
fn a_slow_peer_holds_up_no_other_and_gets_only_the_latest() {
    let mut rig = Rig::established(&[(2, 2), (3, 3), (4, 4)]);
    rig.far(3).is_stuck = true;
    let networks = many(20_000);
    for length in 1..=5 {
        rig.announce(2, path(2, &vec![2; length]), &networks);
    }
    assert_eq!(rig.far(4).routes[&networks[19_999]].as_path.len(), 6);
    assert!(rig.far(3).unread.len() < 160 << 10, "{}", rig.far(3).unread.len());
    rig.far(3).is_stuck = false;
    rig.settle();
    assert!(
        rig.far(3).routes.clone() == rig.far(4).routes && rig.far(3).updates < rig.far(4).updates
    );

    rig.far(3).is_stuck = true;
    rig.wait(8 * 60 + 31, &[2, 3, 4]);
    assert_eq!(rig.last_heard(3), "8/0, closed");
}

#[test]
fn routes_are_sent_again_on_request_and_not_otherwise() {
    let mut rig = Rig::established(&[(2, 2), (3, 3)]);
    rig.announce(2, path(2, &[2]), &[net(PREFIX)]);
    rig.announce(2, Values { med: Some(1), ..path(2, &[2]) }, &[net(PREFIX)]);
    rig.commit();
    assert_eq!(rig.far(3).updates, 1);
    let request = Message::RouteRefresh(RouteRefreshMessage::new(Afi::Ipv4, Safi::Unicast));
    rig.send(3, bgp::wire::bytes(&request));
    assert_eq!(rig.far(3).updates, 2);
    assert!(rig.speaker.clear(address(2), ClearMode::Inbound, rig.now));
    rig.settle();
    assert_eq!(rig.last_heard(2), "refresh, refresh");
}

#[test]
fn changes_wait_for_the_advertisement_interval() {
    let mut rig = Rig::established(&[(2, 2), (3, 3)]);
    rig.change(3, |peer| peer.interval = Duration::from_secs(30));
    for last in 5..9 {
        rig.announce(2, path(2, &[2, last]), &[net(PREFIX)]);
    }
    assert_eq!(rig.far(3).updates, 1);
    rig.wait(30, &[]);
    assert_eq!((rig.far(3).updates, rig.far(3).routes[&net(PREFIX)].as_path[2]), (2, AsNumber(8)));
}

#[test]
fn a_route_that_has_grown_too_long_for_a_message_is_withdrawn() {
    let mut rig = Rig::established(&[(2, 2), (3, 2222)]);
    rig.announce(2, path(2, &[2]), &[net(PREFIX)]);
    rig.announce(2, path(2, &[70_000; 900]), &[net(PREFIX)]);
    assert_eq!((rig.rib.len(), rig.far(3).routes.len()), (1, 0));
}

#[test]
fn no_room_takes_down_the_peering_in_use_and_no_other() {
    let mut rig = Rig::established(&[(2, 2), (3, 3)]);
    rig.announce(2, path(2, &[2]), &[net(PREFIX)]);
    rig.announce(3, path(3, &[3, 4]), &[net(PREFIX)]);
    rig.speaker.no_room(net(PREFIX), "full");
    rig.settle();
    assert_eq!(
        (rig.last_heard(2).as_str(), &rig.rib[&net(PREFIX)][..]),
        ("6/8, closed", &[address(3)][..])
    );
}

#[test]
fn one_peer_cannot_bring_next_hops_without_end() {
    let mut rig = Rig::established(&[(2, 2)]);
    let updates = many(4100).into_iter().map(|network| {
        let values = Values { next_hop: network.addr(), ..path(2, &[2]) };
        rig.update(2, &Attributes::new(values, OptionalAttributes::default()), &[network])
    });
    rig.send(2, updates.flatten().collect());
    assert_eq!(rig.rib.len(), 4096);
}
