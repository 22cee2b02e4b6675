//! The five kinds of packet (appendix A.3 of both RFCs), without their checksums and authentication.

use std::net::Ipv4Addr;

use bytes::{Buf, BufMut};
use kit::Version;
use kit::drops::{PacketError, take, take_array};

use super::{
    AreaId, Designation, LinkStateId, LsType, Lsa, LsaHeader, LsaId, Options, RouterId, join_word,
    list, split_word,
};

/// OSPF's IP protocol number.
pub const PROTOCOL: u8 = 89;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub router: RouterId,
    pub area: AreaId,
    /// Only version 3 has instances.
    pub instance: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// Only version 2 has a mask.
    pub mask: Ipv4Addr,
    /// Only version 3 has an Interface ID.
    pub interface_id: u32,
    pub options: Options,
    pub priority: u8,
    pub hello_seconds: u16,
    pub dead_seconds: u32,
    pub designated: Designation,
    pub backup: Designation,
    pub neighbours: Vec<RouterId>,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct DescriptionFlags: u8 {
        const MASTER = 0x01;
        const MORE = 0x02;
        const INIT = 0x04;
    }
}

/// A Database Description packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub mtu: u16,
    pub options: Options,
    pub flags: DescriptionFlags,
    pub sequence: u32,
    pub headers: Vec<LsaHeader>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Hello(Hello),
    Description(Description),
    Request(Vec<LsaId>),
    Update(Vec<Lsa>),
    Acknowledgment(Vec<LsaHeader>),
}

impl Header {
    pub fn length(version: Version) -> usize {
        [24, 16][version]
    }

    /// Reads the header. Returns it with the packet's type and body.
    pub fn decode(packet: &[u8], version: Version) -> Result<(Self, u8, &[u8]), PacketError> {
        let mut bytes = packet;
        let ([number, kind], length) = (take_array(&mut bytes)?, bytes.try_get_u16()?);
        PacketError::expect_same("version", &number, &[2, 3][version])?;
        let (router, area) = (RouterId(bytes.try_get_u32()?), AreaId(bytes.try_get_u32()?));
        let [_, _, instance, _] = take_array(&mut bytes)?;
        let body =
            packet.get(Self::length(version)..length.into()).ok_or_else(PacketError::truncated)?;
        Ok((Self { router, area, instance }, kind, body))
    }
}

impl Hello {
    fn decode(mut bytes: &[u8], version: Version) -> Result<Self, PacketError> {
        let first = bytes.try_get_u32()?;
        let (mask, interface_id, hello_seconds, options, priority, dead_seconds);
        if version == Version::V4 {
            (mask, interface_id, hello_seconds) = (first.into(), 0, bytes.try_get_u16()?);
            (options, priority, dead_seconds) =
                (bytes.try_get_u8()?.into(), bytes.try_get_u8()?, bytes.try_get_u32()?);
        } else {
            (mask, interface_id, (priority, options)) =
                (Ipv4Addr::UNSPECIFIED, first, split_word(bytes.try_get_u32()?));
            (hello_seconds, dead_seconds) = (bytes.try_get_u16()?, bytes.try_get_u16()?.into());
        }
        let (designated, backup) =
            (Designation(bytes.try_get_u32()?), Designation(bytes.try_get_u32()?));
        let neighbours = list(bytes, |bytes| Ok(RouterId(bytes.try_get_u32()?)))?;
        let options = Options::from_bits_retain(options);
        Ok(Self {
            mask,
            interface_id,
            options,
            priority,
            hello_seconds,
            dead_seconds,
            designated,
            backup,
            neighbours,
        })
    }

    fn encode(&self, version: Version, bytes: &mut Vec<u8>) {
        if version == Version::V4 {
            bytes.extend(self.mask.octets());
            bytes.put_u16(self.hello_seconds);
            bytes.extend([self.options.bits().to_be_bytes()[3], self.priority]);
            bytes.put_u32(self.dead_seconds);
        } else {
            bytes.put_u32(self.interface_id);
            bytes.put_u32(join_word(self.priority, self.options.bits()));
            bytes.put_u16(self.hello_seconds);
            bytes.put_u16(self.dead_seconds.try_into().unwrap_or(u16::MAX));
        }
        bytes.put_u32(self.designated.0);
        bytes.put_u32(self.backup.0);
        bytes.extend(self.neighbours.iter().flat_map(|router| router.0.to_be_bytes()));
    }
}

