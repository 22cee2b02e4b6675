//! The links and maps that outlive the FEA, in one directory for each network namespace:
//!
//! ```text
//! xorpedo/netns-COOKIE/layout-N/MAP
//! xorpedo/netns-COOKIE/native-IFINDEX, generic-IFINDEX
//! ```

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use xrl::process::Namespace;

use super::link::XdpLink;
use super::{Attachment, bpffs};
use crate::kernel::IfIndex;

const TOP: &str = "xorpedo";

/// Our directory, locked so that no other FEA takes it for abandoned.
pub(crate) struct Pins {
    dir: PathBuf,
    _lock: File,
}

/// Whether a pinned link's interface still exists.
fn is_attached(path: &Path) -> bool {
    !XdpLink::from_pin(path).is_ok_and(|link| link.is_defunct())
}

/// Takes a pinned link off its interface, and unpins it.
pub(super) fn remove_link(path: &Path) {
    if let Ok(link) = XdpLink::from_pin(path) {
        link.detach();
        drop(fs::remove_file(path));
    }
}

fn children(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn has_all(dir: &Path, names: &[&str]) -> bool {
    names.iter().all(|name| dir.join(name).exists())
}

impl Pins {
    fn open(dir: PathBuf) -> io::Result<Self> {
        let lock = File::open(&dir)?;
        lock.lock()?;
        Ok(Self { dir, _lock: lock })
    }

    /// What an earlier FEA has left. It also frees the pins of namespaces that are gone.
    pub(crate) fn find() -> Option<Self> {
        let top = bpffs::find()?.join(TOP);
        let own = top.join(Namespace::current().ok()?.to_string());
        for dir in children(&top).filter(|dir| *dir != own) {
            if let Some(lock) = File::open(&dir).ok().filter(|lock| lock.try_lock().is_ok()) {
                let other = Self { dir, _lock: lock };
                if other.links().all(|(path, ..)| !is_attached(&path)) {
                    other.unpin();
                }
            }
        }
        Self::open(own).ok()
    }

    pub(super) fn create() -> anyhow::Result<Self> {
        let dir = bpffs::find_or_mount()?.join(TOP).join(Namespace::current()?.to_string());
        loop {
            fs::create_dir_all(&dir)?;
            // Until it is locked, another FEA may tidy it away.
            match Self::open(dir.clone()) {
                Ok(pins) if dir.exists() => return Ok(pins),
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
                _ => {}
            }
        }
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(super) fn maps_dir(&self) -> PathBuf {
        self.dir.join(format!("layout-{}", fea_ebpf::LAYOUT))
    }

    /// Whether all maps are here, in today's layout.
    pub(super) fn has_maps(&self) -> bool {
        has_all(&self.maps_dir(), &fea_ebpf::LASTING_MAPS)
    }

    /// The directory of layout 1, if all its maps are here.
    pub(super) fn layout_1(&self) -> Option<PathBuf> {
        Some(self.dir.join("layout-1")).filter(|dir| has_all(dir, &fea_ebpf::PINNED_MAPS))
    }

    /// Of any layout. A program that is attached keeps its maps meanwhile.
    pub(super) fn unpin_maps(&self) {
        for dir in children(&self.dir).filter(|path| path.is_dir()) {
            drop(fs::remove_dir_all(dir));
        }
    }

    pub(super) fn link_path(&self, index: IfIndex, attachment: Attachment) -> PathBuf {
        let mode = if attachment == Attachment::Native { "native" } else { "generic" };
        self.dir.join(format!("{mode}-{}", index.0))
    }

    pub(super) fn links(&self) -> impl Iterator<Item = (PathBuf, IfIndex, Attachment)> + use<> {
        children(&self.dir).filter_map(|path| {
            let (attachment, index) = match path.file_name()?.to_str()?.split_once('-')? {
                ("native", index) => (Attachment::Native, index.parse().ok()?),
                ("generic", index) => (Attachment::Generic, index.parse().ok()?),
                _ => return None,
            };
            Some((path, IfIndex(index), attachment))
        })
    }

    /// Takes the program off one interface.
    pub(crate) fn detach(&self, index: IfIndex) {
        self.links().filter(|link| link.1 == index).for_each(|(path, ..)| remove_link(&path));
    }

    /// Whatever this process holds stays attached, and ends with it.
    pub(super) fn unpin(self) {
        drop(fs::remove_dir_all(&self.dir));
    }

    /// Takes the program off every interface, and frees it.
    pub(crate) fn remove(self) {
        self.links().for_each(|(path, ..)| remove_link(&path));
        self.unpin();
    }
}
