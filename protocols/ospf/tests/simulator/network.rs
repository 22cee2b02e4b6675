//! Routers in a row, whose configurations a test edits as JSON.

use ipnet::IpNet;
use kit::Version;
use kit::simulator::{LinkId, RouterId, Simulator, validate};
use ospf::Ospf;
use serde_json::{Value, json};

pub const BACKBONE: &str = "0.0.0.0";

pub fn version<const IPV6: bool>() -> Version {
    if IPV6 { Version::V6 } else { Version::V4 }
}

pub fn router_id(router: RouterId) -> String {
    format!("1.1.1.{}", router.index() + 1)
}

pub fn interface(link_type: &str, cost: u32) -> Value {
    let vif = json!({ "hello-interval": 2, "router-dead-interval": 8, "retransmit-interval": 2, "interface-cost": cost });
    json!({ "link-type": link_type, "vif": { "v": vif } })
}

pub struct Chain<const IPV6: bool, const ROUTERS: usize> {
    pub simulator: Simulator<Ospf<IPV6>>,
    pub routers: [RouterId; ROUTERS],
    pub links: Vec<LinkId>,
    pub blocks: [Value; ROUTERS],
}

impl<const IPV6: bool, const ROUTERS: usize> Chain<IPV6, ROUTERS> {
    /// Each link is a broadcast network with a cost of 10, in the given area.
    pub fn new(areas: &[&str]) -> Self {
        let mut simulator = Simulator::new(1);
        let (routers, links) = simulator.add_chain();
        let blocks = routers.map(|router| json!({ "router-id": router_id(router) }));
        let mut chain = Self { simulator, routers, links, blocks };
        for (number, area) in areas.iter().enumerate() {
            for block in &mut chain.blocks[number..number + 2] {
                block["area"][area]["interface"][format!("eth{number}")] =
                    interface("broadcast", 10);
            }
        }
        chain
    }

    /// The settings of a router's interface.
    pub fn vif(&mut self, router: usize, area: &str, link: usize) -> &mut Value {
        &mut self.blocks[router]["area"][area]["interface"][format!("eth{link}")]["vif"]["v"]
    }

    /// Sets a node of an area on each of its routers.
    pub fn set_in_area(&mut self, area: &str, node: &str, value: &Value) {
        for area in self.blocks.iter_mut().filter_map(|block| block["area"].get_mut(area)) {
            area[node] = value.clone();
        }
    }

    /// Commits every router's configuration, and lets the network settle.
    pub fn commit(&mut self) {
        for (&router, block) in self.routers.iter().zip(&self.blocks) {
            self.simulator.configure(router, validate::<Ospf<IPV6>>(block.clone()).unwrap());
        }
        self.simulator.run_seconds(30);
    }

    pub fn far_network() -> IpNet {
        (if IPV6 { "2001:2::/48" } else { "198.18.0.0/15" }).parse().unwrap()
    }

    /// Has a router redistribute [`Self::far_network`], with a metric of 5.
    pub fn redistribute(&mut self, router: usize, policy: &str) {
        self.blocks[router]["export"] = policy.into();
        self.simulator.set_static_route(self.routers[router], Self::far_network(), true);
    }

    pub fn metric(&self, router: usize, network: IpNet) -> Option<u32> {
        self.simulator.routes(self.routers[router]).get(&network).map(|route| route.metric)
    }

    /// A router's metrics for a link's subnet, for the far network and for the default route.
    pub fn metrics(&self, router: usize, link: usize) -> [Option<u32>; 3] {
        let networks = [
            self.links[link].subnet(version::<IPV6>()),
            Self::far_network(),
            version::<IPV6>().default_route(),
        ];
        networks.map(|network| self.metric(router, network))
    }

    pub fn lsas(&self, router: usize, kind: &str) -> Vec<Value> {
        let rows = self.simulator.rows(self.routers[router], "database");
        rows.into_iter().filter(|row| row["type"] == kind).collect()
    }
}
