//! `cargo xtask bench convergence`: how soon routes take effect, and in how much memory.

mod changes;
mod loading;
mod peering;
mod rivals;

use std::io::Write;
use std::path::Path;

use serde_json::{Value, json};

use crate::table::{Table, Update};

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
    pub fn run(mut self, works: &[Work]) -> anyhow::Result<Value> {
        self.table.make_room_for_lab();
        self.figures["machine"] = crate::machine();
        for work in works {
            match work {
                Work::Start => self.start(),
                Work::Load => self.load("ipv4_table", &self.ipv4()),
                Work::Rivals => self.rivals(),
                Work::Learn => self.learn(),
                Work::Bgp => self.peerings(1),
                Work::FourPeers => self.peerings(4),
                Work::Changes => self.changes(),
                Work::Failover => self.failover(),
                Work::TenMillion => self.load("ten_million", &loading::ten_million()),
            }?;
        }
        Ok(self.figures)
    }

    fn ipv4(&self) -> Vec<ipnet::IpNet> {
        self.table.families().0.to_vec()
    }

    /// A figure's name ends with its unit.
    fn note(&mut self, work: &str, name: &str, value: f64) -> anyhow::Result<()> {
        self.figures[work][name] = json!(value);
        let digits = if value.fract() == 0.0 || value >= 100.0 { 0 } else { 2 };
        Ok(writeln!(self.out, "{work:<16}{name:<36}{value:>12.digits$}")?)
    }
}
