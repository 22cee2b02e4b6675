//! The guest's root file system: busybox, the modules for 9p, `init.sh` and the job.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use super::job::Job;
use super::kernel::Kernel;
use super::options::Nic;
use super::scratch::Scratch;
use crate::shell::{Result, output, project_dir, run};

/// Returns the archive's path.
pub(super) fn build(scratch: &Scratch, kernel: &Kernel, nic: Nic, job: &Job) -> Result<PathBuf> {
    let root = scratch.join("initramfs");
    fs::create_dir_all(root.join("guest/modules"))?;
    fs::write(root.join("init"), include_str!("init.sh"))?;
    fs::set_permissions(root.join("init"), Permissions::from_mode(0o755))?;
    fs::write(root.join("guest/job"), script(nic, job))?;
    fs::copy(kernel.busybox(), root.join("guest/busybox"))?;
    // The guest loads them in the order of their names.
    for (number, file) in
        kernel.module_files(&["virtio_pci", "9pnet_virtio", "9p"])?.iter().enumerate()
    {
        let name = file.file_name().unwrap_or_default().display();
        fs::copy(file, root.join(format!("guest/modules/{number:02}-{name}")))?;
    }

    let busybox = || {
        let mut command = Command::new(kernel.busybox());
        command.current_dir(&root);
        command
    };
    let (list, archive) = (scratch.join("initramfs.list"), scratch.join("initramfs.cpio"));
    fs::write(&list, output(busybox().args(["find", "."]))? + "\n")?;
    run(busybox()
        .args(["cpio", "-o", "-H", "newc", "-R", "0:0"])
        .stdin(File::open(list)?)
        .stdout(File::create(&archive)?))?;
    Ok(archive)
}

/// The job, as calls of the functions in `init.sh`.
fn script(nic: Nic, job: &Job) -> Vec<u8> {
    let mut lines = Vec::new();
    for share in job.shares() {
        let function = if share.path == share.export { "share_directory" } else { "share_file" };
        lines.push(call(function, [share.tag.as_ref(), share.path.as_os_str()]));
    }
    let driver = match nic {
        Nic::Veth => "veth",
        Nic::Virtio => "virtio_net",
        Nic::E1000e => "e1000e",
    };
    lines.push(call("load_driver", [driver.as_ref()]));

    let variables = job.environment.iter().map(|(name, value)| [&**name, value].join("=".as_ref()));
    let variables: Vec<_> = variables.collect();
    let words = variables.iter().map(AsRef::as_ref);
    // The program is run through another, since env would take a path with "=" for a variable.
    let words = words.chain(["setsid".as_ref(), "--wait".as_ref(), job.program.as_os_str()]);
    lines.push(call("cd", [project_dir().as_os_str()]));
    lines.push(call("run", words.chain(job.args.iter().map(AsRef::as_ref))));
    lines.concat()
}

/// A line of shell in which each argument is one word, whatever it holds.
fn call<'a>(function: &str, args: impl IntoIterator<Item = &'a OsStr>) -> Vec<u8> {
    let mut line = function.as_bytes().to_vec();
    for arg in args {
        let parts: Vec<&[u8]> = arg.as_bytes().split(|&byte| byte == b'\'').collect();
        line.extend([b" '", &*parts.join(&br"'\''"[..]), b"'"].concat());
    }
    line.push(b'\n');
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shell_takes_every_argument_as_text() -> Result {
        let args = ["", "a b", "it's", "'; echo no; '", "$(echo no) `echo no` $HOME *", "\\\n\""];
        let line = call("printf '<%s>'", args.map(OsStr::new));
        let printed = output(Command::new("sh").arg("-c").arg(OsStr::from_bytes(&line)))?;
        assert_eq!(printed, format!("<{}>", args.join("><")));
        Ok(())
    }
}
