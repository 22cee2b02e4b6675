//! The ways in which a configuration, and its pending changes, are shown.

mod compare;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use itertools::Itertools;
use rtrmgr_config::path::{self, Segment};
use rtrmgr_config::template::{DefinitionId, NodeKind};
use rtrmgr_config::tree::Node;
use rtrmgr_config::{Config, Detail, Operator, Templates, Type, annotation, in_quotes};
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
    /// It is in another place among its siblings.
    Moved,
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
    match statement.strip_prefix(name.as_str()).unwrap_or_default() {
        rest if let Some(value) = rest.strip_prefix(':') => format!("{name}{value}"),
        // A bar by itself would begin a pipe.
        rest if let Some(value) = rest.strip_prefix(" | ") => format!("{name} bit_or {value}"),
        _ => statement,
    }
}

/// A node's tags in JSON, if it has any.
fn tags(node: &Node) -> Option<Value> {
    let inactive = node.is_inactive().then(|| ("inactive".to_owned(), true.into()));
    let annotation = node.annotation().map(|text| ("annotation".to_owned(), text.into()));
    let all: Map<_, _> = inactive.into_iter().chain(annotation).collect();
    (!all.is_empty()).then(|| all.into())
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

    /// The wanted kinds of instance whose order the other changes do not explain.
    fn reordered(&self) -> Vec<DefinitionId> {
        let [Some(old), Some(new)] = self.parents else { return Vec::new() };
        let displaced = Node::displaced(old, new).into_iter().filter(|node| self.wants(node));
        displaced.map(|node| node.definition()).dedup().collect()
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
            Mark::Moved => ("! ", None),
            Mark::Removed => ("- ", Some(Colour::Red)),
        };
        out.coloured(colour, &format!("{sign}{:1$}{text}", "", 4 * depth))
    }

    /// Writes a node's annotation and its statement, with `ending` after that.
    fn opening(
        &self,
        out: &mut Output,
        (node, mark, depth): (&Node, Mark, usize),
        ending: &str,
    ) -> anyhow::Result<()> {
        if let Some(text) = node.annotation() {
            Self::line(out, mark, depth, &annotation(text))?;
        }
        let tag = if node.is_inactive() { "inactive: " } else { "" };
        Self::line(out, mark, depth, &format!("{tag}{}{ending}", node.statement(self.templates)))
    }

    /// Writes a node's statement, and between braces whatever `inside` writes.
    fn block(
        &self,
        out: &mut Output,
        (node, mark, depth): (&Node, Mark, usize),
        inside: impl FnOnce(&mut Output) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if !node.is_block(self.templates) {
            return self.opening(out, (node, mark, depth), "");
        }
        self.opening(out, (node, mark, depth), " {")?;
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

    /// In the syntax of a file, with `+`, `-` and `!` before what is pending.
    pub(crate) fn marked(&self, out: &mut Output) -> anyhow::Result<()> {
        if self.changes().is_empty() && self.reordered().is_empty() {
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
        let moved = self.moved();
        for (_, pair) in gone.merge_by(kept, |a, b| a.0 <= b.0) {
            let is_moved = pair[1].is_some_and(|node| moved.contains(&Arc::as_ptr(node)));
            match pair {
                [old, Some(node)] if explicit(old) == explicit(Some(node)) && !is_moved => {
                    if self.shows(node) {
                        self.whole(out, node, Mark::Same, depth)?;
                    }
                }
                [Some(old), Some(node)] if self.is_changed_inside(pair) => {
                    if old.has_tags_of(node) {
                        let mark = if is_moved { Mark::Moved } else { Mark::Same };
                        self.opening(out, (node, mark, depth), " {")?;
                    } else {
                        self.opening(out, (old, Mark::Removed, depth), " {")?;
                        self.opening(out, (node, Mark::Added, depth), " {")?;
                    }
                    self.within(pair).merged(out, depth + 1)?;
                    Self::line(out, Mark::Same, depth, "}")?;
                }
                _ => self.replaced(out, pair.map(explicit), depth)?,
            }
        }
        Ok(())
    }

    /// The children that now follow a sibling which they used to precede.
    fn moved(&self) -> HashSet<*const Node> {
        let [Some(old), Some(new)] = self.parents else { return HashSet::new() };
        let mut moved = HashSet::new();
        for definition in self.reordered() {
            let before: HashMap<_, _> =
                old.instances(definition).map(|node| node.value()).zip(0_usize..).collect();
            let mut furthest = 0;
            for node in new.instances(definition) {
                let Some(&index) = before.get(node.value()) else { continue };
                moved.extend((index < furthest).then_some(Arc::as_ptr(node)));
                furthest = furthest.max(index);
            }
        }
        moved
    }

    fn place(&self) -> String {
        if self.above.is_empty() {
            String::new()
        } else {
            format!(" {}", path::display(self.templates, self.above))
        }
    }

    fn is_leaf(&self, node: &Node) -> bool {
        matches!(self.templates[node.definition()].shape, NodeKind::Leaf(_))
    }

    /// As the commands that would make it.
    pub(crate) fn commands(&self, out: &mut Output) -> anyhow::Result<()> {
        self.commands_below(out, &self.place())
    }

    fn commands_below(&self, out: &mut Output, place: &str) -> anyhow::Result<()> {
        self.children().try_for_each(|node| {
            let inner = self.within([None, Some(node)]);
            let own = format!("{place} {}", words(self.templates, node));
            if self.is_leaf(node) || inner.children().next().is_none() {
                out.line(&format!("set{own}"))?;
            }
            inner.commands_below(out, &own)?;

            let name = &self.templates[node.definition()].name;
            let path = || if self.is_leaf(node) { format!("{place} {name}") } else { own.clone() };
            if let Some(text) = node.annotation() {
                out.line(&format!("annotate{} {}", path(), in_quotes(text)))?;
            }
            if node.is_inactive() { out.line(&format!("deactivate{}", path())) } else { Ok(()) }
        })
    }

    /// An object by name, in which instances are an object by key. As in RFC 7952, a block's tags
    /// are its member `@`, and a leaf's are beside it in `@NAME`.
    pub(crate) fn json(&self) -> Value {
        let mut object = Map::new();
        for node in self.children() {
            let definition = &self.templates[node.definition()];
            let slot = object.entry(&*definition.name).or_insert(Value::Null);
            match definition.shape {
                NodeKind::Instances(_) => slot[node.value()] = self.value(node),
                _ => *slot = self.value(node),
            }
            let tags = tags(node).filter(|_| self.is_leaf(node));
            object.extend(tags.map(|tags| (format!("@{}", definition.name), tags)));
        }
        object.into()
    }

    fn value(&self, node: &'a Arc<Node>) -> Value {
        let value = match self.templates[node.definition()].shape {
            NodeKind::Leaf(Type::Bool | Type::Toggle | Type::I32 | Type::U32 | Type::U64) => {
                node.value().parse().unwrap_or_default()
            }
            NodeKind::Leaf(_) => node.value().into(),
            _ => {
                let mut object = self.within([None, Some(node)]).json();
                if let Some(tags) = tags(node) {
                    object["@"] = tags;
                }
                return object;
            }
        };
        match node.operator() {
            Operator::ASSIGN => value,
            operator => json!({ "operator": operator.as_str(), "value": value }),
        }
    }
}
