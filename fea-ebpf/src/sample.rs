//! The copies of frames that the program makes for captures and for sFlow.
//!
//! Each of the two has a ring buffer, which the FEA polls. A record is a [`Sample`] and then the
//! first bytes of the frame as it arrived. A record that finds its ring full is counted and dropped.

use crate::cbpf::MAX_INSTRUCTIONS;
use crate::interface::INTERFACES;
use crate::outcome::Outcome;

/// How many bytes of a frame a capture gets at most.
pub const SNAP_LENGTH: usize = 16_128;
/// How many bytes of a frame sFlow gets at most.
pub const SFLOW_HEADER_BYTES: usize = 128;

pub const CAPTURE_RING_BYTES: u32 = 2 << 20;
pub const SFLOW_RING_BYTES: u32 = 256 << 10;

/// How many captures can run at once.
pub const MAX_CAPTURES: usize = 4;
/// After this many instructions of a filter, the program copies the frame and the FEA decides.
pub const FILTER_STEPS: u32 = 128;
/// The filter's map has room for two, so that one is written while the other runs.
pub const FILTER_ENTRIES: usize = 2 * MAX_INSTRUCTIONS;

/// The indexes of the words that steer capturing.
pub mod control {
    /// One more than the index of the filter's first instruction, or zero while nobody captures.
    pub const FILTER: usize = 0;
    /// Not zero if the frames of all interfaces are wanted.
    pub const ANY_INTERFACE: usize = 1;
    /// The indexes of the wanted interfaces, a word for each capture.
    pub const INTERFACES: usize = 2;
    pub const WORDS: usize = 8;

    /// A word of `INTERFACES` that names none.
    pub const UNUSED: u32 = u32::MAX;

    const _: () = assert!(INTERFACES + super::MAX_CAPTURES <= WORDS);
}

/// The index of the captures' [`Tally`]. Those before it are sFlow's, one for each slot.
pub const CAPTURE_TALLY: u32 = INTERFACES as u32;

/// On one CPU: the frames that sFlow has seen since its last record, and the records dropped.
pub type Tally = [u64; 2];

/// The [`Sample::action`] of a frame that the program has dropped.
pub const XDP_DROP: u16 = 1;

/// What is known of a copied frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Sample {
    /// When it arrived, in nanoseconds of `CLOCK_MONOTONIC`.
    pub time: u64,
    /// The index of the interface that it was routed on.
    pub ingress: u32,
    /// The index of the device that it came in by.
    pub ingress_port: u32,
    /// The index of the interface that XDP sent it out of, or zero.
    pub egress: u32,
    /// The index of the device that it left by, or zero.
    pub egress_port: u32,
    /// The whole frame's length.
    pub length: u32,
    /// The number of its [`Outcome`].
    pub outcome: u16,
    /// An `enum xdp_action`.
    pub action: u16,
    /// For sFlow, the sampling rate that it was picked at.
    pub rate: u32,
    /// For sFlow, how many frames it was picked from.
    pub pool: u32,
}

impl Sample {
    /// Splits a record into its sample and its frame.
    pub fn parse(record: &[u8]) -> Option<(Self, &[u8])> {
        let (head, frame) = record.split_at_checked(size_of::<Self>())?;
        // SAFETY: there are enough bytes, and the structure consists of integers.
        Some((unsafe { head.as_ptr().cast::<Self>().read_unaligned() }, frame))
    }

    pub fn outcome(&self) -> Option<Outcome> {
        Outcome::ALL.get(usize::from(self.outcome)).copied()
    }

    /// Whether the frame came in or left by the interface with this index.
    #[inline(always)]
    pub fn crosses(&self, ifindex: u32) -> bool {
        self.ingress == ifindex
            || self.ingress_port == ifindex
            || self.egress == ifindex
            || self.egress_port == ifindex
    }
}
