//! A router on a host that has the user and the group `xorp`.

use std::path::Path;

use crate::support::*;

pub const NOBODY: u32 = 65534;
/// In the group `xorp`, as far as the router can see.
pub const DAEMON: u32 = 1;
pub const XORP: u32 = 999;

/// Boots behind mounts of its own: the account files, and a small disk at `dir/small`.
pub fn boot_with_accounts(namespace: &Namespace, dir: &Path, config: &str) -> Router {
    let script = format!(
        "#!/bin/sh\nexec unshare --mount sh -c 'mount --bind {0}/group /etc/group &&
            mount --bind {0}/passwd /etc/passwd && mount -t tmpfs -o size=16k none {0}/small &&
            exec \"$0\" \"$@\"' {1} \"$@\" --log-level debug --log stderr -l {0}/log",
        dir.display(),
        programs().join("xorp_rtrmgr").display()
    );
    let users = [("root", 0), ("daemon", DAEMON), ("xorp", XORP), ("nobody", NOBODY)];
    let users = users.map(|(name, id)| format!("{name}:x:{id}:{id}::/:/bin/false\n"));
    std::fs::create_dir(dir.join("small")).unwrap();
    std::fs::write(dir.join("passwd"), users.concat()).unwrap();
    std::fs::write(dir.join("group"), format!("xorp:x:{XORP}:daemon\n")).unwrap();
    // Written by another process: a descriptor of ours could leak into a parallel test's child.
    let install = format!("install -m 755 /dev/stdin {}/xorp_rtrmgr", dir.display());
    namespace.run_with_input(&install, &script).unwrap();
    Router::boot(namespace, dir, config).unwrap()
}
