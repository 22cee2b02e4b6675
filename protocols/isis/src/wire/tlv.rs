//! The TLVs that follow a PDU's fixed part. Those that we do not know are passed over.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{Buf, BufMut};
use ipnet::IpNet;
use kit::Version;
use kit::drops::{PacketError, take, take_array};
use kit::frame::Mac;

use super::{AreaAddress, LspSummary, NodeId, SystemId};

const AREA_ADDRESSES: u8 = 1;
const IS_NEIGHBOURS: u8 = 6;
const PADDING: u8 = 8;
const LSP_ENTRIES: u8 = 9;
pub(super) const AUTHENTICATION: u8 = 10;
const EXTENDED_IS_REACHABILITY: u8 = 22;
const PROTOCOLS_SUPPORTED: u8 = 129;
const IPV4_ADDRESSES: u8 = 132;
const EXTENDED_IP_REACHABILITY: u8 = 135;
const HOSTNAME: u8 = 137;
const MT_IS_REACHABILITY: u8 = 222;
const TOPOLOGIES: u8 = 229;
const IPV6_ADDRESSES: u8 = 232;
const IPV6_REACHABILITY: u8 = 236;
const MT_IPV6_REACHABILITY: u8 = 237;
const THREE_WAY: u8 = 240;

/// The network layer protocol identifiers of IPv4 and IPv6.
const NLPIDS: [u8; 2] = [0xcc, 0x8e];
const DOWN: u8 = 0x80;
const HAS_SUB_TLVS: [u8; 2] = [0x40, 0x20];
const TOPOLOGY_OVERLOAD: u16 = 0x8000;
const TOPOLOGY_ATTACHED: u16 = 0x4000;

/// A topology of RFC 5120.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Topology(u16);

impl Topology {
    pub const STANDARD: Self = Self(0);
    pub const IPV6: Self = Self(2);

    fn from_field(field: u16) -> Self {
        Self(field & 0x0fff)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IsReach {
    pub topology: Topology,
    pub neighbour: NodeId,
    pub metric: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixReach {
    pub topology: Topology,
    pub network: IpNet,
    pub metric: u32,
    /// The up/down bit: the prefix has been leaked from level 2, and must not go back (RFC 5302).
    pub is_down: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ThreeWayState {
    Up,
    Initializing,
    Down,
}

/// The state of the three-way handshake (RFC 5303).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreeWay {
    pub state: ThreeWayState,
    pub circuit: Option<u32>,
    pub neighbour: Option<SystemId>,
    pub neighbour_circuit: Option<u32>,
}

/// What all the TLVs of one PDU say.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tlvs {
    pub areas: Vec<AreaAddress>,
    pub lan_neighbours: Vec<Mac>,
    pub entries: Vec<LspSummary>,
    pub families: [bool; 2],
    pub addresses: Vec<IpAddr>,
    pub hostname: Option<String>,
    /// Each has its overload bit and its attached bit.
    pub topologies: Vec<(Topology, bool, bool)>,
    pub neighbours: Vec<IsReach>,
    pub prefixes: Vec<PrefixReach>,
    pub three_way: Option<ThreeWay>,
}

/// Takes the next TLV off the front, and returns its code and its value.
pub(super) fn next<'a>(bytes: &mut &'a [u8]) -> Result<(u8, &'a [u8]), PacketError> {
    Ok((bytes.try_get_u8()?, counted(bytes)?))
}

/// Takes a length and that many bytes off the front.
fn counted<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], PacketError> {
    let length = bytes.try_get_u8()?;
    take(bytes, length.into())
}

impl PrefixReach {
    fn decode(
        bytes: &mut &[u8],
        version: Version,
        topology: Topology,
    ) -> Result<Self, PacketError> {
        let (metric, control) = (bytes.try_get_u32()?, bytes.try_get_u8()?);
        let length = if version == Version::V4 { control & 0x3f } else { bytes.try_get_u8()? };
        let significant = take(bytes, length.div_ceil(8).into())?;
        if control & HAS_SUB_TLVS[version] != 0 {
            counted(bytes)?;
        }
        let octet = |index: usize| significant.get(index).copied().unwrap_or(0);
        let address: IpAddr = [
            Ipv4Addr::from_octets(std::array::from_fn(octet)).into(),
            Ipv6Addr::from_octets(std::array::from_fn(octet)).into(),
        ][version];
        let network = IpNet::new(address, length).map_err(PacketError::malformed)?.trunc();
        Ok(Self { topology, network, metric, is_down: control & DOWN != 0 })
    }
}

