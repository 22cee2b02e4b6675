//! The settings that XRLs have made, some of which take effect only when they are applied.

use std::time::Duration;

use crate::dataplane::XdpSettings;
use crate::fib::LearningFilter;
use crate::kernel::{ByVersion, TableId};

#[derive(Clone, Copy)]
pub(crate) struct FamilySettings {
    pub retain_on_startup: bool,
    pub retain_on_shutdown: bool,
    /// How long a retained route waits to be announced again.
    pub stale_time: Duration,
    /// The kernel's table that our routes go to.
    pub table: TableId,
}

impl Default for FamilySettings {
    fn default() -> Self {
        Self {
            retain_on_startup: false,
            retain_on_shutdown: false,
            stale_time: Duration::from_mins(2),
            table: TableId::MAIN,
        }
    }
}

impl FamilySettings {
    /// For how long routes outlive the process that announced them.
    pub(crate) fn retention(&self) -> Duration {
        if self.retain_on_shutdown { self.stale_time } else { Duration::ZERO }
    }
}

#[derive(Default)]
pub(crate) struct Settings {
    pub families: ByVersion<FamilySettings>,
    pub xdp: XdpSettings,
    pub learning: LearningFilter,
}

impl Settings {
    /// For each family, whether its routes outlive the FEA.
    pub(crate) fn is_retained(&self) -> ByVersion<bool> {
        ByVersion(self.families.0.map(|family| family.retain_on_shutdown))
    }
}
