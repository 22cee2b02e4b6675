//! The kernel's settings that decide what it would do with a forwarded packet, besides routes.

use std::collections::BTreeMap;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_sys::protocols::NETLINK_XFRM;

pub(crate) use super::features::Features;
use super::socket::{Refusal, Socket, Unparsed};
use super::state::IfName;
use super::{ByVersion, IfIndex, Version, features, netfilter, sysctl};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ReversePath {
    #[default]
    Off,
    Strict,
    Loose,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LinkConditions {
    pub forwarding: ByVersion<bool>,
    pub reverse_path: ReversePath,
    /// Zero if IPv6 is disabled on the link.
    pub mtu6: u32,
    /// Nothing if the kernel does not tell.
    pub features: Option<Features>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Conditions {
    pub links: BTreeMap<IfIndex, LinkConditions>,
    /// Multipath hashes take in the transport ports.
    pub hash_ports: ByVersion<bool>,
    /// A netfilter rule or policy that forwarded traffic would meet.
    pub firewall: ByVersion<Option<String>>,
    /// Anything else that takes traffic away from the main table.
    pub detour: ByVersion<Option<String>>,
}

impl Conditions {
    pub(crate) fn read(socket: &mut Socket, links: &[(IfIndex, IfName)]) -> Self {
        let features = features::read();
        let link = |(index, name): &(IfIndex, IfName)| {
            let features = features.as_ref().and_then(|all| all.get(index)).copied();
            (*index, LinkConditions { features, ..read_link(name) })
        };
        let ipsec = has_ipsec_policy().then(|| "there are IPsec policies".to_owned());
        Self {
            links: links.iter().map(link).collect(),
            hash_ports: ByVersion::from_fn(|version| {
                sysctl::read(version, "fib_multipath_hash_policy") == Some(1)
            }),
            firewall: netfilter::read(),
            detour: ByVersion::from_fn(|version| match has_default_rules(socket, version) {
                Ok(true) => ipsec.clone(),
                Ok(false) => Some("the policy routing rules are not the default ones".to_owned()),
                Err(error) => Some(format!("the policy routing rules cannot be read: {error}")),
            }),
        }
    }
}

fn read_link(name: &str) -> LinkConditions {
    let v4 = |device, setting| sysctl::read_for(Version::V4, device, setting);
    let v6 = |device, setting| sysctl::read_for(Version::V6, device, setting);
    let has_ipv6 = v6(name, "disable_ipv6") == 0;
    let forwards6 = v6("all", "forwarding") != 0 || v6(name, "force_forwarding") != 0;
    LinkConditions {
        forwarding: ByVersion([v4(name, "forwarding") != 0, has_ipv6 && forwards6]),
        reverse_path: match v4(name, "rp_filter").max(v4("all", "rp_filter")) {
            0 => ReversePath::Off,
            1 => ReversePath::Strict,
            _ => ReversePath::Loose,
        },
        mtu6: if has_ipv6 { v6(name, "mtu") } else { 0 },
        features: None,
    }
}

fn has_default_rules(socket: &mut Socket, version: Version) -> Result<bool, Refusal> {
    const LOCAL_MAIN_DEFAULT: [Option<u8>; 3] = [Some(255), Some(254), Some(253)];
    let mut request = RuleMessage::default();
    request.header.family = version.netlink();
    let tables = socket.dump(&Message::GetRule(request), |raw| match raw.parse() {
        Some(Message::NewRule(rule)) if rule.header.family != version.netlink() => None,
        Some(Message::NewRule(rule)) => Some(is_unconditional(&rule).then_some(rule.header.table)),
        _ => Some(None),
    });
    match tables {
        // A kernel without policy routing has no rules at all.
        Err(Refusal { errno: libc::EAFNOSUPPORT | libc::EOPNOTSUPP, .. }) => Ok(true),
        tables => {
            tables.map(|tables| tables == LOCAL_MAIN_DEFAULT || tables == LOCAL_MAIN_DEFAULT[..2])
        }
    }
}

fn is_unconditional(rule: &RuleMessage) -> bool {
    let harmless = |attribute: &RuleAttribute| {
        use RuleAttribute::{Priority, Protocol, SuppressPrefixLen, Table};
        matches!(attribute, Priority(_) | Protocol(_) | Table(_) | SuppressPrefixLen(u32::MAX))
    };
    let header = &rule.header;
    (header.action, header.tos) == (RuleAction::ToTable, 0)
        && header.flags.is_empty()
        && rule.attributes.iter().all(harmless)
}

/// Whether a policy applies to forwarded or outgoing traffic, which the kernel may then encrypt.
fn has_ipsec_policy() -> bool {
    const XFRM_MSG_GETPOLICY: u16 = 0x15;
    /// In `struct xfrm_userpolicy_info`.
    const DIRECTION_OFFSET: usize = 160;
    const OUT_OR_FORWARD: [u8; 2] = [1, 2];
    let Ok(mut socket) = Socket::open(NETLINK_XFRM) else { return false };
    let policies = socket.dump(&Unparsed(XFRM_MSG_GETPOLICY, Vec::new()), |raw| {
        OUT_OR_FORWARD.contains(raw.payload.get(DIRECTION_OFFSET)?).then_some(())
    });
    policies.is_ok_and(|policies| !policies.is_empty())
}
