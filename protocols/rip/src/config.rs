//! The `rip` and `ripng` blocks.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use kit::config::{InterfaceBlock, milliseconds, seconds, vifs};
use kit::keys::Authentication;
use kit::policy::Policies;
use policy_eval::Compiler;
use serde::Deserialize;
use xrl::Error;

use crate::authentication::PASSWORD_LENGTH;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub(crate) enum Horizon {
    #[serde(rename = "none")]
    None,
    #[serde(rename = "split-horizon")]
    Split,
    #[serde(rename = "split-horizon-poison-reverse")]
    PoisonedReverse,
}

/// An `address` block.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a node of the configuration")]
pub(crate) struct PortConfig {
    pub metric: u8,
    pub horizon: Horizon,
    pub disable: bool,
    pub passive: bool,
    pub version: u8,
    pub accept_non_rip_requests: bool,
    pub accept_default_route: bool,
    pub advertise_default_route: bool,
    #[serde(deserialize_with = "seconds")]
    pub route_timeout: Duration,
    #[serde(deserialize_with = "seconds")]
    pub deletion_delay: Duration,
    #[serde(deserialize_with = "seconds")]
    pub triggered_delay: Duration,
    pub triggered_jitter: u8,
    #[serde(deserialize_with = "seconds")]
    pub update_interval: Duration,
    pub update_jitter: u8,
    #[serde(deserialize_with = "seconds")]
    pub request_interval: Duration,
    #[serde(deserialize_with = "milliseconds")]
    pub interpacket_delay: Duration,
    pub authentication: Authentication,
}

/// These are the template's defaults, for a vif without an `address` block.
impl Default for PortConfig {
    fn default() -> Self {
        Self {
            metric: 1,
            horizon: Horizon::PoisonedReverse,
            disable: false,
            passive: false,
            version: 2,
            accept_non_rip_requests: true,
            accept_default_route: true,
            advertise_default_route: true,
            route_timeout: Duration::from_mins(3),
            deletion_delay: Duration::from_mins(2),
            triggered_delay: Duration::from_secs(3),
            triggered_jitter: 66,
            update_interval: Duration::from_secs(30),
            update_jitter: 16,
            request_interval: Duration::from_secs(30),
            interpacket_delay: Duration::from_millis(50),
            authentication: Authentication::default(),
        }
    }
}

impl PortConfig {
    fn validate(&self) -> Result<(), String> {
        let authentication = &self.authentication;
        if self.version == 1 && (authentication.password().is_some() || authentication.has_keys()) {
            return Err("version 1 has no authentication".to_owned());
        }
        authentication.validate(PASSWORD_LENGTH)
    }
}

/// Where the protocol runs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PortId {
    pub interface: String,
    /// Without an address, the interface's first is used.
    pub address: Option<IpAddr>,
}

#[derive(Deserialize)]
struct VifBlock {
    #[serde(default)]
    address: BTreeMap<IpAddr, PortConfig>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Block {
    import: String,
    export: String,
    interface: BTreeMap<String, InterfaceBlock<VifBlock>>,
}

#[derive(Clone, Default)]
pub struct Config {
    pub(crate) ports: BTreeMap<PortId, PortConfig>,
    pub(crate) policies: Policies,
}

impl Config {
    pub(crate) fn new(block: Block, compiler: &mut Compiler<'_>) -> Result<Self, Error> {
        let mut ports = BTreeMap::new();
        for (interface, vif) in vifs(block.interface) {
            if vif.address.is_empty() {
                ports.insert(
                    PortId { interface: interface.clone(), address: None },
                    PortConfig::default(),
                );
            }
            for (address, port) in vif.address {
                let refuse = |error| {
                    Error::failed(format_args!("interface {interface} address {address}: {error}"))
                };
                port.validate().map_err(refuse)?;
                ports.insert(PortId { interface: interface.clone(), address: Some(address) }, port);
            }
        }
        Ok(Self { ports, policies: Policies::compile(&block.import, &block.export, compiler)? })
    }
}
