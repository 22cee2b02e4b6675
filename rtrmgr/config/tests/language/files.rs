//! Configuration files as people save them, and what is said about wrong ones.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtrmgr_config::{Config, Detail, Templates, decode, limits};

use crate::{config, errors};

const CLEAN: &str = r#"interfaces {
    interface eth0 {
        description: "café"
        mac: 02:00:00:00:00:ab
        vif eth0 {
            address 2001:db8::a {
                prefix-length: 64
            }
        }
    }
}
fea {
    xdp {
        mode: "native"
    }
}
protocols {
    static {
        route ::/0 {
            next-hop: ::ffff
            metric: 5
        }
    }
}
"#;

#[test]
fn files_as_people_save_them_give_the_same_tree() {
    let templates = Templates::built_in().unwrap();
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let latin1 = |text: &str| text.chars().map(|c| u8::try_from(c).unwrap()).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let texts = [
        marked.clone(),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace("    ", "\t"),
        CLEAN.replace(": ", ":\u{a0}"),
        CLEAN.trim_end().to_owned(),
        CLEAN.replace(": ", ":"),
        CLEAN.replace(": ", " : "),
        CLEAN.replace(": ", " "),
        CLEAN.replace(": ", " = "),
        CLEAN.replace('"', ""),
        CLEAN.replace("eth0", "\"eth0\"").replace("64", "\"64\""),
        CLEAN.replace('\n', " # a { comment\n"),
        CLEAN.replace('\n', "/* a\n} comment */"),
        CLEAN.replace('\n', ";\n"),
        CLEAN.replace('\n', " "),
        CLEAN.replace(" {", "\n{"),
        CLEAN.replace(":ab", ":AB").replace("db8::a", "DB8:0::A"),
        CLEAN.replace("metric: 5", "") + "protocols static { route 0::/0 { metric: 005 } }",
        CLEAN.replace("interface eth0", "%3 0% interface eth0"),
    ];
    let encoded = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        latin1(&format!("/* ß */{CLEAN}")),
    ];
    for bytes in texts.map(String::into_bytes).iter().chain(&encoded) {
        let text = decode(bytes).unwrap();
        assert_eq!(config(&templates, &text).render(&templates, Detail::Visible), CLEAN, "{text}");
    }
}

#[test]
fn several_errors_come_at_once_with_their_place_and_the_nearest_name() {
    let text = r#"interfaces {
    interfase eth0 { mtu: 1 }
    interface eth1 { mtu: 20 }
    interface eth2 { description: uplink to core }
}
fea { xdp { mode: "natve" } } protocols snmp { disable: false }
protocols static {
    route 10.0.0.0/33 { next-hop: 10.0.0.1 }
    route 10.0.0.0/8 {
        nexthop: 10.0.0.1
        metric
    }
}"#;
    let expected = r#"config.boot:2:5: unknown setting "interfase" in "interfaces"
  help: did you mean "interface"?
config.boot:3:27: "20" is not allowed for "interfaces interface eth1 mtu"
  help: expected 68 to 65535
config.boot:4:42: unknown setting "to" in "interfaces interface eth2 description"
  help: nothing can follow here; a value with spaces needs quotes
config.boot:6:19: "natve" is not allowed for "fea xdp mode"
  help: did you mean "native"?
config.boot:6:41: "snmp" in "protocols" is not supported
  help: SNMP is not implemented
config.boot:8:11: "10.0.0.0/33" is not a valid value for "route" in "protocols static"
  help: expected an IPv4 prefix such as 192.0.2.0/24, or an IPv6 prefix such as 2001:db8::/32
config.boot:10:9: "nexthop" in "protocols static route 10.0.0.0/8" is deprecated
  help: it is now called "next-hop"
config.boot:11:9: "metric" in "protocols static route 10.0.0.0/8" needs a value
  help: expected a whole number from 0 to 4294967295"#;
    assert_eq!(errors(&Templates::built_in().unwrap(), text), expected);
}

#[test]
fn an_error_shows_no_part_of_a_password_whose_quotes_are_wrong() {
    let templates = Templates::built_in().unwrap();
    let after = "is not shown because it follows \"md5-password\"";
    for (lines, expected) in [
        ("md5-password: my hush", after),
        ("md5-password: my;hush", after),
        ("md5-password: my holdtime:hush", after),
        ("md5-password: \"my\"hush\"\"", after),
        ("description: \"a\nmd5-password: \"hush\"\ndescription: \"b", "2:14: this string lacks"),
        ("holdtime: \"9\nmd5-password: hush\ndescription: b\"", "\"9\"..."),
        ("md5-password: hush\nholdtime: soon", "\"soon\" is not a valid value"),
    ] {
        let text = format!("protocols bgp peer 192.0.2.1 {{\n{lines}\n}}");
        let shown = errors(&templates, &text);
        assert!(shown.contains(expected) && !shown.contains("hush"), "{lines}: {shown}");
    }
}

