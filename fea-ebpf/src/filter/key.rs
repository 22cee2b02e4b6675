//! All that the rules can know of a packet, in one piece of memory.

use super::Operand;
use crate::header::IPV6_FRAGMENT;

/// How much of a packet the rules can see, from its IP header on.
pub const HEADER_BYTES: usize = 80;
const FRAGMENT_HEADER_BYTES: usize = 8;
/// How much of a packet is copied, since a fragment header is then taken out.
pub const COPIED_BYTES: usize = HEADER_BYTES + FRAGMENT_HEADER_BYTES;
const KEY_BYTES: usize = 256;

/// The values of [`Key::route`].
pub mod route {
    /// The kernel gets the packet, unless a rule drops it before it is routed.
    pub const KERNEL: u8 = 0;
    pub const FORWARD: u8 = 1;
    pub const BLACKHOLE: u8 = 2;
}

/// The values of [`Key::shape`].
pub mod shape {
    pub const WHOLE: u8 = 0;
    pub const FRAGMENT: u8 = 1;
    /// It has IPv6 extension headers besides a fragment header, so its protocol is not known.
    pub const EXTENDED: u8 = 2;
}

/// The results of a reverse-path check.
pub mod reverse_path {
    pub const MISSING: u8 = 0;
    pub const FOUND: u8 = 1;
    pub const UNKNOWN: u8 = 2;
}

/// A number in both orders, since nftables compares it in either.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Length {
    pub native: u32,
    pub big_endian: u32,
}

impl Length {
    #[inline(always)]
    fn new(native: u32) -> Self {
        Self { native, big_endian: native.to_be() }
    }
}

#[repr(C, align(8))]
pub struct Key {
    /// The IP header, and right behind it the transport header.
    pub headers: [u8; COPIED_BYTES],
    /// The fragment header of an IPv6 fragment.
    pub fragment_header: [u8; FRAGMENT_HEADER_BYTES],
    /// The destination and the source MAC address.
    pub macs: [u16; 6],
    /// The index of the incoming interface, big-endian.
    pub ingress: u32,
    /// The index of the outgoing interface, big-endian, if XDP would forward the packet.
    pub egress: u32,
    /// `RTN_UNICAST` if XDP would forward the packet, and otherwise 0.
    pub destination_type: u32,
    pub length: Length,
    /// The length with the frame's padding, which the ingress hook still sees.
    pub padded_length: Length,
    pub protocol: u8,
    /// How many bytes follow the IP header, up to 255. A later fragment has none.
    pub transport_bytes: u8,
    /// The TTL or hop limit that the packet leaves with.
    pub hops_left: u8,
    pub route: u8,
    pub shape: u8,
    pub strict_reverse_path: u8,
    pub loose_reverse_path: u8,
    unused: [u8; 113],
}

const _: () = assert!(size_of::<Key>() == KEY_BYTES);

impl Key {
    #[inline(always)]
    pub fn byte(&self, position: u8) -> u8 {
        // SAFETY: the key has only integers, no padding, and a byte for each position.
        unsafe { core::ptr::from_ref(self).cast::<u8>().add(position.into()).read() }
    }

    #[inline(always)]
    pub fn read(&self, operand: Operand) -> u32 {
        let first = crate::opaque(operand.offset as usize / 32);
        let word = |index: usize| {
            let words = core::ptr::from_ref(self).cast::<u32>();
            // SAFETY: the key has only integers and no padding, and the word lies within it.
            u64::from(u32::from_be(unsafe { words.add(index % (KEY_BYTES / 4)).read() }))
        };
        let window = word(first) << 32 | word(first + 1);
        (window << (operand.offset % 32) >> 32) as u32 & operand.mask
    }

    /// Sets what routing has found. `egress` is 0 unless XDP would forward the packet.
    #[inline(always)]
    pub fn set_route(&mut self, route: u8, ingress: u32, egress: u32) {
        (self.route, self.ingress, self.egress) = (route, ingress.to_be(), egress.to_be());
        self.destination_type = u32::from(route == route::FORWARD);
        self.strict_reverse_path = reverse_path::UNKNOWN;
        self.loose_reverse_path = reverse_path::UNKNOWN;
    }

    /// Derives the other fields from the `headers` of a well-formed packet without IPv4 options.
    #[inline(always)]
    pub fn parse(&mut self, padded_length: u32) {
        self.padded_length = Length::new(padded_length);
        let transport_bytes = if self.is_ipv6() { self.parse6() } else { self.parse4() };
        self.transport_bytes = transport_bytes.try_into().unwrap_or(u8::MAX);
    }

    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.headers[0] >> 4 == 6
    }

    /// The source address of an IPv4 packet.
    #[inline(always)]
    pub fn source4(&self) -> &[u16; 2] {
        // SAFETY: the bytes lie within the headers, at an even address.
        unsafe { &*core::ptr::from_ref(self).cast::<u16>().add(6).cast() }
    }

    /// The source address of an IPv6 packet.
    #[inline(always)]
    pub fn source6(&self) -> &[u16; 8] {
        // SAFETY: the bytes lie within the headers, at an even address.
        unsafe { &*core::ptr::from_ref(self).cast::<u16>().add(4).cast() }
    }

    #[inline(always)]
    fn number(&self, at: usize) -> u32 {
        u32::from(self.headers[at]) << 8 | u32::from(self.headers[at + 1])
    }

    #[inline(always)]
    fn parse4(&mut self) -> u32 {
        let (length, fragment) = (self.number(2), self.number(6));
        self.length = Length::new(length);
        (self.hops_left, self.protocol) = (self.headers[8].wrapping_sub(1), self.headers[9]);
        self.shape = if fragment & 0x3fff != 0 { shape::FRAGMENT } else { shape::WHOLE };
        if fragment & 0x1fff != 0 { 0 } else { length.saturating_sub(20) }
    }

    #[inline(always)]
    fn parse6(&mut self) -> u32 {
        let mut rest = self.number(4);
        self.length = Length::new(40 + rest);
        (self.protocol, self.hops_left) = (self.headers[6], self.headers[7].wrapping_sub(1));
        self.shape = shape::WHOLE;

        if self.protocol == IPV6_FRAGMENT && rest >= 8 {
            (self.shape, self.protocol) = (shape::FRAGMENT, self.headers[40]);
            rest = if self.number(42) >> 3 != 0 { 0 } else { rest - 8 };
            self.take_out_fragment_header();
        }
        // These are the headers of the kernel's `ipv6_ext_hdr`.
        if matches!(self.protocol, 0 | 43 | IPV6_FRAGMENT | 51 | 59 | 60) {
            self.shape = shape::EXTENDED;
        }
        rest
    }

    #[inline(always)]
    fn take_out_fragment_header(&mut self) {
        let (pieces, _) = self.headers.as_chunks_mut::<FRAGMENT_HEADER_BYTES>();
        self.fragment_header = pieces[5];
        for index in 5..HEADER_BYTES / FRAGMENT_HEADER_BYTES {
            // The compiler would make a call of `memmove`, which copies byte by byte.
            pieces[index] =
                core::hint::black_box(u64::from_ne_bytes(pieces[index + 1])).to_ne_bytes();
        }
    }
}
