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

    Some(DeviceState {
        uppers: list_length(device + offsets.device_uppers)?,
        has_rx_handler: (read_word(device + offsets.device_rx_handler)? != 0).into(),
        peer_polls: (peer_polls(device, &offsets) == Some(true)).into(),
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

/// A veth's private data starts with its peer, and `struct bpf_xdp_entity` holds a program and a link.
#[inline(always)]
fn peer_polls(device: u64, offsets: &Offsets) -> Option<bool> {
    let peer = read_word(device + offsets.device_private)?;
    let has_gro = read_word(peer + offsets.device_features)? & NETIF_F_GRO != 0;
    let entity = peer + offsets.device_native_xdp;
    let has_program = read_word(entity)? != 0 || read_word(entity + 8)? != 0;
    Some(has_gro || has_program)
}
