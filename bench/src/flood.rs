//! A stream of frames for the router to drop, on one core, which also does the sender's work.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::ensure;
use aya::maps::DevMap;
use aya::programs::xdp::XdpLink;
use fea_ebpf::harness::flood::{self, COPIES};
use nix::net::if_::if_nametoindex;

use crate::harness::{Harness, pin_thread};
use crate::lab::packet::Packet;
use crate::lab::{Lab, Tap, left_address, wait_for};
use crate::wire::attach;

/// The frames of a flood. They go from the left-hand host to an address of the right-hand one.
#[derive(Clone, Copy)]
pub(crate) struct Frames {
    /// Whether their sources are on the blocklist.
    pub are_listed: bool,
    /// The UDP port that they go to.
    pub port: u16,
}

pub(crate) struct FloodResult {
    pub sent: u64,
    /// Millions of packets a second.
    pub rate: f64,
}

pub(crate) struct Flood<'a> {
    lab: &'a Lab,
    harness: Harness,
    _link: XdpLink,
}

impl<'a> Flood<'a> {
    pub(crate) fn new(lab: &'a Lab) -> anyhow::Result<Self> {
        lab.left.ip("link add circle0 type veth peer name circle1")?;
        for end in ["circle0", "circle1"] {
            // Any other frame on the circle could draw ours to another CPU.
            lab.left.set(&format!("ipv6/conf/{end}/disable_ipv6"), "1")?;
            lab.left.ip(&format!("link set {end} up"))?;
        }

        let mut harness = Harness::load()?;
        let link = attach(&mut harness, "multiply", &lab.left, "circle1")?;
        let vary_source = harness.program("vary_source")?.fd()?.try_clone()?;
        let mut copies = DevMap::try_from(harness.map("COPIES")?)?;
        lab.left.enter(|| {
            for copy in 0..COPIES {
                copies.set(copy, if_nametoindex("eth0")?, Some(&vary_source), 0)?;
            }
            Ok(copies.set(COPIES, if_nametoindex("circle0")?, None, 0)?)
        })?;
        Ok(Self { lab, harness, _link: link })
    }

    /// Has the router drop every frame without looking at it, for as long as the link is kept.
    pub(crate) fn discard_at_router(&mut self) -> anyhow::Result<XdpLink> {
        attach(&mut self.harness, "discard", &self.lab.router, "r0")
    }

    /// How many frames of the latest flood were dropped so.
    pub(crate) fn discarded(&mut self) -> anyhow::Result<u64> {
        self.harness.total::<{ flood::WORDS }>("FLOOD", flood::DISCARDED)
    }

    /// Warms up, and then times about `budget` frames.
    pub(crate) fn run(&mut self, frames: Frames, budget: u64) -> anyhow::Result<FloodResult> {
        let rounds = budget.div_ceil(COPIES.into());
        let mut words = [0; flood::WORDS];
        words[flood::LAST_ROUND] = flood::WARM_UP + rounds;
        words[flood::LISTED] = frames.are_listed.into();
        self.harness.set_words("FLOOD", words)?;

        let to = Ipv4Addr::new(198, 18, 0, 1).into();
        let mut packet = Packet::udp(left_address(to), to, 18);
        packet.payload[2..4].copy_from_slice(&frames.port.to_be_bytes());
        let tap = Tap::open_on(&self.lab.left, "circle0")?;
        self.lab.left.enter(move || {
            pin_thread()?;
            Ok(tap.send(&packet.frame())?)
        })?;

        let words = wait_for("the flood to end", || {
            std::thread::sleep(Duration::from_millis(50));
            let words = self.harness.words::<{ flood::WORDS }>("FLOOD")?;
            Ok((words[flood::END] != 0).then_some(words))
        })?;
        let sent = words[flood::SENT];
        let planned = (words[flood::LAST_ROUND] - 1) * u64::from(COPIES);
        ensure!(sent == planned, "the flood had {sent} of its {planned} frames");

        let nanoseconds = crate::real(words[flood::END] - words[flood::START]);
        Ok(FloodResult { sent, rate: crate::real(rounds * u64::from(COPIES)) / nanoseconds * 1e3 })
    }
}
