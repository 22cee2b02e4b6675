//! The configuration tree.
//!
//! A copy shares all its nodes with the original until they are changed, so editing, checking and
//! comparing cost in proportion to the change.

mod check;
mod edit;
mod node;

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::path::{Segment, Values};
use crate::template::{DefinitionId, ModuleId};
use crate::{Diagnostic, Diagnostics, Templates, parser};
pub use node::{Node, Pair};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    root: Arc<Node>,
}

impl Default for Config {
    fn default() -> Self {
        Self { root: Arc::new(Node::new(DefinitionId::ROOT)) }
    }
}

impl Config {
    /// Reads and checks a whole configuration. Returns it with warnings about what it overrode.
    pub fn parse(templates: &Templates, text: &str) -> Result<(Self, Diagnostics), Diagnostics> {
        let mut config = Self::default();
        let mut builder = edit::Builder::new(templates, &config, true);
        let mut errors = parser::parse(templates, text, Values::Required, &mut builder);
        let warnings;
        (config, warnings) = builder.finish();
        // What a wrong statement would have set is not reported as missing as well.
        let complete = errors.0.is_empty();
        check::check(templates, &mut config, complete, &mut errors);
        errors.or((config, warnings))
    }

    /// Adds the statements of `text`. On an error nothing changes.
    pub fn merge(&mut self, templates: &Templates, text: &str) -> Result<(), Diagnostics> {
        let mut builder = edit::Builder::new(templates, self, false);
        parser::parse(templates, text, Values::Required, &mut builder).or(())?;
        *self = builder.finish().0;
        Ok(())
    }

    /// Deletes the innermost nodes of `text`. On an error nothing changes.
    pub fn subtract(&mut self, templates: &Templates, text: &str) -> Result<(), Diagnostics> {
        let mut innermost = edit::Innermost::default();
        parser::parse(templates, text, Values::Optional, &mut innermost).or(())?;
        let mut rest = self.clone();
        innermost.paths.iter().try_for_each(|path| rest.delete(templates, path))?;
        *self = rest;
        Ok(())
    }

    /// Sets the node at `path`, making those above it.
    pub fn set(&mut self, templates: &Templates, path: &[Segment]) {
        use parser::Visitor;
        // Nodes that only this configuration has are then changed in place.
        let mut builder = edit::Builder::new(templates, &std::mem::take(self), false);
        (1..=path.len()).for_each(|depth| builder.enter(&path[..depth]));
        (1..=path.len()).rev().for_each(|depth| builder.leave(&path[..depth]));
        *self = builder.finish().0;
    }

    /// Deletes what `path` names. A leaf with a default goes back to that.
    pub fn delete(&mut self, templates: &Templates, path: &[Segment]) -> Result<(), Diagnostic> {
        edit::delete(templates, self, path)
    }

    /// Checks what has changed since the last check against the templates' rules.
    pub fn check(&mut self, templates: &Templates) -> Result<(), Diagnostics> {
        let mut errors = Diagnostics::default();
        check::check(templates, self, true, &mut errors);
        errors.or(())
    }

    /// Checks the values, but not that all is there which must be.
    pub fn check_values(mut self, templates: &Templates) -> Result<(), Diagnostics> {
        let mut errors = Diagnostics::default();
        check::check(templates, &mut self, false, &mut errors);
        errors.or(())
    }

    pub fn root(&self) -> &Arc<Node> {
        &self.root
    }

    /// The nodes that `path` names: one, or all instances if it ends without a key.
    pub fn find(&self, templates: &Templates, path: &[Segment]) -> Vec<&Arc<Node>> {
        path.iter().fold(vec![&self.root], |found, segment| {
            found.into_iter().flat_map(|node| node.matching(templates, segment)).collect()
        })
    }

    /// The modules that are configured, and those that they depend on.
    pub fn modules(&self, templates: &Templates) -> BTreeSet<ModuleId> {
        let mut needed = BTreeSet::new();
        for id in templates.modules().rev() {
            let mut path = templates[templates[id].root].path.iter();
            if needed.contains(&id)
                || path.try_fold(&self.root, |node, &step| node.instances(step).next()).is_some()
            {
                needed.extend(templates.dependencies(id).chain([id]));
            }
        }
        needed
    }
}
