//! Checking a received PDU, and taking in LSPs and sequence number PDUs (ISO 10589, section 7.3.15).

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::time::Instant;

use kit::Context;
use kit::drops::PacketError;
use kit::frame::Frame;

use super::Domain;
use crate::circuit::LLC_HEADER;
use crate::database::{Lsp, MAX_LSPS};
use crate::wire::{DISCRIMINATOR, Header, Level, LspId, LspSummary, Pdu, authentication};

impl Domain {
    pub(crate) fn receive(&mut self, frame: &Frame, cx: &Context) {
        let Some(bytes @ [DISCRIMINATOR, ..]) = frame.payload.strip_prefix(&LLC_HEADER) else {
            return;
        };
        let mut speaking = self
            .circuits
            .values()
            .map(|circuit| &circuit.device)
            .filter(|device| !device.is_passive);
        let Some(index) = speaking
            .find(|device| device.name == frame.socket.interface)
            .map(|device| device.index)
        else {
            return;
        };
        // Two interfaces of ours on one LAN hear each other.
        if self.circuits.values().any(|circuit| circuit.device.mac == frame.source) {
            return;
        }

        let outcome = Pdu::decode(bytes).and_then(|pdu| self.receive_pdu(index, frame, pdu, cx));
        if let (Err(error), Some(circuit)) = (outcome, self.circuits.get_mut(&index)) {
            circuit.drops.record(&error, frame.source, &frame.socket.interface, cx.now);
        }
    }

    fn receive_pdu(
        &mut self,
        index: u32,
        frame: &Frame,
        pdu: Pdu,
        cx: &Context,
    ) -> Result<(), PacketError> {
        let Some(circuit) = self.circuits.get_mut(&index) else { return Ok(()) };
        let level = match pdu.header {
            Header::Hello(hello) => {
                authentication::verify(&pdu, &circuit.config.authentication, cx.wall_clock)?;
                return circuit.receive_hello(&hello, pdu.tlvs, frame.source, &self.config, cx.now);
            }
            Header::Lsp { level, .. } | Header::Snp { level, .. } => level,
        };
        if !circuit.up(level).any(|adjacency| adjacency.mac == frame.source) {
            return Ok(());
        }
        authentication::verify(&pdu, self.config.authentication(level), cx.wall_clock)?;
        if let Header::Snp { range, .. } = pdu.header {
            self.receive_snp(index, level, range, &pdu.tlvs.entries, cx.now);
            return Ok(());
        }
        Lsp::new(pdu, false, cx.now)
            .map_or(Ok(()), |lsp| self.receive_lsp(index, level, lsp, cx.now))
    }

    /// How an instance compares with the one that we have. A different one with the sequence number
    /// of an LSP that we have made is from before a restart, and has to be outdone.
    fn recency(&self, level: Level, theirs: &LspSummary, now: Instant) -> Option<Ordering> {
        let stored = self.databases[level].lsps.get(&theirs.id)?;
        let (ours, is_live) = (stored.summary(now), stored.is_originated && !stored.is_purge());
        let is_confused =
            is_live && ours.sequence == theirs.sequence && ours.checksum != theirs.checksum;
        Some(if is_confused { Ordering::Greater } else { theirs.recency(&ours) })
    }

    fn receive_lsp(
        &mut self,
        index: u32,
        level: Level,
        lsp: Lsp,
        now: Instant,
    ) -> Result<(), PacketError> {
        let theirs = lsp.summary(now);
        let recency = self.recency(level, &theirs, now);
        if recency.is_none() && self.databases[level].lsps.len() >= MAX_LSPS {
            return Err(PacketError::new(
                "limit",
                format_args!("the database has {MAX_LSPS} LSPs already"),
            ));
        }
        if recency.map_or(!theirs.is_purge(), Ordering::is_gt) {
            self.own_need_review |= theirs.id.node.system == self.config.system;
            self.last_activity = Some(now);
            self.install(level, theirs.id, lsp);
        }

        let Some(circuit) = self.circuits.get_mut(&index) else { return Ok(()) };
        let (is_point_to_point, flooding) =
            (circuit.is_point_to_point(), &mut circuit.flooding[level]);
        if recency == Some(Ordering::Less) {
            flooding.send(theirs.id);
        } else {
            flooding.cancel(theirs.id);
            if is_point_to_point {
                flooding.list(theirs, now);
            }
        }
        Ok(())
    }

    fn receive_snp(
        &mut self,
        index: u32,
        level: Level,
        range: Option<[LspId; 2]>,
        entries: &[LspSummary],
        now: Instant,
    ) {
        let recencies: Vec<_> =
            entries.iter().map(|theirs| self.recency(level, theirs, now)).collect();
        let (Some(circuit), lsps) = (self.circuits.get_mut(&index), &self.databases[level].lsps)
        else {
            return;
        };
        // On a LAN, requests are for the designated system to answer.
        if range.is_none()
            && !circuit.is_point_to_point()
            && !circuit.is_designated(level, self.config.system)
        {
            return;
        }

        let flooding = &mut circuit.flooding[level];
        for (theirs, recency) in entries.iter().zip(recencies) {
            match recency {
                Some(Ordering::Equal) => flooding.cancel(theirs.id),
                Some(Ordering::Less) => flooding.send(theirs.id),
                None if theirs.is_purge() || theirs.sequence == 0 => {}
                None | Some(Ordering::Greater) => {
                    flooding.cancel(theirs.id);
                    flooding.list(LspSummary { sequence: 0, checksum: 0, ..*theirs }, now);
                    self.last_activity = Some(now);
                }
            }
        }
        if let Some([first, last]) = range.filter(|[first, last]| first <= last) {
            let listed: BTreeSet<_> = entries.iter().map(|entry| entry.id).collect();
            for (&id, _) in
                lsps.range(first..=last).filter(|(id, lsp)| !listed.contains(id) && !lsp.is_purge())
            {
                flooding.supply(id);
            }
        }
    }
}
