//! `| compare`: only the differences between two configurations.

use std::iter::zip;
use std::sync::Arc;

use itertools::Itertools;
use rtrmgr_config::tree::Node;
use rtrmgr_config::{path, quote};
use serde_json::{Value, json};

use super::{Mark, View, tags, words};
use crate::output::Output;

/// One difference between two configurations.
enum Change<'a> {
    /// A node is deleted, added or replaced, with all that is in it.
    Whole([Option<&'a Arc<Node>>; 2]),
    /// A block's annotation has changed, or whether it is inactive.
    Tags([&'a Arc<Node>; 2]),
    /// The instances of this name are in another order. These are their keys before and after.
    Order(&'a str, [Vec<&'a str>; 2]),
}

impl<'a> View<'a> {
    /// Calls `visit` with each change, and the path of the block that it is in.
    fn walk_changes(
        &self,
        place: &str,
        visit: &mut impl FnMut(&str, Change<'a>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        for pair in self.changes() {
            match pair {
                [Some(old), Some(new)] if self.is_changed_inside(pair) => {
                    if !old.has_tags_of(new) {
                        visit(place, Change::Tags([old, new]))?;
                    }
                    let place = format!("{place} {}", words(self.templates, new));
                    self.within(pair).walk_changes(&place, visit)?;
                }
                _ => visit(place, Change::Whole(pair))?,
            }
        }
        for definition in self.reordered() {
            let keys = self.parents.map(|parent| {
                let instances = parent.into_iter().flat_map(|parent| parent.instances(definition));
                instances.map(|node| node.value()).collect()
            });
            visit(place, Change::Order(&self.templates[definition].name, keys))?;
        }
        Ok(())
    }

    /// Only the changes, each under the path where it is.
    pub(crate) fn compare(&self, out: &mut Output) -> anyhow::Result<()> {
        const MARKS: [Mark; 2] = [Mark::Removed, Mark::Added];
        let mut last = None;
        self.walk_changes(&self.place(), &mut |place, change| {
            if last.replace(place.to_owned()).is_none_or(|last| last != place) {
                out.line(&format!("[edit{place}]"))?;
            }
            match change {
                Change::Whole(pair) => self.replaced(out, pair, 1),
                Change::Tags(pair) => zip(pair, MARKS)
                    .try_for_each(|(node, mark)| self.opening(out, (node, mark, 1), " { ... }")),
                Change::Order(name, keys) => zip(keys, MARKS).try_for_each(|(keys, mark)| {
                    let keys = keys.into_iter().map(quote).join(", ");
                    Self::line(out, mark, 1, &format!("{name} order: {keys}"))
                }),
            }
        })
    }

    /// The changes as `{"changes": [{"path", "old", "new"}]}`.
    pub(crate) fn compare_json(&self) -> anyhow::Result<Value> {
        let name = |node: &Node| {
            path::display(self.templates, &[node.segment(self.templates)]).to_string()
        };
        let mut changes = Vec::new();
        self.walk_changes(&self.place(), &mut |place, change| {
            let mut add = |name: &str, [old, new]: [Option<Value>; 2]| {
                let path = format!("{place} {name}");
                changes.push(json!({ "path": path.trim_start(), "old": old, "new": new }));
            };
            match change {
                Change::Whole(pair) => {
                    let name =
                        pair.iter().flatten().next().map(|node| name(node)).unwrap_or_default();
                    let values = pair.map(|node| node.map(|node| self.value(node)));
                    let tags = pair.map(|node| {
                        node.filter(|one| self.is_leaf(one)).and_then(|node| tags(node))
                    });
                    for (name, sides) in [(name.clone(), values), (format!("{name} @"), tags)] {
                        if sides[0] != sides[1] {
                            add(&name, sides);
                        }
                    }
                }
                Change::Tags(pair) => {
                    add(&format!("{} @", name(pair[1])), pair.map(|node| tags(node)));
                }
                Change::Order(name, keys) => add(name, keys.map(|keys| Some(keys.into()))),
            }
            Ok(())
        })?;
        Ok(json!({ "changes": changes }))
    }
}
