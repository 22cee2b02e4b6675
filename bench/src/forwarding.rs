//! `cargo xtask bench forwarding`: our program beside its rivals, in one run.

use std::io::Write;
use std::net::IpAddr;
use std::path::Path;
use std::time::Instant;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use serde_json::{Value, json};

use crate::Contender::{self, Ceiling, Direct, FibLookup, Idle, Kernel, LpmTrie, Tagged};
use crate::feed::{Feed, await_installed, hop_of, pipeline};
use crate::lab::packet::mac;
use crate::lab::{self, Lab, Router};
use crate::table::Table;
use crate::wire::{self, Wire};
use crate::{Spread, cost};

const BY_PACKET: [Contender; 5] = [Direct, Tagged, LpmTrie, FibLookup, Idle];
pub(crate) const ON_WIRE: [Contender; 5] = [Direct, LpmTrie, FibLookup, Kernel, Ceiling];

/// A part of the benchmark.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    /// The cost of a packet with the whole table
    Cost,
    /// The cost of a packet with smaller tables
    SmallTables,
    /// The rate on the wire
    Wire,
    /// The rates through nftables rules
    Filters,
}

/// The figures so far, and where each row is shown as it is measured.
pub(crate) struct Report<'a> {
    json: Value,
    out: &'a mut (dyn Write + Send),
}

impl Report<'_> {
    pub(crate) fn heading(&mut self, title: &str, contenders: &[Contender]) -> std::io::Result<()> {
        write!(self.out, "\n{title:<26}")?;
        contenders.iter().try_for_each(|one| write!(self.out, "{:>19}", one.name()))?;
        writeln!(self.out)
    }

    /// Puts the medians at `path`, and the lowest and highest at the same path below `spread`.
    pub(crate) fn row(
        &mut self,
        label: &str,
        path: &[&str],
        contenders: &[Contender],
        figures: &[Spread],
    ) -> std::io::Result<()> {
        write!(self.out, "{label:<26}")?;
        let digits = if path[0].starts_with("wire") { 2 } else { 0 };
        for (contender, &Spread { median, lowest, highest }) in contenders.iter().zip(figures) {
            *at(&mut self.json, path, contender.name()) = json!(median);
            *at(&mut self.json["spread"], path, contender.name()) = json!([lowest, highest]);
            write!(
                self.out,
                "{:>19}",
                format!("{median:.digits$} ({lowest:.digits$}-{highest:.digits$})")
            )?;
        }
        writeln!(self.out)
    }
}

fn at<'a>(top: &'a mut Value, path: &[&str], last: &str) -> &'a mut Value {
    &mut path.iter().fold(top, |value, key| &mut value[key])[last]
}

/// The router, and the routes that it has been given.
struct Bench<'a> {
    router: &'a Router,
    xrl: &'a xrl::Router,
    feed: Feed,
    /// With the numbers of their next hops.
    loaded: JointPrefixMap<IpNet, u8>,
}

