//! `fea_inspect/0.1`, and following one destination through the maps.

use std::net::IpAddr;

use fea_ebpf::group::{Adjacency, GroupId};
use fea_ebpf::outcome::Outcome;
use fea_ebpf::port::{Flags, Port};
use xrl::{Error, Mac, Reply};
use xrl_interfaces::{Ipv4, Ipv6, fea_inspect_v0_1 as inspect};

use super::Service;
use crate::kernel::{IfIndex, Version, lookup};
use crate::xdp::FastPath;
use crate::xdp::readback::Held;

pub(super) fn name_group(id: GroupId) -> String {
    if id.0 < GroupId::FIRST_GROUP.0 {
        return id.outcome().name().to_owned();
    }
    format!("group {}", id.0)
}

fn is_ordinary(addr: IpAddr) -> bool {
    match addr {
        IpAddr::V4(addr) => fea_ebpf::is_ordinary4(addr.octets()[0]),
        IpAddr::V6(addr) => fea_ebpf::is_ordinary6(addr.octets()[0]),
    }
}

fn words(outcome: Outcome) -> String {
    format!("{} ({})", outcome.name(), outcome.meaning())
}

impl Service {
    /// The ports on which the program forwards this family, or why there is none.
    fn entrances(&self, fast_path: &FastPath, version: Version) -> Result<Vec<Port>, String> {
        let (forward, stand_down) = match version {
            Version::V4 => (Flags::FORWARD4, Flags::STAND_DOWN4),
            Version::V6 => (Flags::FORWARD6, Flags::STAND_DOWN6),
        };
        let mut ports = fast_path.ports.attached();
        if ports.is_empty() {
            return Err(NOT_RUNNING.to_owned());
        }
        ports.retain(|port| port.flags.contains(forward));
        if ports.is_empty() {
            return Err(words(Outcome::ForwardingOff));
        }
        ports.retain(|port| !port.flags.contains(stand_down));
        if ports.is_empty() {
            let reason = self.acceleration.standing_down[version].as_deref();
            let reason = reason.unwrap_or("\"show xdp\" says why for each interface");
            return Err(format!("the fast path stands down: {reason}"));
        }
        Ok(ports)
    }

    fn follow(&self, addr: IpAddr, kernel: String) -> inspect::ExplainResults {
        let mut found = inspect::ExplainResults { kernel, ..Default::default() };
        let Some(fast_path) = &self.fast_path else {
            found.obstacle = self.acceleration.unavailable.clone().unwrap_or(NOT_RUNNING.into());
            return found;
        };
        let ((direct, trie), refused) = match addr {
            IpAddr::V4(addr) => (fast_path.v4.read(addr), self.v4.fib.is_refused(addr)),
            IpAddr::V6(addr) => (fast_path.v6.read(addr), self.v6.fib.is_refused(addr)),
        };
        let direct = direct.filter(|_| !self.settings.applied.trie_only);
        (found.direct, found.trie) = (direct.map(name_group).unwrap_or_default(), name_group(trie));
        let (id, entrances) =
            (direct.unwrap_or(trie), self.entrances(fast_path, Version::of(addr)));
        let obstacle = match Held::read(&fast_path.groups, id) {
            _ if !is_ordinary(addr) => words(Outcome::SpecialAddress),
            Held::Constant(GroupId::BLACKHOLE) => String::new(),
            Held::Constant(GroupId::KERNEL) if refused => {
                "the kernel has refused our route; the log says why".into()
            }
            Held::Constant(id) => words(id.outcome()),
            Held::Paths(paths) if paths.is_empty() => words(Outcome::KernelRoute),
            Held::Paths(_) => {
                for (hop, path) in fast_path.groups.read(id) {
                    let port = path.map(|path| fast_path.ports.read(path.port));
                    let link = port.and_then(|port| self.links.get(IfIndex(port.ifindex)));
                    let mac = |path: Adjacency| Mac(path.mac.octets()).to_string();
                    found.gateways.push(
                        hop.and_then(|hop| hop.gateway)
                            .map(|addr| addr.to_string())
                            .unwrap_or_default(),
                    );
                    let name = link.map(|link| &link.name).or(hop.map(|hop| &hop.interface));
                    found.ifnames.push(name.map(ToString::to_string).unwrap_or_default());
                    found.macs.push(path.map(mac).unwrap_or_default());
                    let reason = hindrance(port, entrances.as_deref().unwrap_or_default());
                    found.reasons.push(reason.map(words).unwrap_or_default());
                }
                found.reasons.iter().min().cloned().unwrap_or_default()
            }
        };
        found.obstacle = entrances.err().unwrap_or(obstacle);
        found
    }
}

/// Why nothing that comes in by `entrances` is sent to a next hop on `egress`.
fn hindrance(egress: Option<Port>, entrances: &[Port]) -> Option<Outcome> {
    let Some(egress) = egress else { return Some(Outcome::Unresolved) };
    let others = || entrances.iter().filter(|port| port.ifindex != egress.ifindex);
    if others().any(|port| port.flags.can_send_to(egress.flags)) {
        return None;
    }
    let is_open = entrances.iter().any(|port| port.flags.can_send_to(egress.flags));
    let reason = if is_open { Outcome::SameLink } else { Outcome::EgressPort };
    (!entrances.is_empty()).then_some(reason)
}

const NOT_RUNNING: &str = "XDP runs on no interface; \"show xdp\" says why";

impl inspect::Handler for Service {
    fn explain(&mut self, address: &str) -> Reply<inspect::ExplainResults> {
        let addr: IpAddr = address
            .parse()
            .map_err(|_| Error::bad_args(format_args!("{address:.80} is not an IP address")))?;
        let asked = self.keeper.run(move |keeper| lookup::route_to(&mut keeper.socket, addr));
        self.tasks.reply_after(asked, move |service, kernel| {
            let kernel = kernel.map_err(Error::failed)?;
            Ok(service.follow(addr, kernel.unwrap_or_else(|error| format!("unknown: {error}"))))
        })
    }

    fn start_audit(&mut self, ipv4: bool) -> Reply<u32> {
        if ipv4 { self.begin_audit::<Ipv4>() } else { self.begin_audit::<Ipv6>() }
    }

    fn read_audit(&mut self, audit: u32) -> Reply<inspect::ReadAuditResults> {
        let page = self.audit_page::<Ipv4>(audit).or_else(|| self.audit_page::<Ipv6>(audit));
        Ok(page.ok_or_else(|| Error::failed("the check has ended, or another has begun"))?)
    }
}
