//! `show forwarding ADDRESS`: following one destination through the maps.

use std::net::IpAddr;

use fea_ebpf::group::GroupId;
use fea_ebpf::interface::{Flags, Interface};
use fea_ebpf::outcome::Outcome;
use xrl::Mac;
use xrl_interfaces::fea_inspect_v0_1::ExplainResults as Explanation;

use crate::dataplane::Dataplane;
use crate::fib::Fib;
use crate::kernel::link::Links;
use crate::kernel::{IfIndex, Version};
use crate::xdp::fast_path::FastPath;
use crate::xdp::readback::{GroupContents, name_group};

const NOT_RUNNING: &str = "XDP runs on no interface; \"show xdp\" says why";

/// Fills in all but the kernel's route.
pub(crate) fn explain(
    addr: IpAddr,
    dataplane: &Dataplane,
    fib: &Fib,
    links: &Links,
) -> Explanation {
    let mut found = Explanation::default();
    let Some(fast_path) = dataplane.fast_path() else {
        dataplane.load_error().unwrap_or(NOT_RUNNING).clone_into(&mut found.obstacle);
        return found;
    };

    let ((direct, trie), is_refused) = match addr {
        IpAddr::V4(addr) => (fast_path.v4.read(addr), fib.v4.routes().is_refused(addr)),
        IpAddr::V6(addr) => (fast_path.v6.read(addr), fib.v6.routes().is_refused(addr)),
    };
    let direct = direct.filter(|_| !dataplane.settings().trie_only);
    (found.direct, found.trie) = (direct.map(name_group).unwrap_or_default(), name_group(trie));

    let (id, version) = (direct.unwrap_or(trie), Version::of(addr));
    let ingresses = ingress_ports(fast_path, version, dataplane.stand_down.reason(version));
    let obstacle = match GroupContents::read(&fast_path.groups, id) {
        _ if !is_ordinary(addr) => words(Outcome::SpecialAddress),
        GroupContents::Constant(GroupId::BLACKHOLE) => String::new(),
        GroupContents::Constant(GroupId::KERNEL) if is_refused => {
            "the kernel has refused our route; the log says why".into()
        }
        GroupContents::Constant(id) => words(id.outcome()),
        GroupContents::Paths(paths) if paths.is_empty() => words(Outcome::KernelRoute),
        GroupContents::Paths(_) => {
            add_next_hops(
                &mut found,
                fast_path,
                id,
                ingresses.as_deref().unwrap_or_default(),
                links,
            );
            found.reasons.iter().min().cloned().unwrap_or_default()
        }
    };
    found.obstacle = ingresses.err().unwrap_or(obstacle);
    found
}

fn add_next_hops(
    found: &mut Explanation,
    fast_path: &FastPath,
    id: GroupId,
    ingresses: &[Interface],
    links: &Links,
) {
    for (hop, adjacency) in fast_path.groups.read(id) {
        let port = adjacency.map(|adjacency| fast_path.interfaces.read(adjacency.port));
        let link = port.and_then(|port| links.get(IfIndex(port.ifindex)));
        let name = link.map(|link| &link.name).or(hop.map(|hop| &hop.interface));

        found
            .gateways
            .push(hop.and_then(|hop| hop.gateway).map(|addr| addr.to_string()).unwrap_or_default());
        found.ifnames.push(name.map(ToString::to_string).unwrap_or_default());
        found.macs.push(adjacency.map(|one| Mac(one.mac.octets()).to_string()).unwrap_or_default());
        found.reasons.push(hindrance(fast_path, port, ingresses).map(words).unwrap_or_default());
    }
}

/// The ports on which the program forwards this family, or why there is none.
fn ingress_ports(
    fast_path: &FastPath,
    version: Version,
    standing_down: Option<&str>,
) -> Result<Vec<Interface>, String> {
    let (forward, stand_down) = match version {
        Version::V4 => (Flags::FORWARD4, Flags::STAND_DOWN4),
        Version::V6 => (Flags::FORWARD6, Flags::STAND_DOWN6),
    };
    let mut ports = fast_path.receiving();
    if ports.is_empty() {
        return Err(NOT_RUNNING.to_owned());
    }
    ports.retain(|port| port.flags.contains(forward));
    if ports.is_empty() {
        return Err(words(Outcome::ForwardingOff));
    }
    ports.retain(|port| !port.flags.contains(stand_down));
    if ports.is_empty() {
        let reason = standing_down.unwrap_or("\"show xdp\" says why for each interface");
        return Err(format!("the fast path stands down: {reason}"));
    }
    Ok(ports)
}

/// Why the kernel gets all packets of this family that come in by one interface, if it does.
pub(super) fn ingress_obstacle(
    index: IfIndex,
    version: Version,
    dataplane: &Dataplane,
) -> Option<String> {
    let Some(fast_path) = dataplane.fast_path() else { return Some(NOT_RUNNING.into()) };
    match ingress_ports(fast_path, version, dataplane.stand_down.reason(version)) {
        Ok(all) if all.iter().any(|one| one.ifindex == index.0) => None,
        Ok(_) => Some("XDP forwards nothing that comes in there; \"show xdp\" says why".into()),
        Err(reason) => Some(reason),
    }
}

/// Why nothing that comes in by `ingresses` is sent to a next hop on `egress`.
fn hindrance(
    fast_path: &FastPath,
    egress: Option<Interface>,
    ingresses: &[Interface],
) -> Option<Outcome> {
    let Some(egress) = egress else { return Some(Outcome::Unresolved) };
    let ports = fast_path.interfaces.egress_ports(egress);
    let reaches = |ingress: &Interface| {
        egress.flags.contains(Flags::UP)
            && ports.iter().any(|port| ingress.flags.can_send_to(port.flags))
    };
    if ingresses.iter().filter(|ingress| ingress.ifindex != egress.ifindex).any(reaches) {
        return None;
    }
    let is_open = ingresses.iter().any(reaches);
    let reason = if is_open { Outcome::SameLink } else { Outcome::EgressPort };
    (!ingresses.is_empty()).then_some(reason)
}

fn is_ordinary(addr: IpAddr) -> bool {
    match addr {
        IpAddr::V4(addr) => fea_ebpf::is_ordinary4(addr.octets()[0]),
        IpAddr::V6(addr) => fea_ebpf::is_ordinary6(addr.octets()[0]),
    }
}

pub(super) fn words(outcome: Outcome) -> String {
    format!("{} ({})", outcome.name(), outcome.meaning())
}
