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

impl Branch {
    fn nodes(&self) -> impl DoubleEndedIterator<Item = &Arc<Node>> {
        let (one, many) = match self {
            Self::One(node) => (Some(node), None),
            Self::Many(nodes) => (None, Some(nodes.values())),
        };
        one.into_iter().chain(many.into_iter().flatten())
    }

    /// The node with this key. `hint` is where it probably is.
    fn get(&self, key: &str, hint: usize) -> Option<&Arc<Node>> {
        match self {
            Self::One(node) => Some(node),
            Self::Many(nodes) => match nodes.get_index(hint) {
                Some((found, node)) if found == key => Some(node),
                _ => nodes.get(key),
            },
        }
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    pub(super) definition: DefinitionId,
    /// A leaf's value or an instance's key, in its canonical spelling.
    pub(super) value: CompactString,
    pub(super) operator: Operator,
    /// It stands in for a leaf that nobody has set.
    pub(super) defaulted: bool,
    /// It and all below it have passed the check.
    pub(super) checked: bool,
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
            && self.children().eq(other.children())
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
        self.branch(definition)?.get(key, 0)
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
                        (node, other.and_then(|other| other.get(&node.value, index)))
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
    pub(crate) fn is_reordered(old: &Node, new: &Node, definition: DefinitionId) -> bool {
        let (Some(Branch::Many(old)), Some(Branch::Many(new))) =
            (old.branch(definition), new.branch(definition))
        else {
            return false;
        };
        !old.keys().filter_map(|key| new.get_index_of(key)).is_sorted()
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
