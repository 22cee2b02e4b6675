//! Loading the program, attaching it, and relaying its log.

use std::hash::BuildHasher;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use anyhow::Context;
use aya::maps::{Map, MapData};
use aya::programs::links::FdLink;
use aya::programs::{ProgramError, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use fea_ebpf::outcome::Outcome;
use tokio::io::unix::AsyncFd;
use tokio_util::task::AbortOnDropHandle;
use xrl::process::Namespace;

use super::bound::Binder;
use super::shared::{Word, Words};
use crate::kernel::IfIndex;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/xorpedo"));

const VERIFIER_LINES: usize = 60;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("cannot load the XDP program, which needs CAP_BPF, CAP_PERFMON and Linux 6.1")]
    Maps(#[from] aya::EbpfError),
    #[error("the kernel refuses the XDP program ({error}): {}", verdict(log))]
    Refused { error: io::Error, log: String },
    #[error(transparent)]
    Program(#[from] ProgramError),
    #[error("the XDP object lacks its program")]
    Missing,
}

impl LoadError {
    /// The error shows only the verifier's reason. The end of its log is logged at debug level.
    pub(super) fn from_loading(error: ProgramError) -> Self {
        match error {
            ProgramError::LoadError { io_error, verifier_log } => {
                let log = verifier_log.to_string();
                let lines: Vec<&str> = log.lines().collect();
                for line in &lines[lines.len().saturating_sub(VERIFIER_LINES)..] {
                    tracing::debug!(target: "xdp", "verifier: {line}");
                }
                Self::Refused { error: io_error, log }
            }
            other => other.into(),
        }
    }
}

/// The verifier's log ends with its reason and a line of figures.
fn verdict(log: &str) -> &str {
    let mut lines = log.lines().rev().map(str::trim);
    let is_figures = |line: &str| {
        ["processed ", "stack depth", "verification time"]
            .iter()
            .any(|start| line.starts_with(start))
    };
    lines
        .find(|line| !line.is_empty() && !is_figures(line))
        .unwrap_or("it needs CAP_BPF and CAP_PERFMON")
}

/// What the kernel says of the loaded program.
pub struct Figures {
    pub id: u32,
    pub verified_instructions: Option<u32>,
    pub translated_bytes: Option<u32>,
    pub jitted_bytes: u32,
}

/// Which copy of the program a port runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Variant {
    /// The one for all ports, which sees only the tags that are in a frame.
    Shared,
    /// One that is bound to the port, and also gets a stripped tag from its driver.
    Bound,
}

/// The XDP program in the kernel.
pub struct Program {
    ebpf: Ebpf,
    binder: Binder,
    logs: bool,
    relay: Option<AbortOnDropHandle<()>>,
}

impl Program {
    /// The program logs each packet if the module `xdp` is at debug level now. Otherwise the level
    /// is a constant zero, and the verifier removes the logging code.
    pub fn load() -> Result<Self, LoadError> {
        let mut program = Self::load_with(Path::new(""), &[])?;
        program.start_log();
        Ok(program)
    }

