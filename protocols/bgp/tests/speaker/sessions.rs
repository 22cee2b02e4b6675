//! The state machine, its timers, and graceful restart.

use std::time::Duration;

use bgp::config::SessionSettings;
use bgp::speaker::{ClearMode, TcpEvent};
use bgp::wire::{self, GracefulRestart, NegotiatedCapabilities};
use policy_eval::AsNumber;
use rustbgpd_wire::Message;

use crate::rig::*;

const CAPABLE: GracefulRestart =
    GracefulRestart { is_restarting: false, seconds: 30, preserved: [Some(true); 2] };

#[test]
fn a_session_comes_up_is_kept_alive_and_ends_after_the_hold_time() {
    let mut rig = Rig::established(&[(2, 2)]);
    assert_eq!(rig.far(2).heard, ["open", "keepalive", "end ipv4", "end ipv6"]);
    rig.wait(300, &[2]);
    let keepalives = rig.far(2).heard.len() - 4;
    assert!((10..=13).contains(&keepalives), "{keepalives}");
    rig.wait(89, &[]);
    assert_eq!(rig.last_heard(2), "keepalive, keepalive");
    rig.wait(1, &[]);
    assert_eq!(rig.last_heard(2), "4/0, closed");
}

#[test]
fn a_hold_time_of_zero_means_no_timers() {
    let mut rig = Rig::new(&[(2, 2)]);
    rig.change(2, |peer| peer.terms.hold_seconds = 0);
    rig.establish(2, None);
    assert_eq!(rig.speaker.deadline(), None);
}

#[test]
fn each_fault_in_the_handshake_gets_its_notification() {
    type Change = fn(&mut SessionSettings);
    let changes: [(Change, &str); 5] = [
        (|terms| terms.own.asn = AsNumber(9), "2/2"),
        (|terms| terms.own.id = OWN.id, "2/3"),
        (|terms| terms.own.id = [0; 4].into(), "2/3"),
        (|terms| terms.hold_seconds = 2, "2/6"),
        (|terms| terms.families = [false, true], "2/7"),
    ];
    let mut rig = Rig::new(&[(2, 1)]);
    rig.change(2, |peer| peer.terms.families = [true, false]);
    let opens = changes.map(|(change, code)| {
        let mut terms = rig.terms_of(2);
        change(&mut terms);
        (wire::open(&terms, None), code)
    });
    let (open, keepalive) = (wire::open(&rig.terms_of(2), None), wire::bytes(&Message::Keepalive));
    let with = |index: usize, byte| [&open[..index], &[byte], &open[index + 1..]].concat();
    let others = [
        (with(0, 0), "1/1"),
        (with(16, 17), "1/2"),
        (with(18, 9), "1/3"),
        (with(19, 3), "2/1"),
        (keepalive.clone(), "5/1"),
        (open.repeat(2), "5/2"),
        ([&open[..], &keepalive, &open].concat(), "5/3"),
    ];
    for (bytes, code) in opens.into_iter().chain(others) {
        rig.connect(2, false);
        rig.send(2, bytes);
        assert_eq!(rig.last_heard(2), format!("{code}, closed"));
    }
}

#[test]
fn of_two_connections_the_one_made_by_the_higher_identifier_stays() {
    for (number, ours_stays) in [(2, true), (200, false)] {
        let mut rig = Rig::new(&[(number, 2)]);
        rig.change(number, |peer| peer.passive = false);
        for id in [rig.connect(number, true), rig.connect(number, false)] {
            rig.hear(TcpEvent::Received(id, wire::open(&rig.terms_of(number), None).into()));
        }
        let has_lost = [0, 1].map(|serial| rig.ends[&serial].1.heard.contains(&"6/7".to_owned()));
        assert_eq!(has_lost, [!ours_stays, ours_stays]);
    }
}

#[test]
fn a_second_connection_cannot_displace_a_session_without_graceful_restart() {
    let mut rig = Rig::established(&[(2, 2)]);
    rig.announce(2, path(2, &[2]), &[net("192.0.2.0/24")]);
    rig.wait(5, &[]);
    rig.establish(2, None);
    assert_eq!((rig.last_heard(2).as_str(), rig.rib.len()), ("6/7, closed", 1));
}

