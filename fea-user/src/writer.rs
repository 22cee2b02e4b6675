//! The kernel writer: a thread that mirrors the FIB's winners to the kernel, in batches.

use std::time::Instant;

use anyhow::Context;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use ipnet::IpNet;
use xrl_interfaces::Family;

use crate::fib::{Fib, Table};
use crate::kernel::socket::{NetlinkError, Socket};
use crate::kernel::worker::Worker;
use crate::kernel::{TableId, Version, route_write};
use crate::timing::{Histogram, Stopwatch};

const BATCH: usize = 2048;
/// With more than one, the thread has the next batch at hand when it finishes one.
const BATCHES_IN_FLIGHT: usize = 4;
/// While XDP is this far behind it gets the cores, and the kernel's routes gather for a cheap order.
/// A lower mark would also stop the writer, the slowest stage, at the pace of a BGP peer.
const XDP_FIRST: usize = 131_072;

/// The routes that the kernel has turned down.
pub(crate) type Refusals = Vec<(IpNet, NetlinkError)>;

/// A finished job, with the time at which the change that is being timed reached the FEA.
type Written = (anyhow::Result<Refusals>, Option<Instant>);

pub(crate) struct KernelWriter {
    worker: Worker<Socket>,
    in_flight: FuturesOrdered<LocalBoxFuture<'static, Written>>,
    stopwatch: Stopwatch,
    pub install_times: Histogram,
}

/// Removes our routes of one family, except for those in the table `spared`.
pub(crate) fn sweep(
    socket: &mut Socket,
    version: Version,
    spared: Option<TableId>,
) -> anyhow::Result<()> {
    let count = route_write::sweep(socket, version, spared).context("cannot remove our routes")?;
    if count > 0 {
        tracing::debug!("removed {count} {version} routes from the kernel");
    }
    Ok(())
}

impl KernelWriter {
    pub(crate) fn new(socket: Socket) -> std::io::Result<Self> {
        let (in_flight, stopwatch, install_times) = Default::default();
        Ok(Self {
            worker: Worker::spawn_low_priority("routes", socket)?,
            in_flight,
            stopwatch,
            install_times,
        })
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// Whether [`Self::feed`] would take any changes.
    pub(crate) fn has_room(&self, fib: &Fib) -> bool {
        self.in_flight() < BATCHES_IN_FLIGHT && fib.xdp_backlog() < XDP_FIRST
    }

    /// Times a change that has just reached the table, unless another is being timed.
    pub(crate) fn sample<F: Family>(&mut self, table: &Table<F>) {
        if let Some(net) = table.changes.latest.filter(|&net| table.is_queued_for_kernel(net)) {
            self.stopwatch.start_unless_running(net);
        }
    }

    /// Starts to write a batch of each family, if there is room.
    pub(crate) fn feed(&mut self, fib: &mut Fib) {
        if self.has_room(fib) {
            self.write_batch(&mut fib.v4);
        }
        if self.has_room(fib) {
            self.write_batch(&mut fib.v6);
        }
    }

    fn write_batch<F: Family>(&mut self, table: &mut Table<F>) {
        let changes = table.next_for_kernel(BATCH);
        let timed = self.stopwatch.stop_unless::<F>(|net| table.is_queued_for_kernel(net));
        if !changes.is_empty() {
            self.start(timed, move |socket| {
                route_write::write(socket, &changes).context("cannot write routes to the kernel")
            });
        }
    }

    /// Starts to remove all our routes of one family.
    pub(crate) fn start_sweep(&mut self, version: Version) {
        self.start(None, move |socket| sweep(socket, version, None).map(|()| Refusals::new()));
    }

    fn start(
        &mut self,
        timed: Option<Instant>,
        job: impl FnOnce(&mut Socket) -> anyhow::Result<Refusals> + Send + 'static,
    ) {
        let written = self.worker.run(job).map(move |result| (result.flatten(), timed));
        self.in_flight.push_back(written.boxed_local());
    }

    /// Runs a job after the writes so far, on the socket whose changes the kernel reader does not hear.
    pub(crate) fn run<T, J>(&self, job: J) -> impl Future<Output = anyhow::Result<T>> + use<T, J>
    where
        T: Send + 'static,
        J: FnOnce(&mut Socket) -> anyhow::Result<T> + Send + 'static,
    {
        self.worker.run(job).map(Result::flatten)
    }

    /// Waits until a batch has been written. It is safe to use in `select!`.
    pub(crate) async fn next(&mut self) -> anyhow::Result<Refusals> {
        let Some((refusals, timed)) = self.in_flight.next().await else {
            return std::future::pending().await;
        };
        self.install_times.record(timed);
        if let Ok([(net, error), others @ ..]) = refusals.as_deref() {
            tracing::warn!(%net, others = others.len(), "the kernel refused a route: {error}");
        }
        refusals
    }
}

#[cfg(test)]
mod tests;
