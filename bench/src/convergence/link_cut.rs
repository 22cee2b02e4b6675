//! Two peers with the whole table, and what a stream loses when the better one's link is cut.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::ensure;
use ipnet::IpNet;
use itertools::Itertools;
use nix::sys::signal::Signal;

use super::Bench;
use super::peering::{await_all, bird_with_table};
use super::rivals::{await_kernel, await_sample};
use crate::lab::{self, Bird, Lab, Namespace, Router, wait_for};

/// Both peers announce this network and hold its addresses.
const FAR_NETWORK: &str = lab::FAR_NETWORKS[0];
const FAR_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const PORT: u16 = 9000;
/// The stream ends by itself after this many datagrams.
const MOST_DATAGRAMS: usize = 300_000;

/// The better peer is the right-hand host, on subnet 2, and the other is on subnet 3.
struct Peers {
    lab: Lab,
    third: Namespace,
    prefixes: Vec<IpNet>,
    birds: [Bird; 2],
}

impl Peers {
    fn new(bench: &Bench<'_>) -> anyhow::Result<Self> {
        let (lab, mut prefixes) = (Lab::new()?, bench.ipv4());
        prefixes.push(FAR_NETWORK.parse()?);
        prefixes.sort();
        let third = lab.third_host()?;
        third.ip(&format!("route add local {FAR_NETWORK} dev lo"))?;

        let peer = |host, subnet: u8, export: &str| {
            let session = format!(
                "protocol bgp {{ connect delay time 1; connect retry time 1;
                    local 10.0.{subnet}.2 as 6500{subnet}; neighbor 10.0.{subnet}.1 as 65000;
                    ipv4 {{ import none; export {export}; }}; }}"
            );
            bird_with_table(host, &prefixes, &session)
        };
        let longer = "filter { bgp_path.prepend(64999); accept; }";
        let birds = [peer(&lab.right, 2, "all")?, peer(&third, 3, longer)?];
        Ok(Self { lab, third, prefixes, birds })
    }

    /// Cuts the link under a stream of a datagram each millisecond, which goes on until the kernel
    /// has moved every route. Notes the longest gap, the datagrams lost, and how long that took.
    fn cut(mut self, bench: &mut Bench<'_>, work: &str) -> anyhow::Result<()> {
        let mut stream = Stream::open(&self.lab.left, [&self.lab.right, &self.third])?;
        wait_for("the stream", || Ok(stream.step().then_some(())))?;
        (stream.sent, stream.arrived) = (Vec::new(), Vec::new());

        let leaves_by_third = |address| {
            let socket = UdpSocket::bind("0.0.0.0:0")?;
            let is_routed = socket.connect((address, 9)).is_ok();
            Ok(is_routed && socket.local_addr()?.ip() == Ipv4Addr::new(10, 0, 3, 1))
        };
        let (router, right, prefixes) = (&self.lab.router, &self.lab.right, &self.prefixes);
        let until_kernel = std::thread::scope(|scope| {
            let cutter = scope.spawn(|| {
                std::thread::sleep(Duration::from_millis(200));
                let start = Instant::now();
                right.ip("link set eth0 down")?;
                let until_kernel = await_sample(router, prefixes, leaves_by_third)? - start;
                std::thread::sleep(Duration::from_millis(200));
                anyhow::Ok(until_kernel)
            });
            while !cutter.is_finished() && stream.sent.len() < MOST_DATAGRAMS {
                stream.step();
            }
            cutter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;

        let (gap, lost) = stream.losses()?;
        bench.note(work, "gap_ms", gap.as_secs_f64() * 1e3)?;
        bench.note(work, "lost_datagrams", crate::real(lost as u64))?;
        bench.note(work, "until_kernel_s", until_kernel.as_secs_f64())?;
        self.birds.iter_mut().try_for_each(|bird| bird.process.signal(Signal::SIGKILL))
    }
}

/// Numbered datagrams from the left-hand host, which may arrive at either peer.
struct Stream {
    sender: UdpSocket,
    receivers: Vec<UdpSocket>,
    /// When each was sent.
    sent: Vec<Instant>,
    arrived: Vec<usize>,
}

impl Stream {
    fn open(from: &Namespace, to: [&Namespace; 2]) -> anyhow::Result<Self> {
        let bind = |host: &Namespace, address: Ipv4Addr| {
            let socket = host.enter(|| Ok(UdpSocket::bind((address, PORT))?))?;
            socket.set_nonblocking(true)?;
            anyhow::Ok(socket)
        };
        let sender = bind(from, Ipv4Addr::new(10, 0, 1, 2))?;
        let receivers = to.into_iter().map(|host| bind(host, FAR_ADDRESS)).try_collect()?;
        Ok(Self { sender, receivers, sent: Vec::new(), arrived: Vec::new() })
    }

    /// Sends one datagram and waits a millisecond. Returns whether any has arrived meanwhile.
    fn step(&mut self) -> bool {
        // One that cannot be sent counts as lost.
        drop(self.sender.send_to(&self.sent.len().to_be_bytes(), (FAR_ADDRESS, PORT)));
        self.sent.push(Instant::now());
        std::thread::sleep(Duration::from_millis(1));

        let (before, mut number) = (self.arrived.len(), [0; size_of::<usize>()]);
        for receiver in &self.receivers {
            while receiver.recv(&mut number).is_ok() {
                self.arrived.push(usize::from_be_bytes(number));
            }
        }
        self.arrived.len() > before
    }

    /// The longest time between two datagrams that have arrived with lost ones between them, and how
    /// many are lost in all.
    fn losses(mut self) -> anyhow::Result<(Duration, usize)> {
        self.arrived.retain(|&number| number < self.sent.len());
        self.arrived.sort_unstable();
        let has_resumed = self.arrived.last().is_some_and(|last| last + 50 > self.sent.len());
        ensure!(has_resumed, "the stream has not resumed");

        let holes =
            self.arrived.iter().tuple_windows().filter(|(before, after)| **after > **before + 1);
        let gaps = holes.clone().map(|(&before, &after)| self.sent[after] - self.sent[before]);
        Ok((gaps.max().unwrap_or_default(), holes.map(|(before, after)| after - before - 1).sum()))
    }
}

pub(super) fn link_cut(bench: &mut Bench<'_>) -> anyhow::Result<()> {
    with_us(bench, "link_cut")?;
    with_bird(bench, "bird_link_cut")?;
    bench.compare("link_cut", "bird_link_cut", &["gap_ms", "until_kernel_s"])
}

fn with_us(bench: &mut Bench<'_>, work: &str) -> anyhow::Result<()> {
    let peers = Peers::new(bench)?;
    // The lab's static route would outrank the peers' routes.
    let lab_config = lab::CONFIG.split("protocols {").next().unwrap_or_default();
    let bgp = "protocols bgp {
        bgp-id 10.0.2.1; local-as 65000
        peer 10.0.2.2 { as 65002; passive }
        peer 10.0.3.2 { as 65003; passive }
    }";
    let config = [lab_config, lab::THIRD_PORT, bgp].join("\n");
    let router = Router::boot(&peers.lab.router, bench.programs, &config)?;

    await_all(|| {
        let report: serde_json::Value =
            serde_json::from_str(&router.show("show bgp peers | json")?)?;
        let mut sessions = report["peers"].as_array().into_iter().flatten();
        Ok(sessions.all(|one| one["ipv4"]["accepted"] == peers.prefixes.len()))
    })?;
    await_kernel(&peers.lab.router, &peers.prefixes)?;
    await_rest(|| {
        Ok(router.status().map(|status| status.kernel_backlog + status.xdp_backlog)? == 0)
    })?;
    peers.cut(bench, work)
}

