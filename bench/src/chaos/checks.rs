//! What must hold after each round.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::ensure;
use ipnet::IpNet;

use super::{Chaos, MODULES, model};
use crate::lab::{self, Router, is_running, next_hop, wait_for};
use crate::witness;

/// What pins, links and connections in use can account for.
const SPARE_DESCRIPTORS: usize = 12;
const SPARE_KILOBYTES: u64 = 8 << 10;

/// Each process's descriptors and private memory.
pub(super) struct ResourceUsage(BTreeMap<String, (usize, u64)>);

impl ResourceUsage {
    pub(super) fn of(router: &Router) -> anyhow::Result<Self> {
        let all = router.pids()?.into_iter().chain([("rtrmgr".to_owned(), router.process.0.id())]);
        let footprint = |(name, pid)| {
            let descriptors = std::fs::read_dir(format!("/proc/{pid}/fd"))?.count();
            Ok((
                name,
                (descriptors, witness::kilobytes(&format!("/proc/{pid}/status"), "RssAnon")?),
            ))
        };
        all.map(footprint).collect::<anyhow::Result<_>>().map(Self)
    }
}

impl Chaos<'_> {
    pub(super) fn await_recovery(&self, baseline: &ResourceUsage) -> anyhow::Result<()> {
        let mut latest = Ok(());
        let waited = wait_for("the router to recover", || {
            latest = self.check(baseline);
            Ok(latest.is_ok().then_some(()))
        });
        latest.and(waited)
    }

    fn check(&self, baseline: &ResourceUsage) -> anyhow::Result<()> {
        let (router, pids) = (&self.router, self.router.pids()?);
        ensure!(
            !self.victims.iter().copied().any(is_running),
            "a process that was struck lives on"
        );
        ensure!(
            pids.values().all(|&pid| is_running(pid))
                && MODULES.iter().all(|&one| pids.contains_key(one)),
            "a module is down"
        );
        let differences =
            model::delta(&self.templates, &self.model.text(), &router.running_config()?)?;
        ensure!(
            differences.additions.is_empty() && differences.deletions.is_empty(),
            "the configuration is off by {differences:?}"
        );
        let mtu = format!("mtu {} ", self.model.mtu.unwrap_or(1500));
        ensure!(self.lab.router.run("ip link show r1")?.contains(&mtu), "r1 lacks its {mtu}");
        self.check_routes()?;
        router.show("show forwarding check")?;
        for address in lab::FAR_ADDRESSES {
            let before = router.kernel_forwarded()?;
            self.lab.left.run(&format!("ping -c 1 -W 0.1 {address}"))?;
            ensure!(router.kernel_forwarded()? == before, "{address} is not reached in XDP");
        }
        for (name, (descriptors, memory)) in ResourceUsage::of(router)?.0 {
            let (few, little) = baseline.0[&name];
            ensure!(
                descriptors <= few + SPARE_DESCRIPTORS,
                "{name} has {descriptors} descriptors, up from {few}"
            );
            ensure!(memory <= little + SPARE_KILOBYTES, "{name} has {memory} kB, up from {little}");
        }
        Ok(())
    }

    /// The kernel has the routes, and XDP exactly the groups and adjacencies that those need.
    fn check_routes(&self) -> anyhow::Result<()> {
        let mut statics = self.model.statics.clone();
        for net in lab::FAR_NETWORKS {
            let net: IpNet = net.parse()?;
            statics.insert(net, [next_hop(net, 0)].into());
        }
        let statics = statics
            .into_iter()
            .map(|(net, hops)| (net, Vec::from_iter(hops)))
            .collect::<BTreeMap<_, _>>();
        let announced: BTreeMap<_, _> =
            self.announcer.routes.borrow().iter().map(|(&net, &hop)| (net, vec![hop])).collect();
        let (wanted, found) = (
            announced.iter().chain(&statics).collect::<BTreeMap<_, _>>(),
            witness::kernel_gateways(&self.lab.router)?,
        );
        let odd = wanted
            .keys()
            .copied()
            .chain(found.keys())
            .find(|net| wanted.get(net).copied() != found.get(net));
        ensure!(odd.is_none(), "the kernel has {:?} for {odd:?}", odd.map(|net| found.get(net)));

        let listed = self.lab.router.run("ip neigh")?;
        let resolved =
            listed.lines().filter(|line| line.contains("lladdr") && !line.starts_with("fe80"));
        let hosts: BTreeSet<IpAddr> =
            resolved.filter_map(|line| line.split(' ').next()?.parse().ok()).collect();
        let sets = |routes: &BTreeMap<IpNet, Vec<IpAddr>>| {
            routes.values().filter(|hops| !hops.is_empty()).collect::<BTreeSet<_>>().len()
        };
        let neighbours: BTreeSet<_> = wanted.values().copied().flatten().chain(&hosts).collect();
        let (usage, needed) = (
            self.router.usage()?,
            (sets(&statics) + sets(&announced) + hosts.len(), neighbours.len()),
        );
        ensure!(
            (usage.groups as usize, usage.adjacencies as usize) == needed
                && usage.stale_routes == 0
                && usage.pins.is_empty() != self.model.retention,
            "the routes need {needed:?} groups and adjacencies, and the FEA has {usage:?}"
        );
        Ok(())
    }
}
