//! The `bpf` system call, for the commands that aya does not offer.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

use aya_obj::generated::{bpf_attr, bpf_cmd};

pub(super) fn attributes() -> bpf_attr {
    // SAFETY: the union consists of integers.
    unsafe { std::mem::zeroed() }
}

/// A descriptor as the attributes hold it.
pub(super) fn number(descriptor: impl AsFd) -> u32 {
    descriptor.as_fd().as_raw_fd().cast_unsigned()
}

/// A pointer as the attributes hold it.
pub(super) fn address<T>(items: &[T]) -> u64 {
    items.as_ptr().expose_provenance() as u64
}

/// # Safety
///
/// Each pointer in the `request` must be valid for what the command does with it.
pub(super) unsafe fn call(command: bpf_cmd, request: &mut bpf_attr) -> io::Result<RawFd> {
    let (command, size) = (command as libc::c_int, size_of_val(request));
    // SAFETY: the request is as large as we say, and the caller vouches for its pointers.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(request), size) };
    result.try_into().ok().filter(|&result| result >= 0).ok_or_else(io::Error::last_os_error)
}

/// # Safety
///
/// As for [`call`], and the command must return a new descriptor.
pub(super) unsafe fn open(command: bpf_cmd, request: &mut bpf_attr) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for the pointers, and that nothing else owns the descriptor.
    unsafe { call(command, request).map(|raw| OwnedFd::from_raw_fd(raw)) }
}
