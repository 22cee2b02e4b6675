//! A node together with those above it, which is what gives variables their values.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use compact_str::{CompactString, ToCompactString, format_compact};

use crate::path::{self, Segment};
use crate::template::action::Piece;
use crate::template::{DefinitionId, NodeKind, Variable, VariableKind};
use crate::tree::Node;
use crate::{Config, Operator, Templates, Type, value};

/// The values that actions have returned into variables.
#[derive(Debug, Default)]
pub struct ReturnedValues(HashMap<(DefinitionId, Vec<CompactString>), CompactString>);

/// The name of [`ReturnedValues`] in release 0.1.0.
#[deprecated(note = "use `ReturnedValues`")]
pub type Stored = ReturnedValues;

#[derive(Debug)]
struct Link {
    node: Arc<Node>,
    parent: Option<Scope>,
}

#[derive(Clone, Debug)]
pub struct Scope(Rc<Link>);

/// A variable that has no usable value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unset {
    #[error("\"{0}\" has no value")]
    Missing(CompactString),
    #[error("\"{0}\" is neither true nor false")]
    NotBoolean(CompactString),
}

impl Scope {
    pub fn root(config: &Config) -> Self {
        Self(Rc::new(Link { node: Arc::clone(config.root()), parent: None }))
    }

    #[must_use]
    pub fn child(&self, node: &Arc<Node>) -> Self {
        Self(Rc::new(Link { node: Arc::clone(node), parent: Some(self.clone()) }))
    }

    /// As far down towards a node as `config` goes. Of instances it takes the first.
    pub fn towards(config: &Config, templates: &Templates, definition: DefinitionId) -> Self {
        let mut scope = Self::root(config);
        for &step in &templates[definition].path {
            let Some(child) = scope.node().instances(step).next() else { break };
            scope = scope.child(child);
        }
        scope
    }

    /// The scope of the one node that `path` names.
    pub fn at(config: &Config, templates: &Templates, path: &[Segment]) -> Option<Self> {
        (1..=path.len()).try_fold(Self::root(config), |scope, depth| {
            match config.find(templates, &path[..depth])[..] {
                [node] => Some(scope.child(node)),
                _ => None,
            }
        })
    }

    pub fn node(&self) -> &Arc<Node> {
        &self.0.node
    }

    pub fn parent(&self) -> Option<&Self> {
        self.0.parent.as_ref()
    }

