//! An interface apart from its neighbours: its addresses and state, and how packets are sent on it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use kit::drops::Drops;
use kit::packet::{Encapsulation, Packet, Socket};
use kit::{Context, Version};
use serde::Serialize;

use crate::config::{AreaType, Attachment, InterfaceConfig, NetworkType, Settings};
use crate::database::{Key, Scope};
use crate::ids::InterfaceId;
use crate::wire::authentication::{self, Envelope};
use crate::wire::{
    Designation, Function, Header, Lsa, LsaHeader, LsaId, Message, Options, PROTOCOL,
};

/// The TTL of a virtual link's packets. All others have 1.
const VIRTUAL_LINK_TTL: u8 = 64;
/// No packet is made smaller than this, which every IP link carries.
const MIN_MTU: [usize; 2] = [576, 1280];

pub(crate) fn all_spf_routers(version: Version) -> IpAddr {
    [Ipv4Addr::new(224, 0, 0, 5).into(), Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 5).into()][version]
}

pub(crate) fn all_d_routers(version: Version) -> IpAddr {
    [Ipv4Addr::new(224, 0, 0, 6).into(), Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 6).into()][version]
}

/// The states of section 9.1. An interface that is down does not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) enum State {
    /// The interface is passive or a loopback, and has no packets.
    Passive,
    Waiting,
    #[serde(rename = "Point-to-point")]
    PointToPoint,
    #[serde(rename = "DROther")]
    DrOther,
    Backup,
    #[serde(rename = "DR")]
    Dr,
}

/// What the FEA says of an interface that is up, or the routes say of a virtual link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Device {
    /// The interface that the packets leave by.
    pub name: String,
    /// The interface's index, which is also its Interface ID in version 3.
    pub index: u32,
    /// The source of the packets, with its prefix length.
    pub address: IpNet,
    /// The addresses whose networks are announced.
    pub prefixes: Vec<IpNet>,
    /// A virtual link's MTU is 0.
    pub mtu: u16,
    pub cost: u16,
    pub is_loopback: bool,
    /// The address of the far end of a virtual link.
    pub far_end: Option<IpAddr>,
}

pub(crate) struct Link {
    pub id: InterfaceId,
    pub attachment: Attachment,
    /// The header of our packets here.
    pub header: Header,
    pub config: InterfaceConfig,
    pub device: Device,
    pub state: State,
    pub designated: Designation,
    pub backup: Designation,
    /// The `NeighborChange` event is pending.
    pub needs_election: bool,
    /// Something has changed that our LSAs or routes depend on.
    pub has_changed: bool,
    pub drops: Drops,
    /// The cryptographic sequence number of the last packet that was sent.
    pub sequence: u64,
}

impl Link {
    pub(crate) fn version(&self) -> Version {
        Version::of(self.device.address.addr())
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.config.settings
    }

    pub(crate) fn network_type(&self) -> NetworkType {
        self.config.network_type
    }

    /// What the log and `show` call the interface.
    pub(crate) fn name(&self) -> String {
        self.attachment.name()
    }

    /// Whether a version 2 point-to-point link has no subnet.
    pub(crate) fn is_unnumbered(&self) -> bool {
        self.network_type() == NetworkType::PointToPoint
            && matches!(self.device.address, IpNet::V4(net) if net.prefix_len() == 32)
    }

    /// How Hello packets name this router.
    pub(crate) fn designation(&self) -> Designation {
        match self.device.address {
            IpNet::V4(own) => own.addr().into(),
            IpNet::V6(_) => Designation(self.header.router.0),
        }
    }

    /// What our LSAs call this interface: its address in version 2 if it has one, or its index.
    pub(crate) fn link_data(&self) -> u32 {
        match self.device.address {
            IpNet::V4(own) if !self.is_unnumbered() => own.addr().to_bits(),
            _ => self.device.index,
        }
    }

    /// The options of our Hello and Database Description packets.
    pub(crate) fn options(&self) -> Options {
        let mut options = self.config.area_type.options(self.version());
        options.set(
            Options::AT,
            self.version() == Version::V6 && self.settings().authentication.has_keys(),
        );
        options
    }

