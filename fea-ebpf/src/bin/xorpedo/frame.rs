//! Access to a frame's bytes, with the bounds checks that the verifier asks for.
//!
//! Headers are 16-bit words in network order: that is all the alignment that a frame has.

use aya_ebpf::programs::XdpContext;

#[repr(C)]
pub struct Ethernet {
    pub destination: [u16; 3],
    pub source: [u16; 3],
    pub kind: u16,
}

#[repr(C)]
pub struct Ipv4Header {
    pub version_and_tos: u16,
    pub length: u16,
    pub id: u16,
    pub fragment: u16,
    pub ttl_and_protocol: u16,
    pub checksum: u16,
    pub source: [u16; 2],
    pub destination: [u16; 2],
}

#[repr(C)]
pub struct Ipv6Header {
    pub version_and_flow: [u16; 2],
    pub payload_length: u16,
    pub next_header_and_hop_limit: u16,
    pub source: [u16; 8],
    pub destination: [u16; 8],
}

/// A type for which any bytes are a value.
pub trait Words {}
impl Words for Ethernet {}
impl Words for Ipv4Header {}
impl Words for Ipv6Header {}
impl<const N: usize> Words for [u16; N] {}

#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub ctx: &'a XdpContext,
    start: usize,
    end: usize,
    /// Bytes in the first buffer.
    pub length: usize,
}

impl<'a> Frame<'a> {
    #[inline(always)]
    pub fn new(ctx: &'a XdpContext) -> Self {
        let (start, end) = (ctx.data(), ctx.data_end());
        // Hidden from the optimiser, which would fold later sums into `end`. The verifier allows
        // no arithmetic on that pointer but this.
        Self { ctx, start, end, length: core::hint::black_box(end - start) }
    }

    /// The header at an even `offset`, if the frame is long enough. Callers hold one reference to
    /// each header at a time.
    #[inline(always)]
    pub fn at<T: Words>(self, offset: usize) -> Option<&'a mut T> {
        if self.start + offset + size_of::<T>() > self.end {
            return None;
        }
        // SAFETY: the bytes lie within the frame, which is ours while the program runs, starts on
        // an even address, and holds a valid `T` whatever its content.
        Some(unsafe { &mut *((self.start + offset) as *mut T) })
    }
}

/// The 16-bit ones' complement sum of words that have been added up.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the carries are folded in first")]
pub fn fold(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

#[inline(always)]
pub fn sum<const N: usize>(words: &[u16; N]) -> u32 {
    words.iter().map(|&word| u32::from(word)).sum()
}

/// An IPv4 header's checksum after its TTL has gone down by one, to the bit as the kernel has it.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the carry is added back")]
pub fn checksum_after_hop(checksum: u16) -> u16 {
    let sum = u32::from(checksum) + u32::from(0x0100_u16.to_be());
    (sum + u32::from(sum >= 0xffff)) as u16
}
