//! `monitor traffic`. This process has the user's rights, and it is the one that writes the file.

mod libpcap;
mod pcapng;
mod summary;

use std::io;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, anyhow};
use futures_util::FutureExt;
use itertools::izip;
use jiff::Timestamp;
use serde_json::json;
use xrl::Router;
use xrl::programs::report::{Report, given};
use xrl_interfaces::capture_v0_1::{Client, ReadResults};

use crate::output::print_note;

/// How long to wait after the FEA has had no frames.
const PAUSE: Duration = Duration::from_millis(10);
/// How long the frames that were captured before Ctrl-C may take to read.
const LAST_FRAMES: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
pub(super) struct Options {
    /// Only what comes in on this interface, or is forwarded out of it
    #[arg(long)]
    interface: Option<String>,
    /// Only what matches this expression in tcpdump's syntax
    #[arg(long)]
    filter: Option<String>,
    /// Stop after this many packets
    #[arg(long)]
    count: Option<String>,
    /// Write a pcapng file instead of printing the packets
    #[arg(long)]
    write: Option<PathBuf>,
}

/// A frame as it arrived, and what XDP did with it.
struct Packet {
    /// In nanoseconds since 1970.
    time: u64,
    ingress: String,
    /// It is empty unless XDP has forwarded the frame.
    egress: String,
    outcome: String,
    /// The kernel's `enum xdp_action`.
    action: u32,
    /// The frame's length, of which `frame` may be only the start.
    length: u32,
    frame: Vec<u8>,
}

impl Packet {
    fn all(batch: ReadResults) -> impl Iterator<Item = Self> {
        let interfaces = izip!(batch.ingress_ifnames, batch.egress_ifnames);
        izip!(batch.times, interfaces, batch.outcomes, batch.actions, batch.lengths, batch.frames)
            .map(|(time, (ingress, egress), outcome, action, length, frame)| Self {
                time,
                ingress,
                egress,
                outcome,
                action,
                length,
                frame,
            })
    }

    fn fate(&self) -> &'static str {
        const XDP_PASS: u32 = 2;
        const XDP_TX: u32 = 3;

        match self.action {
            XDP_PASS => "to the kernel",
            XDP_TX.. => "forwarded",
            _ => "dropped",
        }
    }

    /// Such as "forwarded to eth1" or "to the kernel: expiring".
    fn verdict(&self) -> String {
        match given(&self.egress) {
            Some(egress) => format!("{} to {egress}", self.outcome),
            None => format!("{}: {}", self.fate(), self.outcome),
        }
    }

    fn print(&self, out: &mut Report) -> anyhow::Result<()> {
        let time = Timestamp::from_nanosecond(self.time.into())?;
        let summary = summary::of(&self.frame);
        if out.json {
            return out.line(json!({
                "time": format!("{time:.9}"),
                "interface": self.ingress,
                "egress": given(&self.egress),
                "outcome": self.outcome,
                "fate": self.fate(),
                "length": self.length,
                "summary": summary,
            }));
        }
        let (time, verdict) = (time.strftime("%T%.6f"), self.verdict());
        out.line(format_args!(
            "{time} {} {summary}, length {}, {verdict}",
            self.ingress, self.length
        ))
    }
}

/// Where the packets go.
enum Sink<'a> {
    Terminal(&'a mut Report),
    File(pcapng::Writer, &'a Path),
}

impl Sink<'_> {
    /// Whatever ends the process later, these packets are whole in the file. Returns their number.
    fn put(&mut self, packets: impl Iterator<Item = Packet>) -> anyhow::Result<u64> {
        let packets: Vec<Packet> = packets.collect();
        match self {
            Self::Terminal(out) => {
                packets.iter().try_for_each(|packet| packet.print(out))?;
                out.flush()?;
            }
            Self::File(file, path) => file.write(&packets).map_err(cannot_write(path))?,
        }
        Ok(packets.len() as u64)
    }
}

fn cannot_write(path: &Path) -> impl Fn(io::Error) -> anyhow::Error {
    move |error| anyhow!("cannot write {}: {error}", path.display())
}

/// A capture that the FEA is running for us.
struct Capture<'a> {
    fea: Client,
    reader: &'a str,
    sink: Sink<'a>,
    limit: u64,
    captured: u64,
    dropped: u64,
}

impl Capture<'_> {
    /// Moves one batch of packets to the sink. Returns whether there were any.
    async fn read(&mut self) -> anyhow::Result<bool> {
        let batch = self.fea.read(self.reader).await?;
        let room = usize::try_from(self.limit - self.captured).unwrap_or(usize::MAX);
        self.dropped = batch.dropped;
        let count = self.sink.put(Packet::all(batch).take(room))?;
        self.captured += count;
        Ok(count > 0)
    }

    async fn run(&mut self, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        let mut stop = pin!(stop);
        while self.captured < self.limit && stop.as_mut().now_or_never().is_none() {
            if !self.read().await? {
                tokio::time::sleep(PAUSE).await;
            }
        }

        let stopped = tokio::time::Instant::now();
        while self.captured < self.limit && stopped.elapsed() < LAST_FRAMES && self.read().await? {}
        Ok(self.fea.stop(self.reader).await?)
    }
}

pub(super) async fn monitor(
    xrl: &Router,
    options: &Options,
    out: &mut Report,
) -> anyhow::Result<()> {
    let limit = options.count.as_deref().map_or(Ok(NonZeroU64::MAX), |text| {
        text.parse().map_err(|_| anyhow!("{text:?} is not a number of packets"))
    })?;
    let filter = options.filter.as_deref().map(libpcap::compile).transpose()?.unwrap_or_default();
    let interface = options.interface.as_deref();
    let stop = xrl::process::stop_signal().context("cannot catch Ctrl-C")?;

    // The FEA is asked first, so that a refusal leaves an existing file as it is.
    let (fea, reader) = (Client::new(xrl, "fea"), xrl.instance());
    let started = fea.start(reader, interface.unwrap_or_default(), filter).await?;
    let sink = match &options.write {
        Some(path) => {
            let file = pcapng::Writer::create(path, started.snap_length);
            Sink::File(file.map_err(cannot_write(path))?, path)
        }
        None => Sink::Terminal(out),
    };
    if let Some(warning) = given(&started.warning) {
        print_note(&format!("warning: {warning}"));
    }
    print_note(&format!("Capturing on {}. Ctrl-C stops.", interface.unwrap_or("all interfaces")));

    let mut capture = Capture { fea, reader, sink, limit: limit.get(), captured: 0, dropped: 0 };
    let outcome = capture.run(stop).await;
    print_note(&format!("{} packets captured, {} dropped", capture.captured, capture.dropped));
    outcome
}
