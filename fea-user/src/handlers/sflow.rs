//! `sflow/0.1`: the sFlow agent's settings and counts.

use std::net::IpAddr;
use std::time::Duration;

use xrl::metrics::Metrics;
use xrl::{Error, Reply};
use xrl_interfaces::sflow_v0_1 as xif;

use crate::dataplane::Dataplane;
use crate::interfaces::Interfaces;
use crate::interfaces::config::check_name;
use crate::kernel::link::Links;
use crate::sampling::Sampling;
use crate::sampling::sflow::{Agent, DataSource, InterfaceSetting, MAX_COLLECTORS, SflowSettings};
use crate::xdp::Mode;

pub(crate) struct Sflow<'a> {
    pub sampling: &'a mut Sampling,
    pub dataplane: &'a mut Dataplane,
    pub interfaces: &'a Interfaces,
    pub links: &'a Links,
}

impl Sflow<'_> {
    fn requested(&mut self) -> Result<&mut SflowSettings, Error> {
        self.sampling.requested.as_mut().ok_or_else(|| Error::failed("sFlow is not enabled"))
    }

    fn why_not_sampled(&self, source: &DataSource) -> &'static str {
        let status = self.dataplane.ports.statuses.get(&source.name);
        if status.is_none_or(|status| status.mode() == Mode::Off) {
            "counters only, since XDP does not run here"
        } else if !source.is_port {
            "its frames are sampled on its ports"
        } else if source.rate == 0 {
            "counters only"
        } else {
            ""
        }
    }
}

pub(crate) fn unicast_address(text: &str) -> Result<IpAddr, Error> {
    let is_unicast = |address: &IpAddr| {
        !address.is_unspecified() && !address.is_multicast() && *address != IpAddr::from([255; 4])
    };
    let address = text.parse().ok().filter(is_unicast);
    address.ok_or_else(|| Error::failed(format_args!("{text:.80} is not a unicast IP address")))
}

pub(crate) fn set_collector(
    settings: &mut SflowSettings,
    address: &str,
    port: u32,
) -> Result<(), Error> {
    let (address, collectors) = (unicast_address(address)?, &mut settings.collectors);
    let number = u16::try_from(port).ok().filter(|&number| number != 0);
    let port = number.ok_or_else(|| Error::failed(format_args!("{port} is not a UDP port")))?;
    if collectors.len() >= MAX_COLLECTORS && !collectors.contains_key(&address) {
        Err(Error::failed(format_args!("sFlow has {MAX_COLLECTORS} collectors at most")))?;
    }
    collectors.insert(address, port);
    Ok(())
}

