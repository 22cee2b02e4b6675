//! What the tracer sees of the candidates: other namespaces' devices on them, and lost frames.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::Instant;

use fea_ebpf::tracing::DeviceState;

use super::candidate::Candidate;
use super::losses::{Cause, Losses};
use super::port::Port;
use crate::kernel::IfIndex;
use crate::kernel::link_conditions::POLLED_LINKS;
use crate::xdp::tracer::Tracer;

const NO_TRACER: &str = "lost frames and other namespaces' upper devices go unnoticed";

#[derive(Default)]
pub(crate) struct Watch {
    /// The tracer, or why it cannot be loaded. It is loaded when there first is a candidate.
    tracer: Option<Result<Tracer, String>>,
    /// What the last decisions about each interface rested on.
    candidates: BTreeMap<IfIndex, Candidate>,
    /// The last candidate that has been polled.
    polled: IfIndex,
    losses: Losses,
    /// The ports that have kept refusing frames. XDP sends them none until they change.
    refusing: BTreeMap<IfIndex, Cause>,
}

/// Only a veth has a peer, so the rest of another device's reading is noise.
fn inspect(tracer: &mut Tracer, one: &Candidate) -> Option<DeviceState> {
    let state @ DeviceState { uppers, has_rx_handler, .. } = tracer.inspect(one.link.index)?;
    Some(if Port(one).is_veth() {
        state
    } else {
        DeviceState { uppers, has_rx_handler, ..DeviceState::default() }
    })
}

impl Watch {
    /// Says why lost frames are not counted, if they are not.
    pub(crate) fn warning(&self) -> Option<String> {
        Some(format!("{NO_TRACER}: {}", self.tracer.as_ref()?.as_ref().err()?))
    }

    /// The lost frames, up to this moment.
    pub(crate) fn read_losses(&mut self) -> &mut Losses {
        if let Some(Ok(tracer)) = &self.tracer {
            match tracer.losses() {
                Ok(reading) => self.losses.record(reading, Instant::now()),
                Err(error) => tracing::warn!(%error, "cannot read the counts of lost frames"),
            }
        }
        &mut self.losses
    }

    /// Why a port is sent no frames, if it has kept refusing them.
    pub(super) fn refusal(&self, port: IfIndex) -> Option<Cause> {
        self.refusing.get(&port).copied()
    }

    pub(super) fn forget_failures(&mut self) {
        self.refusing.clear();
        if self.tracer.take_if(|tracer| tracer.is_err()).is_some() {
            self.candidates.clear();
        }
    }

    /// Loads the tracer, unless that has been tried.
    pub(super) fn load_tracer(&mut self) -> Option<&mut Tracer> {
        let load = || {
            let loaded = Tracer::load().map_err(|error| format!("{error:#}"));
            loaded.inspect_err(|error| tracing::warn!("{NO_TRACER}: {error}"))
        };
        self.tracer.get_or_insert_with(load).as_mut().ok()
    }

    /// Fills in what the tracer sees. A candidate that has changed is looked at again, and gets
    /// another chance to take frames.
    pub(super) fn trace(&mut self, candidates: &mut BTreeMap<IfIndex, Candidate>) {
        self.tracer.take_if(|_| candidates.is_empty());
        self.candidates.retain(|index, _| candidates.contains_key(index));
        self.refusing.retain(|index, _| candidates.contains_key(index));
        self.losses.retain(|index| candidates.contains_key(&index));

        for (&index, one) in candidates {
            let known = self.candidates.get(&index);
            one.traced = known.and_then(|known| known.traced);
            if known != Some(one) {
                one.traced = self.load_tracer().and_then(|tracer| inspect(tracer, one));
                self.candidates.insert(index, one.clone());
                self.refusing.remove(&index);
                self.losses.excuse(index);
            }
        }
    }

    /// Looks at what nothing announces. Returns whether the decisions must be made again.
    pub(super) fn poll(&mut self) -> bool {
        let refusing = self.read_losses().take_refusing();
        let has_refusals = !refusing.is_empty();
        for (index, cause) in refusing {
            if let Some(one) = self.candidates.get(&index)
                && self.refusing.insert(index, cause).is_none()
            {
                tracing::warn!(%cause, "{} keeps refusing frames, so XDP sends it no more", one.link.name);
            }
        }
        self.poll_devices() || has_refusals
    }

    /// Inspects the next few candidates, and forgets those that have changed.
    fn poll_devices(&mut self) -> bool {
        let Some(Ok(tracer)) = &mut self.tracer else { return false };
        let later = self.candidates.range((Bound::Excluded(self.polled), Bound::Unbounded));
        let mut changed = Vec::new();
        for (&index, one) in later.chain(self.candidates.range(..=self.polled)).take(POLLED_LINKS) {
            self.polled = index;
            changed.extend((inspect(tracer, one) != one.traced).then_some(index));
        }
        for index in &changed {
            self.candidates.remove(index);
        }
        !changed.is_empty()
    }
}
