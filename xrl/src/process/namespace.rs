//! Keeping the routers of different network namespaces apart on one host.

use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::{fmt, io};

/// A network namespace, by its cookie. Unlike its inode, that is not used again until a reboot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Namespace(u64);

impl Namespace {
    pub fn current() -> io::Result<Self> {
        use std::os::fd::AsRawFd;
        let (socket, mut cookie, mut length) = (UnixDatagram::unbound()?, 0_u64, 8);
        // SAFETY: the kernel writes at most `length` bytes to `cookie`.
        let status = unsafe {
            libc::getsockopt(
                socket.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_NETNS_COOKIE,
                (&raw mut cookie).cast(),
                &raw mut length,
            )
        };
        if status == 0 { Ok(Self(cookie)) } else { Err(io::Error::last_os_error()) }
    }

    /// The kernel's number for the namespace.
    pub fn cookie(self) -> u64 {
        self.0
    }

    /// The directory for files that must outlive a process but not a reboot.
    pub fn runtime_dir(self) -> PathBuf {
        format!("/run/xorpedo/{self}").into()
    }
}

/// A file name.
impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "netns-{}", self.0)
    }
}
