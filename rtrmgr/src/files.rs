//! Reading and writing files safely, and with a user's rights instead of ours.

use std::ffi::CString;
use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use nix::libc::{O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::{Gid, Group, Uid, User, getgrouplist};
use rtrmgr_config::limits::FILE_BYTES;
use rustix::thread;

/// The group whose members may configure the router.
pub(crate) const GROUP: &str = "xorp";

/// A user of this host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Account {
    pub uid: Uid,
    pub name: String,
    /// The primary group first.
    groups: Vec<Gid>,
}

impl Account {
    /// A number without an account is a user without groups.
    pub(crate) fn of(uid: Uid) -> Self {
        const NO_GROUP: Gid = Gid::from_raw(65534);
        let Ok(Some(user)) = User::from_uid(uid) else {
            return Self { uid, name: uid.to_string(), groups: vec![NO_GROUP] };
        };
        let others = CString::new(user.name.as_str())
            .ok()
            .and_then(|name| getgrouplist(&name, user.gid).ok());
        Self {
            uid,
            name: user.name,
            groups: [user.gid].into_iter().chain(others.unwrap_or_default()).collect(),
        }
    }

    pub(crate) fn may_configure(&self) -> bool {
        let is_member = |group: Group| self.groups.contains(&group.gid);
        self.uid.is_root()
            || self.uid == Uid::effective()
            || Group::from_name(GROUP).ok().flatten().is_some_and(is_member)
    }

    /// Runs `job` on a thread that has only this user's rights, so the kernel does every check.
    pub(crate) fn run<T: Send + 'static, J: FnOnce() -> io::Result<T> + Send + 'static>(
        &self,
        job: J,
    ) -> impl Future<Output = io::Result<T>> + use<T, J> {
        let (account, (sender, result)) = (self.clone(), tokio::sync::oneshot::channel());
        // Not one of the runtime's threads: those are used again.
        let started = std::thread::Builder::new()
            .spawn(move || drop(sender.send(account.assume().and_then(|()| job()))));
        async {
            started?;
            result.await.map_err(io::Error::other)?
        }
    }

    /// The real user id stays ours, or the user could send us signals.
    fn assume(&self) -> io::Result<()> {
        if self.uid == Uid::effective() {
            return Ok(());
        }
        let groups: Vec<_> =
            self.groups.iter().map(|group| thread::Gid::from_raw(group.as_raw())).collect();
        thread::set_thread_groups(&groups)?;
        thread::set_thread_res_gid(None, groups.first().copied(), None)?;
        Ok(thread::set_thread_res_uid(None, Some(thread::Uid::from_raw(self.uid.as_raw())), None)?)
    }
}

/// Reads no more than a configuration may hold.
pub(crate) fn read_bounded(file: File) -> io::Result<Vec<u8>> {
    let too_big = || io::Error::other(format!("it is larger than {} MiB", FILE_BYTES >> 20));
    if file.metadata()?.len() > FILE_BYTES as u64 {
        return Err(too_big());
    }
    let mut bytes = Vec::new();
    if file.take(FILE_BYTES as u64 + 1).read_to_end(&mut bytes)? > FILE_BYTES {
        Err(too_big())
    } else {
        Ok(bytes)
    }
}

/// Opens only an ordinary file. A pipe would block us, and `/proc` would show our own secrets.
fn open_ordinary(path: &Path, options: &mut std::fs::OpenOptions, flags: i32) -> io::Result<File> {
    let file = options.custom_flags(O_NONBLOCK | flags).open(path)?;
    if !file.metadata()?.is_file()
        || rustix::fs::fstatfs(&file)?.f_type == rustix::fs::PROC_SUPER_MAGIC
    {
        return Err(io::Error::other("it is not an ordinary file"));
    }
    Ok(file)
}

pub(crate) fn read(path: &Path) -> io::Result<Vec<u8>> {
    read_bounded(open_ordinary(path, File::options().read(true), 0)?)
}

/// Writes a file so that, whatever happens, it holds either all of its old or all of its new
/// content. An existing file must be writable and keeps its mode; a new one gets `mode`.
pub(crate) fn replace(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let old = match open_ordinary(path, File::options().write(true), O_NOFOLLOW) {
        Ok(old) => Some(old.metadata()?),
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        Err(_) if path.is_symlink() => {
            return Err(io::Error::other("it is a symbolic link; name the file itself"));
        }
        Err(error) => return Err(error),
    };
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // Its errors would name the temporary file, which means nothing to the user.
    let mut new = tempfile::Builder::new()
        .prefix(".xorp")
        .tempfile_in(dir)
        .map_err(|error| io::Error::from(error.kind()))?;
    new.as_file_mut().write_all(content)?;
    if let Some(old) = &old {
        // Only root can give a file away; others keep at least the group, if they are in it.
        let _ = fchown(&new, Some(old.uid()), Some(old.gid()))
            .or_else(|_| fchown(&new, None, Some(old.gid())));
    }
    new.as_file()
        .set_permissions(Permissions::from_mode(old.map_or(mode, |old| old.mode() & 0o777)))?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    // A directory that may be written and not read cannot be opened to be synced.
    File::open(dir).map_or(Ok(()), |dir| dir.sync_all())
}
