//! Keeping the fast path's neighbours resolved, though the kernel sees none of their traffic.

use super::Service;
use crate::fib::Hop;
use crate::kernel::state::{self, NeighbourKey};
use crate::xdp::{FastPath, Resolver};

impl Service {
    pub(super) fn resolver<'a>(&'a self, fast_path: &'a FastPath) -> Resolver<'a> {
        Resolver { links: &self.links, neighbours: &self.neighbours, ports: &fast_path.ports }
    }

    /// Brings a hop's adjacency, if it has one, up to date.
    pub(super) fn resolve_hop(&self, hop: &Hop) {
        if let Some(fast_path) = &self.fast_path {
            fast_path.groups.resolve(hop, &self.resolver(fast_path));
        }
    }

    fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.fast_path.iter().flat_map(|fast_path| fast_path.groups.hops())
    }

    pub(super) fn resolve_all_hops(&self) {
        self.hops().for_each(|hop| self.resolve_hop(hop));
    }

    pub(super) fn wake_new_hops(&mut self) {
        let hops = self.fast_path.as_mut().map(|fast_path| fast_path.groups.take_new_hops());
        self.wake(hops.iter().flatten());
    }

    pub(super) fn wake_all_hops(&self) {
        self.wake(self.hops());
    }

    /// Has the kernel resolve or confirm those that it would not by itself.
    fn wake<'a>(&self, hops: impl Iterator<Item = &'a Hop>) {
        let Some(fast_path) = &self.fast_path else { return };
        let resolver = self.resolver(fast_path);
        let is_due = |key: &NeighbourKey| {
            self.neighbours.get(key).is_none_or(|neighbour| neighbour.dormant)
                && self.links.get(key.0).is_some_and(state::Link::has_carrier)
                && resolver.ports.slot(key.0).is_some()
        };
        let needed = hops.filter(|hop| fast_path.groups.take_need(hop));
        let due: Vec<_> = needed.filter_map(|hop| resolver.key(hop)).filter(is_due).collect();
        if !due.is_empty() {
            drop(self.surveyor.run(move |reader| {
                state::probe_neighbours(&mut reader.socket, &due)
                    .inspect_err(|error| tracing::warn!(%error, "cannot have neighbours resolved"))
            }));
        }
    }
}
