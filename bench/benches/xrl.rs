//! Pipelined `add_route4` calls between two processes, beside bare socket echoes of the same bytes.
//!
//! The program runs a copy of itself as the other process.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::hint::black_box;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

use bench::lab::Process;
use criterion::{Criterion, Throughput};
use tokio::runtime::LocalRuntime;
use xrl::finder::{Access, Finder};
use xrl::transport::Family;
use xrl::transport::stcp::{FrameKind, Header};
use xrl::{Args, Event, Ipv4Net, Options, Pipeline, Router, TargetSpec, Value};
use xrl_interfaces::rib_v0_1 as rib;

const ROLE: &str = "XRL_BENCH_ROLE";
const METHOD: &str = "rib/0.1/add_route4";
const CALLS: u32 = 200_000;

fn route(number: u32) -> rib::AddRoute4Args<'static> {
    let (network, nexthop) =
        (Ipv4Net::new_assert((number << 8).into(), 24), Ipv4Addr::new(10, 0, 0, 2));
    rib::AddRoute4Args {
        protocol: "ebgp",
        unicast: true,
        multicast: false,
        network,
        nexthop,
        metric: 1,
        policytags: Vec::new(),
    }
}

/// A frame just like the library's.
fn frame() -> anyhow::Result<Vec<u8>> {
    let rib::AddRoute4Args { protocol, unicast, multicast, network, nexthop, metric, policytags } =
        route(1);
    let args = Args::new()
        .with("", format!("unix://@xrl-{:016}/{METHOD}-{:032}", 0, 0))
        .with("protocol", protocol);
    let args = args
        .with("unicast", unicast)
        .with("multicast", multicast)
        .with("network", network)
        .with("nexthop", nexthop);
    let (args, mut frame) =
        (args.with("metric", metric).with("policytags", Value::list(policytags)), Vec::new());
    Header::new(FrameKind::Request, 0)
        .write(&mut frame, usize::MAX, &[], |out| out.extend(args.to_bytes()))?;
    Ok(frame)
}

/// The other process as a target that decodes every argument, as a generated stub does, and no more.
async fn sink(finder: &str) -> anyhow::Result<()> {
    let options = Options { finder: finder.parse()?, ..Options::default() };
    let (_router, mut events) =
        Router::join(&options, TargetSpec { class: "sink", interfaces: &[&[METHOD]], public: &[] })
            .await?;
    while let Event::Calls(calls) = events.next().await {
        calls.serve(|call| {
            let decode = |args: &mut xrl::atom::binary::ArgReader<'_>| {
                black_box(rib::AddRoute4Args {
                    protocol: args.take("protocol")?,
                    unicast: args.take("unicast")?,
                    multicast: args.take("multicast")?,
                    network: args.take("network")?,
                    nexthop: args.take("nexthop")?,
                    metric: args.take("metric")?,
                    policytags: args.take("policytags")?,
                });
                args.finish().map(Ok)
            };
            call.answer(decode, |(), _| {});
        });
    }
    Ok(())
}

/// The other process as an echo on the socket that is its standard input.
fn echo() -> anyhow::Result<()> {
    let (mut socket, mut buffer) =
        (UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?), vec![0; 128 << 10]);
    while let length @ 1.. = socket.read(&mut buffer)? {
        socket.write_all(&buffer[..length])?;
    }
    Ok(())
}

/// Sends [`CALLS`] frames, so many in each write, and reads them all back.
fn bounce(mut socket: &UnixStream, frame: &[u8], per_write: u32) -> anyhow::Result<Duration> {
    let (chunk, mut buffer) = (frame.repeat(per_write as usize), vec![0; 128 << 10]);
    let start = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(move || (0..CALLS / per_write).try_for_each(|_| socket.write_all(&chunk)));
        let mut missing = frame.len() * CALLS as usize;
        while missing > 0 {
            let length = socket.read(&mut buffer)?;
            anyhow::ensure!(length > 0, "the echo has gone");
            missing -= length;
        }
        Ok(start.elapsed())
    })
}

async fn add_routes(client: &rib::Client) -> anyhow::Result<Duration> {
    let (start, mut calls) = (Instant::now(), Pipeline::new());
    for number in 0..CALLS {
        calls.push(client.add_route4(route(number))).await?;
    }
    calls.finish().await?;
    Ok(start.elapsed())
}

fn main() -> anyhow::Result<()> {
    match std::env::var(ROLE).as_deref() {
        Ok("echo") => return echo(),
        Ok(finder) => return xrl::process::block_on(sink(finder))?,
        Err(_) => {}
    }
    let runtime = LocalRuntime::new()?;
    let finder = runtime.block_on(Finder::start(Access { port: 0, ..Access::default() }))?;
    let (own, address) = (std::env::current_exe()?, finder.address().to_string());
    let (socket, far_end) = UnixStream::pair()?;
    let _others = [
        Process::spawn(Command::new(&own).env(ROLE, "echo").stdin(OwnedFd::from(far_end)))?,
        Process::spawn(Command::new(&own).env(ROLE, &address))?,
        Process::spawn(Command::new(bench::programs()?.join("xorp_rib")).args(["-F", &address]))?,
    ];
    let join = async |family, target| {
        let options =
            Options { finder: finder.address(), families: vec![family], ..Options::default() };
        let (router, mut events) = Router::join(&options, TargetSpec::client("caller")).await?;
        router.watch_class(target).await?;
        events.next().await;
        anyhow::Ok((rib::Client::new(&router, target), router))
    };

    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    let mut group = criterion.benchmark_group("add_route4");
    group.throughput(Throughput::Elements(CALLS.into()));
    let samples = RefCell::new(BTreeMap::<&str, Vec<Duration>>::new());
    let mut measure = |name, run: &dyn Fn() -> anyhow::Result<Duration>| {
        let sample =
            |_| *samples.borrow_mut().entry(name).or_default().push_mut(bench::or_exit(run()));
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|rounds| (0..rounds).map(sample).sum());
        });
    };
    for (name, family) in [("xrl over unix", Family::Unix), ("xrl over tcp", Family::Stcp)] {
        let (client, _router) = runtime.block_on(join(family, "sink"))?;
        measure(name, &|| runtime.block_on(add_routes(&client)));
    }
    let (client, _router) = runtime.block_on(join(Family::Unix, "rib"))?;
    measure("xrl into the rib", &|| {
        // A new instance of the class takes the table over, empty.
        let (protocol, target_class, target_instance) = ("ebgp", "none", &xrl::random_key()?);
        let table = rib::AddEgpTable4Args {
            protocol,
            target_class,
            target_instance,
            unicast: true,
            multicast: false,
        };
        runtime.block_on(async {
            client.add_egp_table4(table).await?;
            add_routes(&client).await
        })
    });
    let frame = frame()?;
    measure("echo, a frame a write", &|| bounce(&socket, &frame, 1));
    measure("echo, 500 frames a write", &|| bounce(&socket, &frame, 500));
    group.finish();

    let medians: BTreeMap<_, _> = samples
        .take()
        .into_iter()
        .map(|(name, all)| {
            (name, bench::Spread::of(all.iter().map(Duration::as_secs_f64).collect()).median)
        })
        .collect();
    for (name, echo) in medians.iter().filter(|(name, _)| name.starts_with("echo")) {
        if let Some(xrl) = medians.get("xrl over unix") {
            println!("xrl over unix takes {:.2} times as long as {name}", xrl / echo);
        }
    }
    Ok(())
}
