//! Laying compiled rules out as the pages that the XDP program reads.
//!
//! The blocks come first, then the tests, then the trees. Those of named sets are last, so that a
//! change of elements replaces only them.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, ensure};
use fea_ebpf::filter::{Block, Node, Page, RULES_PER_BLOCK, Record, Rule, Test, block_page};

use super::condition::{Condition, Subject};
use super::members::SetView;
use super::section::{Action, Entry, RuleId, Section};
use super::tables;
use super::tree::{self, MAX_NODES, number};
use crate::kernel::nftables::Ruleset;
use crate::kernel::nftables::set::{Element, Set};
use crate::kernel::{ByVersion, Version};

/// The tests of all rules at most, which take 32 MiB.
const MAX_TESTS: usize = 1 << 18;

/// All that the rules' translation has taken from a named set's elements.
#[derive(PartialEq)]
struct Outline {
    special_kinds: Vec<Element>,
    has_catch_all: bool,
}

impl Outline {
    fn of(set: &Set) -> Self {
        Self {
            special_kinds: set.kinds().filter(|kind| **kind != Element::Member).cloned().collect(),
            has_catch_all: set.catch_all().is_some(),
        }
    }
}

/// The outlines of all named sets. While they stay the same, so do the compiled rules.
#[derive(Default, PartialEq)]
pub(super) struct Outlines(Vec<Outline>);

impl Outlines {
    pub(super) fn of(ruleset: &Ruleset) -> Self {
        let sets = ruleset.tables.iter().flat_map(|table| table.sets.values());
        Self(sets.filter(|set| !set.is_anonymous()).map(Outline::of).collect())
    }
}

/// The tree of a named set.
struct NamedTree {
    view: Arc<SetView>,
    /// The version of the set that the nodes are of, or 0.
    version: u64,
    nodes: Vec<Node>,
    /// The tests that look into it.
    tests: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Image {
    pub pages: Vec<Page>,
    /// The first node behind the trees that never change.
    end_of_rules: usize,
    named: Vec<NamedTree>,
}

impl Image {
    /// The image is whole only after [`Self::update_sets`].
    pub(super) fn new(
        sections: &ByVersion<Section>,
        counters: &BTreeMap<RuleId, u16>,
    ) -> anyhow::Result<Self> {
        let entries = || sections.0.iter().flat_map(|section| &section.0);
        let tests: usize = entries().map(|entry| entry.conditions.len()).sum();
        ensure!(tests <= MAX_TESTS, "the rules have more than {MAX_TESTS} conditions");
        let blocks = sections.0.iter().map(|one| one.0.len().div_ceil(RULES_PER_BLOCK)).max();
        let first_test = 2 * blocks.unwrap_or_default().max(1) * Test::PER_PAGE;
        let first_node = (first_test + tests).div_ceil(Test::PER_PAGE) * Node::PER_PAGE;

        let mut image = Self { end_of_rules: first_node, ..Self::default() };
        let (mut next_test, mut fixed_trees) = (first_test, BTreeMap::new());
        for version in Version::BOTH {
            let section = &sections[version].0;
            for (index, entry) in section.iter().enumerate() {
                let page = block_page(version == Version::V6, number(index / RULES_PER_BLOCK));
                let block = image.record::<Block>(page as usize);
                if index % RULES_PER_BLOCK == 0 {
                    tables::fill(
                        block,
                        &section[index..section.len().min(index + RULES_PER_BLOCK)],
                    );
                }
                block.rules[Block::slot(1 << (index % RULES_PER_BLOCK))] =
                    rule(entry, index, next_test, counters)?;

                for condition in cheapest_first(&entry.conditions) {
                    image.add_test(next_test, condition, &mut fixed_trees)?;
                    next_test += 1;
                }
            }
        }
        Ok(image)
    }

    fn record<T: Record>(&mut self, index: usize) -> &mut T {
        let page = index / T::PER_PAGE;
        if page >= self.pages.len() {
            self.pages.resize(page + 1, Page::EMPTY);
        }
        &mut self.pages[page].records_mut()[index % T::PER_PAGE]
    }

