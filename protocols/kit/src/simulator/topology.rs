//! The virtual links, the virtual clock, and the inputs that are on their way.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use xrl_interfaces::mirror::{Address, Interface, Vif};

use crate::packet::Packet;
use crate::tcp::TcpEvent;
use crate::{Interfaces, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouterId(pub(super) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(usize);

impl LinkId {
    /// The name of the link's interface, which is the same on each of its routers.
    pub fn interface(self) -> String {
        format!("eth{}", self.0)
    }
}

/// What a link does to its packets.
#[derive(Clone, Copy, Debug)]
pub struct Impairments {
    /// The chance, from 0 to 1, that a packet is lost. TCP sends it again, and so is delayed.
    pub loss: f64,
    pub delay: Duration,
    /// The most that is added at random to each packet's delay. This reorders datagrams.
    pub jitter: Duration,
}

impl Default for Impairments {
    fn default() -> Self {
        Self { loss: 0.0, delay: Duration::from_millis(1), jitter: Duration::ZERO }
    }
}

pub(super) struct Link {
    pub routers: Vec<RouterId>,
    pub impairments: Impairments,
    pub is_up: bool,
}

pub(super) enum Input {
    Timer,
    /// A datagram, after the address that it was sent to.
    Packet((IpAddr, Packet)),
    Tcp(TcpEvent),
}

/// A time, and a serial number that keeps the inputs of one instant in order.
type Slot = (Instant, u64);

pub(super) struct Topology {
    pub now: Instant,
    random: StdRng,
    links: Vec<Link>,
    inputs: BTreeMap<Slot, (RouterId, Input)>,
    serial: u64,
    /// Where each router's timer is among the inputs.
    timers: BTreeMap<RouterId, Slot>,
}

impl Topology {
    pub(super) fn new(seed: u64) -> Self {
        let (links, inputs, timers) = Default::default();
        Self {
            now: Instant::now(),
            random: StdRng::seed_from_u64(seed),
            links,
            inputs,
            serial: 0,
            timers,
        }
    }

    pub(super) fn next_seed(&mut self) -> u64 {
        self.random.random()
    }

    pub(super) fn add_link(&mut self, routers: &[RouterId], impairments: Impairments) -> LinkId {
        self.links.push(Link { routers: routers.to_vec(), impairments, is_up: true });
        LinkId(self.links.len() - 1)
    }

    pub(super) fn link(&self, link: LinkId) -> &Link {
        &self.links[link.0]
    }

    pub(super) fn link_mut(&mut self, link: LinkId) -> &mut Link {
        &mut self.links[link.0]
    }

    fn links_of(&self, router: RouterId) -> impl Iterator<Item = LinkId> {
        let all = (0..self.links.len()).map(LinkId);
        all.filter(move |&link| self.link(link).routers.contains(&router))
    }

    /// The link behind one of a router's interfaces, if it is up.
    pub(super) fn link_named(&self, router: RouterId, interface: &str) -> Option<LinkId> {
        let index = interface.strip_prefix("eth")?.parse().ok()?;
        let link: &Link = self.links.get::<usize>(index)?;
        (link.is_up && link.routers.contains(&router)).then_some(LinkId(index))
    }

    /// The router that has an IPv4 address on a link that is up and that `router` is on.
    pub(super) fn neighbour(
        &self,
        router: RouterId,
        address: IpAddr,
    ) -> Option<(LinkId, RouterId)> {
        self.links_of(router).filter(|&link| self.link(link).is_up).find_map(|link| {
            let mut routers = self.link(link).routers.iter().copied();
            Some((link, routers.find(|&other| self.address(other, link, Version::V4) == address)?))
        })
    }

    pub(super) fn address(&self, router: RouterId, link: LinkId, version: Version) -> IpAddr {
        let position = self.link(link).routers.iter().take_while(|&&one| one != router).count();
        let host = u8::try_from(position + 1).unwrap_or(u8::MAX);
        let [.., high, low] = link.0.to_be_bytes();
        match version {
            Version::V4 => Ipv4Addr::new(10, high, low, host).into(),
            Version::V6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host.into()).into(),
        }
    }

    pub(super) fn interfaces(&self, router: RouterId) -> Interfaces {
        let interface = |link: LinkId| {
            let addresses = [(Version::V4, 24), (Version::V6, 64)].map(|(version, prefix_len)| {
                let settings = Address { enabled: true, prefix_len, ..Address::default() };
                (self.address(router, link, version), settings)
            });
            let vif = Vif {
                enabled: true,
                multicast: true,
                addresses: addresses.into(),
                ..Vif::default()
            };
            let interface = Interface {
                enabled: true,
                no_carrier: !self.link(link).is_up,
                mtu: 1500,
                index: u32::try_from(link.0 + 1).unwrap_or(u32::MAX),
                vifs: [(link.interface(), vif)].into(),
                ..Interface::default()
            };
            (link.interface(), interface)
        };
        Interfaces(self.links_of(router).map(interface).collect())
    }

    pub(super) fn loses_packet(&mut self, link: LinkId) -> bool {
        self.random.random::<f64>() < self.link(link).impairments.loss
    }

    /// When a packet that is sent now gets to the far end of a link.
    pub(super) fn arrival_time(&mut self, link: LinkId) -> Instant {
        let Impairments { delay, jitter, .. } = self.link(link).impairments;
        self.now + delay + jitter.mul_f64(self.random.random())
    }

    pub(super) fn schedule(&mut self, at: Instant, router: RouterId, input: Input) {
        self.serial += 1;
        self.inputs.insert((at, self.serial), (router, input));
    }

    pub(super) fn set_timer(&mut self, router: RouterId, deadline: Option<Instant>) {
        if let Some(old) = self.timers.remove(&router) {
            self.inputs.remove(&old);
        }
        if let Some(at) = deadline.map(|at| at.max(self.now)) {
            self.schedule(at, router, Input::Timer);
            self.timers.insert(router, (at, self.serial));
        }
    }

    pub(super) fn discard_inputs(&mut self, router: RouterId) {
        self.inputs.retain(|_, (receiver, _)| *receiver != router);
    }

    /// Moves the clock to the next input and returns it, or moves it to `end` if that comes first.
    pub(super) fn next_input(&mut self, end: Instant) -> Option<(RouterId, Input)> {
        let next = self.inputs.first_entry().filter(|entry| entry.key().0 <= end);
        self.now = next.as_ref().map_or(end, |entry| entry.key().0);
        Some(next?.remove())
    }
}
