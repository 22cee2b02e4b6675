//! The configuration tree.
//!
//! A copy shares all its nodes with the original until they are changed, so editing, checking and
//! comparing cost in proportion to the change.

mod arrange;
mod check;
mod edit;
mod node;
mod tags;
mod warnings;

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::parser::{Tags, Visitor};
use crate::path::{Segment, Values};
use crate::template::{DefinitionId, ModuleId, NodeKind};
use crate::{Diagnostic, Diagnostics, Templates, parser};
pub use arrange::Position;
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
    /// Reads and checks a whole configuration. Returns it with warnings about its text.
    pub fn parse(templates: &Templates, text: &str) -> Result<(Self, Diagnostics), Diagnostics> {
        let mut config = Self::default();
        let mut builder = edit::Builder::new(templates, &config, true);
        let mut warnings = Diagnostics::default();
        let mut errors =
            parser::parse(templates, text, Values::Required, &mut builder, &mut warnings);
        let overridden;
        (config, overridden) = builder.finish();
        warnings.0.extend(overridden.0);
        // What a wrong statement would have set is not reported as missing as well.
        let complete = errors.0.is_empty();
        check::check(templates, &mut config, complete, &mut errors);
        errors.or((config, warnings))
    }

    /// Adds the statements of `text`. On an error nothing changes.
    pub fn merge(&mut self, templates: &Templates, text: &str) -> Result<(), Diagnostics> {
        self.merge_with_warnings(templates, text).map(drop)
    }

    /// Like [`Self::merge`], and returns warnings about the text.
    pub fn merge_with_warnings(
        &mut self,
        templates: &Templates,
        text: &str,
    ) -> Result<Diagnostics, Diagnostics> {
        let mut builder = edit::Builder::new(templates, self, false);
        let mut warnings = Diagnostics::default();
        parser::parse(templates, text, Values::Required, &mut builder, &mut warnings).or(())?;
        *self = builder.finish().0;
        Ok(warnings)
    }

    /// Deletes the innermost nodes of `text`. On an error nothing changes.
    pub fn subtract(&mut self, templates: &Templates, text: &str) -> Result<(), Diagnostics> {
        let mut innermost = edit::Innermost::default();
        let warnings = &mut Diagnostics::default();
        parser::parse(templates, text, Values::Optional, &mut innermost, warnings).or(())?;
        let mut rest = self.clone();
        innermost.paths.iter().try_for_each(|path| rest.delete(templates, path))?;
        *self = rest;
        Ok(())
    }

    /// Sets the node at `path`, making those above it.
    pub fn set(&mut self, templates: &Templates, path: &[Segment]) {
        // Nodes that only this configuration has are then changed in place.
        let mut builder = edit::Builder::new(templates, &std::mem::take(self), false);
        (1..=path.len()).for_each(|depth| builder.enter(&path[..depth], Tags::default()));
        (1..=path.len()).rev().for_each(|depth| builder.leave(&path[..depth]));
        *self = builder.finish_path(path);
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

    /// Whether it has no statement at all.
    pub fn is_empty(&self) -> bool {
        self.root.children().all(|node| node.is_defaulted())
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

    /// The one node that `path` names, which somebody must have set.
    pub fn configured(
        &self,
        templates: &Templates,
        path: &[Segment],
    ) -> Result<&Arc<Node>, Diagnostic> {
        let place = path.last().map(|last| last.place).unwrap_or_default();
        let error = |problem: &str, path: &[Segment]| {
            let name = crate::path::display(templates, path);
            Diagnostic::new(place, format_args!("\"{name}\" {problem}"))
        };
        let is_keyless = |segment: &Segment| {
            matches!(templates[segment.definition].shape, NodeKind::Instances(_))
                && segment.value.is_none()
        };
        if let Some(index) = path.iter().position(is_keyless) {
            return Err(error("needs the name of one", &path[..=index]));
        }
        let found = self.find(templates, path).pop().filter(|node| !node.is_defaulted());
        found.ok_or_else(|| error("is not configured", path))
    }

    /// The modules that are configured, those that a configured node needs, and those that they
    /// depend on.
    pub fn modules(&self, templates: &Templates) -> BTreeSet<ModuleId> {
        fn has(node: &Node, path: &[DefinitionId]) -> bool {
            let Some((&step, rest)) = path.split_first() else { return true };
            node.instances(step).any(|one| !one.inactive && has(one, rest))
        }

        let needs = templates.ids().filter_map(|id| {
            let module = templates.module_named(templates[id].needs.as_ref()?)?;
            has(&self.root, &templates[id].path).then_some(module)
        });
        let mut needed: BTreeSet<_> = needs.collect();
        for id in templates.modules().rev() {
            if needed.contains(&id) || has(&self.root, &templates[templates[id].root].path) {
                needed.extend(templates.dependencies(id).chain([id]));
            }
        }
        needed
    }
}
