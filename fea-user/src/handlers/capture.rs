//! `capture/0.1`: the captures behind `monitor traffic`.

use std::time::{Duration, SystemTime};

use fea_ebpf::outcome::Outcome;
use fea_ebpf::sample::SNAP_LENGTH;
use itertools::Itertools;
use nix::time::{ClockId, clock_gettime};
use xrl::{Error, Reply, Router};
use xrl_interfaces::capture_v0_1 as xif;

use crate::dataplane::Dataplane;
use crate::kernel::IfIndex;
use crate::kernel::link::Links;
use crate::sampling::Sampling;
use crate::sampling::capture::{Capture, CapturedFrame};
use crate::sampling::filter::Filter;
use crate::xdp::Mode;

pub(crate) struct Capturing<'a> {
    pub router: &'a Router,
    pub sampling: &'a mut Sampling,
    pub dataplane: &'a mut Dataplane,
    pub links: &'a Links,
}

impl Capturing<'_> {
    /// Gives the frames that the program has copied to the captures.
    fn fetch(&mut self) {
        if let Some(maps) = self.dataplane.sample_maps() {
            let captures = &mut self.sampling.captures;
            let dropped = maps.take_captured(|sample, frame| captures.offer(sample, frame));
            captures.count_drops(dropped);
        }
    }

    /// Names the interfaces that tcpdump is needed for. Fails if that is all which are asked for.
    fn blind_spots(&self, ifname: &str) -> Result<String, Error> {
        let statuses = self.dataplane.ports.statuses.iter();
        let (off, on): (Vec<_>, Vec<_>) = statuses
            .filter(|(name, _)| ifname.is_empty() || *name == ifname)
            .partition(|(_, status)| status.mode() == Mode::Off);

        let names =
            if ifname.is_empty() { &off.iter().map(|one| one.0).join(", ") } else { ifname };
        let warning = format!("XDP does not run on {names}; use tcpdump there");
        match (on.is_empty(), names.is_empty()) {
            (true, true) => Err(Error::failed("no interface is configured")),
            (true, false) => Err(Error::failed(warning)),
            (false, _) => Ok(if off.is_empty() { String::new() } else { warning }),
        }
    }
}

impl xif::Handler for Capturing<'_> {
    fn start(&mut self, reader: &str, ifname: &str, filter: Vec<u64>) -> Reply<xif::StartResults> {
        let filter = Filter::new(&filter).map_err(Error::failed)?;
        let interface = self.links.named(ifname).map(|link| link.index);
        if interface.is_none() && !ifname.is_empty() {
            Err(Error::failed(format_args!("there is no interface {ifname:.40}")))?;
        }
        let warning = self.blind_spots(ifname)?;

        // What is in the ring already belongs to earlier captures.
        self.fetch();
        let capture = Capture::new(interface, filter);
        self.sampling.captures.start(reader, capture).map_err(Error::failed)?;
        self.sampling.select(self.dataplane);
        self.sampling.watch(self.router, reader);
        Ok(xif::StartResults { snap_length: SNAP_LENGTH.try_into().unwrap_or(u32::MAX), warning })
    }

    fn read(&mut self, reader: &str) -> Reply<xif::ReadResults> {
        // Frames are fetched no faster than somebody reads them. The rest are dropped in the program.
        if self.sampling.captures.of(reader).is_some_and(|capture| capture.is_drained()) {
            self.fetch();
        }
        let capture = self.sampling.captures.of(reader);
        let capture = capture.ok_or_else(|| Error::failed("the capture has ended"))?;

        let (boot, name) = (boot_time(), |index| self.links.name(IfIndex(index)).to_string());
        let row = |CapturedFrame { sample, bytes }| {
            let time = boot.saturating_add(sample.time);
            let (ingress, egress) = (name(sample.ingress), name(sample.egress));
            let outcome = sample.outcome().map_or("unknown", Outcome::name).to_owned();
            (time, ingress, egress, outcome, u32::from(sample.action), sample.length, bytes)
        };
        let (times, ingress_ifnames, egress_ifnames, outcomes, actions, lengths, frames) =
            capture.take_batch().into_iter().map(row).collect();
        Ok(xif::ReadResults {
            times,
            ingress_ifnames,
            egress_ifnames,
            outcomes,
            actions,
            lengths,
            frames,
            dropped: capture.dropped,
        })
    }

    fn stop(&mut self, reader: &str) -> Reply<()> {
        self.sampling.stop_capture(reader, self.dataplane);
        Ok(())
    }
}

/// When `CLOCK_MONOTONIC` stood at zero, in nanoseconds since 1970.
fn boot_time() -> u64 {
    let uptime = clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.saturating_sub(uptime).as_nanos().try_into().unwrap_or(u64::MAX)
}
