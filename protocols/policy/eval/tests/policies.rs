//! What policies do to routes.

#![cfg(test)]

use policy_eval::{AsNumber, Clause, Community, Compiler, Definitions, Filter, LargeCommunity};
use policy_eval::{ListKind, Route, RouteAttributes, Term, Values};

/// Clauses such as `from med > 5`, with `;` between them.
fn term(text: &str) -> Term {
    let mut term = Term::new();
    for clause in text.split(';') {
        let mut words =
            clause.trim().splitn(4, ' ').chain(std::iter::repeat("")).map(str::to_owned);
        let [block, field, operator, value] = [(); 4].map(|()| words.next().unwrap());
        term.entry(block.parse().unwrap()).or_default().insert(field, Clause { operator, value });
    }
    term
}

fn define(statements: &[(&str, &[&str])]) -> Definitions {
    let mut all = Definitions::default();
    for (name, terms) in statements {
        let terms = terms.iter().enumerate().map(|(index, text)| (index.to_string(), term(text)));
        all.statements.entry((*name).to_owned()).or_default().terms = terms.collect();
    }
    let mut list = |kind, elements: &str| {
        let list = all.lists.entry(kind).or_default().entry("l".to_owned()).or_default();
        elements.clone_into(&mut list.elements);
        list.networks.insert("10.0.0.0/8".to_owned(), "longer".to_owned());
    };
    list(ListKind::Network4, "");
    list(ListKind::Community, "9:9, 1:2:3");
    list(ListKind::AsPath, "^7$, ^([0-9]+ ){1,2}30$");
    all
}

fn filter(terms: &[&str]) -> Filter {
    Compiler::new(&define(&[("p", terms)])).filter("p").unwrap()
}

fn route() -> Route<'static> {
    let values = Values {
        as_path: [10, 20, 30].map(AsNumber).to_vec().into(),
        med: Some(5),
        communities: vec![Community(0x1_0001), Community::NO_EXPORT].into(),
        large_communities: vec![LargeCommunity([1, 2, 3])].into(),
        ..Values::plain("192.0.2.1".parse().unwrap(), 7)
    };
    let route = Route::new("bgp", "10.1.0.0/16".parse().unwrap(), values);
    Route { from: "192.0.2.9".parse().ok(), to: "2001:db8::9".parse().ok(), ..route }
}

#[test]
fn each_condition_matches_what_it_says() {
    let holding = "from protocol : bgp|from network4 : 10.1.0.0/16|from network4 longer 10.0.0.0/8
        |from network4 <= 10.1.0.0/16|from network4 shorter 10.1.2.0/24|from network4 >= 10.1.0.0/16
        |from network4 not 10.0.0.0/8|from network4-list : l|from prefix-length4 == 8..16
        |from prefix-length4 < 17..20|from nexthop4 : 192.0.2.0..192.0.2.5|from tag >= 7..9
        |from neighbor : 192.0.2.9|to neighbor : 2001:db8::9|from med <= 1..5|from localpref : 100
        |from origin : 0|from as-path : ^10 |from as-path : _20_|from as-path-list : l
        |from community : 1:1,no-export|from community == 65537 NO_EXPORT 1:2:3|from community > 1:1
        |from community != 1:1|from community < 1:1,1:2,NO_EXPORT,1:2:3|from community-list : l";
    let failing = "from protocol : static|from network4 : 10.0.0.0/8|from network4 < 10.1.0.0/16
        |from network4 orlonger 10.1.0.0/17|from network4 shorter 10.1.0.0/16|from network6 != ::/0
        |from network4 != 10.1.0.0/16|from prefix-length6 >= 0|from prefix-length4 > 8..16
        |from nexthop6 != ::1|from tag != 7|from neighbor : 2001:db8::9|to neighbor != 192.0.2.1
        |from med < 5|from metric >= 0|from as-path : ^20|from as-path : _2_|from community == 1:1
        |from community : 1:1,1:2|from community <= 1:1|from med : 5; from tag : 8";
    for (conditions, expected) in [(holding, true), (failing, false)] {
        for condition in conditions.split('|') {
            let rejecting = filter(&[&format!("{condition}; then reject")]);
            assert_eq!(!rejecting.passes(&mut route()), expected, "{condition}");
        }
    }
}

