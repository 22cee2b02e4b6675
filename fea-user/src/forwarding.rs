//! Switching the kernel's forwarding on and off, and putting it back as it was found.

use xrl::Error;

use crate::kernel::{ByVersion, Version, sysctl};
use crate::state_file::StateFile;

/// Its lines are `IPv4 BOOL` and `IPv6 BOOL`.
const ORIGINALS: StateFile = StateFile("forwarding");

#[derive(Clone, Copy, Default)]
struct Switch {
    /// Whether the kernel forwarded before this FEA, or one that crashed, first changed that.
    original: Option<bool>,
    set_by_predecessor: bool,
    set_by_us: bool,
}

pub(crate) struct ForwardingSwitches(ByVersion<Switch>);

impl ForwardingSwitches {
    /// Finds what an earlier FEA has switched.
    pub(crate) fn load() -> Self {
        let text = ORIGINALS.read();
        Self(ByVersion::from_fn(|version| {
            let original = text
                .lines()
                .find_map(|line| line.strip_prefix(&format!("{version} "))?.parse().ok());
            Switch { original, set_by_predecessor: original.is_some(), set_by_us: false }
        }))
    }

    fn remember(&mut self, version: Version, original: Option<bool>) {
        if std::mem::replace(&mut self.0[version].original, original) != original {
            let line = |one| Some(format!("{one} {}\n", self.0[one].original?));
            ORIGINALS.write(&Version::BOTH.into_iter().filter_map(line).collect::<String>());
        }
    }

    pub(crate) fn set(&mut self, version: Version, enabled: bool) -> Result<(), Error> {
        self.remember(version, self.0[version].original.or(sysctl::forwarding(version)));
        self.0[version].set_by_us = true;
        sysctl::set_forwarding(version, enabled).map_err(|error| {
            Error::failed(format_args!("cannot switch {version} forwarding: {error}"))
        })
    }

    pub(crate) fn restore(&mut self, version: Version) -> Result<(), Error> {
        if let Some(original) = self.0[version].original {
            self.set(version, original)?;
        }
        self.remember(version, None);
        self.0[version] = Switch::default();
        Ok(())
    }

    /// Undoes our own switch. A boot that fails leaves an earlier run forwarding.
    pub(crate) fn release(&mut self, version: Version, has_started: bool) -> Result<(), Error> {
        let switch = self.0[version];
        if !switch.set_by_us || (switch.set_by_predecessor && !has_started) {
            return Ok(());
        }
        self.restore(version)
    }

    /// Undoes a predecessor's switches that our configuration does not ask for.
    pub(crate) fn release_inherited(&mut self) {
        for version in Version::BOTH {
            if !self.0[version].set_by_us
                && let Err(error) = self.restore(version)
            {
                tracing::warn!("{}", error.note);
            }
        }
    }
}
