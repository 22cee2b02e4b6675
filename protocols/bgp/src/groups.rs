//! `peer` and `group` blocks, and how a peer inherits from its group.

use std::net::{Ipv4Addr, Ipv6Addr};

use kit::bfd;
use serde::Deserialize;
use serde_json::{Map, Value};
use xrl::Error;
use xrl_interfaces::bgp_config_v0_1::SetPeerArgs;

/// A block as `$(@.JSON)` gives it.
pub(crate) type Block = Map<String, Value>;

#[derive(Deserialize)]
pub(crate) struct PrefixLimit {
    pub maximum: u32,
    pub disable: bool,
}

/// A peer's settings, with those of its group filled in.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
#[expect(clippy::struct_excessive_bools, reason = "each is a node of the configuration")]
pub(crate) struct PeerSettings {
    #[serde(rename = "as")]
    asn: Option<String>,
    description: String,
    local_ip: String,
    local_dev: String,
    local_port: u32,
    peer_port: u32,
    next_hop: Ipv4Addr,
    next_hop6: Ipv6Addr,
    ipv4_unicast: bool,
    ipv6_unicast: bool,
    import: String,
    export: String,
    holdtime: u32,
    delay_open_time: u32,
    advertisement_interval: u32,
    md5_password: String,
    ttl_security: u32,
    passive: bool,
    client: bool,
    disable: bool,
    pub default_originate: bool,
    /// These two are the group's. A peer's own have XRLs of their own.
    pub prefix_limit: Option<PrefixLimit>,
    pub bfd: Option<bfd::Timers>,
}

impl PeerSettings {
    pub(crate) fn new(peer: &Block, group: Option<&Block>) -> Result<Self, Error> {
        let defaults = peer.get("DEFAULT").and_then(Value::as_array);
        let is_own = |name: &str| {
            !["prefix-limit", "bfd"].contains(&name)
                && !defaults.is_some_and(|all| all.contains(&name.into()))
        };
        let own = peer.iter().filter(|(name, _)| is_own(name));
        let defaulted = peer.iter().filter(|(name, value)| !is_own(name) && !value.is_object());

        // Of two nodes with one name, the later counts.
        let nodes = defaulted.chain(group.into_iter().flatten()).chain(own);
        serde_json::from_value(nodes.map(|(name, value)| (name.clone(), value.clone())).collect())
            .map_err(Error::failed)
    }

    pub(crate) fn arguments<'a>(&'a self, peer: &'a str) -> Result<SetPeerArgs<'a>, Error> {
        Ok(SetPeerArgs {
            peer,
            peer_as: self
                .asn
                .as_deref()
                .ok_or_else(|| Error::failed("it needs \"as\", or a group that has it"))?,
            description: &self.description,
            disabled: self.disable,
            local_ip: &self.local_ip,
            local_dev: &self.local_dev,
            local_port: self.local_port,
            peer_port: self.peer_port,
            password: &self.md5_password,
            max_hops: self.ttl_security,
            passive: self.passive,
            holdtime: self.holdtime,
            delay_open: self.delay_open_time,
            interval: self.advertisement_interval,
            client: self.client,
            ipv4: self.ipv4_unicast,
            ipv6: self.ipv6_unicast,
            next_hop: self.next_hop,
            next_hop6: self.next_hop6,
            import: &self.import,
            export: &self.export,
        })
    }
}
