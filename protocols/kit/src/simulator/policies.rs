//! The policies that a simulated router may name.

use policy_eval::{Block, Clause, Definitions, Statement, Term};

pub(super) fn definitions() -> Definitions {
    let clause = |field: &str, value: &str| {
        [(field.to_owned(), Clause { operator: ":".to_owned(), value: value.to_owned() })].into()
    };
    let plain = Term::from([(Block::From, clause("protocol", "static"))]);
    let mut type_1 = plain.clone();
    type_1.insert(Block::Then, clause("external-type", "1"));

    let statements = [("static", plain), ("type-1", type_1)].map(|(name, term)| {
        (name.to_owned(), Statement { terms: vec![("all".to_owned(), term)], last: Term::new() })
    });
    Definitions { statements: statements.into(), ..Definitions::default() }
}
