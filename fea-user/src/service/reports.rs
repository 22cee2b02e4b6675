//! Telling the RIB of winners that could not be installed, one call at a time.

use std::collections::BTreeSet;

use ipnet::IpNet;
use xrl_interfaces::{Ipv4, Ipv6, route_conflict_v0_1 as conflict, route_failure_v0_1 as failure};

use super::outputs::Served;
use super::{RIB, Service};

const PREFIXES_IN_A_CALL: usize = 1024;

#[derive(Default)]
pub(super) struct Reports {
    pub no_room_in_xdp: BTreeSet<IpNet>,
    pub no_room_in_kernel: BTreeSet<IpNet>,
    in_flight: bool,
}

fn texts(all: &[String]) -> Vec<&str> {
    all.iter().map(String::as_str).collect()
}

impl Service {
    pub(super) fn send_reports(&mut self) {
        if !self.reports.in_flight {
            self.reports.in_flight = self.report_lack_of_room()
                || self.report_conflicts::<Ipv4>()
                || self.report_conflicts::<Ipv6>();
        }
    }

    /// Returns whether there was anything to report.
    fn report_lack_of_room(&mut self) -> bool {
        let (due, reason) = match &mut self.reports {
            Reports { no_room_in_xdp: due, .. } if !due.is_empty() => {
                (due, "the XDP maps are full; see max-routes")
            }
            Reports { no_room_in_kernel: due, .. } if !due.is_empty() => {
                (due, "the kernel is out of memory")
            }
            _ => return false,
        };
        let networks = std::iter::from_fn(|| due.pop_first()).take(PREFIXES_IN_A_CALL);
        let networks: Vec<_> = networks.map(|net| net.to_string()).collect();
        tracing::warn!(net = %networks[0], others = networks.len() - 1, "no room for a route: {reason}");
        let told = failure::Client::new(&self.router, RIB).no_room(texts(&networks), reason);
        self.tasks.after(told, |service, _| {
            service.reports.in_flight = false;
            Ok(())
        });
        true
    }

    fn report_conflicts<F: Served>(&mut self) -> bool {
        let conflicts = F::of_mut(self).fib.take_conflicts(PREFIXES_IN_A_CALL);
        let Some(first) = conflicts.first() else { return false };
        let (others, same, installer) = (conflicts.len() - 1, first.same, first.theirs.installer);
        tracing::warn!(net = %first.net, same, %installer, others, "somebody else's route is in the place of ours");
        let networks: Vec<_> = conflicts.iter().map(|one| one.net.to_string()).collect();
        let installers: Vec<_> =
            conflicts.iter().map(|one| one.theirs.installer.to_string()).collect();
        let same = conflicts.iter().map(|one| one.same).collect();
        let asked = conflict::Client::new(&self.router, RIB).routes_exist(
            texts(&networks),
            same,
            texts(&installers),
        );
        // A RIB that does not understand leaves their routes alone.
        self.tasks.after(asked, move |service, replace| {
            service.reports.in_flight = false;
            for one in conflicts.iter().filter(|_| replace == Ok(true)) {
                F::of_mut(service).fib.overrule(one.net);
            }
            Ok(())
        });
        true
    }
}
