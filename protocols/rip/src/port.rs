//! RIP on one address of one interface: its neighbours, and the packets that arrive there.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use ipnet::IpNet;
use kit::drops::{Drops, PacketError};
use kit::packet::{Encapsulation, Packet, Socket};
use kit::policy::is_routable;
use kit::{Context, Interfaces, Version};

use crate::authentication;
use crate::config::{PortConfig, PortId};
use crate::output::Output;
use crate::packet::{Command, Entry, Format, Message};
use crate::table::{MAX_PREFIXES, Path, Table};

const MAX_NEIGHBOURS: usize = 256;

/// The group and port that routers listen on.
pub(crate) fn all_routers(version: Version) -> SocketAddr {
    let ripng = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 9);
    [(Ipv4Addr::new(224, 0, 0, 9), 520).into(), (ripng, 521).into()][version]
}

pub(crate) struct Neighbour {
    pub last_heard: Instant,
    pub responses: u64,
    pub invalid_routes: u64,
    sequence: Option<u32>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub requests_received: u64,
    pub responses_received: u64,
    pub requests_sent: u64,
    pub responses_sent: u64,
    pub drops: Drops,
}

pub(crate) struct Port {
    pub id: Rc<PortId>,
    pub config: PortConfig,
    /// Our address, with its prefix length.
    pub address: IpNet,
    pub mtu: usize,
    pub neighbours: BTreeMap<IpAddr, Neighbour>,
    pub counters: Counters,
    pub output: Output,
}

impl PortId {
    /// The address to speak from, if the interface is up and has it. In IPv6 that is link-local.
    pub(crate) fn source(&self, version: Version, interfaces: &Interfaces) -> Option<IpNet> {
        let own = match self.address {
            Some(address @ IpAddr::V4(_)) => address,
            _ => interfaces.source_address(&self.interface, version)?,
        };
        let mut addresses = interfaces.addresses(&self.interface);
        addresses.find(|net| net.addr() == own).filter(|_| interfaces.is_up(&self.interface))
    }
}

impl Port {
    pub(crate) fn new(id: PortId, config: PortConfig, address: IpNet, now: Instant) -> Self {
        let (neighbours, counters) = Default::default();
        Self {
            id: Rc::new(id),
            config,
            address,
            mtu: 0,
            neighbours,
            counters,
            output: Output::new(now),
        }
    }

    pub(crate) fn version(&self) -> Version {
        Version::of(self.address.addr())
    }

    pub(crate) fn socket(&self) -> Socket {
        let (interface, version) = (self.id.interface.clone(), self.version());
        Socket {
            interface,
            version,
            encapsulation: Encapsulation::Udp(all_routers(version).port()),
        }
    }

    /// The format of the packets that are sent.
    pub(crate) fn format(&self) -> Format {
        match self.address {
            IpNet::V4(subnet) if self.config.version == 1 => Format::Version1(subnet),
            IpNet::V4(_) => Format::Version2,
            IpNet::V6(_) => Format::Ripng,
        }
    }

    pub(crate) fn is_on_link(&self, address: IpAddr) -> bool {
        match address {
            IpAddr::V4(_) => self.address.contains(&address),
            IpAddr::V6(address) => address.is_unicast_link_local(),
        }
    }

    pub(crate) fn receive(
        &mut self,
        packet: &Packet,
        table: &mut Table,
        cx: &mut Context,
    ) -> Result<(), PacketError> {
        let (bytes, sequence) = match self.version() {
            Version::V4 => {
                authentication::remove(&packet.payload, &self.config.authentication, cx.wall_clock)?
            }
            Version::V6 => (packet.payload.clone(), None),
        };
        let format = match self.format() {
            Format::Version1(_) if bytes.get(1) == Some(&2) => Format::Version2,
            format => format,
        };
        let message = Message::decode(&bytes, format)?;

        let is_from_router = packet.remote.port() == all_routers(self.version()).port();
        if message.command == Command::Request {
            self.counters.requests_received += 1;
            let is_answered = if is_from_router {
                !self.config.passive
            } else {
                self.config.accept_non_rip_requests
            };
            if is_answered {
                self.answer(message.entries, packet.remote, table, cx);
            }
            return Ok(());
        }
        if !is_from_router || !self.is_on_link(packet.remote.ip()) {
            return Err(PacketError::new("source", "it is not from a router on this subnet"));
        }
        self.hear(packet.remote.ip(), sequence, cx.now)?;
        self.learn(&message, packet.remote.ip(), table, cx)
    }

    /// Notes a response from a neighbour, unless it is a replay or there are too many neighbours.
    fn hear(
        &mut self,
        from: IpAddr,
        sequence: Option<u32>,
        now: Instant,
    ) -> Result<(), PacketError> {
        self.forget_silent_neighbours(now);
        if self.neighbours.len() >= MAX_NEIGHBOURS && !self.neighbours.contains_key(&from) {
            return Err(PacketError::new(
                "limit",
                format_args!("there are {MAX_NEIGHBOURS} neighbours already"),
            ));
        }
        let new = Neighbour { last_heard: now, responses: 0, invalid_routes: 0, sequence };
        let neighbour = self.neighbours.entry(from).or_insert(new);
        // A router that has lost its sequence number starts again from zero.
        if sequence.is_some_and(|sequence| sequence != 0) && sequence < neighbour.sequence {
            return Err(PacketError::authentication("its sequence number has gone backwards"));
        }
        (neighbour.last_heard, neighbour.sequence) = (now, sequence);
        neighbour.responses += 1;
        self.counters.responses_received += 1;
        Ok(())
    }

    pub(crate) fn forget_silent_neighbours(&mut self, now: Instant) {
        self.neighbours.retain(|_, one| now < one.last_heard + self.config.route_timeout);
    }

    fn learn(
        &mut self,
        message: &Message,
        from: IpAddr,
        table: &mut Table,
        cx: &Context,
    ) -> Result<(), PacketError> {
        let (valid, unroutable): (Vec<&Entry>, Vec<_>) =
            message.entries.iter().partition(|entry| is_routable(entry.network));
        if let Some(neighbour) = self.neighbours.get_mut(&from) {
            neighbour.invalid_routes += message.invalid_entries + unroutable.len() as u64;
        }

        let mut has_room = true;
        for entry in valid
            .into_iter()
            .filter(|entry| self.config.accept_default_route || entry.network.prefix_len() > 0)
        {
            let next_hop =
                entry.next_hop.filter(|&next_hop| self.is_on_link(next_hop)).unwrap_or(from);
            // A neighbour that routes through us offers no route.
            let cost = if next_hop == self.address.addr() { u8::MAX } else { self.config.metric };
            let path = Path {
                port: Rc::clone(&self.id),
                neighbour: from,
                next_hop,
                metric: entry.metric.saturating_add(cost),
                tag: entry.tag,
                expires: cx.now + self.config.route_timeout,
            };
            has_room &= table.learn(entry.network, path, cx.now);
        }
        has_room.then_some(()).ok_or_else(|| {
            PacketError::new("limit", format_args!("the table has {MAX_PREFIXES} prefixes already"))
        })
    }
}
