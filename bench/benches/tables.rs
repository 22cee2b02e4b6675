//! The RIB's table and the builders of the direct tables, each filled with a table of full size.

use bench::feed::hop_of;
use bench::lab::next_hop;
use bench::or_exit;
use bench::table::Table;
use criterion::{Criterion, SamplingMode, Throughput};
use fea_ebpf::group::GroupId;
use ipnet::IpNet;
use rib::route::{Metric, ProtocolRoute, Scope, Target};
use rib::table::{Expect, Source, Subscription};
use xrl_interfaces::mirror::{Address, Interface, Tree, Vif};
use xrl_interfaces::{Family, Ipv4, Ipv6};

fn interfaces() -> anyhow::Result<Tree> {
    let address = |prefix_len| Address { enabled: true, prefix_len, ..Address::default() };
    let addresses =
        [("10.0.2.1".parse()?, address(24)), ("2001:db8:2::1".parse()?, address(64))].into();
    let vifs = [("r1".to_owned(), Vif { enabled: true, addresses, ..Vif::default() })].into();
    Ok([("r1".to_owned(), Interface { enabled: true, vifs, ..Interface::default() })].into())
}

/// Adds the routes, and hands the winners to a subscriber. Returns how many that got.
fn fill_rib<F: Family>(prefixes: &[IpNet]) -> anyhow::Result<usize> {
    let (mut table, mut sent) = (rib::table::Table::<F>::default(), 0);
    table.set_links(&rib::links::Links::new([&interfaces()?]));
    table.add_origin(
        "ebgp",
        Scope::Exterior,
        xrl::Instance { class: "bgp".into(), name: "bgp".into() },
    )?;
    table.subscribe(Subscription::new("fea", "", Source::Winners, F::Net::default()));
    for some in prefixes.chunks(2048) {
        for (net, gateway) in
            some.iter().filter_map(|&net| F::net(net).zip(F::addr(next_hop(net, hop_of(net)))))
        {
            table.set(
                "ebgp",
                net,
                Some(&ProtocolRoute::single(Target::Gateway(gateway), Metric(0))),
                Expect::Absent,
            )?;
        }
        while let Some(batch) = table.next_batch("fea", "", 2048) {
            sent += batch.changes.len();
        }
    }
    Ok(sent)
}

type Fill = fn(&[IpNet]) -> anyhow::Result<usize>;

fn main() {
    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    let mut group = criterion.benchmark_group("tables");
    let table = Table::made_up(1.0);
    let (v4, v6) = table.families();
    let fills: [(_, _, Fill); 2] = [("IPv4", v4, fill_rib::<Ipv4>), ("IPv6", v6, fill_rib::<Ipv6>)];
    for (family, prefixes, fill) in fills {
        group
            .sampling_mode(SamplingMode::Flat)
            .throughput(Throughput::Elements(prefixes.len() as u64));
        group.bench_function(format!("RIB, {family}"), |bencher| {
            bencher.iter(|| or_exit(fill(prefixes)));
        });
        let routes = || prefixes.iter().map(|&net| (net, GroupId(8 + u16::from(hop_of(net)))));
        group.bench_function(format!("direct table, {family}"), |bencher| {
            bencher
                .iter(|| or_exit(fea_user::xdp::build_direct_tables(routes()).map_err(Into::into)));
        });
    }
    group.finish();
}
