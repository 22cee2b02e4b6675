//! The `vrrp` block.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use kit::Version;
use kit::config::{InterfaceBlock, seconds, vifs};
use kit::frame::Mac;
use serde::Deserialize;
use xrl::Error;

use crate::packet::{CENTISECOND, Format};

/// An advertisement with more would not fit the smallest IPv6 packet.
const MAX_ADDRESSES: usize = 64;
/// Version 3 has twelve bits for the interval.
const LONGEST_INTERVAL: Duration = Duration::from_millis(40_950);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Tracked {
    /// Without a cost, the router steps down.
    pub priority_cost: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub(crate) struct Track {
    pub interface: BTreeMap<String, Tracked>,
    pub route: BTreeMap<IpNet, Tracked>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct AddressBlock {
    prefix_length: u8,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct VridBlock {
    priority: u8,
    #[serde(deserialize_with = "seconds")]
    interval: Duration,
    interval_ms: Option<u64>,
    version: Option<u8>,
    preempt: bool,
    #[serde(deserialize_with = "seconds")]
    preempt_delay: Duration,
    ipv4_pseudo_header: bool,
    #[serde(default)]
    ip: BTreeMap<IpAddr, AddressBlock>,
    #[serde(default)]
    track: Track,
    #[serde(default)]
    disable: bool,
}

#[derive(Deserialize)]
struct VifBlock {
    #[serde(default)]
    vrid: BTreeMap<u8, VridBlock>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Block {
    interface: BTreeMap<String, InterfaceBlock<VifBlock>>,
}

/// One `vrid` block with addresses of both families is two virtual routers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RouterId {
    pub interface: String,
    pub version: Version,
    pub vrid: u8,
}

impl RouterId {
    pub(crate) fn mac(&self) -> Mac {
        Mac([0, 0, 0x5e, 0, [1, 2][self.version], self.vrid])
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RouterConfig {
    pub priority: u8,
    pub interval: Duration,
    pub format: Format,
    /// Without a delay, there is no preemption.
    pub preempt_delay: Option<Duration>,
    /// A link-local address comes first.
    pub addresses: Vec<IpNet>,
    pub track: Track,
    pub disable: bool,
}

#[derive(Clone, Default)]
pub struct Config(pub(crate) BTreeMap<RouterId, RouterConfig>);

impl VridBlock {
    /// The virtual router of one family, if the block has addresses of that.
    fn router(&self, version: Version) -> Result<Option<RouterConfig>, String> {
        let own = self.ip.iter().filter(|&(&address, _)| Version::of(address) == version);
        let addresses = own.map(|(&address, block)| IpNet::new(address, block.prefix_length));
        let mut addresses =
            addresses.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?;
        addresses.sort_by_key(
            |net| !matches!(net.addr(), IpAddr::V6(address) if address.is_unicast_link_local()),
        );
        if addresses.is_empty() {
            return Ok(None);
        }
        if addresses.len() > MAX_ADDRESSES {
            return Err(format!("it has more than {MAX_ADDRESSES} addresses of one family"));
        }
        let is_special = |address: &IpAddr| {
            address.is_multicast() || address.is_loopback() || address.is_unspecified()
        };
        if let Some(address) = addresses.iter().map(IpNet::addr).find(is_special) {
            return Err(format!("{address} cannot be a gateway"));
        }

        let format = match (version, self.version, self.interval_ms) {
            (Version::V4, Some(2), Some(_)) => return Err("interval-ms needs version 3".to_owned()),
            (Version::V4, None | Some(2), None) => Format::Version2,
            _ => Format::Version3 {
                has_pseudo_header: self.ipv4_pseudo_header || version == Version::V6,
            },
        };
        let interval = self.interval_ms.map_or(self.interval, Duration::from_millis);
        if format != Format::Version2
            && (interval > LONGEST_INTERVAL
                || !interval.as_millis().is_multiple_of(CENTISECOND.as_millis()))
        {
            return Err(
                "in version 3 the interval must be a multiple of 10 ms, and at most 40.95 s"
                    .to_owned(),
            );
        }
        let (preempt_delay, track) =
            (self.preempt.then_some(self.preempt_delay), self.track.clone());
        Ok(Some(RouterConfig {
            priority: self.priority,
            interval,
            format,
            preempt_delay,
            addresses,
            track,
            disable: self.disable,
        }))
    }
}

impl Config {
    pub(crate) fn new(block: Block) -> Result<Self, Error> {
        let mut routers = BTreeMap::new();
        for (interface, vif) in vifs(block.interface) {
            for (&vrid, block) in &vif.vrid {
                let refuse = |error| {
                    Error::failed(format_args!("interface {interface} vrid {vrid}: {error}"))
                };
                if block.ip.is_empty() && !block.disable {
                    return Err(refuse("it has no ip".to_owned()));
                }
                for version in Version::BOTH {
                    let id = RouterId { interface: interface.clone(), version, vrid };
                    routers
                        .extend(block.router(version).map_err(refuse)?.map(|config| (id, config)));
                }
            }
        }
        Ok(Self(routers))
    }
}
