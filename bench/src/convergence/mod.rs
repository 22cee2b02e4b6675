//! `cargo xtask bench convergence`: how soon routes take effect, and in how much memory.

mod changes;
mod fan_out;
mod gateway;
mod interior;
mod link_cut;
mod loading;
mod peering;
mod rivals;
mod speakers;

use std::io::Write;
use std::num::NonZeroU32;
use std::path::Path;

use serde_json::{Value, json};

use crate::Spread;
use crate::table::{Table, Update};
use fan_out::Scenario;

/// A part of the benchmark.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Work {
    /// Starting with ten routes
    Start,
    /// Loading the IPv4 table, and stopping with it
    Load,
    /// The same table by `ip -batch` and by BIRD
    Rivals,
    /// Learning that table from the kernel while BIRD writes it
    Learn,
    /// The IPv4 table over BGP from one peer, for us and for BIRD
    Bgp,
    /// The same from four peers, and losing the best of them
    FourPeers,
    /// One change at a time, and then all the updates at full speed
    Changes,
    /// Moving a next hop that every prefix rests on
    Failover,
    /// Ten million made-up routes
    TenMillion,
    /// 100,000 routes in, and 200 peers whose export policy rejects them all, for us and for BIRD
    SilentPeers,
    /// The IPv4 table out to 50 peers with one policy as they come up, for us and for BIRD
    FanOut,
    /// The same peers are up first, and get the table as it comes in
    FanOutLive,
    /// What a stream loses when the link to the better of two peers is cut, for us and for BIRD
    LinkCut,
    /// 50,000 external routes, and one link change among 1,000 routers, for us, BIRD and FRR
    Ospf,
    /// One link change among 1,000 routers, for us and for FRR
    Isis,
    /// What a stream loses when the link of the VRRP master is cut
    Vrrp,
}

impl Work {
    /// The races against other routers are run five times, and the other parts once.
    fn usual_runs(self) -> u32 {
        match self {
            Self::Bgp
            | Self::FourPeers
            | Self::SilentPeers
            | Self::FanOut
            | Self::FanOutLive
            | Self::LinkCut
            | Self::Ospf
            | Self::Isis
            | Self::Vrrp => 5,
            _ => 1,
        }
    }
}

pub struct Bench<'a> {
    pub programs: &'a Path,
    pub table: Table,
    pub updates: Vec<Update>,
    pub out: &'a mut (dyn Write + Send),
    pub figures: Value,
}

impl Bench<'_> {
    /// Shows each figure as it is measured, and returns them all.
    pub fn run(self, works: &[Work]) -> anyhow::Result<Value> {
        self.run_times(works, None)
    }

    /// Does as [`Self::run`], with each part run so many times instead of its usual number.
    pub fn run_times(mut self, works: &[Work], runs: Option<NonZeroU32>) -> anyhow::Result<Value> {
        self.table.make_room_for_lab();
        self.figures["machine"] = crate::machine();
        for &work in works {
            for _ in 0..runs.map_or(work.usual_runs(), NonZeroU32::get) {
                self.run_once(work)?;
            }
        }
        self.summarize()?;
        Ok(self.figures)
    }

    fn run_once(&mut self, work: Work) -> anyhow::Result<()> {
        match work {
            Work::Start => loading::start(self),
            Work::Load => {
                let prefixes = self.ipv4();
                loading::load(self, "ipv4_table", &prefixes)
            }
            Work::Rivals => rivals::rivals(self),
            Work::Learn => rivals::learn(self),
            Work::Bgp => peering::peerings(self, 1),
            Work::FourPeers => peering::peerings(self, 4),
            Work::LinkCut => link_cut::link_cut(self),
            Work::Ospf => interior::ospf(self),
            Work::Isis => interior::isis(self),
            Work::Vrrp => gateway::vrrp(self),
            Work::Changes => changes::changes(self),
            Work::Failover => changes::failover(self),
            Work::TenMillion => loading::load(self, "ten_million", &loading::ten_million()),
            Work::SilentPeers => fan_out::fan_out(self, Scenario::Silent),
            Work::FanOut => fan_out::fan_out(self, Scenario::TableFirst),
            Work::FanOutLive => fan_out::fan_out(self, Scenario::PeersFirst),
        }
    }

    fn ipv4(&self) -> Vec<ipnet::IpNet> {
        self.table.families().0.to_vec()
    }

    /// Adds one run's value to a figure, which is the median of its runs. Its name ends with its unit.
    fn note(&mut self, work: &str, name: &str, value: f64) -> anyhow::Result<()> {
        let runs = &mut self.figures["runs"][work][name];
        let values: Vec<_> = numbers(runs).chain([value]).collect();
        *runs = json!(values);
        self.figures[work][name] = json!(Spread::of(values).median);
        Ok(writeln!(self.out, "{work:<20}{name:<32}{:>12}", rounded(value))?)
    }

    /// Notes our share of a rival's value in the latest run, for each of these figures that both have.
    fn compare(&mut self, ours: &str, theirs: &str, names: &[&str]) -> anyhow::Result<()> {
        for name in names {
            let latest = |work| numbers(&self.figures["runs"][work][name]).last();
            if let (Some(own), Some(rivals)) = (latest(ours), latest(theirs)) {
                let figure = name.rsplit_once('_').map_or(*name, |(figure, _unit)| figure);
                self.note(ours, &format!("{figure}_ratio"), own / rivals)?;
            }
        }
        Ok(())
    }

    /// Shows the median and the range of each figure that has been measured more than once.
    fn summarize(&mut self) -> anyhow::Result<()> {
        for (work, figures) in self.figures["runs"].as_object().into_iter().flatten() {
            for (name, runs) in figures.as_object().into_iter().flatten() {
                let values: Vec<_> = numbers(runs).collect();
                if let count @ 2.. = values.len() {
                    let Spread { median, lowest, highest } = Spread::of(values);
                    let [median, lowest, highest] = [median, lowest, highest].map(rounded);
                    let range = format!("({lowest} to {highest} in {count} runs)");
                    writeln!(self.out, "{work:<20}{name:<32}{median:>12} {range}")?;
                }
            }
        }
        Ok(())
    }
}

fn numbers(list: &Value) -> impl Iterator<Item = f64> {
    list.as_array().into_iter().flatten().filter_map(Value::as_f64)
}

fn rounded(value: f64) -> String {
    let digits = if value.fract() == 0.0 || value >= 100.0 { 0 } else { 2 };
    format!("{value:.digits$}")
}
