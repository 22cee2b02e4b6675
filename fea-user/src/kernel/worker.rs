//! A thread for work that blocks, so that XRLs and keepalives never wait for the kernel.

use std::sync::mpsc;

use anyhow::Context;
use tokio::sync::oneshot;

type Job<S> = Box<dyn FnOnce(&mut S) + Send>;

/// Runs jobs in order on state `S`. Callers bound the queue by waiting for their jobs.
pub(crate) struct Worker<S>(mpsc::Sender<Job<S>>);

impl<S: Send + 'static> Worker<S> {
    pub(crate) fn spawn(name: &str, mut state: S) -> std::io::Result<Self> {
        let (sender, jobs) = mpsc::channel::<Job<S>>();
        let work = move || jobs.into_iter().for_each(|job| job(&mut state));
        std::thread::Builder::new().name(name.to_owned()).spawn(work)?;
        Ok(Self(sender))
    }

    /// Spawns a worker that yields to the event loop when cores are few.
    pub(crate) fn spawn_low_priority(name: &str, state: S) -> std::io::Result<Self> {
        const NICENESS: i32 = 5;
        let worker = Self::spawn(name, state)?;
        // On Linux this affects the calling thread alone.
        drop(worker.run(|_| rustix::process::nice(NICENESS)));
        Ok(worker)
    }

    /// Queues a job at once. The future only fetches its result.
    pub(crate) fn run<T: Send + 'static, J: FnOnce(&mut S) -> T + Send + 'static>(
        &self,
        job: J,
    ) -> impl Future<Output = anyhow::Result<T>> + use<S, T, J> {
        let (sender, result) = oneshot::channel();
        // If the thread has gone, so has `sender`, and the future says so.
        drop(self.0.send(Box::new(move |state| drop(sender.send(job(state))))));
        async { result.await.context("a worker thread has stopped") }
    }
}
