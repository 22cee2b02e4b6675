//! Switching the kernel's forwarding on and off, and putting it back as it was found.

use std::time::Instant;

use xrl::Error;

use crate::backoff::Backoff;
use crate::kernel::{ByVersion, Version, sysctl};
use crate::state_file::StateFile;

/// Its lines are `IPv4 BOOL` and `IPv6 BOOL`.
const ORIGINALS: StateFile = StateFile("forwarding");

#[derive(Clone, Copy, Default)]
struct Switch {
    /// Whether the kernel forwarded before this FEA, or one that crashed, first changed that.
    original: Option<bool>,
    set_by_predecessor: bool,
    /// How we have set it, if we have.
    wanted: Option<bool>,
    backoff: Backoff,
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
            Switch { original, set_by_predecessor: original.is_some(), ..Switch::default() }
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
        self.0[version].wanted = Some(enabled);
        sysctl::set_forwarding(version, enabled).map_err(|error| {
            Error::failed(format_args!("cannot switch {version} forwarding: {error}"))
        })
    }

    /// Sets a switch again that another program has changed, as its back-off allows.
    pub(crate) fn repair(&mut self) {
        for version in Version::BOTH {
            let Switch { wanted: Some(wanted), backoff, .. } = &mut self.0[version] else {
                continue;
            };
            let is_wrong = sysctl::forwarding(version) == Some(!*wanted);
            let Some(pause) = backoff.observe(is_wrong, Instant::now()) else { continue };

            let (found, wanted) = (if *wanted { "off" } else { "on" }, *wanted);
            tracing::warn!(
                "{version} forwarding has been switched {found}, so it is set again; the next repair waits {pause:?}"
            );
            if let Err(error) = self.set(version, wanted) {
                tracing::warn!("{}", error.note);
            }
        }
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
        if switch.wanted.is_none() || (switch.set_by_predecessor && !has_started) {
            return Ok(());
        }
        self.restore(version)
    }

    /// Undoes a predecessor's switches that our configuration does not ask for.
    pub(crate) fn release_inherited(&mut self) {
        for version in Version::BOTH {
            if self.0[version].wanted.is_none()
                && let Err(error) = self.restore(version)
            {
                tracing::warn!("{}", error.note);
            }
        }
    }
}
