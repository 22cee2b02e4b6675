//! Copies of the frames that the XDP program sees: captures for `monitor traffic`, and sFlow.

pub(crate) mod capture;
pub(crate) mod filter;
pub(crate) mod sflow;

use futures_util::future::{LocalBoxFuture, OptionFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use xrl::Router;

use capture::Captures;
use sflow::{Agent, Reading, SflowSettings};

use crate::dataplane::Dataplane;
use crate::interfaces::Interfaces;
use crate::kernel::link::Links;
use crate::xdp::samples::Selection;

pub(crate) enum SamplingEvent {
    Sflow(Reading),
    /// The Finder has answered a request to watch a reader, which is named if it is not registered.
    Watched {
        unknown: Option<String>,
    },
}

#[derive(Default)]
pub(crate) struct Sampling {
    pub captures: Captures,
    /// The settings that the next `apply` puts into effect, or nothing if sFlow is to be off.
    pub requested: Option<SflowSettings>,
    pub sflow: Option<Agent>,
    watches: FuturesUnordered<LocalBoxFuture<'static, Option<String>>>,
}

impl Sampling {
    /// Tells the data plane which frames are wanted now.
    pub(crate) fn select(&self, dataplane: &mut Dataplane) {
        dataplane.select_samples(Selection {
            rates: self.sflow.as_ref().map(Agent::rates).unwrap_or_default(),
            filter: self.captures.common_filter(),
            interfaces: self.captures.interfaces(),
        });
    }

    pub(crate) fn follow_interfaces(
        &mut self,
        interfaces: &Interfaces,
        links: &Links,
        dataplane: &mut Dataplane,
    ) {
        if let Some(agent) = &mut self.sflow {
            agent.follow_interfaces(&interfaces.devices(links), links);
        }
        self.select(dataplane);
    }

    /// Has a capture end if its reader is not registered. The event loop hears of a later death.
    pub(crate) fn watch(&mut self, router: &Router, reader: &str) {
        let (watch, reader) = (router.watch_instance(reader), reader.to_owned());
        self.watches.push(async { watch.await.err().map(|_| reader) }.boxed_local());
    }

    pub(crate) fn stop_capture(&mut self, reader: &str, dataplane: &mut Dataplane) {
        if self.captures.stop(reader) {
            self.select(dataplane);
        }
    }

    /// Waits until there is something to do. It is safe to use in `select!`.
    pub(crate) async fn next(&mut self) -> SamplingEvent {
        tokio::select! {
            Some(reading) = OptionFuture::from(self.sflow.as_mut().map(Agent::next)) => {
                SamplingEvent::Sflow(reading)
            }
            Some(unknown) = self.watches.next() => SamplingEvent::Watched { unknown },
            else => std::future::pending().await,
        }
    }

    pub(crate) fn follow(
        &mut self,
        event: SamplingEvent,
        dataplane: &mut Dataplane,
        links: &Links,
    ) {
        match (event, &mut self.sflow) {
            (SamplingEvent::Sflow(reading), Some(agent)) => {
                agent.export(reading, dataplane, links);
            }
            (SamplingEvent::Watched { unknown: Some(reader) }, _) => {
                self.stop_capture(&reader, dataplane);
            }
            _ => {}
        }
    }
}
