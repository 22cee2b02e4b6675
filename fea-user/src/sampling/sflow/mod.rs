//! The sFlow agent. It sends the XDP program's samples and the kernel's counters to collectors.

mod collector;
mod datagram;
mod settings;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::Context;
use fea_ebpf::interface::Traffic;
use fea_ebpf::outcome::Outcome;
use fea_ebpf::sample::{Sample, XDP_DROP};
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use tokio::time::{Interval, MissedTickBehavior};

use collector::Collector;
use datagram::{FlowSample, MAX_IFINDEX, Output};
pub(crate) use settings::{InterfaceSetting, MAX_COLLECTORS, SflowSettings};

use crate::audit::statistics::uncounted;
use crate::dataplane::Dataplane;
use crate::kernel::IfIndex;
use crate::kernel::link::{IfName, Links};
use crate::kernel::link_kind::LinkKind;
use crate::kernel::socket::Socket;
use crate::kernel::statistics::{self, LinkStatistics};
use crate::kernel::worker::Worker;
use crate::xdp::samples::SampleMaps;

/// How often the program's samples are fetched. One ringful in this time is the most that is sent.
const FETCH_PERIOD: Duration = Duration::from_millis(50);

/// An interface that is polled, and sampled if it is a port.
#[derive(Default)]
pub(crate) struct DataSource {
    pub name: IfName,
    /// It is neither a VLAN nor a bond.
    pub is_port: bool,
    pub rate: u32,
    /// The frames that the samples so far were picked from.
    pub pool: u64,
    pub flow_samples: u64,
    /// The samples that have found the ring full.
    pub drops: u64,
    pub counter_samples: u64,
}

/// What the agent has to send.
pub(crate) enum Reading {
    /// It is time to fetch the program's samples.
    Flows,
    Counters(anyhow::Result<Vec<LinkStatistics>>),
}

pub(crate) struct Agent {
    pub settings: SflowSettings,
    /// Nothing is sent while the router has no address that could name it.
    pub address: Option<IpAddr>,
    pub collectors: Vec<Collector>,
    pub sources: BTreeMap<IfIndex, DataSource>,
    datagrams: u64,
    started: Instant,

    fetches: Interval,
    worker: Worker<Socket>,
    last_poll: Option<Instant>,
    poll: Option<LocalBoxFuture<'static, anyhow::Result<Vec<LinkStatistics>>>>,
}

impl Agent {
    /// It does nothing until it is configured.
    pub(crate) fn new() -> anyhow::Result<Self> {
        let mut fetches = tokio::time::interval(FETCH_PERIOD);
        fetches.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Ok(Self {
            settings: SflowSettings::default(),
            address: None,
            collectors: Vec::new(),
            sources: BTreeMap::new(),
            datagrams: 0,
            started: Instant::now(),
            fetches,
            worker: Worker::spawn("sflow", Socket::route()?)?,
            last_poll: None,
            poll: None,
        })
    }

    /// Takes new settings, or fails and changes nothing. [`Self::follow_interfaces`] must follow.
    pub(crate) fn configure(&mut self, settings: SflowSettings) -> anyhow::Result<()> {
        let wanted: Vec<SocketAddr> =
            settings.collectors.iter().map(|(&address, &port)| (address, port).into()).collect();
        let is_new = |&&address: &&SocketAddr| self.collectors.iter().all(|c| c.address != address);
        let open = |&address: &SocketAddr| {
            Collector::open(address).with_context(|| format!("cannot open a socket for {address}"))
        };
        let new = wanted.iter().filter(is_new).map(open).collect::<anyhow::Result<Vec<_>>>()?;

        self.collectors.retain(|collector| wanted.contains(&collector.address));
        self.collectors.extend(new);
        self.collectors.sort_by_key(|collector| collector.address);
        self.settings = settings;
        Ok(())
    }

    /// Makes data sources of the configured `devices`. One that stays keeps its counts.
    pub(super) fn follow_interfaces(&mut self, devices: &[(IfIndex, IfName)], links: &Links) {
        let mut earlier = std::mem::take(&mut self.sources);
        let indexes = devices.iter().map(|device| device.0).filter(|&index| index <= MAX_IFINDEX);
        for link in indexes.filter_map(|index| links.get(index)) {
            let bond = link.member.and(link.controller).map(|index| links.name(index));
            let Some(rate) = self.settings.rate_of(&link.name, bond.as_deref()) else { continue };
            let is_port = !matches!(link.kind, LinkKind::Vlan { .. } | LinkKind::Bond(_));
            let (name, rate) = (link.name.clone(), if is_port { rate } else { 0 });
            let counts = earlier.remove(&link.index).unwrap_or_default();
            self.sources.insert(link.index, DataSource { name, is_port, rate, ..counts });
        }

        // Collectors know an agent by its address, so the choice holds for as long as it can.
        let own = devices.iter().flat_map(|(index, _)| links.addresses(*index));
        let own: Vec<IpAddr> = own.map(|address| address.local).filter(is_routable).collect();
        let kept = self.address.filter(|address| own.contains(address));
        self.address = self.settings.agent_address.or(kept).or(own.into_iter().min());
    }

