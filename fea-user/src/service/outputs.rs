//! Feeding the FIB's two outputs. XDP is written here, a slice at a time, and never waits for the
//! kernel, whose routes a thread writes.

use anyhow::Context;
use ipnet::IpNet;
use tokio::time::Instant;
use xrl_interfaces::{Family, Ipv4, Ipv6};

use super::Service;
use super::audit::Audit;
use super::fib_clients::Followers;
use super::timing::Stopwatch;
use super::transactions::Transactions;
use crate::fib::{Fib, Plans, Route, Surroundings, Verdict};
use crate::kernel::routes;
use crate::kernel::socket::Refusal;
use crate::xdp::Resolver;
use crate::xdp::tables::Layout;

/// Prefixes that one turn of the event loop writes to XDP: under a millisecond's worth.
const XDP_SLICE: usize = 256;
const REVIEW_SLICE: usize = 1024;
const KERNEL_BATCH: usize = 2048;
/// While XDP is this far behind it gets the cores, and the kernel's routes gather for a cheap order.
/// A lower mark would also stop the kernel's writer, the slowest stage, at the pace of a BGP peer.
const XDP_FIRST: usize = 131_072;
/// With more than one, the writer has the next batch at hand when it finishes one.
const BATCHES_IN_FLIGHT: usize = 4;

/// What a route transaction will do.
pub(super) struct Edits<F: Family> {
    pub clear_first: bool,
    pub changes: Vec<(F::Net, Option<Route>)>,
}

/// One family's table, and what is going on in it.
pub(super) struct Forwarding<F: Family> {
    pub fib: Fib<F>,
    pub plans: Plans,
    /// Those of learned routes, which no RIB's death makes stale.
    pub learned_plans: Plans,
    pub followers: Followers<F>,
    pub transactions: Transactions<Edits<F>>,
    pub audit: Option<Audit<F>>,
    /// When the stale routes go.
    pub sweep_at: Option<Instant>,
    to_xdp: Stopwatch<F>,
    to_kernel: Stopwatch<F>,
}

impl<F: Family> Forwarding<F> {
    pub(super) fn new() -> Self {
        let (plans, learned_plans, followers, transactions) = Default::default();
        Self {
            fib: Fib::new(),
            plans,
            learned_plans,
            followers,
            transactions,
            audit: None,
            sweep_at: None,
            to_xdp: Stopwatch::default(),
            to_kernel: Stopwatch::default(),
        }
    }
}

/// Finds a family's part of the service.
pub(super) trait Served: Layout {
    fn of(service: &Service) -> &Forwarding<Self>;
    fn with_world(service: &mut Service) -> (&mut Forwarding<Self>, Surroundings<'_>);
    fn with_maps(service: &mut Service) -> (&mut Forwarding<Self>, Option<Maps<'_, Self>>);

    fn of_mut(service: &mut Service) -> &mut Forwarding<Self> {
        Self::with_world(service).0
    }
}

/// What it takes to write one family's prefixes.
pub(super) struct Maps<'a, F: Layout> {
    table: &'a mut crate::xdp::tables::Table<F>,
    groups: &'a mut crate::xdp::Groups,
    resolver: Resolver<'a>,
}

macro_rules! served {
    ($($family:ty: $field:ident),*) => {$(
        impl Served for $family {
            fn of(service: &Service) -> &Forwarding<Self> {
                &service.$field
            }

            fn with_world(service: &mut Service) -> (&mut Forwarding<Self>, Surroundings<'_>) {
                (&mut service.$field, Surroundings { config: &service.config, links: &service.links })
            }

            fn with_maps(service: &mut Service) -> (&mut Forwarding<Self>, Option<Maps<'_, Self>>) {
                let Service { $field, fast_path, links, neighbours, .. } = service;
                let maps = fast_path.as_mut().map(Self::table).map(|(table, groups, ports)| Maps {
                    table,
                    groups,
                    resolver: Resolver { links, neighbours, ports },
                });
                ($field, maps)
            }
        }
    )*};
}

served!(Ipv4: v4, Ipv6: v6);

impl<F: Layout> Maps<'_, F> {
    /// Returns whether there was room.
    fn write(&mut self, fib: &Fib<F>, net: F::Net, limit: usize) -> bool {
        let verdict = fib.verdict(net, self.resolver.links);
        self.table.set(net, verdict.as_ref(), (self.groups, &self.resolver), limit)
    }
}

impl Service {
    /// The changes that XDP, and the kernel, have yet to get.
    pub(super) fn backlogs(&self) -> (usize, usize) {
        let ((xdp4, kernel4), (xdp6, kernel6)) = (self.v4.fib.backlogs(), self.v6.fib.backlogs());
        let untaught =
            self.v4.fib.untaught() + self.v6.fib.untaught() + usize::from(self.learning.is_busy());
        (
            xdp4 + xdp6,
            kernel4
                + kernel6
                + untaught
                + self.writes_in_flight
                + usize::from(self.due.rereading || self.due.reread_again),
        )
    }

