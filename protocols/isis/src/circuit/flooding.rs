//! Sending LSPs and sequence number PDUs on a circuit (ISO 10589, section 7.3.15).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use kit::drops::PacketError;
use kit::{Context, Timer};

use super::Circuit;
use crate::config::Config;
use crate::database::{Database, MAX_LSPS};
use crate::wire::{self, Element, Header, Level, LspId, LspSummary, authentication};

/// Up to this many LSPs are sent, and then there is a pause.
const BURST_PDUS: usize = 16;
const BURST_PAUSE: Duration = Duration::from_millis(5);
const RETRANSMISSION_INTERVAL: Duration = Duration::from_secs(5);
/// How long an acknowledgment or a request waits for others to share its PDU.
const PSNP_DELAY: Duration = Duration::from_millis(20);
const CSNP_INTERVAL: Duration = Duration::from_secs(10);
/// After a new adjacency, the first CSNP waits for the hello that brings up the other end.
const CSNP_DELAY: Duration = Duration::from_millis(50);
const ENTRIES_PER_TLV: usize = 15;

/// What one circuit owes its neighbours of one level.
#[derive(Default)]
pub(crate) struct Flooding {
    /// The LSPs whose `SRMflag` is set, and that are to be sent now.
    to_send: BTreeSet<LspId>,
    /// Those that have been sent on a point-to-point link, each with when it is sent again.
    unacknowledged: BTreeMap<LspId, Instant>,
    /// The entries for the next PSNP, which are the `SSNflag`s.
    to_list: BTreeMap<LspId, LspSummary>,
    pacing: Timer,
    retransmission: Timer,
    psnp: Timer,
    csnp: Timer,
    is_first_csnp: bool,
}

impl Flooding {
    pub(crate) fn send(&mut self, id: LspId) {
        self.to_list.remove(&id);
        self.to_send.insert(id);
    }

    /// Sends an LSP that the neighbour lacks, unless it is on its way.
    pub(crate) fn supply(&mut self, id: LspId) {
        if !self.unacknowledged.contains_key(&id) {
            self.send(id);
        }
    }

    /// Notes that the neighbours have an LSP.
    pub(crate) fn cancel(&mut self, id: LspId) {
        self.to_send.remove(&id);
        self.unacknowledged.remove(&id);
    }

    /// Acknowledges an instance, or asks for a newer one.
    pub(crate) fn list(&mut self, summary: LspSummary, now: Instant) {
        if self.to_list.len() < MAX_LSPS {
            self.to_list.insert(summary.id, summary);
        }
        self.psnp.no_later_than(now + PSNP_DELAY);
    }

    /// Has the databases compared soon.
    pub(super) fn synchronise(&mut self, now: Instant) {
        self.csnp.no_later_than(now + CSNP_DELAY);
        self.is_first_csnp = true;
    }

    pub(super) fn next_timer(&self) -> Timer {
        Timer::earliest([self.pacing, self.retransmission, self.psnp, self.csnp])
    }
}

