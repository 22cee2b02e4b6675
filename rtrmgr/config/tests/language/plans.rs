//! Which actions a change runs, in which order, and with which values.

use rtrmgr_config::plan::Step;
use rtrmgr_config::scope::ReturnedValues;
use rtrmgr_config::template::action::Method;
use rtrmgr_config::{CommitPlan, Templates};

use crate::{config, templates};

/// Templates in which `<text>` is short for an XRL whose one argument is that text.
fn short(text: &str) -> Templates {
    templates(&text.replace(": <", ": xrl \"t/i/0.1/m?text:txt=").replace(">;", "\";"))
}

fn texts(templates: &Templates, steps: &[Step<'_>]) -> String {
    let text = |step: &Step<'_>| {
        let Method::Xrl(xrl) = &step.action.method else { panic!("not an XRL") };
        step.scope
            .expand(templates, xrl.args[0].value.as_ref().unwrap(), &ReturnedValues::default())
            .unwrap()
            .to_string()
    };
    steps.iter().map(text).collect::<Vec<_>>().join(", ")
}

#[track_caller]
fn actions(templates: &Templates, old: &str, new: &str) -> String {
    texts(
        templates,
        CommitPlan::new(templates, &config(templates, old), &config(templates, new)).steps(None),
    )
}

#[test]
fn create_comes_before_the_children_and_activate_after() {
    let templates = short(
        "address @: ipv4 { %create: <XRL1>; %activate: <XRL2>; netmask: ipv4 { %set: <XRL3>; } }",
    );
    assert_eq!(
        actions(&templates, "", "address 10.0.0.1 { netmask: 255.0.0.0 }"),
        "XRL1, XRL3, XRL2"
    );
}

#[test]
fn only_the_closest_update_runs() {
    let templates = short(
        "address @: ipv4 { %create: <XRL1>; %activate: <XRL2>; %update: <XRL3>;
            netmask: ipv4 { %update: <XRL4>; disable: bool { %set:; } }
            broadcast: ipv4 { %set:; } }",
    );
    let with = |disable, host| {
        format!(
            "address 10.0.0.1 {{ netmask: 255.0.0.0 {{ disable: {disable} }}\n broadcast: 10.0.0.{host} }}"
        )
    };
    assert_eq!(actions(&templates, "", &with(false, 255)), "XRL1, XRL2");
    assert_eq!(actions(&templates, &with(false, 255), &with(true, 255)), "XRL4");
    assert_eq!(actions(&templates, &with(false, 255), &with(false, 127)), "XRL3");
    assert_eq!(actions(&templates, &with(false, 255), &with(false, 255)), "");
}

#[test]
fn a_node_without_delete_is_deleted_through_its_children() {
    let tree = |b1| {
        short(&format!("A {{ B1 {{ {b1} C1 {{ %delete: <C1>; }} }} B2 {{ %delete: <B2>; }} }}"))
    };
    assert_eq!(actions(&tree(""), "A { B1 C1; B2 }", ""), "C1, B2");
    assert_eq!(actions(&tree("%delete: <B1>;"), "A { B1 C1; B2 }", ""), "B1, B2");
}

#[test]
fn siblings_go_in_template_order_and_instances_in_the_order_asked_for() {
    let tree = |order| {
        short(&format!(
            "first: u32 {{ %set: <first>; }} rule @: txt {{ {order} %create: <$(@)>; permit @: txt; }}"
        ))
    };
    let given = "rule 300 { permit \"net 10.0.0.0/24\" }\nrule 1000\nrule 200\nfirst: 1";
    assert_eq!(actions(&tree(""), "", given), "first, 300, 1000, 200");
    assert_eq!(actions(&tree("%order: sorted-numeric;"), "", given), "first, 200, 300, 1000");
    assert_eq!(actions(&tree("%order: sorted-alphabetic;"), "", given), "first, 1000, 200, 300");

    let templates = tree("%order: sorted-numeric;");
    let mut rules = config(&templates, "rule 100\nrule 300");
    rules.merge(&templates, "rule 200").unwrap();
    assert_eq!(
        rules.root().children().map(|rule| rule.value()).collect::<Vec<_>>(),
        ["100", "200", "300"]
    );
}

