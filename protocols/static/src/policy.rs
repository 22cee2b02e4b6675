//! The attributes that a static route has in policies.

use std::net::IpAddr;

use ipnet::IpNet;
use policy_eval::RouteAttributes;

/// The protocol's name in policies and in the RIB.
pub(crate) const PROTOCOL: &str = "static";

/// One next hop of a route. The import policy runs on each.
#[derive(Clone)]
pub(crate) struct PolicyRoute {
    pub network: IpNet,
    pub next_hop: IpAddr,
    pub metric: u32,
    pub tag: u32,
}

impl RouteAttributes for PolicyRoute {
    fn protocol(&self) -> &str {
        PROTOCOL
    }

    fn network(&self) -> IpNet {
        self.network
    }

    fn number(&self, name: &str) -> Option<u32> {
        match name {
            "metric" => Some(self.metric),
            "tag" => Some(self.tag),
            _ => None,
        }
    }

    fn change_number(&mut self, name: &str, change: impl FnOnce(u32) -> u32) {
        match name {
            "metric" => self.metric = change(self.metric),
            "tag" => self.tag = change(self.tag),
            _ => {}
        }
    }

    fn next_hop(&self) -> IpAddr {
        self.next_hop
    }

    fn set_next_hop(&mut self, next_hop: IpAddr) {
        self.next_hop = next_hop;
    }
}
