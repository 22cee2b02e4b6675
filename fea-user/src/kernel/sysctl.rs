//! The kernel's settings under `/proc/sys/net`.

use std::path::PathBuf;
use std::{fs, io};

use super::Version;

fn path(version: Version, name: &str) -> PathBuf {
    PathBuf::from(if version == Version::V4 { "/proc/sys/net/ipv4" } else { "/proc/sys/net/ipv6" })
        .join(name)
}

/// Nothing if the kernel lacks the setting.
pub(crate) fn read(version: Version, name: &str) -> Option<u32> {
    fs::read_to_string(path(version, name)).ok()?.trim().parse().ok()
}

pub(crate) fn write_for(version: Version, device: &str, name: &str, value: u32) -> io::Result<()> {
    fs::write(path(version, &format!("conf/{device}/{name}")), value.to_string())
}

/// A setting of the link `device`, or of `all`.
pub(crate) fn read_for(version: Version, device: &str, name: &str) -> Option<u32> {
    read(version, &format!("conf/{device}/{name}"))
}

const FORWARDING: &str = "conf/all/forwarding";

/// Nothing if the kernel lacks the family.
pub(crate) fn forwarding(version: Version) -> Option<bool> {
    read(version, FORWARDING).map(|value| value != 0)
}

/// A link's own setting can make it forward although that of `all` is off.
pub(crate) fn forwards_on_any_link(version: Version) -> bool {
    let links = fs::read_dir(path(version, "conf")).into_iter().flatten().flatten();
    links.filter(|link| link.file_name() != "default").any(|link| {
        let is_on = |name| {
            fs::read_to_string(link.path().join(name)).is_ok_and(|value| value.trim() != "0")
        };
        is_on("forwarding") || is_on("force_forwarding")
    })
}

pub(crate) fn set_forwarding(version: Version, enabled: bool) -> io::Result<()> {
    // Writing resets each link's own setting, even when the value stays the same.
    if forwarding(version).unwrap_or(false) == enabled {
        return Ok(());
    }
    fs::write(path(version, FORWARDING), if enabled { "1" } else { "0" })
}