impl Tlvs {
    pub(super) fn decode(mut bytes: &[u8]) -> Result<Self, PacketError> {
        let mut tlvs = Self::default();
        while !bytes.is_empty() {
            let (code, mut value) = next(&mut bytes)?;
            let has_topology = matches!(code, MT_IS_REACHABILITY | MT_IPV6_REACHABILITY);
            let topology = if has_topology {
                Topology::from_field(value.try_get_u16()?)
            } else {
                Topology::STANDARD
            };
            while !value.is_empty() {
                tlvs.decode_element(code, topology, &mut value)?;
            }
        }
        Ok(tlvs)
    }

    /// Takes at least one byte off a TLV's value.
    fn decode_element(
        &mut self,
        code: u8,
        topology: Topology,
        value: &mut &[u8],
    ) -> Result<(), PacketError> {
        match code {
            AREA_ADDRESSES => self.areas.push(AreaAddress(counted(value)?.to_vec())),
            IS_NEIGHBOURS => self.lan_neighbours.push(Mac(take_array(value)?)),
            LSP_ENTRIES => self.entries.push(LspSummary::decode(value)?),
            PROTOCOLS_SUPPORTED => {
                let nlpid = value.try_get_u8()?;
                self.families =
                    Version::BOTH.map(|version| self.families[version] || nlpid == NLPIDS[version]);
            }
            IPV4_ADDRESSES => self.addresses.push(take_array::<4>(value)?.into()),
            IPV6_ADDRESSES => self.addresses.push(take_array::<16>(value)?.into()),
            HOSTNAME => {
                self.hostname = Some(String::from_utf8_lossy(std::mem::take(value)).into_owned());
            }
            TOPOLOGIES => {
                let field = value.try_get_u16()?;
                self.topologies.push((
                    Topology::from_field(field),
                    field & TOPOLOGY_OVERLOAD != 0,
                    field & TOPOLOGY_ATTACHED != 0,
                ));
            }
            EXTENDED_IS_REACHABILITY | MT_IS_REACHABILITY => {
                let (neighbour, [high, middle, low]) =
                    (NodeId::from_bytes(take_array(value)?), take_array(value)?);
                counted(value)?;
                self.neighbours.push(IsReach {
                    topology,
                    neighbour,
                    metric: u32::from_be_bytes([0, high, middle, low]),
                });
            }
            EXTENDED_IP_REACHABILITY => {
                self.prefixes.push(PrefixReach::decode(value, Version::V4, topology)?);
            }
            IPV6_REACHABILITY | MT_IPV6_REACHABILITY => {
                self.prefixes.push(PrefixReach::decode(value, Version::V6, topology)?);
            }
            THREE_WAY => {
                let states = [ThreeWayState::Up, ThreeWayState::Initializing, ThreeWayState::Down];
                let state = *states
                    .get(usize::from(value.try_get_u8()?))
                    .ok_or_else(|| PacketError::malformed("its three-way state is unknown"))?;
                let mut rest = std::mem::take(value);
                let (circuit, neighbour) =
                    (rest.try_get_u32().ok(), take_array(&mut rest).ok().map(SystemId));
                self.three_way = Some(ThreeWay {
                    state,
                    circuit,
                    neighbour,
                    neighbour_circuit: rest.try_get_u32().ok(),
                });
            }
            _ => *value = &[],
        }
        Ok(())
    }

    /// Whether the sender takes part in a topology. Without the TLV it has only the standard one.
    pub fn has_topology(&self, topology: Topology) -> bool {
        self.topologies.iter().any(|one| one.0 == topology)
            || (self.topologies.is_empty() && topology == Topology::STANDARD)
    }
}

/// One element of a TLV. Those with the same code and topology share a TLV while it has room.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Element {
    code: u8,
    /// The topology, for the TLVs that begin with one.
    topology: Option<Topology>,
    bytes: Vec<u8>,
}

impl Element {
    fn new(code: u8, bytes: impl Into<Vec<u8>>) -> Self {
        Self { code, topology: None, bytes: bytes.into() }
    }

    /// An element of the plain TLV in the standard topology, and of the other one elsewhere.
    fn in_topology([plain, other]: [u8; 2], topology: Topology, bytes: Vec<u8>) -> Self {
        if topology == Topology::STANDARD {
            Self::new(plain, bytes)
        } else {
            Self { code: other, topology: Some(topology), bytes }
        }
    }

    pub fn length(&self) -> usize {
        self.bytes.len()
    }

