//! The running captures, and the frames that wait for each one's reader. No I/O.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fea_ebpf::cbpf::Instruction;
use fea_ebpf::sample::{CAPTURE_RING_BYTES, MAX_CAPTURES, Sample};

use super::filter::Filter;
use crate::kernel::IfIndex;

/// How much may wait for one reader.
const QUEUE_BYTES: usize = 2 * CAPTURE_RING_BYTES as usize;
/// How much a reader is given at a time.
const BATCH_BYTES: usize = 256 << 10;

pub(crate) struct CapturedFrame {
    pub sample: Sample,
    pub bytes: Vec<u8>,
}

impl CapturedFrame {
    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes.len()
    }
}

pub(crate) struct Capture {
    interface: Option<IfIndex>,
    filter: Filter,
    queue: VecDeque<CapturedFrame>,
    queued_bytes: usize,
    /// The frames that have found no room. Those of the shared ring may be another capture's.
    pub dropped: u64,
}

impl Capture {
    pub(crate) fn new(interface: Option<IfIndex>, filter: Filter) -> Self {
        Self { interface, filter, queue: VecDeque::new(), queued_bytes: 0, dropped: 0 }
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.queue.is_empty()
    }

    fn offer(&mut self, sample: Sample, bytes: &[u8]) {
        let is_here = self.interface.is_none_or(|index| sample.crosses(index.0));
        if !is_here || !self.filter.passes(bytes, sample.length) {
            return;
        }
        if self.queued_bytes >= QUEUE_BYTES {
            self.dropped += 1;
            return;
        }
        let frame = CapturedFrame { sample, bytes: bytes.to_vec() };
        self.queued_bytes += frame.size();
        self.queue.push_back(frame);
    }

    /// Takes the oldest of the waiting frames.
    pub(crate) fn take_batch(&mut self) -> Vec<CapturedFrame> {
        let (mut batch, rest) = (Vec::new(), self.queued_bytes.saturating_sub(BATCH_BYTES));
        while self.queued_bytes > rest
            && let Some(frame) = self.queue.pop_front()
        {
            self.queued_bytes -= frame.size();
            batch.push(frame);
        }
        batch
    }
}

/// Each is kept by the name of the XRL instance that reads it.
#[derive(Default)]
pub(crate) struct Captures(BTreeMap<String, Capture>);

impl Captures {
    /// It takes the place of the reader's earlier capture.
    pub(crate) fn start(&mut self, reader: &str, capture: Capture) -> Result<(), String> {
        if self.0.len() >= MAX_CAPTURES && !self.0.contains_key(reader) {
            return Err(format!("{MAX_CAPTURES} captures are running already; stop one of them"));
        }
        self.0.insert(reader.to_owned(), capture);
        Ok(())
    }

    /// Returns whether the reader had a capture.
    pub(crate) fn stop(&mut self, reader: &str) -> bool {
        self.0.remove(reader).is_some()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn of(&mut self, reader: &str) -> Option<&mut Capture> {
        self.0.get_mut(reader)
    }

    /// Queues a frame for each capture that wants it.
    pub(crate) fn offer(&mut self, sample: Sample, bytes: &[u8]) {
        self.0.values_mut().for_each(|capture| capture.offer(sample, bytes));
    }

    /// Counts frames that have found the shared ring full.
    pub(crate) fn count_drops(&mut self, frames: u64) {
        self.0.values_mut().for_each(|capture| capture.dropped += frames);
    }

    pub(super) fn common_filter(&self) -> Vec<Instruction> {
        Filter::union(self.0.values().map(|capture| &capture.filter))
    }

    /// The interfaces that the captures are limited to, or nothing if one of them takes all.
    pub(super) fn interfaces(&self) -> Option<BTreeSet<IfIndex>> {
        self.0.values().map(|capture| capture.interface).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_falls_behind_loses_only_its_own_frames_and_is_told_how_many() {
        let mut captures = Captures::default();
        for reader in ["slow", "quick"] {
            captures.start(reader, Capture::new(None, Filter::new(&[]).unwrap())).unwrap();
        }
        let mut quick = 0;
        for time in 0..5000 {
            captures.offer(Sample { time, ..Sample::default() }, &[0; 1500]);
            quick += captures.of("quick").unwrap().take_batch().len();
        }
        assert_eq!((quick, captures.of("quick").unwrap().dropped), (5000, 0));

        let slow = captures.of("slow").unwrap();
        let batches = std::iter::repeat_with(|| slow.take_batch());
        let frames = batches.take_while(|batch| !batch.is_empty()).flatten();
        let times: Vec<u64> = frames.map(|frame| frame.sample.time).collect();
        assert!(slow.dropped > 0);
        assert_eq!(times, (0..5000 - slow.dropped).collect::<Vec<_>>());
    }
}
