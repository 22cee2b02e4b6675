//! The policy routing rules.

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};

use super::Version;
use super::socket::{NetlinkError, Socket};

/// Whether the kernel looks in the local, main and default tables, and does nothing else.
pub(super) fn are_default(socket: &mut Socket, version: Version) -> Result<bool, NetlinkError> {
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
        Err(NetlinkError { errno: libc::EAFNOSUPPORT | libc::EOPNOTSUPP, .. }) => Ok(true),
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
