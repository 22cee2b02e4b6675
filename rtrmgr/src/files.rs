//! Reading and writing files safely, and with a user's rights instead of ours.

use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use nix::libc::{O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::Uid;
use rtrmgr_config::limits::FILE_BYTES;
use rustix::thread;
use xrl::account::Account;

/// Runs `job` on a thread that has only this user's rights, so the kernel does every check.
pub(crate) fn as_user<T: Send + 'static, J: FnOnce() -> io::Result<T> + Send + 'static>(
    account: &Account,
    job: J,
) -> impl Future<Output = io::Result<T>> + use<T, J> {
    let (account, (sender, result)) = (account.clone(), tokio::sync::oneshot::channel());
    // Not one of the runtime's threads: those are used again.
    let started = std::thread::Builder::new()
        .spawn(move || drop(sender.send(switch_to_user(&account).and_then(|()| job()))));
    async {
        started?;
        result.await.map_err(io::Error::other)?
    }
}

/// The real user id stays ours, or the user could send us signals.
fn switch_to_user(account: &Account) -> io::Result<()> {
    if account.uid == Uid::effective() {
        return Ok(());
    }
    let groups: Vec<_> =
        account.groups.iter().map(|group| thread::Gid::from_raw(group.as_raw())).collect();
    thread::set_thread_groups(&groups)?;
    thread::set_thread_res_gid(None, groups.first().copied(), None)?;
    thread::set_thread_res_uid(None, Some(thread::Uid::from_raw(account.uid.as_raw())), None)?;
    // The kernel takes the capabilities away by itself only from a thread that was root.
    let held = thread::capabilities(None)?;
    let effective = thread::CapabilitySet::empty();
    Ok(thread::set_capabilities(None, thread::CapabilitySets { effective, ..held })?)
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
/// content. An existing file must be writable and keeps its mode, without the `forbidden` bits; a
/// new one gets `mode`.
pub(crate) fn replace(path: &Path, content: &[u8], mode: u32, forbidden: u32) -> io::Result<()> {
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
        .map_err(|error| dir.metadata().err().unwrap_or_else(|| error.kind().into()))?;
    new.as_file_mut().write_all(content)?;
    if let Some(old) = &old {
        // Only root can give a file away; others keep at least the group, if they are in it.
        let _ = fchown(&new, Some(old.uid()), Some(old.gid()))
            .or_else(|_| fchown(&new, None, Some(old.gid())));
    }
    new.as_file().set_permissions(Permissions::from_mode(
        old.map_or(mode, |old| old.mode() & 0o777 & !forbidden),
    ))?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    // A directory that may be written and not read cannot be opened to be synced.
    File::open(dir).map_or(Ok(()), |dir| dir.sync_all())
}
