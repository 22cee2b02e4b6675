//! Configurations and their differences as text that reads back as the same.

use std::collections::HashSet;
use std::fmt::{self, Write};
use std::sync::Arc;

use crate::lexer::{annotation, in_quotes};
use crate::template::NodeKind;
use crate::tree::{Node, Pair};
use crate::{Config, Diagnostics, Operator, Templates, Type, quote};

const INDENT: usize = 4;
/// What stands for a password.
pub const MASK: &str = "********";

/// Which nodes to write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    /// What users have set, except hidden nodes and toggles at their default.
    Visible,
    /// The same, with a mask for each password.
    Public,
    /// Also the defaults.
    WithDefaults,
    /// All that was set, so that nothing is lost.
    Exact,
}

impl Detail {
    pub fn shows(self, templates: &Templates, node: &Node) -> bool {
        let definition = &templates[node.definition()];
        let is_idle_toggle = definition.shape == NodeKind::Leaf(Type::Toggle)
            && definition.default_value() == Some(node.value())
            && !node.is_inactive()
            && node.annotation().is_none();
        match self {
            Self::Visible | Self::Public => {
                !definition.hidden && !node.is_defaulted() && !is_idle_toggle
            }
            Self::WithDefaults => !definition.hidden,
            Self::Exact => !node.is_defaulted(),
        }
    }
}

impl Node {
    /// The node's own statement: `name`, `name key` or `name: value`.
    pub fn statement<'a>(&'a self, templates: &'a Templates) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            let definition = &templates[self.definition()];
            f.write_str(&definition.name)?;
            match (definition.shape, self.operator()) {
                (NodeKind::Group, _) => return Ok(()),
                (NodeKind::Instances(_), _) if Operator::named(self.value()).is_none() => {
                    return write!(f, " {}", quote(self.value()));
                }
                (NodeKind::Instances(_), _) => return write!(f, " {}", in_quotes(self.value())),
                (NodeKind::Leaf(_), Operator::ASSIGN) => f.write_str(": ")?,
                (NodeKind::Leaf(_), operator) => write!(f, " {operator} ")?,
            }
            match definition.shape {
                NodeKind::Leaf(
                    Type::Txt | Type::UrlFile | Type::UrlFtp | Type::UrlHttp | Type::UrlTftp,
                ) => {
                    write!(f, "{}", in_quotes(self.value()))
                }
                _ => f.write_str(self.value()),
            }
        })
    }

    /// Whether it is written with braces.
    pub fn is_block(&self, templates: &Templates) -> bool {
        !templates[self.definition()].children.is_empty()
    }
}

fn statement<'a>(node: &'a Node, templates: &'a Templates, detail: Detail) -> impl fmt::Display {
    fmt::from_fn(move |f| match &templates[node.definition()] {
        secret if detail == Detail::Public && secret.is_secret() => {
            write!(f, "{}: \"{MASK}\"", secret.name)
        }
        _ => write!(f, "{}", node.statement(templates)),
    })
}

struct Writer<'a> {
    templates: &'a Templates,
    detail: Detail,
    text: String,
}

impl Writer<'_> {
    fn line(&mut self, depth: usize, content: impl fmt::Display) {
        // Writing to a string cannot fail.
        let _ = writeln!(self.text, "{:1$}{content}", "", depth * INDENT);
    }

    /// Writes a node's statement, with the tags that make `old` like it.
    fn opening(&mut self, old: Option<&Node>, node: &Node, depth: usize) {
        if old.and_then(Node::annotation) != node.annotation() {
            self.line(depth, annotation(node.annotation().unwrap_or_default()));
        }
        let tag = match (old.is_some_and(Node::is_inactive), node.is_inactive()) {
            (false, true) => "inactive: ",
            (true, false) => "active: ",
            _ => "",
        };
        let brace = if node.is_block(self.templates) { " {" } else { "" };
        let statement = statement(node, self.templates, self.detail);
        self.line(depth, format_args!("{tag}{statement}{brace}"));
    }

    fn node(&mut self, node: &Node, depth: usize) {
        self.opening(None, node, depth);
        if node.is_block(self.templates) {
            self.children(node, depth + 1);
            self.line(depth, "}");
        }
    }

    fn children(&mut self, node: &Node, depth: usize) {
        for child in node.children() {
            if self.detail.shows(self.templates, child) {
                self.node(child, depth);
            }
        }
    }

    /// Writes a block around what `inner` writes, unless that is nothing and the node is as it was.
    fn around(&mut self, [old, new]: [&Node; 2], depth: usize, inner: impl FnOnce(&mut Self)) {
        let start = self.text.len();
        self.opening(Some(old), new, depth);
        let empty = self.text.len();
        inner(self);
        let is_same = (old.value(), old.operator()) == (new.value(), new.operator());
        if self.text.len() > empty || !is_same || !old.has_tags_of(new) {
            self.line(depth, "}");
        } else {
            self.text.truncate(start);
        }
    }

    fn is_hidden(&self, node: &Node) -> bool {
        self.detail != Detail::Exact && self.templates[node.definition()].hidden
    }

    fn additions(&mut self, old: &Node, new: &Node, depth: usize) {
        for pair in changes_in_order(old, new) {
            match pair {
                (_, Some(new)) if new.is_defaulted() || self.is_hidden(new) => {}
                (Some(old), Some(new)) if new.is_block(self.templates) => {
                    self.around([old, new], depth, |writer| writer.additions(old, new, depth + 1));
                }
                (Some(old), Some(new)) => self.opening(Some(old), new, depth),
                (None, Some(new)) => self.node(new, depth),
                (_, None) => {}
            }
        }
    }

    fn deletions(&mut self, old: &Node, new: &Node, depth: usize) {
        for pair in changes_in_order(old, new) {
            match pair {
                (Some(old), _) if old.is_defaulted() || self.is_hidden(old) => {}
                (Some(old), Some(new)) if !new.is_defaulted() => {
                    self.around([old, old], depth, |writer| writer.deletions(old, new, depth + 1));
                }
                (Some(old), _) => self.line(depth, statement(old, self.templates, self.detail)),
                (None, _) => {}
            }
        }
    }
}

