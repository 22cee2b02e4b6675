//! The fast path: the XDP program, its maps, and the interfaces that it runs on.

mod batch;
mod bpffs;
mod btf;
pub(crate) mod candidate;
mod direct;
mod groups;
pub(crate) mod losses;
mod pins;
mod pool;
pub(crate) mod ports;
mod program;
pub(crate) mod readback;
mod shared;
pub(crate) mod tables;
pub(crate) mod tracer;

use std::fmt;
use std::str::FromStr;

use fea_ebpf::port::Flags;
use fea_ebpf::source_filter;
use ipnet::Ipv4Net;
use xrl_interfaces::{Ipv4, Ipv6};

pub(crate) use bpffs::capabilities_for_pins;
pub use direct::build_direct_tables;
pub(crate) use groups::{Groups, Resolver};
pub(crate) use pins::Pins;
use pool::Fill;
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
    /// In the driver. The operator vouches for an unknown driver, and that veth peers finish checksums.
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

/// The loaded program with all its maps. Dropping it detaches it wherever it is not pinned.
pub(crate) struct FastPath {
    pub program: Program,
    pub ports: Ports,
    pub groups: Groups,
    pub v4: Table<Ipv4>,
    pub v6: Table<Ipv6>,
    source_filter: Words<std::sync::atomic::AtomicU64>,
    pub pins: Option<Pins>,
}

impl FastPath {
    pub(crate) fn load() -> anyhow::Result<Self> {
        Self::assemble(Program::load()?)
    }

    /// Loads the program with an earlier FEA's maps if they are `wanted` and of use, or else with
    /// empty ones. The earlier program forwards on until [`Self::take_over`]. It takes seconds.
    pub(crate) fn inherit(pins: &Pins, wanted: bool) -> anyhow::Result<Self> {
        if wanted && pins.has_maps() {
            match Program::load_with(Some(&pins.maps_dir()))
                .map_err(Into::into)
                .and_then(Self::assemble)
            {
                Ok(adopted) => return Ok(adopted),
                Err(error) => {
                    tracing::warn!("cannot adopt the pinned maps, so they are rebuilt: {error:#}");
                }
            }
        } else if wanted {
            tracing::warn!(
                "the pinned maps have another layout; the kernel forwards while they are rebuilt"
            );
        }
        pins.unpin_maps();
        Self::assemble(Program::load_with(None)?)
    }

    fn assemble(mut program: Program) -> anyhow::Result<Self> {
        let flat = direct::v4::Flat::new(
            program.words("SHORT4")?,
            program.words("DIRECT4")?,
            program.words("BLOCKS4")?,
        );
        let tree = direct::v6::Tree::new(program.words("NODES6")?);
        let v4 = Table::<Ipv4>::new(program.take_map("TRIE4")?, flat)?;
        let v6 = Table::<Ipv6>::new(program.take_map("TRIE6")?, tree)?;
        let used = v4.prefixes().values().chain(v6.prefixes().values()).copied();
        Ok(Self {
            ports: Ports::new(program.words("PORTS")?, program.take_map("COUNTERS")?.try_into()?),
            groups: Groups::new(
                program.words("GROUPS")?,
                program.words("ADJACENCIES")?,
                program.words("USED")?,
                used,
            ),
            v4,
            v6,
            source_filter: program.words("SOURCE_FILTER")?,
            pins: None,
            program,
        })
    }

    /// Swaps this program in wherever the earlier one runs.
    pub(crate) fn take_over(&mut self, pins: Pins) {
        self.program.start_log();
        self.ports.take_over(&mut self.program, &pins);
        // A table that the earlier program was forwarding by is whole.
        let ports = self.ports.attached();
        let is_whole =
            |doubt| ports.iter().any(|port| port.ifindex != 0 && !port.flags.contains(doubt));
        (self.v4.filled, self.v6.filled) =
            (is_whole(Flags::STAND_DOWN4), is_whole(Flags::STAND_DOWN6));
        self.pins = Some(pins);
    }

    /// Has the maps and every link outlive this process.
    pub(crate) fn pin(&mut self) -> anyhow::Result<()> {
        let pins = match &self.pins {
            Some(pins) => pins,
            None => self.pins.insert(Pins::create()?),
        };
        if !pins.has_maps() {
            pins.unpin_maps();
            std::fs::create_dir(pins.maps_dir())?;
            self.program.pin_maps(&pins.maps_dir())?;
        }
        self.ports.pin(pins)
    }

    pub(crate) fn unpin(&mut self) {
        self.ports.forget_pins();
        if let Some(pins) = self.pins.take() {
            pins.unpin();
        }
    }

    /// Detaches it everywhere at once, pinned or not.
    pub(crate) fn remove(self) {
        if let Some(pins) = self.pins {
            pins.remove();
        }
    }

    /// How full each map is that can run out of room.
    pub(crate) fn fills(&self, max_routes: usize) -> impl Iterator<Item = (&str, Fill)> {
        let names = ["TRIE4", "BLOCKS4", "TRIE6", "NODES6", "GROUPS", "ADJACENCIES"];
        let fills = [self.v4.fills(max_routes), self.v6.fills(max_routes), self.groups.fills()];
        names.into_iter().zip(fills.into_iter().flatten())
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
