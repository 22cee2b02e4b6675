//! A router between two hosts, each in a network namespace of its own.
//!
//! ```text
//! left 10.0.1.2 ── r0 10.0.1.1  router  10.0.2.1 r1 ── 10.0.2.2-17 right, 198.18.0.0/15
//!  2001:db8:1::2      2001:db8:1::1    2001:db8:2::1    2001:db8:2::2-11  2001:2::/48
//! ```

mod bird;
mod cables;
mod frr;
mod namespace;
mod nic;
pub mod packet;
mod router;
mod session;
mod stream;
mod tap;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

pub use bird::Bird;
pub use frr::Frr;
use ipnet::IpNet;
pub use namespace::{Namespace, Process, is_running};
pub use nic::Nic;
pub use router::{Router, Status, Usage};
pub use session::Session;
pub use stream::Stream;
pub use tap::Tap;

/// How many addresses the right-hand host answers to as a next hop.
pub const NEXT_HOPS: u8 = 16;
/// What the right-hand host holds besides its link's addresses.
pub const FAR_NETWORKS: [&str; 2] = ["198.18.0.0/15", "2001:2::/48"];
/// One address in each.
pub const FAR_ADDRESSES: [&str; 2] = ["198.18.0.1", "2001:2::1"];

/// The router's configuration in the lab.
pub const CONFIG: &str = include_str!("../../../examples/config.boot");

/// [`CONFIG`] without its `xdp` block, which leaves the mode at `auto`.
pub fn config_without_xdp() -> String {
    let lines = CONFIG.lines().filter(|line| !line.trim_start().starts_with("xdp {"));
    lines.flat_map(|line| [line, "\n"]).collect()
}

/// Keeps the router from putting back what a test changes on its devices.
pub const NO_REPAIRS: &str = "interfaces restore-changed-settings false";

/// Two connected routes and a static one for each family.
pub const OWN_ROUTES: usize = 6;
/// What makes forwarding hitless.
pub const RETENTION: &str = "fea {
    unicast-forwarding4 forwarding-entries { retain-on-startup: true  retain-on-shutdown: true }
    unicast-forwarding6 forwarding-entries { retain-on-startup: true  retain-on-shutdown: true }
}";
/// The nodes to delete for the end of that.
pub const RETENTION_NODES: &str =
    "fea { unicast-forwarding4 forwarding-entries; unicast-forwarding6 forwarding-entries }";
/// The router's end of a link to a third host.
pub const THIRD_PORT: &str = "interfaces interface r2 vif r2 {
    address 10.0.3.1 prefix-length 24; address 2001:db8:3::1 prefix-length 64
}";

/// Whether a route for `prefix` could get in the way of the lab's own.
pub fn overlaps(prefix: IpNet) -> bool {
    let own = FAR_NETWORKS.iter().chain(&["10.0.0.0/16", "2001:db8::/32"]);
    own.filter_map(|net| net.parse::<IpNet>().ok()).any(|own| own.contains(&prefix))
}

/// The next hop of that number, in the family of `prefix`.
pub fn next_hop(prefix: IpNet, number: u8) -> IpAddr {
    match prefix {
        IpNet::V4(_) => Ipv4Addr::new(10, 0, 2, 2 + number).into(),
        IpNet::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 2 + u16::from(number)).into(),
    }
}

/// The left-hand host's address in the family of `other`.
pub fn left_address(other: IpAddr) -> IpAddr {
    match other {
        IpAddr::V4(_) => Ipv4Addr::new(10, 0, 1, 2).into(),
        IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 2).into(),
    }
}

pub struct Lab {
    pub left: Namespace,
    pub router: Namespace,
    pub right: Namespace,
}

impl Lab {
    /// The hosts are ready for native XDP. The router's links are down and have no addresses.
    pub fn new() -> anyhow::Result<Self> {
        let lab =
            Self { left: Namespace::new()?, router: Namespace::new()?, right: Namespace::new()? };
        lab.connect(&lab.left, 1)?;
        lab.connect(&lab.right, 2)?;
        let addresses = (1..NEXT_HOPS).map(|number| {
            format!(
                "address add 10.0.2.{0}/24 dev eth0\naddress add 2001:db8:2::{0:x}/64 dev eth0",
                2 + number
            )
        });
        let routes = FAR_NETWORKS.map(|network| format!("route add local {network} dev lo"));
        lab.right.ip(&addresses.chain(routes).collect::<Vec<_>>().join("\n"))?;
        // IPv6 sends only from addresses of its own, unless told that all of these are.
        lab.right.set("ipv6/ip_nonlocal_bind", "1")?;
        Ok(lab)
    }

