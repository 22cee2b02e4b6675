//! Moving, renaming and copying the instances of a node.

use std::sync::Arc;

use compact_str::CompactString;

use super::node::{Branch, Instances};
use super::{Config, Node, edit};
use crate::path::{self, Segment};
use crate::template::{NodeKind, Order};
use crate::{Diagnostic, Templates};

/// On which side of a sibling an instance is put.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    Before,
    After,
}

fn refusal(templates: &Templates, path: &[Segment], problem: &str) -> Diagnostic {
    let place = path.last().map(|last| last.place).unwrap_or_default();
    Diagnostic::new(place, format_args!("\"{}\" {problem}", path::display(templates, path)))
}

impl Config {
    /// Puts the instance at `path` next to the sibling at `anchor`.
    pub fn move_instance(
        &mut self,
        templates: &Templates,
        path: &[Segment],
        position: Position,
        anchor: &[Segment],
    ) -> Result<(), Diagnostic> {
        let definition = &templates[self.configured(templates, path)?.definition];
        if definition.order != Order::Entered {
            let error = refusal(templates, path, "is sorted by its name, and cannot be moved");
            return Err(error.help("\"rename\" it"));
        } else if !definition.is_ordered() {
            return Err(refusal(
                templates,
                path,
                "cannot be moved, since its position has no meaning",
            ));
        }
        self.configured(templates, anchor)?;
        self.edit_siblings(templates, [path, anchor], |siblings, from, anchor| {
            let anchor = siblings.get_index_of(anchor).unwrap_or(from);
            let to = match position {
                Position::Before => anchor - usize::from(from < anchor),
                Position::After => anchor + usize::from(from > anchor),
            };
            siblings.move_index(from, to);
        })
    }

    /// Gives the instance at `path` the key that `new` ends with. It keeps its position.
    pub fn rename(
        &mut self,
        templates: &Templates,
        path: &[Segment],
        new: &[Segment],
    ) -> Result<(), Diagnostic> {
        self.require_absent(templates, new)?;
        self.edit_siblings(templates, [path, new], |siblings, index, key| {
            let renamed = with_key(&siblings[index], key);
            siblings.insert(key.clone(), renamed);
            siblings.swap_remove_index(index);
        })
    }

    /// Adds a copy of the instance at `path` after its siblings, with the key that `new` ends with.
    pub fn copy(
        &mut self,
        templates: &Templates,
        path: &[Segment],
        new: &[Segment],
    ) -> Result<(), Diagnostic> {
        self.require_absent(templates, new)?;
        self.edit_siblings(templates, [path, new], |siblings, index, key| {
            let copy = with_key(&siblings[index], key);
            siblings.insert(key.clone(), copy);
        })
    }

    /// Puts the children at `path` whose order has a meaning into the order that `model` has them
    /// in. One that `model` lacks stays behind the sibling before it.
    pub fn arrange_like(&mut self, templates: &Templates, path: &[Segment], model: &Node) {
        if self.configured(templates, path).is_err() {
            return;
        }
        for (definition, branch) in &mut edit::descend(templates, self, path).branches {
            if branch.is_ordered()
                && let (Branch::Many(ours), Some(Branch::Many(model))) =
                    (branch, model.branch(*definition))
            {
                let mut rank = None;
                let mut ranked = Vec::new();
                for (key, node) in ours.drain(..) {
                    rank = model.get_index_of(&key).or(rank);
                    ranked.push((rank, key, node));
                }
                ranked.sort_by_key(|one| one.0);
                ours.extend(ranked.into_iter().map(|(_, key, node)| (key, node)));
            }
        }
    }

    fn require_absent(&self, templates: &Templates, path: &[Segment]) -> Result<(), Diagnostic> {
        match self.configured(templates, path) {
            Ok(_) => Err(refusal(templates, path, "exists already")),
            Err(_) => Ok(()),
        }
    }

    /// Calls `edit` with the instances that `path` is one of, its index, and the key of `other`.
    fn edit_siblings(
        &mut self,
        templates: &Templates,
        [path, other]: [&[Segment]; 2],
        edit: impl FnOnce(&mut Instances, usize, &CompactString),
    ) -> Result<(), Diagnostic> {
        let node = Arc::clone(self.configured(templates, path)?);
        let is_instance = matches!(templates[node.definition].shape, NodeKind::Instances(_));
        let Some((_, above)) = path.split_last().filter(|_| is_instance) else {
            return Err(refusal(templates, path, "is not one of several, and has no name"));
        };
        let is_sibling = |(last, others): &(&Segment, &[Segment])| {
            last.definition == node.definition
                && others.iter().map(|one| &one.value).eq(above.iter().map(|one| &one.value))
        };
        let Some(key) =
            other.split_last().filter(is_sibling).and_then(|other| other.0.value.as_ref())
        else {
            let problem = format!("is not of the same kind as \"{}\"", node.statement(templates));
            return Err(refusal(templates, other, &problem));
        };

        let parent = edit::descend(templates, self, above);
        if let Some((_, Branch::Many(siblings))) =
            parent.branches.iter_mut().find(|branch| branch.0 == node.definition)
            && let Some(index) = siblings.get_index_of(&node.value)
        {
            edit(siblings, index, key);
        }
        parent.sort(templates);
        Ok(())
    }
}

fn with_key(node: &Node, key: &CompactString) -> Arc<Node> {
    Arc::new(Node { value: key.clone(), checked: false, ..node.clone() })
}