impl Description {
    /// The most bytes that come before the headers.
    pub const FIXED_LENGTH: usize = 12;

    fn decode(mut bytes: &[u8], version: Version) -> Result<Self, PacketError> {
        let wide_options = take(&mut bytes, [0, 4][version])?.try_get_u32().ok();
        let (mtu, [narrow_options, flags]) = (bytes.try_get_u16()?, take_array(&mut bytes)?);
        Ok(Self {
            mtu,
            options: Options::from_bits_retain(wide_options.unwrap_or(narrow_options.into())),
            flags: DescriptionFlags::from_bits_truncate(flags),
            sequence: bytes.try_get_u32()?,
            headers: list(bytes, |bytes| LsaHeader::decode(bytes, version))?,
        })
    }

    fn encode(&self, version: Version, bytes: &mut Vec<u8>) {
        if version == Version::V6 {
            bytes.put_u32(self.options.bits());
        }
        bytes.put_u16(self.mtu);
        bytes.extend([[self.options.bits().to_be_bytes()[3], 0][version], self.flags.bits()]);
        bytes.put_u32(self.sequence);
        for header in &self.headers {
            header.encode(bytes);
        }
    }
}

impl Message {
    /// The length of one element of a request.
    pub const REQUEST_LENGTH: usize = 12;

    /// Reads the body of a packet of the given type.
    pub fn decode(kind: u8, mut bytes: &[u8], version: Version) -> Result<Self, PacketError> {
        Ok(match kind {
            1 => Self::Hello(Hello::decode(bytes, version)?),
            2 => Self::Description(Description::decode(bytes, version)?),
            3 => Self::Request(list(bytes, |bytes| {
                let (_, ls_type) = (bytes.try_get_u16()?, LsType(bytes.try_get_u16()?));
                Ok(LsaId {
                    ls_type,
                    id: LinkStateId(bytes.try_get_u32()?),
                    router: RouterId(bytes.try_get_u32()?),
                })
            })?),
            4 => {
                let count = bytes.try_get_u32()?;
                Self::Update(
                    (0..count)
                        .map(|_| Lsa::decode(&mut bytes, version))
                        .collect::<Result<_, _>>()?,
                )
            }
            5 => Self::Acknowledgment(list(bytes, |bytes| LsaHeader::decode(bytes, version))?),
            other => return Err(PacketError::malformed(format_args!("its type is {other}"))),
        })
    }

    /// The packet's type.
    pub fn kind(&self) -> u8 {
        match self {
            Self::Hello(_) => 1,
            Self::Description(_) => 2,
            Self::Request(_) => 3,
            Self::Update(_) => 4,
            Self::Acknowledgment(_) => 5,
        }
    }

    /// Writes a whole packet, with zeros for its checksum and authentication.
    pub fn encode(&self, header: Header, version: Version) -> Vec<u8> {
        let mut bytes = vec![[2, 3][version], self.kind(), 0, 0];
        bytes.put_u32(header.router.0);
        bytes.put_u32(header.area.0);
        bytes.extend([0, 0, header.instance, 0]);
        bytes.resize(Header::length(version), 0);

        match self {
            Self::Hello(hello) => hello.encode(version, &mut bytes),
            Self::Description(description) => description.encode(version, &mut bytes),
            Self::Request(ids) => {
                let words = ids.iter().flat_map(|id| [id.ls_type.0.into(), id.id.0, id.router.0]);
                bytes.extend(words.flat_map(u32::to_be_bytes));
            }
            Self::Update(lsas) => {
                bytes.put_u32(lsas.len().try_into().unwrap_or(u32::MAX));
                for lsa in lsas {
                    lsa.encode(&mut bytes);
                }
            }
            Self::Acknowledgment(headers) => headers.iter().for_each(|one| one.encode(&mut bytes)),
        }
        let length = u16::try_from(bytes.len()).unwrap_or(u16::MAX);
        bytes[2..4].copy_from_slice(&length.to_be_bytes());
        bytes
    }
}
