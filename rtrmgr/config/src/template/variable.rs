//! Variables: `$(@)`, `$(@.child)`, `$(ancestor.@)`, `$(module.leaf)`, `$(DEFAULT)` and the like.

use super::{DefinitionId, NodeKind, Templates};

/// What a variable says about its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VariableKind {
    Value,
    Default,
    /// `$(<>)`
    Operator,
    /// `$(#)`: a number for the node, and that of the sibling before it.
    Position,
    /// `$(@.JSON)`: the node with all that is below it.
    Json,
}

/// A variable, traced to the template node that it means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variable {
    pub definition: DefinitionId,
    pub aspect: VariableKind,
}

impl Templates {
    /// Traces `$(...)` as written in a command of `node`.
    pub(super) fn variable(&self, node: DefinitionId, text: &str) -> Result<Variable, String> {
        let name = text.strip_prefix("$(").and_then(|rest| rest.strip_suffix(')'));
        let mut parts: Vec<&str> = name
            .ok_or_else(|| format!("expected a variable, found {text:?}"))?
            .split('.')
            .collect();
        let aspect = match parts.last() {
            Some(&"DEFAULT") => VariableKind::Default,
            Some(&"<>") => VariableKind::Operator,
            Some(&"JSON") => VariableKind::Json,
            Some(&"#") => VariableKind::Position,
            _ => VariableKind::Value,
        };
        parts.truncate(parts.len() - usize::from(aspect != VariableKind::Value));

        let found = match parts.split_first() {
            None => Some(node),
            Some((&"@", rest)) => self.descend(node, node, rest),
            // The nearest ancestor of that name, or else any node of that name.
            Some((first, rest)) => {
                let above = self[node].path.iter().rev().copied();
                let mut elsewhere: Vec<_> =
                    self.ids().filter(|&other| self.is_reachable(node, other)).collect();
                elsewhere.sort_by_key(|&other| self[other].path.len());
                let mut starts = above.chain(elsewhere).filter(|&start| self[start].name == *first);
                starts.find_map(|start| self.descend(node, start, rest))
            }
        };
        match found {
            None => Err(format!("{text} names no node of the templates")),
            Some(found) if !self.is_reachable(node, found) => {
                Err(format!("{text} names a node that may have many instances"))
            }
            // `DEFAULT` of a node that has none fails only when used: XORP's templates have such.
            Some(definition) => Ok(Variable { definition, aspect }),
        }
    }

    /// Follows names down from `start`. Of typed variants it takes the one that `node` is under.
    fn descend(
        &self,
        node: DefinitionId,
        start: DefinitionId,
        names: &[&str],
    ) -> Option<DefinitionId> {
        names.iter().try_fold(start, |at, &name| {
            if name == "@" {
                return matches!(self[at].shape, NodeKind::Instances(_) | NodeKind::Leaf(_))
                    .then_some(at);
            }
            self.variants(at, name).min_by_key(|variant| !self[node].path.contains(variant))
        })
    }

    /// Whether, seen from an instance of `node`, there is at most one instance of `other`.
    fn is_reachable(&self, node: DefinitionId, other: DefinitionId) -> bool {
        let mut beyond = self[other].path.iter().filter(|step| !self[node].path.contains(step));
        beyond.all(|&step| !matches!(self[step].shape, NodeKind::Instances(_)))
    }
}
