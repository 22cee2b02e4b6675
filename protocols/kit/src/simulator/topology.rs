//! The virtual links, the virtual clock, and the inputs that are on their way.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant, SystemTime};

use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use xrl_interfaces::mirror::{Address, Interface, Vif};

use crate::frame::{Frame, Mac};
use crate::packet::Packet;
use crate::tcp::TcpEvent;
use crate::{Interfaces, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouterId(pub(super) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(usize);

impl RouterId {
    /// The routers are numbered from 0, in the order in which they were added.
    pub fn index(self) -> usize {
        self.0
    }
}

impl LinkId {
    /// The link's subnet of a family. For IPv6 it is the global one.
    pub fn subnet(self, version: Version) -> IpNet {
        let [.., high, low] = self.0.to_be_bytes();
        let ipv6 = Ipv6Addr::new(0x2001, 0xdb8, u16::from_be_bytes([high, low]), 0, 0, 0, 0, 0);
        match version {
            Version::V4 => IpNet::new_assert(Ipv4Addr::new(10, high, low, 0).into(), 24),
            Version::V6 => IpNet::new_assert(ipv6.into(), 64),
        }
    }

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
    /// The routers whose MTU on the link is not 1500.
    pub mtus: BTreeMap<RouterId, u32>,
}

pub(super) enum Input {
    Timer,
    Packet(Packet),
    Frame(Frame),
    Tcp(TcpEvent),
}

/// A time, and a serial number that keeps the inputs of one instant in order.
type Slot = (Instant, u64);

pub(super) struct Topology {
    pub now: Instant,
    start: Instant,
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
        let now = Instant::now();
        Self {
            now,
            start: now,
            random: StdRng::seed_from_u64(seed),
            links,
            inputs,
            serial: 0,
            timers,
        }
    }

    /// The virtual time of day, which starts at 2030-01-01 00:00 UTC.
    pub(super) fn wall_clock(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_hours(525_960) + (self.now - self.start)
    }

    pub(super) fn next_seed(&mut self) -> u64 {
        self.random.random()
    }

    pub(super) fn add_link(&mut self, routers: &[RouterId], impairments: Impairments) -> LinkId {
        let mtus = BTreeMap::new();
        self.links.push(Link { routers: routers.to_vec(), impairments, is_up: true, mtus });
        LinkId(self.links.len() - 1)
    }

    pub(super) fn link(&self, link: LinkId) -> &Link {
        &self.links[link.0]
    }

    pub(super) fn link_mut(&mut self, link: LinkId) -> &mut Link {
        &mut self.links[link.0]
    }

    pub(super) fn links_of(&self, router: RouterId) -> impl Iterator<Item = LinkId> {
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

    /// The last byte of a router's addresses on a link.
    fn host(&self, router: RouterId, link: LinkId) -> u8 {
        let position = self.link(link).routers.iter().take_while(|&&one| one != router).count();
        u8::try_from(position + 1).unwrap_or(u8::MAX)
    }

    /// A router's IPv4 or link-local IPv6 address on a link.
    pub(super) fn address(&self, router: RouterId, link: LinkId, version: Version) -> IpAddr {
        let ([.., high, low], host) = (link.0.to_be_bytes(), self.host(router, link));
        match version {
            Version::V4 => Ipv4Addr::new(10, high, low, host).into(),
            Version::V6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host.into()).into(),
        }
    }

    /// All of a router's addresses on a link, each with its prefix length.
    pub(super) fn addresses(&self, router: RouterId, link: LinkId) -> [(IpAddr, u32); 3] {
        let (subnet, host) = (link.0.try_into().unwrap_or(u16::MAX), self.host(router, link));
        let global = Ipv6Addr::new(0x2001, 0xdb8, subnet, 0, 0, 0, 0, host.into());
        let [ipv4, link_local] = Version::BOTH.map(|version| self.address(router, link, version));
        [(ipv4, 24), (link_local, 64), (global.into(), 64)]
    }

    /// The router that has an address on a link.
    pub(super) fn holder(&self, link: LinkId, address: IpAddr) -> Option<RouterId> {
        let has_it = |&one: &RouterId| self.addresses(one, link).iter().any(|own| own.0 == address);
        self.link(link).routers.iter().copied().find(has_it)
    }

    pub(super) fn mac(&self, router: RouterId, link: LinkId) -> Mac {
        let [.., high, low] = link.0.to_be_bytes();
        Mac([2, 0, 0, high, low, self.host(router, link)])
    }

    pub(super) fn mtu(&self, router: RouterId, link: LinkId) -> u32 {
        self.link(link).mtus.get(&router).copied().unwrap_or(1500)
    }

    pub(super) fn interfaces(&self, router: RouterId) -> Interfaces {
        let interface = |link: LinkId| {
            let addresses = self.addresses(router, link).map(|(address, prefix_len)| {
                (address, Address { enabled: true, prefix_len, ..Address::default() })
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
                mtu: self.mtu(router, link),
                mac: self.mac(router, link),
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

    /// Has an input cross a link, unless that loses it.
    pub(super) fn carry(&mut self, link: LinkId, receiver: RouterId, input: Input) {
        if !self.loses_packet(link) {
            let arrival = self.arrival_time(link);
            self.schedule(arrival, receiver, input);
        }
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
