//! `rtrmgr/0.1`: who may do what, locks, notifications, and files.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use bench::lab::Session;
use xrl_interfaces::rtrmgr_client_v0_2::METHODS;

use crate::accounts::*;
use crate::client::Client;
use crate::support::*;

/// A client that takes notifications.
struct Shell {
    session: Session,
    client: Client,
}

impl Shell {
    async fn open(uid: u32) -> Self {
        let client = Client::join("shell", &[METHODS]).await;
        Self { session: Session::open(&client.xrl, uid).await.unwrap(), client }
    }

    /// Calls a method of `rtrmgr/0.1` with the token, and returns its results or its refusal.
    async fn call(&self, call: &str) -> String {
        let (method, args) = call.split_once('?').unwrap_or((call, ""));
        let (token, args) = (&self.session.token, args.replace("TARGET", "target:txt=SELF"));
        self.client.call(&format!("rtrmgr/rtrmgr/0.1/{method}?token:txt={token}&{args}")).await
    }

    async fn hear(&mut self, method: &str) -> String {
        self.client.hear(method).await
    }

    async fn file(&mut self, method: &str, path: &Path) -> String {
        assert_eq!(
            self.call(&format!("{method}?TARGET&filename:txt={}", path.display())).await,
            ""
        );
        self.hear(if method == "save_config" { "config_saved_done" } else { "config_change_done" })
            .await
    }
}

fn with_router(test: impl AsyncFnOnce(&Router, &Path) + Send) {
    needs_root!();
    let (namespace, dir) = (Namespace::new().unwrap(), files(&[]));
    let router =
        boot_with_accounts(&namespace, dir.path(), "interfaces interface lo default-system-config");
    namespace.enter(|| Ok(xrl::process::block_on(test(&router, dir.path()))?)).unwrap();
}

const ENTER: &str = "enter_config_mode?exclusive:bool=false";
const DESCRIBE: &str =
    "apply_config_change?TARGET&deltas:txt=interfaces interface lo description x&deletions:txt=";

#[test]
fn only_the_user_can_read_the_token_and_only_root_and_the_group_may_configure() {
    with_router(async |_, _| {
        let root = Shell::open(0).await;
        let file = root.session.rtrmgr.register_client(NOBODY, "other").await.unwrap().filename;
        let (metadata, token) =
            (std::fs::metadata(&file).unwrap(), std::fs::read_to_string(&file).unwrap());
        assert_eq!((metadata.uid(), metadata.mode() & 0o077), (NOBODY, 0));
        assert!(root.session.rtrmgr.get_running_config(&token).await.is_err());
        for (uid, token) in [(0, token.as_str()), (NOBODY, "guess")] {
            assert_eq!(
                root.session
                    .rtrmgr
                    .authenticate_client(uid, "other", token)
                    .await
                    .unwrap_err()
                    .note,
                "authentication failed"
            );
        }
        root.session.rtrmgr.authenticate_client(NOBODY, "other", &token).await.unwrap();
        assert!(!Path::new(&file).exists());

        let (nobody, member) = (Shell::open(NOBODY).await, Shell::open(DAEMON).await);
        assert_eq!(
            nobody.call(ENTER).await,
            "only root and the group xorp may configure the router"
        );
        assert_has(
            &nobody.call("lock_config?timeout:u32=1000").await,
            "only root and the group xorp",
        );
        assert_eq!(
            [nobody.call(DESCRIBE).await, member.call(DESCRIBE).await],
            ["enter configuration mode first"; 2]
        );
        assert_eq!([member.call(ENTER).await, member.call(DESCRIBE).await], [""; 2]);
    });
}

#[test]
fn shells_hear_of_each_other_of_changes_and_of_modules() {
    with_router(async |_, _| {
        let (mut first, mut second) = (Shell::open(0).await, Shell::open(DAEMON).await);
        assert_has(&first.hear("config_changed").await, "interface lo {");
        assert_eq!(first.hear("module_status").await, "interfaces|2");
        assert_eq!([first.call(ENTER).await, second.call(ENTER).await], [""; 2]);
        assert_eq!(first.hear("new_config_user").await, "1");
        assert_eq!(first.call("get_config_users").await, "users:list=:u32=0,:u32=1");

        assert_has(
            &second
                .call("apply_config_change?TARGET&deltas:txt=fea xdp mode quick&deletions:txt=")
                .await,
            "\"quick\" is not allowed",
        );
        assert_eq!(second.call("apply_config_change?TARGET&deltas:txt=fea&deletions:txt=interfaces interface lo").await, "");
        assert_eq!(second.hear("config_change_done").await, "true|");
        assert_eq!(
            first.hear("config_changed").await,
            "1|fea {\n}\n|interfaces {\n    interface lo\n}\n"
        );
        assert_eq!(first.hear("module_status").await, "fea|2");
    });
}

