//! Taking the table from BIRD over BGP, and another BIRD doing the same in our place.

use std::collections::BTreeSet;
use std::net::{IpAddr, UdpSocket};
use std::time::Instant;

use anyhow::{Context, ensure};
use ipnet::IpNet;
use nix::sys::signal::Signal;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Bench;
use super::loading::{cpu_seconds, note_memory, peak_megabytes};
use super::rivals::{await_kernel, await_sample};
use crate::lab::{Bird, Lab, Namespace, Router, wait_for};
use crate::witness::{self, DryRun};

/// Prefixes with one path, on average. The Internet has about as many.
pub(super) const SHARING: u32 = 6;

/// Peer `n` is 10.0.2n.2 in AS 6500n, and names 10.0.2n.3 as the next hop. The router is 10.0.2n.1.
fn for_each_peer(count: u8, line: impl Fn(u8) -> String) -> String {
    (1..=count).map(line).collect::<Vec<_>>().join("\n")
}

/// One BIRD plays all the peers. The first has the shortest paths. Nothing leaves until it is enabled.
fn sender(lab: &Lab, prefixes: &[IpNet], peers: u8) -> anyhow::Result<Bird> {
    lab.right.ip(&for_each_peer(peers, |n| format!("address add 10.0.2{n}.2/24 dev eth0")))?;
    let sessions = for_each_peer(peers, |n| {
        let export = if n == 1 { "all" } else { "filter { bgp_path.prepend(64999); accept; }" };
        format!(
            "protocol bgp peer{n} {{ disabled; connect delay time 0;
                local 10.0.2{n}.2 as 6500{n}; neighbor 10.0.2{n}.1 as 65000;
                ipv4 {{ import none; export {export}; next hop address 10.0.2{n}.3; }}; }}"
        )
    });
    bird_with_table(&lab.right, prefixes, &sessions)
}

/// Starts a BIRD with these `sessions`, and waits until it has the prefixes with made-up paths.
pub(super) fn bird_with_table(
    host: &Namespace,
    prefixes: &[IpNet],
    sessions: &str,
) -> anyhow::Result<Bird> {
    let (mut random, mut origin) = (StdRng::seed_from_u64(4), 0);
    let routes = prefixes.iter().map(|prefix| {
        origin += u32::from(random.random_ratio(1, SHARING));
        format!("route {prefix} blackhole {{ igp_metric = {origin}; }};")
    });
    let routes = routes.collect::<Vec<_>>().join("\n");
    let config = format!(
        "{sessions}
        protocol static {{ ipv4 {{ import filter {{
            bgp_path = +empty+; bgp_path.prepend(200000 + igp_metric); bgp_path.prepend(10000 + igp_metric / 20);
            bgp_path.prepend(1000 + igp_metric / 5000); bgp_origin = ORIGIN_IGP;
            bgp_community.add((1000, igp_metric / 100)); bgp_community.add((1001, 1)); accept;
        }}; }};\n{routes} }}"
    );
    let (bird, all) = (Bird::start(host, &config)?, format!("{0} of {0} routes", prefixes.len()));
    wait_for("BIRD's table", || Ok(bird.ask("show route count")?.contains(&all).then_some(())))?;
    Ok(bird)
}

fn name_next_hops(lab: &Lab, peers: u8) -> anyhow::Result<()> {
    lab.router.ip(&for_each_peer(peers, |n| {
        format!("neigh replace 10.0.2{n}.3 lladdr 02:00:00:00:00:0{n} dev r1")
    }))
}

/// Returns when the kernel sends the prefixes to the second peer. Its choice of source tells.
fn await_second_peer(lab: &Lab, prefixes: &[IpNet]) -> anyhow::Result<Instant> {
    await_sample(&lab.router, prefixes, |address| {
        let socket = UdpSocket::bind("0.0.0.0:0")?;
        let is_routed = socket.connect((address, 9)).is_ok();
        Ok(is_routed && socket.local_addr()?.ip() == IpAddr::from([10, 0, 22, 1]))
    })
}

/// Runs both at once.
fn both(
    first: impl FnOnce() -> anyhow::Result<Instant> + Send,
    second: impl FnOnce() -> anyhow::Result<Instant>,
) -> anyhow::Result<[Instant; 2]> {
    std::thread::scope(|scope| {
        let (first, second) = (scope.spawn(first), second()?);
        Ok([first.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?, second])
    })
}

