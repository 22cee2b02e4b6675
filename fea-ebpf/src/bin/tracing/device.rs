//! Reading a device's state. The FEA runs this program by hand and never attaches it.

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_PASS};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::XdpContext;
use fea_ebpf::tracing::{DeviceState, MAX_UPPERS, Offsets};

use crate::{offsets, read_word};

const NETIF_F_GRO: u64 = 1 << 14;

#[map]
static DEVICE: Array<DeviceState> = Array::with_max_entries(1, 0);

/// Describes, in `DEVICE`, the device that the frame is said to have come in on.
#[xdp]
pub fn inspect_device(ctx: XdpContext) -> u32 {
    let (Some(state), Some(slot)) = (inspect(ctx.ctx as u64), DEVICE.get_ptr_mut(0)) else {
        return XDP_ABORTED;
    };
    // SAFETY: the pointer is to a map value, and only one thread of the FEA runs this program.
    unsafe { *slot = state };
    XDP_PASS
}

#[inline(always)]
fn inspect(buffer: u64) -> Option<DeviceState> {
    let offsets = offsets();
    let queue = read_word(buffer + offsets.buffer_queue)?;
    let device = read_word(queue + offsets.queue_device)?;
    // A veth's private data starts with its peer. For other devices these readings mean nothing.
    let word = |address| read_word(address).unwrap_or(0);
    let peer = word(device + offsets.device_private);
    let peer_features = word(peer + offsets.device_features);
    // A `struct bpf_xdp_entity` holds a program and a link.
    let peer_program =
        word(peer + offsets.device_native_xdp) | word(peer + offsets.device_native_xdp + 8);

    Some(DeviceState {
        uppers: list_length(device + offsets.device_uppers)?,
        has_rx_handler: (read_word(device + offsets.device_rx_handler)? != 0).into(),
        peer_polls: (peer_features & NETIF_F_GRO != 0 || peer_program != 0).into(),
        peer_features,
        peer_vlans: [has_vlans(peer, 0, &offsets).into(), has_vlans(peer, 1, &offsets).into()],
    })
}

/// Counts the entries of a `struct list_head`.
#[inline(always)]
fn list_length(head: u64) -> Option<u64> {
    let mut entry = head;
    for length in 0..MAX_UPPERS {
        entry = read_word(entry)?;
        if entry == head {
            return Some(length);
        }
    }
    Some(MAX_UPPERS)
}

/// For each protocol the kernel has eight arrays of VLANs, each made when it is first needed.
#[inline(always)]
fn has_vlans(device: u64, protocol: u64, offsets: &Offsets) -> bool {
    const PARTS: u64 = 8;
    let word = |address| read_word(address).unwrap_or(0);
    let arrays = word(device + offsets.device_vlans) + offsets.vlan_arrays;
    let any = (0..PARTS).fold(0, |any, part| any | word(arrays + 8 * (protocol * PARTS + part)));
    offsets.device_vlans != 0 && any != 0
}
