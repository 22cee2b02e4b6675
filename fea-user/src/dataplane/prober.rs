//! Keeping the fast path's neighbours resolved, though the kernel sees none of their traffic.

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use crate::cache::KernelCache;
use crate::fib::NextHop;
use crate::kernel::link::Link;
use crate::kernel::neighbour::{self, NeighbourKey};
use crate::kernel::socket::Socket;
use crate::kernel::worker::Worker;
use crate::xdp::Resolver;
use crate::xdp::fast_path::FastPath;

pub(super) struct Prober {
    worker: Worker<Socket>,
    last_job: Option<LocalBoxFuture<'static, ()>>,
}

impl Prober {
    pub(super) fn new() -> std::io::Result<Self> {
        Ok(Self { worker: Worker::spawn("neighbours", Socket::route()?)?, last_job: None })
    }

    /// Probes the next hops that are new in the maps.
    pub(super) fn probe_new(&mut self, fast_path: &mut FastPath, cache: &KernelCache) {
        let new = fast_path.groups.take_new_hops();
        self.probe(new.iter(), fast_path, cache);
    }

    /// Probes all next hops, unless the thread is stuck and more jobs would only pile up.
    pub(super) fn probe_all(&mut self, fast_path: &FastPath, cache: &KernelCache) {
        self.last_job.take_if(|job| job.now_or_never().is_some());
        if self.last_job.is_none() {
            self.probe(fast_path.groups.hops(), fast_path, cache);
        }
    }

    /// Has the kernel resolve or confirm those that it would not by itself.
    fn probe<'a>(
        &mut self,
        hops: impl Iterator<Item = &'a NextHop>,
        fast_path: &FastPath,
        cache: &KernelCache,
    ) {
        let is_due = |key: &NeighbourKey| {
            cache.neighbours().get(key).is_none_or(|neighbour| neighbour.dormant)
                && cache.links().get(key.0).is_some_and(Link::has_carrier)
                && fast_path.interfaces.slot(key.0).is_some()
        };
        let resolver = Resolver::new(cache, &fast_path.interfaces);
        let needed = hops.filter(|hop| fast_path.groups.take_need(hop));
        let due: Vec<_> = needed.filter_map(|hop| resolver.key(hop)).filter(is_due).collect();
        if due.is_empty() {
            return;
        }

        let job = self.worker.run(move |socket| {
            if let Err(error) = neighbour::probe(socket, &due) {
                tracing::warn!(%error, "cannot have neighbours resolved");
            }
        });
        self.last_job = Some(job.map(drop).boxed_local());
    }
}
