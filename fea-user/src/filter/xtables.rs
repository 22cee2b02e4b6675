//! The conditions of iptables' own matches.

use std::ops::RangeInclusive;
use std::sync::Arc;

use fea_ebpf::filter::Operand;
use fea_ebpf::filter::key::reverse_path;

use super::condition::{Condition, Field, Subject};
use super::load::Doubt;
use super::members::Region;
use crate::kernel::Version;
use crate::kernel::nftables::xtables::{Invertible, Match};

type Ports = Invertible<Vec<RangeInclusive<u16>>>;

fn widened(range: &RangeInclusive<u16>) -> RangeInclusive<u32> {
    u32::from(*range.start())..=u32::from(*range.end())
}

fn port(field: Field, Invertible { value, is_inverted }: &Ports) -> Condition {
    field
        .within_any(value.iter().map(widened).filter(|range| !range.is_empty()))
        .inverted_if(*is_inverted)
}

/// Returns the packets that XDP cannot judge, and the conditions on all others.
pub(super) fn conditions(version: Version, test: &Match) -> (Option<Doubt>, Vec<Condition>) {
    let transport = |offset, length| Field::transport(version, offset, length);
    match test {
        Match::Comment(_) => (None, Vec::new()),
        Match::Ports { header_bytes, source, destination, tcp_flags } => {
            let sides = Field::ports(version).into_iter().zip([source, destination]);
            let ports = sides.filter_map(|(field, ports)| Some(port(field, ports.as_ref()?)));
            let flags =
                tcp_flags.as_ref().map(|&Invertible { value: [mask, value], is_inverted }| {
                    byte_under_mask(transport(13, 1), mask, value).inverted_if(is_inverted)
                });
            (Some(Doubt::Short(*header_bytes)), ports.chain(flags).collect())
        }
        Match::EitherPort(ports) => (Some(Doubt::Short(4)), vec![either_port(version, ports)]),
        Match::Icmp(Invertible { value: (kind, codes), is_inverted }) => {
            let number = |code: &u8| u32::from(u16::from_be_bytes([*kind, *code]));
            let condition = match (version, kind) {
                (Version::V4, 255) => Condition::constant(true),
                _ => transport(0, 2).within(number(codes.start())..=number(codes.end())),
            };
            (Some(Doubt::Short(8)), vec![condition.inverted_if(*is_inverted)])
        }
        Match::AddressRanges(ranges) => {
            let sides = Field::addresses(version).into_iter().zip(ranges);
            let between = |(field, range): (Field, &Option<Invertible<[[u8; 16]; 2]>>)| {
                let Invertible { value: [low, high], is_inverted } = range.as_ref()?;
                let (low, high) = (&low[..field.length], &high[..field.length]);
                Some(Condition::between(&field.operands(), low, high, *is_inverted))
            };
            (None, sides.filter_map(between).flatten().collect())
        }
        Match::Length(Invertible { value, is_inverted }) => {
            (None, vec![Field::LENGTH.within(widened(value)).inverted_if(*is_inverted)])
        }
        Match::Dscp(Invertible { value, is_inverted }) => {
            (None, vec![traffic_class(version, 0xfc, value << 2).inverted_if(*is_inverted)])
        }
        Match::UnicastDestination(is_wanted) => {
            let is_unicast = Field::DESTINATION_TYPE.is(0_u32).inverted();
            (Some(Doubt::DestinationType), vec![is_unicast.inverted_if(!is_wanted)])
        }
        Match::ReversePath { is_strict, is_inverted } => {
            let (field, doubt) = Doubt::reverse_path(*is_strict);
            (Some(doubt), vec![field.is(reverse_path::FOUND).inverted_if(*is_inverted)])
        }
    }
}

fn byte_under_mask(field: Field, mask: u8, value: u8) -> Condition {
    let operand = Operand { mask: u32::from(mask) << 24, ..field.operands()[0] };
    Condition::range(operand, u32::from(value) << 24, u32::from(value) << 24)
}

/// That some bits of IPv4's type of service or IPv6's traffic class have a value.
pub(super) fn traffic_class(version: Version, mask: u8, value: u8) -> Condition {
    let shift = if version == Version::V4 { 16 } else { 20 };
    let operand = Operand { mask: u32::from(mask) << shift, ..Field::header(0, 4).operands()[0] };
    Condition::range(operand, u32::from(value) << shift, u32::from(value) << shift)
}

fn either_port(version: Version, Invertible { value, is_inverted }: &Ports) -> Condition {
    let regions = value.iter().map(widened).filter(|range| !range.is_empty()).flat_map(|range| {
        let (ports, any) = ((range.start() << 16, range.end() << 16), (0, u32::MAX));
        [[ports, any], [any, ports]].map(|ranges| Region { ranges: ranges.into(), value: 1 })
    });
    let members = Subject::Members(Arc::new(regions.collect::<Vec<_>>().into()));
    let operands = Field::ports(version).into_iter().flat_map(Field::operands).collect();
    Condition::member(operands, members).inverted_if(*is_inverted)
}
