//! The XDP program and its maps.

mod batch;
mod bound;
mod bpffs;
mod btf;
mod counters;
mod direct;
pub(crate) mod fast_path;
pub(crate) mod filter;
mod groups;
pub(crate) mod interfaces;
mod layout_1;
mod link;
mod pins;
mod pool;
pub(crate) mod ports;
mod program;
pub(crate) mod readback;
mod rewrites;
pub(crate) mod samples;
mod shared;
mod sys;
pub(crate) mod tables;
pub(crate) mod tracer;

use std::fmt;
use std::str::FromStr;

pub(crate) use bpffs::capabilities_for_pins;
pub use direct::build_direct_tables;
pub(crate) use groups::Resolver;
pub(crate) use pins::Pins;
pub(crate) use program::Variant;
pub use program::{Figures, LoadError, Program};

/// How the program is attached to an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Natively where that is safe, and not at all elsewhere.
    #[default]
    Auto,
    /// In the driver. The operator vouches for an unknown driver, and that veth peers finish checksums.
    Native,
    /// In the network stack, which works with any driver and gains little.
    Generic,
    Off,
}

const MODES: [(Mode, &str); 4] = [
    (Mode::Auto, "auto"),
    (Mode::Native, "native"),
    (Mode::Generic, "generic"),
    (Mode::Off, "off"),
];

impl FromStr for Mode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = MODES.iter().find(|mode| mode.1 == text).map(|mode| mode.0);
        found.ok_or_else(|| format!("{text:?} is not auto, native, generic or off"))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MODES[*self as usize].1)
    }
}

/// How the program runs on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attachment {
    Native,
    Generic,
}
