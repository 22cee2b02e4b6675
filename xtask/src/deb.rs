//! Building the Debian package from the release programs and the files in `packaging/`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::setup;
use crate::shell::{Result, built_programs, cargo, output, project_dir, run, target_dir};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// All programs are here, since they find each other by looking beside themselves.
const PROGRAMS: &str = "usr/lib/xorpedo";
/// The names of the project's own tools, which are not packaged, begin so.
const TOOLS: &str = "xorpedo-";

/// The programs that people run, with their places.
const LINKS: [(&str, &str); 4] = [
    ("xorpsh", "usr/bin"),
    ("call_xrl", "usr/bin"),
    ("xorp_rtrmgr", "usr/sbin"),
    ("xorp_finder", "usr/sbin"),
];

/// The project's files and folders, with their places.
const FILES: [(&str, &str); 10] = [
    ("packaging/postinst", "DEBIAN/postinst"),
    ("packaging/prerm", "DEBIAN/prerm"),
    ("packaging/postrm", "DEBIAN/postrm"),
    ("packaging/xorpedo.service", "lib/systemd/system/xorpedo.service"),
    ("packaging/config.boot", "usr/share/xorpedo/config.boot"),
    ("README.md", "usr/share/doc/xorpedo/README.md"),
    ("CHANGELOG.md", "usr/share/doc/xorpedo/CHANGELOG.md"),
    ("LICENSE-MIT", "usr/share/doc/xorpedo/copyright"),
    ("docs", "usr/share/doc/xorpedo/docs"),
    ("examples", "usr/share/doc/xorpedo/examples"),
];

/// Everything below `top`, and `top` itself.
fn walk(top: &Path) -> Vec<PathBuf> {
    let below = fs::read_dir(top).into_iter().flatten().flatten();
    [top.to_owned()].into_iter().chain(below.flat_map(|entry| walk(&entry.path()))).collect()
}

fn copy(from: &Path, to: &Path) -> Result {
    for file in walk(from).iter().filter(|file| !file.is_dir()) {
        let to: PathBuf = to.components().chain(file.strip_prefix(from)?.components()).collect();
        fs::create_dir_all(to.with_file_name(""))?;
        fs::copy(file, to).map_err(|error| format!("{}: {error}", file.display()))?;
    }
    Ok(())
}

fn stage(root: &Path) -> Result {
    for (from, to) in FILES {
        copy(&project_dir().join(from), &root.join(to))?;
    }
    let release = target_dir().join("release");
    for (_, built) in built_programs(&mut cargo(crate::BUILD))? {
        let name = built.file_name().ok_or("cargo built a program without a name")?;
        if name.as_encoded_bytes().starts_with(TOOLS.as_bytes()) {
            continue;
        }
        let program = root.join(PROGRAMS).join(name);
        copy(&built, &program)?;
        run(Command::new("strip").arg(program))?;
    }
    for (name, dir) in LINKS {
        fs::create_dir_all(root.join(dir))?;
        symlink(Path::new("../lib/xorpedo").join(name), root.join(dir).join(name))?;
    }
    run(Command::new(release.join("xorpedo-manual")).arg("share").arg(root.join("usr/share")))?;
    run(Command::new("gzip").args(["-9nr"]).arg(root.join("usr/share/man")))?;
    // Whatever the builder's umask is.
    for path in walk(root).iter().filter(|path| !path.is_symlink()) {
        let runs = [PROGRAMS, "DEBIAN"].iter().any(|dir| path.starts_with(root.join(dir)));
        let mode = if path.is_dir() || runs { 0o755 } else { 0o644 };
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    Ok(())
}

/// The packages of the libraries that the programs are linked to.
fn libraries(dir: &Path, root: &Path) -> Result<String> {
    // It insists on a source package.
    fs::create_dir_all(dir.join("debian"))?;
    fs::write(dir.join("debian/control"), "Source: xorpedo\n")?;
    let programs = walk(&root.join(PROGRAMS)).into_iter().skip(1);
    let found = output(Command::new("dpkg-shlibdeps").current_dir(dir).arg("-O").args(programs))?;
    Ok(found.trim_start_matches("shlibs:Depends=").to_owned())
}

pub(crate) fn package() -> Result {
    setup::packages(&[("dpkg-shlibdeps", "dpkg-dev")])?;
    let dir = target_dir().join("debian");
    let root = dir.join("root");
    drop(fs::remove_dir_all(&root));
    stage(&root)?;

    let architecture = output(Command::new("dpkg").arg("--print-architecture"))?;
    let files = walk(&root).into_iter().filter_map(|path| path.symlink_metadata().ok());
    let kibibytes: u64 = files.map(|file| file.len().div_ceil(1024)).sum();
    let control = format!(
        "Package: xorpedo\nVersion: {VERSION}\nArchitecture: {architecture}\n\
         Installed-Size: {kibibytes}\nDepends: {}, adduser\n{}",
        libraries(&dir, &root)?,
        fs::read_to_string(project_dir().join("packaging/control"))?
    );
    fs::write(root.join("DEBIAN/control"), control)?;
    let package = dir.join(format!("xorpedo_{VERSION}_{architecture}.deb"));
    run(Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).arg(root).arg(package))
}
