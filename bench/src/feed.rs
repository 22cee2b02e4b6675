//! Feeding a table to the RIB as a routing protocol would, with the classic XRLs.

use std::net::IpAddr;

use ipnet::IpNet;
use xrl::{Error, Pending, Pipeline, Router};
use xrl_interfaces::rib_v0_1 as rib;

use crate::lab::{NEXT_HOPS, next_hop};

const PROTOCOL: &str = "ebgp";

/// An origin table in the RIB. Its routes stay for as long as the [`Router`] does.
pub struct Feed(rib::Client);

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

    /// # Panics
    /// If the prefix and the next hop are of different families.
    pub fn add(&self, prefix: IpNet, gateway: IpAddr) -> Pending<()> {
        let (protocol, unicast, multicast, metric, policytags) =
            (PROTOCOL, true, false, 0, Vec::new());
        match (prefix, gateway) {
            (IpNet::V4(network), IpAddr::V4(nexthop)) => self.0.add_route4(rib::AddRoute4Args {
                protocol,
                unicast,
                multicast,
                network,
                nexthop,
                metric,
                policytags,
            }),
            (IpNet::V6(network), IpAddr::V6(nexthop)) => self.0.add_route6(rib::AddRoute6Args {
                protocol,
                unicast,
                multicast,
                network,
                nexthop,
                metric,
                policytags,
            }),
            _ => unreachable!("{prefix} and {gateway} are of different families"),
        }
    }

    pub fn delete(&self, prefix: IpNet) -> Pending<()> {
        match prefix {
            IpNet::V4(network) => self.0.delete_route4(PROTOCOL, true, false, network),
            IpNet::V6(network) => self.0.delete_route6(PROTOCOL, true, false, network),
        }
    }

    /// Adds every prefix, spread over the lab's next hops.
    pub async fn add_all(&self, prefixes: &[IpNet]) -> Result<(), Error> {
        let mut calls = Pipeline::new();
        for (&prefix, number) in prefixes.iter().zip((0..NEXT_HOPS).cycle()) {
            calls.push(self.add(prefix, next_hop(prefix, number))).await?;
        }
        calls.finish().await
    }
}