    /// Returns the node behind the tree.
    fn add_tree(&mut self, root: usize, nodes: &[Node]) -> anyhow::Result<usize> {
        ensure!(root + nodes.len() <= MAX_NODES, "the sets need more than 256 MiB");
        for (index, node) in (root..).zip(nodes) {
            *self.record(index) = *node;
        }
        Ok(root + nodes.len())
    }

    /// `fixed_trees` has the roots of the members that never change, by their address.
    fn add_test(
        &mut self,
        index: usize,
        condition: &Condition,
        fixed_trees: &mut BTreeMap<usize, usize>,
    ) -> anyhow::Result<()> {
        let (low, high) = if condition.is_inverted {
            (condition.high.wrapping_add(1), condition.low.wrapping_sub(1))
        } else {
            (condition.low, condition.high)
        };
        let mut test = Test { low, span: high.wrapping_sub(low), ..Test::default() };
        test.operands[..condition.operands.len()].copy_from_slice(&condition.operands);

        match &condition.subject {
            Subject::Members(members) => {
                let root =
                    *fixed_trees.entry(Arc::as_ptr(members).addr()).or_insert(self.end_of_rules);
                if root == self.end_of_rules {
                    self.end_of_rules = self.add_tree(root, &tree::build(members)?)?;
                }
                test.tree = number(root);
            }
            Subject::Set(view) => match self.named.iter_mut().find(|tree| tree.view == *view) {
                Some(tree) => tree.tests.push(index),
                None => self.named.push(NamedTree {
                    view: view.clone(),
                    version: 0,
                    nodes: Vec::new(),
                    tests: vec![index],
                }),
            },
            Subject::Operand | Subject::Unknown => {}
        }
        *self.record(index) = test;
        Ok(())
    }

    /// Takes over the trees that an earlier image has of the same sets.
    pub(super) fn reuse_sets(&mut self, earlier: Self) {
        for old in earlier.named {
            if let Some(new) = self.named.iter_mut().find(|new| new.view == old.view) {
                (new.version, new.nodes) = (old.version, old.nodes);
            }
        }
    }

    /// Builds the trees of the named sets that have changed. Returns whether there were any.
    pub(super) fn update_sets(&mut self, ruleset: &Ruleset) -> anyhow::Result<bool> {
        let (mut named, mut has_changed) = (std::mem::take(&mut self.named), false);
        self.pages.truncate(self.end_of_rules.div_ceil(Node::PER_PAGE));
        let mut root = self.end_of_rules;
        for NamedTree { view, version, nodes, tests } in &mut named {
            let set = ruleset.tables.get(view.table).and_then(|table| table.sets.get(&view.name));
            let set = set.context("a rule names a set that is missing")?;
            if *version != set.version {
                (*nodes, *version, has_changed) =
                    (tree::build(&view.members(set)?)?, set.version, true);
            }
            for &test in &*tests {
                self.record::<Test>(test).tree = number(root);
            }
            root = self.add_tree(root, nodes)?;
        }
        self.named = named;
        Ok(has_changed)
    }
}

fn cheapest_first(conditions: &[Condition]) -> Vec<&Condition> {
    let mut sorted: Vec<_> = conditions.iter().collect();
    // A rule's first conditions are those that it shares with others, such as the protocol.
    sorted.reverse();
    sorted.sort_by_key(|condition| match condition.subject {
        Subject::Operand | Subject::Unknown => 0,
        Subject::Members(_) => 1,
        Subject::Set(_) => 2,
    });
    sorted
}

fn rule(
    entry: &Entry,
    index: usize,
    first_test: usize,
    counters: &BTreeMap<RuleId, u16>,
) -> anyhow::Result<Rule> {
    Ok(Rule {
        number: number(index),
        first_test: number(first_test),
        tests: entry.conditions.len().try_into().context("a rule has too many conditions")?,
        counter: entry.counter.and_then(|id| counters.get(&id).copied()).unwrap_or_default(),
        action: match entry.action {
            Action::Continue => number(index + 1),
            Action::SkipTo(target) => number(target),
            Action::Accept => Rule::ACCEPT,
            Action::Drop => Rule::DROP,
            Action::PassUp(_) | Action::Doubt => Rule::PASS_UP,
        },
    })
}
