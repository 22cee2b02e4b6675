//! The ways in which a configuration, and its pending changes, are shown.

use std::sync::Arc;

use itertools::Itertools;
use rtrmgr_config::path::{self, Segment};
use rtrmgr_config::template::NodeKind;
use rtrmgr_config::tree::Node;
use rtrmgr_config::{Config, Detail, Operator, Templates, Type};
use serde_json::{Map, Value, json};

use crate::candidate::explicit;
use crate::output::{Colour, Output};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    /// Nothing at all is changed, so there is no column for marks.
    Absent,
    Same,
    Added,
    Removed,
}

/// One part of a configuration, before and after the pending changes.
pub(crate) struct View<'a> {
    templates: &'a Templates,
    detail: Detail,
    /// The path to the two parents.
    above: &'a [Segment],
    parents: [Option<&'a Arc<Node>>; 2],
    /// If only some of their children are wanted.
    only: Option<&'a Segment>,
}

/// A node as the last words of a `set` command.
fn words(templates: &Templates, node: &Node) -> String {
    let (statement, name) =
        (node.statement(templates).to_string(), &templates[node.definition()].name);
    statement
        .strip_prefix(&format!("{name}:"))
        .map_or(statement.clone(), |rest| format!("{name}{rest}"))
}

impl<'a> View<'a> {
    /// What is inside the node at `path`, or the nodes themselves if it names a leaf or has no key.
    pub(crate) fn new(
        templates: &'a Templates,
        configs: [&'a Config; 2],
        path: &'a [Segment],
        detail: Detail,
    ) -> Self {
        let (only, above) = match path.split_last() {
            Some((last, above))
                if templates[last.definition].children.is_empty()
                    || (last.value.is_none()
                        && templates[last.definition].shape != NodeKind::Group) =>
            {
                (Some(last), above)
            }
            _ => (None, path),
        };
        let parents = configs.map(|config| config.find(templates, above).first().copied());
        Self { templates, detail, above, parents, only }
    }

    fn within(&self, parents: [Option<&'a Arc<Node>>; 2]) -> Self {
        Self { parents, only: None, ..*self }
    }

    fn wants(&self, node: &Node) -> bool {
        let definition = &self.templates[node.definition()];
        self.only.is_none_or(|only| {
            self.templates[only.definition].name == definition.name
                && (matches!(definition.shape, NodeKind::Leaf(_))
                    || only.value.as_ref().is_none_or(|key| key == node.value()))
        })
    }

    fn shows(&self, node: &Node) -> bool {
        self.wants(node) && self.detail.shows(self.templates, node)
    }

    fn children(&self) -> impl Iterator<Item = &'a Arc<Node>> {
        self.parents[1]
            .into_iter()
            .flat_map(|parent| parent.children())
            .filter(|node| self.shows(node))
    }

    /// The children that differ, apart from defaults.
    fn changes(&self) -> Vec<[Option<&'a Arc<Node>>; 2]> {
        let [old, new] = self.parents.map(|parent| parent.map(|node| &**node));
        let pairs =
            Node::changes(old, new).into_iter().map(|pair| <[_; 2]>::from(pair).map(explicit));
        pairs.filter(|pair| pair.iter().flatten().any(|node| self.wants(node))).collect()
    }

    fn is_changed_inside(&self, [old, new]: [Option<&Arc<Node>>; 2]) -> bool {
        old.zip(new).is_some_and(|(old, new)| {
            new.is_block(self.templates)
                && (old.value(), old.operator()) == (new.value(), new.operator())
        })
    }

    fn line(out: &mut Output, mark: Mark, depth: usize, text: &str) -> anyhow::Result<()> {
        let (sign, colour) = match mark {
            Mark::Absent => ("", None),
            Mark::Same => ("  ", None),
            Mark::Added => ("+ ", Some(Colour::Green)),
            Mark::Removed => ("- ", Some(Colour::Red)),
        };
        out.coloured(colour, &format!("{sign}{:1$}{text}", "", 4 * depth))
    }

    /// Writes a node's statement, and between braces whatever `inside` writes.
    fn block(
        &self,
        out: &mut Output,
        (node, mark, depth): (&Node, Mark, usize),
        inside: impl FnOnce(&mut Output) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let statement = node.statement(self.templates);
        if !node.is_block(self.templates) {
            return Self::line(out, mark, depth, &statement.to_string());
        }
        Self::line(out, mark, depth, &format!("{statement} {{"))?;
        inside(out)?;
        Self::line(out, mark, depth, "}")
    }

    fn whole(
        &self,
        out: &mut Output,
        node: &'a Arc<Node>,
        mark: Mark,
        depth: usize,
    ) -> anyhow::Result<()> {
        self.block(out, (node, mark, depth), |out| {
            let inner = self.within([None, Some(node)]);
            inner.children().try_for_each(|child| inner.whole(out, child, mark, depth + 1))
        })
    }

    /// One side of a change after the other.
    fn replaced(
        &self,
        out: &mut Output,
        pair: [Option<&'a Arc<Node>>; 2],
        depth: usize,
    ) -> anyhow::Result<()> {
        let mut sides = pair.into_iter().zip([Mark::Removed, Mark::Added]);
        sides.try_for_each(|(node, mark)| {
            node.map_or(Ok(()), |node| self.whole(out, node, mark, depth))
        })
    }

    /// In the syntax of a file, with `+` and `-` before what is pending.
    pub(crate) fn marked(&self, out: &mut Output) -> anyhow::Result<()> {
        if self.changes().is_empty() {
            return self.children().try_for_each(|node| self.whole(out, node, Mark::Absent, 0));
        }
        self.merged(out, 0)
    }

    fn merged(&self, out: &mut Output, depth: usize) -> anyhow::Result<()> {
        let [old, new] = self.parents;
        let counterpart = |parent: Option<&'a Arc<Node>>, node: &Node| {
            parent?.child(node.definition(), node.value())
        };
        let children = |parent: Option<&'a Arc<Node>>| {
            parent.into_iter().flat_map(|parent| parent.children()).filter(|node| self.wants(node))
        };
        let gone = children(old).filter(|node| counterpart(new, node).is_none());
        let gone = gone.map(|node| (node.definition(), [Some(node), None]));
        let kept =
            children(new).map(|node| (node.definition(), [counterpart(old, node), Some(node)]));
        for (_, pair) in gone.merge_by(kept, |a, b| a.0 <= b.0) {
            match pair {
                [old, Some(node)] if explicit(old) == explicit(Some(node)) => {
                    if self.shows(node) {
                        self.whole(out, node, Mark::Same, depth)?;
                    }
                }
                [_, Some(node)] if self.is_changed_inside(pair) => {
                    self.block(out, (node, Mark::Same, depth), |out| {
                        self.within(pair).merged(out, depth + 1)
                    })?;
                }
                _ => self.replaced(out, pair.map(explicit), depth)?,
            }
        }
        Ok(())
    }

