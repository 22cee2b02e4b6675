//! The import and export policies of an interior protocol.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use policy_eval::{Compiler, Filter, RouteAttributes};
use xrl::Error;

use crate::routes::RedistributedRoute;
use crate::{Context, Version};

/// What a policy can read and change of an interior protocol's route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub next_hop: IpAddr,
    pub metric: u32,
    pub tag: u32,
    /// OSPF's type of external metric, 1 or 2.
    pub external_type: Option<u32>,
}

/// A route as a policy sees it.
#[derive(Clone)]
pub struct PolicyRoute<'a> {
    pub protocol: &'a str,
    pub network: IpNet,
    pub attributes: Attributes,
}

impl RouteAttributes for PolicyRoute<'_> {
    fn protocol(&self) -> &str {
        self.protocol
    }

    fn network(&self) -> IpNet {
        self.network
    }

    fn number(&self, name: &str) -> Option<u32> {
        match name {
            "metric" => Some(self.attributes.metric),
            "tag" => Some(self.attributes.tag),
            "external-type" => self.attributes.external_type,
            _ => None,
        }
    }

    fn change_number(&mut self, name: &str, change: impl FnOnce(u32) -> u32) {
        let Attributes { metric, tag, external_type, .. } = &mut self.attributes;
        match (name, external_type) {
            ("metric", _) => *metric = change(*metric),
            ("tag", _) => *tag = change(*tag),
            ("external-type", Some(kind)) => *kind = change(*kind),
            _ => {}
        }
    }

    fn next_hop(&self) -> IpAddr {
        self.attributes.next_hop
    }

    fn set_next_hop(&mut self, next_hop: IpAddr) {
        self.attributes.next_hop = next_hop;
    }
}

impl PolicyRoute<'_> {
    /// Runs a filter on one of the protocol's own routes, and returns what it has made of that.
    pub fn through(mut self, filter: &Filter) -> Option<Attributes> {
        filter.passes(&mut self).then_some(self.attributes)
    }
}

/// A protocol's `import` and `export`.
#[derive(Clone, Default, PartialEq)]
pub struct Policies {
    pub import: Filter,
    pub export: Filter,
}

impl Policies {
    /// Compiles two lists of names that are separated by commas.
    pub fn compile(import: &str, export: &str, compiler: &mut Compiler<'_>) -> Result<Self, Error> {
        let mut filter = |node, names| {
            compiler.filter(names).map_err(|error| Error::failed(format_args!("{node}: {error}")))
        };
        Ok(Self { import: filter("import", import)?, export: filter("export", export)? })
    }
}

/// Other protocols' routes, which the export policy may redistribute.
#[derive(Default)]
pub struct Redistributed {
    routes: BTreeMap<IpNet, RedistributedRoute>,
    is_dumping: [bool; 2],
}

impl Redistributed {
    /// Asks the RIB for the routes of the protocols that an export policy names, other than `own`.
    pub fn subscribe(export: &Filter, own: &str, cx: &mut Context) {
        cx.redistribute(
            export.protocols().filter(|&name| name != own).map(str::to_owned).collect(),
        );
    }

    /// Follows [`Event::Redistributed`](crate::Event::Redistributed).
    pub fn set(&mut self, network: IpNet, route: Option<RedistributedRoute>) {
        match route.filter(|_| is_routable(network)) {
            Some(route) => self.routes.insert(network, route),
            None => self.routes.remove(&network),
        };
    }

    /// Follows [`Event::RedistributionDump`](crate::Event::RedistributionDump).
    pub fn set_dumping(&mut self, version: Version, is_running: bool) {
        self.is_dumping[version] = is_running;
    }

    /// Whether the RIB has sent all of a family's routes that it had when they were asked for.
    pub fn is_complete(&self, version: Version) -> bool {
        !self.is_dumping[version]
    }

    pub fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.routes.keys().copied()
    }

    /// The metric that a prefix's route has in the RIB.
    pub fn metric(&self, network: IpNet) -> Option<u32> {
        self.routes.get(&network).map(|route| route.metric)
    }

    /// What the export policy makes of a prefix's route, if it redistributes that.
    pub fn export(&self, network: IpNet, export: &Filter) -> Option<Attributes> {
        let RedistributedRoute { protocol, next_hop, metric, tag } = self.routes.get(&network)?;
        let attributes =
            Attributes { next_hop: *next_hop, metric: *metric, tag: *tag, external_type: Some(2) };
        let mut route = PolicyRoute { protocol, network, attributes };
        export.redistributes(&mut route).then_some(route.attributes)
    }
}

/// Whether a prefix may be announced or learned. Loopback, multicast and link-local IPv6 prefixes
/// may not, nor may anything in 0.0.0.0/8.
pub fn is_routable(network: IpNet) -> bool {
    match network.network() {
        IpAddr::V4(_) if network.prefix_len() < 4 => true,
        IpAddr::V4(address) => {
            let is_this_network = address.octets()[0] == 0 && network.prefix_len() >= 8;
            !(is_this_network || address.is_loopback() || address.is_multicast())
        }
        IpAddr::V6(address) => {
            !(address.is_loopback() || address.is_multicast() || address.is_unicast_link_local())
        }
    }
}