    /// This scope, then each above it.
    pub fn ancestry(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |scope| scope.parent())
    }

    pub fn segments(&self, templates: &Templates) -> Vec<Segment> {
        let below_root = self.ancestry().filter(|scope| scope.parent().is_some());
        let mut segments: Vec<Segment> =
            below_root.map(|scope| scope.node().segment(templates)).collect();
        segments.reverse();
        segments
    }

    /// The path as it is typed. It tells this node from every other.
    pub fn path(&self, templates: &Templates) -> String {
        path::display(templates, &self.segments(templates)).to_string()
    }

    /// The configured node that a variable means, and its parent.
    fn locate(
        &self,
        templates: &Templates,
        wanted: DefinitionId,
    ) -> Option<(&Node, Option<&Node>)> {
        let path = &templates[wanted].path;
        let shared = self
            .ancestry()
            .find(|scope| scope.parent().is_none() || path.contains(&scope.node().definition()))?;
        let start = (&**shared.node(), shared.parent().map(|parent| &**parent.node()));
        path[templates[start.0.definition()].path.len()..].iter().try_fold(
            start,
            |(node, _), &step| {
                let variant = || node.named(templates, &templates[step].name).first().copied();
                Some((&**node.child(step, "").or_else(variant)?, Some(node)))
            },
        )
    }

    pub(crate) fn has(&self, templates: &Templates, definition: DefinitionId) -> bool {
        self.locate(templates, definition).is_some()
    }

    /// Each instance above a variable has a value of its own.
    fn key(
        &self,
        templates: &Templates,
        definition: DefinitionId,
    ) -> (DefinitionId, Vec<CompactString>) {
        let nodes = self.ancestry().map(Scope::node).filter(|node| {
            matches!(templates[node.definition()].shape, NodeKind::Instances(_))
                && templates[definition].path.contains(&node.definition())
        });
        (definition, nodes.map(|node| node.value().into()).collect())
    }

    pub fn store(
        &self,
        templates: &Templates,
        variable: Variable,
        value: &str,
        stored: &mut ReturnedValues,
    ) {
        stored.0.insert(self.key(templates, variable.definition), value.into());
    }

    /// A variable's value: what an action stored, else what is configured, else the default.
    pub fn read(
        &self,
        templates: &Templates,
        variable: Variable,
        stored: &ReturnedValues,
    ) -> Result<CompactString, Unset> {
        let definition = &templates[variable.definition];
        let found = self.locate(templates, variable.definition);
        let value = match variable.aspect {
            VariableKind::Operator => {
                return Ok(found
                    .map_or(Operator::ASSIGN, |(node, _)| node.operator())
                    .as_str()
                    .into());
            }
            VariableKind::Position => {
                let before = found.and_then(|(node, parent)| parent?.child_before(node));
                let number = |node: Option<&Node>| node.map_or(0, |node| identity(templates, node));
                return Ok(format_compact!(
                    "{} {}",
                    number(found.map(|found| found.0)),
                    number(before.map(|node| &**node))
                ));
            }
            VariableKind::Json => {
                let json = found.map(|(node, _)| crate::json::subtree(templates, node));
                return Ok(json.unwrap_or_default().to_compact_string());
            }
            VariableKind::Default => definition.default_value(),
            VariableKind::Value => {
                let is_stored = stored.0.keys().any(|key| key.0 == variable.definition);
                let returned = is_stored
                    .then(|| stored.0.get(&self.key(templates, variable.definition)))
                    .flatten();
                let configured = found
                    .filter(|_| definition.shape != NodeKind::Group)
                    .map(|(node, _)| node.value());
                returned.map(CompactString::as_str).or(configured).or(definition.default_value())
            }
        };
        let value = value.ok_or_else(|| Unset::Missing(definition.name.clone()))?;
        // Modules take a community as the number that it is.
        let number =
            value::community(value).filter(|_| definition.shape.value_type() == Some(Type::Com32));
        Ok(number.map_or_else(|| value.into(), |number| number.to_compact_string()))
    }

    /// Text with the values of its variables in place.
    pub fn expand(
        &self,
        templates: &Templates,
        pieces: &[Piece],
        stored: &ReturnedValues,
    ) -> Result<CompactString, Unset> {
        let mut text = CompactString::default();
        for piece in pieces {
            match piece {
                Piece::Literal(literal) => text.push_str(literal),
                Piece::Variable(variable) => {
                    text.push_str(&self.read(templates, *variable, stored)?);
                }
                Piece::Negated(variable) => {
                    text.push_str(match self.read(templates, *variable, stored)?.as_str() {
                        "true" => "false",
                        "false" => "true",
                        _ => {
                            return Err(Unset::NotBoolean(
                                templates[variable.definition].name.clone(),
                            ));
                        }
                    });
                }
            }
        }
        Ok(text)
    }
}

/// A positive number that tells a node from its siblings, and is the same in every commit.
fn identity(templates: &Templates, node: &Node) -> u64 {
    const FNV_OFFSET: u64 = 0xcbf2_9ce4_8422_2325;
    const FNV_PRIME: u64 = 0x0100_0000_01b3;
    let definition = &templates[node.definition()];
    let key = if matches!(definition.shape, NodeKind::Instances(_)) { node.value() } else { "" };
    let bytes = definition.name.bytes().chain([b' ']).chain(key.bytes());
    (bytes.fold(FNV_OFFSET, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(FNV_PRIME)) >> 1)
        .max(1)
}
