//! What the FEA shares with the programs that look into the kernel for it.
//!
//! Netlink does not report a redirect that failed, nor a device in another namespace that is
//! stacked on a port. These programs read both from the kernel's own structures.

/// Where the fields that the programs read lie in the running kernel, in bytes.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Offsets {
    /// Of `rxq` in `struct xdp_buff`.
    pub buffer_queue: u64,
    /// Of `dev` in `struct xdp_rxq_info`.
    pub queue_device: u64,
    /// Of `ifindex` in `struct net_device`.
    pub device_index: u64,
    /// Of `nd_net` in `struct net_device`.
    pub device_namespace: u64,
    /// Of `adj_list.upper` in `struct net_device`.
    pub device_uppers: u64,
    /// Of `rx_handler` in `struct net_device`.
    pub device_rx_handler: u64,
    /// Of `features` in `struct net_device`.
    pub device_features: u64,
    /// Of `xdp_state[XDP_MODE_DRV]` in `struct net_device`.
    pub device_native_xdp: u64,
    /// Of `vlan_info` in `struct net_device`, or zero in a kernel without VLANs.
    pub device_vlans: u64,
    /// Of `grp.vlan_devices_arrays` in `struct vlan_info`.
    pub vlan_arrays: u64,
    /// Of the driver's private data, which follows `struct net_device`.
    pub device_private: u64,
    /// Of `net_cookie` in `struct net`.
    pub namespace_cookie: u64,
}

/// How many words [`Offsets`] has.
pub const OFFSET_WORDS: usize = size_of::<Offsets>() / size_of::<u64>();

impl Offsets {
    pub const fn words(self) -> [u64; OFFSET_WORDS] {
        // SAFETY: the structure is `repr(C)` and consists of that many words.
        unsafe { core::mem::transmute(self) }
    }

    #[inline]
    pub const fn from_words(words: [u64; OFFSET_WORDS]) -> Self {
        // SAFETY: the structure is `repr(C)` and consists of that many words.
        unsafe { core::mem::transmute(words) }
    }
}

/// The most upper devices that are counted on one device. The verifier follows every round of the loop.
pub const MAX_UPPERS: u64 = 256;

/// What `inspect_device` finds out about one device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct DeviceState {
    /// How many devices, in any namespace, are stacked directly on it.
    pub uppers: u64,
    /// One if another device sees its frames before IP does.
    pub has_rx_handler: u64,
    /// One if its peer has GRO on or runs a native XDP program. It has a meaning only for a veth.
    pub peer_polls: u64,
    /// The offloads of a veth's peer.
    pub peer_features: u64,
    /// For 802.1Q and for 802.1ad, one if a veth's peer has had a VLAN of that protocol.
    pub peer_vlans: [u64; 2],
}

/// How many kinds of loss are counted at most. The kind that was seen longest ago makes room.
pub const LOSS_ENTRIES: u32 = 1024;

/// What a count of lost frames is kept by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct LossKey {
    /// The index of the port that the frames came in on, or zero if the kernel does not say.
    pub ingress: u32,
    /// The index of the port that they were to leave by.
    pub egress: u32,
    /// The driver's error, or zero if it had no room.
    pub errno: u32,
}