    /// Whether there is work that no event will prompt.
    pub(super) fn has_backlog(&self) -> bool {
        let (xdp, kernel) =
            (self.backlogs().0, self.v4.fib.backlogs().1 + self.v6.fib.backlogs().1);
        let is_working = self.phase.has_started() && self.due.lull.is_none();
        self.due.news || (is_working && (xdp > 0 || (kernel > 0 && self.can_write())))
    }

    /// Nothing is written during a reading, which could then not tell our routes from leftovers.
    fn can_write(&self) -> bool {
        self.writes_in_flight < BATCHES_IN_FLIGHT
            && !self.due.rereading
            && self.v4.fib.backlogs().0 + self.v6.fib.backlogs().0 < XDP_FIRST
    }

    /// Redirects the group of each plan that has changed. Its prefixes are looked at later.
    pub(super) fn follow_plans<F: Served>(&mut self) {
        let (forwarding, mut maps) = F::with_maps(self);
        let changed = forwarding.plans.take_changed();
        for plan in &changed {
            forwarding.fib.review(plan);
        }
        for plan in changed.into_iter().chain(forwarding.learned_plans.take_changed()) {
            if let Some(Maps { groups, resolver, .. }) = &mut maps {
                match &plan.effect().verdict {
                    Verdict::Forward(paths) => groups.redirect(&plan.owner, &paths.hops, resolver),
                    _ => groups.redirect(&plan.owner, &[], resolver),
                }
            }
        }
    }

    pub(super) fn feed_outputs(&mut self) {
        let changed = [self.feed_xdp::<Ipv4>(), self.feed_xdp::<Ipv6>()];
        self.wake_new_hops();
        if changed.contains(&true) {
            self.update_ports();
        }
        self.feed_kernel::<Ipv4>();
        self.feed_kernel::<Ipv6>();
    }

    /// Returns whether this changes whether XDP has the whole table.
    fn feed_xdp<F: Served>(&mut self) -> bool {
        let limit = self.settings.applied.max_routes;
        let is_lulled = self.due.lull.is_some();
        let (Forwarding { fib, to_xdp, to_kernel, .. }, maps) = F::with_maps(self);
        if let Some(net) = fib.latest.take() {
            to_xdp.start_unless_running(net);
            if fib.is_due_for_kernel(net) {
                to_kernel.start_unless_running(net);
            }
        }
        if !is_lulled {
            fib.advance_review(REVIEW_SLICE);
        }
        let Some(mut maps) = maps else {
            fib.skip_xdp();
            *to_xdp = Stopwatch::default();
            return false;
        };
        let (before, mut homeless) = ((maps.table.filled, maps.table.missing() == 0), Vec::new());
        for _ in 0..XDP_SLICE {
            if let Some(net) = fib.next_for_xdp() {
                let lacked = maps.table.lacks(net);
                homeless.extend((!maps.write(fib, net, limit) && !lacked).then(|| net.into()));
                continue;
            }
            maps.table.filled = true;
            if !maps.table.next_to_retry(limit).is_some_and(|net| maps.write(fib, net, limit)) {
                break;
            }
        }
        homeless.extend(maps.table.flush(maps.groups).into_iter().map(Into::into));
        let changed = before != (maps.table.filled, maps.table.missing() == 0);
        let timed = to_xdp.stop_unless(|net| fib.is_due_for_xdp(net));
        self.install_times.xdp.record(timed);
        self.reports.no_room_in_xdp.extend(homeless);
        changed
    }

    fn feed_kernel<F: Served>(&mut self) {
        let limit = if self.can_write() { KERNEL_BATCH } else { 0 };
        let Forwarding { fib, to_kernel, .. } = F::of_mut(self);
        let changes = fib.next_for_kernel(limit);
        let timed = to_kernel.stop_unless(|net| fib.is_due_for_kernel(net));
        if changes.is_empty() {
            return;
        }
        self.writes_in_flight += 1;
        self.tasks.after(
            self.writer.run(move |socket| routes::write(socket, &changes)),
            move |service, refusals| {
                service.writes_in_flight -= 1;
                service.install_times.kernel.record(timed);
                service
                    .kernel_refused::<F>(&refusals?.context("cannot write routes to the kernel")?);
                Ok(())
            },
        );
    }

    fn kernel_refused<F: Served>(&mut self, refusals: &[(IpNet, Refusal)]) {
        if let Some((net, refusal)) = refusals.first() {
            tracing::warn!(%net, others = refusals.len() - 1, "the kernel refused a route: {refusal}");
        }
        for (net, refusal) in refusals {
            if matches!(refusal.errno, libc::ENOMEM | libc::ENOBUFS | libc::ENOSPC) {
                self.reports.no_room_in_kernel.insert(*net);
            }
            if let Some(net) = F::net(*net) {
                F::of_mut(self).fib.refused(net);
            }
        }
    }
}
