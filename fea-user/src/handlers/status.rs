//! `xdp/0.1` and `fea_health/0.1`: the fast path's settings, state and counters.

use std::collections::BTreeSet;

use fea_ebpf::outcome::Outcome;
use xrl::{Error, Reply};
use xrl_interfaces::{fea_health_v0_1 as health, xdp_v0_1 as xdp};

use crate::audit::comparison::Comparison;
use crate::dataplane::{Dataplane, XdpSettings};
use crate::fib::Fib;
use crate::interfaces::Interfaces;
use crate::interfaces::config::check_name;
use crate::kernel::Version;
use crate::kernel::link::Links;
use crate::kernel::socket::Socket;
use crate::kernel::worker::Worker;
use crate::sampling::Sampling;
use crate::timing::{BOUNDS, Histogram};

pub(crate) struct Status<'a> {
    pub requested: &'a mut XdpSettings,
    pub dataplane: &'a mut Dataplane,
    pub comparison: &'a mut Comparison,
    pub fib: &'a Fib,
    pub links: &'a Links,
    pub sampling: &'a Sampling,
    pub interfaces: &'a Interfaces,
    /// The thread that reads the interfaces' statistics.
    pub worker: &'a Worker<Socket>,
    pub kernel_backlog: usize,
    pub filters_are_busy: bool,
    pub kernel_install_times: &'a Histogram,
    pub has_started: bool,
}

/// A count as XRLs carry it.
fn count(count: usize) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

