//! Finding a BPF file system that outlives the router.
//!
//! `ip netns exec` gives a command mounts of its own, which hide the host's and end with it. So the
//! file system is looked for, and if need be mounted, as our outermost ancestor sees it.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use rustix::mount::MountFlags;
use rustix::thread::{CapabilitySet, LinkNameSpaceType, UnshareFlags};

const USUAL: &str = "sys/fs/bpf";
/// Where we mount one on a host that has none.
const OWN: &str = "run/xorpedo/bpf";

fn parent_of(process: &Path) -> Option<PathBuf> {
    let status = fs::read_to_string(process.join("status")).ok()?;
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim();
    (parent != "0").then(|| Path::new("/proc").join(parent))
}

/// The outermost process above us whose mounts we may see, or else this one.
fn outermost() -> PathBuf {
    let own = PathBuf::from("/proc/self");
    let ancestry = std::iter::successors(Some(own.clone()), |process| parent_of(process));
    ancestry.filter(|process| fs::metadata(process.join("root/run")).is_ok()).last().unwrap_or(own)
}

/// The top of one, if there is any.
pub(super) fn find() -> Option<PathBuf> {
    let identify = |dir: &Path| {
        let is_bpffs = statfs(dir).ok()?.filesystem_type() == BPF_FS_MAGIC;
        fs::metadata(dir).ok().filter(|_| is_bpffs).map(|found| found.dev())
    };
    let mut places = [outermost().join("root"), "/".into()]
        .into_iter()
        .flat_map(|root| [USUAL, OWN].map(|dir| (root.join(dir), dir)));
    let (found, dir) = places.find(|(found, _)| identify(found).is_some())?;
    // Our own name for it stays good when that ancestor has gone.
    let own = Path::new("/").join(dir);
    Some(if identify(&own) == identify(&found) { own } else { found })
}

/// What it takes to reach one, or to mount it.
pub(crate) fn capabilities_for_pins() -> CapabilitySet {
    match find() {
        Some(found) if found.starts_with("/proc") => CapabilitySet::SYS_PTRACE,
        Some(_) => CapabilitySet::empty(),
        None => CapabilitySet::SYS_PTRACE | CapabilitySet::SYS_ADMIN | CapabilitySet::SYS_CHROOT,
    }
}

pub(super) fn find_or_mount() -> anyhow::Result<PathBuf> {
    if let Some(found) = find() {
        return Ok(found);
    }
    let (host, dir) = (outermost(), Path::new("/").join(OWN));
    fs::create_dir_all(host.join("root").join(OWN))?;
    // Of routers that start together only one may mount, or it would hide the other's pins.
    let turn = File::open(host.join("root").join(OWN).join(".."))?;
    turn.lock()?;
    if find().is_none() {
        let mounts = File::open(host.join("ns/mnt"))?;
        let mount = || {
            // SAFETY: the thread still shares its descriptors; only its root and directory become its own.
            unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FS) }?;
            rustix::thread::move_into_link_name_space(
                mounts.as_fd(),
                Some(LinkNameSpaceType::Mount),
            )?;
            let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
            rustix::mount::mount("bpf", &dir, "bpf", flags, c"mode=0700")
        };
        let mounted = std::thread::scope(|scope| scope.spawn(mount).join());
        mounted.unwrap_or(Ok(())).with_context(|| format!("cannot mount {}", dir.display()))?;
    }
    find().context("there is no BPF file system")
}
