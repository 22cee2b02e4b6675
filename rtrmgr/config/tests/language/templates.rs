//! Node types, the commands that restrict them, and mistakes in templates.

use rtrmgr_config::{CommitPlan, Config, Detail, Templates};

use crate::{config, errors, templates};

#[test]
fn every_type_has_one_spelling_for_a_value_and_refuses_others() {
    for (kind, given, canonical, wrong) in [
        ("u32", "007", "7", "4294967296"),
        ("i32", "-7", "-7", "7.5"),
        ("u64", "4294967296", "4294967296", "-1"),
        ("u32range", "5..5", "5", "9..1"),
        ("u64range", "1..4294967296", "1..4294967296", "1.."),
        ("bool", "TRUE", "true", "1"),
        ("ipv4", "192.0.2.1", "192.0.2.1", "192.0.2"),
        ("ipv4net", "1.2.3.4/24", "1.2.3.0/24", "1.2.3.4"),
        ("ipv4range", "1.2.3.4..5.6.7.8", "1.2.3.4..5.6.7.8", "1.2.3.4..::1"),
        ("ipv6", "FE80:0::1", "fe80::1", "fe80:::1"),
        ("ipv6net", "fe80::1/64", "fe80::/64", "fe80::/129"),
        ("ipv6range", "fe80::1234..fe80::5678", "fe80::1234..fe80::5678", "fe80::2..fe80::1"),
        ("macaddr", "0:C0:4F:68:8C:58", "00:c0:4f:68:8c:58", "00:c0:4f:68:8c"),
        ("com32", "4259905537", "65001:1", "65536:1"),
        ("url_file", "file:///a", "\"file:///a\"", "/a"),
        ("url_ftp", "ftp://host/a", "\"ftp://host/a\"", "http://host/a"),
        ("url_http", "http://host/a", "\"http://host/a\"", "http://"),
        ("url_tftp", "tftp://host/a", "\"tftp://host/a\"", "ftp://host/a"),
    ] {
        let templates = templates(&format!("leaf: {kind};"));
        assert_eq!(
            config(&templates, &format!("leaf: {given}")).render(&templates, Detail::Visible),
            format!("leaf: {canonical}\n")
        );
        assert!(
            errors(&templates, &format!("leaf: {wrong}")).contains("is not a valid value"),
            "{kind}"
        );
    }
}

#[test]
fn defaults_fill_in_and_a_bare_boolean_is_true() {
    let templates = templates(
        "protocols { ospf { mospf: toggle = false; quiet: toggle = false; secret: txt { %user-hidden: \"\"; }
             area @: ipv4 { interface @: txt { hello: u32 = 30; dead: u32 = 95; } } } }",
    );
    let config = config(
        &templates,
        "protocols ospf { mospf\n quiet: false\n secret: x\n area 1.2.3.27 { interface a { hello: 10 }\n interface b } }",
    );
    let shown =
        |detail| config.render(&templates, detail).split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(
        shown(Detail::Visible),
        "protocols { ospf { mospf: true area 1.2.3.27 { interface a { hello: 10 } interface b { } } } }"
    );
    assert!(shown(Detail::WithDefaults).contains("quiet: false area 1.2.3.27 { interface a { hello: 10 dead: 95 } interface b { hello: 30 dead: 95 }"));
    assert!(shown(Detail::Exact).contains("secret: \"x\""));
}

#[test]
fn allow_ties_a_typed_variant_to_its_parents_value_and_ranges_add_up() {
    let templates = templates(
        r#"family @: txt {
            %allow: $(@) "inet" %help: "four"; %allow: $(@) "inet6" %help: "six";
            address @: ipv4 { %allow: $(family.@) "inet" %help: "four"; broadcast: ipv4; }
            address @: ipv6 { %allow: $(family.@) "inet6" %help: "six"; }
        }
        port: u32range;
        port { %allow-range: $(@) "1" "9" %help: "low"; %allow-range: $(@) "90" "99" %help: "high"; }"#,
    );
    config(
        &templates,
        "family inet address 1.2.3.4 broadcast 1.2.3.255\nfamily inet6 address ::1\nport 91..95",
    );
    for (text, expected) in [
        (
            "family iso",
            "\"iso\" is not allowed for \"family iso\"\n  help: expected one of: inet, inet6",
        ),
        (
            "family inet address ::1",
            "\"family inet address ::1\" is not allowed where \"family\" is \"inet\"",
        ),
        ("family inet6 address ::1 broadcast 1.2.3.4", "unknown setting \"broadcast\""),
        ("port 5..95", "expected 1 to 9 or 90 to 99"),
    ] {
        assert!(errors(&templates, text).contains(expected), "{}", errors(&templates, text));
    }
}

