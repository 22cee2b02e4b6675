//! The policy routing rules.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use netlink_packet_core::{DefaultNla, Nla};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};

use super::link::IfName;
use super::socket::{NetlinkError, Socket};
use super::{TableId, Version};

/// The selectors of a rule that may take packets away from the main table. Those that XDP cannot
/// check are left out, so the rule may match fewer packets than they do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PolicyRule {
    pub preference: u32,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub ingress: Option<IfName>,
    /// It matches the packets that the three selectors above do not. It then has no others.
    pub is_inverted: bool,
    pub tos: Option<u8>,
    pub protocol: Option<u8>,
    /// The source ports and the destination ports.
    pub ports: [Option<RangeInclusive<u16>>; 2],
    /// It matches no packet without a mark.
    pub needs_mark: bool,
    /// It names an outgoing interface, which only a socket's packets have before they are routed.
    pub needs_egress: bool,
}

/// A rule as the kernel lists it.
#[derive(Default)]
struct Listed {
    selectors: PolicyRule,
    /// The table that it looks in, if it takes every route there.
    table: Option<TableId>,
    /// It is an l3mdev rule, which matches only on a VRF's interfaces, where XDP never routes.
    is_for_vrfs: bool,
    /// It has a selector besides the addresses and the incoming interface.
    is_narrowed: bool,
}

impl Listed {
    fn parse(RuleMessage { header, attributes, .. }: RuleMessage) -> Self {
        let net = |address: IpAddr, length| IpNet::new(address, length).ok();
        let mut rule = Self { is_narrowed: header.tos != 0, ..Self::default() };
        let own = &mut rule.selectors;
        own.tos = Some(header.tos).filter(|&tos| tos != 0);
        own.is_inverted = header.flags.contains(RuleFlags::Invert);
        let (mut table, mut suppresses, mut mark) = (u32::from(header.table), false, [0, u32::MAX]);
        let mut has_port_mask = false;

        for attribute in attributes {
            match attribute {
                RuleAttribute::Priority(preference) => own.preference = preference,
                RuleAttribute::Table(id) => table = id,
                RuleAttribute::Source(address) => own.source = net(address, header.src_len),
                RuleAttribute::Destination(address) => {
                    own.destination = net(address, header.dst_len);
                }
                RuleAttribute::Iifname(name) => own.ingress = Some(name.into()),
                RuleAttribute::Protocol(_) | RuleAttribute::Goto(_) => {}
                RuleAttribute::SuppressPrefixLen(value) | RuleAttribute::SuppressIfGroup(value) => {
                    suppresses |= value != u32::MAX;
                }
                narrowing => {
                    rule.is_narrowed = true;
                    match narrowing {
                        RuleAttribute::FwMark(value) => mark[0] = value,
                        RuleAttribute::FwMask(mask) => mark[1] = mask,
                        RuleAttribute::Oifname(_) => own.needs_egress = true,
                        RuleAttribute::L3MDev(is_on) => {
                            rule.is_for_vrfs = is_on && !own.is_inverted;
                        }
                        RuleAttribute::IpProtocol(protocol) => own.protocol = Some(protocol.into()),
                        RuleAttribute::SourcePortRange(ports) => {
                            own.ports[0] = Some(ports.start..=ports.end);
                        }
                        RuleAttribute::DestinationPortRange(ports) => {
                            own.ports[1] = Some(ports.start..=ports.end);
                        }
                        RuleAttribute::Other(other) => has_port_mask |= is_port_mask(&other),
                        _ => {}
                    }
                }
            }
        }

        own.needs_mark = mark[0] & mark[1] != 0;
        if has_port_mask {
            own.ports = Default::default();
        }
        if own.is_inverted && rule.is_narrowed {
            *own = PolicyRule { preference: own.preference, ..PolicyRule::default() };
        }
        rule.table =
            (header.action == RuleAction::ToTable && !suppresses).then_some(TableId(table));
        rule
    }

    fn is_unconditional(&self) -> bool {
        let everything =
            PolicyRule { preference: self.selectors.preference, ..PolicyRule::default() };
        !self.is_narrowed && self.selectors == everything
    }
}

/// Whether an attribute makes one port stand for many.
fn is_port_mask(attribute: &DefaultNla) -> bool {
    const FRA_SPORT_MASK: u16 = 28;
    const FRA_DPORT_MASK: u16 = 29;
    let mut value = vec![0; attribute.value_len()];
    attribute.emit_value(&mut value);
    matches!(attribute.kind(), FRA_SPORT_MASK | FRA_DPORT_MASK) && value != [u8::MAX; 2]
}

/// The rules that come before the main table's and may lead elsewhere. Later ones get only packets
/// without a route, which XDP passes up anyway.
///
/// Returns nothing unless the kernel looks in the local table and then the main table for all others.
pub(super) fn read(
    socket: &mut Socket,
    version: Version,
) -> Result<Option<Vec<PolicyRule>>, NetlinkError> {
    let mut request = RuleMessage::default();
    request.header.family = version.netlink();
    let rules = socket.dump(&Message::GetRule(request), |raw| match raw.parse() {
        Some(Message::NewRule(rule)) if rule.header.family != version.netlink() => None,
        Some(Message::NewRule(rule)) => Some(Listed::parse(rule)),
        _ => Some(Listed::default()),
    });
    match rules {
        // A kernel without policy routing has no rules at all.
        Err(NetlinkError { errno: libc::EAFNOSUPPORT | libc::EOPNOTSUPP, .. }) => {
            Ok(Some(Vec::new()))
        }
        rules => rules.map(detours),
    }
}

fn detours(rules: Vec<Listed>) -> Option<Vec<PolicyRule>> {
    let (mut detours, mut has_tried_local) = (Vec::new(), false);
    for rule in rules.into_iter().filter(|rule| !rule.is_for_vrfs) {
        match rule.table {
            Some(TableId::LOCAL) => has_tried_local |= rule.is_unconditional(),
            Some(TableId::MAIN) if rule.is_unconditional() => {
                return has_tried_local.then_some(detours);
            }
            Some(TableId::MAIN) if has_tried_local => {}
            _ => detours.push(rule.selectors),
        }
    }
    None
}
