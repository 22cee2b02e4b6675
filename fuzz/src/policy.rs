//! Policies, from the text of their clauses to running on a route.

use policy_eval::{AsNumber, Block, Clause, Community, Compiler, Definitions, ListKind};
use policy_eval::{Route, Values};

/// Lines of `POLICY BLOCK FIELD OPERATOR VALUE`, or of `NAME LIST-KIND PREFIX MODIFIER ELEMENTS`.
fn define(text: &str) -> Definitions {
    let mut all = Definitions::default();
    for line in text.lines() {
        let mut words = line.splitn(5, ' ').map(str::to_owned);
        let [name, kind, field, operator, value] =
            [(); 5].map(|()| words.next().unwrap_or_default());
        if let Ok(block) = kind.parse::<Block>() {
            let terms = &mut all.statements.entry(name).or_default().terms;
            terms.resize_with(1, Default::default);
            terms[0].1.entry(block).or_default().insert(field, Clause { operator, value });
        } else if let Ok(kind) = kind.parse::<ListKind>() {
            let list = all.lists.entry(kind).or_default().entry(name).or_default();
            list.networks.insert(field, operator);
            list.elements = value;
        }
    }
    all
}

pub(crate) fn run(bytes: &[u8]) {
    let definitions = define(&String::from_utf8_lossy(bytes));
    let mut compiler = Compiler::new(&definitions);
    let is_sound = compiler.check().is_ok();
    let Ok(filter) = compiler.filter("p") else {
        return assert!(!is_sound || !definitions.statements.contains_key("p"));
    };
    for (network, next_hop) in [("10.1.0.0/16", "192.0.2.1"), ("2001:db8::/32", "2001:db8::1")] {
        let values = Values {
            as_path: [10, 20, 30].map(AsNumber).to_vec().into(),
            med: Some(5),
            communities: vec![Community(0x1_0001)].into(),
            ..Values::plain(next_hop.parse().unwrap(), 7)
        };
        let mut route = Route::new("bgp", network.parse().unwrap(), values);
        filter.passes(&mut route);
        assert_eq!(route.values.next_hop.is_ipv4(), route.network.addr().is_ipv4());
    }
}
