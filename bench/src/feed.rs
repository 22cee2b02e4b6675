//! Feeding a table to the RIB as a routing protocol would, with the classic XRLs.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use xrl::{Error, Pending, Pipeline, Router};
use xrl_interfaces::{rib_control_v0_1, rib_v0_1 as rib, xdp_v0_1};

use crate::lab::{NEXT_HOPS, next_hop, time_limit};

const PROTOCOL: &str = "ebgp";

/// An origin table in the RIB. Its routes stay for as long as the [`Router`] does.
pub struct Feed(rib::Client);

/// A call with a prefix and a next hop of one family.
macro_rules! offer {
    ($rib:expr, $prefix:ident, $gateway:ident, $v4:ident($args4:ident), $v6:ident($args6:ident)) => {
        match ($prefix, $gateway) {
            (IpNet::V4(network), IpAddr::V4(nexthop)) => $rib.$v4(offer!($args4, network, nexthop)),
            (IpNet::V6(network), IpAddr::V6(nexthop)) => $rib.$v6(offer!($args6, network, nexthop)),
            _ => unreachable!("{} and {} are of different families", $prefix, $gateway),
        }
    };
    ($args:ident, $network:ident, $nexthop:ident) => {
        rib::$args {
            protocol: PROTOCOL,
            unicast: true,
            multicast: false,
            network: $network,
            nexthop: $nexthop,
            metric: 0,
            policytags: Vec::new(),
        }
    };
}

/// How long it took until XDP, and the kernel, had every route.
#[derive(Clone, Copy)]
pub struct Installed {
    pub xdp: Duration,
    pub kernel: Duration,
}

/// Waits until the FEA holds `total` routes and has no work left. `progress` hears how many of
/// them the kernel has.
pub async fn await_installed(
    router: &Router,
    total: usize,
    start: Instant,
    mut progress: impl FnMut(u64),
) -> anyhow::Result<Installed> {
    let (fea, mut xdp, mut latest) =
        (xdp_v0_1::Client::new(router, "fea"), None, ((0, 0), Instant::now()));
    let patience = time_limit(Duration::from_mins(1));
    loop {
        let status = fea.get_status().await?;
        let held = u64::from(status.routes4) + u64::from(status.routes6);
        if held == total as u64 && status.xdp_backlog == 0 {
            let xdp = *xdp.get_or_insert(start.elapsed());
            if status.kernel_backlog == 0 {
                return Ok(Installed { xdp, kernel: start.elapsed() });
            }
        }
        let state = (held.saturating_sub(status.kernel_backlog.into()), status.xdp_backlog);
        progress(state.0);
        latest = if state == latest.0 { latest } else { (state, Instant::now()) };
        anyhow::ensure!(
            latest.1.elapsed() < patience,
            "loading is stuck at {held} of {total} routes"
        );
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

impl Feed {
    pub async fn open(router: &Router) -> Result<Self, Error> {
        let rib = rib::Client::new(router, "rib");
        let (protocol, target_class, target_instance) =
            (PROTOCOL, router.class(), router.instance());
        let (unicast, multicast) = (true, false);
        rib.add_egp_table4(rib::AddEgpTable4Args {
            protocol,
            target_class,
            target_instance,
            unicast,
            multicast,
        })
        .await?;
        rib.add_egp_table6(rib::AddEgpTable6Args {
            protocol,
            target_class,
            target_instance,
            unicast,
            multicast,
        })
        .await?;
        Ok(Self(rib))
    }

    pub fn add(&self, prefix: IpNet, gateway: IpAddr) -> Pending<()> {
        offer!(self.0, prefix, gateway, add_route4(AddRoute4Args), add_route6(AddRoute6Args))
    }

    pub fn replace(&self, prefix: IpNet, gateway: IpAddr) -> Pending<()> {
        offer!(
            self.0,
            prefix,
            gateway,
            replace_route4(ReplaceRoute4Args),
            replace_route6(ReplaceRoute6Args)
        )
    }

    /// Says that all routes have been announced.
    pub fn finish(&self) -> Pending<()> {
        rib_control_v0_1::Client(self.0.0.clone()).end_of_routes(PROTOCOL, true, true)
    }

    pub fn delete(&self, prefix: IpNet) -> Pending<()> {
        match prefix {
            IpNet::V4(network) => self.0.delete_route4(PROTOCOL, true, false, network),
            IpNet::V6(network) => self.0.delete_route6(PROTOCOL, true, false, network),
        }
    }

    /// Adds every prefix, spread over the lab's next hops.
    pub async fn add_all(&self, prefixes: &[IpNet]) -> Result<(), Error> {
        pipeline(prefixes.iter().map(|&prefix| self.add(prefix, next_hop(prefix, hop_of(prefix)))))
            .await
    }
}

/// The number of a prefix's next hop. Neighbouring prefixes get different ones.
pub fn hop_of(prefix: IpNet) -> u8 {
    let bits = match prefix.addr() {
        IpAddr::V4(address) => u64::from(address.to_bits()),
        IpAddr::V6(address) => (address.to_bits() >> 64) as u64,
    };
    (bits ^ u64::from(prefix.prefix_len())).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()[0]
        % NEXT_HOPS
}

/// Makes the calls with many in flight.
pub async fn pipeline(calls: impl Iterator<Item = Pending<()>>) -> Result<(), Error> {
    let mut in_flight = Pipeline::new();
    for call in calls {
        in_flight.push(call).await?;
    }
    in_flight.finish().await
}
