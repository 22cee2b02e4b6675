//! The fixed parts of the PDUs (ISO 10589, section 9).

use std::cmp::Ordering;
use std::ops::Range;

use bytes::{Buf, BufMut};
use kit::checksum;
use kit::drops::{PacketError, take_array};

use super::{Level, Levels, LspId, NodeId, SystemId, Tlvs};

/// The first byte of every PDU. Other protocols of the OSI network layer have their own.
pub const DISCRIMINATOR: u8 = 0x83;
pub const LSP_HEADER_LENGTH: usize = 27;
/// These fields of an LSP change on its way, and so are outside its authentication.
pub(super) const LSP_LIFETIME: Range<usize> = 10..12;
pub(super) const LSP_CHECKSUM: Range<usize> = 24..26;

/// What tells instances of an LSP apart. Sequence number PDUs list these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LspSummary {
    /// The seconds that are left. A purge has none.
    pub lifetime: u16,
    pub id: LspId,
    pub sequence: u32,
    pub checksum: u16,
}

impl LspSummary {
    pub const LENGTH: usize = 16;

    pub(super) fn decode(bytes: &mut &[u8]) -> Result<Self, PacketError> {
        let (lifetime, id) = (bytes.try_get_u16()?, LspId::from_bytes(take_array(bytes)?));
        Ok(Self { lifetime, id, sequence: bytes.try_get_u32()?, checksum: bytes.try_get_u16()? })
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.put_u16(self.lifetime);
        bytes.extend(self.id.to_bytes());
        bytes.put_u32(self.sequence);
        bytes.put_u16(self.checksum);
    }

    pub fn is_purge(&self) -> bool {
        self.lifetime == 0
    }

