//! The links and maps that outlive the FEA, in one directory for each network namespace:
//!
//! ```text
//! xorpedo/netns-COOKIE/layout-N/MAP
//! xorpedo/netns-COOKIE/native-IFINDEX, generic-IFINDEX
//! ```

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use xrl::process::Namespace;

use super::{Attachment, bpffs};
use crate::kernel::IfIndex;

const TOP: &str = "xorpedo";
const BPF_OBJ_GET: libc::c_int = 7;
const BPF_LINK_DETACH: libc::c_int = 34;

/// Our directory, locked so that no other FEA takes it for abandoned.
pub(crate) struct Pins {
    dir: PathBuf,
    _lock: File,
}

/// aya can neither ask for a link's interface nor detach a link that is pinned.
fn bpf(command: libc::c_int, attributes: [u64; 2]) -> io::Result<libc::c_int> {
    // SAFETY: the kernel reads the attributes, and for `BPF_OBJ_GET` the string that they point to.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, &raw const attributes, size_of_val(&attributes))
    };
    result.try_into().ok().filter(|&result| result >= 0).ok_or_else(io::Error::last_os_error)
}

fn open_object(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    bpf(BPF_OBJ_GET, [path.as_ptr() as u64, 0]).map(|raw| unsafe { OwnedFd::from_raw_fd(raw) })
}

/// Whether a pinned link's interface still exists.
fn is_attached(path: &Path) -> bool {
    let describe =
        |link: OwnedFd| fs::read_to_string(format!("/proc/self/fdinfo/{}", link.as_raw_fd()));
    !open_object(path).and_then(describe).is_ok_and(|facts| facts.contains("ifindex:\t0\n"))
}

/// Takes a pinned link off its interface now. Unpinning alone would do it a little later.
pub(super) fn remove_link(path: &Path) {
    if let Ok(link) = open_object(path) {
        let [a, b, c, d] = link.as_raw_fd().to_ne_bytes();
        drop(bpf(BPF_LINK_DETACH, [u64::from_ne_bytes([a, b, c, d, 0, 0, 0, 0]), 0]));
        drop(fs::remove_file(path));
    }
}

fn children(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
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

    /// Whether all maps are here, in the layout that we know.
    pub(super) fn has_maps(&self) -> bool {
        fea_ebpf::PINNED_MAPS.iter().all(|name| self.maps_dir().join(name).exists())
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
