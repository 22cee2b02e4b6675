//! The names of release 0.1.0.

use xrl_interfaces::Family;

use super::{GroupUpdate, InterestUpdate, NextHopUpdate, PendingResolution, Table};

#[deprecated(note = "renamed to InterestLookup")]
pub type Answer<F> = super::InterestLookup<F>;
#[deprecated(note = "renamed to PrefixRoutes")]
pub type Listed<'a, F> = super::PrefixRoutes<'a, F>;
#[deprecated(note = "renamed to GroupUpdate")]
pub type Move<F> = GroupUpdate<F>;
#[deprecated(note = "renamed to InterestUpdate")]
pub type Notice<F> = InterestUpdate<F>;
#[deprecated(note = "renamed to TableError")]
pub type Refusal = super::TableError;
#[deprecated(note = "renamed to PendingResolution")]
pub type Settling<'a, F> = PendingResolution<'a, F>;
#[deprecated(note = "renamed to NextHopUpdate")]
pub type Sighting<F> = NextHopUpdate<F>;
#[deprecated(note = "renamed to RouteStatus")]
pub type Standing<'a, F> = super::RouteStatus<'a, F>;

impl<F: Family> Table<F> {
    #[deprecated(note = "renamed to resolve_next_hops")]
    pub fn settle(&mut self) {
        self.resolve_next_hops();
    }

    #[deprecated(note = "renamed to begin_resolving")]
    pub fn begin_settling(&mut self) -> PendingResolution<'_, F> {
        self.begin_resolving()
    }

    #[deprecated(note = "renamed to take_interest_updates")]
    pub fn take_notices(&mut self) -> Vec<InterestUpdate<F>> {
        self.take_interest_updates()
    }

    #[deprecated(note = "renamed to take_next_hop_updates")]
    pub fn take_sightings(&mut self) -> Vec<NextHopUpdate<F>> {
        self.take_next_hop_updates()
    }

    #[deprecated(note = "renamed to needs_retention_time")]
    pub fn has_orphans(&self) -> bool {
        self.needs_retention_time()
    }
}

impl<F: Family> PendingResolution<'_, F> {
    #[deprecated(note = "renamed to take_group_updates")]
    pub fn take_moves(&mut self) -> Vec<GroupUpdate<F>> {
        self.take_group_updates()
    }
}
