//! The settings of each link that decide what the kernel would do with its frames.

use std::collections::BTreeMap;

use compact_str::CompactString;

use super::drivers::{Driver, Quirks};
use super::features::{self, Features};
use super::link::IfName;
use super::socket::Socket;
use super::tc::{Qdiscs, TrafficControl};
use super::vlan_offload::Stripping;
use super::{ByVersion, IfIndex, Version, ethtool, sysctl};

/// How many links are looked at in one turn for the changes that nothing announces.
pub(crate) const POLLED_LINKS: usize = 256;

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
    pub stripping: Stripping,
    /// A bond's members, in the order in which its hash numbers them.
    pub members: Vec<IfName>,
}

/// Which links a reading looks at, besides those that are new.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Extent {
    /// The next [`POLLED_LINKS`] links.
    Turn,
    All,
}

#[derive(Default)]
pub(super) struct LinkConditionsReader {
    known: BTreeMap<IfIndex, LinkConditions>,
    /// The position in the list of links at which the next turn begins.
    next: usize,
}

impl LinkConditionsReader {
    pub(super) fn read(
        &mut self,
        socket: &mut Socket,
        links: &[(IfIndex, IfName)],
        extent: Extent,
    ) -> BTreeMap<IfIndex, LinkConditions> {
        const UNKNOWN_CONTROL: TrafficControl = TrafficControl { ingress: true, egress: true };
        let (features, qdiscs) = (features::read(), Qdiscs::read(socket).ok());

        let start = if self.next < links.len() { self.next } else { 0 };
        let due = if extent == Extent::All { 0..links.len() } else { start..start + POLLED_LINKS };
        self.next = if extent == Extent::All { start } else { due.end };

        let mut earlier = std::mem::take(&mut self.known);
        for (position, (index, name)) in links.iter().enumerate() {
            let conditions = match earlier.remove(index) {
                Some(known) if !due.contains(&position) => known,
                known => {
                    let control = qdiscs.as_ref().and_then(|all| all.on(socket, *index).ok());
                    LinkConditions {
                        features: features.as_ref().and_then(|all| all.get(index)).copied(),
                        traffic_control: control.unwrap_or(UNKNOWN_CONTROL),
                        ..read_link(name, known.map(|known| known.driver))
                    }
                }
            };
            self.known.insert(*index, conditions);
        }
        self.known.clone()
    }
}

/// Asking for a driver's name may wait for its firmware, so a `known_driver` is not asked again.
fn read_link(name: &str, known_driver: Option<CompactString>) -> LinkConditions {
    let driver = known_driver.filter(|driver| !driver.is_empty());
    let driver = driver.or_else(|| ethtool::driver(name).ok().map(Into::into)).unwrap_or_default();
    LinkConditions {
        first_cpu_without_queue: first_cpu_without_queue(name, &driver),
        stripping: Stripping::read(name),
        members: if driver == "bonding" { bond_members(name) } else { Vec::new() },
        driver,
        ..read_sysctls(name)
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

/// The order is that in which they were added, which netlink does not report.
fn bond_members(bond: &str) -> Vec<IfName> {
    let report = std::fs::read_to_string(format!("/proc/thread-self/net/bonding/{bond}"));
    let member = |line: &str| line.strip_prefix("Slave Interface: ").map(IfName::from);
    report.unwrap_or_default().lines().filter_map(member).collect()
}
