//! The settings of `fea xdp`.

use std::collections::BTreeMap;

use crate::kernel::link::IfName;
use crate::xdp::Mode;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct XdpSettings {
    pub mode: Mode,
    pub interface_modes: BTreeMap<IfName, Mode>,
    pub trie_only: bool,
    pub bypass_netfilter: bool,
    pub max_routes: usize,
}

impl Default for XdpSettings {
    fn default() -> Self {
        let (mode, interface_modes) = (Mode::default(), BTreeMap::new());
        Self {
            mode,
            interface_modes,
            trie_only: false,
            bypass_netfilter: false,
            max_routes: 4_000_000,
        }
    }
}

impl XdpSettings {
    pub(crate) fn mode_of(&self, interface: &str) -> Mode {
        self.interface_modes.get(interface).copied().unwrap_or(self.mode)
    }
}