    /// Takes the maps that are `pinned` in `dir` instead of new ones.
    pub(super) fn load_with(dir: &Path, pinned: &[&'static str]) -> Result<Self, LoadError> {
        let logs = tracing::enabled!(target: "xdp", tracing::Level::DEBUG);
        let level = if logs { aya_log::Level::Debug as u8 } else { 0 };
        let logs_packets = u32::from(logs);
        let (mut loader, seed) = (EbpfLoader::new(), hash_seed());
        loader.override_global("HASH_SEED", &seed, true);
        loader.override_global("LOGS_PACKETS", &logs_packets, true);
        for name in pinned {
            loader.map_pin_path(name, dir.join(name));
        }
        let mut ebpf =
            loader.btf(None).override_global(aya_log::LEVEL, &level, true).load(OBJECT)?;
        drop(loader);
        xdp(&mut ebpf)?.load().map_err(LoadError::from_loading)?;
        release_loader_memory();
        Ok(Self { binder: Binder::new(OBJECT, &ebpf), ebpf, logs, relay: None })
    }

    /// This needs the event loop.
    pub(crate) fn start_log(&mut self) {
        self.relay = self.logs.then(|| relay_log(&mut self.ebpf)).and_then(|relay| {
            relay
                .inspect_err(|error| tracing::warn!("cannot read the XDP program's log: {error:#}"))
                .ok()
        });
    }

    pub fn figures(&mut self) -> Result<Figures, LoadError> {
        let info = xdp(&mut self.ebpf)?.info()?;
        Ok(Figures {
            id: info.id(),
            verified_instructions: info.verified_instruction_count(),
            translated_bytes: info.size_translated(),
            jitted_bytes: info.size_jitted(),
        })
    }

    /// The program stays on the interface until the link is dropped or this process dies. It never
    /// takes the place of another.
    pub fn attach(&mut self, ifindex: u32, generic: bool) -> io::Result<FdLink> {
        let program = xdp(&mut self.ebpf).map_err(io::Error::other)?;
        let mode = if generic { XdpMode::Skb } else { XdpMode::Driver };
        let link =
            program.attach_to_if_index(ifindex, mode).and_then(|link| program.take_link(link));
        let link = link.map_err(|error| match error {
            ProgramError::SyscallError(error) => error.io_error,
            other => io::Error::other(other),
        })?;
        link.try_into().map_err(io::Error::other)
    }

    /// Hands the copy of the program that `port` is to run to `action`.
    pub(super) fn with_variant<T>(
        &mut self,
        variant: Variant,
        port: IfIndex,
        action: impl FnOnce(BorrowedFd<'_>) -> io::Result<T>,
    ) -> anyhow::Result<T> {
        Ok(match variant {
            Variant::Shared => action(xdp(&mut self.ebpf)?.fd()?.as_fd()),
            Variant::Bound => action(self.binder.load(port)?.as_fd()),
        }?)
    }

    pub(super) fn take_map(&mut self, name: &'static str) -> anyhow::Result<Map> {
        let map = self.ebpf.take_map(name);
        map.with_context(|| format!("the XDP object lacks the map {name}"))
    }

    pub(super) fn pin_maps(&self, dir: &Path) -> anyhow::Result<()> {
        for name in fea_ebpf::LASTING_MAPS {
            let map = self.binder.map(name).with_context(|| format!("there is no map {name}"))?;
            MapData::from_fd(map.try_clone()?)?.pin(dir.join(name))?;
        }
        Ok(())
    }

    /// Maps an array into our memory.
    pub(super) fn words<W: Word>(&mut self, name: &'static str) -> anyhow::Result<Words<W>> {
        let Map::Array(map) = self.take_map(name)? else { anyhow::bail!("{name} is not an array") };
        let info = map.info()?;
        let bytes = info.max_entries() as usize * info.value_size() as usize;
        let descriptor = map.fd().as_fd();
        Ok(Words::new(memmap2::MmapOptions::new().len(bytes).map_raw(&descriptor)?))
    }
}

/// aya's loader parses the kernel's BTF, and the allocator would keep those megabytes for good.
pub(super) fn release_loader_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointers, and only returns free pages to the kernel.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The seed stays the same until the machine reboots, so that a restart moves no flow.
#[expect(clippy::cast_possible_truncation, reason = "any part of a hash will do")]
fn hash_seed() -> u32 {
    let boot = std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let namespace = Namespace::current().map(Namespace::cookie).unwrap_or_default();
    foldhash::quality::FixedState::default().hash_one((boot, namespace)) as u32
}

fn xdp(ebpf: &mut Ebpf) -> Result<&mut Xdp, LoadError> {
    Ok(ebpf.program_mut(fea_ebpf::PROGRAM).ok_or(LoadError::Missing)?.try_into()?)
}

fn relay_log(ebpf: &mut Ebpf) -> anyhow::Result<AbortOnDropHandle<()>> {
    let logger = EbpfLogger::init_with_logger(ebpf, Relay)?;
    // SAFETY: the logger owns its ring buffer's descriptor for all its life.
    let logger = unsafe { AsyncFd::register_with_interest(logger, tokio::io::Interest::READABLE) };
    let mut logger = logger.map_err(io::Error::from)?;
    Ok(AbortOnDropHandle::new(tokio::task::spawn_local(async move {
        while let Ok(mut ready) = logger.readable_mut().await {
            ready.get_inner_mut().flush();
            ready.clear_ready();
        }
    })))
}

/// Turns the program's records into `tracing` events.
struct Relay;

impl log::Log for Relay {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let text = record.args().to_string();
        let numbers: Vec<usize> =
            text.split(' ').filter_map(|number| number.parse().ok()).collect();
        if let [ifindex, bytes, outcome] = numbers[..] {
            let outcome = Outcome::ALL.get(outcome).map_or("unknown", |outcome| outcome.name());
            tracing::debug!(target: "xdp", ifindex, bytes, %outcome, "packet");
        }
    }

    fn flush(&self) {}
}