    /// The scopes whose LSAs are flooded here.
    pub(crate) fn scopes(&self) -> impl Iterator<Item = Scope> + use<> {
        let is_external = self.config.area_type == AreaType::Normal
            && self.network_type() != NetworkType::Virtual;
        [Scope::Link(self.id), Scope::Area(self.header.area)]
            .into_iter()
            .chain(is_external.then_some(Scope::As))
    }

    /// Where an LSA that a neighbour names belongs in the database, unless it has no place here.
    pub(crate) fn key(&self, lsa: LsaId) -> Option<Key> {
        const FLOOD_IF_UNKNOWN: u16 = 0x8000;
        let (link, area) = (Scope::Link(self.id), Scope::Area(self.header.area));
        let (function, number) = (lsa.function(self.version()), lsa.ls_type.0);
        let scope = match (self.version(), number) {
            (Version::V4, 1..=4 | 7 | 10) => area,
            (Version::V4, 5 | 11) => Scope::As,
            (Version::V4, 9) => link,
            (Version::V4, _) => return None,
            (Version::V6, _) if function.is_none() && number & FLOOD_IF_UNKNOWN == 0 => link,
            (Version::V6, _) => *[link, area, Scope::As].get(usize::from(number >> 13 & 3))?,
        };
        let fits_area = function != Some(Function::Nssa) || self.config.area_type == AreaType::Nssa;
        (fits_area && self.scopes().any(|own| own == scope)).then_some(Key { scope, lsa })
    }

    pub(crate) fn socket(&self) -> Socket {
        Socket {
            interface: self.device.name.clone(),
            version: self.version(),
            encapsulation: Encapsulation::Ip(PROTOCOL),
        }
    }

    /// The bytes that fit into a packet after its header.
    pub(crate) fn room(&self, cx: &Context) -> usize {
        let version = self.version();
        let trailer =
            authentication::overhead(&self.settings().authentication, version, cx.wall_clock);
        usize::from(self.device.mtu).max(MIN_MTU[version])
            - [20, 40][version]
            - Header::length(version)
            - trailer
    }

    pub(crate) fn send(&mut self, message: &Message, to: IpAddr, cx: &mut Context) {
        let is_point_to_point = self.network_type() == NetworkType::PointToPoint;
        let destination = self.device.far_end.unwrap_or(if is_point_to_point {
            all_spf_routers(self.version())
        } else {
            to
        });
        self.sequence =
            u64::try_from(cx.unix_time().as_micros()).unwrap_or(0).max(self.sequence + 1);

        let (source, mut bytes) =
            (self.device.address.addr(), message.encode(self.header, self.version()));
        let envelope = Envelope {
            source,
            destination,
            keys: &self.settings().authentication,
            now: cx.wall_clock,
        };
        envelope.seal(&mut bytes, self.sequence);
        let packet = Packet::new(self.socket(), SocketAddr::new(destination, 0), bytes);
        cx.send(Packet {
            local: Some(source),
            ttl: self.device.far_end.map(|_| VIRTUAL_LINK_TTL),
            ..packet
        });
    }

    /// Sends LSAs to each address in as few packets as possible.
    pub(crate) fn send_updates(&mut self, lsas: &[Lsa], to: &[IpAddr], cx: &mut Context) {
        let (room, mut rest) = (self.room(cx) - size_of::<u32>(), lsas);
        while !rest.is_empty() {
            let mut used = 0;
            let fitting = rest.iter().take_while(|lsa| {
                used += lsa.length();
                used <= room
            });
            // An LSA that fits no packet goes alone, and IP fragments it.
            let (now, later) = rest.split_at(fitting.count().max(1));
            let aged = now
                .iter()
                .map(|lsa| lsa.aged(lsa.age.saturating_add(self.settings().transit_delay)));
            let message = Message::Update(aged.collect());
            for &address in to {
                self.send(&message, address, cx);
            }
            rest = later;
        }
    }

    pub(crate) fn send_acknowledgments(
        &mut self,
        headers: &[LsaHeader],
        to: &[IpAddr],
        cx: &mut Context,
    ) {
        for headers in headers.chunks(self.room(cx) / LsaHeader::LENGTH) {
            for &address in to {
                self.send(&Message::Acknowledgment(headers.to_vec()), address, cx);
            }
        }
    }
}
