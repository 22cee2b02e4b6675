//! Many map entries in one system call, which aya does not offer.

use std::os::fd::{AsRawFd, BorrowedFd};

const BPF_MAP_UPDATE_BATCH: libc::c_int = 26;

/// The `batch` member of the kernel's `union bpf_attr`.
#[derive(Default)]
#[repr(C)]
struct Request {
    in_batch: u64,
    out_batch: u64,
    keys: u64,
    values: u64,
    count: u32,
    map: u32,
    element_flags: u64,
    flags: u64,
}

/// Returns whether the map took them all. If not, it may have taken some.
///
/// # Safety
///
/// `K` and `V` must be the map's key and value types.
pub(super) unsafe fn insert<K: aya::Pod, V: aya::Pod>(
    map: BorrowedFd<'_>,
    keys: &[K],
    values: &[V],
) -> bool {
    let Ok(count) = keys.len().min(values.len()).try_into() else { return false };
    let mut request = Request {
        keys: keys.as_ptr().expose_provenance() as u64,
        values: values.as_ptr().expose_provenance() as u64,
        count,
        map: map.as_raw_fd().cast_unsigned(),
        ..Request::default()
    };
    let size = size_of::<Request>();
    // SAFETY: the kernel reads `count` keys and values, and writes only to the request.
    unsafe { libc::syscall(libc::SYS_bpf, BPF_MAP_UPDATE_BATCH, &raw mut request, size) == 0 }
}
