//! Changing a configuration.

use std::sync::Arc;

use super::Config;
use super::node::{Branch, Node};
use crate::parser::{Tags, Visitor};
use crate::path::{self, Segment};
use crate::template::NodeKind;
use crate::{Diagnostic, Diagnostics, Templates};

/// Adds statements to a copy of a configuration.
pub(super) struct Builder<'a> {
    templates: &'a Templates,
    root: Node,
    /// The nodes along the parser's path, each taken out of its parent while it is changed.
    open: Vec<Node>,
    /// Gathered only for a whole file, where setting a leaf twice is probably a mistake.
    warnings: Option<Diagnostics>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(templates: &'a Templates, config: &Config, warn: bool) -> Self {
        let root = Node { checked: false, ..Node::clone(&config.root) };
        Self { templates, root, open: Vec::new(), warnings: warn.then(Diagnostics::default) }
    }

    pub(super) fn finish(mut self) -> (Config, Diagnostics) {
        self.root.add_defaults(self.templates);
        sort_changed(self.templates, &mut self.root);
        (Config { root: Arc::new(self.root) }, self.warnings.unwrap_or_default())
    }

    /// Like [`Self::finish`], at the cost of one path where nothing else has changed.
    pub(super) fn finish_path(mut self, path: &[Segment]) -> Config {
        self.root.add_defaults(self.templates);
        let mut node = &mut self.root;
        for segment in path {
            node.sort(self.templates);
            let key = segment.value.as_deref().unwrap_or_default();
            node = Arc::make_mut(node.slot(self.templates, segment.definition, key));
        }
        Config { root: Arc::new(self.root) }
    }

    fn slot(&mut self, segment: &Segment) -> &mut Arc<Node> {
        let parent = self.open.last_mut().unwrap_or(&mut self.root);
        parent.slot(
            self.templates,
            segment.definition,
            segment.value.as_deref().unwrap_or_default(),
        )
    }
}

/// Sorts once at the end, however often a block was opened.
fn sort_changed(templates: &Templates, node: &mut Node) {
    node.sort(templates);
    for child in changed_children(node) {
        sort_changed(templates, child);
    }
}

/// The children that are unchecked and that no other configuration shares.
fn changed_children(node: &mut Node) -> impl Iterator<Item = &mut Node> {
    unchecked_children(node).filter_map(Arc::get_mut)
}

pub(super) fn unchecked_children(node: &mut Node) -> impl Iterator<Item = &mut Arc<Node>> {
    let all = node.branches.iter_mut().flat_map(|(_, branch)| {
        let (one, many) = match branch {
            Branch::One(node) => (Some(node), None),
            Branch::Many(nodes) => (None, Some(nodes.values_mut())),
        };
        one.into_iter().chain(many.into_iter().flatten())
    });
    all.filter(|child| !child.checked)
}

impl Visitor for Builder<'_> {
    fn enter(&mut self, path: &[Segment], tags: Tags) {
        let Some(segment) = path.last() else { return };
        let mut node =
            std::mem::replace(Arc::make_mut(self.slot(segment)), Node::new(segment.definition));
        let value = segment.value.clone().unwrap_or_default();
        let was_set = node.place.line > 0;
        if let Some(warnings) = self.warnings.as_mut().filter(|_| was_set && node.value != value) {
            let (name, line) = (path::display(self.templates, path), node.place.line);
            warnings.warn(Diagnostic::new(
                segment.place,
                format_args!("\"{name}\" overrides its value from line {line}"),
            ));
        }
        if !was_set || self.warnings.is_none() || node.value != value {
            (node.place, node.value_column) = (segment.place, segment.value_place.column);
        }
        if let Some(annotation) = tags.annotation {
            node.annotation = (!annotation.is_empty()).then(|| annotation.into());
        }
        self.open.push(Node {
            inactive: tags.inactive.unwrap_or(node.inactive),
            ordered: self.templates[segment.definition].is_ordered(),
            value,
            operator: segment.operator,
            defaulted: false,
            checked: false,
            ..node
        });
    }

    fn leave(&mut self, path: &[Segment]) {
        if let (Some(segment), Some(mut node)) = (path.last(), self.open.pop()) {
            node.add_defaults(self.templates);
            let parent = self.open.last_mut().unwrap_or(&mut self.root);
            parent.may_hold_inactive |= node.inactive || node.may_hold_inactive;
            *Arc::make_mut(self.slot(segment)) = node;
        }
    }
}

/// Collects the paths that nothing goes on from.
#[derive(Default)]
pub(super) struct Innermost {
    pub paths: Vec<Vec<Segment>>,
    descending: bool,
}

impl Visitor for Innermost {
    fn enter(&mut self, _: &[Segment], _: Tags) {
        self.descending = true;
    }

    fn leave(&mut self, path: &[Segment]) {
        if std::mem::take(&mut self.descending) {
            self.paths.push(path.to_vec());
        }
    }
}

/// The configured node at `path`, to be changed. It and those above it become unchecked.
pub(super) fn descend<'a>(
    templates: &Templates,
    config: &'a mut Config,
    path: &[Segment],
) -> &'a mut Node {
    let mut node = Arc::make_mut(&mut config.root);
    for segment in path {
        node.checked = false;
        let found = node.matching(templates, segment).first().map(|node| node.definition);
        let key = segment.value.as_deref().unwrap_or_default();
        node = Arc::make_mut(node.slot(templates, found.unwrap_or(segment.definition), key));
    }
    node.checked = false;
    node
}

pub(super) fn delete(
    templates: &Templates,
    config: &mut Config,
    path: &[Segment],
) -> Result<(), Diagnostic> {
    let Some((last, above)) = path.split_last() else {
        *config = Config::default();
        return Ok(());
    };
    let name = path::display(templates, path);
    let definition = &templates[last.definition];
    let is_keyless = |segment: &Segment| {
        matches!(templates[segment.definition].shape, NodeKind::Instances(_))
            && segment.value.is_none()
    };
    if above.iter().any(is_keyless) || config.find(templates, path).is_empty() {
        return Err(Diagnostic::new(last.place, format_args!("\"{name}\" is not configured")));
    }
    if let Some(reason) = &definition.permanent {
        return Err(super::check::refusal(
            last.place,
            &format!("\"{name}\" cannot be deleted"),
            reason,
        ));
    }
    let parent = descend(templates, config, above);
    parent.branches.retain_mut(|(id, branch)| match (branch, &last.value) {
        (Branch::Many(nodes), Some(key)) if *id == last.definition => {
            nodes.shift_remove(key);
            !nodes.is_empty()
        }
        (Branch::Many(_), Some(_)) => true,
        _ => templates[*id].name != definition.name,
    });
    parent.add_defaults(templates);
    Ok(())
}
