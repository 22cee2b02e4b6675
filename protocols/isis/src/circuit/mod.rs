//! IS-IS on one interface that is up, with its adjacencies.

mod flooding;
mod hello;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use kit::drops::Drops;
use kit::frame::{Frame, LinkSocket, Mac};
use kit::{Context, Interfaces, Timer, Version};

use crate::config::{CircuitConfig, Config, LinkType};
use crate::wire::{Level, Levels, NodeId, SystemId, Tlvs, Topology};
pub(crate) use flooding::Flooding;

/// The service access point of the OSI network layer, and the LLC header that has it twice.
pub(crate) const OSI_SAP: u8 = 0xfe;
pub(crate) const LLC_HEADER: [u8; 3] = [OSI_SAP, OSI_SAP, 3];
/// The groups of all level 1 systems, of all level 2 systems, and of all on a point-to-point link.
pub(crate) const GROUPS: [Mac; 3] = [
    Mac([0x01, 0x80, 0xc2, 0, 0, 0x14]),
    Mac([0x01, 0x80, 0xc2, 0, 0, 0x15]),
    Mac([0x09, 0, 0x2b, 0, 0, 0x05]),
];
const MAX_LLC_PAYLOAD: usize = 1500;
/// After a graceful restart, how long a circuit waits for a first hello before it sends its own.
const LISTENING_TIME: Duration = Duration::from_secs(11);

/// What the FEA says of an interface that is up.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Device {
    pub name: String,
    pub index: u32,
    pub mac: Mac,
    /// The longest PDU that it carries.
    pub max_pdu: usize,
    /// Its addresses of the families that are routed.
    pub addresses: Vec<IpNet>,
    pub is_passive: bool,
}

impl Device {
    /// The device of a configured interface, or why IS-IS cannot run there now.
    pub(crate) fn find(
        name: &str,
        circuit: &CircuitConfig,
        config: &Config,
        interfaces: &Interfaces,
    ) -> Result<Self, String> {
        if circuit.disable {
            return Err("it is disabled".to_owned());
        }
        let interface = interfaces.0.get(name).ok_or("the interfaces block does not have it")?;
        let is_passive = circuit.passive || interfaces.is_loopback(name);
        let max_pdu =
            (interface.mtu as usize).min(MAX_LLC_PAYLOAD).saturating_sub(LLC_HEADER.len());
        if !interface.is_up() {
            return Err("it is down".to_owned());
        }
        if !is_passive && max_pdu < config.lsp_mtu {
            return Err(format!(
                "its MTU of {} needs an lsp-mtu of at most {max_pdu} on every router",
                interface.mtu
            ));
        }
        let addresses = interfaces
            .addresses(name)
            .filter(|net| config.families().any(|one| one == Version::of(net.addr())));
        Ok(Self {
            name: name.to_owned(),
            index: interface.index,
            mac: interface.mac,
            max_pdu,
            addresses: addresses.collect(),
            is_passive,
        })
    }

    pub(crate) fn has(&self, version: Version) -> bool {
        self.addresses.iter().any(|net| Version::of(net.addr()) == version)
    }
}

/// On a LAN each level has its own. A point-to-point link has one for all its levels.
pub(crate) struct Adjacency {
    pub system: SystemId,
    pub mac: Mac,
    pub levels: Levels,
    pub is_up: bool,
    pub since: Instant,
    pub priority: u8,
    pub lan_id: NodeId,
    /// The TLVs of its last hello.
    pub tlvs: Tlvs,
    pub holding: Timer,
}

pub(crate) struct Circuit {
    pub device: Device,
    pub config: CircuitConfig,
    /// The number of our pseudonode, in case we are the designated system.
    pub pseudonode: u8,
    pub adjacencies: BTreeMap<(Level, Mac), Adjacency>,
    /// Each level's pseudonode, once a LAN has a designated system.
    pub lan_ids: [Option<NodeId>; 2],
    pub flooding: [Flooding; 2],
    /// Something has changed that our LSPs or routes depend on.
    pub has_changed: bool,
    pub drops: Drops,
    /// While this runs after a graceful restart, no hello is sent. One that lacked a neighbour
    /// would make that neighbour drop the adjacency which it has kept.
    pub listening: Timer,
    hello: Timer,
}

impl Circuit {
    pub(crate) fn new(
        device: Device,
        config: CircuitConfig,
        pseudonode: u8,
        is_restarting: bool,
        now: Instant,
    ) -> Self {
        let (adjacencies, lan_ids, flooding, drops) = Default::default();
        let (listening, hello) = match (device.is_passive, is_restarting) {
            (true, _) => Default::default(),
            (false, true) => (Timer::at(now + LISTENING_TIME), Timer::default()),
            (false, false) => (Timer::default(), Timer::at(now)),
        };
        Self {
            device,
            config,
            pseudonode,
            adjacencies,
            lan_ids,
            flooding,
            has_changed: true,
            drops,
            listening,
            hello,
        }
    }