#[test]
fn attempts_to_connect_grow_rarer_and_a_delayed_open_waits() {
    let mut rig = Rig::new(&[(2, 2)]);
    rig.change(2, |peer| (peer.passive, peer.delay_open) = (false, Duration::from_secs(5)));
    for _ in 0..127 {
        rig.hear(TcpEvent::CannotConnect(address(2), "refused".to_owned()));
        rig.wait(1, &[]);
    }
    assert!((8..=10).contains(&rig.dials), "{}", rig.dials);
    rig.connect(2, false);
    rig.wait(4, &[]);
    assert_eq!(rig.last_heard(2), "");
    rig.wait(1, &[]);
    assert_eq!(rig.last_heard(2), "open");
}

#[test]
fn a_peer_over_its_limit_is_kept_away_until_it_is_cleared() {
    let mut rig = Rig::established(&[(2, 2)]);
    rig.change(2, |peer| peer.prefix_limit = Some(2));
    rig.announce(2, path(2, &[2]), &[net("1.0.0.0/8"), net("2.0.0.0/8"), net("2.0.0.0/8")]);
    assert_eq!(rig.rib.len(), 2);
    rig.announce(2, path(2, &[2]), &[net("3.0.0.0/8")]);
    assert_eq!((rig.last_heard(2).as_str(), rig.rib.len()), ("6/1, closed", 0));
    rig.connect(2, false);
    assert_eq!(rig.last_heard(2), "closed");
    rig.speaker.clear(address(2), ClearMode::Reset, rig.now);
    rig.establish(2, None);
    assert_eq!(rig.last_heard(2), "end ipv4, end ipv6");
}

#[test]
fn a_restarting_peers_routes_stay_until_it_has_sent_them_again_or_its_time_is_up() {
    let mut rig = Rig::new(&[(2, 2), (3, 3)]);
    rig.establish(2, Some(CAPABLE));
    rig.establish(3, None);
    let both = [net("1.0.0.0/8"), net("2.0.0.0/8")];
    rig.announce(2, path(2, &[2]), &both);
    rig.lose(2);
    rig.wait(29, &[3]);
    rig.establish(2, Some(GracefulRestart { is_restarting: true, ..CAPABLE }));
    rig.announce(2, path(2, &[2]), &both[..1]);
    rig.wait(60, &[2, 3]);
    assert_eq!((rig.rib.len(), rig.far(3).updates), (2, 1));
    rig.end_of_rib(2);
    assert_eq!((rig.rib.len(), rig.far(3).routes.len()), (1, 1));
    rig.lose(2);
    rig.wait(30, &[3]);
    assert_eq!((rig.rib.len(), rig.far(3).routes.len()), (0, 0));

    // Neither a notification nor a peer that has lost its forwarding state leaves any.
    for tells in [true, false] {
        rig.establish(2, Some(CAPABLE));
        rig.announce(2, path(2, &[2]), &both);
        if tells {
            rig.send(2, wire::Notification::from(wire::Cease::Shutdown).bytes());
        } else {
            rig.wait(2, &[]);
            rig.establish(2, Some(GracefulRestart { preserved: [Some(false); 2], ..CAPABLE }));
        }
        assert_eq!(rig.rib.len(), 0);
    }
}

#[test]
fn after_our_own_restart_nothing_leaves_until_every_peer_has_finished_or_time_is_up() {
    for finishes in [true, false] {
        let mut rig = Rig::new(&[(2, 2), (3, 3)]);
        rig.config.retention = [Duration::from_secs(40); 2];
        rig.commit();
        rig.speaker.resume([true; 2]);
        rig.establish(2, Some(CAPABLE));
        rig.establish(3, Some(CAPABLE));
        let terms = SessionSettings { asn: OWN.asn, ..rig.terms_of(2) };
        let ours = NegotiatedCapabilities::negotiate(&terms, rig.far(2).open.as_ref().unwrap())
            .unwrap()
            .restart;
        assert_eq!(ours, Some(GracefulRestart { is_restarting: true, seconds: 120, ..CAPABLE }));
        rig.announce(2, path(2, &[2]), &[net("1.0.0.0/8")]);
        rig.end_of_rib(2);
        rig.wait(20, &[]);
        assert_eq!((rig.rib.len(), rig.last_heard(3).as_str()), (0, "open, keepalive"));
        if finishes {
            rig.end_of_rib(3);
        } else {
            rig.wait(10, &[]);
        }
        assert_eq!((rig.rib.len(), rig.far(3).routes.len()), (1, 1));
    }
}
