//! `show forwarding` for one flow: making up its first packet, and routing that by the maps.

use std::net::IpAddr;

use anyhow::{Context, ensure};
use fea_ebpf::filter::key::{reverse_path, route};
use fea_ebpf::header::{ICMP, ICMPV6, TCP};
use fea_ebpf::outcome::Outcome;
use ipnet::IpNet;
use xrl_interfaces::fea_filters_v0_1::ExplainFlowArgs as Question;
use xrl_interfaces::fea_inspect_v0_1::ExplainResults as Explanation;

use super::explain::{explain, ingress_obstacle, words};
use crate::cache::KernelCache;
use crate::dataplane::Dataplane;
use crate::fib::Fib;
use crate::filter::flow::{Flow, PROTOCOLS};
use crate::kernel::Version;
use crate::kernel::link::Link;

/// The first of the ports that clients pick.
const DYNAMIC_PORT: u16 = 49152;

pub(crate) struct Routed {
    pub flow: Flow,
    pub description: String,
    /// Why the kernel gets the packet before any rule has seen it, if it does.
    pub ingress_obstacle: Option<String>,
    /// Why the kernel gets the packet unless a rule drops it, if it does.
    pub route_obstacle: Option<String>,
}

pub(crate) struct Surroundings<'a> {
    pub dataplane: &'a Dataplane,
    pub fib: &'a Fib,
    pub cache: &'a KernelCache,
}

fn optional<T: std::str::FromStr>(text: &str, what: &str) -> anyhow::Result<Option<T>> {
    let parse = || text.parse().ok().with_context(|| format!("{text:.80} is not {what}"));
    (!text.is_empty()).then(parse).transpose()
}

impl Surroundings<'_> {
    pub(crate) fn route(&self, question: &Question<'_>) -> anyhow::Result<Routed> {
        let destination = optional(question.destination, "an IP address")?;
        let destination: IpAddr = destination.context("the destination is missing")?;
        let version = Version::of(destination);
        let source: Option<IpAddr> = optional(question.source, "an IP address")?;
        ensure!(
            source.is_none_or(|source| Version::of(source) == version),
            "the source is not {version}"
        );

        let forth = self.explain(destination);
        let ingress = self.ingress(question.ifname, source, &forth)?;
        let source = source.or_else(|| self.neighbour_on(ingress, version));
        let source = source
            .with_context(|| format!("{} has no {version} address; name a source", ingress.name))?;

        let port = |text| optional::<u16>(text, "a port from 0 to 65535");
        let (source_port, destination_port) =
            (port(question.source_port)?, port(question.destination_port)?);
        let protocol = match PROTOCOLS.iter().find(|one| one.1 == question.protocol) {
            Some(named) => Some(named.0),
            None => optional(question.protocol, "a protocol's name or number")?,
        };
        let protocol = protocol.unwrap_or(match version {
            _ if source_port.or(destination_port).is_some() => TCP,
            Version::V4 => ICMP,
            Version::V6 => ICMPV6,
        });

        let (route, egress, route_obstacle) = self.egress(&forth, ingress);
        let flow = Flow {
            source,
            destination,
            protocol,
            source_port: source_port.unwrap_or(DYNAMIC_PORT),
            destination_port: destination_port.unwrap_or(DYNAMIC_PORT),
            ingress: ingress.index,
            egress: egress.map(|link| link.index).unwrap_or_default(),
            route,
            reverse_path: reverse_path(&self.explain(source), ingress, version),
        };
        Ok(Routed {
            description: format!("{flow}, in by {}", ingress.name),
            ingress_obstacle: ingress_obstacle(ingress.index, version, self.dataplane),
            route_obstacle,
            flow,
        })
    }

    fn explain(&self, address: IpAddr) -> Explanation {
        explain(address, self.dataplane, self.fib, self.cache.links())
    }

    /// The interface that is named, or leads to the source, or else does not lead to the destination.
    fn ingress(
        &self,
        name: &str,
        source: Option<IpAddr>,
        forth: &Explanation,
    ) -> anyhow::Result<&Link> {
        let links = self.cache.links();
        if !name.is_empty() {
            return links.named(name).with_context(|| format!("there is no interface {name:.80}"));
        }
        let mut known = self.cache.conditions().links.keys().filter_map(|&index| links.get(index));
        let found = match source {
            Some(source) => {
                self.explain(source).ifnames.iter().find_map(|name| links.named(name)).or_else(
                    || {
                        known.find(|link| {
                            links.addresses(link.index).iter().any(|own| own.reaches(source))
                        })
                    },
                )
            }
            None => known.find(|link| {
                link.mac.is_some() && !forth.ifnames.iter().any(|name| link.name == name)
            }),
        };
        found.context("no route tells where the packet comes in; name the interface")
    }

    /// Some other address in a network of the interface.
    fn neighbour_on(&self, link: &Link, version: Version) -> Option<IpAddr> {
        let is_link_local =
            |address| matches!(address, IpAddr::V6(own) if own.is_unicast_link_local());
        let addresses = self.cache.links().addresses(link.index).iter();
        addresses
            .filter(|own| Version::of(own.local) == version && !is_link_local(own.local))
            .find_map(|own| {
                let net = IpNet::new(own.local, own.prefix_len).ok()?;
                let is_other = |host: &IpAddr| *host != own.local && *host != net.network();
                own.peer.or_else(|| net.hosts().find(is_other))
            })
    }

    /// The key's route, the outgoing interface, and why the kernel gets the packet.
    fn egress(&self, forth: &Explanation, ingress: &Link) -> (u8, Option<&Link>, Option<String>) {
        if !forth.obstacle.is_empty() {
            return (route::KERNEL, None, Some(forth.obstacle.clone()));
        }
        let hops = forth.ifnames.iter().zip(&forth.reasons);
        let mut usable = hops.filter(|(name, reason)| reason.is_empty() && ingress.name != name);
        match usable.find_map(|(name, _)| self.cache.links().named(name)) {
            Some(egress) => (route::FORWARD, Some(egress), None),
            None if forth.ifnames.is_empty() => (route::BLACKHOLE, None, None),
            None => (route::KERNEL, None, Some(words(Outcome::SameLink))),
        }
    }
}

/// The results of the strict and the loose check, as the program finds them.
fn reverse_path(back: &Explanation, ingress: &Link, version: Version) -> [u8; 2] {
    use reverse_path::{FOUND, MISSING, UNKNOWN};
    let resolved: Vec<_> =
        back.ifnames.iter().zip(&back.macs).filter(|(_, mac)| !mac.is_empty()).collect();
    let leads_back = resolved.iter().any(|(name, _)| ingress.name == name);
    match (back.ifnames.len(), version) {
        (0, _) if back.obstacle.is_empty() => [MISSING; 2],
        (0, _) => [UNKNOWN; 2],
        (1, _) | (_, Version::V4) if leads_back => [FOUND; 2],
        (1, Version::V4) if !resolved.is_empty() => [MISSING, FOUND],
        _ => [UNKNOWN, FOUND],
    }
}
