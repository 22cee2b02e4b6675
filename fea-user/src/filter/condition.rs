//! Conditions on a packet, in terms of the key that the XDP program makes of it.

use std::mem::offset_of;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use fea_ebpf::filter::Operand;
use fea_ebpf::filter::key::Key;
use smallvec::{SmallVec, smallvec};

use super::members::{Members, Region, SetView, regions_between};
use crate::kernel::{IfIndex, Version};

pub(super) type Operands = SmallVec<[Operand; 4]>;

/// Some consecutive bytes of the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Field {
    pub offset: usize,
    pub length: usize,
}

macro_rules! fields {
    ($($name:ident: $($member:ident).+, $length:literal;)*) => {$(
        pub(super) const $name: Self = Self { offset: offset_of!(Key, $($member).+), length: $length };
    )*};
}

impl Field {
    fields! {
        FRAGMENT_HEADER: fragment_header, 8;
        MACS: macs, 12;
        INGRESS: ingress, 4;
        EGRESS: egress, 4;
        DESTINATION_TYPE: destination_type, 4;
        NATIVE_LENGTH: length.native, 4;
        LENGTH: length.big_endian, 4;
        NATIVE_PADDED_LENGTH: padded_length.native, 4;
        PADDED_LENGTH: padded_length.big_endian, 4;
        PROTOCOL: protocol, 1;
        TRANSPORT_BYTES: transport_bytes, 1;
        HOPS_LEFT: hops_left, 1;
        ROUTE: route, 1;
        SHAPE: shape, 1;
        STRICT_REVERSE_PATH: strict_reverse_path, 1;
        LOOSE_REVERSE_PATH: loose_reverse_path, 1;
    }

    /// Bytes of the IP header, or of what follows it.
    pub(super) const fn header(offset: usize, length: usize) -> Self {
        Self { offset: offset_of!(Key, headers) + offset, length }
    }

    pub(super) fn ip_header(version: Version) -> Self {
        Self::header(0, if version == Version::V4 { 20 } else { 40 })
    }

    pub(super) fn transport(version: Version, offset: usize, length: usize) -> Self {
        Self::header(Self::ip_header(version).length + offset, length)
    }

    /// The source address and the destination address.
    pub(super) fn addresses(version: Version) -> [Self; 2] {
        let (offset, length) = if version == Version::V4 { (12, 4) } else { (8, 16) };
        [Self::header(offset, length), Self::header(offset + length, length)]
    }

    /// The source port and the destination port.
    pub(super) fn ports(version: Version) -> [Self; 2] {
        [Self::transport(version, 0, 2), Self::transport(version, 2, 2)]
    }

    /// IPv4's protocol or IPv6's next header.
    pub(super) fn next_header(version: Version) -> Self {
        Self::header(if version == Version::V4 { 9 } else { 6 }, 1)
    }

    /// Some of its bytes, if it has them.
    pub(super) fn part(self, offset: usize, length: usize) -> Option<Self> {
        (offset + length <= self.length).then_some(Self { offset: self.offset + offset, length })
    }

    /// Whether the operand reads nothing else.
    pub(super) fn covers(self, Operand { offset, mask }: Operand) -> bool {
        let (first, end) = (offset + mask.leading_zeros(), offset + 32 - mask.trailing_zeros());
        self.offset * 8 <= first as usize && end as usize <= (self.offset + self.length) * 8
    }

    /// One operand for each 32 bits, as nftables puts the field into registers.
    #[expect(clippy::cast_possible_truncation, reason = "the key is short")]
    pub(super) fn operands(self) -> Operands {
        let operand = |at| Operand {
            offset: 8 * (self.offset + at) as u32,
            mask: leading_bytes(self.length - at),
        };
        (0..self.length).step_by(4).map(operand).collect()
    }

    /// For a field of up to four bytes, that as a big-endian number it lies in `range`.
    pub(super) fn within(self, range: RangeInclusive<u32>) -> Condition {
        let (low, high) = self.aligned(range);
        Condition {
            operands: self.operands(),
            subject: Subject::Operand,
            low,
            high,
            is_inverted: false,
        }
    }

    pub(super) fn is(self, value: impl Into<u32>) -> Condition {
        let value = value.into();
        self.within(value..=value)
    }

    /// For a field of up to four bytes, that it lies in one of these ranges.
    pub(super) fn within_any(self, all: impl Iterator<Item = RangeInclusive<u32>>) -> Condition {
        Condition::any_of(self.operands()[0], all.map(|range| self.aligned(range)))
    }

    /// For [`Self::INGRESS`] and [`Self::EGRESS`], that the interface is one of these.
    pub(super) fn among(self, interfaces: impl Iterator<Item = IfIndex>) -> Condition {
        self.within_any(interfaces.map(|index| index.0..=index.0))
    }

    /// That an address lies between two others.
    pub(super) fn between(self, low: IpAddr, high: IpAddr) -> Vec<Condition> {
        Condition::between(&self.operands(), &octets(low), &octets(high), false)
    }

