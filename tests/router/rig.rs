//! A router between three hosts that send raw frames, answer nothing, and report what they get.

use std::net::IpAddr;

use bench::lab::Tap;
use bench::lab::packet::{self, ETHERNET_BYTES as IP, mac};

use crate::support::*;

/// A station's subnet and number.
pub type Station = (u8, u8);

/// The router's neighbours. It has a MAC address of its own for each, which never expires.
pub const NEIGHBOURS: [Station; 6] = [(2, 2), (2, 3), (2, 4), (2, 5), (3, 2), (1, 2)];

const MORE: &str = "interfaces interface r1 mtu 1400
protocols static { route 10.1.0.0/16 next-hop 10.0.1.2; route 2001:db8:a::/48 next-hop 2001:db8:1::2 }";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V4,
    V6,
}

impl Version {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 { v4 } else { v6 }
    }

    pub fn address(self, v4: &str, v6: &str) -> IpAddr {
        self.pick(v4, v6).parse().unwrap()
    }

    pub fn station(self, (subnet, number): Station) -> IpAddr {
        self.address(&format!("10.0.{subnet}.{number}"), &format!("2001:db8:{subnet}::{number}"))
    }

    /// One of the left-hand host's many addresses. The kernel limits its errors for each sender.
    pub fn sender(self, number: u16) -> IpAddr {
        let [high, low] = number.to_be_bytes();
        self.address(&format!("10.1.{high}.{low}"), &format!("2001:db8:a::1:{number:x}"))
    }
}

/// A frame that a host got.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival {
    pub subnet: u8,
    pub frame: Vec<u8>,
}

impl Arrival {
    /// The neighbour that it was sent to.
    pub fn station(&self) -> Station {
        (self.frame[4], self.frame[5])
    }

    /// Its ICMP type, if it has one.
    pub fn icmp(&self) -> Option<u8> {
        match self.frame[IP - 2..] {
            [0x08, 0, first, _, _, _, _, _, _, _, _, 1, ..] => {
                Some(self.frame[IP + usize::from(first & 15) * 4])
            }
            [0x86, 0xdd, _, _, _, _, _, _, 58, ..] => Some(self.frame[IP + 40]),
            _ => None,
        }
    }

    pub fn is_redirect(&self) -> bool {
        self.icmp() == Some(if self.frame[IP - 2] == 0x08 { 5 } else { 137 })
    }

    /// Blanks the number that the kernel picks at random for a packet of its own.
    fn blank_id(mut self) -> Self {
        if self.icmp().is_some() && self.frame[IP - 2] == 0x08 {
            self.frame[IP + 4..IP + 6].fill(0);
            packet::seal(&mut self.frame[IP..IP + 20]);
        }
        self
    }
}

pub struct Rig {
    pub router: Router,
    pub lab: Lab,
    _third: Namespace,
    taps: [Tap; 3],
}

impl Rig {
    pub fn new(lab: Lab, more: &str) -> Self {
        let third = lab.third_host().unwrap();
        let router = boot_lab(&lab, &format!("{THIRD_PORT}\n{MORE}\n{more}"));
        lab.name_neighbours(NEIGHBOURS).unwrap();
        lab.router.set("ipv4/icmp_ratemask", "0").unwrap();
        lab.router.set("ipv6/icmp/ratemask", "\n").unwrap();
        let hosts = [&lab.left, &lab.right, &third];
        for host in hosts {
            let held = ["10.1.0.0/16", "2001:db8:a::/48", "198.18.0.0/15", "2001:2::/48"];
            host.ip(&held.map(|net| format!("route replace local {net} dev lo")).join("\n"))
                .unwrap();
            let deaf = "table inet t { chain c { type filter hook prerouting priority -500; policy drop; }; }";
            host.run_with_input("nft -f -", deaf).unwrap();
        }
        let taps = hosts.map(|host| Tap::open(host).unwrap());
        let rig = Self { router, lab, _third: third, taps };
        rig.set_mode("native");
        rig
    }

    pub fn set_mode(&self, mode: &str) {
        self.router.commit(&format!("fea xdp mode {mode}"), "").unwrap();
        settle(&self.router);
    }

    /// Sends frames from the left-hand host, and returns all that they cause, sorted.
    pub fn send(&self, frames: &[Vec<u8>]) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        // Few enough at a time for a veth's ring.
        for some in frames.chunks(32) {
            for frame in some {
                self.taps[0].send(frame).unwrap();
            }
            // The first answer shows that the router has dealt with the frames, and each later one
            // queues behind what it sent to that host.
            for subnet in [1, 1, 2, 3] {
                self.await_answer(subnet, &mut arrivals);
            }
        }
        // The router's own discovery and multicast reports go to group addresses.
        arrivals.retain(|one: &Arrival| {
            one.frame[0] & 1 == 0 && !matches!(one.icmp(), Some(135 | 136))
        });
        let mut arrivals: Vec<_> = arrivals.into_iter().map(Arrival::blank_id).collect();
        arrivals.sort();
        arrivals
    }

    /// Asks the router for its MAC address with an ARP probe, which changes nothing in it.
    fn await_answer(&self, subnet: u8, arrivals: &mut Vec<Arrival>) {
        let (tap, own) = (&self.taps[usize::from(subnet) - 1], mac(subnet, 2).0);
        let request = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
        let probe = [&mac(subnet, 1).0[..], &own, &request, &own, &[0; 10], &[10, 0, subnet, 1]];
        tap.send(&probe.concat()).unwrap();
        eventually("the router's ARP reply", || {
            let (arp, others): (Vec<_>, Vec<_>) =
                tap.take().unwrap().into_iter().partition(|frame| frame[12..IP] == [8, 6]);
            arrivals.extend(others.into_iter().map(|frame| Arrival { subnet, frame }));
            arp.iter().any(|frame| frame[21] == 2 && frame[38..42] == [0; 4])
        });
    }
}