impl Circuit {
    /// Sends what is due at one level. A router that is restarting asks at once for what it lacks.
    pub(crate) fn transmit(
        &mut self,
        level: Level,
        database: &Database,
        config: &Config,
        is_restarting: bool,
        cx: &mut Context,
    ) {
        if self.up(level).next().is_none() {
            self.flooding[level] = Flooding::default();
            return;
        }
        let now = cx.now;
        // A lost CSNP is made up for on a point-to-point link too.
        let is_periodic = self.is_point_to_point() || self.is_designated(level, config.system);
        let flooding = &mut self.flooding[level];
        if flooding.retransmission.fires(now) {
            flooding.to_send.extend(
                flooding.unacknowledged.extract_if(.., |_, due| *due <= now).map(|(id, _)| id),
            );
            flooding.retransmission = Timer::earliest(
                flooding.unacknowledged.values().map(|&due| Timer::at(due.max(now + PSNP_DELAY))),
            );
        }
        if flooding.csnp.fires(now) {
            flooding.csnp = Timer::at(now + CSNP_INTERVAL);
            if (std::mem::take(&mut flooding.is_first_csnp) && is_restarting) || is_periodic {
                self.send_csnps(level, database, config, cx);
            }
        }
        if self.flooding[level].psnp.fires(now) {
            let entries: Vec<_> =
                std::mem::take(&mut self.flooding[level].to_list).into_values().collect();
            for entries in entries.chunks(self.entries_per_pdu(level, config, cx)) {
                self.send_snp(level, None, entries, config, cx);
            }
        }

        let flooding = &mut self.flooding[level];
        flooding.pacing.fires(now);
        if !flooding.pacing.is_running() && !flooding.to_send.is_empty() {
            flooding.pacing = Timer::at(now + BURST_PAUSE);
            self.send_lsps(level, BURST_PDUS, database, cx);
        }
    }

    /// Sends up to `count` of the LSPs that are waiting.
    pub(crate) fn send_lsps(
        &mut self,
        level: Level,
        count: usize,
        database: &Database,
        cx: &mut Context,
    ) {
        for _ in 0..count {
            let Some(id) = self.flooding[level].to_send.pop_first() else { return };
            let Some(lsp) = database.lsps.get(&id) else { continue };
            if lsp.length() > self.device.max_pdu {
                let message = format!(
                    "its LSP of {} bytes exceeds the MTU here, so its lsp-mtu is too large",
                    lsp.length()
                );
                self.drops.record(
                    &PacketError::new("MTU", message),
                    id.node.system,
                    &self.device.name,
                    cx.now,
                );
                continue;
            }
            self.send(level, &lsp.pdu(cx.now), cx);
            if self.is_point_to_point() {
                self.flooding[level].unacknowledged.insert(id, cx.now + RETRANSMISSION_INTERVAL);
                self.flooding[level].retransmission.no_later_than(cx.now + RETRANSMISSION_INTERVAL);
            }
        }
    }

    fn entries_per_pdu(&self, level: Level, config: &Config, cx: &Context) -> usize {
        let longest = Header::Snp { level, source: config.system, range: Some(Default::default()) };
        let taken = longest.length()
            + authentication::blank_tlv(config.authentication(level), cx.wall_clock).len();
        let room = self.device.max_pdu.saturating_sub(taken);
        (room * ENTRIES_PER_TLV / (2 + ENTRIES_PER_TLV * LspSummary::LENGTH))
            .saturating_sub(1)
            .max(1)
    }

    fn send_snp(
        &self,
        level: Level,
        range: Option<[LspId; 2]>,
        entries: &[LspSummary],
        config: &Config,
        cx: &mut Context,
    ) {
        let (header, elements) = (
            Header::Snp { level, source: config.system, range },
            entries.iter().map(Element::entry).collect::<Vec<_>>(),
        );
        self.send(
            level,
            &authentication::seal(
                &header,
                &wire::pack(&elements),
                config.authentication(level),
                cx.wall_clock,
            ),
            cx,
        );
    }

    /// Describes the whole database, in ranges that leave no gaps.
    fn send_csnps(&self, level: Level, database: &Database, config: &Config, cx: &mut Context) {
        let entries: Vec<_> = database.lsps.values().map(|lsp| lsp.summary(cx.now)).collect();
        let (mut rest, mut first, count) =
            (&entries[..], LspId::default(), self.entries_per_pdu(level, config, cx));
        while let Some((these, later)) =
            rest.split_at_checked(count).filter(|(_, later)| !later.is_empty())
        {
            let last = these[count - 1].id;
            self.send_snp(level, Some([first, last]), these, config, cx);
            (rest, first) = (later, last.successor());
        }
        self.send_snp(level, Some([first, LspId::from_bytes([u8::MAX; 8])]), rest, config, cx);
    }
}