#[test]
fn actions_change_the_route_and_numbers_saturate() {
    let mut changed = Route { own_as: Some(AsNumber(1)), ..route() };
    let terms = [
        "then as-path-prepend : 1.1; then as-path-expand : 2; then med -= 9; then localpref + 5",
        "then community-add : 2:2,4:5:6,1:1; then community-del : 1:1,NO_EXPORT,1:2:3",
        "then nexthop6 : ::1; then tag <<= 40; then origin : 2",
    ];
    assert!(filter(&terms).passes(&mut changed));
    let expected = Values {
        as_path: [1, 1, 65537, 10, 20, 30].map(AsNumber).to_vec().into(),
        med: Some(0),
        local_pref: Some(105),
        origin: policy_eval::Origin::Incomplete,
        communities: vec![Community(0x1_0001), Community(0x2_0002)].into(),
        large_communities: vec![LargeCommunity([4, 5, 6])].into(),
        ..Values::plain(route().values.next_hop, u32::MAX)
    };
    assert_eq!(changed.values, expected);
    assert!(changed.has_chosen_med && !changed.has_chosen_next_hop);
}

#[test]
fn the_first_verdict_ends_a_row_of_policies() {
    let all = define(&[
        ("skip", &["then next : policy", "then reject"]),
        ("yes", &["then accept"]),
        ("no", &["then tag : 1; then reject"]),
        (
            "ask",
            &["from policy : no; then accept", "from policy : skip; from tag : 7; then reject"],
        ),
    ]);
    let passes = |names| Compiler::new(&all).filter(names).unwrap().passes(&mut route());
    let rows = ["", "skip", "skip, no", "yes,no", "no,yes", "ask"];
    assert_eq!(rows.map(passes), [true, true, false, true, false, false]);
}

#[test]
fn another_protocols_route_needs_a_term_that_names_it() {
    let passes = |terms| filter(terms).redistributes(&mut Route { protocol: "static", ..route() });
    assert!(passes(&["from protocol : static"]));
    assert!(!passes(&["then accept"]));
    assert!(!passes(&["from protocol : static", "then reject"]));
    assert!(!passes(&["from protocol : static; from tag : 1; then accept"]));
}

#[test]
fn a_flaw_is_reported_with_its_place() {
    let flaws = [
        ("from community-list : x", "from community-list: there is no community-list \"x\""),
        ("to policy : p", "to policy: policy-statement \"p\" calls itself"),
        ("then community : 70000:1", "then community: \"70000:1\" is not a community"),
        ("from as-path : (", "from as-path: \"(\" is no regular expression"),
        ("then med / 0", "then med: it divides by zero"),
        ("then accept; then reject", "then: keep only one"),
    ];
    for (clause, expected) in flaws {
        let flaw = Compiler::new(&define(&[("p", &[clause])])).check().unwrap_err().to_string();
        assert!(
            flaw.starts_with(&format!("policy-statement \"p\" term \"0\" {expected}")),
            "{flaw}"
        );
    }
}

#[test]
fn a_filter_differs_only_when_something_that_it_names_does() {
    let mut all = define(&[("p", &["from policy : q"]), ("q", &["from community-list : l"])]);
    let compile = |all: &Definitions| Compiler::new(all).filter("p").unwrap();
    let before = compile(&all);
    all.lists.remove(&ListKind::AsPath);
    assert!(compile(&all) == before);
    all.lists.get_mut(&ListKind::Community).unwrap().get_mut("l").unwrap().elements.clear();
    assert!(compile(&all) != before);
}

/// A route of a protocol that the evaluator has never heard of.
#[derive(Clone)]
struct External {
    kind: u32,
}

impl RouteAttributes for External {
    fn protocol(&self) -> &'static str {
        "ospf4"
    }

    fn network(&self) -> ipnet::IpNet {
        route().network
    }

    fn number(&self, name: &str) -> Option<u32> {
        (name == "external-type").then_some(self.kind)
    }

    fn change_number(&mut self, name: &str, change: impl FnOnce(u32) -> u32) {
        if name == "external-type" {
            self.kind = change(self.kind);
        }
    }

    fn next_hop(&self) -> std::net::IpAddr {
        route().values.next_hop
    }

    fn set_next_hop(&mut self, _: std::net::IpAddr) {}
}

#[test]
fn each_protocols_route_has_the_attributes_that_it_declares_and_no_others() {
    let shared = filter(&[
        "from external-type : 1; then external-type : 2; then med : 9",
        "from localpref : 100; then reject",
        "from as-path : .*; then reject",
    ]);
    let (mut external, mut bgp) = (External { kind: 1 }, route());
    assert!(shared.passes(&mut external) && !shared.passes(&mut bgp));
    assert_eq!((external.kind, bgp.values.med), (2, Some(5)));
}
