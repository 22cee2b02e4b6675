//! Switching a port's VLAN stripping off while the program runs on it, and on again afterwards.
//!
//! What is switched off is noted for a successor, as `INDEX KINDS` on a line for each port.

use std::collections::BTreeMap;
use std::io;

use crate::kernel::IfIndex;
use crate::kernel::link::Link;
use crate::kernel::vlan_offload::{TagKinds, set_stripping};
use crate::state_file::StateFile;

const STATE_FILE: StateFile = StateFile("vlan-stripping");

pub(super) struct StrippingSwitches(BTreeMap<IfIndex, TagKinds>);

impl StrippingSwitches {
    /// Begins with what an earlier FEA has left switched off.
    pub(super) fn load() -> Self {
        let parse = |line: &str| {
            let (index, kinds) = line.split_once(' ')?;
            Some((IfIndex(index.parse().ok()?), TagKinds::from_bits(kinds.parse().ok()?)?))
        };
        Self(STATE_FILE.read().lines().filter_map(parse).collect())
    }

    fn save(&self) {
        let line =
            |(index, kinds): (&IfIndex, &TagKinds)| format!("{} {}\n", index.0, kinds.bits());
        STATE_FILE.write(&self.0.iter().map(line).collect::<String>());
    }

    pub(super) fn switch_off(&mut self, port: &Link, kinds: TagKinds) -> io::Result<()> {
        if kinds.is_empty() {
            return Ok(());
        }
        let noted = self.0.entry(port.index).or_default();
        if !noted.contains(kinds) {
            *noted |= kinds;
            self.save();
        }
        set_stripping(&port.name, kinds, false)
    }

    /// Switches stripping on again on every port that is not `kept`.
    pub(super) fn restore_unless(&mut self, kept: impl Fn(IfIndex) -> bool) {
        let released: Vec<_> = self.0.extract_if(.., |&index, _| !kept(index)).collect();
        for &(index, kinds) in &released {
            let Ok(name) = nix::net::if_::if_indextoname(index.0) else { continue };
            let name = name.to_string_lossy();
            if let Err(error) = set_stripping(&name, kinds, true) {
                tracing::warn!(%error, "cannot switch VLAN stripping on again on {name}");
            }
        }
        if !released.is_empty() {
            self.save();
        }
    }
}
