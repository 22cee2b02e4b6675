//! The event loop. It owns the parts, and only passes messages between them.
//!
//! ```text
//! KernelReader ─► KernelCache ─┐         ┌─► Dataplane (XDP maps)
//!                  Interfaces ─┼─► Fib ──┼─► KernelWriter (netlink)
//!           the RIB's batches ─┘         └─► RibClient, FibClients
//! ```

mod dispatch;
mod firewall_control;
mod lifecycle;

use std::time::Duration;

use anyhow::Context;
use futures_util::future::OptionFuture;
use tokio::time::{Interval, MissedTickBehavior};
use xrl::process::Tasks;
use xrl::{Instance, Router};

use crate::audit::check::Auditor;
use crate::audit::comparison::{Comparison, Repair};
use crate::cache::{Change, KernelCache};
use crate::dataplane::{Dataplane, Inputs};
use crate::fib::{Fib, InterfaceState, SyncState};
use crate::filter::Filters;
use crate::firewall::Firewall;
use crate::forwarding::ForwardingSwitches;
use crate::handlers::routes::RouteTransactions;
use crate::interfaces::Interfaces;
use crate::io::Io;
use crate::kernel::conditions::Conditions;
use crate::kernel::event::KernelEvent;
use crate::kernel::link_conditions::Extent;
use crate::kernel::reader::{KernelReader, Reading, Snapshot};
use crate::kernel::socket::Socket;
use crate::phase::Phase;
use crate::rib::fib_clients::FibClients;
use crate::rib::{RIB, RibClient};
use crate::sampling::Sampling;
use crate::settings::Settings;
use crate::virtual_routers::VirtualRouters;
use crate::writer::{KernelWriter, Refusals};

/// How often we look at what the kernel does not announce, and wake dormant neighbours.
const TICK: Duration = Duration::from_millis(500);

pub(crate) struct Fea {
    router: Router,
    phase: Phase,
    settings: Settings,
    forwarding: ForwardingSwitches,

    reader: KernelReader,
    cache: KernelCache,
    interfaces: Interfaces,
    route_transactions: RouteTransactions,
    fib: Fib,
    filters: Filters,

    dataplane: Dataplane,
    writer: KernelWriter,
    rib: RibClient,
    fib_clients: FibClients,

    sampling: Sampling,
    auditor: Auditor,
    comparison: Comparison,
    io: Io,
    virtual_routers: VirtualRouters,
    firewall: Firewall,

    /// The steps of starting and of applying settings that are waiting for a thread.
    tasks: Tasks<Self>,
    ticks: Interval,
}

impl Fea {
    pub(crate) async fn start(router: Router) -> anyhow::Result<Box<Self>> {
        router.watch_class(RIB).await?;
        let socket = Socket::route().context("cannot open a netlink socket")?;
        let (reader, snapshot) = KernelReader::open(socket.port).await?;
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);

