//! The loaded program with all its maps.

use fea_ebpf::port::Flags;
use fea_ebpf::source_filter;
use ipnet::Ipv4Net;
use xrl_interfaces::{Ipv4, Ipv6};

use super::direct;
use super::groups::GroupTable;
use super::pins::Pins;
use super::pool::Usage;
use super::ports::Ports;
use super::program::Program;
use super::shared::Words;
use super::tables::{Layout, PrefixTable};

/// Dropping it detaches the program wherever it is not pinned.
pub(crate) struct FastPath {
    pub program: Program,
    pub ports: Ports,
    pub groups: GroupTable,
    pub v4: PrefixTable<Ipv4>,
    pub v6: PrefixTable<Ipv6>,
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
        let v4 = PrefixTable::<Ipv4>::new(program.take_map("TRIE4")?, flat)?;
        let v6 = PrefixTable::<Ipv6>::new(program.take_map("TRIE6")?, tree)?;
        let used = v4.prefixes().values().chain(v6.prefixes().values()).copied();
        Ok(Self {
            ports: Ports::new(program.words("PORTS")?, program.take_map("COUNTERS")?.try_into()?),
            groups: GroupTable::new(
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
    pub(crate) fn usages(&self, max_routes: usize) -> impl Iterator<Item = (&str, Usage)> {
        let names = ["TRIE4", "BLOCKS4", "TRIE6", "NODES6", "GROUPS", "ADJACENCIES"];
        let usages = [self.v4.usages(max_routes), self.v6.usages(max_routes), self.groups.usages()];
        names.into_iter().zip(usages.into_iter().flatten())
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

/// Finds a family's prefixes in the fast path.
pub(crate) trait InFastPath: Layout {
    fn prefixes(fast_path: &FastPath) -> &PrefixTable<Self>;
    fn parts(fast_path: &mut FastPath) -> (&mut PrefixTable<Self>, &mut GroupTable, &Ports);
}

macro_rules! in_fast_path {
    ($($family:ty: $field:ident),*) => {$(
        impl InFastPath for $family {
            fn prefixes(fast_path: &FastPath) -> &PrefixTable<Self> {
                &fast_path.$field
            }

            fn parts(fast_path: &mut FastPath) -> (&mut PrefixTable<Self>, &mut GroupTable, &Ports) {
                (&mut fast_path.$field, &mut fast_path.groups, &fast_path.ports)
            }
        }
    )*};
}

in_fast_path!(Ipv4: v4, Ipv6: v6);
