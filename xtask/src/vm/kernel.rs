//! Debian's kernels, unpacked below the target directory and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::options::Series;
use super::scratch::Scratch;
use crate::setup::Downloader;
use crate::shell::{Result, output, run, target_dir};

/// A kernel, its modules, and a static busybox to start it with.
pub(super) struct Kernel {
    /// What `uname -r` prints.
    pub(super) release: String,
    dir: PathBuf,
}

impl Kernel {
    /// Downloads the newest kernel of the series, unless the cache has one.
    pub(super) fn fetch(series: Series) -> Result<Self> {
        let dir = target_dir().join("vm").join(format!("linux-{}", series.name()));
        if !dir.exists() {
            // It enters the cache whole or not at all.
            let scratch = Scratch::new()?;
            let renamed = fs::rename(Self::download(series, &scratch)?.dir, &dir);
            // Another run may have been quicker.
            if !dir.exists() {
                renamed?;
            }
        }
        Self::open(dir)
    }

    fn open(dir: PathBuf) -> Result<Self> {
        let modules = fs::read_dir(dir.join("lib/modules")).into_iter().flatten().flatten().next();
        let modules = modules.ok_or_else(|| format!("{} has no kernel", dir.display()))?;
        Ok(Self { release: modules.file_name().to_string_lossy().into(), dir })
    }

    fn download(series: Series, scratch: &Scratch) -> Result<Self> {
        let metapackage = match series {
            Series::Linux6_1 => "linux-image-amd64",
            Series::Linux6_12 => "linux-image-6.12-amd64",
        };
        let downloader = Downloader::new(scratch.join("apt"))?;
        let prefix = format!("linux-image-{}.", series.name());
        let dependencies = downloader.dependencies(metapackage).unwrap_or_default();
        let package = dependencies.iter().find(|name| name.starts_with(&prefix));
        let package = package.ok_or_else(|| {
            format!("apt has no Linux {} behind {metapackage}, as Debian 12 has", series.name())
        })?;

        // Installing busybox-static would remove the system's own busybox.
        let dir = scratch.join("root");
        downloader.unpack(&[package, "busybox-static"], &dir)?;
        let kernel = Self::open(dir)?;
        run(kmod("depmod").arg("--basedir").arg(&kernel.dir).arg(&kernel.release))?;
        Ok(kernel)
    }

    pub(super) fn image(&self) -> PathBuf {
        self.dir.join(format!("boot/vmlinuz-{}", self.release))
    }

    pub(super) fn busybox(&self) -> PathBuf {
        self.dir.join("bin/busybox")
    }

    /// What belongs at `/lib/modules`.
    pub(super) fn modules_dir(&self) -> PathBuf {
        self.dir.join("lib/modules")
    }

    /// The files of these modules and of all that they need, in the order to load them.
    pub(super) fn module_files(&self, modules: &[&str]) -> Result<Vec<PathBuf>> {
        let mut modprobe = kmod("modprobe");
        modprobe.args(["--config", "/dev/null", "--set-version", &self.release, "--dirname"]);
        let steps =
            output(modprobe.arg(&self.dir).args(["--show-depends", "--all"]).args(modules))?;
        let mut files = Vec::new();
        for file in steps.lines().filter_map(|step| step.strip_prefix("insmod ")) {
            let file = Path::new(file.trim_end()).to_owned();
            if !files.contains(&file) {
                files.push(file);
            }
        }
        Ok(files)
    }
}

/// One of kmod's programs, which are not on an ordinary user's path.
fn kmod(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    command
}