#[test]
fn set_stands_in_for_create_and_a_deleted_leaf_is_unset_or_goes_back_to_its_default() {
    let templates = short(
        "a: u32 { %set: <set a $(@)>; %unset: <unset a $(@)>; %delete: <delete a>; }
         b: u32 = 1 { %create:; %set: <set b $(@)>; %delete: <b back to $(DEFAULT)>; }
         c: u32 = 1 { %set: <set c $(@)>; }",
    );
    assert_eq!(actions(&templates, "", "a: 5"), "set a 5");
    assert_eq!(actions(&templates, "a: 5\nb: 5\nc: 5", "a: 6\nb: 1\nc: 5"), "set a 6, set b 1");
    assert_eq!(actions(&templates, "a: 5\nb: 5\nc: 5", ""), "unset a 5, b back to 1, set c 1");
}

#[test]
fn every_form_of_variable_has_its_value() {
    let templates = short(
        r#"other { name: txt = "far"; }
        protocols ospf { targetname: txt = "ospf";
            area @: ipv4 { stub: toggle = false; tag: com32 = 1:2;
                link @: txt { cost: u32 = 9 {
                    %set: <$(@) $(DEFAULT) $(@.DEFAULT) $(link.@) $(area.@) $(area.@.stub) `~$(area.stub)` $(area.tag)>;
                    %set: <$(ospf.targetname) $(protocols.ospf.area.@.stub.DEFAULT) $(other.name)>; } } } }"#,
    );
    assert_eq!(
        actions(
            &templates,
            "",
            "protocols ospf { targetname: second; area 0.0.0.1 { stub; link a cost 5 } }"
        ),
        "5 9 9 a 0.0.0.1 true false 65538, second false far"
    );
}

#[test]
fn policy_terms_have_operators_and_know_their_position() {
    let templates = short(
        r#"term @: txt { %create: <$(@) $(#)>; %delete: <no $(@)>;
            med: u32 { %allow-operator: ":" "<=" "add"; %set: <med $(<>) $(@);>; } }"#,
    );
    assert_eq!(actions(&templates, "term a", "term a med<=5"), "med <= 5;");
    assert_eq!(actions(&templates, "term a med 5", "term a { med add 5 }"), "med + 5;");
    assert!(
        crate::errors(&templates, "term a med > 5")
            .contains("does not take the operator \">\"\n  help: it takes: : <= +")
    );

    let created = actions(&templates, "", "term a\nterm b");
    let ["a", first, "0,", "b", _, after] = created.split(' ').collect::<Vec<_>>()[..] else {
        panic!("{created}")
    };
    assert_eq!(first, after);
    assert!(actions(&templates, "term a\nterm b", "term b\nterm a").starts_with("no a, no b, b "));
}

#[test]
fn undoing_takes_back_only_what_was_done() {
    let templates = short(
        "item @: u32 { %create: <add $(@)>; %delete: <remove $(@)>; size: u32 = 0 { %set: <size $(item.@) $(@)>; } }",
    );
    let (old, new) = (
        config(&templates, "item 1 size 5\nitem 2"),
        config(&templates, "item 2 size 7\nitem 3\nitem 4"),
    );
    let (forward, back) =
        (CommitPlan::new(&templates, &old, &new), CommitPlan::new(&templates, &new, &old));
    assert_eq!(
        texts(&templates, forward.steps(None)),
        "remove 1, size 2 7, add 3, size 3 0, add 4, size 4 0"
    );
    let undone =
        |done| texts(&templates, &back.undoing(None, forward.steps(None).iter().take(done)));
    assert_eq!(
        [undone(0), undone(1), undone(3)],
        ["", "add 1, size 1 5", "remove 3, add 1, size 1 5, size 2 0"]
    );
}
