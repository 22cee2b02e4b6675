//! The speaker as an XRL target with sockets.

mod configure;
mod draft;
mod network;
mod query;
mod rib;
mod sockets;

use std::time::{Duration, Instant};

use futures_util::future::OptionFuture;
use xrl::Router;
use xrl::process::{Tasks, Work};

use crate::speaker::Speaker;
use crate::wire::Cease;
use draft::Draft;
use network::Network;
use rib::Rib;

/// How long a stopping process waits for the RIB.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub(crate) struct Service {
    router: Router,
    speaker: Speaker,
    network: Network,
    /// The configuration as it arrives.
    draft: Draft,
    is_configured: bool,
    rib: Option<Rib>,
    tasks: Tasks<Self>,
}

impl Service {
    pub(crate) async fn start(router: Router) -> anyhow::Result<Self> {
        router.watch_class(rib::CLASS).await?;
        let seed = u64::from_str_radix(&xrl::random_key()?[..16], 16)?;
        Ok(Self {
            router,
            speaker: Speaker::new(Instant::now(), seed),
            network: Network::new(),
            draft: Draft::default(),
            is_configured: false,
            rib: None,
            tasks: Tasks::default(),
        })
    }

    /// Waits until there is something to do. Safe to use in `select!`.
    pub(crate) async fn next_work(&mut self) -> Work<Self> {
        let timer = OptionFuture::from(self.speaker.deadline().map(async |at| {
            if at <= Instant::now() {
                tokio::task::yield_now().await;
            } else {
                tokio::time::sleep_until(at.into()).await;
            }
        }));
        tokio::select! {
            work = self.tasks.next() => work,
            news = self.network.next() => Box::new(|service| {
                service.speaker.handle_tcp(news, Instant::now());
                Ok(())
            }),
            Some(()) = timer => Box::new(|_| Ok(())),
        }
    }

    /// Does what the last event has made necessary, or a slice of it.
    pub(crate) fn advance(&mut self) {
        self.speaker.advance(Instant::now());
        self.pass_orders();
        self.feed_rib();
    }

    fn pass_orders(&mut self) {
        for order in self.speaker.take_commands() {
            self.network.obey(order);
        }
    }

    pub(crate) async fn stop(mut self) {
        let is_for_good = self.draft.speaker.is_none();
        self.speaker.stop(match (is_for_good, self.speaker.can_restart()) {
            (true, _) => Some(Cease::Deconfigured),
            (false, true) => None,
            (false, false) => Some(Cease::Shutdown),
        });
        self.pass_orders();
        if let Some(rib) = self.rib.as_ref().filter(|_| is_for_good && self.is_configured) {
            // Otherwise the RIB may retain our routes for a successor.
            drop(tokio::time::timeout(LAST_WORDS, rib.remove_tables(&self.router)).await);
        }
        self.network.drain().await;
    }
}
