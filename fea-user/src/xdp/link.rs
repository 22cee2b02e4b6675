//! The BPF link that keeps a program on a port.
//!
//! aya's links can hold only the programs that aya has loaded, and cannot be detached while pinned.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use aya_obj::generated::{XDP_FLAGS_DRV_MODE, XDP_FLAGS_SKB_MODE, bpf_attach_type, bpf_cmd};

use super::{Attachment, sys};
use crate::kernel::IfIndex;

/// The program stays on the port until the link is dropped and no pin holds it.
pub(super) struct XdpLink(OwnedFd);

impl XdpLink {
    /// It never takes the place of another program.
    pub(super) fn create(
        program: BorrowedFd<'_>,
        port: IfIndex,
        attachment: Attachment,
    ) -> io::Result<Self> {
        let mut request = sys::attributes();
        request.link_create.__bindgen_anon_1.prog_fd = sys::number(program);
        request.link_create.__bindgen_anon_2.target_ifindex = port.0;
        request.link_create.attach_type = bpf_attach_type::BPF_XDP as u32;
        request.link_create.flags = match attachment {
            Attachment::Native => XDP_FLAGS_DRV_MODE,
            Attachment::Generic => XDP_FLAGS_SKB_MODE,
        };
        // SAFETY: the request has no pointers, and the command returns a descriptor.
        unsafe { sys::open(bpf_cmd::BPF_LINK_CREATE, &mut request) }.map(Self)
    }

    pub(super) fn from_pin(path: &Path) -> io::Result<Self> {
        let (mut request, path) = (sys::attributes(), CString::new(path.as_os_str().as_bytes())?);
        request.__bindgen_anon_4.pathname = sys::address(path.as_bytes_with_nul());
        // SAFETY: the path outlives the call, and the command returns a descriptor.
        unsafe { sys::open(bpf_cmd::BPF_OBJ_GET, &mut request) }.map(Self)
    }

    pub(super) fn pin(&self, path: &Path) -> io::Result<()> {
        let (mut request, path) = (sys::attributes(), CString::new(path.as_os_str().as_bytes())?);
        request.__bindgen_anon_4.pathname = sys::address(path.as_bytes_with_nul());
        request.__bindgen_anon_4.bpf_fd = sys::number(&self.0);
        // SAFETY: the path outlives the call.
        unsafe { sys::call(bpf_cmd::BPF_OBJ_PIN, &mut request) }.map(drop)
    }

    /// Puts another program in the place of the link's, between two packets.
    pub(super) fn update(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        let mut request = sys::attributes();
        request.link_update.link_fd = sys::number(&self.0);
        request.link_update.__bindgen_anon_1.new_prog_fd = sys::number(program);
        // SAFETY: the request has no pointers.
        unsafe { sys::call(bpf_cmd::BPF_LINK_UPDATE, &mut request) }.map(drop)
    }

    /// Takes the program off the port now. Closing a pinned link would do it only a little later.
    pub(super) fn detach(self) {
        let mut request = sys::attributes();
        request.link_detach.link_fd = sys::number(&self.0);
        // SAFETY: the request has no pointers.
        drop(unsafe { sys::call(bpf_cmd::BPF_LINK_DETACH, &mut request) });
    }

    /// Whether the link's port is known to have gone.
    pub(super) fn is_defunct(&self) -> bool {
        let facts = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", self.0.as_raw_fd()));
        facts.is_ok_and(|facts| facts.contains("ifindex:\t0\n"))
    }
}
