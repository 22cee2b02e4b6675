//! The simulator's links do to datagrams what they are told to, and repeat it for a seed.

#![cfg(test)]

use std::time::{Duration, Instant};

use kit::packet::{Encapsulation, Packet, Socket, SocketOptions};
use kit::routes::RouteBatch;
use kit::simulator::{Impairments, Simulator};
use kit::{Context, Event, Protocol, Version};

/// Multicasts the numbers below its configuration, and records those that it receives.
struct Counter(Vec<u8>);

impl Protocol for Counter {
    type Config = u8;

    fn new(_: Instant, _: u64) -> Self {
        Self(Vec::new())
    }

    fn configure(&mut self, count: u8, cx: &mut Context) {
        let socket = Socket {
            interface: "eth0".to_owned(),
            version: Version::V6,
            encapsulation: Encapsulation::Ip(253),
        };
        let group = "ff02::114".parse().unwrap();
        cx.set_sockets([(socket.clone(), SocketOptions { groups: [group].into(), ttl: 1 })].into());
        for number in 0..count {
            cx.send(Packet::new(socket.clone(), (group, 0).into(), vec![number]));
        }
    }

    fn handle(&mut self, event: Event, _: &mut Context) {
        if let Event::Packet(packet) = event {
            self.0.extend(packet.payload);
        }
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        None
    }

    fn has_sent_all_routes(&mut self, _: Version) -> bool {
        true
    }
}

/// What arrives of 200 datagrams within a second.
fn received(seed: u64, impairments: Impairments) -> Vec<u8> {
    let mut network = Simulator::<Counter>::new(seed);
    let [sender, member, stranger] = [(); 3].map(|()| network.add_router());
    let link = network.add_link(&[sender, member, stranger], Impairments::default());
    network.set_impairments(link, impairments);
    network.configure(member, 0);
    network.configure(sender, 200);
    network.run_for(Duration::from_secs(1));
    assert!(network.core(sender).0.is_empty() && network.core(stranger).0.is_empty());
    network.core(member).0.clone()
}

#[test]
fn a_link_loses_delays_and_reorders_as_its_impairments_say() {
    let clean = Impairments::default();
    assert_eq!(received(1, clean), (0..200).collect::<Vec<_>>());
    assert_eq!(received(1, Impairments { delay: Duration::from_secs(2), ..clean }), [0_u8; 0]);

    let lossy = received(1, Impairments { loss: 0.5, ..clean });
    assert!(lossy.is_sorted() && (70..130).contains(&lossy.len()), "{lossy:?}");

    let reordered = received(1, Impairments { jitter: Duration::from_millis(5), ..clean });
    assert!(!reordered.is_sorted() && reordered.len() == 200);
}

#[test]
fn a_seed_decides_the_whole_run() {
    let rough =
        Impairments { loss: 0.3, jitter: Duration::from_millis(5), ..Impairments::default() };
    assert_eq!(received(7, rough), received(7, rough));
    assert_ne!(received(7, rough), received(8, rough));
}
