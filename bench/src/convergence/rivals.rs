//! Putting the same table into the kernel with `ip -batch` and with BIRD.

use std::net::{IpAddr, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;
use ipnet::IpNet;
use nix::sys::signal::Signal;

use super::Bench;
use super::loading::note_memory;
use crate::feed::{await_installed, hop_of};
use crate::lab::{Bird, Lab, Namespace, Router, next_hop, wait_for};
use crate::table::is_ordinary;
use crate::witness::{self, DryRun};

/// A lab whose router has its addresses and nothing running.
pub(super) fn bare_lab() -> anyhow::Result<Lab> {
    let lab = Lab::new()?;
    lab.router.ip(
        "link set r1 up\naddress add 10.0.2.1/24 dev r1\naddress add 2001:db8:2::1/64 dev r1",
    )?;
    Ok(lab)
}

fn lines(prefixes: &[IpNet], line: impl Fn(IpNet, IpAddr) -> String) -> String {
    prefixes.iter().map(|&prefix| line(prefix, next_hop(prefix, hop_of(prefix)))).collect()
}

/// Returns when a few thousand addresses, each of which only one prefix can bring, pass the test.
/// It runs in the namespace.
pub(super) fn await_sample(
    namespace: &Namespace,
    prefixes: &[IpNet],
    test: impl Fn(IpAddr) -> anyhow::Result<bool> + Send,
) -> anyhow::Result<Instant> {
    let mut outermost = prefixes.to_vec();
    outermost.dedup_by(|inner, outer| outer.contains(&*inner));
    let sample = outermost.iter().step_by(outermost.len() / 4000 + 1).map(IpNet::addr);
    let deadline = Instant::now() + Duration::from_mins(5);
    namespace.enter(move || {
        for address in sample.filter(|&address| is_ordinary(address)) {
            while !test(address)? {
                ensure!(Instant::now() < deadline, "there never was a route to {address}");
                std::thread::sleep(Duration::from_millis(10));
            }
        }
        Ok(Instant::now())
    })
}

/// Returns when the kernel has all the prefixes. It is watched by connecting sockets, which sends
/// nothing, since counting a million routes would slow their writer.
pub(super) fn await_kernel(namespace: &Namespace, prefixes: &[IpNet]) -> anyhow::Result<Instant> {
    let is_routed = |address| Ok(UdpSocket::bind("0.0.0.0:0")?.connect((address, 9)).is_ok());
    let done = await_sample(namespace, prefixes, is_routed)?;
    wait_for("every route", || {
        Ok((witness::count_kernel_routes(namespace)? >= prefixes.len()).then_some(done))
    })
}

pub(super) fn rivals(bench: &mut Bench<'_>) -> anyhow::Result<()> {
    let (prefixes, dir) = (bench.ipv4(), tempfile::tempdir()?);
    let time = by_ip_batch(&prefixes, &dir.path().join("batch"))?;
    bench.note("ip_batch", "until_kernel_s", time.as_secs_f64())?;
    bench.note("bird", "until_kernel_s", by_bird(&prefixes)?.as_secs_f64())
}

fn by_ip_batch(prefixes: &[IpNet], file: &Path) -> anyhow::Result<Duration> {
    std::fs::write(
        file,
        lines(prefixes, |prefix, gateway| format!("route add {prefix} via {gateway} dev r1\n")),
    )?;
    let (lab, start) = (bare_lab()?, Instant::now());
    lab.router.run(&format!("ip -batch {}", file.display()))?;
    Ok(start.elapsed())
}

/// Returns a BIRD that has the whole table, and writes it to the kernel after `enable fib`.
fn primed_bird(lab: &Lab, prefixes: &[IpNet]) -> anyhow::Result<Bird> {
    let routes = lines(prefixes, |prefix, gateway| format!("route {prefix} via {gateway};\n"));
    let config = format!(
        "protocol kernel fib {{ disabled; ipv4 {{ export all; }}; }}\nprotocol static {{ ipv4;\n{routes}}}"
    );
    let (bird, all) =
        (Bird::start(&lab.router, &config)?, format!("{0} of {0} routes", prefixes.len()));
    wait_for("BIRD's table", || Ok(bird.ask("show route count")?.contains(&all).then_some(())))?;
    Ok(bird)
}

/// BIRD has the table in its memory before the clock starts, which we do not.
fn by_bird(prefixes: &[IpNet]) -> anyhow::Result<Duration> {
    let lab = bare_lab()?;
    let (mut bird, start) = (primed_bird(&lab, prefixes)?, Instant::now());
    bird.ask("enable fib")?;
    let time = await_kernel(&lab.router, prefixes)? - start;
    // The namespace takes its routes with it.
    bird.process.signal(Signal::SIGKILL)?;
    Ok(time)
}

pub(super) fn learn(bench: &mut Bench<'_>) -> anyhow::Result<()> {
    let (lab, prefixes) = (Lab::new()?, bench.ipv4());
    let router =
        Router::boot_for_measuring(&lab.router, bench.programs, "protocols kernel protocol bird")?;
    let (mut bird, start) = (primed_bird(&lab, &prefixes)?, Instant::now());
    bird.ask("enable fib")?;
    let program = DryRun::new(&router)?;
    let is_forwarded = move |address| {
        let frame = crate::cost::frame(address);
        Ok(program.run(&frame, &witness::context(&frame)?)?.0 == witness::XDP_REDIRECT)
    };
    let (in_kernel, in_xdp) = std::thread::scope(|scope| {
        let in_kernel = scope.spawn(|| await_kernel(&lab.router, &prefixes));
        let in_xdp = await_sample(&lab.router, &prefixes, is_forwarded);
        (in_kernel.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), in_xdp)
    });
    bench.note("learn", "until_kernel_s", (in_kernel? - start).as_secs_f64())?;
    bench.note("learn", "until_xdp_s", (in_xdp? - start).as_secs_f64())?;
    let total = prefixes.len() + crate::lab::OWN_ROUTES;
    let installed = lab.router.ask(async |xrl| await_installed(xrl, total, start, drop).await)?;
    bench.note("learn", "until_rib_s", installed.xdp.as_secs_f64())?;
    note_memory(bench, "learn", &router)?;
    bird.process.signal(Signal::SIGKILL)
}