    /// The sampling rate of each interface whose frames are wanted.
    pub(super) fn rates(&self) -> BTreeMap<IfIndex, u32> {
        let sampled = self.sources.iter().filter(|(_, one)| one.rate > 0 && self.can_send());
        sampled.map(|(&index, source)| (index, source.rate)).collect()
    }

    fn can_send(&self) -> bool {
        self.address.is_some() && !self.collectors.is_empty()
    }

    pub(super) async fn next(&mut self) -> Reading {
        tokio::select! {
            _ = self.fetches.tick() => Reading::Flows,
            Some(statistics) = OptionFuture::from(self.poll.as_mut()) => {
                self.poll = None;
                Reading::Counters(statistics)
            }
        }
    }

    pub(super) fn export(&mut self, reading: Reading, dataplane: &mut Dataplane, links: &Links) {
        let samples = match reading {
            Reading::Flows => {
                self.poll_if_due();
                dataplane.sample_maps().map(|maps| self.flow_samples(maps)).unwrap_or_default()
            }
            Reading::Counters(Ok(statistics)) => {
                let in_xdp = uncounted(dataplane.fast_path(), links).unwrap_or_default();
                self.counter_samples(statistics, &in_xdp)
            }
            Reading::Counters(Err(error)) => {
                return tracing::warn!("cannot read the interfaces' counters: {error:#}");
            }
        };

        let Some(agent) = self.address else { return };
        for batch in datagram::batches(&samples) {
            self.datagrams += 1;
            let bytes = datagram::encode(agent, self.datagrams, self.started.elapsed(), batch);
            self.collectors.iter_mut().for_each(|collector| collector.send(&bytes));
        }
    }

    fn poll_if_due(&mut self) {
        let interval = self.settings.polling_interval;
        let is_due =
            !interval.is_zero() && self.last_poll.is_none_or(|at| at.elapsed() >= interval);
        if is_due && self.can_send() && self.poll.is_none() {
            let wanted = self.sources.keys().copied().collect();
            let job =
                self.worker.run(move |socket| statistics::read_with_link_modes(socket, &wanted));
            self.poll = Some(async { Ok(job.await??) }.boxed_local());
            self.last_poll = Some(Instant::now());
        }
    }

    fn flow_samples(&mut self, maps: &mut SampleMaps) -> Vec<Vec<u8>> {
        let mut samples = Vec::new();
        let drops = maps.take_sampled(|sample, header| {
            let index = IfIndex(sample.ingress_port);
            let is_disabled = !self.sources.contains_key(&IfIndex(sample.ingress));
            let Some(source) = self.sources.get_mut(&index).filter(|_| !is_disabled) else {
                return;
            };
            source.flow_samples += 1;
            source.pool += u64::from(sample.pool);
            let flow = FlowSample {
                sequence: source.flow_samples,
                source: index,
                rate: sample.rate,
                pool: source.pool,
                drops: source.drops,
                input: IfIndex(sample.ingress),
                output: output(&sample),
                frame_length: sample.length,
                header,
            };
            samples.push(flow.encode());
        });
        for (index, count) in drops {
            self.sources.entry(index).and_modify(|source| source.drops += count);
        }
        samples
    }

    /// The kernel's counters lack the traffic `in_xdp`.
    fn counter_samples(
        &mut self,
        statistics: Vec<LinkStatistics>,
        in_xdp: &BTreeMap<IfIndex, Traffic>,
    ) -> Vec<Vec<u8>> {
        let encode = |mut one: LinkStatistics| {
            let source = self.sources.get_mut(&one.link.index)?;
            source.counter_samples += 1;
            one.add(in_xdp.get(&one.link.index).copied().unwrap_or_default());
            Some(datagram::counters_sample(source.counter_samples, &one))
        };
        statistics.into_iter().filter_map(encode).collect()
    }
}

fn is_routable(address: &IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => !v4.is_loopback() && !v4.is_link_local(),
        IpAddr::V6(v6) => !v6.is_loopback() && !v6.is_unicast_link_local(),
    }
}

/// What becomes of a frame that XDP passes up is for the kernel to decide.
fn output(sample: &Sample) -> Output {
    match sample.outcome() {
        Some(Outcome::Forwarded) => Output::Interface(IfIndex(sample.egress)),
        Some(Outcome::Local) => Output::Internal,
        Some(Outcome::Blackhole) => Output::Discarded,
        _ if sample.action == XDP_DROP => Output::Filtered,
        _ => Output::Unknown,
    }
}
