//! The settings of `sflow`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::kernel::link::IfName;

pub(crate) const MAX_COLLECTORS: usize = 4;

#[derive(Clone, Copy)]
pub(crate) enum InterfaceSetting {
    Disabled,
    /// It has this sampling rate instead of the common one.
    Rate(u32),
}

#[derive(Clone)]
pub(crate) struct SflowSettings {
    pub agent_address: Option<IpAddr>,
    /// The port of each collector.
    pub collectors: BTreeMap<IpAddr, u16>,
    /// One frame in this many is sampled. With zero, none is.
    pub sampling_rate: u32,
    /// With zero, no counters are sent.
    pub polling_interval: Duration,
    pub interfaces: BTreeMap<IfName, InterfaceSetting>,
}

impl Default for SflowSettings {
    fn default() -> Self {
        Self {
            agent_address: None,
            collectors: BTreeMap::new(),
            sampling_rate: 4096,
            polling_interval: Duration::from_secs(20),
            interfaces: BTreeMap::new(),
        }
    }
}

impl SflowSettings {
    /// An interface's sampling rate, or nothing if it is no data source. A member of a `bond` has
    /// the bond's setting unless it has its own.
    pub(super) fn rate_of(&self, interface: &str, bond: Option<&str>) -> Option<u32> {
        match self.interfaces.get(interface).or_else(|| self.interfaces.get(bond?)) {
            Some(InterfaceSetting::Disabled) => None,
            Some(&InterfaceSetting::Rate(rate)) => Some(rate),
            None => Some(self.sampling_rate),
        }
    }
}
