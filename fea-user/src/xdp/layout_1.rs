//! Carrying the ports and the counters of layout 1 over. Its routes' maps are today's.

use std::path::Path;

use aya::maps::{Array, Map, MapData, PerCpuArray};
use fea_ebpf::interface::Slot;
use fea_ebpf::outcome::{Counter, Outcome};
use fea_ebpf::port::{COUNTERS_PER_PORT, Port};

use super::interfaces::InterfaceTable;

/// The maps that both layouts have, with the same size and meaning.
pub(super) const UNCHANGED_MAPS: [&str; 4] = ["TRIE4", "TRIE6", "GROUPS", "ADJACENCIES"];

/// Gives each port that is pinned in `dir` the slot that the adjacencies know it by.
pub(super) fn migrate(dir: &Path, interfaces: &mut InterfaceTable) -> anyhow::Result<()> {
    let ports = Map::Array(MapData::from_pin(dir.join("PORTS"))?);
    let counters = Map::PerCpuArray(MapData::from_pin(dir.join("COUNTERS"))?);
    let ports = Array::<_, [u64; 2]>::try_from(ports)?;
    let counters = PerCpuArray::<_, Counter>::try_from(counters)?;

    for (slot, words) in (0..).map(Slot).zip(ports.iter()) {
        let port = Port::from_words(words?);
        if port.ifindex == 0 {
            continue;
        }
        interfaces.restore(slot, port.into());
        for (position, &outcome) in (0..COUNTERS_PER_PORT).zip(Outcome::ALL) {
            let counted = counters.get(&(u32::from(slot.0) * COUNTERS_PER_PORT + position), 0)?;
            interfaces.counters.restore(slot, outcome, counted)?;
        }
    }
    Ok(())
}
