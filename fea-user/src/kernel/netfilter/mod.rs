//! Finding out what netfilter would do with forwarded traffic, besides running nftables' rules.

mod hooks;
mod legacy;

use anyhow::Context;
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::nftables::{self, expression::Expression};
use super::socket::{NetlinkError, Socket};
use super::{ByVersion, Version};

/// The hooks of the IP families, by number. Forwarded traffic meets all but input and output.
const HOOKS: [Option<&str>; 6] =
    [Some("prerouting"), None, Some("forward"), None, Some("postrouting"), Some("ingress")];
/// The size of `struct nfgenmsg`, which starts each message with its family.
const HEADER_BYTES: usize = 4;

pub(super) struct Effects {
    /// The first thing found that may drop or change a forwarded packet.
    pub filters: ByVersion<Option<String>>,
    /// Fragments are reassembled before they are routed, as connection tracking needs.
    pub reassembles: ByVersion<bool>,
}

/// What one of netfilter's front ends does to one family.
#[derive(Default)]
struct Effect {
    filter: Option<String>,
    may_reassemble: bool,
}

/// What cannot be read counts as found.
pub(super) fn read() -> Effects {
    let ByVersion([v4, v6]) = read_effects().unwrap_or_else(|error| {
        ByVersion::from_fn(|_| Effect { filter: Some(format!("{error:#}")), may_reassemble: true })
    });
    Effects {
        reassembles: ByVersion([v4.may_reassemble, v6.may_reassemble]),
        filters: ByVersion([v4.filter, v6.filter]),
    }
}

fn read_effects() -> anyhow::Result<ByVersion<Effect>> {
    let mut socket =
        Socket::open_if_supported(NETLINK_NETFILTER).context("nftables cannot be read")?;
    let is_stateful = socket.as_mut().map(has_stateful_rules).transpose();
    let is_stateful = is_stateful.context("nftables cannot be read")?.unwrap_or_default();

    let mut effect_on = |version: Version| {
        let legacy = legacy::read(version).context("iptables cannot be read")?;
        let hooks = socket.as_mut().map(|socket| hooks::read(socket, version)).transpose();
        let hooks = hooks.context("the netfilter hooks cannot be read")?.flatten();

        // The list of hooks says for certain what the rules only suggest.
        let by_rules = is_stateful[version] || legacy.may_reassemble;
        anyhow::Ok(Effect {
            may_reassemble: hooks.as_ref().map_or(by_rules, |hooks| hooks.may_reassemble),
            filter: legacy.filter.or(hooks.and_then(|hooks| hooks.filter)),
        })
    };
    Ok(ByVersion([effect_on(Version::V4)?, effect_on(Version::V6)?]))
}

/// For each family, whether some rule of nftables may need connection tracking.
fn has_stateful_rules(socket: &mut Socket) -> Result<ByVersion<bool>, NetlinkError> {
    let mut rules = match nftables::read_rules(socket) {
        // Transactions keep interrupting the listing.
        Err(NetlinkError { errno: libc::EINTR, .. }) => return Ok(ByVersion([true; 2])),
        rules => rules?,
    };
    rules.retain(|(.., rule)| rule.expressions.iter().any(Expression::is_stateful));
    Ok(ByVersion::from_fn(|version| rules.iter().any(|(table, ..)| table.family.covers(version))))
}
