//! From definitions to filters, checking all that they name.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use crate::action::Action;
use crate::community::Communities;
use crate::condition::Condition;
use crate::filter::{Outcome, Policy, Rule};
use crate::networks::Networks;
use crate::path_patterns::PathPatterns;
use crate::{Block, Clause, Definitions, Filter, List, ListKind, RoaTable, Term};

/// The most policies that a chain of `policy` conditions may have.
const MAX_DEPTH: usize = 8;

/// What is wrong with a policy, and where.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PolicyError(String);

impl From<PolicyError> for xrl::Error {
    fn from(error: PolicyError) -> Self {
        Self::failed(error)
    }
}

#[derive(Clone)]
enum CompiledList {
    Networks(Rc<Networks>),
    Communities(Rc<Communities>),
    Paths(Rc<PathPatterns>),
}

impl CompiledList {
    fn parse(kind: ListKind, list: &List) -> Result<Self, String> {
        Ok(match kind {
            ListKind::Community => Self::Communities(Rc::new(list.elements.parse()?)),
            ListKind::AsPath => Self::Paths(PathPatterns::listed(&list.elements)?.into()),
            ListKind::Network4 | ListKind::Network6 => {
                let mut networks = Networks::default();
                list.networks.iter().try_for_each(|(net, modifier)| networks.add(net, modifier))?;
                Self::Networks(networks.into())
            }
        })
    }
}

/// The filters that one compiler makes share their policies and lists.
pub struct Compiler<'a> {
    definitions: &'a Definitions,
    policies: BTreeMap<String, Rc<Policy>>,
    /// The lists compiled so far, each with a digest of its definition.
    lists: BTreeMap<(ListKind, String), (CompiledList, u64)>,
    /// The policies that are being compiled, outermost first.
    open: Vec<String>,
    roas: RoaTable,
}

impl<'a> Compiler<'a> {
    pub fn new(definitions: &'a Definitions) -> Self {
        Self {
            definitions,
            policies: BTreeMap::new(),
            lists: BTreeMap::new(),
            open: Vec::new(),
            roas: RoaTable::default(),
        }
    }

    /// Has the `rpki` conditions that are compiled from now on look into this table.
    pub fn use_roas(&mut self, roas: &RoaTable) {
        self.roas = roas.clone();
    }

    /// Compiles the policies of an `import` or `export`, which has commas between their names.
    pub fn filter(&mut self, names: &str) -> Result<Filter, PolicyError> {
        let names = names.split(',').map(str::trim).filter(|name| !name.is_empty());
        names
            .map(|name| self.policy(name))
            .collect::<Result<_, _>>()
            .map(|policies| Filter(policies, 0).revalidated(&self.roas))
            .map_err(PolicyError)
    }

    /// Compiles everything, used or not.
    pub fn check(&mut self) -> Result<(), PolicyError> {
        let Definitions { statements, lists } = self.definitions;
        for (&kind, lists) in lists {
            lists
                .keys()
                .try_for_each(|name| self.list(kind, name).map(drop))
                .map_err(PolicyError)?;
        }
        statements.keys().try_for_each(|name| self.policy(name).map(drop)).map_err(PolicyError)
    }

    fn list(&mut self, kind: ListKind, name: &str) -> Result<(CompiledList, u64), String> {
        let key = (kind, name.to_owned());
        if let Some(known) = self.lists.get(&key) {
            return Ok(known.clone());
        }
        let list = self.definitions.lists.get(&kind).and_then(|all| all.get(name));
        let list = list.ok_or_else(|| format!("there is no {kind} {name:?}"))?;
        let listed =
            CompiledList::parse(kind, list).map_err(|error| format!("{kind} {name:?}: {error}"))?;
        let mut hasher = DefaultHasher::new();
        list.hash(&mut hasher);
        Ok(self.lists.entry(key).or_insert((listed, hasher.finish())).clone())
    }

    fn policy(&mut self, name: &str) -> Result<Rc<Policy>, String> {
        if let Some(known) = self.policies.get(name) {
            return Ok(Rc::clone(known));
        }
        let statement = self.definitions.statements.get(name);
        let statement =
            statement.ok_or_else(|| format!("there is no policy-statement {name:?}"))?;
        let too_deep = || format!("policies call each other more than {MAX_DEPTH} deep");
        if self.open.iter().any(|open| open == name) {
            return Err(format!("policy-statement {name:?} calls itself"));
        } else if self.open.len() >= MAX_DEPTH {
            return Err(too_deep());
        }
        let mut hasher = DefaultHasher::new();
        statement.hash(&mut hasher);
        self.open.push(name.to_owned());
        let named = statement.terms.iter().map(|(name, term)| (format!("term {name:?} "), term));
        let rules = named.chain([(String::new(), &statement.last)]).map(|(place, term)| {
            let rule = self.rule(term, &mut hasher);
            rule.map_err(|error| format!("policy-statement {name:?} {place}{error}"))
        });
        let rules: Result<Vec<_>, _> = rules.collect();
        self.open.pop();
        let rules = rules?;
        let called = rules.iter().flat_map(|rule| &rule.conditions).map(|one| match one {
            Condition::Policy(policy) => policy.depth,
            _ => 0,
        });
        let depth = 1 + called.max().unwrap_or(0);
        if depth > MAX_DEPTH {
            return Err(too_deep());
        }
        let policy = Rc::new(Policy { rules, digest: hasher.finish(), depth });
        self.policies.insert(name.to_owned(), Rc::clone(&policy));
        Ok(policy)
    }

    fn rule(&mut self, term: &Term, digest: &mut DefaultHasher) -> Result<Rule, String> {
        let mut rule = Rule::default();
        let mut endings = 0;
        for (&block, clauses) in term {
            for (field, clause) in clauses {
                let place = |error| format!("{block} {field}: {error}");
                if block != Block::Then {
                    rule.conditions
                        .push(self.condition(block, field, clause, digest).map_err(place)?);
                    continue;
                }
                rule.outcome = match (field.as_str(), clause.value.as_str()) {
                    ("accept", _) => Some(Outcome::Accept),
                    ("reject", _) => Some(Outcome::Reject),
                    ("next", "policy") => Some(Outcome::NextPolicy),
                    ("next", "term") => None,
                    _ => {
                        rule.actions.push(Action::parse(field, clause).map_err(place)?);
                        continue;
                    }
                };
                endings += 1;
            }
        }
        if endings > 1 {
            return Err("then: keep only one of accept, reject and next".to_owned());
        }
        rule.actions.sort_by_key(Action::rank);
        rule.conditions
            .sort_by_key(|one| matches!(one, Condition::AsPath(_) | Condition::Policy(_)));
        Ok(rule)
    }

    fn condition(
        &mut self,
        block: Block,
        field: &str,
        clause: &Clause,
        digest: &mut DefaultHasher,
    ) -> Result<Condition, String> {
        if field == "rpki" {
            return Ok(Condition::Rpki(self.roas.clone(), clause.value.parse()?));
        }
        if field == "policy" {
            let policy = self.policy(&clause.value)?;
            digest.write_u64(policy.digest);
            return Ok(Condition::Policy(policy));
        }
        let Ok(kind) = field.parse() else { return Condition::parse(block, field, clause) };
        let (listed, own) = self.list(kind, &clause.value)?;
        digest.write_u64(own);
        Ok(match listed {
            CompiledList::Networks(networks) => Condition::Network(networks),
            CompiledList::Communities(communities) => Condition::AnyCommunity(communities),
            CompiledList::Paths(patterns) => Condition::AsPath(patterns),
        })
    }
}