#[test]
fn read_only_and_permanent_nodes_go_only_with_their_parent() {
    let templates = templates(
        r#"box { serial: u32 = 7 { %read-only: "it is stamped on"; } lid { %permanent:; hinge: u32; } }"#,
    );
    assert_eq!(
        errors(&templates, "box serial 8"),
        "config.boot:1:5: \"box serial\" is read-only\n  help: it is stamped on"
    );
    let whole = config(&templates, "box { serial: 7; lid hinge 1 }");
    let without = |deletions: &str| {
        whole.clone().subtract(&templates, deletions).map_err(|errors| errors.to_string())
    };
    assert_eq!(without("box lid"), Err("\"box lid\" cannot be deleted".into()));
    assert!(
        without("box serial").is_err()
            && without("box lid hinge").is_ok()
            && without("box").is_ok()
    );
    assert!(CommitPlan::new(&templates, &whole, &config(&templates, "box")).check().is_err());
    assert!(CommitPlan::new(&templates, &whole, &Config::default()).check().is_ok());
}

#[test]
fn mistakes_in_templates_are_located() {
    let module = |name: &str, depends: &str| {
        format!("{name} {{ %modinfo: provides {name}; %modinfo: depends {depends}; }}\n")
    };
    for (text, expected) in [
        (
            "a {\n b: u33; }".to_owned(),
            "test.tp:2:5: unknown type \"u33\"\n  help: did you mean \"u32\"?",
        ),
        ("a { b: toggle; }".into(), "a toggle needs a default"),
        ("a { b: u32 = x; }".into(), "the default must be a whole number"),
        ("a { b: u32 }".into(), "this statement lacks its \";\""),
        ("a { %creat:; }".into(), "unknown command %creat; did you mean \"%create\"?"),
        (
            "a {\n %set: xrl \"t/i/0.1/m?x:u32=$(a.b)\"; }".into(),
            "test.tp:2:2: $(a.b) names no node of the templates",
        ),
        (
            "a { b @: u32 { c: u32; } %mandatory: $(@.b.@.c); }".into(),
            "names a node that may have many instances",
        ),
        ("a { %set: xrl \"t/i/0.1/m?x:int=1\"; }".into(), "\"x:int\" has no XRL type"),
        (module("a", "z"), "the module a depends on z, which no template provides"),
        (
            module("d", "a") + &module("a", "b") + &module("b", "c") + &module("c", "a"),
            "in a cycle: a -> b -> c -> a",
        ),
    ] {
        let found = Templates::parse([("test.tp", text.as_str())]).unwrap_err().to_string();
        assert!(found.contains(expected), "{found}");
    }
}

#[test]
fn xrls_are_checked_against_listings_under_the_default_target_name() {
    let check = |xrl: &str| {
        let text = format!(
            "m {{ %modinfo: provides m; %modinfo: default_targetname \"t\"; name: txt;\n%create: xrl \"$(m.name)/{xrl}\"; }}"
        );
        templates(&text)
            .check_xrls(["/* */\nfinder://t/i/0.1/go?a:u32&b:txt->c:u32&d:list"])
            .map_err(|errors| errors.to_string())
    };
    assert_eq!(check("i/0.1/go?b:txt=x&a:u32=1->d:list"), Ok(()));
    assert_eq!(check("i/0.2/go"), Err("test.tp:2:1: no listing has the XRL t/i/0.2/go".into()));
    assert_eq!(
        check("i/0.1/go?a:i32=1&b:txt=x"),
        Err("test.tp:2:1: t/i/0.1/go takes \"a:u32&b:txt\", not \"a:i32&b:txt\"".into())
    );
    assert!(check("i/0.1/go?a:u32=1&b:txt=x->e:u32").unwrap_err().contains("returns"));
}

#[test]
fn a_modules_own_template_lifts_the_ban_on_it() {
    let olsr4 = "protocols { olsr4 { %modinfo: provides olsr4; %modinfo: depends rib; } }";
    let templates = Templates::parse(
        rtrmgr_config::BUILT_IN_TEMPLATES.iter().copied().chain([("olsr4.tp", olsr4)]),
    )
    .unwrap();
    let modules = config(&templates, "protocols olsr4").modules(&templates);
    assert_eq!(
        modules.iter().map(|&module| &*templates[module].name).collect::<Vec<_>>(),
        ["interfaces", "fea", "rib", "olsr4"]
    );
}