impl xif::Handler for Sflow<'_> {
    fn enable(&mut self, enabled: bool) -> Reply<()> {
        self.sampling.requested = enabled.then(SflowSettings::default);
        Ok(())
    }

    fn set_agent_address(&mut self, address: &str) -> Reply<()> {
        let address = (!address.is_empty()).then(|| unicast_address(address)).transpose()?;
        self.requested()?.agent_address = address;
        Ok(())
    }

    fn set_sampling_rate(&mut self, rate: u32) -> Reply<()> {
        self.requested()?.sampling_rate = rate;
        Ok(())
    }

    fn set_polling_interval(&mut self, seconds: u32) -> Reply<()> {
        self.requested()?.polling_interval = Duration::from_secs(seconds.into());
        Ok(())
    }

    fn set_collector(&mut self, address: &str, port: u32) -> Reply<()> {
        Ok(set_collector(self.requested()?, address, port)?)
    }

    fn delete_collector(&mut self, address: &str) -> Reply<()> {
        // Undoing a commit also deletes a collector that was refused.
        if let Ok(address) = address.parse() {
            self.requested()?.collectors.remove(&address);
        }
        Ok(())
    }

    fn set_interface(&mut self, ifname: &str, disabled: bool, rate: u32) -> Reply<()> {
        let interfaces = &mut self.requested()?.interfaces;
        match (disabled, rate) {
            (false, 0) => interfaces.remove(ifname),
            (false, _) => interfaces.insert(check_name(ifname)?, InterfaceSetting::Rate(rate)),
            (true, _) => interfaces.insert(check_name(ifname)?, InterfaceSetting::Disabled),
        };
        Ok(())
    }

    fn apply(&mut self) -> Reply<()> {
        let failed = |error: anyhow::Error| Error::failed(format_args!("{error:#}"));
        match (self.sampling.requested.clone(), &mut self.sampling.sflow) {
            (None, agent) => *agent = None,
            (Some(settings), Some(agent)) => agent.configure(settings).map_err(failed)?,
            (Some(settings), absent) => {
                let mut agent = Agent::new().map_err(failed)?;
                agent.configure(settings).map_err(failed)?;
                // What an earlier agent has left in the ring is too old to send.
                drop(self.dataplane.sample_maps().map(|maps| maps.take_sampled(|_, _| {})));
                *absent = Some(agent);
            }
        }
        self.sampling.follow_interfaces(self.interfaces, self.links, self.dataplane);
        Ok(())
    }

    fn get_status(&mut self) -> Reply<xif::GetStatusResults> {
        let agent = self.sampling.sflow.as_ref();
        let seconds = agent.map_or(0, |agent| agent.settings.polling_interval.as_secs());
        Ok(xif::GetStatusResults {
            enabled: agent.is_some(),
            agent_address: agent.and_then(|one| Some(one.address?.to_string())).unwrap_or_default(),
            polling_interval: seconds.try_into().unwrap_or(u32::MAX),
        })
    }

    fn get_collectors(&mut self) -> Reply<xif::GetCollectorsResults> {
        let collectors = self.sampling.sflow.iter().flat_map(|agent| &agent.collectors);
        let (addresses, ports, sent, unsent, errors) = collectors
            .map(|one| {
                let (address, port) = (one.address.ip().to_string(), u32::from(one.address.port()));
                let error = one.error.as_ref().map(ToString::to_string).unwrap_or_default();
                (address, port, one.sent, one.unsent, error)
            })
            .collect();
        Ok(xif::GetCollectorsResults { addresses, ports, sent, unsent, errors })
    }

    fn get_sources(&mut self) -> Reply<xif::GetSourcesResults> {
        let sources = self.sampling.sflow.iter().flat_map(|agent| &agent.sources);
        let (ifnames, ifindexes, rates, pools, flow_samples, drops, counter_samples, notes) =
            sources
                .map(|(index, source)| {
                    let (name, note) =
                        (source.name.to_string(), self.why_not_sampled(source).to_owned());
                    let &DataSource { rate, pool, flow_samples, drops, counter_samples, .. } =
                        source;
                    (name, index.0, rate, pool, flow_samples, drops, counter_samples, note)
                })
                .collect();
        Ok(xif::GetSourcesResults {
            ifnames,
            ifindexes,
            rates,
            pools,
            flow_samples,
            drops,
            counter_samples,
            notes,
        })
    }
}

pub(super) fn add_metrics(sampling: &Sampling, metrics: &mut Metrics) {
    let captures = u32::try_from(sampling.captures.len()).unwrap_or(u32::MAX);
    metrics.gauge("captures", "How many captures are running.").sample(&[], captures);
    let Some(agent) = &sampling.sflow else { return };

    let mut samples = metrics.counter("sflow_samples_total", "Samples that sFlow has taken.");
    for source in agent.sources.values() {
        samples.sample(&[("interface", &source.name), ("kind", "flow")], source.flow_samples);
        samples.sample(&[("interface", &source.name), ("kind", "counter")], source.counter_samples);
    }
    let mut drops =
        metrics.counter("sflow_dropped_samples_total", "Flow samples that have found no room.");
    for source in agent.sources.values() {
        drops.sample(&[("interface", &source.name)], source.drops);
    }
    let mut datagrams = metrics.counter("sflow_datagrams_total", "Datagrams for a collector.");
    for collector in &agent.collectors {
        let address = collector.address.ip().to_string();
        datagrams.sample(&[("collector", &address), ("state", "sent")], collector.sent);
        datagrams.sample(&[("collector", &address), ("state", "unsent")], collector.unsent);
    }
}
