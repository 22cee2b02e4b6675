//! The shell's editing commands, on a running router.

use crate::support::*;

const BLOCKED: &str = "100.64.1.0/24";
const POLICY: &str = "
    policy policy-statement p {
        term block { from network4 100.64.1.0/24; then reject }
        term rest then accept
    }
    protocols static { import: p; route 100.64.1.0/24 next-hop 10.0.2.2; route 100.64.2.0/24 next-hop 10.0.2.2 }";

fn boot_policy(lab: &Lab) -> Router {
    boot(&lab.router, &format!("{}{POLICY}", config_without_xdp()))
}

fn commit(router: &Router, edits: &str) -> String {
    xorpsh(router, &format!("configure\nedit policy policy-statement p\n{edits}\ncommit"))
}

#[test]
fn terms_keep_their_order_through_rollback_insert_and_an_undone_commit() {
    let lab = lab!();
    let router = boot_policy(&lab);
    let expect_blocked = |is_blocked| {
        expect_route(&lab.router, "100.64.2.0/24", "via");
        expect_route(&lab.router, BLOCKED, if is_blocked { "" } else { "via" });
    };
    let first = router.running_config().unwrap();
    commit(&router, "delete term block");
    expect_blocked(false);
    assert_has(&commit(&router, "rollback 1\nshow | compare"), "+     term order: block, rest");
    expect_blocked(true);
    assert_eq!(router.running_config().unwrap(), first);

    assert_has(&commit(&router, "insert term rest before term block\nshow"), "! term block {");
    expect_blocked(false);
    let changes = &json(&router, "show configuration | compare rollback 1")["changes"];
    assert_eq!(changes[0]["new"], serde_json::json!(["rest", "block"]));

    let failing = "configure\ninsert policy policy-statement p term rest after block
        set protocols static import nowhere\ncommit";
    assert_has(&try_xorpsh(&router, failing).2, "nowhere");
    let held = lab.router.call("policy/policy_query/0.1/get_definitions").unwrap();
    let held = held.text("definitions").unwrap();
    assert!(held.find("\"rest\"").unwrap() < held.find("\"block\"").unwrap(), "{held}");

    commit(
        &router,
        "copy term block to term to\ninsert term to before rest\nrename term to to first",
    );
    expect_blocked(true);
    commit(&router, "deactivate term first");
    expect_blocked(false);
    commit(&router, "activate term first");
    expect_blocked(true);
}

#[test]
fn inactive_nodes_and_annotations_survive_every_way_of_keeping_a_configuration() {
    let lab = lab!();
    let router = boot_policy(&lab);
    let edits = r#"annotate term block "no */ \"bogons\" | here?"
        set term rest then med bit_or 4
        set term rest then tag |= 8
        deactivate term rest then med
        top
        set interfaces interface r0 description "a\u001b\nb"
        annotate interfaces interface r0 description "why"
        deactivate protocols static route 100.64.2.0/24"#;
    commit(&router, edits);
    expect_route(&lab.router, "100.64.2.0/24", "");
    let kept = router.running_config().unwrap();
    assert_has(&kept, "inactive: route 100.64.2.0/24 {");
    let shown = json(&router, "show configuration protocols static");
    assert_eq!(shown["route"]["100.64.2.0/24"]["@"]["inactive"], true);

    let commands = xorpsh(&router, "show configuration | display set");
    let dir = files(&[("commands", &commands), ("wrong", "delete fea\ncommit\n")]);
    let dir = dir.path().display();
    xorpsh(&router, &format!("configure\nsave {dir}/saved"));
    let typed = format!("load merge terminal\n{kept}.");
    for way_back in [
        "rollback 1".to_owned(),
        format!("load {dir}/saved"),
        format!("load override {dir}/saved"),
        format!("load set {dir}/commands"),
        typed,
        commands.trim_end().to_owned(),
    ] {
        xorpsh(
            &router,
            "configure\ndelete policy\ndelete protocols\ndelete interfaces interface r0 description\ncommit",
        );
        xorpsh(&router, &format!("configure\n{way_back}\ncommit"));
        assert_eq!(router.running_config().unwrap(), kept, "{way_back}");
    }
    assert_has(
        &try_xorpsh(&router, &format!("configure\nload set {dir}/wrong")).2,
        "wrong:2: \"load set\" runs only commands that edit",
    );
}

#[test]
fn every_command_of_configuration_mode_says_to_enter_it() {
    let lab = lab!();
    let router = boot_empty(&lab);
    let help = xorpsh(&router, "configure\n?");
    let commands = help.lines().filter_map(|line| line.split_whitespace().next());
    let own = commands.filter(|word| !["show", "help", "exit", "quit"].contains(word));
    let all: Vec<_> = own
        .chain(["exit discard", "commit check", "load merge x", "show -all", "show | compare"])
        .collect();
    assert!(all.len() > 20, "{help}");
    for command in all {
        assert_has(&try_xorpsh(&router, command).2, "type \"configure\" first");
    }
}
