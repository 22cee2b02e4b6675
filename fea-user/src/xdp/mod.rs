//! The fast path: the XDP program, its maps, and the interfaces that it runs on.

mod direct;
mod groups;
mod pool;
pub(crate) mod ports;
mod program;
pub(crate) mod readback;
mod shared;
pub(crate) mod tables;

use std::fmt;
use std::str::FromStr;

use fea_ebpf::source_filter;
use ipnet::Ipv4Net;
use xrl_interfaces::{Ipv4, Ipv6};

pub(crate) use groups::Groups;
use ports::Ports;
pub use program::{Figures, LoadError, Program};
use shared::Words;
use tables::Table;

/// How the program is attached to an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Natively where that is safe, and not at all elsewhere.
    #[default]
    Auto,
    /// In the driver. The operator vouches that peers finish checksums and take redirected frames.
    Native,
    /// In the network stack, which works with any driver and gains little.
    Generic,
    Off,
}

const MODES: [(Mode, &str); 4] = [
    (Mode::Auto, "auto"),
    (Mode::Native, "native"),
    (Mode::Generic, "generic"),
    (Mode::Off, "off"),
];

impl FromStr for Mode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = MODES.iter().find(|mode| mode.1 == text).map(|mode| mode.0);
        found.ok_or_else(|| format!("{text:?} is not auto, native, generic or off"))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MODES[*self as usize].1)
    }
}

/// The loaded program with all its maps. Dropping it detaches it everywhere.
pub(crate) struct FastPath {
    pub program: Program,
    pub ports: Ports,
    pub groups: Groups,
    pub v4: Table<Ipv4>,
    pub v6: Table<Ipv6>,
    source_filter: Words<std::sync::atomic::AtomicU64>,
}

impl FastPath {
    pub(crate) fn load() -> anyhow::Result<Self> {
        let mut program = Program::load()?;
        let direct = direct::Direct::new(
            program.words("SHORT4")?,
            program.words("DIRECT4")?,
            program.words("BLOCKS4")?,
        );
        Ok(Self {
            ports: Ports::new(program.words("PORTS")?, program.take_map("COUNTERS")?.try_into()?),
            groups: Groups::new(program.words("GROUPS")?, program.words("ADJACENCIES")?),
            v4: Table::new(program.take_map("TRIE4")?, Some(direct))?,
            v6: Table::new(program.take_map("TRIE6")?, None)?,
            source_filter: program.words("SOURCE_FILTER")?,
            program,
        })
    }

    /// Marks the IPv4 sources that may be the router itself.
    pub(crate) fn set_local_sources(&self, local: impl Iterator<Item = Ipv4Net>) {
        let mut words = [0; source_filter::WORDS as usize];
        // The program refuses loopback sources before it looks here.
        for net in local.filter(|net| !net.addr().is_loopback()) {
            if net.prefix_len() < 32 {
                words.fill(u64::MAX);
            }
            let (word, bit) = source_filter::position(net.addr().into());
            words[word as usize] |= bit;
        }
        for (index, word) in words.into_iter().enumerate() {
            self.source_filter.set(index, word);
        }
    }
}
