//! When the fast path leaves a whole family to the kernel. No I/O.

use crate::filter::COMPILING;
use crate::kernel::conditions::Conditions;
use crate::kernel::{ByVersion, TableId, Version};

const FILLING: &str = "the maps are being filled";

/// What the decision for one family rests on, besides the kernel's conditions.
#[expect(clippy::struct_excessive_bools, reason = "the facts are independent of each other")]
pub(super) struct FamilyState<'a> {
    pub bypasses_netfilter: bool,
    /// Why XDP lacks the filters, if it does.
    pub filters_obstacle: Option<&'a str>,
    pub has_lost_events: bool,
    pub table: TableId,
    pub lacks_room: bool,
    /// The maps have caught up with the FIB, and the routes are not about to be removed.
    pub is_complete: bool,
}

impl FamilyState<'_> {
    pub(super) fn reason(&self, conditions: &Conditions, version: Version) -> Option<String> {
        let firewall = conditions.firewall[version].as_deref().filter(|_| !self.bypasses_netfilter);
        let own = [
            (
                self.has_lost_events,
                "some of the kernel's notifications were lost, and its state is being read again",
            ),
            (self.table != TableId::MAIN, "our routes are not in the main table"),
            (self.lacks_room, "the maps have no room for all routes; raise max-routes"),
            (!self.is_complete, FILLING),
        ];
        let own = own.into_iter().find(|reason| reason.0).map(|reason| reason.1);
        firewall
            .or(conditions.detour[version].as_deref())
            .or(self.filters_obstacle)
            .or(own)
            .map(str::to_owned)
    }
}

/// For each family, why it stands down.
#[derive(Default)]
pub(crate) struct StandDown(ByVersion<Option<String>>);

impl StandDown {
    pub(crate) fn reason(&self, version: Version) -> Option<&str> {
        self.0[version].as_deref()
    }

    /// Logs a change, unless it is only that the maps are being filled or the filters compiled.
    pub(super) fn set(&mut self, version: Version, reason: Option<String>) {
        let before = std::mem::replace(&mut self.0[version], reason);
        let is_notable = |reason: &&str| ![FILLING, COMPILING].contains(reason);
        match (before.as_deref().filter(is_notable), self.reason(version).filter(is_notable)) {
            (before, Some(now)) if before != Some(now) => {
                tracing::warn!("the {version} fast path stands down: {now}");
            }
            (Some(_), None) => tracing::info!("the {version} fast path resumes"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bypassing_netfilter_lifts_only_the_firewalls_reason() {
        let mut conditions = Conditions::default();
        conditions.firewall[Version::V4] = Some("rules".into());
        let mut state = FamilyState {
            bypasses_netfilter: false,
            filters_obstacle: None,
            has_lost_events: false,
            table: TableId::MAIN,
            lacks_room: false,
            is_complete: true,
        };
        assert_eq!(
            Version::BOTH.map(|one| state.reason(&conditions, one)),
            [Some("rules".into()), None]
        );

        state.bypasses_netfilter = true;
        assert_eq!(state.reason(&conditions, Version::V4), None);
        conditions.detour[Version::V4] = Some("IPsec".into());
        assert_eq!(state.reason(&conditions, Version::V4), Some("IPsec".into()));
    }
}