    fn place(&self) -> String {
        if self.above.is_empty() {
            String::new()
        } else {
            format!(" {}", path::display(self.templates, self.above))
        }
    }

    /// Calls `visit` with each changed node's old and new version, and the path of its parent.
    fn walk_changes(
        &self,
        place: &str,
        visit: &mut impl FnMut(&str, [Option<&'a Arc<Node>>; 2]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        for pair in self.changes() {
            match pair[1].filter(|_| self.is_changed_inside(pair)) {
                Some(node) => {
                    let place = format!("{place} {}", words(self.templates, node));
                    self.within(pair).walk_changes(&place, visit)?;
                }
                None => visit(place, pair)?,
            }
        }
        Ok(())
    }

    /// Only the changes, each under the path where it is.
    pub(crate) fn compare(&self, out: &mut Output) -> anyhow::Result<()> {
        let mut last = None;
        self.walk_changes(&self.place(), &mut |place, pair| {
            if last.replace(place.to_owned()).is_none_or(|last| last != place) {
                out.line(&format!("[edit{place}]"))?;
            }
            self.replaced(out, pair, 1)
        })
    }

    /// The changes as `{"changes": [{"path", "old", "new"}]}`.
    pub(crate) fn compare_json(&self) -> anyhow::Result<Value> {
        let mut changes = Vec::new();
        self.walk_changes(&self.place(), &mut |place, pair| {
            let segments: Vec<_> =
                pair.iter().flatten().take(1).map(|node| node.segment(self.templates)).collect();
            let path = format!("{place} {}", path::display(self.templates, &segments));
            let [old, new] = pair.map(|node| node.map(|node| self.value(node)));
            changes.push(json!({ "path": path.trim_start(), "old": old, "new": new }));
            Ok(())
        })?;
        Ok(json!({ "changes": changes }))
    }

    /// As the commands that would make it.
    pub(crate) fn commands(&self, out: &mut Output) -> anyhow::Result<()> {
        self.commands_after(out, &format!("set{}", self.place()))
    }

    fn commands_after(&self, out: &mut Output, start: &str) -> anyhow::Result<()> {
        self.children().try_for_each(|node| {
            let inner = self.within([None, Some(node)]);
            let command = format!("{start} {}", words(self.templates, node));
            let is_leaf = matches!(self.templates[node.definition()].shape, NodeKind::Leaf(_));
            if is_leaf || inner.children().next().is_none() {
                out.line(&command)?;
            }
            inner.commands_after(out, &command)
        })
    }

    /// An object by name, in which instances are an object by key.
    pub(crate) fn json(&self) -> Value {
        let mut object = Map::new();
        for node in self.children() {
            let definition = &self.templates[node.definition()];
            let slot = object.entry(&*definition.name).or_insert(Value::Null);
            match definition.shape {
                NodeKind::Instances(_) => slot[node.value()] = self.value(node),
                _ => *slot = self.value(node),
            }
        }
        object.into()
    }

    fn value(&self, node: &'a Arc<Node>) -> Value {
        let value = match self.templates[node.definition()].shape {
            NodeKind::Leaf(Type::Bool | Type::Toggle | Type::I32 | Type::U32 | Type::U64) => {
                node.value().parse().unwrap_or_default()
            }
            NodeKind::Leaf(_) => node.value().into(),
            _ => return self.within([None, Some(node)]).json(),
        };
        match node.operator() {
            Operator::ASSIGN => value,
            operator => json!({ "operator": operator.as_str(), "value": value }),
        }
    }
}
