//! A device's driver, its number of queues and its offloads. Only the ethtool `ioctl` names the driver.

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
    let info: [u32; WORDS] = unsafe { ask(device, &[ETHTOOL_GDRVINFO]) }?;
    Ok(text(&info[1..9].iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<_>>()))
}

/// The number of combined channels, as `ethtool --show-channels` gives it.
pub(super) fn combined_channels(device: &str) -> io::Result<u32> {
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    /// The size of `struct ethtool_channels`, which ends with `combined_count`.
    const WORDS: usize = 9;

    // SAFETY: that is the size of the command's structure.
    let [.., combined]: [u32; WORDS] = unsafe { ask(device, &[ETHTOOL_GCHANNELS]) }?;
    Ok(combined)
}

/// The link's speed in megabits a second, and its `DUPLEX_` constant.
pub(super) fn speed_and_duplex(device: &str) -> io::Result<(u32, u8)> {
    const ETHTOOL_GSET: u32 = 0x01;
    /// The size of `struct ethtool_cmd`, which has the speed in two halves.
    const WORDS: usize = 11;

    // SAFETY: that is the size of the command's structure.
    let settings: [u32; WORDS] = unsafe { ask(device, &[ETHTOOL_GSET]) }?;
    let ([a, b, duplex, _], [c, d, ..]) = (settings[3].to_ne_bytes(), settings[7].to_ne_bytes());
    let [low, high] = [[a, b], [c, d]].map(|half| u32::from(u16::from_ne_bytes(half)));
    Ok((high << 16 | low, duplex))
}

/// The names of the offloads, in the order of their bits. They are the same for all devices.
pub(super) fn feature_names() -> io::Result<Vec<String>> {
    const ETHTOOL_GSTRINGS: u32 = 0x1b;
    const ETH_SS_FEATURES: u32 = 4;
    const NAME_WORDS: usize = 8;
    /// The kernel keeps the offloads in 64 bits, and this leaves room for many more.
    const WORDS: usize = 3 + 256 * NAME_WORDS;

    // SAFETY: the structure has room for more names than there are.
    let strings: [u32; WORDS] = unsafe { ask("lo", &[ETHTOOL_GSTRINGS, ETH_SS_FEATURES]) }?;
    let names = strings[3..].as_chunks::<NAME_WORDS>().0.iter().take(strings[2] as usize);
    Ok(names.map(|name| text(name.map(u32::to_ne_bytes).as_flattened())).collect())
}

/// The offloads that are on, and those that can be switched.
pub(super) fn features(device: &str) -> io::Result<(u64, u64)> {
    const ETHTOOL_GFEATURES: u32 = 0x3a;
    /// The size of `struct ethtool_gfeatures` with two blocks.
    const WORDS: usize = 10;

    // SAFETY: the kernel fills in no more blocks than the structure says that it has.
    let words: [u32; WORDS] = unsafe { ask(device, &[ETHTOOL_GFEATURES, 2]) }?;
    let field = |at: usize| u64::from(words[2 + at]) | u64::from(words[6 + at]) << 32;
    Ok((field(2), field(0)))
}

/// Switches the offloads in `mask` on or off.
#[expect(clippy::cast_possible_truncation, reason = "each cast takes one half")]
pub(super) fn set_features(device: &str, mask: u64, on: bool) -> io::Result<()> {
    const ETHTOOL_SFEATURES: u32 = 0x3b;

    let [low, high] = [mask as u32, (mask >> 32) as u32];
    let wanted = |half| if on { half } else { 0 };
    let request = [ETHTOOL_SFEATURES, 2, low, wanted(low), high, wanted(high)];
    // SAFETY: that is the whole of a `struct ethtool_sfeatures` with two blocks.
    unsafe { ask::<6>(device, &request) }.map(drop)
}

/// Returns the structure that the kernel fills in, which begins with the words of `command`.
///
/// # Safety
///
/// The structure must be no larger than `WORDS` words.
unsafe fn ask<const WORDS: usize>(device: &str, command: &[u32]) -> io::Result<[u32; WORDS]> {
    let mut structure = [0; WORDS];
    structure[..command.len()].copy_from_slice(command);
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
    if status >= 0 { Ok(structure) } else { Err(io::Error::last_os_error()) }
}
