//! A device's driver and its number of queues. Only the ethtool `ioctl` names the driver.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use super::socket::text;

/// The name of the device's driver.
pub(super) fn driver(device: &str) -> io::Result<String> {
    const ETHTOOL_GDRVINFO: u32 = 0x03;
    /// The size of `struct ethtool_drvinfo`, in which the name follows the command.
    const WORDS: usize = 49;

    // SAFETY: that is the size of the command's structure.
    let info: [u32; WORDS] = unsafe { ask(device, ETHTOOL_GDRVINFO) }?;
    Ok(text(&info[1..9].iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<_>>()))
}

/// The number of combined channels, as `ethtool --show-channels` gives it.
pub(super) fn combined_channels(device: &str) -> io::Result<u32> {
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    /// The size of `struct ethtool_channels`, which ends with `combined_count`.
    const WORDS: usize = 9;

    // SAFETY: that is the size of the command's structure.
    let [.., combined]: [u32; WORDS] = unsafe { ask(device, ETHTOOL_GCHANNELS) }?;
    Ok(combined)
}

/// Returns the structure that the kernel usages in for `command`.
///
/// # Safety
///
/// The structure must be no larger than `WORDS` words.
unsafe fn ask<const WORDS: usize>(device: &str, command: u32) -> io::Result<[u32; WORDS]> {
    let mut structure = [0; WORDS];
    structure[0] = command;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: structure.as_mut_ptr().cast() },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(device.bytes()) {
        *slot = libc::c_char::from_ne_bytes([byte]);
    }

    let socket = UnixDatagram::unbound()?;
    // SAFETY: the name ends with a zero, and the caller vouches for the structure's size.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &raw mut request) };
    if status == 0 { Ok(structure) } else { Err(io::Error::last_os_error()) }
}