/// Polls rarely, since asking costs those who are being timed.
pub(super) fn await_all(
    mut has_all: impl FnMut() -> anyhow::Result<bool>,
) -> anyhow::Result<Instant> {
    for _ in 0..1500 {
        if has_all()? {
            return Ok(Instant::now());
        }
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    anyhow::bail!("the peers' routes never all came")
}

pub(super) fn peerings(bench: &mut Bench<'_>, peers: u8) -> anyhow::Result<()> {
    let prefixes = bench.ipv4();
    let (ours, birds) = (format!("bgp_{peers}"), format!("bird_bgp_{peers}"));
    we_receive(bench, &ours, &prefixes, peers)?;
    bird_receives(bench, &birds, &prefixes, peers)?;
    let figures =
        ["until_kernel_s", "until_all_paths_s", "cpu_s", "peak_resident_mb", "failover_kernel_s"];
    bench.compare(&ours, &birds, &figures)
}

fn we_receive(
    bench: &mut Bench<'_>,
    work: &str,
    prefixes: &[IpNet],
    peers: u8,
) -> anyhow::Result<()> {
    let lab = Lab::new()?;
    let mut sender = sender(&lab, prefixes, peers)?;
    let config = for_each_peer(peers, |n| {
        format!(
            "interfaces interface r1 vif r1 address 10.0.2{n}.1 prefix-length 24
            protocols bgp peer 10.0.2{n}.2 {{ as 6500{n}; passive; holdtime 3 }}"
        )
    });
    let config = format!("{config}\nprotocols bgp {{ bgp-id 10.0.2.1; local-as 65000 }}");
    let router = Router::boot_for_measuring(&lab.router, bench.programs, &config)?;
    name_next_hops(&lab, peers)?;
    let await_xdp = |peer: Option<u8>| {
        let program = DryRun::new(&router)?;
        await_sample(&lab.router, prefixes, move |address| {
            let frame = crate::cost::frame(address);
            let (action, sent) = program.run(&frame, &witness::context(&frame)?)?;
            Ok(action == witness::XDP_REDIRECT && peer.is_none_or(|peer| sent[5] == peer))
        })
    };
    let start = Instant::now();
    sender.ask("enable all")?;
    let [kernel, xdp] = both(|| await_kernel(&lab.router, prefixes), || await_xdp(None))?;
    bench.note(work, "until_xdp_s", (xdp - start).as_secs_f64())?;
    bench.note(work, "until_kernel_s", (kernel - start).as_secs_f64())?;
    let report = || -> anyhow::Result<serde_json::Value> {
        Ok(serde_json::from_str(&router.show("show bgp peers | json")?)?)
    };
    let sessions =
        |report: serde_json::Value| report["peers"].as_array().cloned().context("no peers");
    let all = await_all(|| {
        Ok(sessions(report()?)?.iter().all(|one| one["ipv4"]["accepted"] == prefixes.len()))
    })?;
    await_all(|| Ok(router.status()?.kernel_backlog == 0))?;
    // With so short a hold time, one late keepalive would have cost a session.
    ensure!(sessions(report()?)?.iter().all(|one| one["sessions"] == 1), "{}", router.log());
    bench.note(work, "distinct_paths", report()?["distinct_paths"].as_f64().unwrap_or(0.0))?;
    note_memory(bench, work, &router)?;
    let pids: BTreeSet<_> = router.pids()?.into_values().chain([router.process.0.id()]).collect();
    bench.note(work, "cpu_s", pids.into_iter().map(cpu_seconds).sum::<anyhow::Result<_>>()?)?;
    if peers > 1 {
        bench.note(work, "until_all_paths_s", (all - start).as_secs_f64())?;
        let start = Instant::now();
        sender.ask("disable peer1")?;
        let [kernel, xdp] = both(|| await_second_peer(&lab, prefixes), || await_xdp(Some(2)))?;
        bench.note(work, "failover_xdp_s", (xdp - start).as_secs_f64())?;
        bench.note(work, "failover_kernel_s", (kernel - start).as_secs_f64())?;
    }
    sender.process.signal(Signal::SIGKILL)
}

fn bird_receives(
    bench: &mut Bench<'_>,
    work: &str,
    prefixes: &[IpNet],
    peers: u8,
) -> anyhow::Result<()> {
    let lab = Lab::new()?;
    let mut sender = sender(&lab, prefixes, peers)?;
    let addresses = for_each_peer(peers, |n| format!("address add 10.0.2{n}.1/24 dev r1"));
    lab.router.ip(&format!("link set r1 up\n{addresses}"))?;
    name_next_hops(&lab, peers)?;
    let sessions = for_each_peer(peers, |n| {
        format!(
            "protocol bgp {{ passive; local 10.0.2{n}.1 as 65000; neighbor 10.0.2{n}.2 as 6500{n};
                ipv4 {{ import all; export all; }}; }}"
        )
    });
    let mut bird = Bird::start(
        &lab.router,
        &format!("protocol kernel {{ ipv4 {{ export all; }}; }}\n{sessions}"),
    )?;
    let start = Instant::now();
    sender.ask("enable all")?;
    bench.note(
        work,
        "until_kernel_s",
        (await_kernel(&lab.router, prefixes)? - start).as_secs_f64(),
    )?;
    let whole = format!(" {} imported", prefixes.len());
    let all = await_all(|| {
        Ok(bird.ask("show protocols all")?.matches(&whole).count() == usize::from(peers))
    })?;
    bench.note(work, "peak_resident_mb", peak_megabytes(bird.process.0.id())?)?;
    bench.note(work, "cpu_s", cpu_seconds(bird.process.0.id())?)?;
    if peers > 1 {
        bench.note(work, "until_all_paths_s", (all - start).as_secs_f64())?;
        let start = Instant::now();
        sender.ask("disable peer1")?;
        bench.note(
            work,
            "failover_kernel_s",
            (await_second_peer(&lab, prefixes)? - start).as_secs_f64(),
        )?;
    }
    bird.process.signal(Signal::SIGKILL)?;
    sender.process.signal(Signal::SIGKILL)
}
