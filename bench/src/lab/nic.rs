//! Which kind of network interface the lab's links are made of.

use std::sync::LazyLock;

/// Only a guest of `cargo xtask vm` has another kind than veth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nic {
    Veth,
    /// `virtio_net`, which has native XDP.
    Virtio,
    /// Intel's 82574L, whose driver has no native XDP.
    E1000e,
}

impl Nic {
    /// The kind that [`Lab::connect`](super::Lab::connect) uses on this machine.
    pub fn current() -> Self {
        match kernel_parameter("lab.nic") {
            Some("virtio") => Self::Virtio,
            Some("e1000e") => Self::E1000e,
            _ => Self::Veth,
        }
    }
}

/// The value of a parameter on the kernel's command line.
///
/// A guest's NICs are named there and not in the environment, so that a stray variable cannot make
/// the lab take a real machine's.
pub(super) fn kernel_parameter(name: &str) -> Option<&'static str> {
    static COMMAND_LINE: LazyLock<String> =
        LazyLock::new(|| std::fs::read_to_string("/proc/cmdline").unwrap_or_default());
    COMMAND_LINE.split_whitespace().find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
}