    fn aligned(self, range: RangeInclusive<u32>) -> (u32, u32) {
        let shift = 32 - 8 * self.length;
        (range.start() << shift, range.end() << shift)
    }
}

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// The mask of a word's first bytes.
pub(super) fn leading_bytes(count: usize) -> u32 {
    if count < 4 { !(u32::MAX >> (8 * count)) } else { u32::MAX }
}

/// Where the value comes from that a condition compares.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Subject {
    Operand,
    /// What members that never change have for the operands.
    Members(Arc<Members>),
    /// What a named set has for the operands.
    Set(Arc<SetView>),
    /// Only the kernel can tell. The rule before has sent it each packet for which this matters.
    Unknown,
}

/// That a value lies from `low` to `high`, or with `is_inverted` that it does not.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Condition {
    pub operands: Operands,
    pub subject: Subject,
    pub low: u32,
    pub high: u32,
    pub is_inverted: bool,
}

impl Condition {
    /// The operand that is 0 for every packet.
    pub(super) const NOTHING: Operand = Operand { offset: 0, mask: 0 };

    pub(super) fn unknown() -> Self {
        Self { subject: Subject::Unknown, ..Self::constant(true) }
    }

    pub(super) fn constant(holds: bool) -> Self {
        Self::range(Self::NOTHING, 0, 0).inverted_if(!holds)
    }

    pub(super) fn range(operand: Operand, low: u32, high: u32) -> Self {
        Self {
            operands: smallvec![operand],
            subject: Subject::Operand,
            low,
            high,
            is_inverted: false,
        }
    }

    /// That the operands have any value but 0 in a set.
    pub(super) fn member(operands: Operands, subject: Subject) -> Self {
        Self { operands, subject, low: 1, high: u32::MAX, is_inverted: false }
    }

    pub(super) fn any_of(operand: Operand, ranges: impl Iterator<Item = (u32, u32)>) -> Self {
        let regions: Vec<_> =
            ranges.map(|range| Region { ranges: smallvec![range], value: 1 }).collect();
        match &regions[..] {
            [] => Self::range(operand, 1, 0),
            [only] => Self::range(operand, only.ranges[0].0, only.ranges[0].1),
            _ => Self::member(smallvec![operand], Subject::Members(Arc::new(regions.into()))),
        }
    }

    /// The conditions under which the operands lie between two strings of bytes, or do not.
    pub(super) fn between(
        operands: &[Operand],
        low: &[u8],
        high: &[u8],
        is_inverted: bool,
    ) -> Vec<Self> {
        let regions = regions_between(low, high);
        match &regions[..] {
            [only] if !is_inverted || operands.len() == 1 => {
                let range = |(&operand, &(low, high))| Self::range(operand, low, high);
                let ranges = operands.iter().zip(only).map(range);
                ranges.map(|range| range.inverted_if(is_inverted)).collect()
            }
            _ => {
                let regions = regions.into_iter().map(|ranges| Region { ranges, value: 1 });
                let members = Subject::Members(Arc::new(regions.collect::<Vec<_>>().into()));
                vec![Self::member(operands.into(), members).inverted_if(is_inverted)]
            }
        }
    }

    pub(super) fn inverted(self) -> Self {
        self.inverted_if(true)
    }

    pub(super) fn inverted_if(self, inverts: bool) -> Self {
        Self { is_inverted: self.is_inverted != inverts, ..self }
    }

    /// Whether it holds for every packet or for none, if that is plain.
    pub(super) fn constant_value(&self) -> Option<bool> {
        let is_within = match self.subject {
            Subject::Unknown => return None,
            _ if self.low > self.high => false,
            Subject::Operand if self.low == 0 && self.high >= self.operands[0].mask => true,
            Subject::Operand if self.low > self.operands[0].mask => false,
            _ => return None,
        };
        Some(is_within != self.is_inverted)
    }

    /// Whether it looks at nothing but these fields.
    pub(super) fn is_about(&self, fields: &[Field]) -> bool {
        let is_covered = |&operand: &Operand| {
            operand.mask == 0 || fields.iter().any(|field| field.covers(operand))
        };
        self.subject != Subject::Unknown && self.operands.iter().all(is_covered)
    }

    /// The same condition with the two fields of each pair in each other's place.
    #[expect(clippy::cast_possible_truncation, reason = "the key is short")]
    pub(super) fn swapped(&self, pairs: &[[Field; 2]]) -> Self {
        let moves = || pairs.iter().flat_map(|&[one, other]| [(one, other), (other, one)]);
        let swap = |&operand: &Operand| match moves().find(|(from, _)| from.covers(operand)) {
            Some((from, to)) if operand.mask != 0 => Operand {
                offset: operand.offset + 8 * to.offset as u32 - 8 * from.offset as u32,
                ..operand
            },
            _ => operand,
        };
        Self { operands: self.operands.iter().map(swap).collect(), ..self.clone() }
    }
}