impl Bench<'_> {
    /// Adds those of the prefixes that are new.
    async fn load(&mut self, prefixes: &[IpNet]) -> anyhow::Result<()> {
        let is_new = |&prefix: &IpNet| self.loaded.insert(prefix, hop_of(prefix)).is_none();
        self.feed.add_all(&prefixes.iter().copied().filter(is_new).collect::<Vec<_>>()).await?;
        let total = self.loaded.len() + wire::routes().count() + lab::OWN_ROUTES + 2;
        await_installed(self.xrl, total, Instant::now(), drop).await.map(drop)
    }

    fn costs(&self, addresses: &[IpAddr]) -> anyhow::Result<[Spread; 5]> {
        let expected = |address: IpAddr| {
            mac(2, 2 + self.loaded.get_lpm(&address.into()).map_or(0, |(_, hop)| *hop))
        };
        cost::measure(self.router, addresses, expected, BY_PACKET)
    }

    async fn measure_costs(
        &mut self,
        table: &Table,
        parts: &[Part],
        report: &mut Report<'_>,
    ) -> anyhow::Result<()> {
        let (v4, v6) = table.families();
        let families = [("ipv4", v4), ("ipv6", v6)];
        report.heading("ns a packet", &BY_PACKET)?;
        for size in
            [1000, 10_000, 100_000].into_iter().filter(|_| parts.contains(&Part::SmallTables))
        {
            for (family, all) in families.into_iter().filter(|(_, all)| all.len() > size) {
                // Each sample holds the one before it.
                let step = (all.len() / 100_000).max(1) * (100_000.min(all.len()) / size).max(1);
                let sample: Vec<_> = all.iter().copied().step_by(step).take(size).collect();
                self.load(&sample).await?;
                let path = ["per_packet_ns_by_routes", &size.to_string(), family];
                report.row(
                    &format!("{family}, {size} routes"),
                    &path,
                    &BY_PACKET,
                    &self.costs(&cost::spread_over(&sample))?,
                )?;
            }
        }
        self.load(&table.0).await?;
        if !parts.contains(&Part::Cost) {
            return Ok(());
        }
        for (family, all) in families.into_iter().filter(|(_, all)| !all.is_empty()) {
            let addresses = cost::spread_over(all);
            report.json["routes"][family] = json!(all.len());
            report.row(
                &format!("{family}, {} routes", all.len()),
                &["per_packet_ns", family],
                &BY_PACKET,
                &self.costs(&addresses)?,
            )?;
            report.row(
                "  the same, skewed",
                &["per_packet_ns_skewed", family],
                &BY_PACKET,
                &self.costs(&cost::skewed(&addresses))?,
            )?;
        }
        Ok(())
    }
}

fn measure_rates(wire: &mut Wire<'_>, report: &mut Report<'_>) -> anyhow::Result<()> {
    report.heading("Mpps on the wire", &ON_WIRE)?;
    let rates = wire.measure(ON_WIRE, 60, 7, 1_000_000)?;
    report.row("64-byte frames", &["wire_mpps"], &ON_WIRE, &rates)?;
    for bytes in [512, 1518] {
        let rates = wire.measure(ON_WIRE, bytes - 4, 3, 300_000)?;
        let path = ["wire_mpps_by_frame_bytes", &bytes.to_string()];
        report.row(&format!("{bytes}-byte frames"), &path, &ON_WIRE, &rates)?;
    }
    Ok(())
}

/// Shows each figure on `out` as its median, lowest and highest, and returns them all.
pub fn run(programs: &Path, table: Table, out: &mut (dyn Write + Send)) -> anyhow::Result<Value> {
    run_parts(programs, table, clap::ValueEnum::value_variants(), out)
}

/// Does the same as [`run`] for some parts of the benchmark.
pub fn run_parts(
    programs: &Path,
    mut table: Table,
    parts: &[Part],
    out: &mut (dyn Write + Send),
) -> anyhow::Result<Value> {
    table.make_room_for_lab();
    let lab = Lab::new()?;
    let _third = lab.third_host()?;
    let router = Router::boot_for_measuring(&lab.router, programs, lab::THIRD_PORT)?;
    lab.name_neighbours(
        [1, 2]
            .into_iter()
            .flat_map(|subnet| (2..2 + lab::NEXT_HOPS).map(move |number| (subnet, number))),
    )?;
    let mut report = Report { json: json!({ "machine": crate::machine() }), out };
    lab.router.ask(async |xrl| {
        let mut bench = Bench {
            router: &router,
            xrl,
            feed: Feed::open(xrl).await?,
            loaded: JointPrefixMap::new(),
        };
        pipeline(wire::routes().map(|(prefix, gateway)| bench.feed.add(prefix, gateway))).await?;
        bench.measure_costs(&table, parts, &mut report).await?;
        let mut wire = Wire::new(&lab, &router)?;
        if parts.contains(&Part::Wire) {
            measure_rates(&mut wire, &mut report)?;
        }
        if parts.contains(&Part::Filters) {
            crate::filtering::measure(&lab, &router, &mut wire, &mut report)?;
        }
        Ok(())
    })?;
    Ok(report.json)
}
