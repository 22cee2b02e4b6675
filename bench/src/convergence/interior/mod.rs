//! OSPF and IS-IS, beside BIRD and FRR in our place. The right-hand host plays a whole network.

mod isis_network;
mod ospf_network;

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use ipnet::IpNet;

use super::Bench;
use super::rivals::{await_kernel, bare_lab};
use crate::lab::{Bird, CONFIG, Frr, Lab, Namespace, Router};
use crate::{Spread, witness};

/// The network is a grid with rows of this length. Router 0 is our neighbour, and the last router
/// hangs on the one before it by the link that changes.
const ROW: u32 = 32;
const ROUTERS: u32 = 1000;
const LEAF: u32 = ROUTERS - 1;
const EXTERNAL_ROUTES: u32 = 50_000;
const CHANGES: usize = 5;
/// Every router's back-off is quiet again after this.
const PAUSE: Duration = Duration::from_millis(2500);

fn neighbours(router: u32, has_leaf: bool) -> impl Iterator<Item = u32> {
    let in_row = [router.wrapping_sub(1), router + 1]
        .into_iter()
        .filter(move |other| other / ROW == router / ROW);
    let in_column = [router.wrapping_sub(ROW), router + ROW]
        .into_iter()
        .filter(move |&other| router.max(other) < LEAF);
    in_row.chain(in_column).filter(move |&other| other < LEAF || (other == LEAF && has_leaf))
}

fn loopback(router: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(172, 16, 0, 1).to_bits() + router)
}

fn host_route(address: Ipv4Addr) -> IpNet {
    IpNet::V4(address.into())
}

/// The router that is measured. It stops when this is dropped.
enum Subject {
    Ours(Box<Router>, &'static str),
    Bird(Bird),
    Frr(Frr),
}

impl Subject {
    fn ours(
        bench: &Bench<'_>,
        lab: &Lab,
        module: &'static str,
        block: &str,
    ) -> anyhow::Result<Self> {
        let (without_routes, _) =
            CONFIG.split_once("protocols {").context("the lab has no protocols")?;
        let router = Router::boot(
            &lab.router,
            bench.programs,
            &format!("{without_routes} protocols {block}"),
        )?;
        Ok(Self::Ours(Box::new(router), module))
    }