        let mut fea = Box::new(Self {
            phase: Phase::start(),
            settings: Settings::default(),
            forwarding: ForwardingSwitches::load(),
            reader,
            cache: KernelCache::default(),
            interfaces: Interfaces::new(router.clone())?,
            route_transactions: RouteTransactions::default(),
            fib: Fib::default(),
            filters: Filters::new()?,
            dataplane: Dataplane::new()?,
            writer: KernelWriter::new(socket)?,
            rib: RibClient::new(router.clone()),
            fib_clients: FibClients::new(router.clone()),
            sampling: Sampling::default(),
            auditor: Auditor::new()?,
            comparison: Comparison::new()?,
            io: Io::new(router.clone()),
            virtual_routers: VirtualRouters::new(router.clone())?,
            firewall: Firewall::new().context("cannot reach nftables")?,
            tasks: Tasks::default(),
            ticks,
            router,
        });
        fea.follow_snapshot(snapshot);
        Ok(fea)
    }

    /// Waits until a part has something, and hands that on. It is safe to use in `select!`.
    pub(crate) async fn wait(&mut self) -> anyhow::Result<()> {
        let (has_work, is_listening) = (self.has_work(), self.is_listening());
        let hold_down = OptionFuture::from(
            self.fib.held_until().map(|until| tokio::time::sleep_until(until.into())),
        );
        tokio::select! {
            reading = self.reader.next(), if is_listening => match reading? {
                Reading::Notifications => {}
                Reading::Conditions(conditions) => self.set_conditions(conditions),
                Reading::Snapshot(snapshot) => self.follow_snapshot(snapshot),
            },
            finished = self.interfaces.finish_commit() => {
                finished?;
                // The caller's next call must find the consequences in place.
                self.reader.expect_events();
            }
            refusals = self.writer.next() => self.follow_refusals(refusals?),
            overruled = self.rib.next() => overruled.into_iter().for_each(|net| self.fib.overrule(net)),
            listed = self.comparison.next() => {
                self.reader.expect_events();
                if let Err(error) = listed {
                    tracing::warn!("cannot compare our state with the kernel's: {error:#}");
                    self.comparison.abandon(&mut self.fib);
                }
            }
            event = self.sampling.next() => {
                self.sampling.follow(event, &mut self.dataplane, self.cache.links());
            }
            followed = self.filters.next() => followed?,
            ready = self.auditor.next() => ready?,
            () = self.fib_clients.next() => {}
            () = self.firewall.guard() => {}
            step = self.tasks.next() => step(self)?,
            _ = self.ticks.tick() => self.tick(),
            Some(()) = hold_down => {}
            () = tokio::task::yield_now(), if has_work => {}
        }
        Ok(())
    }

    /// Moves whatever has changed downstream, or a slice of it.
    pub(crate) fn advance(&mut self) -> anyhow::Result<()> {
        if self.is_listening() {
            for event in self.reader.take_events()? {
                self.follow_event(event);
            }
        }
        self.follow_interfaces();
        self.advance_lifecycle();
        self.dataplane.follow_filters(self.filters.demands());

        self.dataplane.follow_groups(&mut self.fib, &self.cache);
        self.fib.advance_rescans();
        if self.phase.has_started() {
            self.feed_outputs();
            self.advance_comparison();
        }

        self.filters.advance(self.dataplane.take_filter_maps());
        self.reader.read_conditions_if_due(|| self.interfaces.devices(self.cache.links()));
        if self.is_listening() && self.writer.in_flight() == 0 {
            self.reader.resync_if_due(self.phase.has_started());
        }
        Ok(())
    }

    /// Events wait in their socket while an earlier run's routes are read, since they may concern those.
    fn is_listening(&self) -> bool {
        self.phase != Phase::Inheriting
    }

    /// Whether there is work that no event will prompt.
    fn has_work(&self) -> bool {
        let can_write = self.fib.kernel_backlog() > 0
            && self.writer.has_room(&self.fib)
            && !self.reader.holds_writes();
        let has_backlog =
            self.fib.held_until().is_none() && (self.fib.xdp_backlog() > 0 || can_write);
        (self.phase.has_started() && has_backlog)
            || (self.comparison.is_comparing() && self.is_calm())
    }

    /// Whether the FIB and XDP have all that the kernel has announced.
    fn is_calm(&self) -> bool {
        self.reader.is_up_to_date() && self.fib.xdp_backlog() == 0
    }

    /// How much the kernel, and the RIB of what is learned from it, have yet to get.
    fn kernel_backlog(&self) -> usize {
        let jobs = [self.rib.is_sending_routes(), self.reader.is_resync_pending()].map(usize::from);
        self.fib.kernel_backlog()
            + self.fib.rib_backlog()
            + self.writer.in_flight()
            + jobs.iter().sum::<usize>()
    }

    fn follow_snapshot(&mut self, snapshot: Snapshot) {
        self.comparison.abandon(&mut self.fib);
        if snapshot.disturbed {
            self.comparison.hasten();
        }
        for event in snapshot.into_events() {
            self.follow_event(event);
        }
    }

    fn follow_event(&mut self, event: KernelEvent) {
        for change in self.cache.apply(event) {
            match &change {
                Change::Links => self.interfaces.links_changed(),
                Change::LinkUp(name) => self.interfaces.link_came_up(name),
                Change::Neighbour(key) => self.dataplane.follow_neighbour(*key, &self.cache),
                _ => {}
            }
            match self.fib.follow(&change, &self.cache, self.interfaces.config()) {
                SyncState::InSync => {}
                SyncState::NeedsComparison => self.comparison.hasten(),
                SyncState::NeedsResync => self.reader.request_resync(),
            }
        }
    }

    fn follow_interfaces(&mut self) {
        self.interfaces.refresh();
        let links = self.cache.links();
        if self.interfaces.update_tree(links) {
            self.fib.follow_interfaces(InterfaceState { config: self.interfaces.config(), links });
            self.sampling.follow_interfaces(&self.interfaces, links, &mut self.dataplane);
            self.io.set_tree(self.interfaces.tree());
            self.filters.follow(&self.cache);
            self.dataplane.request_update();
            self.reader.request_conditions(Extent::All);
        }
    }

    fn set_conditions(&mut self, conditions: Conditions) {
        if self.cache.set_conditions(conditions) {
            self.filters.follow(&self.cache);
            self.dataplane.request_update();
        }
    }

    fn follow_refusals(&mut self, refusals: Refusals) {
        for (net, error) in refusals {
            if matches!(error.errno, libc::ENOMEM | libc::ENOBUFS | libc::ENOSPC) {
                self.rib.no_room.in_kernel.insert(net);
            }
            self.fib.refused(net);
        }
    }

    /// The data plane, with all that it needs to work.
    fn dataplane_with_inputs(&mut self) -> (&mut Dataplane, &mut Fib, Inputs<'_>) {
        let inputs = Inputs {
            cache: &self.cache,
            interfaces: &self.interfaces,
            is_retained: self.settings.is_retained(),
            has_stopped: self.phase == Phase::Stopped,
            has_lost_events: self.reader.has_lost_events(),
        };
        (&mut self.dataplane, &mut self.fib, inputs)
    }

    fn feed_outputs(&mut self) {
        self.writer.sample(&self.fib.v4);
        self.writer.sample(&self.fib.v6);
        let (dataplane, fib, inputs) = self.dataplane_with_inputs();
        let without_room = dataplane.advance(fib, inputs);
        self.rib.no_room.in_xdp.extend(without_room);

        if !self.reader.holds_writes() {
            self.writer.feed(&mut self.fib);
        }
        self.rib.send_reports(&mut self.fib);
        // XDP comes first. What the RIB has yet to hear coalesces meanwhile.
        if self.is_calm() {
            self.rib.send_learned_routes(&mut self.fib);
        }
        self.fib_clients.feed(&mut self.fib, self.cache.links());
    }

    fn advance_comparison(&mut self) {
        if !self.is_calm() {
            return;
        }
        if self.kernel_backlog() == 0 {
            self.comparison.begin_if_due(&mut self.fib);
        }
        if let Some(Repair { needs_resync, prefixes, routes }) =
            self.comparison.compare_slice(&mut self.fib, &self.cache)
        {
            if needs_resync {
                self.reader.request_resync();
            }
            for net in prefixes {
                self.fib.reset_prefix(net);
            }
            for route in routes {
                self.follow_event(KernelEvent::RouteAdded { route, replaces: false });
            }
        }
    }

    fn tick(&mut self) {
        self.phase.end_wait_if_quiet();
        self.interfaces.expire_transactions();
        self.route_transactions.expire();
        self.firewall.tick();
        self.auditor.end_abandoned();
        self.reader.request_conditions(Extent::Turn);
        self.filters.tick();
        self.dataplane.tick(&self.cache);
        self.repair_settings();
    }

    /// Puts back what is configured, where another program has changed it.
    fn repair_settings(&mut self) {
        if self.interfaces.config().tolerates_changes || self.phase == Phase::Stopped {
            return;
        }
        self.forwarding.repair();
        if !self.reader.has_lost_events() {
            let Self { interfaces, dataplane, cache, .. } = self;
            interfaces.repair(cache.links(), |resized| dataplane.make_way_for_mtu(resized, cache));
        }
    }

    pub(crate) fn target_born(&mut self, instance: &Instance) {
        if instance.class == RIB {
            self.rib.rib_started(&mut self.fib);
        }
    }

    pub(crate) fn target_died(&mut self, instance: &Instance) {
        if instance.class == RIB {
            self.rib_died();
        }
        self.sampling.stop_capture(&instance.name, &mut self.dataplane);
        self.interfaces.forget_mirror(instance);
        self.fib_clients.forget(instance);
        self.io.forget(instance);
        self.virtual_routers.forget(instance);
    }
}