    /// A host on subnet 3.
    pub fn third_host(&self) -> anyhow::Result<Namespace> {
        let host = Namespace::new()?;
        self.connect(&host, 3).map(|()| host)
    }

    /// Gives the router a MAC address of its own, which never expires, for each station.
    pub fn name_neighbours(
        &self,
        stations: impl IntoIterator<Item = (u8, u8)>,
    ) -> anyhow::Result<()> {
        let lines = stations.into_iter().flat_map(|(subnet, number)| {
            let (port, mac) = (subnet - 1, packet::mac(subnet, number));
            [format!("10.0.{subnet}.{number}"), format!("2001:db8:{subnet}::{number:x}")]
                .map(|address| format!("neigh replace {address} lladdr {mac} dev r{port}"))
        });
        self.router.ip(&lines.collect::<Vec<_>>().join("\n"))
    }

    /// Links a host's `eth0` to the router's `r0` for subnet 1, `r1` for subnet 2, and so on.
    /// The link is of the kind that [`Nic::current`] says.
    pub fn connect(&self, host: &Namespace, subnet: u8) -> anyhow::Result<()> {
        let port = format!("r{}", subnet - 1);
        cables::connect(&[
            cables::End { namespace: &self.router, name: &port, mac: packet::mac(subnet, 1) },
            cables::End { namespace: host, name: "eth0", mac: packet::mac(subnet, 2) },
        ])?;
        host.ip(&format!(
            "link set eth0 up
             address add 10.0.{subnet}.2/24 dev eth0
             address add 2001:db8:{subnet}::2/64 dev eth0
             route add default via 10.0.{subnet}.1
             route add default via 2001:db8:{subnet}::1"
        ))?;
        // A veth takes redirected frames only with GRO on, and a redirect loses offloaded checksums.
        host.run("ethtool --features eth0 gro on tx off").map(drop)
    }
}

/// Links the router's `pN` to the host's `eN`, which is ready for native XDP. Both are left down.
pub fn add_cable(router: &Namespace, host: &Namespace, number: u8) -> anyhow::Result<()> {
    let (port, device) = (format!("p{number}"), format!("e{number}"));
    cables::connect(&[
        cables::End { namespace: router, name: &port, mac: packet::mac(100 + number, 1) },
        cables::End { namespace: host, name: &device, mac: packet::mac(100 + number, 2) },
    ])?;
    host.run(&format!("ethtool --features {device} gro on tx off")).map(drop)
}

/// Whether the kernel has VLANs, bonds and VRFs.
pub fn has_stacked_devices() -> bool {
    let devices = "link add name bond type bond\nlink add link bond name vlan type vlan id 1\nlink add name r type vrf table 1";
    Namespace::new().is_ok_and(|scratch| scratch.ip(devices).is_ok())
}

/// Whether a veth tells XDP of a tag that its peer has left to offload, as it does from Linux 6.8.
pub fn veth_gives_vlan_tags() -> bool {
    kernel_version()[..] >= [6, 8][..]
}

fn kernel_version() -> Vec<u32> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    release.split(['.', '-']).map_while(|part| part.parse().ok()).collect()
}

/// Whether the kernel says what each driver can do in XDP, as it does from Linux 6.3.
pub fn reports_xdp_features() -> bool {
    kernel_version()[..] >= [6, 3][..]
}

fn patience() -> Option<Duration> {
    std::env::var("LAB_PATIENCE").ok()?.parse().ok().map(Duration::from_secs)
}

/// A time limit that is `usual`, or as long as `LAB_PATIENCE` says if that is longer.
pub fn time_limit(usual: Duration) -> Duration {
    patience().unwrap_or_default().max(usual)
}

/// Polls until `check` gives a value, and fails if it has not after 45 seconds, or as many as
/// `LAB_PATIENCE` says.
pub fn wait_for<T>(
    what: &str,
    mut check: impl FnMut() -> anyhow::Result<Option<T>>,
) -> anyhow::Result<T> {
    let deadline = Instant::now() + patience().unwrap_or(Duration::from_secs(45));
    loop {
        if let Some(value) = check()? {
            return Ok(value);
        }
        anyhow::ensure!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
