//! One level's link-state database.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use kit::Timer;

use crate::wire::{Header, LspFlags, LspId, LspSummary, NodeId, Pdu, SystemId, Tlvs};

/// The most LSPs of one level that are taken from other routers.
pub(crate) const MAX_LSPS: usize = 65_536;
/// How long a purge is kept.
const ZERO_AGE_LIFETIME: Duration = Duration::from_mins(1);
/// The database is searched for expired LSPs at most this often.
const AGING_GRANULARITY: Duration = Duration::from_secs(1);

pub(crate) struct Lsp {
    /// Its lifetime is the one that it had when it was installed.
    summary: LspSummary,
    pub flags: LspFlags,
    pub tlvs: Tlvs,
    bytes: Vec<u8>,
    pub installed: Instant,
    /// Whether this process has made this instance.
    pub is_originated: bool,
}

impl Lsp {
    pub(crate) fn new(pdu: Pdu, is_originated: bool, now: Instant) -> Option<Self> {
        let Header::Lsp { summary, flags, .. } = pdu.header else { return None };
        let tlvs = if summary.is_purge() { Tlvs::default() } else { pdu.tlvs };
        Some(Self { summary, flags, tlvs, bytes: pdu.bytes, installed: now, is_originated })
    }

    pub(crate) fn is_purge(&self) -> bool {
        self.summary.is_purge()
    }

    /// The summary as of now. Only a real purge has a lifetime of 0.
    pub(crate) fn summary(&self, now: Instant) -> LspSummary {
        let elapsed = u16::try_from((now - self.installed).as_secs()).unwrap_or(u16::MAX);
        let lifetime = self.summary.lifetime.saturating_sub(elapsed).max((!self.is_purge()).into());
        LspSummary { lifetime, ..self.summary }
    }

    /// The PDU as it is sent now.
    pub(crate) fn pdu(&self, now: Instant) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        Pdu::set_lifetime(&mut bytes, self.summary(now).lifetime);
        bytes
    }

    pub(crate) fn length(&self) -> usize {
        self.bytes.len()
    }

    /// When a purge is removed, our own LSP is refreshed, or another router's has expired.
    pub(crate) fn due(&self) -> Instant {
        let lifetime = Duration::from_secs(self.summary.lifetime.into());
        self.installed
            + if self.is_purge() {
                ZERO_AGE_LIFETIME
            } else if self.is_originated {
                lifetime * 3 / 4
            } else {
                lifetime
            }
    }
}

#[derive(Default)]
pub(crate) struct Database {
    pub lsps: BTreeMap<LspId, Lsp>,
    /// Another router's LSP has new contents.
    pub has_changed: bool,
    pub aging: Timer,
}

impl Database {
    pub(crate) fn install(&mut self, lsp: Lsp) {
        let old = self.lsps.get(&lsp.summary.id).filter(|old| !old.is_purge());
        let is_same = old.map_or(lsp.is_purge(), |old| {
            !lsp.is_purge() && (old.flags, &old.tlvs) == (lsp.flags, &lsp.tlvs)
        });
        // Our own links are read from the circuits, but not those of our pseudonodes.
        let is_our_system =
            lsp.is_originated && lsp.summary.id.node.pseudonode == 0 && !lsp.is_purge();
        self.has_changed |= !is_same && !is_our_system;
        self.aging.no_later_than(lsp.due());
        self.lsps.insert(lsp.summary.id, lsp);
    }

    /// A node's first fragment, without which the others do not count.
    pub(crate) fn first_fragment(&self, node: NodeId) -> Option<&Lsp> {
        self.lsps.get(&node.fragment(0)).filter(|lsp| !lsp.is_purge())
    }

    pub(crate) fn fragments(&self, node: NodeId) -> impl Iterator<Item = &Tlvs> {
        self.lsps.range(node.fragment(0)..=node.fragment(u8::MAX)).map(|(_, lsp)| &lsp.tlvs)
    }

    /// The LSPs of a system and its pseudonodes.
    pub(crate) fn of_system(&self, system: SystemId) -> impl Iterator<Item = LspId> {
        let [first, last] =
            [0, u8::MAX].map(|end| NodeId { system, pseudonode: end }.fragment(end));
        self.lsps.range(first..=last).map(|(&id, _)| id)
    }

    pub(crate) fn hostname(&self, system: SystemId) -> Option<&str> {
        self.fragments(system.into()).find_map(|tlvs| tlvs.hostname.as_deref())
    }

    pub(crate) fn take_due(&mut self, now: Instant) -> Vec<LspId> {
        if !self.aging.fires(now) {
            return Vec::new();
        }
        let next = self.lsps.values().map(Lsp::due).min();
        self.aging =
            next.map(|next| Timer::at(next.max(now + AGING_GRANULARITY))).unwrap_or_default();
        self.lsps.iter().filter(|(_, lsp)| lsp.due() <= now).map(|(&id, _)| id).collect()
    }
}
