//! The eBPF programs that measurements use, and their maps.

use anyhow::Context;
use aya::maps::{Map, PerCpuArray, PerCpuValues};
use aya::programs::Xdp;
use aya::{Ebpf, EbpfLoader};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/harness"));

pub struct Harness(Ebpf);

impl Harness {
    pub fn load() -> anyhow::Result<Self> {
        let mut ebpf = EbpfLoader::new().btf(None).load(OBJECT)?;
        for (_, program) in ebpf.programs_mut() {
            <&mut Xdp>::try_from(program)?.load()?;
        }
        Ok(Self(ebpf))
    }

    pub(crate) fn program(&mut self, name: &str) -> anyhow::Result<&mut Xdp> {
        Ok(self.0.program_mut(name).with_context(|| format!("no program {name}"))?.try_into()?)
    }

    pub(crate) fn map(&mut self, name: &str) -> anyhow::Result<&mut Map> {
        self.0.map_mut(name).with_context(|| format!("no map {name}"))
    }

    /// Gives every CPU the same words in a map of one entry.
    pub(crate) fn set_words<const N: usize>(
        &mut self,
        name: &str,
        words: [u64; N],
    ) -> anyhow::Result<()> {
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)?;
        Ok(PerCpuArray::try_from(self.map(name)?)?.set(
            0,
            PerCpuValues::try_from(vec![words; cpus])?,
            0,
        )?)
    }

    /// One word, added up over all CPUs.
    pub(crate) fn total<const N: usize>(&mut self, name: &str, word: usize) -> anyhow::Result<u64> {
        let all = PerCpuArray::<_, [u64; N]>::try_from(self.map(name)?)?.get(&0, 0)?;
        Ok(all.iter().map(|words| words[word]).sum())
    }

    /// The words of the CPU of the measurements.
    pub(crate) fn words<const N: usize>(&mut self, name: &str) -> anyhow::Result<[u64; N]> {
        Ok(PerCpuArray::try_from(self.map(name)?)?.get(&0, 0)?[cpu()?])
    }
}

/// The one that measurements run on: the last that we may use.
fn cpu() -> anyhow::Result<usize> {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::this())?;
    (0..nix::sched::CpuSet::count()).rfind(|&cpu| allowed.is_set(cpu) == Ok(true)).context("no CPU")
}

/// Keeps this thread, and the packets that it starts, on the CPU of the measurements.
pub(crate) fn pin_thread() -> anyhow::Result<()> {
    let mut only = nix::sched::CpuSet::new();
    only.set(cpu()?)?;
    Ok(nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &only)?)
}
