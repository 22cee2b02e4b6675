//! What an expression of nftables would load from a packet, at one hook.

use fea_ebpf::filter::key::{HEADER_BYTES, reverse_path, route, shape};

use super::Interface;
use super::condition::{Condition, Field};
use super::registers::Value;
use crate::kernel::Version;
use crate::kernel::nftables::expression::{Header, Source};
use crate::kernel::nftables::{Family, Hook};

const NAME_BYTES: usize = 16;

/// Where a rule runs.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub version: Version,
    pub family: Family,
    pub hook: Hook,
    pub interfaces: &'a [Interface],
}

/// The packets for which XDP lacks a value that it has for others.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Doubt {
    /// The transport header has fewer bytes than this. Kernels differ on later fragments.
    Short(u8),
    ReversePath(Field),
    DestinationType,
}

impl Doubt {
    pub(super) fn condition(self) -> Condition {
        match self {
            Self::Short(bytes) => Field::TRANSPORT_BYTES.within(0..=u32::from(bytes) - 1),
            Self::ReversePath(field) => field.is(reverse_path::UNKNOWN),
            Self::DestinationType => Field::ROUTE.is(route::FORWARD).inverted(),
        }
    }

    pub(super) fn reason(self) -> &'static str {
        match self {
            Self::Short(_) => "the packet lacks its transport header",
            Self::ReversePath(_) => "only the kernel knows the way back to the source",
            Self::DestinationType => "only the kernel knows the type of the destination",
        }
    }

    pub(super) fn reverse_path(is_strict: bool) -> (Field, Self) {
        let field = if is_strict { Field::STRICT_REVERSE_PATH } else { Field::LOOSE_REVERSE_PATH };
        (field, Self::ReversePath(field))
    }
}

pub(super) struct Load {
    pub value: Value,
    pub doubt: Option<Doubt>,
    /// Unless this holds, the load ends the rule.
    pub needs: Option<Condition>,
}

impl<T: Into<Value>> From<T> for Load {
    fn from(value: T) -> Self {
        Self { value: value.into(), doubt: None, needs: None }
    }
}

impl Place<'_> {
    /// Returns nothing if only the kernel has the value.
    pub(super) fn load(&self, source: &Source) -> Option<Load> {
        match *source {
            Source::Payload { header, offset, length } => self.payload(header, offset, length),
            Source::HasFragmentHeader => (self.version == Version::V6).then(|| Field::SHAPE.into()),
            Source::Meta(key) => self.meta(key.cast_signed()).map(Load::from),
            Source::ReversePath { is_strict, is_boolean } if self.hook <= Hook::Forward => {
                let (field, doubt) = Doubt::reverse_path(is_strict);
                let value =
                    if is_boolean { field.into() } else { Value::NonZero(field.operands()[0]) };
                Some(Load { doubt: Some(doubt), ..value.into() })
            }
            Source::ReversePath { .. } => None,
            Source::DestinationType => {
                Some(Load { doubt: Some(Doubt::DestinationType), ..Field::DESTINATION_TYPE.into() })
            }
            Source::Constant(ref bytes) => Some(Value::constant(bytes).into()),
        }
    }

    fn payload(&self, header: Header, offset: usize, length: usize) -> Option<Load> {
        match header {
            _ if length == 0 => None,
            Header::Link if self.hook > Hook::Forward => None,
            Header::Link if (offset, length) == (12, 2) => Some(self.ether_type().into()),
            Header::Link => Field::MACS.part(offset, length).map(Load::from),
            Header::Network => self.ip_header(offset, length).map(Load::from),
            Header::Transport => {
                let start = Field::ip_header(self.version).length;
                let field = Field::header(start, HEADER_BYTES - start).part(offset, length)?;
                let doubt = Doubt::Short((offset + length).try_into().ok()?);
                Some(Load { doubt: Some(doubt), ..field.into() })
            }
            Header::Fragment if self.version == Version::V6 => {
                let field = Field::FRAGMENT_HEADER.part(offset, length)?;
                Some(Load { needs: Some(Field::SHAPE.is(shape::FRAGMENT)), ..field.into() })
            }
            Header::Fragment => None,
        }
    }

    /// From the forward hook on, the kernel has counted the hop and changed IPv4's checksum.
    fn ip_header(&self, offset: usize, length: usize) -> Option<Field> {
        let changed: &[usize] = if self.version == Version::V4 { &[8, 10, 11] } else { &[7] };
        let is_changed = changed.iter().any(|byte| (offset..offset + length).contains(byte));
        if self.hook >= Hook::Forward && is_changed {
            return ((offset, length) == (changed[0], 1)).then_some(Field::HOPS_LEFT);
        }
        Field::ip_header(self.version).part(offset, length)
    }

    fn meta(&self, key: i32) -> Option<Value> {
        let index = |one: &Interface| one.index.0.to_ne_bytes().to_vec();
        let name = |one: &Interface| one.name.as_bytes().to_vec();
        Some(match key {
            libc::NFT_META_LEN if self.hook == Hook::Ingress => Field::NATIVE_PADDED_LENGTH.into(),
            libc::NFT_META_LEN if self.hook != Hook::Egress => Field::NATIVE_LENGTH.into(),
            libc::NFT_META_PROTOCOL => self.ether_type(),
            libc::NFT_META_NFPROTO if self.family == Family::NETDEV => {
                Value::constant(&[self.family.0])
            }
            libc::NFT_META_NFPROTO => Value::constant(&[Family::of(self.version).0]),
            libc::NFT_META_L4PROTO => Field::PROTOCOL.into(),
            // XDP takes only Ethernet frames that are for the router's own MAC address.
            libc::NFT_META_PKTTYPE if self.hook <= Hook::Forward => {
                Value::constant(&[libc::PACKET_HOST])
            }
            _ if self.hook == Hook::Egress
                && !matches!(key, libc::NFT_META_OIF | libc::NFT_META_OIFNAME) =>
            {
                return None;
            }
            libc::NFT_META_IIFTYPE => Value::constant(&libc::ARPHRD_ETHER.to_ne_bytes()),
            libc::NFT_META_IIF => self.by_interface(Field::INGRESS, 4, index),
            libc::NFT_META_IIFNAME => self.by_interface(Field::INGRESS, NAME_BYTES, name),
            libc::NFT_META_OIF | libc::NFT_META_OIFNAME if self.hook < Hook::Forward => {
                return None;
            }
            libc::NFT_META_OIF => self.by_interface(Field::EGRESS, 4, index),
            libc::NFT_META_OIFNAME => self.by_interface(Field::EGRESS, NAME_BYTES, name),
            _ => return None,
        })
    }

    fn ether_type(&self) -> Value {
        Value::constant(if self.version == Version::V4 { &[0x08, 0] } else { &[0x86, 0xdd] })
    }

    fn by_interface(&self, field: Field, length: usize, bytes: fn(&Interface) -> Vec<u8>) -> Value {
        let meanings = self.interfaces.iter().map(|one| (one.index.0, bytes(one))).collect();
        Value::Listed { operand: field.operands()[0], meanings, length }
    }
}
