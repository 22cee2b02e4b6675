//! Changes to a router that has the whole table, timed by running its program until it follows them.

use std::collections::HashSet;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::ensure;
use ipnet::IpNet;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use xrl_interfaces::rib_multipath_v0_1 as multipath;

use super::Bench;
use crate::feed::{Feed, await_installed, pipeline};
use crate::lab::{self, Lab, NEXT_HOPS, Router, Stream, next_hop, wait_for};
use crate::table::Update;
use crate::witness::{DryRun, XDP_REDIRECT, context};
use crate::{Spread, cost, real};

/// Watches where the router's program sends some addresses.
struct Probe {
    program: DryRun,
    frames: Vec<Vec<u8>>,
    context: Vec<u8>,
}

impl Probe {
    fn new(router: &Router, addresses: &[IpAddr]) -> anyhow::Result<Self> {
        let frames: Vec<_> = addresses.iter().copied().map(cost::frame).collect();
        Ok(Self { program: DryRun::new(router)?, context: context(&frames[0])?, frames })
    }

    /// Returns when all of them go to that station.
    async fn await_station(&self, station: [u8; 2]) -> anyhow::Result<Instant> {
        let deadline = Instant::now() + Duration::from_mins(1);
        for frame in &self.frames {
            while !matches!(self.program.run(frame, &self.context)?, (XDP_REDIRECT, sent) if sent[4..6] == station)
            {
                ensure!(Instant::now() < deadline, "XDP never followed the change");
                tokio::task::yield_now().await;
                // The router needs the cores more than we do.
                std::thread::sleep(Duration::from_micros(10));
            }
        }
        Ok(Instant::now())
    }
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// For how long the cores have wanted to run while a hypervisor ran something else.
fn stolen_milliseconds() -> anyhow::Result<f64> {
    let times = std::fs::read_to_string("/proc/stat")?;
    Ok(times.split_whitespace().nth(8).unwrap_or("0").parse::<f64>()? * 10.0)
}

/// As many updates as the Internet has in a day, mostly announcements.
fn made_up_updates(table: &[IpNet]) -> Vec<Update> {
    let mut random = StdRng::seed_from_u64(24);
    let busy: Vec<_> = table.sample(&mut random, table.len() / 10 + 1).copied().collect();
    let update = |_| {
        let prefix = *busy.choose(&mut random)?;
        Some(if random.random_bool(0.1) {
            Update::Withdraw(prefix)
        } else {
            Update::Announce(prefix)
        })
    };
    (0..2 * table.len()).filter_map(update).collect()
}

pub(super) fn changes(bench: &mut Bench<'_>) -> anyhow::Result<()> {
    let lab = Lab::new()?;
    let router = Router::boot_for_measuring(&lab.router, bench.programs, "")?;
    // The first next hop is the host's own, to which the stream goes.
    lab.name_neighbours((2..2 + NEXT_HOPS).map(|number| (2, number)))?;
    lab.router.ask(async |xrl| {
        let feed = Feed::open(xrl).await?;
        feed.add_all(&bench.table.0).await?;
        await_installed(xrl, bench.table.0.len() + lab::OWN_ROUTES, Instant::now(), drop).await?;
        single_changes(bench, &router, &feed).await?;
        updates(bench, &lab, &router, xrl, &feed).await
    })
}

async fn single_changes(bench: &mut Bench<'_>, router: &Router, feed: &Feed) -> anyhow::Result<()> {
    let (mut random, mut times) = (StdRng::seed_from_u64(5), Vec::new());
    let longest: Vec<_> =
        bench.ipv4().into_iter().filter(|prefix| prefix.prefix_len() == 24).collect();
    let mut probe = Probe::new(router, &[lab::FAR_ADDRESSES[0].parse()?])?;
    let stolen_before = stolen_milliseconds()?;
    for &prefix in longest.sample(&mut random, 2000) {
        let hop = (crate::feed::hop_of(prefix) + 1) % NEXT_HOPS;
        probe.frames = vec![cost::frame(prefix.addr())];
        let (start, call) = (Instant::now(), feed.replace(prefix, next_hop(prefix, hop)));
        times.push(milliseconds(probe.await_station([2, 2 + hop]).await? - start));
        call.await?;
        std::thread::sleep(Duration::from_millis(1));
    }
    ensure!(!times.is_empty(), "the table has no /24 to change");
    times.sort_by(f64::total_cmp);
    bench.note("one_change", "stolen_by_hypervisor_ms", stolen_milliseconds()? - stolen_before)?;
    bench.note("one_change", "until_xdp_median_ms", times[times.len() / 2])?;
    bench.note("one_change", "until_xdp_p99_ms", times[times.len() * 99 / 100])
}

async fn updates(
    bench: &mut Bench<'_>,
    lab: &Lab,
    router: &Router,
    xrl: &xrl::Router,
    feed: &Feed,
) -> anyhow::Result<()> {
    let updates = if bench.updates.is_empty() {
        made_up_updates(&bench.table.0)
    } else {
        bench.updates.clone()
    };
    let (mut held, mut random) =
        (bench.table.0.iter().copied().collect::<HashSet<_>>(), StdRng::seed_from_u64(6));
    // Each is a prefix, its new next hop, and whether it has had one.
    let calls = updates.into_iter().filter_map(|update| match update {
        Update::Announce(prefix) | Update::Withdraw(prefix) if lab::overlaps(prefix) => None,
        Update::Announce(prefix) => {
            Some((prefix, Some(random.random_range(0..NEXT_HOPS)), !held.insert(prefix)))
        }
        Update::Withdraw(prefix) => held.remove(&prefix).then_some((prefix, None, true)),
    });
    let calls: Vec<_> = calls.collect();
    for address in lab::FAR_ADDRESSES {
        wait_for("a reply", || Ok(lab.left.run(&format!("ping -c 1 -W 1 {address}")).ok()))?;
    }
    let (stream, start) = (Stream::start(lab)?, Instant::now());
    pipeline(calls.iter().map(|call| match *call {
        (prefix, None, _) => feed.delete(prefix),
        (prefix, Some(hop), false) => feed.add(prefix, next_hop(prefix, hop)),
        (prefix, Some(hop), true) => feed.replace(prefix, next_hop(prefix, hop)),
    }))
    .await?;
    // The RIB sends prefixes in order, so the highest of each family marks the end.
    let marks: [IpNet; 2] = ["255.255.255.0/24".parse()?, "fdff:ffff::/32".parse()?];
    pipeline(marks.into_iter().map(|mark| feed.add(mark, next_hop(mark, 0)))).await?;
    let installed =
        await_installed(xrl, held.len() + marks.len() + lab::OWN_ROUTES, start, drop).await?;
    let (count, (sent, lost)) = (real(calls.len() as u64), stream.finish()?);
    bench.note("updates", "count", count)?;
    bench.note("updates", "into_xdp_per_s", (count / installed.xdp.as_secs_f64()).round())?;
    bench.note("updates", "into_kernel_per_s", (count / installed.kernel.as_secs_f64()).round())?;
    bench.note("updates", "other_packets_sent", real(2 * sent))?;
    bench.note("updates", "other_packets_lost", real(lost))?;
    router.show("show forwarding check").map(drop)
}

pub(super) fn failover(bench: &mut Bench<'_>) -> anyhow::Result<()> {
    let all = bench.ipv4();
    fail_over(bench, &all.iter().copied().step_by(all.len() / 1000 + 1).collect::<Vec<_>>())?;
    fail_over(bench, &all)
}

/// Every prefix has one next hop, which is reached by a route with a backup on the third port.
fn fail_over(bench: &mut Bench<'_>, prefixes: &[IpNet]) -> anyhow::Result<()> {
    let lab = Lab::new()?;
    let _third = lab.third_host()?;
    let more = format!("{}\n{}", lab::THIRD_PORT, lab::NO_REPAIRS);
    let router = Router::boot_for_measuring(&lab.router, bench.programs, &more)?;
    let (remote, total): (IpAddr, _) = ("10.0.9.1".parse()?, prefixes.len() + lab::OWN_ROUTES + 3);
    let (mut by_route, mut by_link) = (Vec::new(), Vec::new());
    lab.router.ask(async |xrl| {
        let reach_by = |first: u8| {
            multipath::Client::new(xrl, "rib").set_route4(multipath::SetRoute4Args {
                protocol: "static",
                unicast: true,
                multicast: false,
                network: ipnet::Ipv4Net::new_assert([10, 0, 9, 0].into(), 24),
                nexthops: vec![[10, 0, 2, first].into(), [10, 0, 3, 2].into()],
                ifnames: vec![""; 2],
                vifnames: vec![""; 2],
                metrics: vec![1, 2],
                tag: 0,
            })
        };
        let settle = async || await_installed(xrl, total, Instant::now(), drop).await;
        lab.name_neighbours([(2, 2), (2, 3), (3, 2)])?;
        reach_by(2).await?;
        let feed = Feed::open(xrl).await?;
        pipeline(prefixes.iter().map(|&prefix| feed.add(prefix, remote))).await?;
        let probe =
            Probe::new(&router, &cost::spread_over(prefixes)[..=prefixes.len().min(32) / 2])?;
        for hop in [3, 2, 3] {
            settle().await?;
            let (start, call) = (Instant::now(), reach_by(hop));
            by_route.push(milliseconds(probe.await_station([2, hop]).await? - start));
            call.await?;
        }
        settle().await?;
        let (start, _ip) = take_link_down(&lab)?;
        by_link.push(milliseconds(probe.await_station([3, 2]).await? - start));
        Ok(())
    })?;
    let count = prefixes.len();
    bench.note(
        "failover",
        &format!("route_change_{count}_prefixes_ms"),
        Spread::of(by_route).median,
    )?;
    bench.note("failover", &format!("link_down_{count}_prefixes_ms"), Spread::of(by_link).median)
}

/// Returns when the kernel announces that `r1` is down. It must run in the router's namespace.
fn take_link_down(lab: &Lab) -> anyhow::Result<(Instant, lab::Process)> {
    let news = socket::socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )?;
    socket::bind(news.as_raw_fd(), &NetlinkAddr::new(0, nix::libc::RTMGRP_LINK.cast_unsigned()))?;
    socket::setsockopt(
        &news,
        socket::sockopt::ReceiveTimeout,
        &nix::sys::time::TimeVal::new(30, 0),
    )?;
    let ip = lab::Process::spawn(lab.router.command("ip").args(["link", "set", "r1", "down"]))?;
    socket::recv(news.as_raw_fd(), &mut [0; 16], MsgFlags::empty())?;
    Ok((Instant::now(), ip))
}
