//! What became of a packet, and the counters of that.

use crate::interface::{DIRECT_SLOTS, INTERFACES, Slot};

macro_rules! outcomes {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// All but `Forwarded`, `Blackhole` and `Dropped` leave the packet, untouched, to the kernel.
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
    NotIp "not-ip" "Neither IPv4 nor IPv6",
    OtherMac "other-mac" "Multicast, broadcast or for another MAC address",
    ForwardingOff "forwarding-off" "Forwarding is switched off",
    StandingDown "standing-down" "The fast path is standing down",
    Malformed "malformed" "A bad version, length or checksum",
    Options "options" "IP options, a hop-by-hop header, or perhaps neighbour discovery",
    SpecialAddress "special-address" "A multicast, link-local, loopback or reserved address",
    Local "local" "For an address of the router",
    NoRoute "no-route" "No route",
    KernelRoute "kernel-route" "A route that only the kernel can follow",
    Source "source-check" "From an address of the router, or perhaps failing the reverse-path check",
    Expiring "expiring" "A TTL or hop limit below 2",
    Unresolved "unresolved" "The next hop's MAC address is not known",
    SameLink "same-link" "It would leave by the interface that it came in on",
    EgressPort "egress-port" "The outgoing port is down or cannot take redirected frames",
    TooBig "too-big" "Larger than the outgoing MTU",
    UnfinishedChecksum "unfinished-checksum" "The sender may have left a checksum to offload",
    Fragment "fragment" "Perhaps a fragment, which connection tracking reassembles",
    UnknownVlan "unknown-vlan" "Tagged for a VLAN that is not in the fast path",
    BondMember "bond-member" "From a member that its bond does not use, or that stands down",
    MultiBuffer "multi-buffer" "A frame in several buffers, which the outgoing port does not take",
    Dropped "dropped" "Dropped by a rule of nftables",
    Filter "kernel-rule" "A filter or policy routing rule that only the kernel can follow",
}

impl Outcome {
    /// A set of outcomes, with one bit for each.
    pub const fn bits(outcomes: &[Self]) -> u64 {
        match outcomes {
            [] => 0,
            [first, rest @ ..] => 1 << *first as u64 | Self::bits(rest),
        }
    }
}

/// Counters for each interface; room is left for more outcomes.
pub const COUNTERS_PER_PORT: u32 = 32;
/// The counters that are in an array: each slot's forwarded packets, and every outcome of the direct
/// slots. The others are made when they are first needed.
pub const COUNTERS: u32 = INTERFACES as u32 + DIRECT_SLOTS as u32 * COUNTERS_PER_PORT;
const _: () = assert!(Outcome::ALL.len() <= COUNTERS_PER_PORT as usize);

/// Packets, then bytes.
pub type Counter = [u64; 2];

#[inline(always)]
pub const fn counter_index(slot: Slot, outcome: Outcome) -> u32 {
    match outcome {
        Outcome::Forwarded => slot.0 as u32,
        _ => INTERFACES as u32 + slot.0 as u32 * COUNTERS_PER_PORT + outcome as u32,
    }
}

/// The slot and the outcome of a counter that is not for forwarded packets.
pub fn counted_at(index: u32) -> Option<(Slot, Outcome)> {
    let position = index.checked_sub(INTERFACES.into())?;
    let outcome = Outcome::ALL.get((position % COUNTERS_PER_PORT) as usize)?;
    Some((Slot((position / COUNTERS_PER_PORT).try_into().ok()?), *outcome))
}

/// Fails for this reason, which few packets have.
#[inline(always)]
pub fn fail<T>(reason: Outcome) -> Result<T, Outcome> {
    core::hint::cold_path();
    // Without a barrier the compiler would store each reason ahead of its check, for every packet.
    core::hint::black_box(());
    Err(reason)
}

/// Fails with `otherwise` unless the condition holds.
#[inline(always)]
pub fn require(condition: bool, otherwise: Outcome) -> Result<(), Outcome> {
    if condition { Ok(()) } else { fail(otherwise) }
}

/// Turns a missing value into an outcome.
pub trait OrFail<T> {
    fn or_fail(self, reason: Outcome) -> Result<T, Outcome>;
}

impl<T> OrFail<T> for Option<T> {
    #[inline(always)]
    fn or_fail(self, reason: Outcome) -> Result<T, Outcome> {
        match self {
            Some(value) => Ok(value),
            None => fail(reason),
        }
    }
}
