//! Large configurations: parsing them, booting from them, and a one-line commit on such a router.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bench::lab::{CONFIG, Lab, Router, wait_for};
use bench::or_exit;
use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
use rtrmgr_config::{Config, Templates};

const SIZES: [u32; 2] = [100_000, 1_000_000];

fn config(routes: u32) -> String {
    let mut text = format!("{CONFIG}protocols {{\n    static {{\n");
    for number in 0..routes {
        let network = Ipv4Addr::from(0x2000_0000 + (number << 8));
        let _ = writeln!(
            text,
            "        route {network}/24 {{\n            next-hop: 10.0.2.2\n        }}"
        );
    }
    text + "    }\n}\n"
}

/// Boots, and waits until XDP and the kernel have every route.
fn boot(lab: &Lab, text: &str, routes: u32) -> anyhow::Result<(Router, Duration)> {
    let start = Instant::now();
    let router = Router::boot(&lab.router, &bench::programs()?, text)?;
    wait_for("the routes", || {
        Ok(Some(router.status()?).filter(|status| {
            status.routes4 > routes && status.xdp_backlog + status.kernel_backlog == 0
        }))
    })?;
    Ok((router, start.elapsed()))
}

/// Changes one route's metric `rounds` times, each in a commit of its own.
fn commit(router: &Router, rounds: u64) -> anyhow::Result<Duration> {
    router.namespace.ask(async |xrl| {
        let session = bench::lab::Session::configure(xrl).await?;
        let start = Instant::now();
        for round in 0..rounds {
            session
                .commit(
                    &format!("protocols static route 32.0.7.0/24 metric {}", 2 + round % 1000),
                    "",
                )
                .await?;
        }
        let elapsed = start.elapsed();
        session.commit("protocols static route 32.0.7.0/24 metric 1", "").await?;
        Ok(elapsed)
    })
}

fn main() -> anyhow::Result<()> {
    let templates = Templates::built_in()?;
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(1))
        .configure_from_args();
    let mut group = criterion.benchmark_group("static routes");
    group.sampling_mode(SamplingMode::Flat);
    for routes in SIZES {
        let text = config(routes);
        group.throughput(Throughput::Elements(routes.into()));
        group.bench_function(BenchmarkId::new("parse", routes), |bencher| {
            bencher.iter_with_large_drop(|| {
                or_exit(Config::parse(&templates, &text).map_err(Into::into))
            });
        });
        group.bench_function(BenchmarkId::new("boot", routes), |bencher| {
            bencher.iter_custom(|rounds| {
                (0..rounds)
                    .map(|_| or_exit(Lab::new().and_then(|lab| boot(&lab, &text, routes))).1)
                    .sum()
            });
        });
    }
    let mut booted = None;
    group.throughput(Throughput::Elements(1));
    group.bench_function(BenchmarkId::new("one-line commit", SIZES[0]), |bencher| {
        let (_, router) = booted.get_or_insert_with(|| {
            let lab = or_exit(Lab::new());
            let (router, _) = or_exit(boot(&lab, &config(SIZES[0]), SIZES[0]));
            (lab, router)
        });
        bencher.iter_custom(|rounds| or_exit(commit(router, rounds)));
    });
    group.finish();
    Ok(())
}
