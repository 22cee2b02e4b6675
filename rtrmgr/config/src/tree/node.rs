//! One node of a configuration, and its children.

use std::sync::Arc;

use compact_str::CompactString;
use indexmap::IndexMap;

use crate::path::Segment;
use crate::template::{DefinitionId, NodeKind, Order};
use crate::{Operator, Place, Templates};

pub(super) type Instances = IndexMap<CompactString, Arc<Node>, foldhash::fast::RandomState>;

/// The children that share one definition.
#[derive(Clone, Debug)]
pub(super) enum Branch {
    One(Arc<Node>),
    /// Never empty.
    Many(Box<Instances>),
}

/// The order of instances makes a difference only where it has a meaning.
impl PartialEq for Branch {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Many(ours), Self::Many(theirs)) if !self.is_ordered() => {
                let mut all = ours.values().enumerate();
                ours.len() == theirs.len()
                    && all.all(|(index, node)| other.counterpart(node, index) == Some(node))
            }
            _ => self.nodes().eq(other.nodes()),
        }
    }
}

impl Branch {
    pub(super) fn is_ordered(&self) -> bool {
        self.nodes().next().is_some_and(|node| node.ordered)
    }

    pub(super) fn nodes(&self) -> impl DoubleEndedIterator<Item = &Arc<Node>> {
        let (one, many) = match self {
            Self::One(node) => (Some(node), None),
            Self::Many(nodes) => (None, Some(nodes.values())),
        };
        one.into_iter().chain(many.into_iter().flatten())
    }

    fn get(&self, key: &str) -> Option<&Arc<Node>> {
        match self {
            Self::One(node) => Some(node),
            Self::Many(nodes) => nodes.get(key),
        }
    }

    /// Our version of a node that another version of this branch has at `index`. Most are shared
    /// and in the same place, which is seen without fetching them from memory.
    fn counterpart(&self, node: &Arc<Node>, index: usize) -> Option<&Arc<Node>> {
        if let Self::Many(nodes) = self
            && let Some((key, ours)) = nodes.get_index(index)
            && (Arc::ptr_eq(ours, node) || *key == node.value)
        {
            return Some(ours);
        }
        self.get(&node.value)
    }
}

#[derive(Clone, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent of each other")]
pub struct Node {
    pub(super) definition: DefinitionId,
    /// A leaf's value or an instance's key, in its canonical spelling.
    pub(super) value: CompactString,
    pub(super) operator: Operator,
    /// It stands in for a leaf that nobody has set.
    pub(super) defaulted: bool,
    /// It and all below it have passed the check.
    pub(super) checked: bool,
    /// Its position among its siblings has a meaning.
    pub(super) ordered: bool,
    /// It is kept in the configuration, and has no effect.
    pub(super) inactive: bool,
    /// Some node below it is inactive, or once was.
    pub(super) may_hold_inactive: bool,
    /// A thin pointer, since few of a million nodes have one.
    pub(super) annotation: Option<Arc<String>>,
    pub(super) place: Place,
    pub(super) value_column: u32,
    /// In the templates' order.
    pub(super) branches: Vec<(DefinitionId, Branch)>,
}

/// Where a node was written makes no difference.
impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        (self.definition, &self.value, self.operator, self.defaulted)
            == (other.definition, &other.value, other.operator, other.defaulted)
            && self.has_tags_of(other)
            && self.branches == other.branches
    }
}

/// This also lets `Arc` take a shared node for equal without looking.
impl Eq for Node {}

/// A node before and after a change. At least one is there.
pub type Pair<'a> = (Option<&'a Arc<Node>>, Option<&'a Arc<Node>>);

impl Node {
    pub(super) fn new(definition: DefinitionId) -> Self {
        let (value, operator, place, branches) = Default::default();
        Self {
            definition,
            value,
            operator,
            defaulted: false,
            checked: false,
            ordered: false,
            inactive: false,
            may_hold_inactive: false,
            annotation: None,
            place,
            value_column: 0,
            branches,
        }
    }