#[test]
fn exclusive_mode_and_locks_keep_others_out_until_they_end() {
    with_router(async |_, _| {
        let (mut root, member) = (Shell::open(0).await, Shell::open(DAEMON).await);
        assert_eq!(member.call("enter_config_mode?exclusive:bool=true").await, "");
        assert_eq!(root.call(ENTER).await, "daemon is in exclusive configuration mode");
        assert_eq!([member.call("leave_config_mode").await, root.call(ENTER).await], [""; 2]);
        assert_eq!(
            member.call("enter_config_mode?exclusive:bool=true").await,
            "root is in configuration mode"
        );

        assert_eq!(
            member.call("lock_config?timeout:u32=600000").await,
            "success:bool=true&holder:u32=1"
        );
        assert_eq!(root.call("lock_config?timeout:u32=1").await, "success:bool=false&holder:u32=1");
        assert_eq!(root.call(DESCRIBE).await, "daemon has locked the configuration");
        assert_has(&member.call("lock_config?timeout:u32=0").await, "success:bool=true");

        assert_has(
            &member.call("lock_node?node:txt=interfaces interface lo&timeout:u32=600000").await,
            "success:bool=true",
        );
        for (node, free) in [
            ("interfaces", false),
            ("interfaces interface lo mtu", false),
            ("interfaces interface eth0", true),
        ] {
            assert_has(
                &root.call(&format!("lock_node?node:txt={node}&timeout:u32=600000")).await,
                &format!("success:bool={free}"),
            );
        }
        assert_eq!(root.call(DESCRIBE).await, "daemon has locked \"interfaces interface lo\"");
        assert_eq!(
            root.call("unlock_node?node:txt=interfaces interface lo").await,
            "you hold no such lock"
        );
        assert_eq!(root.call("apply_config_change?TARGET&deltas:txt=fea&deletions:txt=").await, "");
        assert_eq!(root.hear("config_change_done").await, "true|");

        drop(member);
        while !root.call(DESCRIBE).await.is_empty() {}
    });
}

#[test]
fn files_are_saved_and_loaded_with_the_users_rights_and_never_through_a_symlink() {
    with_router(async |_, dir| {
        let (home, secret) = (dir.join("home"), dir.join("secret"));
        std::fs::create_dir(&home).unwrap();
        std::os::unix::fs::chown(&home, Some(DAEMON), None).unwrap();
        for file in [&secret, &home.join("roots")] {
            std::fs::write(file, "hunter2").unwrap();
            std::fs::set_permissions(file, PermissionsExt::from_mode(0o600)).unwrap();
        }
        std::os::unix::fs::symlink(&secret, home.join("link")).unwrap();
        let (mut root, mut member) = (Shell::open(0).await, Shell::open(DAEMON).await);
        member.call(ENTER).await;

        for path in [&secret, &dir.join("new"), &home.join("roots")] {
            assert_has(&member.file("save_config", path).await.to_lowercase(), "permission denied");
        }
        assert_has(&root.file("save_config", &home.join("link")).await, "it is a symbolic link");
        for path in
            [&secret, &home.join("link"), Path::new("/proc/self/maps"), Path::new("/dev/zero")]
        {
            let said = member.file("load_config", path).await;
            assert!(said.starts_with("false|cannot read") && !said.contains("hunter2"), "{said}");
        }
        assert_eq!(std::fs::read_to_string(&secret).unwrap(), "hunter2");

        assert_eq!(member.file("save_config", &home.join("saved")).await, "true|");
        assert_eq!(std::fs::metadata(home.join("saved")).unwrap().uid(), DAEMON);
        let saved = std::fs::read_to_string(home.join("saved")).unwrap();
        member
            .session
            .commit(&format!("rtrmgr config-directory {}", home.display()), "")
            .await
            .unwrap();
        assert_eq!(member.file("load_config", Path::new("saved")).await, "true|");
        assert_eq!(
            member.session.rtrmgr.get_running_config(&member.session.token).await.unwrap().config,
            saved
        );
    });
}

#[test]
fn a_full_disk_leaves_the_old_file_whole() {
    with_router(async |router, dir| {
        let mut root = Shell::open(0).await;
        let (path, seen_from_outside) = (
            dir.join("small/config"),
            format!("/proc/{}/root{}/small", router.process.0.id(), dir.display()),
        );
        assert_eq!([root.call(ENTER).await, root.file("save_config", &path).await], ["", "true|"]);
        let old = std::fs::read_to_string(format!("{seen_from_outside}/config")).unwrap();
        root.session
            .commit(&format!("interfaces interface lo description {}", "x".repeat(30_000)), "")
            .await
            .unwrap();
        assert_has(&root.file("save_config", &path).await, "No space left on device");
        assert_eq!(std::fs::read_to_string(format!("{seen_from_outside}/config")).unwrap(), old);
        assert_eq!(std::fs::read_dir(seen_from_outside).unwrap().count(), 1);
    });
}
