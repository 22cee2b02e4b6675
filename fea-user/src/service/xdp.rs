//! `xdp/0.1`.

use fea_ebpf::outcome::Outcome;
use xrl::{Error, Reply};
use xrl_interfaces::xdp_v0_1 as xdp;

use super::Service;
use super::settings::XdpSettings;
use super::timing::BOUNDS;
use crate::interfaces::config::check_name;
use crate::kernel::Version;

/// A count as XRLs carry it.
fn count(count: usize) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

impl Service {
    fn requested(&mut self) -> &mut XdpSettings {
        self.expect_settings();
        &mut self.settings.requested
    }
}

impl xdp::Handler for Service {
    fn set_mode(&mut self, mode: &str) -> Reply<()> {
        self.requested().mode = mode.parse().map_err(Error::failed)?;
        Ok(())
    }

    fn set_interface_mode(&mut self, interface: &str, mode: &str) -> Reply<()> {
        let (interface, modes) = (check_name(interface)?, &mut self.requested().interface_modes);
        match mode {
            "" => modes.remove(&interface),
            _ => modes.insert(interface, mode.parse().map_err(Error::failed)?),
        };
        Ok(())
    }

    fn set_lookup(&mut self, lookup: &str) -> Reply<()> {
        self.requested().trie_only = match lookup {
            "direct" => false,
            "lpm-trie" => true,
            _ => Err(Error::failed(format_args!("{lookup:?} is not direct or lpm-trie")))?,
        };
        Ok(())
    }

    fn set_bypass_netfilter(&mut self, bypass: bool) -> Reply<()> {
        self.requested().bypass_netfilter = bypass;
        Ok(())
    }

    fn set_max_routes(&mut self, max_routes: u32) -> Reply<()> {
        if !(1..=fea_ebpf::TRIE_ENTRIES).contains(&max_routes) {
            Err(Error::failed(format_args!("max-routes is from 1 to {}", fea_ebpf::TRIE_ENTRIES)))?;
        }
        self.requested().max_routes = max_routes as usize;
        Ok(())
    }

    fn get_status(&mut self) -> Reply<xdp::GetStatusResults> {
        let figures = self.fast_path.as_mut().map(|fast_path| fast_path.program.figures());
        let (xdp_backlog, kernel_backlog) = self.backlogs();
        let reason = |version| {
            Some(format!("{version}: {}", self.acceleration.standing_down[version].as_ref()?))
        };
        let mut reasons: Vec<String> = Version::BOTH.into_iter().filter_map(reason).collect();
        reasons.extend((!self.phase.has_started()).then(|| "the FEA is starting".into()));
        Ok(xdp::GetStatusResults {
            program_id: figures.transpose().map_err(Error::failed)?.map_or(0, |figures| figures.id),
            routes4: count(self.v4.fib.len()),
            routes6: count(self.v6.fib.len()),
            xdp_backlog: count(xdp_backlog),
            kernel_backlog: count(kernel_backlog),
            standing_down: reasons.join("\n"),
        })
    }

    fn get_usage(&mut self) -> Reply<xdp::GetUsageResults> {
        let fills = self.fast_path.as_ref().map(|one| one.groups.fills());
        let [groups, adjacencies] = fills.map_or([0; 2], |fills| fills.map(|fill| fill.used));
        let pins = self.fast_path.as_ref().and_then(|fast_path| fast_path.pins.as_ref());
        Ok(xdp::GetUsageResults {
            stale_routes: count(self.v4.plans.stale_routes() + self.v6.plans.stale_routes()),
            groups: count(groups),
            adjacencies: count(adjacencies),
            pins: pins.map(|pins| pins.dir().display().to_string()).unwrap_or_default(),
        })
    }

    fn get_maps(&mut self) -> Reply<xdp::GetMapsResults> {
        let limit = self.settings.applied.max_routes;
        let all = self.fast_path.iter().flat_map(|fast_path| fast_path.fills(limit));
        let (names, used, capacities) = all
            .map(|(name, fill)| (name.to_owned(), count(fill.used), count(fill.capacity)))
            .collect();
        Ok(xdp::GetMapsResults { names, used, capacities })
    }

    fn get_install_times(&mut self, kernel: bool) -> Reply<xdp::GetInstallTimesResults> {
        let times = if kernel { &self.install_times.kernel } else { &self.install_times.xdp };
        Ok(xdp::GetInstallTimesResults {
            bounds: BOUNDS.into(),
            counts: times.counts.into(),
            seconds: times.total.as_secs_f64(),
        })
    }

    fn get_interfaces(&mut self) -> Reply<xdp::GetInterfacesResults> {
        let ports = &self.acceleration.ports;
        Ok(xdp::GetInterfacesResults {
            ifnames: ports.keys().map(ToString::to_string).collect(),
            modes: ports.values().map(|status| status.mode().to_string()).collect(),
            notes: ports.values().map(|status| status.note.clone()).collect(),
        })
    }

    fn get_counters(&mut self) -> Reply<xdp::GetCountersResults> {
        let counters = self.fast_path.as_ref().map(|fast_path| fast_path.ports.counters());
        let counters = counters.transpose().map_err(Error::failed)?.unwrap_or_default();
        // Reading these last, we count no frame as forwarded that is known to be lost.
        self.acceleration.read_losses();

        let mut all = xdp::GetCountersResults::default();
        for (index, outcome, [mut packets, bytes]) in counters {
            let mut lost = 0;
            if outcome == Outcome::Forwarded {
                (packets, lost) = self.acceleration.losses.split(index, packets);
            }
            let name = self.links.get(index).map(|link| link.name.to_string()).unwrap_or_default();
            for (outcome, packets, bytes) in [(outcome.name(), packets, bytes), ("lost", lost, 0)] {
                if packets > 0 {
                    all.ifnames.push(name.clone());
                    all.outcomes.push(outcome.to_owned());
                    all.packets.push(packets);
                    all.bytes.push(bytes);
                }
            }
        }
        Ok(all)
    }
}