impl xdp::Handler for Status<'_> {
    fn set_mode(&mut self, mode: &str) -> Reply<()> {
        self.requested.mode = mode.parse().map_err(Error::failed)?;
        Ok(())
    }

    fn set_interface_mode(&mut self, interface: &str, mode: &str) -> Reply<()> {
        let (interface, modes) = (check_name(interface)?, &mut self.requested.interface_modes);
        match mode {
            "" => modes.remove(&interface),
            _ => modes.insert(interface, mode.parse().map_err(Error::failed)?),
        };
        Ok(())
    }

    fn set_lookup(&mut self, lookup: &str) -> Reply<()> {
        self.requested.trie_only = match lookup {
            "direct" => false,
            "lpm-trie" => true,
            _ => Err(Error::failed(format_args!("{lookup:?} is not direct or lpm-trie")))?,
        };
        Ok(())
    }

    fn set_bypass_netfilter(&mut self, bypass: bool) -> Reply<()> {
        self.requested.bypass_netfilter = bypass;
        Ok(())
    }

    fn set_max_routes(&mut self, max_routes: u32) -> Reply<()> {
        if !(1..=fea_ebpf::TRIE_ENTRIES).contains(&max_routes) {
            Err(Error::failed(format_args!("max-routes is from 1 to {}", fea_ebpf::TRIE_ENTRIES)))?;
        }
        self.requested.max_routes = max_routes as usize;
        Ok(())
    }

    fn get_status(&mut self) -> Reply<xdp::GetStatusResults> {
        let reason =
            |version| Some(format!("{version}: {}", self.dataplane.stand_down.reason(version)?));
        let mut reasons: Vec<String> = Version::BOTH.into_iter().filter_map(reason).collect();
        reasons.extend((!self.has_started).then(|| "the FEA is starting".into()));
        Ok(xdp::GetStatusResults {
            program_id: self.dataplane.program_id().map_err(Error::failed)?.unwrap_or(0),
            routes4: count(self.fib.v4.routes().winners.len()),
            routes6: count(self.fib.v6.routes().winners.len()),
            xdp_backlog: count(self.fib.xdp_backlog() + usize::from(self.filters_are_busy)),
            kernel_backlog: count(self.kernel_backlog),
            standing_down: reasons.join("\n"),
        })
    }

    fn get_usage(&mut self) -> Reply<xdp::GetUsageResults> {
        let fast_path = self.dataplane.fast_path();
        let [groups, adjacencies] =
            fast_path.map_or([0; 2], |one| one.groups.usages().map(|usage| usage.used));
        let pins = fast_path.and_then(|fast_path| fast_path.pins.as_ref());
        Ok(xdp::GetUsageResults {
            stale_routes: count(self.fib.v4.stale_routes() + self.fib.v6.stale_routes()),
            groups: count(groups),
            adjacencies: count(adjacencies),
            pins: pins.map(|pins| pins.dir().display().to_string()).unwrap_or_default(),
        })
    }

    fn get_maps(&mut self) -> Reply<xdp::GetMapsResults> {
        let limit = self.dataplane.settings().max_routes;
        let all =
            self.dataplane.fast_path().into_iter().flat_map(|fast_path| fast_path.usages(limit));
        let (names, used, capacities) = all
            .map(|(name, usage)| (name.to_owned(), count(usage.used), count(usage.capacity)))
            .collect();
        Ok(xdp::GetMapsResults { names, used, capacities })
    }

    fn get_install_times(&mut self, kernel: bool) -> Reply<xdp::GetInstallTimesResults> {
        let times = if kernel { self.kernel_install_times } else { &self.dataplane.install_times };
        Ok(xdp::GetInstallTimesResults {
            bounds: BOUNDS.into(),
            counts: times.counts.into(),
            seconds: times.total.as_secs_f64(),
        })
    }

    fn get_interfaces(&mut self) -> Reply<xdp::GetInterfacesResults> {
        let ports = self.dataplane.ports.statuses.iter();
        let (ifnames, modes, notes) = ports
            .map(|(name, status)| {
                (name.to_string(), status.mode().to_string(), status.note.clone())
            })
            .collect();
        Ok(xdp::GetInterfacesResults { ifnames, modes, notes })
    }

    fn get_counters(&mut self) -> Reply<xdp::GetCountersResults> {
        let counters = self.dataplane.fast_path().map(|fast_path| fast_path.interfaces.outcomes());
        let mut counters = counters.transpose().map_err(Error::failed)?.unwrap_or_default();
        // Reading the losses last, we count no frame as forwarded that is known to be lost.
        let losses = self.dataplane.ports.watch.read_losses();

        // A trunk or a member loses frames that its VLANs or its bond have counted as forwarded.
        let mut losing: BTreeSet<_> =
            losses.totals().keys().filter_map(|loss| loss.ingress).collect();
        for (index, ..) in counters.iter().filter(|counter| counter.1 == Outcome::Forwarded) {
            losing.remove(index);
        }
        counters.extend(losing.into_iter().map(|index| (index, Outcome::Forwarded, [0; 2])));

        let mut rows = Vec::new();
        for (index, outcome, [packets, bytes]) in counters {
            let (packets, lost) = if outcome == Outcome::Forwarded {
                losses.split(index, packets)
            } else {
                (packets, 0)
            };
            let name = self.links.name(index).to_string();
            rows.push((name.clone(), outcome.name().to_owned(), packets, bytes));
            rows.push((name, "lost".to_owned(), lost, 0));
        }
        let (ifnames, outcomes, packets, bytes) =
            rows.into_iter().filter(|row| row.2 > 0).collect();
        Ok(xdp::GetCountersResults { ifnames, outcomes, packets, bytes })
    }
}

impl health::Handler for Status<'_> {
    fn get_losses(&mut self) -> Reply<health::GetLossesResults> {
        let warning = self.dataplane.ports.watch.warning().unwrap_or_default();
        let rows = self.dataplane.ports.watch.read_losses().totals().iter().filter_map(
            |(loss, &packets)| {
                let ingress = loss.ingress.map(|index| self.links.name(index)).unwrap_or_default();
                Some((
                    self.links.get(loss.egress)?.name.to_string(),
                    ingress.to_string(),
                    loss.cause.to_string(),
                    packets,
                ))
            },
        );
        let (egress_ifnames, ingress_ifnames, causes, packets) = rows.collect();
        Ok(health::GetLossesResults { egress_ifnames, ingress_ifnames, causes, packets, warning })
    }

    fn get_repairs(&mut self) -> Reply<health::GetRepairsResults> {
        let (kinds, repairs) = self
            .comparison
            .repairs
            .by_kind()
            .into_iter()
            .map(|(kind, count)| (kind.to_owned(), count))
            .collect();
        Ok(health::GetRepairsResults { comparisons: self.comparison.passes, kinds, repairs })
    }

    fn compare(&mut self) -> Reply<()> {
        self.comparison.start_now();
        Ok(())
    }
}
