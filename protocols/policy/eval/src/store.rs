//! `policy_config/0.1` and `policy_query/0.1`.

use std::collections::BTreeMap;

use xrl::{Error, Reply};
use xrl_interfaces::{policy_config_v0_1 as config, policy_query_v0_1 as query};

use crate::{Clause, Compiler, Definitions, List, Statement, Term};

/// The definitions as the router manager edits them. It is the state of the `policy` target.
#[derive(Default)]
pub struct Store {
    definitions: Definitions,
    /// For each statement, the number by which the router manager knows each term.
    numbers: BTreeMap<String, BTreeMap<String, String>>,
}

impl Store {
    pub fn definitions(&self) -> &Definitions {
        &self.definitions
    }

    fn statement(&mut self, name: &str) -> Result<&mut Statement, Error> {
        let found = self.definitions.statements.get_mut(name);
        found.ok_or_else(|| Error::failed(format_args!("there is no policy-statement {name:?}")))
    }

    fn term(&mut self, statement: &str, name: &str) -> Result<&mut Term, Error> {
        let statement = self.statement(statement)?;
        if name.is_empty() {
            return Ok(&mut statement.last);
        }
        let found = statement.terms.iter_mut().find(|term| term.0 == name).map(|term| &mut term.1);
        found.ok_or_else(|| Error::failed(format_args!("there is no term {name:?}")))
    }

    fn list(&mut self, kind: &str, name: &str) -> Result<&mut List, Error> {
        let lists = self.definitions.lists.entry(kind.parse()?).or_default();
        Ok(lists.entry(name.to_owned()).or_default())
    }
}

impl config::Handler for Store {
    fn add_statement(&mut self, name: &str) -> Reply<()> {
        if name.is_empty() || name.contains(',') || name.trim() != name {
            Err(Error::failed(
                "a policy's name must not be empty, hold a comma or end in a space",
            ))?;
        }
        self.definitions.statements.entry(name.to_owned()).or_default();
        Ok(())
    }

    fn delete_statement(&mut self, name: &str) -> Reply<()> {
        self.definitions.statements.remove(name);
        self.numbers.remove(name);
        Ok(())
    }

    fn add_term(&mut self, statement: &str, name: &str, position: &str) -> Reply<()> {
        let (own, before) = position.split_once(' ').unwrap_or((position, ""));
        if name.is_empty() {
            Err(Error::failed("a term needs a name"))?;
        }
        self.delete_term(statement, name)?;
        let numbers = self.numbers.entry(statement.to_owned()).or_default();
        let before = numbers.get(before).cloned();
        numbers.insert(own.to_owned(), name.to_owned());
        let terms = &mut self.statement(statement)?.terms;
        let before = terms.iter().position(|term| Some(&term.0) == before.as_ref());
        terms.insert(before.map_or(0, |index| index + 1), (name.to_owned(), Term::new()));
        Ok(())
    }

    fn delete_term(&mut self, statement: &str, name: &str) -> Reply<()> {
        self.statement(statement)?.terms.retain(|term| term.0 != name);
        if let Some(numbers) = self.numbers.get_mut(statement) {
            numbers.retain(|_, term| term != name);
        }
        Ok(())
    }

    fn set_clause(&mut self, args: config::SetClauseArgs<'_>) -> Reply<()> {
        let clause = Clause { operator: args.operator.to_owned(), value: args.value.to_owned() };
        let block = self.term(args.statement, args.term)?.entry(args.block.parse()?).or_default();
        block.insert(args.field.to_owned(), clause);
        Ok(())
    }

    fn delete_clause(
        &mut self,
        statement: &str,
        term: &str,
        block: &str,
        field: &str,
    ) -> Reply<()> {
        let term = self.term(statement, term)?;
        term.entry(block.parse()?).or_default().remove(field);
        term.retain(|_, clauses| !clauses.is_empty());
        Ok(())
    }

    fn add_list(&mut self, kind: &str, name: &str) -> Reply<()> {
        Ok(self.list(kind, name).map(drop)?)
    }

    fn delete_list(&mut self, kind: &str, name: &str) -> Reply<()> {
        self.definitions.lists.entry(kind.parse()?).or_default().remove(name);
        Ok(())
    }

    fn set_elements(&mut self, kind: &str, name: &str, elements: &str) -> Reply<()> {
        elements.clone_into(&mut self.list(kind, name)?.elements);
        Ok(())
    }

    fn set_network(&mut self, kind: &str, name: &str, network: &str, modifier: &str) -> Reply<()> {
        self.list(kind, name)?.networks.insert(network.to_owned(), modifier.to_owned());
        Ok(())
    }

    fn delete_network(&mut self, kind: &str, name: &str, network: &str) -> Reply<()> {
        self.list(kind, name)?.networks.remove(network);
        Ok(())
    }

    fn check(&mut self) -> Reply<()> {
        Ok(Compiler::new(&self.definitions).check().map_err(Error::from)?)
    }
}

impl query::Handler for Store {
    fn get_definitions(&mut self) -> Reply<String> {
        Ok(self.definitions.to_json()?)
    }
}
