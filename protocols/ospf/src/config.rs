//! The `ospf4` and `ospf6` blocks.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use kit::config::{Switch, seconds};
use kit::keys::Authentication;
use kit::policy::Policies;
use kit::{Version, bfd, spf};
use policy_eval::Compiler;
use serde::{Deserialize, Serialize};
use xrl::Error;

use crate::wire::authentication::PASSWORD_LENGTH;
use crate::wire::{AreaId, Options, RouterId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AreaType {
    #[default]
    Normal,
    Stub,
    Nssa,
}

impl AreaType {
    /// The options of our packets and LSAs in such an area.
    pub(crate) fn options(self, version: Version) -> Options {
        let own = [Options::E, Options::empty(), Options::N][self as usize];
        own | [Options::empty(), Options::V6 | Options::R][version]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) enum NetworkType {
    #[default]
    #[serde(rename = "broadcast")]
    Broadcast,
    #[serde(rename = "nbma")]
    Nbma,
    #[serde(rename = "p2p")]
    PointToPoint,
    #[serde(rename = "p2m")]
    PointToMultipoint,
    #[serde(rename = "virtual", skip_deserializing)]
    Virtual,
}

impl NetworkType {
    pub(crate) fn has_designated_router(self) -> bool {
        matches!(self, Self::Broadcast | Self::Nbma)
    }
}

/// XORP has a block for version 2 and a leaf for version 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(untagged)]
enum Passive {
    Leaf(bool),
    Block {
        #[serde(default)]
        disable: bool,
        #[serde(default)]
        host: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct NeighbourConfig {
    pub router_id: Option<RouterId>,
}

/// The settings of an interface: a version 2 `address`, a version 3 `vif`, or a `virtual-link`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub(crate) struct Settings {
    pub priority: u8,
    pub interface_cost: u16,
    #[serde(deserialize_with = "seconds")]
    pub hello_interval: Duration,
    #[serde(deserialize_with = "seconds")]
    pub router_dead_interval: Duration,
    #[serde(deserialize_with = "seconds")]
    pub retransmit_interval: Duration,
    pub transit_delay: u16,
    pub authentication: Authentication,
    pub neighbor: BTreeMap<IpAddr, NeighbourConfig>,
    pub bfd: Option<bfd::Timers>,
    pub disable: bool,
    /// The `address` blocks of a `vif`.
    pub address: BTreeMap<IpAddr, Settings>,
    pub transit_area: AreaId,
    passive: Passive,
}

/// These are the template's defaults, for a version 2 vif without an `address` block.
impl Default for Settings {
    fn default() -> Self {
        Self {
            priority: 128,
            interface_cost: 1,
            hello_interval: Duration::from_secs(10),
            router_dead_interval: Duration::from_secs(40),
            retransmit_interval: Duration::from_secs(5),
            transit_delay: 1,
            authentication: Authentication::default(),
            neighbor: BTreeMap::new(),
            bfd: None,
            disable: false,
            address: BTreeMap::new(),
            transit_area: AreaId::BACKBONE,
            passive: Passive::Leaf(false),
        }
    }
}

impl Settings {
    pub(crate) fn is_passive(&self) -> bool {
        matches!(self.passive, Passive::Leaf(true) | Passive::Block { disable: false, .. })
    }

    /// Whether only the address is announced, without its network.
    pub(crate) fn is_host(&self) -> bool {
        self.passive == Passive::Block { disable: false, host: true }
    }

    fn validate(&self) -> Result<(), String> {
        if self.router_dead_interval <= self.hello_interval {
            return Err("router-dead-interval must be longer than hello-interval".to_owned());
        }
        self.authentication.validate(PASSWORD_LENGTH)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
struct InterfaceBlock {
    link_type: NetworkType,
    vif: BTreeMap<String, Settings>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub(crate) struct DefaultRoute {
    pub disable: bool,
    pub metric: u32,
    pub external_type: u8,
}

impl Default for DefaultRoute {
    fn default() -> Self {
        Self { disable: false, metric: 1, external_type: 2 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub(crate) struct Range {
    pub advertise: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum TranslatorRole {
    #[default]
    Candidate,
    Always,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub(crate) struct Area {
    #[serde(rename = "area-type")]
    pub kind: AreaType,
    pub default_lsa: DefaultRoute,
    pub nssa_translator: TranslatorRole,
    #[serde(rename = "area-range")]
    pub ranges: BTreeMap<IpNet, Range>,
    pub virtual_link: BTreeMap<RouterId, Settings>,
    summaries: Option<Switch>,
    interface: BTreeMap<String, InterfaceBlock>,
}

impl Area {
    /// Whether border routers announce other areas' networks into this one.
    pub(crate) fn takes_summaries(&self) -> bool {
        self.kind == AreaType::Normal || self.summaries.is_none_or(|summaries| !summaries.disable)
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct StubRouter {
    /// The seconds after a start for which it applies. Without this it always does.
    pub on_startup: Option<u32>,
}

/// Where an OSPF interface is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Attachment {
    /// Without an address, the interface's source address is used.
    Interface {
        name: String,
        address: Option<IpAddr>,
    },
    VirtualLink(RouterId),
}

impl Attachment {
    /// What the log and `show` call the interface.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Interface { name, .. } => name.clone(),
            Self::VirtualLink(router) => format!("vlink/{router}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct InterfaceConfig {
    pub area: AreaId,
    pub area_type: AreaType,
    pub network_type: NetworkType,
    pub settings: Settings,
}

#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub struct Config {
    #[serde(rename = "@", deserialize_with = "instance")]
    pub(crate) instance: u8,
    pub(crate) router_id: RouterId,
    pub(crate) rfc1583_compatibility: bool,
    pub(crate) default_originate: Option<DefaultRoute>,
    pub(crate) stub_router: Option<StubRouter>,
    graceful_restart_helper: Option<bool>,
    pub(crate) spf_delay: spf::Delays,
    #[serde(rename = "area")]
    pub(crate) areas: BTreeMap<AreaId, Area>,
    import: String,
    export: String,
    #[serde(skip)]
    pub(crate) interfaces: BTreeMap<Attachment, InterfaceConfig>,
    #[serde(skip)]
    pub(crate) policies: Policies,
}

fn instance<'de, D: serde::Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
    String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
}

impl Config {
    /// Checks the block as it was read, and lists its interfaces and compiles its policies.
    pub(crate) fn complete(
        mut self,
        version: Version,
        compiler: &mut Compiler<'_>,
    ) -> Result<Self, Error> {
        if self.router_id == RouterId(0) && !self.areas.is_empty() {
            return Err(Error::failed("router-id must not be 0.0.0.0"));
        }
        let mut interfaces = BTreeMap::new();
        for (&id, area) in &self.areas {
            let added = self
                .check_area(id, area)
                .and_then(|()| add_interfaces(id, area, version, &mut interfaces));
            added.map_err(|error| Error::failed(format_args!("area {id}: {error}")))?;
        }
        self.interfaces = interfaces;
        self.policies = Policies::compile(&self.import, &self.export, compiler)?;
        Ok(self)
    }

    fn check_area(&self, id: AreaId, area: &Area) -> Result<(), String> {
        if id == AreaId::BACKBONE && area.kind != AreaType::Normal {
            return Err("the backbone cannot be a stub area or an NSSA".to_owned());
        }
        for (router, Settings { transit_area, .. }) in &area.virtual_link {
            if id != AreaId::BACKBONE {
                return Err(format!("virtual-link {router} belongs in area 0.0.0.0"));
            }
            if *transit_area == id || self.area_type(*transit_area) != Some(AreaType::Normal) {
                return Err(format!(
                    "the transit-area of virtual-link {router} must be another normal area of this router"
                ));
            }
        }
        Ok(())
    }

    pub(crate) fn area_type(&self, area: AreaId) -> Option<AreaType> {
        self.areas.get(&area).map(|area| area.kind)
    }

    /// The far ends of the virtual links, each with its settings.
    pub(crate) fn virtual_links(&self) -> impl Iterator<Item = (&RouterId, &Settings)> {
        self.areas.get(&AreaId::BACKBONE).into_iter().flat_map(|backbone| &backbone.virtual_link)
    }

    pub(crate) fn helps_restarts(&self) -> bool {
        self.graceful_restart_helper != Some(false)
    }
}

fn add_interfaces(
    id: AreaId,
    area: &Area,
    version: Version,
    interfaces: &mut BTreeMap<Attachment, InterfaceConfig>,
) -> Result<(), String> {
    let mut add = |name: &str, attachment, network_type, settings: &Settings| {
        settings.validate().map_err(|error| format!("{name}: {error}"))?;
        let config = InterfaceConfig {
            area: id,
            area_type: area.kind,
            network_type,
            settings: settings.clone(),
        };
        match interfaces.insert(attachment, config) {
            Some(other) => Err(format!("{name} is in area {} too", other.area)),
            None => Ok(()),
        }
    };
    for (name, block) in &area.interface {
        let (label, at) = (format!("interface {name}"), |address| Attachment::Interface {
            name: name.clone(),
            address,
        });
        for vif in block.vif.values() {
            if version == Version::V6 || vif.address.is_empty() {
                add(&label, at(None), block.link_type, vif)?;
                continue;
            }
            for (&address, settings) in &vif.address {
                add(&label, at(Some(address)), block.link_type, settings)?;
            }
        }
    }
    area.virtual_link.iter().try_for_each(|(&router, settings)| {
        add(
            &format!("virtual-link {router}"),
            Attachment::VirtualLink(router),
            NetworkType::Virtual,
            settings,
        )
    })
}
