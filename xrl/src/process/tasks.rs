//! Work that goes on in the background and then needs the process's state.

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::oneshot;

use crate::{Error, Reply};

/// Something to do to state `S`. An error ends the process.
pub type Work<S> = Box<dyn FnOnce(&mut S) -> anyhow::Result<()>>;

/// Lets a handler wait for something without sharing the state that the event loop owns.
pub struct Tasks<S>(FuturesUnordered<LocalBoxFuture<'static, Work<S>>>);

impl<S> Default for Tasks<S> {
    fn default() -> Self {
        Self(FuturesUnordered::new())
    }
}

impl<S: 'static> Tasks<S> {
    /// Has `then` run on the state when `job` is done.
    pub fn after<T: 'static>(
        &self,
        job: impl Future<Output = T> + 'static,
        then: impl FnOnce(&mut S, T) -> anyhow::Result<()> + 'static,
    ) {
        let work = job.map(|result| -> Work<S> { Box::new(|state| then(state, result)) });
        self.0.push(work.boxed_local());
    }

    /// Answers a call with what `then` makes of the result of `job`.
    pub fn reply_after<T: 'static, R: 'static>(
        &self,
        job: impl Future<Output = T> + 'static,
        then: impl FnOnce(&mut S, T) -> Result<R, Error> + 'static,
    ) -> Reply<R> {
        let (sender, answer) = oneshot::channel();
        self.after(job, |state, result| {
            drop(sender.send(then(state, result)));
            Ok(())
        });
        crate::later(async { answer.await.map_err(|_| Error::failed("the target is stopping"))? })
    }

    /// Drives the jobs until one is done. The event loop runs what this returns. Safe in `select!`.
    pub async fn next(&mut self) -> Work<S> {
        match self.0.next().await {
            Some(work) => work,
            None => std::future::pending().await,
        }
    }
}
