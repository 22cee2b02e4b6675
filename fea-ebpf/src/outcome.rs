//! What became of a packet, and the counters of that.

use crate::port::{PORTS, PortSlot};

macro_rules! outcomes {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// All but the first two leave the packet, untouched, to the kernel.
        // A whole word: in a `Result` it shares its place with pointers, which the verifier lets no
        // program take apart.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u64)]
        pub enum Outcome {
            $(#[doc = $meaning] $variant,)*
        }

        impl Outcome {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

outcomes! {
    Forwarded "forwarded" "Sent on by XDP",
    Blackhole "blackhole" "Dropped by a blackhole route",
    NotIp "not-ip" "Neither IPv4 nor IPv6, or tagged",
    OtherMac "other-mac" "Multicast, broadcast or for another MAC address",
    ForwardingOff "forwarding-off" "Forwarding is switched off",
    StandingDown "standing-down" "The fast path is standing down",
    Malformed "malformed" "A bad version, length or checksum, or a frame in several buffers",
    Options "options" "IP options, a hop-by-hop header, or perhaps neighbour discovery",
    SpecialAddress "special-address" "A multicast, link-local, loopback or reserved address",
    Local "local" "For an address of the router",
    NoRoute "no-route" "No route",
    KernelRoute "kernel-route" "A route that only the kernel can follow",
    Source "source-check" "From an address of the router, or perhaps failing the reverse-path check",
    Expiring "expiring" "A TTL or hop limit below 2",
    Unresolved "unresolved" "The next hop's MAC address is not known",
    SameLink "same-link" "It would leave by the link it came in on",
    EgressPort "egress-port" "The outgoing port is down or cannot take redirected frames",
    TooBig "too-big" "Larger than the outgoing MTU",
    UnfinishedChecksum "unfinished-checksum" "The sender may have left a checksum to offload",
    Fragment "fragment" "Perhaps a fragment, which connection tracking reassembles",
}

/// Counters for each port; room is left for more outcomes.
pub const COUNTERS_PER_PORT: u32 = 24;
pub const COUNTERS: u32 = PORTS as u32 * COUNTERS_PER_PORT;
const _: () = assert!(Outcome::ALL.len() <= COUNTERS_PER_PORT as usize);

/// Packets, then bytes.
pub type Counter = [u64; 2];

#[inline]
pub const fn counter_index(port: PortSlot, outcome: Outcome) -> u32 {
    port.0 as u32 * COUNTERS_PER_PORT + outcome as u32
}

/// Fails with `otherwise` unless the condition holds.
#[inline(always)]
pub fn require(condition: bool, otherwise: Outcome) -> Result<(), Outcome> {
    if condition { Ok(()) } else { Err(otherwise) }
}