    /// Whether the adjacencies can outlast a change to this device and configuration.
    pub(crate) fn can_become(&self, device: &Device, config: &CircuitConfig) -> bool {
        let shape = |device: &Device, config: &CircuitConfig| {
            (device.index, device.mac, device.is_passive, config.link_type, config.levels)
        };
        shape(device, config) == shape(&self.device, &self.config)
    }

    pub(crate) fn update(&mut self, device: Device, config: CircuitConfig, now: Instant) {
        if (&device, &config) != (&self.device, &self.config) {
            (self.device, self.config, self.has_changed) = (device, config, true);
            self.hurry_hello(now);
        }
    }

    fn hurry_hello(&mut self, now: Instant) {
        if self.hello.is_running() {
            self.hello = Timer::at(now);
        }
    }

    pub(crate) fn is_point_to_point(&self) -> bool {
        self.config.link_type == LinkType::PointToPoint
    }

    pub(crate) fn up(&self, level: Level) -> impl Iterator<Item = &Adjacency> + Clone {
        self.adjacencies.values().filter(move |one| one.is_up && one.levels.has(level))
    }

    pub(crate) fn is_designated(&self, level: Level, system: SystemId) -> bool {
        self.lan_ids[level].is_some_and(|lan_id| lan_id.system == system)
    }

    /// Whether an adjacency belongs to a topology. With several, both ends need its family.
    pub(crate) fn is_in_topology(
        &self,
        adjacency: &Adjacency,
        topology: Topology,
        config: &Config,
    ) -> bool {
        !config.multi_topology
            || (adjacency.tlvs.has_topology(topology)
                && self.topologies(config).any(|own| own == topology))
    }

    fn topologies(&self, config: &Config) -> impl Iterator<Item = Topology> {
        config
            .families()
            .filter(|&version| self.device.has(version))
            .map(|version| config.topology(version))
    }

    /// The address at which a neighbour takes a family's packets. One in our subnets is preferred.
    pub(crate) fn gateway(&self, adjacency: &Adjacency, version: Version) -> Option<IpAddr> {
        let usable = adjacency.tlvs.addresses.iter().copied().filter(|&address| match address {
            IpAddr::V4(_) => version == Version::V4,
            IpAddr::V6(address) => version == Version::V6 && address.is_unicast_link_local(),
        });
        let nearest = usable
            .min_by_key(|address| !self.device.addresses.iter().any(|net| net.contains(address)));
        nearest.filter(|_| self.device.has(version))
    }

    pub(crate) fn remove_adjacencies(
        &mut self,
        mut is_gone: impl FnMut(&mut Adjacency) -> bool,
        reason: &str,
        now: Instant,
    ) {
        let gone: Vec<_> =
            self.adjacencies.extract_if(.., |_, adjacency| is_gone(adjacency)).collect();
        for (_, adjacency) in gone {
            self.note_change(&adjacency, false, reason, now);
        }
    }

    /// Logs and acts on an adjacency that is about to be up or not.
    fn note_change(&mut self, adjacency: &Adjacency, is_up: bool, reason: &str, now: Instant) {
        let (interface, Adjacency { system, levels, .. }) = (&self.device.name, adjacency);
        match (adjacency.is_up, is_up) {
            (false, true) => {
                tracing::info!(interface, "the {levels} adjacency with {system} is up");
            }
            (true, false) => {
                tracing::warn!(interface, "the {levels} adjacency with {system} is down: {reason}");
            }
            _ => {}
        }
        if is_up && !adjacency.is_up {
            levels.each().for_each(|level| self.flooding[level].synchronise(now));
        }
        self.has_changed |= adjacency.is_up != is_up;
        self.hurry_hello(now);
    }

    /// Sends a PDU to all systems of a level.
    fn send(&self, level: Level, pdu: &[u8], cx: &mut Context) {
        cx.send_frame(Frame {
            socket: LinkSocket { interface: self.device.name.clone(), ether_type: OSI_SAP.into() },
            source: self.device.mac,
            destination: GROUPS[if self.is_point_to_point() { 2 } else { level as usize }],
            payload: [&LLC_HEADER, pdu].concat(),
        });
    }

    pub(crate) fn next_timer(&self) -> Timer {
        let own = [self.hello, self.listening]
            .into_iter()
            .chain(self.flooding.iter().map(Flooding::next_timer));
        Timer::earliest(self.adjacencies.values().map(|one| one.holding).chain(own))
    }
}