/// A merge adds instances only at the end, so one that must come later is deleted and added again.
fn changes_in_order<'a>(old: &'a Node, new: &'a Node) -> Vec<Pair<'a>> {
    let (mut changes, displaced) = (Node::changes(Some(old), Some(new)), Node::displaced(old, new));
    let moved: HashSet<_> = displaced.iter().map(|&node| Arc::as_ptr(node)).collect();
    changes.retain(|(_, new)| new.is_none_or(|new| !moved.contains(&Arc::as_ptr(new))));
    for node in displaced {
        changes.extend(old.child(node.definition(), node.value()).map(|old| (Some(old), None)));
        changes.push((None, Some(node)));
    }
    changes
}

/// Whether two versions of a node are the same in all that `detail` shows.
fn look_alike(templates: &Templates, detail: Detail, old: &Node, new: &Node) -> bool {
    let shown = |node: &&Arc<Node>| detail.shows(templates, node);
    let is_alike = |(old, new): Pair<'_>| match (old.filter(shown), new.filter(shown)) {
        (Some(old), Some(new)) => look_alike(templates, detail, old, new),
        (old, new) => old.is_none() && new.is_none(),
    };
    (old.value(), old.operator()) == (new.value(), new.operator())
        && old.has_tags_of(new)
        && Node::displaced(old, new).is_empty()
        && Node::changes(Some(old), Some(new)).into_iter().all(is_alike)
}

/// A change to a configuration, as `rtrmgr/0.1` carries it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delta {
    /// Statements to merge in.
    pub additions: String,
    /// Statements whose innermost nodes are deleted first.
    pub deletions: String,
}

impl Delta {
    pub fn is_empty(&self) -> bool {
        self.additions.is_empty() && self.deletions.is_empty()
    }
}

impl Config {
    pub fn render(&self, templates: &Templates, detail: Detail) -> String {
        Self::render_children(self.root(), templates, detail)
    }

    /// What is below one node.
    pub fn render_children(node: &Arc<Node>, templates: &Templates, detail: Detail) -> String {
        let mut writer = Writer { templates, detail, text: String::new() };
        writer.children(node, 0);
        writer.text
    }

    /// Whether saving either configuration would write the same statements, with those whose
    /// order has a meaning in the same order.
    pub fn looks_like(&self, other: &Self, templates: &Templates) -> bool {
        look_alike(templates, Detail::Visible, self.root(), other.root())
    }

    /// The change that leads from this configuration to `new`.
    pub fn delta_to(&self, new: &Self, templates: &Templates, detail: Detail) -> Delta {
        let mut writer = Writer { templates, detail, text: String::new() };
        writer.additions(self.root(), new.root(), 0);
        let additions = std::mem::take(&mut writer.text);
        writer.deletions(self.root(), new.root(), 0);
        Delta { additions, deletions: writer.text }
    }

    /// This configuration with a change made, not yet checked.
    pub fn with(&self, delta: &Delta, templates: &Templates) -> Result<Self, Diagnostics> {
        let mut changed = self.clone();
        changed.subtract(templates, &delta.deletions)?;
        changed.merge(templates, &delta.additions)?;
        Ok(changed)
    }
}
