//! Other people's templates, and the router manager's flags.

use std::path::Path;

use bench::lab::Session;

use rtrmgr_config::Templates;
use rtrmgr_config::template::{DefinitionId, NodeKind};

use crate::support::*;

/// A module made only of programs, which note what they do in `DIR/trace`.
const SHOP: &str = r#"
shop {
    %modinfo: provides shop;
    %modinfo: startup_method program "echo up >> DIR/trace";
    %modinfo: status_method program "test -s DIR/config.boot";
    %modinfo: shutdown_method program "echo down >> DIR/trace";
    %modinfo: start_commit program "printf 7; printf noise >&2 -> stdout=$(shop.TID)&stderr=$(shop.NOISE)";
    %modinfo: end_commit program "echo end $(shop.TID) $(shop.NOISE) >> DIR/trace";
    TID { %create:; }
    NOISE { %create:; }
    item @: txt {
        %create: program "test $(@) != bad || { echo spoilt >&2; exit 3; }; echo add $(@) >> DIR/trace";
        %delete: program "echo remove $(@) >> DIR/trace";
        %list: program "printf 'one\ntwo\n'";
    }
    note: txt { %set: program "printf '%s|' $(@) \"<$(@)>\" '<$(@)>' > 'DIR/note $(@)'"; }
    comment: txt { %set: xrl "rtrmgr/rtrmgr/0.1/set_config_directory?config_directory:txt=a&b:txt=$(@)"; }
}"#;

fn boot_shop(config: &str) -> (Router, tempfile::TempDir) {
    let dir = files(&[("shop.tp", SHOP), ("config.boot", "shop")]);
    let router = Router::boot_with(&Namespace::new().unwrap(), &programs(), config, |command| {
        command.arg("-t").arg(dir.path()).current_dir(&dir);
    });
    (router.unwrap(), dir)
}

fn read(dir: &tempfile::TempDir, name: &str) -> String {
    std::fs::read_to_string(dir.path().join(name)).unwrap()
}

#[test]
fn programs_run_in_order_return_values_and_are_undone_when_one_fails() {
    needs_root!();
    let (mut router, dir) = boot_shop("shop item a");
    assert_has(&router.log(), "warning: ");
    let error = router.commit("shop { item b; item bad; item c }", "shop item a").unwrap_err();
    assert_has(
        &error.to_string(),
        "\"shop item bad\": the program failed (exit status: 3): spoilt",
    );
    let listed = router.namespace.ask(async |xrl| {
        let session = Session::configure(xrl).await?;
        Ok(session.commits.query_node(&session.token, "shop item").await?)
    });
    assert_eq!(listed.unwrap(), ["one", "two"]);
    router.process.stop().unwrap();
    assert_eq!(
        read(&dir, "trace").replace('\n', ", "),
        "up, add a, end 7 noise, remove a, add b, remove b, add a, end 7 noise, down, "
    );
}

#[test]
fn a_value_stays_one_value_in_a_program_and_in_an_xrl() {
    needs_root!();
    let value = r#"a  b'; touch hit; '" $(touch hit) `touch hit` $(@) $HOME * & c:u32=1%41+\"#;
    let quoted = rtrmgr_config::quote(value);
    let (_router, dir) = boot_shop(&format!("shop note {quoted}"));
    assert_eq!(read(&dir, &format!("note {value}")), format!("{value}|<{value}>|<{value}>|"));
    assert!(!dir.path().join("hit").exists());

    std::fs::write(dir.path().join("config.boot"), format!("shop comment {quoted}")).unwrap();
    let (_, calls, _) = check(dir.path(), &["-t", "."]);
    let xrl: xrl::Xrl =
        calls.lines().find_map(|line| line.strip_prefix("    xrl ")).unwrap().parse().unwrap();
    assert_eq!((xrl.args.0.len(), xrl.args.text("b").unwrap()), (2, value));
}

