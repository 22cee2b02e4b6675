//! The kernel's settings that decide what it would do with a forwarded packet, besides routes.
//!
//! Whatever cannot be read counts as an obstacle, so that a failure never passes for an empty list.

use std::collections::BTreeMap;

use compact_str::CompactString;

use super::drivers::{Driver, Quirks};
use super::features::{self, Features};
use super::link::IfName;
use super::socket::Socket;
use super::tc::{Qdiscs, TrafficControl};
use super::{ByVersion, IfIndex, Version, ethtool, ipsec, ipvs, netfilter, rules, sysctl};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ReversePath {
    #[default]
    Off,
    Strict,
    Loose,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct LinkConditions {
    pub forwarding: ByVersion<bool>,
    pub reverse_path: ReversePath,
    /// Zero if IPv6 is disabled on the link.
    pub mtu6: u32,
    /// Nothing if the kernel does not report them.
    pub features: Option<Features>,
    /// The driver's name, which is empty if it gives none.
    pub driver: CompactString,
    /// The driver refuses redirected frames from this CPU and all higher ones, if the machine has it.
    pub first_cpu_without_queue: Option<u32>,
    pub traffic_control: TrafficControl,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Conditions {
    pub links: BTreeMap<IfIndex, LinkConditions>,
    /// Multipath hashes take in the transport ports.
    pub hash_ports: ByVersion<bool>,
    /// A netfilter rule or policy that forwarded traffic would meet.
    pub firewall: ByVersion<Option<String>>,
    /// Netfilter reassembles the fragments that are forwarded.
    pub reassembles: ByVersion<bool>,
    /// Anything else that may take forwarded traffic off the main table's path, or change it.
    pub detour: ByVersion<Option<String>>,
}

/// Reads the conditions. Its calls block.
pub(crate) struct ConditionsReader {
    socket: Socket,
    /// Asking for a driver's name may wait for its firmware, and the name never changes.
    drivers: BTreeMap<IfIndex, CompactString>,
}

impl ConditionsReader {
    pub(crate) fn new(socket: Socket) -> Self {
        Self { socket, drivers: BTreeMap::new() }
    }

    pub(crate) fn read(&mut self, links: &[(IfIndex, IfName)]) -> Conditions {
        let netfilter::Effects { filters, reassembles } = netfilter::read();
        Conditions {
            links: self.read_links(links),
            hash_ports: ByVersion::from_fn(|version| {
                sysctl::read(version, "fib_multipath_hash_policy") == Some(1)
            }),
            firewall: filters,
            reassembles,
            detour: ByVersion::from_fn(|version| {
                detour(&mut self.socket, version).unwrap_or_else(|error| Some(format!("{error:#}")))
            }),
        }
    }

    fn read_links(&mut self, links: &[(IfIndex, IfName)]) -> BTreeMap<IfIndex, LinkConditions> {
        const UNKNOWN_CONTROL: TrafficControl = TrafficControl { ingress: true, egress: true };
        let (features, qdiscs) = (features::read(), Qdiscs::read(&mut self.socket).ok());
        let mut known_drivers = std::mem::take(&mut self.drivers);

        let mut read_link = |index: IfIndex, name: &str| {
            let driver = known_drivers.remove(&index);
            let driver = driver.or_else(|| ethtool::driver(name).ok().map(Into::into));
            self.drivers.extend(driver.clone().map(|driver| (index, driver)));
            let driver = driver.unwrap_or_default();

            let control = qdiscs.as_ref().and_then(|all| all.on(&mut self.socket, index).ok());
            LinkConditions {
                features: features.as_ref().and_then(|all| all.get(&index)).copied(),
                first_cpu_without_queue: first_cpu_without_queue(name, &driver),
                driver,
                traffic_control: control.unwrap_or(UNKNOWN_CONTROL),
                ..read_sysctls(name)
            }
        };
        links.iter().map(|(index, name)| (*index, read_link(*index, name))).collect()
    }
}

fn read_sysctls(name: &str) -> LinkConditions {
    let v4 = |device, setting| sysctl::read_for(Version::V4, device, setting);
    let v6 = |device, setting| sysctl::read_for(Version::V6, device, setting);
    let is_on = |value: Option<u32>| value.is_some_and(|value| value != 0);

    let has_ipv6 = v6(name, "disable_ipv6") == Some(0);
    let forwards6 = is_on(v6("all", "forwarding")) || is_on(v6(name, "force_forwarding"));
    let rp_filter = v4(name, "rp_filter").zip(v4("all", "rp_filter"));
    LinkConditions {
        forwarding: ByVersion([is_on(v4(name, "forwarding")), has_ipv6 && forwards6]),
        reverse_path: match rp_filter.map(|(own, all)| own.max(all)) {
            Some(0) => ReversePath::Off,
            Some(1) | None => ReversePath::Strict,
            Some(_) => ReversePath::Loose,
        },
        mtu6: v6(name, "mtu").filter(|_| has_ipv6).unwrap_or_default(),
        ..LinkConditions::default()
    }
}

fn first_cpu_without_queue(device: &str, driver: &str) -> Option<u32> {
    Driver::named(driver).filter(|driver| driver.has(Quirks::QUEUE_PER_CPU))?;
    let queues = ethtool::combined_channels(device).unwrap_or_default();
    let online = aya::util::online_cpus().unwrap_or_else(|_| vec![queues]);
    online.iter().any(|&cpu| cpu >= queues).then_some(queues)
}

fn detour(socket: &mut Socket, version: Version) -> anyhow::Result<Option<String>> {
    use anyhow::Context;

    let default_rules = rules::are_default(socket, version);
    let reason = if !default_rules.context("the policy routing rules cannot be read")? {
        Some("the policy routing rules are not the default ones")
    } else if ipvs::has_services().context("IPVS cannot be read")?[version] {
        Some("IPVS has a virtual service")
    } else if version == Version::V4 && sysctl::read(version, "ip_forward_use_pmtu") != Some(0) {
        Some("the sysctl ip_forward_use_pmtu is on")
    } else {
        ipsec::obstacle().context("the IPsec policies cannot be read")?
    };
    Ok(reason.map(str::to_owned))
}