fn with_bird(bench: &mut Bench<'_>, work: &str) -> anyhow::Result<()> {
    let peers = Peers::new(bench)?;
    let router = &peers.lab.router;
    router.set("ipv4/ip_forward", "1")?;
    for (port, subnet) in (0..3).zip(1..) {
        router.ip(&format!("link set r{port} up\naddress add 10.0.{subnet}.1/24 dev r{port}"))?;
    }
    let session = |subnet: u8| {
        format!(
            "protocol bgp {{ passive; local 10.0.{subnet}.1 as 65000; neighbor 10.0.{subnet}.2 as 6500{subnet};
                ipv4 {{ import all; export all; }}; }}"
        )
    };
    let kernel = "protocol kernel { ipv4 { export all; }; }";
    let mut bird = Bird::start(router, &[kernel, &session(2), &session(3)].join("\n"))?;

    let whole = format!(" {} imported", peers.prefixes.len());
    await_all(|| Ok(bird.ask("show protocols all")?.matches(&whole).count() == 2))?;
    await_kernel(router, &peers.prefixes)?;
    peers.cut(bench, work)?;
    bird.process.signal(Signal::SIGKILL)
}

/// Waits until the router has had nothing to do for a second.
fn await_rest(mut is_idle: impl FnMut() -> anyhow::Result<bool>) -> anyhow::Result<()> {
    let mut busy_at = Instant::now();
    let rested = await_all(|| {
        if !is_idle()? {
            busy_at = Instant::now();
        }
        Ok(busy_at.elapsed() > Duration::from_secs(1))
    });
    rested.map(drop)
}
