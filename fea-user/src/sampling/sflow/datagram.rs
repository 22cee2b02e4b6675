//! The datagrams of sFlow version 5, in their compact encoding. No I/O.

#![expect(clippy::cast_possible_truncation, reason = "sFlow's 32-bit counters wrap around")]

use std::net::IpAddr;
use std::time::Duration;

use crate::kernel::IfIndex;
use crate::kernel::statistics::{Duplex, LinkStatistics};

/// The compact encoding has 24 bits for the index of a data source.
pub(super) const MAX_IFINDEX: IfIndex = IfIndex((1 << 24) - 1);
/// With its headers, a datagram fits IPv6's minimum MTU.
const MAX_BYTES: usize = 1232;
/// The header's length with an IPv6 agent address.
const HEADER_BYTES: usize = 40;

const VERSION: u32 = 5;
const FLOW_SAMPLE: u32 = 1;
const COUNTERS_SAMPLE: u32 = 2;
const SAMPLED_HEADER: u32 = 1;
const IF_COUNTERS: u32 = 1;
const ETHERNET_ISO88023: u32 = 1;
/// A frame's length includes its check sequence, which the NIC has stripped.
const FCS_BYTES: u32 = 4;
const UNKNOWN_COUNTER: u32 = u32::MAX;

/// A structure in XDR (RFC 4506) that is being written.
#[derive(Default)]
struct Xdr(Vec<u8>);

impl Xdr {
    fn words(mut self, words: &[u32]) -> Self {
        self.0.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        self
    }

    fn hyper(self, value: u64) -> Self {
        self.words(&[(value >> 32) as u32, value as u32])
    }

    fn fixed_opaque(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn opaque(self, bytes: &[u8]) -> Self {
        self.words(&[bytes.len() as u32]).fixed_opaque(bytes)
    }

    /// Adds a sample or a record of that format.
    fn record(self, format: u32, data: &Self) -> Self {
        self.words(&[format]).opaque(&data.0)
    }
}

/// Where a sampled frame went.
#[derive(Clone, Copy)]
pub(super) enum Output {
    Interface(IfIndex),
    /// The router itself took it.
    Internal,
    Filtered,
    Discarded,
    Unknown,
}

impl Output {
    fn word(self) -> u32 {
        const DISCARDED: u32 = 1 << 30;
        const REASON_UNKNOWN: u32 = 256;
        const REASON_ACL: u32 = 258;

        match self {
            Self::Interface(index) if index <= MAX_IFINDEX => index.0,
            Self::Internal => 0x3fff_ffff,
            Self::Filtered => DISCARDED | REASON_ACL,
            Self::Discarded => DISCARDED | REASON_UNKNOWN,
            Self::Interface(_) | Self::Unknown => 0,
        }
    }
}

pub(super) struct FlowSample<'a> {
    pub sequence: u64,
    /// The port that the frame came in by.
    pub source: IfIndex,
    pub rate: u32,
    pub pool: u64,
    pub drops: u64,
    /// The interface that the frame was routed on.
    pub input: IfIndex,
    pub output: Output,
    pub frame_length: u32,
    pub header: &'a [u8],
}

impl FlowSample<'_> {
    pub(super) fn encode(&self) -> Vec<u8> {
        let header = Xdr::default()
            .words(&[ETHERNET_ISO88023, self.frame_length + FCS_BYTES, FCS_BYTES])
            .opaque(self.header);
        let sample = Xdr::default()
            .words(&[self.sequence as u32, self.source.0, self.rate])
            .words(&[self.pool as u32, self.drops as u32])
            .words(&[Output::Interface(self.input).word(), self.output.word()])
            .words(&[1])
            .record(SAMPLED_HEADER, &header);
        Xdr::default().record(FLOW_SAMPLE, &sample).0
    }
}

/// Encodes a counter sample with the generic interface counters, which are those of RFC 2863.
pub(super) fn counters_sample(sequence: u64, statistics: &LinkStatistics) -> Vec<u8> {
    const OTHER: u32 = 1;
    const ETHERNET_CSMACD: u32 = 6;

    let LinkStatistics { link, counters, speed, duplex, is_promiscuous } = statistics;
    let kind = if link.mac.is_some() { ETHERNET_CSMACD } else { OTHER };
    let direction = match duplex {
        None => 0,
        Some(Duplex::Full) => 1,
        Some(Duplex::Half) => 2,
    };
    let status = u32::from(link.is_up()) | u32::from(link.has_carrier()) << 1;
    let unicast = counters.rx_packets.saturating_sub(counters.multicast);
    let discards = counters.rx_dropped.wrapping_add(counters.rx_missed_errors);

    let record = Xdr::default()
        .words(&[link.index.0, kind])
        .hyper(speed.unwrap_or(0))
        .words(&[direction, status])
        .hyper(counters.rx_bytes)
        .words(&[unicast as u32, counters.multicast as u32, UNKNOWN_COUNTER])
        .words(&[discards as u32, counters.rx_errors as u32, UNKNOWN_COUNTER])
        .hyper(counters.tx_bytes)
        .words(&[counters.tx_packets as u32, UNKNOWN_COUNTER, UNKNOWN_COUNTER])
        .words(&[counters.tx_dropped as u32, counters.tx_errors as u32])
        .words(&[u32::from(*is_promiscuous)]);
    let sample =
        Xdr::default().words(&[sequence as u32, link.index.0, 1]).record(IF_COUNTERS, &record);
    Xdr::default().record(COUNTERS_SAMPLE, &sample).0
}

/// Splits encoded samples into runs that each fit one datagram.
pub(super) fn batches(mut samples: &[Vec<u8>]) -> impl Iterator<Item = &[Vec<u8>]> {
    std::iter::from_fn(move || {
        let mut bytes = HEADER_BYTES;
        let fitting = samples.iter().take_while(|sample| {
            bytes += sample.len();
            bytes <= MAX_BYTES
        });
        samples.split_off(..fitting.count().max(1))
    })
}

pub(super) fn encode(agent: IpAddr, sequence: u64, uptime: Duration, batch: &[Vec<u8>]) -> Vec<u8> {
    const SUB_AGENT: u32 = 0;

    let start = match agent {
        IpAddr::V4(address) => Xdr::default().words(&[VERSION, 1]).fixed_opaque(&address.octets()),
        IpAddr::V6(address) => Xdr::default().words(&[VERSION, 2]).fixed_opaque(&address.octets()),
    };
    start
        .words(&[SUB_AGENT, sequence as u32, uptime.as_millis() as u32, batch.len() as u32])
        .fixed_opaque(&batch.concat())
        .0
}