#[test]
fn broken_or_oversized_text_is_refused_where_it_goes_wrong() {
    let templates = Templates::built_in().unwrap();
    for (text, expected) in [
        (
            "protocols static route 10.0.0.0/8".to_owned(),
            "1:18: \"protocols static route 10.0.0.0/8\" needs \"next-hop\"",
        ),
        ("protocols mld { a: 1 }".into(), "1:11: \"mld\" in \"protocols\" is not supported"),
        ("interfaces {\n  interface a {\n}".into(), "1:12: this \"{\" is never closed"),
        ("fea { } }".into(), "1:9: this \"}\" closes nothing"),
        ("fea /* xdp".into(), "1:5: this comment never ends"),
        ("fea xdp mode \"off".into(), "1:14: this string never ends"),
        (
            "fea xdp mode \"off\nfea xdp lookup \"direct\"\n".into(),
            "1:14: this string lacks its closing",
        ),
        (
            "interfaces interface a description \"a\nmtu: \" b\"".into(),
            "1:36: this string runs on to line 2",
        ),
        ("fea { inactive: }".into(), "1:7: \"inactive:\" must be followed by a statement"),
        ("fea xdp mode “off”".into(), "1:14: these are typographic quotes"),
        ("fea: true".into(), "1:1: \"fea\" takes no value"),
        ("protocols static route 010.0.0.0/8".into(), "1:24: \"010.0.0.0/8\" is not a valid value"),
        (format!("fea {}", "{ x ".repeat(1_000_000)), "blocks are nested more than 32 deep"),
        (
            format!("fea xdp mode {}", "x".repeat(limits::VALUE_BYTES + 1)),
            "1:14: this value is longer than 65536 bytes",
        ),
        ("wrong\n".repeat(1_000_000), "stopped after 20 errors"),
    ] {
        let found = errors(&templates, &text);
        assert!(found.contains(expected), "{found}");
    }
    assert!(decode(b"fea \0 { }").unwrap_err().message.contains("not text"));
}

#[test]
fn a_leaf_that_is_set_twice_takes_the_last_value_with_a_warning() {
    let templates = Templates::built_in().unwrap();
    let (twice, warnings) =
        Config::parse(&templates, "fea xdp mode off\nfea xdp mode off\nfea xdp mode auto").unwrap();
    assert_eq!(twice, config(&templates, "fea xdp mode auto"));
    assert_eq!(
        warnings.in_file("f").to_string(),
        "f:3:9: \"fea xdp mode\" overrides its value from line 1"
    );
}

fn statement() -> impl Strategy<Value = String> {
    let quoted = |text: String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    prop_oneof![
        ("[ab]|[ -~]{1,4}", "[ -~\né]{0,8}").prop_map(move |(name, text)| format!("interfaces interface {} description {}", quoted(name), quoted(text))),
        (0..3, 1..3).prop_map(|(net, metric)| format!("protocols static route 10.{net}.0.0/16 {{ next-hop: 10.0.0.{metric}; metric: {metric} }}")),
        ("|inactive: ", "|/\\*\\* [ab] \\*/ ", 0..5, "|then accept|inactive: then med 5").prop_map(|(tag, note, term, inside)| format!("policy policy-statement p {{ {note}{tag}term t{term} {{ {inside} }} }}")),
        (0..3).prop_map(|net| format!("protocols static route 2001:db8:{net}::/48 next-hop ::{net}")),
        prop::sample::select(vec!["fea", "fea xdp", "fea xdp mode off", "fea xdp bypass-netfilter false", "interfaces interface a default-system-config"]).prop_map(str::to_owned),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn text_and_deltas_read_back_as_what_they_were_made_from(
        old in prop::collection::vec(statement(), 0..16),
        new in prop::collection::vec(statement(), 0..16),
    ) {
        static TEMPLATES: std::sync::LazyLock<Templates> = std::sync::LazyLock::new(|| Templates::built_in().unwrap());
        let (old, new) = (config(&TEMPLATES, &old.join("\n")), config(&TEMPLATES, &new.join("\n")));
        prop_assert_eq!(&config(&TEMPLATES, &new.render(&TEMPLATES, Detail::Exact)), &new);
        let changed = old.with(&old.delta_to(&new, &TEMPLATES, Detail::Exact), &TEMPLATES).unwrap();
        prop_assert_eq!(changed, new);
    }

    #[test]
    fn a_damaged_file_is_refused_or_gives_a_tree_that_reads_back(damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        static TEMPLATES: std::sync::LazyLock<Templates> = std::sync::LazyLock::new(|| Templates::built_in().unwrap());
        let mut bytes = CLEAN.as_bytes().to_vec();
        for (index, byte) in damage {
            *index.get_mut(&mut bytes) = byte;
        }
        if let Ok(Ok((read, _))) = decode(&bytes).map(|text| Config::parse(&TEMPLATES, &text)) {
            prop_assert_eq!(config(&TEMPLATES, &read.render(&TEMPLATES, Detail::Exact)), read);
        }
    }
}
