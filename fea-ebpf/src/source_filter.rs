//! A bitmap that rules out, for nearly every IPv4 source, that it is one of the router's own
//! addresses. The kernel drops such packets, and this spares the others a second lookup.

pub const WORDS: u32 = 1024;

/// The word and the bit in it that stand for an address.
#[inline]
pub const fn position(address: u32) -> (u32, u64) {
    let hash = address.wrapping_mul(0x9e37_79b1) >> 16;
    (hash / 64, 1 << (hash % 64))
}