    /// Which of two instances is the more recent. Two that a restart has given one sequence number
    /// are ordered by their checksums, so that their originator gets to see the stale one.
    pub fn recency(&self, other: &Self) -> Ordering {
        let rank = |one: &Self| {
            (one.sequence, one.is_purge(), if one.is_purge() { 0 } else { one.checksum })
        };
        rank(self).cmp(&rank(other))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LspFlags {
    /// The router is a way out of the area.
    pub is_attached: bool,
    pub is_overloaded: bool,
    pub is_level_2_router: bool,
}

impl LspFlags {
    const ATTACHED: u8 = 0x08;
    const OVERLOAD: u8 = 0x04;
    const LEVEL_2: u8 = 0x02;
    const LEVEL_1: u8 = 0x01;

    fn from_byte(byte: u8) -> Self {
        let [is_attached, is_overloaded, is_level_2_router] =
            [Self::ATTACHED, Self::OVERLOAD, Self::LEVEL_2].map(|bit| byte & bit != 0);
        Self { is_attached, is_overloaded, is_level_2_router }
    }

    fn to_byte(self) -> u8 {
        let bits = [
            (self.is_attached, Self::ATTACHED),
            (self.is_overloaded, Self::OVERLOAD),
            (self.is_level_2_router, Self::LEVEL_2),
        ];
        bits.iter().filter(|bit| bit.0).fold(Self::LEVEL_1, |all, bit| all | bit.1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HelloKind {
    Lan { level: Level, priority: u8, lan_id: NodeId },
    PointToPoint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub kind: HelloKind,
    pub levels: Levels,
    pub source: SystemId,
    pub holding_seconds: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    Hello(Hello),
    Lsp {
        level: Level,
        summary: LspSummary,
        flags: LspFlags,
    },
    /// A complete sequence number PDU lists all LSPs in a range, and a partial one has no range.
    Snp {
        level: Level,
        source: SystemId,
        range: Option<[LspId; 2]>,
    },
}

impl Header {
    /// The PDU's type, and the length of its fixed part.
    fn layout(&self) -> (u8, u8) {
        match *self {
            Self::Hello(Hello { kind: HelloKind::Lan { level, .. }, .. }) => ([15, 16][level], 27),
            Self::Hello(_) => (17, 20),
            Self::Lsp { level, .. } => ([18, 20][level], 27),
            Self::Snp { level, range: Some(_), .. } => ([24, 25][level], 33),
            Self::Snp { level, range: None, .. } => ([26, 27][level], 17),
        }
    }

    pub fn length(&self) -> usize {
        self.layout().1.into()
    }

    /// Reads the fixed part. Returns it with the length of the whole PDU.
    fn decode(bytes: &mut &[u8]) -> Result<(Self, u16), PacketError> {
        let [DISCRIMINATOR, _, 1, 0 | 6, kind, 1, _, 0 | 3] = take_array(bytes)? else {
            return Err(PacketError::malformed(
                "its version, identifier length or number of areas is not ours",
            ));
        };
        let kind = kind & 0x1f;
        let level = if matches!(kind, 15 | 18 | 24 | 26) { Level::One } else { Level::Two };
        if matches!(kind, 15..=17) {
            let (levels, source) =
                (Levels::from_bits(bytes.try_get_u8()?), SystemId(take_array(bytes)?));
            let (holding_seconds, length, priority) =
                (bytes.try_get_u16()?, bytes.try_get_u16()?, bytes.try_get_u8()? & 0x7f);
            let kind = match kind {
                17 => HelloKind::PointToPoint,
                _ => HelloKind::Lan {
                    level,
                    priority,
                    lan_id: NodeId::from_bytes(take_array(bytes)?),
                },
            };
            return Ok((Self::Hello(Hello { kind, levels, source, holding_seconds }), length));
        }

        let length = bytes.try_get_u16()?;
        let header = match kind {
            18 | 20 => Self::Lsp {
                level,
                summary: LspSummary::decode(bytes)?,
                flags: LspFlags::from_byte(bytes.try_get_u8()?),
            },
            24..=27 => {
                let source = NodeId::from_bytes(take_array(bytes)?).system;
                let range = if kind < 26 {
                    Some([take_array(bytes)?, take_array(bytes)?].map(LspId::from_bytes))
                } else {
                    None
                };
                Self::Snp { level, source, range }
            }
            other => return Err(PacketError::malformed(format_args!("its type is {other}"))),
        };
        Ok((header, length))
    }

    /// Writes a PDU with these TLVs. An LSP's checksum is left as the header has it.
    pub fn encode(&self, tlvs: &[u8]) -> Vec<u8> {
        let ((kind, fixed), length) =
            (self.layout(), (self.length() + tlvs.len()).try_into().unwrap_or(u16::MAX));
        let mut bytes = vec![DISCRIMINATOR, fixed, 1, 0, kind, 1, 0, 0];
        match *self {
            Self::Hello(Hello { kind, levels, source, holding_seconds }) => {
                bytes.put_u8(levels as u8);
                bytes.extend(source.0);
                bytes.put_u16(holding_seconds);
                bytes.put_u16(length);
                match kind {
                    HelloKind::Lan { priority, lan_id, .. } => {
                        bytes.extend([priority].into_iter().chain(lan_id.to_bytes()));
                    }
                    // The three-way handshake has a wider identifier for the circuit.
                    HelloKind::PointToPoint => bytes.put_u8(0),
                }
            }
            Self::Lsp { summary, flags, .. } => {
                bytes.put_u16(length);
                summary.encode(&mut bytes);
                bytes.put_u8(flags.to_byte());
            }
            Self::Snp { source, range, .. } => {
                bytes.put_u16(length);
                bytes.extend(NodeId::from(source).to_bytes());
                bytes.extend(range.into_iter().flatten().flat_map(LspId::to_bytes));
            }
        }
        bytes.extend(tlvs);
        bytes
    }
}

/// A PDU that has been read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pdu {
    pub header: Header,
    pub tlvs: Tlvs,
    /// The whole PDU, without any padding of its frame.
    pub bytes: Vec<u8>,
}

impl Pdu {
    pub fn decode(frame: &[u8]) -> Result<Self, PacketError> {
        let (header, length) = Header::decode(&mut &*frame)?;
        let tlvs = Tlvs::decode(
            frame.get(header.length()..length.into()).ok_or_else(PacketError::truncated)?,
        )?;
        let bytes = frame[..length.into()].to_vec();
        let is_checked = matches!(header, Header::Lsp { summary, .. } if !summary.is_purge());
        if is_checked
            && (bytes[LSP_CHECKSUM] == [0; 2]
                || !checksum::is_fletcher_valid(&bytes[LSP_LIFETIME.end..]))
        {
            return Err(PacketError::new("checksum", "an LSP's checksum is wrong"));
        }
        Ok(Self { header, tlvs, bytes })
    }

    /// Writes the checksum of an encoded LSP.
    pub fn set_checksum(lsp: &mut [u8]) {
        checksum::set_fletcher(&mut lsp[LSP_LIFETIME.end..], LSP_CHECKSUM.start - LSP_LIFETIME.end);
    }

    /// Writes the remaining lifetime of an encoded LSP.
    pub fn set_lifetime(lsp: &mut [u8], seconds: u16) {
        lsp[LSP_LIFETIME].copy_from_slice(&seconds.to_be_bytes());
    }
}
