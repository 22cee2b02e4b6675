//! Starting, loading a table through the classic XRLs, and stopping.

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::ensure;
use ipnet::IpNet;

use super::Bench;
use crate::feed::{Feed, await_installed};
use crate::lab::{self, Lab, Router};
use crate::witness::{self, kilobytes};
use crate::{Spread, real};

/// Three of every four /24s, from 11.0.0.0 on.
pub(super) fn ten_million() -> Vec<IpNet> {
    let numbers = (11 << 16..).filter(|number: &u32| number % 4 != 3 && number >> 16 != 127);
    let prefixes = numbers.map(|number| IpNet::new_assert(Ipv4Addr::from(number << 8).into(), 24));
    prefixes.filter(|&prefix| !lab::overlaps(prefix)).take(10_000_000).collect()
}

pub(super) fn megabytes(kilobytes: u64) -> f64 {
    (real(kilobytes) * 1024.0 / 1e6).round()
}

/// The most memory that a process has had resident.
pub(super) fn peak_megabytes(pid: u32) -> anyhow::Result<f64> {
    kilobytes(&format!("/proc/{pid}/status"), "VmHWM").map(megabytes)
}

/// The processor time that all threads of a process have had, in the kernel too.
pub(super) fn cpu_seconds(pid: u32) -> anyhow::Result<f64> {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid.cast_signed()))?;
    Ok(std::time::Duration::from(clock.now()?).as_secs_f64())
}

/// The FEA maps the arrays into its memory, so they count in the first figure and the second.
pub(super) fn note_memory(
    bench: &mut Bench<'_>,
    work: &str,
    router: &Router,
) -> anyhow::Result<()> {
    let pids = router.pids()?;
    let all: std::collections::BTreeSet<_> =
        pids.values().copied().chain([router.process.0.id()]).collect();
    let peaks = all.iter().map(|pid| kilobytes(&format!("/proc/{pid}/status"), "VmHWM"));
    bench.note(work, "peak_resident_mb", megabytes(peaks.sum::<anyhow::Result<_>>()?))?;
    let mut maps = std::collections::BTreeMap::new();
    let program = witness::program(router.status()?.program_id)?;
    for id in program.map_ids()?.unwrap_or_default() {
        let map = aya::maps::MapData::from_id(id)?;
        let raw = std::os::fd::AsRawFd::as_raw_fd(&std::os::fd::AsFd::as_fd(map.fd()));
        let is_trie = map.info()?.map_type()? == aya::maps::MapType::LpmTrie;
        *maps.entry(is_trie).or_insert(0) +=
            kilobytes(&format!("/proc/self/fdinfo/{raw}"), "memlock")? / 1024;
    }
    for (is_trie, size) in maps {
        bench.note(
            work,
            if is_trie { "trie_maps_mb" } else { "array_maps_mb" },
            megabytes(size),
        )?;
    }
    Ok(())
}

pub(super) fn start(bench: &mut Bench<'_>) -> anyhow::Result<()> {
    let routes: Vec<_> =
        (0..8).map(|third| format!("route 100.64.{third}.0/24 next-hop 10.0.2.2")).collect();
    let (more, mut times) = (format!("protocols static {{ {} }}", routes.join("; ")), Vec::new());
    for turn in 0..5 {
        let (lab, start) = (Lab::new()?, Instant::now());
        let router = Router::boot_for_measuring(&lab.router, bench.programs, &more)?;
        let installed = lab
            .router
            .ask(async |xrl| await_installed(xrl, lab::OWN_ROUTES + 8, start, drop).await)?;
        times.push(installed.kernel.as_secs_f64());
        if turn == 0 {
            note_memory(bench, "ten_routes", &router)?;
        }
    }
    bench.note("ten_routes", "start_s", Spread::of(times).median)
}

pub(super) fn load(bench: &mut Bench<'_>, work: &str, prefixes: &[IpNet]) -> anyhow::Result<()> {
    let lab = Lab::new()?;
    let mut router =
        Router::boot_for_measuring(&lab.router, bench.programs, "fea xdp max-routes 20000000")?;
    let slab = || kilobytes("/proc/meminfo", "Slab");
    let before = slab()?;
    lab.router.ask(async |xrl| {
        let (feed, total) = (Feed::open(xrl).await?, prefixes.len() + lab::OWN_ROUTES);
        let watch = await_installed(xrl, total, Instant::now(), drop);
        let ((), installed) = tokio::try_join!(async { Ok(feed.add_all(prefixes).await?) }, watch)?;
        bench.note(work, "routes", real(prefixes.len() as u64))?;
        bench.note(work, "until_xdp_s", installed.xdp.as_secs_f64())?;
        bench.note(work, "until_kernel_s", installed.kernel.as_secs_f64())?;
        note_memory(bench, work, &router)?;
        bench.note(work, "kernel_fib_and_tries_mb", megabytes(slab()?.saturating_sub(before)))?;
        let (in_kernel, status) = (witness::count_kernel_routes(&lab.router)?, router.status()?);
        ensure!(
            in_kernel > prefixes.len() && status.standing_down.is_empty(),
            "routes are missing:\n{}",
            router.log()
        );
        let start = Instant::now();
        router.process.signal(nix::sys::signal::Signal::SIGTERM)?;
        ensure!(
            router.process.0.wait()?.success(),
            "the router did not stop well:\n{}",
            router.log()
        );
        bench.note(work, "stop_s", start.elapsed().as_secs_f64())
    })?;
    ensure!(witness::kernel_prefixes(&lab.router)?.is_empty(), "the router left routes behind");
    Ok(())
}
