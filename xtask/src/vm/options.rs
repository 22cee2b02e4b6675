//! The command line of `cargo xtask vm`.

use std::ffi::{OsStr, OsString};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use crate::shell::Result;

/// A series of Linux that Debian 12 has packages of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Series {
    Linux6_1,
    Linux6_12,
}

impl Series {
    const ALL: [Self; 2] = [Self::Linux6_1, Self::Linux6_12];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Linux6_1 => "6.1",
            Self::Linux6_12 => "6.12",
        }
    }
}

/// What the lab's links are made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Nic {
    Veth,
    Virtio,
    E1000e,
}

impl Nic {
    const ALL: [Self; 3] = [Self::Veth, Self::Virtio, Self::E1000e];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Veth => "veth",
            Self::Virtio => "virtio",
            Self::E1000e => "e1000e",
        }
    }
}

/// What the guest runs.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Work {
    Tests { filters: Vec<OsString>, harness_args: Vec<OsString> },
    Demo { tables: Vec<PathBuf>, mode: OsString },
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Options {
    pub(super) kernel: Series,
    pub(super) nic: Nic,
    pub(super) memory_mib: u32,
    /// How long the guest may print nothing before it counts as hung, if not the usual time.
    pub(super) timeout: Option<Duration>,
    /// Further files and directories for the guest to read.
    pub(super) shares: Vec<PathBuf>,
    pub(super) work: Work,
}

impl Options {
    pub(super) fn new(work: Work) -> Self {
        Self {
            kernel: Series::Linux6_1,
            nic: Nic::Veth,
            memory_mib: 4096,
            timeout: None,
            shares: Vec::new(),
            work,
        }
    }

    pub(super) fn parse(args: &[OsString]) -> Result<Self> {
        let mut options = Self::new(Work::Tests { filters: Vec::new(), harness_args: Vec::new() });
        let (mut filters, mut harness_args) = (Vec::new(), Vec::new());
        let (mut is_demo, mut tables, mut mode) = (false, Vec::new(), None);

        let mut args = args.iter();
        while let Some(arg) = args.next() {
            let flag = &*arg.to_string_lossy();
            let mut value = || args.next().ok_or_else(|| format!("{flag} needs a value"));
            match flag {
                "--kernel" => options.kernel = choice(flag, value()?, &Series::ALL, Series::name)?,
                "--nic" => options.nic = choice(flag, value()?, &Nic::ALL, Nic::name)?,
                "--memory" => options.memory_mib = number(flag, value()?)?,
                "--timeout" => {
                    options.timeout = Some(Duration::from_secs(number(flag, value()?)?.into()));
                }
                "--share" => options.shares.push(value()?.into()),
                "--demo" => is_demo = true,
                "--table" => tables.push(value()?.into()),
                "--mode" => mode = Some(choice(flag, value()?, &["auto", "native"], |name| name)?),
                "--" => harness_args.extend(args.by_ref().cloned()),
                _ if flag.starts_with('-') => {
                    return Err(format!("unknown option {flag}; see cargo xtask help").into());
                }
                _ => filters.push(arg.clone()),
            }
        }

        if is_demo && !(filters.is_empty() && harness_args.is_empty()) {
            return Err("--demo runs no tests".into());
        }
        if !is_demo && (mode.is_some() || !tables.is_empty()) {
            return Err("--table and --mode need --demo".into());
        }
        options.work = if is_demo {
            Work::Demo { tables, mode: mode.unwrap_or("auto").into() }
        } else {
            Work::Tests { filters, harness_args }
        };
        Ok(options)
    }
}

/// The one of `all` whose name is `value`.
fn choice<T: Copy>(flag: &str, value: &OsStr, all: &[T], name: fn(T) -> &'static str) -> Result<T> {
    all.iter().copied().find(|&one| value == name(one)).ok_or_else(|| {
        let names: Vec<_> = all.iter().copied().map(name).collect();
        format!("{flag} takes one of {}", names.join(", ")).into()
    })
}

/// Reads the value of the option or variable `name`.
pub(super) fn number(name: &str, value: &OsStr) -> Result<u32> {
    let number = value.to_str().and_then(|text| text.parse::<NonZeroU32>().ok());
    Ok(number.ok_or_else(|| format!("{name} takes a positive whole number"))?.get())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> std::result::Result<Options, String> {
        let args: Vec<OsString> = line.split_whitespace().map(OsString::from).collect();
        Options::parse(&args).map_err(|error| error.to_string())
    }

    #[test]
    fn options_may_stand_between_filters_and_the_rest_is_for_the_harness() {
        let work = Work::Tests {
            filters: vec!["a".into(), "b".into()],
            harness_args: vec!["--nic".into()],
        };
        let wanted = Options { kernel: Series::Linux6_12, nic: Nic::Virtio, ..Options::new(work) };
        assert_eq!(parse("--kernel 6.12 a --nic virtio b -- --nic"), Ok(wanted));
    }

    #[test]
    fn a_wrong_command_line_says_what_is_wrong() {
        for (line, error) in [
            ("--kernel 6.2", "--kernel takes one of 6.1, 6.12"),
            ("--nic", "--nic needs a value"),
            ("--memory 0", "--memory takes a positive whole number"),
            ("--exact", "unknown option --exact; see cargo xtask help"),
            ("--demo ports", "--demo runs no tests"),
            ("--table file", "--table and --mode need --demo"),
        ] {
            assert_eq!(parse(line), Err(error.to_owned()));
        }
    }
}
