//! The loaded program with all its maps.

use anyhow::Context;
use fea_ebpf::interface::{Flags, Interface, Slot};
use fea_ebpf::source_filter;
use ipnet::Ipv4Net;
use xrl_interfaces::{Ipv4, Ipv6};

use super::filter::FilterMaps;
use super::groups::GroupTable;
use super::interfaces::InterfaceTable;
use super::pins::Pins;
use super::pool::Usage;
use super::ports::Ports;
use super::program::Program;
use super::samples::SampleMaps;
use super::shared::Words;
use super::tables::{Layout, PrefixTable};
use super::{direct, layout_1};
use crate::kernel::IfIndex;

/// Dropping it detaches the program wherever it is not pinned.
pub(crate) struct FastPath {
    pub program: Program,
    pub ports: Ports,
    pub interfaces: InterfaceTable,
    pub groups: GroupTable,
    pub v4: PrefixTable<Ipv4>,
    pub v6: PrefixTable<Ipv6>,
    source_filter: Words<std::sync::atomic::AtomicU64>,
    pub samples: SampleMaps,
    /// The filters' thread takes these.
    pub filter_maps: Option<FilterMaps>,
    pub pins: Option<Pins>,
}

impl FastPath {
    pub(crate) fn load() -> anyhow::Result<Self> {
        Self::assemble(Program::load()?)
    }

    /// Loads the program with an earlier FEA's maps if they are `wanted` and of use, or else with
    /// empty ones. The earlier program forwards on until [`Self::take_over`]. It takes seconds.
    pub(crate) fn inherit(pins: &Pins, wanted: bool) -> anyhow::Result<Self> {
        match wanted.then(|| Self::adopt(pins)) {
            Some(Ok(adopted)) => return Ok(adopted),
            Some(Err(error)) => tracing::warn!(
                "cannot adopt the pinned maps, so the kernel forwards while they are rebuilt: {error:#}"
            ),
            None => {}
        }
        pins.unpin_maps();
        Self::assemble(Program::load_with(pins.dir(), &[])?)
    }

    fn adopt(pins: &Pins) -> anyhow::Result<Self> {
        if pins.has_maps() {
            return Self::assemble(Program::load_with(&pins.maps_dir(), &fea_ebpf::LASTING_MAPS)?);
        }
        let dir = pins.layout_1().context("they have another layout")?;
        let mut adopted = Self::assemble(Program::load_with(&dir, &layout_1::UNCHANGED_MAPS)?)?;
        layout_1::migrate(&dir, &mut adopted.interfaces)?;
        Ok(adopted)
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
            ports: Ports::default(),
            interfaces: InterfaceTable::new(&mut program)?,
            groups: GroupTable::new(&mut program, used)?,
            v4,
            v6,
            source_filter: program.words("SOURCE_FILTER")?,
            samples: SampleMaps::new(&mut program)?,
            filter_maps: Some(FilterMaps::new(&mut program)?),
            pins: None,
            program,
        })
    }

    /// Swaps this program in wherever the earlier one runs.
    pub(crate) fn take_over(&mut self, pins: Pins) {
        self.program.start_log();
        self.ports.take_over(&mut self.program, &self.interfaces, &pins);
        // A table that the earlier program was forwarding by is whole.
        let receiving = self.receiving();
        let is_whole = |stand_down| receiving.iter().any(|one| !one.flags.contains(stand_down));
        (self.v4.filled, self.v6.filled) =
            (is_whole(Flags::STAND_DOWN4), is_whole(Flags::STAND_DOWN6));
        self.pins = Some(pins);
    }

    /// The interfaces whose frames the program routes, each with the flags of a port that runs it.
    pub(crate) fn receiving(&self) -> Vec<Interface> {
        let attached = self
            .interfaces
            .all()
            .filter(|one| self.ports.attachment(IfIndex(one.ifindex)).is_some());
        let lowest_of = |port: Interface| {
            let own = self.interfaces.slot(IfIndex(port.ifindex));
            let slot = if port.flags.contains(Flags::MEMBER) { port.next } else { own? };
            Some((slot, port.flags & Flags::OF_PORT))
        };
        let port_flags: foldhash::HashMap<Slot, Flags> = attached.filter_map(lowest_of).collect();

        let with_port = |one: Interface| {
            let lowest = if one.is_vlan() {
                one.next
            } else {
                self.interfaces.slot(IfIndex(one.ifindex))?
            };
            Some(Interface { flags: one.flags | *port_flags.get(&lowest)?, ..one })
        };
        self.interfaces.all().filter_map(with_port).collect()
    }

    /// Stops frames from being redirected to a port, and then takes the program off it.
    pub(crate) fn detach(&mut self, index: IfIndex) {
        if let Some(port) =
            self.interfaces.get(index).filter(|_| self.ports.attachment(index).is_some())
        {
            self.groups.clear_rewrites();
            self.interfaces.write(Interface { flags: port.flags - Flags::TAKES_REDIRECTS, ..port });
        }
        self.ports.detach(index);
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
        let interfaces = ("INTERFACES", self.interfaces.usage());
        names.into_iter().zip(usages.into_iter().flatten()).chain([interfaces])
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
    fn parts(
        fast_path: &mut FastPath,
    ) -> (&mut PrefixTable<Self>, &mut GroupTable, &InterfaceTable);
}

macro_rules! in_fast_path {
    ($($family:ty: $field:ident),*) => {$(
        impl InFastPath for $family {
            fn prefixes(fast_path: &FastPath) -> &PrefixTable<Self> {
                &fast_path.$field
            }

            fn parts(fast_path: &mut FastPath) -> (&mut PrefixTable<Self>, &mut GroupTable, &InterfaceTable) {
                (&mut fast_path.$field, &mut fast_path.groups, &fast_path.interfaces)
            }
        }
    )*};
}

in_fast_path!(Ipv4: v4, Ipv6: v6);