    pub(crate) fn defaulted(definition: DefinitionId, value: CompactString) -> Self {
        Self { value, defaulted: true, checked: true, ..Self::new(definition) }
    }

    pub fn definition(&self) -> DefinitionId {
        self.definition
    }

    pub fn value(&self) -> &str {
        &self.value
    }

    pub fn operator(&self) -> Operator {
        self.operator
    }

    pub fn is_defaulted(&self) -> bool {
        self.defaulted
    }

    /// Whether it has been deactivated itself. That also holds for all that is below it.
    pub fn is_inactive(&self) -> bool {
        self.inactive
    }

    pub fn annotation(&self) -> Option<&str> {
        self.annotation.as_deref().map(String::as_str)
    }

    /// Whether both are inactive or neither, and they have the same annotation.
    pub fn has_tags_of(&self, other: &Self) -> bool {
        (self.inactive, &self.annotation) == (other.inactive, &other.annotation)
    }

    /// Where its name stands in the text that last set it.
    pub fn place(&self) -> Place {
        self.place
    }

    /// The step of a path that leads to this node.
    pub fn segment(&self, templates: &Templates) -> Segment {
        let value =
            (templates[self.definition].shape != NodeKind::Group).then(|| self.value.clone());
        let value_place = Place { column: self.value_column, ..self.place };
        Segment {
            definition: self.definition,
            operator: self.operator,
            value,
            place: self.place,
            value_place,
        }
    }

    pub fn children(&self) -> impl DoubleEndedIterator<Item = &Arc<Node>> {
        self.branches.iter().flat_map(|(_, branch)| branch.nodes())
    }

    /// The children that have this definition.
    pub fn instances(&self, definition: DefinitionId) -> impl Iterator<Item = &Arc<Node>> {
        self.branch(definition).into_iter().flat_map(Branch::nodes)
    }

    pub(super) fn branch(&self, definition: DefinitionId) -> Option<&Branch> {
        self.branches.iter().find(|branch| branch.0 == definition).map(|branch| &branch.1)
    }

    /// The key matters only among instances.
    pub fn child(&self, definition: DefinitionId, key: &str) -> Option<&Arc<Node>> {
        self.branch(definition)?.get(key)
    }

