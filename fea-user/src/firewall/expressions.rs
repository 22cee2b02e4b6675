//! A rule in the expressions of nftables, as `nft` would write it. No I/O.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use netlink_packet_core::NLA_F_NESTED;

use super::rule::{ALL_PORTS, Action, Rule};
use crate::kernel::Version;
use crate::kernel::socket::encode_attribute;

pub(super) const NFTA_RULE_EXPRESSIONS: u16 = 4;
pub(super) const NFTA_RULE_USERDATA: u16 = 7;
const NFTA_DATA_VALUE: u16 = 1;
/// The register that every match loads and compares.
const REGISTER: i32 = libc::NFT_REG_1;

/// The attributes of a rule's message that hold its expressions and its comment.
pub(super) fn encode(rule: &Rule) -> Vec<u8> {
    let (family, source_offset, destination_offset) = match rule.id.version {
        Version::V4 => (libc::NFPROTO_IPV4, 12, 16),
        Version::V6 => (libc::NFPROTO_IPV6, 8, 24),
    };
    let expressions = [
        rule.device().map(|name| match_device(name)).unwrap_or_default(),
        match_meta(libc::NFT_META_NFPROTO, &family.to_le_bytes()[..1]),
        match_network(source_offset, rule.source.network),
        match_network(destination_offset, rule.destination.network),
        rule.protocol.map(|one| match_meta(libc::NFT_META_L4PROTO, &[one])).unwrap_or_default(),
        match_ports(0, &rule.source.ports),
        match_ports(2, &rule.destination.ports),
        expression("counter", &[]),
        act(rule.action),
    ];
    [nested(NFTA_RULE_EXPRESSIONS, &expressions), comment(&rule.id.to_string())].concat()
}

pub(super) fn nested(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    encode_attribute(kind | NLA_F_NESTED, &attributes.concat())
}

pub(super) fn number(kind: u16, value: i32) -> Vec<u8> {
    encode_attribute(kind, &value.to_be_bytes())
}

pub(super) fn string(kind: u16, value: &str) -> Vec<u8> {
    encode_attribute(kind, &[value.as_bytes(), &[0]].concat())
}

fn data(kind: u16, bytes: &[u8]) -> Vec<u8> {
    nested(kind, &[encode_attribute(NFTA_DATA_VALUE, bytes)])
}

fn length(bytes: &[u8]) -> i32 {
    bytes.len().try_into().unwrap_or(i32::MAX)
}

fn expression(name: &str, attributes: &[Vec<u8>]) -> Vec<u8> {
    const NFTA_LIST_ELEM: u16 = 1;
    const NFTA_EXPR_NAME: u16 = 1;
    const NFTA_EXPR_DATA: u16 = 2;
    nested(NFTA_LIST_ELEM, &[string(NFTA_EXPR_NAME, name), nested(NFTA_EXPR_DATA, attributes)])
}

fn compare(operator: i32, value: &[u8]) -> Vec<u8> {
    const NFTA_CMP_SREG: u16 = 1;
    const NFTA_CMP_OP: u16 = 2;
    const NFTA_CMP_DATA: u16 = 3;
    expression(
        "cmp",
        &[
            number(NFTA_CMP_SREG, REGISTER),
            number(NFTA_CMP_OP, operator),
            data(NFTA_CMP_DATA, value),
        ],
    )
}

fn load(header: i32, offset: i32, length: i32) -> Vec<u8> {
    const NFTA_PAYLOAD_DREG: u16 = 1;
    const NFTA_PAYLOAD_BASE: u16 = 2;
    const NFTA_PAYLOAD_OFFSET: u16 = 3;
    const NFTA_PAYLOAD_LEN: u16 = 4;
    let attributes = [
        number(NFTA_PAYLOAD_DREG, REGISTER),
        number(NFTA_PAYLOAD_BASE, header),
        number(NFTA_PAYLOAD_OFFSET, offset),
        number(NFTA_PAYLOAD_LEN, length),
    ];
    expression("payload", &attributes)
}