    /// The most memory that the protocol's process has had.
    fn peak_megabytes(&self) -> anyhow::Result<f64> {
        let pid = match self {
            Self::Ours(router, module) => {
                *router.pids()?.get(*module).context("the module is not running")?
            }
            Self::Bird(bird) => bird.process.0.id(),
            Self::Frr(frr) => frr.daemons[0].0.id(),
        };
        Ok(f64::from(u32::try_from(witness::kilobytes(&format!("/proc/{pid}/status"), "VmHWM")?)?)
            / 1024.0)
    }
}

/// Has the leaf's link go and come, and returns the median time until the kernel's route follows.
fn time_changes(
    namespace: &Namespace,
    link: &mpsc::Sender<bool>,
    sent: &mpsc::Receiver<Instant>,
) -> anyhow::Result<f64> {
    await_kernel(
        namespace,
        &(0..ROUTERS).map(|router| host_route(loopback(router))).collect::<Vec<_>>(),
    )?;
    let mut times = Vec::new();
    for has_leaf in [false, true].into_iter().cycle().take(CHANGES) {
        std::thread::sleep(PAUSE);
        link.send(has_leaf)?;
        let start = sent.recv()?;
        let end = namespace.enter(move || {
            // Connecting a datagram socket sends nothing.
            while UdpSocket::bind("0.0.0.0:0")?.connect((loopback(LEAF), 9)).is_ok() != has_leaf {
                ensure!(start.elapsed() < Duration::from_secs(30), "the route never changed");
                std::thread::sleep(Duration::from_micros(100));
            }
            Ok(Instant::now())
        })?;
        times.push((end - start).as_secs_f64() * 1000.0);
    }
    Ok(Spread::of(times).median)
}

/// Runs a network in the right-hand host for as long as `measure` takes. The network gets the wanted
/// state of the leaf's link, and reports when it has sent something that is timed.
fn with_network<T>(
    lab: &Lab,
    network: impl FnOnce(mpsc::Receiver<bool>, mpsc::Sender<Instant>) -> anyhow::Result<()> + Send,
    measure: impl FnOnce(&mpsc::Sender<bool>, &mpsc::Receiver<Instant>) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let ((link, wanted), (report, sent)) = (mpsc::channel(), mpsc::channel());
    std::thread::scope(|scope| {
        let running = scope.spawn(|| lab.right.enter(|| network(wanted, report)));
        let measured = measure(&link, &sent);
        drop(link);
        running.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(measured)
    })
}

/// Each router has the shortest delays that it can be given.
fn start_ospf(bench: &Bench<'_>, lab: &Lab, name: &str) -> anyhow::Result<Subject> {
    let bird = "router id 10.0.2.1; protocol kernel { ipv4 { export all; }; }
        protocol ospf v2 { tick 1; area 0 { interface \"r1\" { type ptp; hello 1; dead 40; }; }; }";
    let frr = "interface r1\nip ospf area 0\nip ospf network point-to-point\nip ospf hello-interval 1\nip ospf dead-interval 40
        router ospf\nospf router-id 10.0.2.1\ntimers throttle spf 0 50 500";
    let ours = "ospf4 { router-id 10.0.2.1; area 0.0.0.0 interface r1 { link-type p2p; vif r1 address 10.0.2.1 hello-interval 1 } }";
    match name {
        "ospf_bird" => Ok(Subject::Bird(Bird::start(&lab.router, bird)?)),
        "ospf_frr" => Ok(Subject::Frr(Frr::start(&lab.router, &[("ospfd", frr)])?)),
        _ => Subject::ours(bench, lab, "ospfv2", ours),
    }
}

pub(super) fn ospf(bench: &mut Bench<'_>) -> anyhow::Result<()> {
    let first = Ipv4Addr::new(100, 64, 0, 1).to_bits();
    let externals: Vec<_> = (0..EXTERNAL_ROUTES)
        .map(|number| host_route(Ipv4Addr::from_bits(first + number)))
        .collect();
    for name in ["ospf", "ospf_bird", "ospf_frr"] {
        let lab = bare_lab()?;
        let subject = start_ospf(bench, &lab, name)?;
        let time = with_network(
            &lab,
            |wanted, report| ospf_network::run(1, &externals, &wanted, &report),
            |_, sent| {
                let start = sent.recv()?;
                Ok(await_kernel(&lab.router, &externals)? - start)
            },
        )?;
        bench.note(name, "externals_s", time.as_secs_f64())?;
        bench.note(name, "memory_mb", subject.peak_megabytes()?)?;
        drop(subject);

        let lab = bare_lab()?;
        let _subject = start_ospf(bench, &lab, name)?;
        let time = with_network(
            &lab,
            |wanted, report| ospf_network::run(ROUTERS, &[], &wanted, &report),
            |link, sent| {
                sent.recv()?;
                time_changes(&lab.router, link, sent)
            },
        )?;
        bench.note(name, "link_change_ms", time)?;
    }
    // Each time is held against the faster rival's, and the memory against BIRD's.
    for figure in ["externals_s", "link_change_ms"] {
        let latest = |rival| super::numbers(&bench.figures["runs"][rival][figure]).last();
        bench.compare(
            "ospf",
            if latest("ospf_bird") < latest("ospf_frr") { "ospf_bird" } else { "ospf_frr" },
            &[figure],
        )?;
    }
    bench.compare("ospf", "ospf_bird", &["memory_mb"])
}

pub(super) fn isis(bench: &mut Bench<'_>) -> anyhow::Result<()> {
    let frr =
        "router isis core\nis-type level-2-only\nlsp-gen-interval 1\nnet 49.0001.ffff.ffff.ffff.00
        spf-delay-ietf init-delay 0 short-delay 50 long-delay 500 holddown 2000 time-to-learn 500
        interface r1\nip router isis core\nisis network point-to-point";
    let ours = "isis { net 49.0001.ffff.ffff.ffff.00; level level-2; ipv6 false; interface r1 vif r1 link-type p2p }";
    for name in ["isis", "isis_frr"] {
        let lab = bare_lab()?;
        let _subject = match name {
            "isis" => Subject::ours(bench, &lab, "isis", ours)?,
            _ => Subject::Frr(Frr::start(&lab.router, &[("isisd", frr)])?),
        };
        let network = |wanted, report| isis_network::run(&lab.right, &wanted, &report);
        let time = with_network(&lab, network, |link, sent| time_changes(&lab.router, link, sent))?;
        bench.note(name, "link_change_ms", time)?;
    }
    bench.compare("isis", "isis_frr", &["link_change_ms"])
}