    pub fn area(area: &AreaAddress) -> Self {
        Self::new(AREA_ADDRESSES, [&[area.0.len().try_into().unwrap_or(0)], &area.0[..]].concat())
    }

    pub fn lan_neighbour(mac: Mac) -> Self {
        Self::new(IS_NEIGHBOURS, mac.0)
    }

    pub fn entry(summary: &LspSummary) -> Self {
        let mut bytes = Vec::new();
        summary.encode(&mut bytes);
        Self::new(LSP_ENTRIES, bytes)
    }

    pub fn family(version: Version) -> Self {
        Self::new(PROTOCOLS_SUPPORTED, [NLPIDS[version]])
    }

    pub fn address(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::new(IPV4_ADDRESSES, address.octets()),
            IpAddr::V6(address) => Self::new(IPV6_ADDRESSES, address.octets()),
        }
    }

    pub fn hostname(name: &str) -> Self {
        Self::new(HOSTNAME, name)
    }

    /// The standard topology has its two bits in the LSP's header instead.
    pub fn topology(topology: Topology, is_overloaded: bool, is_attached: bool) -> Self {
        let bits = (u16::from(is_overloaded) * TOPOLOGY_OVERLOAD)
            | (u16::from(is_attached) * TOPOLOGY_ATTACHED);
        Self::new(
            TOPOLOGIES,
            if topology == Topology::STANDARD { 0 } else { topology.0 | bits }.to_be_bytes(),
        )
    }

    pub fn neighbour(IsReach { topology, neighbour, metric }: IsReach) -> Self {
        let bytes = [&neighbour.to_bytes()[..], &metric.to_be_bytes()[1..], &[0]].concat();
        Self::in_topology([EXTENDED_IS_REACHABILITY, MT_IS_REACHABILITY], topology, bytes)
    }

    pub fn prefix(PrefixReach { topology, network, metric, is_down }: PrefixReach) -> Self {
        let (length, control, metric) =
            (network.prefix_len(), u8::from(is_down) * DOWN, metric.to_be_bytes());
        let significant = usize::from(length.div_ceil(8));
        match network.network() {
            IpAddr::V4(address) => Self::new(
                EXTENDED_IP_REACHABILITY,
                [&metric[..], &[control | length], &address.octets()[..significant]].concat(),
            ),
            IpAddr::V6(address) => {
                let bytes =
                    [&metric[..], &[control, length], &address.octets()[..significant]].concat();
                Self::in_topology([IPV6_REACHABILITY, MT_IPV6_REACHABILITY], topology, bytes)
            }
        }
    }

    pub fn three_way(ThreeWay { state, circuit, neighbour, neighbour_circuit }: ThreeWay) -> Self {
        let mut bytes = vec![state as u8];
        bytes.extend(circuit.into_iter().flat_map(u32::to_be_bytes));
        bytes.extend(neighbour.into_iter().flat_map(|system| system.0));
        bytes.extend(neighbour_circuit.into_iter().flat_map(u32::to_be_bytes));
        Self::new(THREE_WAY, bytes)
    }

    /// Appends padding TLVs until there are `length` bytes, or one less.
    pub fn pad(bytes: &mut Vec<u8>, length: usize) {
        while let Some(missing) = length.checked_sub(bytes.len() + 2) {
            // A single byte cannot be filled, so none may be left over.
            let size = u8::try_from(missing).unwrap_or(if missing == 256 { 254 } else { u8::MAX });
            bytes.extend([PADDING, size]);
            bytes.resize(bytes.len() + usize::from(size), 0);
        }
    }
}

/// Writes elements as TLVs.
pub fn pack<'a>(elements: impl IntoIterator<Item = &'a Element>) -> Vec<u8> {
    let (mut bytes, mut open) = (Vec::new(), None::<(usize, (u8, Option<Topology>))>);
    for Element { code, topology, bytes: element } in elements {
        let has_room = |start| bytes.len() - start + element.len() <= u8::MAX.into();
        let start = open
            .filter(|&(start, kind)| kind == (*code, *topology) && has_room(start))
            .map(|(start, _)| start);
        let start = start.unwrap_or_else(|| {
            bytes.extend([*code, 0]);
            let start = bytes.len();
            if let Some(topology) = topology {
                bytes.put_u16(topology.0);
            }
            start
        });
        bytes.extend(element);
        bytes[start - 1] = (bytes.len() - start).try_into().unwrap_or(u8::MAX);
        open = Some((start, (*code, *topology)));
    }
    bytes
}