fn check(dir: &Path, flags: &[&str]) -> (bool, String, String) {
    let output = std::process::Command::new(programs().join("xorp_rtrmgr"))
        .current_dir(dir)
        .args(["--check", "-c", "config.boot"])
        .args(flags)
        .output()
        .unwrap();
    (
        output.status.success(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn check_prints_the_modules_and_calls_without_running_any() {
    let (passed, shown, errors) = check(files(&[("config.boot", CONFIG)]).path(), &[]);
    assert!(passed && errors.is_empty(), "{errors}");
    let modules: Vec<&str> = shown.lines().filter(|line| line.starts_with("module")).collect();
    assert_eq!(
        modules,
        [
            "module interfaces (xorp_fea)",
            "module fea (xorp_fea)",
            "module rib (xorp_rib)",
            "module static_routes (xorp_static_routes)"
        ]
    );
    assert_has(
        &shown,
        "    xrl finder://static_routes/static_routes/0.1/add_route4?unicast:bool=true&multicast:bool=false&network:ipv4net=198.18.0.0/15&nexthop:ipv4=10.0.2.2&metric:u32=1\n",
    );
}

#[test]
fn an_xrl_that_no_listing_has_is_a_warning_with_t_and_fatal_with_x() {
    let template = "lamp { %create: xrl \"lamp/lamp/0.1/on?watts:u32=5\"; }";
    let dir = files(&[
        ("lamp.tp", template),
        ("config.boot", "lamp"),
        ("lamp.xrls", "finder://lamp/lamp/0.1/on?watts:i32"),
    ]);
    let (passed, _, said) = check(dir.path(), &["-t", "."]);
    assert!(
        passed
            && said.starts_with("warning: ./lamp.tp:1:8: no listing has the XRL lamp/lamp/0.1/on"),
        "{said}"
    );
    let (passed, _, said) = check(dir.path(), &["-t", ".", "-x", "."]);
    assert!(!passed && said.contains("takes \"watts:i32\", not \"watts:u32\""), "{said}");
    std::fs::write(dir.path().join("lamp.xrls"), "finder://lamp/lamp/0.1/on?watts:u32").unwrap();
    assert_eq!(check(dir.path(), &["-t", ".", "-x", "."]).2, "");

    // A listing of one of our own targets replaces the built-in one.
    std::fs::write(dir.path().join("fea.xrls"), "finder://fea/common/0.1/shutdown").unwrap();
    assert_has(&check(dir.path(), &["-x", "."]).2, "no listing has the XRL fea/");
}

#[test]
fn a_dry_run_needs_neither_root_nor_the_modules() {
    needs_root!();
    let (host, dir) = (Namespace::new().unwrap(), files(&[("config.boot", CONFIG)]));
    host.run(&format!(
        "install {} {}",
        programs().join("xorp_rtrmgr").display(),
        dir.path().display()
    ))
    .unwrap();
    let line = format!(
        "setpriv --reuid 65534 --regid 65534 --clear-groups {0}/xorp_rtrmgr -N -r -q 0.5 -b {0}/config.boot",
        dir.path().display()
    );
    host.run(&line).unwrap();
}

#[test]
fn a_daemon_reports_its_boot_and_uses_the_root_the_log_file_and_the_pid_file() {
    needs_root!();
    let (host, root) = (Namespace::new().unwrap(), files(&[]));
    for dir in ["etc/templates", "commands"] {
        std::fs::create_dir_all(root.path().join(dir)).unwrap();
    }
    std::os::unix::fs::symlink("/usr/bin/touch", root.path().join("commands/mark")).unwrap();
    std::fs::write(
        root.path().join("etc/templates/a.tp"),
        "mark: txt { %set: program \"mark $(@)\"; }",
    )
    .unwrap();
    let launch = |config: &str| {
        std::fs::write(root.path().join("etc/xorp.conf"), config).unwrap();
        let mut command = host.command(programs().join("xorp_rtrmgr"));
        command.env("XORP_ROOT", root.path()).current_dir(&root).args([
            "-d",
            "-q",
            "60",
            "-P",
            "pid",
            "-l",
            "log",
            "-C",
            "commands",
            "--state-dir",
            "state",
        ]);
        command.output().unwrap()
    };
    let failed = launch("mark: no/such/dir");
    assert!(
        !failed.status.success()
            && String::from_utf8_lossy(&failed.stderr)
                .contains("xorp.conf:1:1: \"mark\": the program failed")
    );

    assert!(launch("mark: made").status.success() && root.path().join("made").exists());
    let pid = read(&root, "pid").trim().parse().unwrap();
    kill(pid, Signal::SIGTERM);
    eventually("the daemon to exit", || !is_running(pid));
    assert!(
        read(&root, "log").contains("the router is running") && !root.path().join("pid").exists()
    );
}

/// With `XORP_SOURCE` set to the `xorp` directory of XORP 1.8's source.
#[test]
fn xorps_own_templates_and_samples_boot_without_running_anything() {
    needs_root!();
    let source = test_harness::xorp_source();
    let with_extension = |dir: &str, wanted: &'static [&str]| {
        let paths = std::fs::read_dir(source.join(dir)).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| {
            path.extension().is_some_and(|found| wanted.iter().any(|one| found == *one))
        })
    };
    let (host, dir) = (Namespace::new().unwrap(), files(&[]));
    // XORP's build makes `fea.tp` from `fea.tp.raw`.
    for template in with_extension("etc/templates", &["tp", "raw"]) {
        let name = template.file_name().unwrap().to_str().unwrap().trim_end_matches(".raw");
        let text = std::fs::read_to_string(&template).unwrap();
        let lines: Vec<&str> = text.lines().filter(|line| !line.starts_with('#')).collect();
        std::fs::write(dir.path().join(name), lines.join("\n")).unwrap();
    }
    let samples: Vec<_> = with_extension("rtrmgr/config", &["boot", "conf"]).collect();
    assert!(samples.len() > 10);
    for sample in samples {
        let args = [
            "-N",
            "-q",
            "0.01",
            "-t",
            dir.path().to_str().unwrap(),
            "-b",
            sample.to_str().unwrap(),
        ];
        let (code, _, errors) = run(&host, "xorp_rtrmgr", &args);
        // XORP 1.8 has no template for SNMP either.
        assert_eq!(
            code,
            i32::from(sample.ends_with("snmp.boot")),
            "{}: {errors}",
            sample.display()
        );
    }
}

/// The paths of the nodes below `theirs` that `ours` has no answer for.
fn unknown_nodes(
    (xorp, theirs): (&Templates, DefinitionId),
    (built_in, ours): (&Templates, DefinitionId),
    path: &str,
) -> Vec<String> {
    let mut unknown = Vec::new();
    for &child in xorp[theirs].children.iter().filter(|&&child| xorp[child].ban.is_none()) {
        let (node, path) = (&xorp[child], format!("{path} {}", xorp[child].name));
        let is_variable = node.hidden && node.shape == NodeKind::Group;
        match built_in
            .variants(ours, &node.name)
            .min_by_key(|&own| built_in[own].shape != node.shape)
        {
            Some(own) if built_in[own].ban.is_some() => {}
            Some(own) => unknown.extend(unknown_nodes((xorp, child), (built_in, own), &path)),
            None => unknown.extend((!is_variable).then_some(path)),
        }
    }
    unknown
}

#[test]
fn each_node_of_xorps_templates_is_taken_or_refused_with_a_reason() {
    let mut texts = Vec::new();
    for entry in std::fs::read_dir(test_harness::xorp_source().join("etc/templates")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|kind| kind == "tp" || kind == "raw") {
            let text = std::fs::read_to_string(path).unwrap();
            texts.push(
                text.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n"),
            );
        }
    }
    let xorp = Templates::parse(texts.iter().map(|text| ("", text.as_str()))).unwrap();
    let (built_in, root) = (Templates::built_in().unwrap(), DefinitionId::ROOT);
    // XORP has dropped this setting, and left an empty block of that name behind.
    let leftover = " protocols bgp peer set-parameter";
    assert_eq!(unknown_nodes((&xorp, root), (&built_in, root), ""), [leftover]);
}