    /// The children of any variant of a name.
    pub fn named<'a>(&'a self, templates: &Templates, name: &str) -> Vec<&'a Arc<Node>> {
        let branches = self.branches.iter().filter(|branch| templates[branch.0].name == name);
        branches.flat_map(|(_, branch)| branch.nodes()).collect()
    }

    /// The children that a step of a path names.
    pub(super) fn matching(&self, templates: &Templates, segment: &Segment) -> Vec<&Arc<Node>> {
        match (templates[segment.definition].shape, &segment.value) {
            (NodeKind::Instances(_), Some(key)) => {
                self.child(segment.definition, key).into_iter().collect()
            }
            _ => self.named(templates, &templates[segment.definition].name),
        }
    }

    /// The child that comes before `child`.
    pub(crate) fn child_before(&self, child: &Node) -> Option<&Arc<Node>> {
        if let Some(Branch::Many(nodes)) = self.branch(child.definition)
            && let Some(index @ 1..) = nodes.get_index_of(&child.value)
        {
            return Some(&nodes[index - 1]);
        }
        self.branches.iter().rfind(|branch| branch.0 < child.definition)?.1.nodes().next_back()
    }

    /// The children that differ between two versions of a node: first the deleted, then the rest.
    pub fn changes<'a>(old: Option<&'a Node>, new: Option<&'a Node>) -> Vec<Pair<'a>> {
        let counterparts = |ours: Option<&'a Node>, theirs: Option<&'a Node>| {
            ours.into_iter().flat_map(|node| &node.branches).flat_map(
                move |(definition, branch)| {
                    let other = theirs.and_then(|node| node.branch(*definition));
                    branch.nodes().enumerate().map(move |(index, node)| {
                        (node, other.and_then(|other| other.counterpart(node, index)))
                    })
                },
            )
        };
        let deleted = counterparts(old, new)
            .filter(|(_, new)| new.is_none())
            .map(|(old, _)| (Some(old), None));
        let others = counterparts(new, old)
            .filter(|(new, old)| *old != Some(new))
            .map(|(new, old)| (old, Some(new)));
        deleted.chain(others).collect()
    }

    /// Whether the instances of `definition` that both versions have are in another order.
    pub fn is_reordered(old: &Node, new: &Node, definition: DefinitionId) -> bool {
        let (Some(Branch::Many(old)), Some(Branch::Many(new))) =
            (old.branch(definition), new.branch(definition))
        else {
            return false;
        };
        !old.keys().filter_map(|key| new.get_index_of(key)).is_sorted()
    }

    /// The children of `new` that must be added at the end, in this order, for those of `old` to
    /// come into the order of `new`. It is empty if adding only the new ones does that.
    pub fn displaced<'a>(old: &Node, new: &'a Node) -> Vec<&'a Arc<Node>> {
        let mut displaced = Vec::new();
        for (definition, branch) in new.branches.iter().filter(|branch| branch.1.is_ordered()) {
            let Some(Branch::Many(before)) = old.branch(*definition) else { continue };
            let mut last = None;
            let follows = |node: &&Arc<Node>| {
                let index = before.get_index_of(&node.value);
                std::mem::replace(&mut last, index) < index
            };
            let rest: Vec<_> = branch.nodes().skip_while(follows).collect();
            if rest.iter().any(|node| before.contains_key(&node.value)) {
                displaced.extend(rest);
            }
        }
        displaced
    }

    /// The place of a child, which is made empty if there is none. Other variants of a leaf go.
    pub(super) fn slot(
        &mut self,
        templates: &Templates,
        definition: DefinitionId,
        key: &str,
    ) -> &mut Arc<Node> {
        let fresh = || Arc::new(Self::new(definition));
        let many = matches!(templates[definition].shape, NodeKind::Instances(_));
        if self.branch(definition).is_none() {
            if !many {
                self.branches
                    .retain(|branch| templates[branch.0].name != templates[definition].name);
            }
            self.insert(
                definition,
                if many { Branch::Many(Box::default()) } else { Branch::One(fresh()) },
            );
        }
        let index = self.branches.partition_point(|branch| branch.0 < definition);
        match &mut self.branches[index].1 {
            Branch::One(node) => node,
            Branch::Many(nodes) => nodes.entry(key.into()).or_insert_with(fresh),
        }
    }

    fn insert(&mut self, definition: DefinitionId, branch: Branch) {
        // Most nodes have one or two branches, and there may be a million of them.
        self.branches.reserve_exact(1);
        self.branches.insert(
            self.branches.partition_point(|other| other.0 < definition),
            (definition, branch),
        );
    }

    /// Adds the defaults that are missing.
    pub(super) fn add_defaults(&mut self, templates: &Templates) {
        for &child in &templates[self.definition].children {
            if let Some(default) =
                templates[child].default.as_ref().filter(|_| templates[child].ban.is_none())
                && !self
                    .branches
                    .iter()
                    .any(|branch| templates[branch.0].name == templates[child].name)
            {
                self.insert(child, Branch::One(Arc::clone(default)));
            }
        }
    }

    /// Puts instances into the order that the templates ask for.
    pub(super) fn sort(&mut self, templates: &Templates) {
        for (definition, branch) in &mut self.branches {
            match (templates[*definition].order, branch) {
                (Order::Alphabetic, Branch::Many(nodes)) => nodes.sort_keys(),
                (Order::Numeric, Branch::Many(nodes)) => {
                    nodes.sort_by_cached_key(|key, _| key.parse::<i128>().map_err(|_| key.clone()));
                }
                _ => {}
            }
        }
    }
}