fn mask(bits: &[u8]) -> Vec<u8> {
    const NFTA_BITWISE_SREG: u16 = 1;
    const NFTA_BITWISE_DREG: u16 = 2;
    const NFTA_BITWISE_LEN: u16 = 3;
    const NFTA_BITWISE_MASK: u16 = 4;
    const NFTA_BITWISE_XOR: u16 = 5;
    let attributes = [
        number(NFTA_BITWISE_SREG, REGISTER),
        number(NFTA_BITWISE_DREG, REGISTER),
        number(NFTA_BITWISE_LEN, length(bits)),
        data(NFTA_BITWISE_MASK, bits),
        data(NFTA_BITWISE_XOR, &vec![0; bits.len()]),
    ];
    expression("bitwise", &attributes)
}

fn match_meta(key: i32, value: &[u8]) -> Vec<u8> {
    const NFTA_META_DREG: u16 = 1;
    const NFTA_META_KEY: u16 = 2;
    let load = expression("meta", &[number(NFTA_META_DREG, REGISTER), number(NFTA_META_KEY, key)]);
    [load, compare(libc::NFT_CMP_EQ, value)].concat()
}

/// By name, so that the rule holds for a device that appears later.
fn match_device(name: &str) -> Vec<u8> {
    let mut padded = name.as_bytes().to_vec();
    padded.resize(libc::IFNAMSIZ, 0);
    match_meta(libc::NFT_META_IIFNAME, &padded)
}

fn match_network(offset: i32, network: IpNet) -> Vec<u8> {
    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let address = octets(network.network());
    let masked = match network.prefix_len() {
        0 => return Vec::new(),
        bits if bits == network.max_prefix_len() => Vec::new(),
        _ => mask(&octets(network.netmask())),
    };
    let loaded = load(libc::NFT_PAYLOAD_NETWORK_HEADER, offset, length(&address));
    [loaded, masked, compare(libc::NFT_CMP_EQ, &address)].concat()
}

fn match_ports(offset: i32, ports: &RangeInclusive<u16>) -> Vec<u8> {
    if *ports == ALL_PORTS {
        return Vec::new();
    }
    let (first, last) = (ports.start().to_be_bytes(), ports.end().to_be_bytes());
    let comparison = if first == last {
        compare(libc::NFT_CMP_EQ, &first)
    } else {
        [compare(libc::NFT_CMP_GTE, &first), compare(libc::NFT_CMP_LTE, &last)].concat()
    };
    [load(libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, 2), comparison].concat()
}

fn act(action: Action) -> Vec<u8> {
    match action {
        Action::None => Vec::new(),
        Action::Pass => verdict(libc::NF_ACCEPT),
        Action::Drop => verdict(libc::NF_DROP),
        Action::Reject => reject(),
    }
}

fn verdict(code: i32) -> Vec<u8> {
    const NFTA_IMMEDIATE_DREG: u16 = 1;
    const NFTA_IMMEDIATE_DATA: u16 = 2;
    const NFTA_DATA_VERDICT: u16 = 2;
    const NFTA_VERDICT_CODE: u16 = 1;
    let verdict = nested(NFTA_DATA_VERDICT, &[number(NFTA_VERDICT_CODE, code)]);
    let attributes = [
        number(NFTA_IMMEDIATE_DREG, libc::NFT_REG_VERDICT),
        nested(NFTA_IMMEDIATE_DATA, &[verdict]),
    ];
    expression("immediate", &attributes)
}

fn reject() -> Vec<u8> {
    const NFTA_REJECT_TYPE: u16 = 1;
    const NFTA_REJECT_ICMP_CODE: u16 = 2;
    const NFT_REJECT_ICMPX_ADMIN_PROHIBITED: u8 = 3;
    let attributes = [
        number(NFTA_REJECT_TYPE, libc::NFT_REJECT_ICMPX_UNREACH),
        encode_attribute(NFTA_REJECT_ICMP_CODE, &[NFT_REJECT_ICMPX_ADMIN_PROHIBITED]),
    ];
    expression("reject", &attributes)
}

/// The kernel only stores this. `nft` reads it as a type, a length and a C string.
fn comment(text: &str) -> Vec<u8> {
    const NFTNL_UDATA_RULE_COMMENT: u8 = 0;
    let header = [NFTNL_UDATA_RULE_COMMENT, (text.len() + 1).try_into().unwrap_or(u8::MAX)];
    encode_attribute(NFTA_RULE_USERDATA, &[&header, text.as_bytes(), &[0]].concat())
}
