//! Order, inactive nodes, annotations, and moving, renaming and copying.

use rtrmgr_config::path::{self, Segment, Values};
use rtrmgr_config::tree::Position;
use rtrmgr_config::{CommitPlan, Config, Detail, Templates, split_words};

use crate::{config, errors};

fn path(templates: &Templates, text: &str) -> Vec<Segment> {
    path::parse(templates, &[], split_words(text).unwrap(), Values::Optional).unwrap()
}

/// A policy with a term for each letter.
fn policy(templates: &Templates, terms: &str) -> Config {
    let terms: Vec<_> = terms.chars().map(|name| format!("term {name} then accept")).collect();
    config(templates, &format!("policy policy-statement p {{ {} }}", terms.join(";")))
}

#[test]
fn order_counts_only_where_it_has_a_meaning() {
    let templates = Templates::built_in().unwrap();
    let routes = |first: u8, second: u8| {
        let route = |net| format!("protocols static route {net}.0.0.0/8 next-hop 192.0.2.1\n");
        config(&templates, &(route(first) + &route(second)))
    };
    assert_eq!(routes(1, 2), routes(2, 1));
    assert!(routes(1, 2).delta_to(&routes(2, 1), &templates, Detail::Exact).is_empty());

    for (old, new) in [("ab", "ba"), ("b", "ab"), ("abc", "adbc"), ("abcd", "dcba"), ("abc", "ca")]
    {
        let (old, new) = (policy(&templates, old), policy(&templates, new));
        assert!(old != new && !old.looks_like(&new, &templates));
        let delta = old.delta_to(&new, &templates, Detail::Exact);
        assert_eq!(old.with(&delta, &templates).unwrap(), new, "{delta:?}");
    }
}

#[test]
fn a_term_is_moved_renamed_and_copied() {
    let templates = Templates::built_in().unwrap();
    let term = |name: char| path(&templates, &format!("policy policy-statement p term {name}"));
    for (edit, from, to, expected) in [
        ("before", 'c', 'a', Ok("cab")),
        ("before", 'a', 'c', Ok("bac")),
        ("after", 'a', 'c', Ok("bca")),
        ("after", 'c', 'a', Ok("acb")),
        ("after", 'b', 'b', Ok("abc")),
        ("rename", 'a', 'x', Ok("xbc")),
        ("copy", 'a', 'x', Ok("abcx")),
        ("before", 'a', 'x', Err("term x\" is not configured")),
        ("rename", 'x', 'y', Err("term x\" is not configured")),
        ("rename", 'a', 'b', Err("term b\" exists already")),
        ("copy", 'a', 'a', Err("term a\" exists already")),
    ] {
        let (mut edited, from, to) = (policy(&templates, "abc"), term(from), term(to));
        let outcome = match edit {
            "before" => edited.move_instance(&templates, &from, Position::Before, &to),
            "after" => edited.move_instance(&templates, &from, Position::After, &to),
            "rename" => edited.rename(&templates, &from, &to),
            _ => edited.copy(&templates, &from, &to),
        };
        assert_eq!(edited, policy(&templates, expected.unwrap_or("abc")), "{edit}");
        let said = outcome.err().map(|error| error.message).unwrap_or_default();
        assert!(said.contains(expected.err().unwrap_or_default()), "{said}");
    }
}

#[test]
fn an_inactive_node_counts_as_absent_and_is_checked_when_it_is_activated() {
    let templates = Templates::built_in().unwrap();
    let route = "protocols static route 10.0.0.0/8";
    let plain = config(&templates, &format!("{route} next-hop 192.0.2.1"));
    let mut tagged = config(
        &templates,
        &format!("{route} {{ next-hop 192.0.2.1; inactive: metric: 9 }}\nprotocols inactive: bgp"),
    );
    assert_eq!(tagged.active(&templates), plain);
    assert_eq!(tagged.modules(&templates), plain.modules(&templates));
    let plan = CommitPlan::new(&templates, &plain, &tagged);
    assert!(templates.modules().all(|module| plan.steps(Some(module)).is_empty()));

    tagged.set_inactive(&templates, &path(&templates, "protocols bgp"), false).unwrap();
    assert!(tagged.check(&templates).unwrap_err().to_string().contains("needs \"bgp-id\""));
    let without_next_hop = errors(&templates, &format!("{route} inactive: next-hop 192.0.2.1"));
    assert!(without_next_hop.contains("needs \"next-hop\""), "{without_next_hop}");
}

#[test]
fn any_annotation_reads_back_and_an_ordinary_comment_is_none() {
    let templates = Templates::built_in().unwrap();
    let (plain, node) = (config(&templates, "fea xdp mode off"), path(&templates, "fea xdp mode"));
    for text in ["uplink", " a */ fea { b", "two\nlines\r", "C:\\new\\/", "*", "\"é\" # x", " "] {
        let mut annotated = plain.clone();
        annotated.annotate(&templates, &node, text).unwrap();
        let read = config(&templates, &annotated.render(&templates, Detail::Visible));
        assert_eq!(read.configured(&templates, &node).unwrap().annotation(), Some(text));
        let removal = read.delta_to(&plain, &templates, Detail::Exact);
        assert_eq!(read.with(&removal, &templates).unwrap(), plain);
    }
    for text in [
        "/* a */ fea xdp mode off",
        "/*******/ /**/ /***/ fea xdp mode off",
        "/** a\n b */ fea xdp mode off",
        "fea { xdp mode off /** a */\n /** b */ }\nfea",
    ] {
        assert_eq!(config(&templates, text), plain, "{text}");
    }
}

#[test]
fn one_value_is_one_node_however_it_is_typed() {
    let templates = Templates::built_in().unwrap();
    for (node, spellings) in [
        ("protocols bgp peer", &["2001:db8::1", "2001:DB8:0::01", "\"2001:db8::0.0.0.1\""][..]),
        ("protocols kernel protocol", &["bird", "BIRD", "12", "012"]),
        ("protocols kernel table", &["7", "007", "+7"]),
        ("protocols static route", &["10.0.0.0/8", "10.0.0.0/08", "10.1.2.3/8"]),
        ("protocols static route", &["2001:db8::/32", "2001:0DB8::1/32"]),
        ("interfaces interface a vif a address", &["fe80::1", "FE80:0::0001"]),
        ("sflow collector", &["2001:db8::1", "2001:DB8::1"]),
        ("firewall rule4", &["10", "010"]),
    ] {
        let mut all = Config::default();
        for key in spellings {
            all.merge(&templates, &format!("{node} {key}")).unwrap();
        }
        let found = all.find(&templates, &path(&templates, node));
        assert_eq!(found.iter().map(|node| node.value()).collect::<Vec<_>>(), spellings[..1]);
    }
}
