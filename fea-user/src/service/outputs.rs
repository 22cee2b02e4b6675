//! Feeding the FIB's two outputs. XDP is written here, a slice at a time, and never waits for the
//! kernel, whose routes a thread writes.

use anyhow::Context;
use ipnet::IpNet;
use xrl_interfaces::{Family, Ipv4, Ipv6};

use super::audit::Audit;
use super::transactions::Transactions;
use super::{Phase, Service, for_version};
use crate::fib::{Fib, Route, Surroundings};
use crate::kernel::socket::Refusal;
use crate::kernel::{Version, routes};
use crate::xdp::FastPath;
use crate::xdp::tables::Layout;

/// Prefixes that one turn of the event loop writes to XDP: a few milliseconds' worth.
const XDP_SLICE: usize = 4096;
const KERNEL_BATCH: usize = 2048;
/// With two, the writer has the next batch at hand when it finishes one.
const BATCHES_IN_FLIGHT: usize = 2;

/// What a route transaction will do.
pub(super) struct Edits<F: Family> {
    pub clear_first: bool,
    pub changes: Vec<(F::Net, Option<Route>)>,
}

/// One family's table and open transactions.
pub(super) struct Forwarding<F: Family> {
    pub fib: Fib<F>,
    pub transactions: Transactions<Edits<F>>,
    pub audit: Option<Audit<F>>,
}

/// Finds a family's part of the service.
pub(super) trait Served: Layout {
    fn of(service: &Service) -> &Forwarding<Self>;
    fn of_mut(service: &mut Service) -> &mut Forwarding<Self>;
}

macro_rules! served {
    ($($family:ty: $field:ident),*) => {$(
        impl Served for $family {
            fn of(service: &Service) -> &Forwarding<Self> {
                &service.$field
            }

            fn of_mut(service: &mut Service) -> &mut Forwarding<Self> {
                &mut service.$field
            }
        }
    )*};
}

served!(Ipv4: v4, Ipv6: v6);

impl<F: Layout> Forwarding<F> {
    pub(super) fn new() -> Self {
        Self { fib: Fib::new(), transactions: Transactions::default(), audit: None }
    }

    pub(super) fn rib_died(&mut self, retained: bool) {
        self.transactions = Transactions::default();
        if !retained {
            self.fib.clear();
        }
    }

    /// Returns whether this changes whether XDP has the whole table.
    fn feed_xdp(
        &mut self,
        fast_path: Option<&mut FastPath>,
        world: &Surroundings<'_>,
        limit: usize,
    ) -> bool {
        let Some((table, groups)) = fast_path.map(F::table) else {
            self.fib.skip_xdp();
            return false;
        };
        let before = (table.filled, table.missing() == 0);
        for _ in 0..XDP_SLICE {
            if let Some(net) = self.fib.next_for_xdp() {
                table.set(net, self.fib.verdict(net, world).as_ref(), groups, limit);
                continue;
            }
            table.filled = true;
            let retry = table.next_to_retry(limit);
            if !retry.is_some_and(|net| {
                table.set(net, self.fib.verdict(net, world).as_ref(), groups, limit)
            }) {
                break;
            }
        }
        before != (table.filled, table.missing() == 0)
    }

    fn refused(&mut self, net: IpNet) {
        if let Some(net) = F::net(net) {
            self.fib.refused(net);
        }
    }
}

impl Service {
    /// The changes that XDP, and the kernel, have yet to get.
    pub(super) fn backlogs(&self) -> (usize, usize) {
        let ((xdp4, kernel4), (xdp6, kernel6)) = (self.v4.fib.backlogs(), self.v6.fib.backlogs());
        (xdp4 + xdp6, kernel4 + kernel6 + self.writes_in_flight + usize::from(self.due.rereading))
    }

    /// Whether there is work that no event will prompt.
    pub(super) fn has_backlog(&self) -> bool {
        let (xdp, kernel) =
            (self.backlogs().0, self.v4.fib.backlogs().1 + self.v6.fib.backlogs().1);
        let started = !matches!(self.phase, Phase::Starting(_));
        self.due.news || (started && (xdp > 0 || (kernel > 0 && self.can_write())))
    }

    /// Nothing is written during a reading, which could then not tell our routes from leftovers.
    fn can_write(&self) -> bool {
        self.writes_in_flight < BATCHES_IN_FLIGHT && !self.due.rereading
    }

    pub(super) fn feed_outputs(&mut self) {
        for version in Version::BOTH {
            if self.can_write() {
                self.feed_kernel(version);
            }
        }
        let world = Surroundings { config: &self.config, links: &self.links };
        let limit = self.settings.applied.max_routes;
        let changed4 = self.v4.feed_xdp(self.fast_path.as_mut(), &world, limit);
        let changed6 = self.v6.feed_xdp(self.fast_path.as_mut(), &world, limit);
        self.resolve_new_hops();
        if changed4 || changed6 {
            self.update_ports();
        }
    }

    fn feed_kernel(&mut self, version: Version) {
        let world = Surroundings { config: &self.config, links: &self.links };
        let changes =
            for_version!(self, version, |one| one.fib.next_for_kernel(KERNEL_BATCH, &world));
        if changes.is_empty() {
            return;
        }
        self.writes_in_flight += 1;
        self.tasks.after(
            self.writer.run(move |socket| routes::write(socket, &changes)),
            move |service, refusals| {
                service.writes_in_flight -= 1;
                service.kernel_refused(
                    version,
                    &refusals?.context("cannot write routes to the kernel")?,
                );
                Ok(())
            },
        );
    }

    fn kernel_refused(&mut self, version: Version, refusals: &[(IpNet, Refusal)]) {
        if let Some((net, refusal)) = refusals.first() {
            tracing::warn!(%net, others = refusals.len() - 1, "the kernel refused a route: {refusal}");
        }
        for &(net, _) in refusals {
            for_version!(self, version, |one| one.refused(net));
        }
    }
}
