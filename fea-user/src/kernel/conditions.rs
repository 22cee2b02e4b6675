//! The kernel's settings that decide what it would do with a forwarded packet, besides routes.
//!
//! Whatever cannot be read counts as an obstacle, so that a failure never passes for an empty list.

use std::collections::BTreeMap;

use super::link::IfName;
use super::link_conditions::{Extent, LinkConditions, LinkConditionsReader};
use super::socket::Socket;
use super::{ByVersion, IfIndex, Version, ipsec, ipvs, netfilter, rules, sysctl};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Conditions {
    pub links: BTreeMap<IfIndex, LinkConditions>,
    /// Multipath hashes take in the transport ports.
    pub hash_ports: ByVersion<bool>,
    /// A forwarded IPv4 packet gets its priority from its type of service.
    pub updates_priority: bool,
    /// Something of netfilter's that forwarded traffic would meet, other than nftables.
    pub firewall: ByVersion<Option<String>>,
    /// Netfilter reassembles the fragments that are forwarded.
    pub reassembles: ByVersion<bool>,
    /// Anything else that may take forwarded traffic off the main table's path, or change it.
    pub detour: ByVersion<Option<String>>,
    /// The policy routing rules that may take some packets off that path.
    pub policy_rules: ByVersion<Vec<rules::PolicyRule>>,
}

/// Reads the conditions. Its calls block.
pub(crate) struct ConditionsReader {
    socket: Socket,
    links: LinkConditionsReader,
}

impl ConditionsReader {
    pub(crate) fn new(socket: Socket) -> Self {
        Self { socket, links: LinkConditionsReader::default() }
    }

    pub(crate) fn read(&mut self, links: &[(IfIndex, IfName)], extent: Extent) -> Conditions {
        let netfilter::Effects { filters, reassembles } = netfilter::read();
        let mut policy_rules = ByVersion::default();
        Conditions {
            links: self.links.read(&mut self.socket, links, extent),
            updates_priority: sysctl::read(Version::V4, "ip_forward_update_priority") != Some(0),
            hash_ports: ByVersion::from_fn(|version| {
                sysctl::read(version, "fib_multipath_hash_policy") == Some(1)
            }),
            firewall: filters,
            reassembles,
            detour: ByVersion::from_fn(|version| {
                detour(&mut self.socket, version, &mut policy_rules[version])
                    .unwrap_or_else(|error| Some(format!("{error:#}")))
            }),
            policy_rules,
        }
    }
}

/// Also fills in `policy_rules`.
fn detour(
    socket: &mut Socket,
    version: Version,
    policy_rules: &mut Vec<rules::PolicyRule>,
) -> anyhow::Result<Option<String>> {
    use anyhow::Context;

    let rules = rules::read(socket, version).context("the policy routing rules cannot be read")?;
    let reason = if rules.map(|rules| *policy_rules = rules).is_none() {
        Some("the policy routing rules do not lead to the local table and then the main table")
    } else if ipvs::has_services().context("IPVS cannot be read")?[version] {
        Some("IPVS has a virtual service")
    } else if version == Version::V4 && sysctl::read(version, "ip_forward_use_pmtu") != Some(0) {
        Some("the sysctl ip_forward_use_pmtu is on")
    } else {
        ipsec::obstacle().context("the IPsec policies cannot be read")?
    };
    Ok(reason.map(str::to_owned))
}
