//! The `isis` block.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use kit::config::{InterfaceBlock, seconds, vifs};
use kit::keys::Authentication;
use kit::policy::Policies;
use kit::{Version, bfd, spf};
use policy_eval::Compiler;
use serde::{Deserialize, Serialize};
use xrl::Error;

use crate::ids::{AreaAddress, Level, Levels, SystemId};
use crate::wire::Topology;

/// A password shares its TLV with the byte that says that it is one.
const MAX_PASSWORD: usize = 254;
/// Longer ones would crowd the rest out of a small LSP.
const MAX_HOSTNAME: usize = 64;
/// Pseudonodes are numbered from 1 to 255.
const MAX_BROADCAST_CIRCUITS: usize = 255;
/// How long the overload bit waits for BGP unless `on-startup` says.
const LONGEST_WAIT_FOR_BGP: u32 = 600;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) enum LinkType {
    #[default]
    #[serde(rename = "broadcast")]
    Broadcast,
    #[serde(rename = "p2p")]
    PointToPoint,
}

/// A `vif` block.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct CircuitConfig {
    pub link_type: LinkType,
    #[serde(rename = "level")]
    pub levels: Levels,
    pub metric: u32,
    pub priority: u8,
    #[serde(deserialize_with = "seconds")]
    pub hello_interval: Duration,
    pub hello_multiplier: u32,
    pub hello_padding: bool,
    pub passive: bool,
    #[serde(default)]
    pub authentication: Authentication,
    pub bfd: Option<bfd::Timers>,
    #[serde(default)]
    pub disable: bool,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub(crate) struct Overload {
    on_startup: Option<u32>,
    pub wait_for_bgp: bool,
}

impl Overload {
    /// The longest that the bit is set after a start, unless it always is.
    pub(crate) fn limit(self) -> Option<Duration> {
        let seconds = self.on_startup.or(self.wait_for_bgp.then_some(LONGEST_WAIT_FOR_BGP))?;
        Some(Duration::from_secs(seconds.into()))
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub struct Config {
    net: String,
    #[serde(rename = "level")]
    pub(crate) levels: Levels,
    pub(crate) hostname: String,
    ipv4: bool,
    ipv6: bool,
    pub(crate) multi_topology: bool,
    #[serde(deserialize_with = "kit::config::keys")]
    pub(crate) leak: Vec<IpNet>,
    pub(crate) overload: Option<Overload>,
    pub(crate) lsp_lifetime: u16,
    pub(crate) lsp_mtu: usize,
    area_authentication: Authentication,
    domain_authentication: Authentication,
    pub(crate) spf_delay: spf::Delays,
    import: String,
    export: String,
    interface: BTreeMap<String, InterfaceBlock<CircuitConfig>>,
    #[serde(skip)]
    pub(crate) system: SystemId,
    #[serde(skip)]
    pub(crate) area: AreaAddress,
    #[serde(skip)]
    pub(crate) circuits: BTreeMap<String, CircuitConfig>,
    #[serde(skip)]
    pub(crate) policies: Policies,
}

/// Splits a network entity title into its area and its system.
fn parse_net(net: &str) -> Option<(AreaAddress, SystemId)> {
    let bytes = hex::decode(net.replace('.', "")).ok()?;
    let (area, &[system @ .., selector]) = bytes.split_last_chunk::<7>()?;
    ((1..=13).contains(&area.len()) && selector == 0)
        .then(|| (AreaAddress(area.to_vec()), SystemId(system)))
}

impl Config {
    /// Checks the block as it was read, and lists its circuits and compiles its policies.
    pub(crate) fn complete(mut self, compiler: &mut Compiler<'_>) -> Result<Self, Error> {
        let bad_net = || {
            Error::failed(format_args!(
                "net: {:.60?} is not like 49.0001.0000.0000.0001.00",
                self.net
            ))
        };
        (self.area, self.system) = parse_net(&self.net).ok_or_else(bad_net)?;
        if self.hostname.is_empty() {
            self.hostname = nix::unistd::gethostname()
                .ok()
                .and_then(|name| name.into_string().ok())
                .unwrap_or_default();
        }
        self.circuits = vifs(std::mem::take(&mut self.interface)).collect();
        self.check().map_err(Error::failed)?;
        for circuit in self.circuits.values_mut() {
            circuit.levels = circuit.levels.and(self.levels);
        }
        self.policies = Policies::compile(&self.import, &self.export, compiler)?;
        Ok(self)
    }

    fn check(&self) -> Result<(), String> {
        if self.hostname.len() > MAX_HOSTNAME {
            return Err(format!("hostname: it has more than {MAX_HOSTNAME} characters"));
        }
        Level::BOTH
            .into_iter()
            .try_for_each(|level| self.authentication(level).validate(MAX_PASSWORD))?;
        for (name, circuit) in &self.circuits {
            circuit
                .authentication
                .validate(MAX_PASSWORD)
                .map_err(|error| format!("interface {name}: {error}"))?;
            if circuit.levels.and(self.levels) == Levels::None {
                return Err(format!(
                    "interface {name} is {}, and the router is {}",
                    circuit.levels, self.levels
                ));
            }
        }
        let lans = self
            .circuits
            .values()
            .filter(|one| one.link_type == LinkType::Broadcast && !one.passive);
        if lans.count() > MAX_BROADCAST_CIRCUITS {
            return Err(format!(
                "at most {MAX_BROADCAST_CIRCUITS} interfaces can be broadcast links"
            ));
        }
        Ok(())
    }

    /// The keys of a level's LSPs and sequence number PDUs.
    pub(crate) fn authentication(&self, level: Level) -> &Authentication {
        [&self.area_authentication, &self.domain_authentication][level]
    }

    /// The families that are routed.
    pub(crate) fn families(&self) -> impl Iterator<Item = Version> + use<> {
        let is_routed = [self.ipv4, self.ipv6];
        Version::BOTH.into_iter().filter(move |&version| is_routed[version])
    }

    pub(crate) fn topology(&self, version: Version) -> Topology {
        if self.multi_topology && version == Version::V6 {
            Topology::IPV6
        } else {
            Topology::STANDARD
        }
    }
}
