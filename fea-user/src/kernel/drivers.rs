//! What each network driver does in XDP, as the sources of Linux 6.1 and 6.12 have it.
//!
//! A kernel before 6.3 reports none of this, and a later one only whether a driver redirects and
//! takes redirected frames.

/// The drivers of the devices that stand on others, whose senders may be virtual.
const STACKED: [&str; 8] =
    ["802.1Q VLAN Support", "bonding", "bridge", "dummy", "ipvlan", "macvlan", "vrf", "vxlan"];

/// When a driver sends the frames that are redirected to it (`ndo_xdp_xmit`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transmits {
    Always,
    /// Only while the port runs a native XDP program of its own.
    WithProgram,
    /// Only while the peer has GRO on or runs a native XDP program.
    WithPeer,
    Never,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Quirks: u16 {
        /// It has no native XDP, or none that can redirect every frame.
        const NO_REDIRECT = 1;
        /// It refuses a frame from a CPU whose number is not below its number of queues.
        const QUEUE_PER_CPU = 1 << 1;
        /// It may send a short redirected frame without padding it.
        const NO_PADDING = 1 << 2;
        /// It may receive frames whose checksum the sender has left to offload.
        const UNFINISHED_CHECKSUMS = 1 << 3;
        /// It resets the link even when one program only takes the place of another.
        const RESETS_ON_REPLACE = 1 << 4;
        /// It takes any MTU while a program is attached.
        const ANY_MTU = 1 << 5;
        /// It has had XDP only since a kernel that reports its XDP features.
        const RECENT_XDP = 1 << 6;
        /// It sends a frame in several buffers even on a kernel that does not report so.
        const SENDS_MULTI_BUFFER = 1 << 7;
        /// Its statistics leave out the frames that XDP drops or redirects, and those that it sends.
        const UNCOUNTED = 1 << 8;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Driver {
    pub transmits: Transmits,
    pub quirks: Quirks,
    /// Above this MTU it drops long frames while a program is attached, unless it passes them in
    /// several buffers. It does not refuse such an MTU.
    pub unchecked_mtu: Option<u32>,
}

impl Driver {
    /// What is assumed of a driver that is not in the table.
    pub(crate) const UNKNOWN: Self = Self {
        transmits: Transmits::WithProgram,
        quirks: Quirks::NO_PADDING.union(Quirks::UNFINISHED_CHECKSUMS),
        unchecked_mtu: None,
    };

    /// Looks a driver up by the name that `ethtool --driver` gives.
    pub(crate) fn named(name: &str) -> Option<Self> {
        use Quirks as Q;
        use Transmits::{Always, Never, WithPeer, WithProgram};

        let (transmits, quirks, unchecked_mtu) = match name {
            "mana" | "sfc" => (Always, Q::empty(), None),
            "atlantic" => (Always, Q::SENDS_MULTI_BUFFER, None),
            "mlx5_core" => (Always, Q::QUEUE_PER_CPU | Q::UNCOUNTED, None),
            "hv_netvsc" => (Always, Q::UNFINISHED_CHECKSUMS, None),
            "tun" => (Always, Q::UNFINISHED_CHECKSUMS | Q::ANY_MTU, None),
            "veth" => {
                (WithPeer, Q::UNFINISHED_CHECKSUMS | Q::ANY_MTU | Q::SENDS_MULTI_BUFFER, None)
            }
            "ena" | "ice" => (WithProgram, Q::empty(), None),
            "igb" | "ixgbe" => (WithProgram, Q::SENDS_MULTI_BUFFER, None),
            "i40e" => (WithProgram, Q::QUEUE_PER_CPU | Q::SENDS_MULTI_BUFFER, None),
            "igc" => (WithProgram, Q::RESETS_ON_REPLACE | Q::SENDS_MULTI_BUFFER, None),
            "bnxt_en" => (WithProgram, Q::RESETS_ON_REPLACE | Q::NO_PADDING, None),
            "virtio_net" => (WithProgram, Q::empty(), Some(3498)),
            "gve" => (WithProgram, Q::RECENT_XDP | Q::RESETS_ON_REPLACE, Some(2032)),
            "vmxnet3" => (WithProgram, Q::RECENT_XDP | Q::UNFINISHED_CHECKSUMS, Some(3494)),
            "mlx4_en" => (Never, Q::empty(), None),
            // qede offers to send, but divides by zero if it has no program.
            "qede" => (Never, Q::RESETS_ON_REPLACE, Some(3498)),
            // Xen's driver drops a frame in several slots while a program is attached.
            "vif" => (Never, Q::NO_REDIRECT | Q::UNFINISHED_CHECKSUMS, None),
            "bnx2x" | "e1000" | "e1000e" | "iavf" | "ixgbevf" | "nfp" | "r8169" | "tg3" => {
                (Never, Q::NO_REDIRECT, None)
            }
            _ if STACKED.contains(&name) => (Never, Q::NO_REDIRECT | Q::UNFINISHED_CHECKSUMS, None),
            _ => return None,
        };
        Some(Self { transmits, quirks, unchecked_mtu })
    }

    pub(crate) fn has(self, quirk: Quirks) -> bool {
        self.quirks.contains(quirk)
    }
}
