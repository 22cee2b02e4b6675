//! The actions that lead from one configuration to another.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use crate::scope::Scope;
use crate::template::action::Action;
use crate::template::{ActionKind, Definition, ModuleId, NodeKind};
use crate::tree::Node;
use crate::{Config, Diagnostic, Diagnostics, Templates};

/// The name of [`CommitPlan`] in release 0.1.0.
#[deprecated(note = "use `CommitPlan`")]
pub type Plan<'t> = CommitPlan<'t>;

/// One action of one node.
#[derive(Clone, Debug)]
pub struct Step<'t> {
    pub verb: ActionKind,
    pub action: &'t Action,
    /// In the old configuration if the node is being deleted, and else in the new one.
    pub scope: Scope,
}

/// For each module, its steps in order. Nodes outside every module come under no module.
#[derive(Debug)]
pub struct CommitPlan<'t> {
    templates: &'t Templates,
    steps: BTreeMap<Option<ModuleId>, Vec<Step<'t>>>,
    /// Deletions of permanent nodes.
    forbidden: Diagnostics,
}

impl<'t> CommitPlan<'t> {
    /// Within a node, deletions come first, and then the children in the templates' order.
    /// An inactive node counts as absent.
    pub fn new(templates: &'t Templates, old: &Config, new: &Config) -> Self {
        let mut plan =
            Self { templates, steps: BTreeMap::new(), forbidden: Diagnostics::default() };
        plan.change(&Scope::root(&old.active(templates)), &Scope::root(&new.active(templates)));
        plan
    }

    /// Fails if the change deletes a node that only goes with its parent.
    pub fn check(&self) -> Result<(), Diagnostics> {
        self.forbidden.clone().or(())
    }

    pub fn steps(&self, module: Option<ModuleId>) -> &[Step<'t>] {
        self.steps.get(&module).map_or(&[], Vec::as_slice)
    }

    /// Of this plan's steps for a module, those that take back the `done` steps of the opposite plan.
    pub fn undoing<'a>(
        &self,
        module: Option<ModuleId>,
        done: impl Iterator<Item = &'a Step<'a>>,
    ) -> Vec<Step<'t>> {
        let path = |scope: &Scope| scope.path(self.templates);
        let (mut touched, mut above, mut deleted) =
            (HashSet::new(), HashSet::new(), HashSet::new());
        for step in done {
            touched.insert(path(&step.scope));
            for ancestor in step.scope.ancestry().skip(1) {
                if !above.insert(path(ancestor)) {
                    break;
                }
            }
            deleted.extend((step.verb == ActionKind::Delete).then(|| path(&step.scope)));
        }
        let is_needed = |step: &&Step<'t>| {
            let own = path(&step.scope);
            touched.contains(&own)
                || above.contains(&own)
                || (!deleted.is_empty()
                    && step.scope.ancestry().any(|scope| deleted.contains(&path(scope))))
        };
        self.steps(module).iter().filter(is_needed).cloned().collect()
    }

    fn definition(&self, scope: &Scope) -> &'t Definition {
        &self.templates[scope.node().definition()]
    }

    /// Adds the actions of the first of `verbs` that the node has. Returns whether it has one.
    fn run(&mut self, scope: &Scope, verbs: &[ActionKind]) -> bool {
        let definition = self.definition(scope);
        let Some(&verb) = verbs.iter().find(|&&verb| definition.has(verb)) else { return false };
        for action in definition.actions(verb) {
            self.steps.entry(definition.module).or_default().push(Step {
                verb,
                action,
                scope: scope.clone(),
            });
        }
        true
    }

    fn create(&mut self, scope: &Scope) {
        self.run(scope, &[ActionKind::Create, ActionKind::Set]);
        for child in scope.node().children() {
            self.create(&scope.child(child));
        }
        self.run(scope, &[ActionKind::Activate]);
    }

    fn delete(&mut self, scope: &Scope) {
        if !self.run(scope, &[ActionKind::Delete]) {
            for child in scope.node().children() {
                self.delete(&scope.child(child));
            }
        }
    }

    /// Plans a node that both versions have. Returns whether an `%update` further up must run.
    fn change(&mut self, old: &Scope, new: &Scope) -> bool {
        let (before, after) = (old.node(), new.node());
        let mut modified = (before.value(), before.operator()) != (after.value(), after.operator());
        if modified {
            let unset = [ActionKind::Unset, ActionKind::Delete, ActionKind::Set];
            self.run(new, if after.is_defaulted() { &unset } else { &unset[2..] });
        }
        // Instances whose actions know their position are made anew when their order changes.
        let mut reordered = self.definition(new).children.clone();
        reordered.retain(|&child| {
            self.templates[child].is_ordered() && Node::is_reordered(before, after, child)
        });
        let is_reordered = |node: &&Arc<Node>| reordered.contains(&node.definition());
        let mut changes = Node::changes(Some(before), Some(after));
        if !reordered.is_empty() {
            changes.retain(|(old, new)| !old.iter().chain(new).any(is_reordered));
            changes.extend(before.children().filter(is_reordered).map(|node| (Some(node), None)));
            changes.extend(after.children().filter(is_reordered).map(|node| (None, Some(node))));
        }
        for pair in changes {
            modified |= match pair {
                (Some(before), Some(after)) => self.change(&old.child(before), &new.child(after)),
                (Some(gone), None) => self.remove(&old.child(gone)),
                (None, Some(added)) => self.add(&new.child(added)),
                (None, None) => false,
            };
        }
        modified && !self.run(new, &[ActionKind::Update])
    }

    /// A new leaf modifies its parent. So does any other new node that has no action of its own.
    fn add(&mut self, scope: &Scope) -> bool {
        self.create(scope);
        let definition = self.definition(scope);
        let acts = [ActionKind::Create, ActionKind::Activate]
            .iter()
            .any(|&verb| definition.actions(verb).next().is_some());
        matches!(definition.shape, NodeKind::Leaf(_)) || !acts
    }

    fn remove(&mut self, scope: &Scope) -> bool {
        let definition = self.definition(scope);
        if let Some(reason) = &definition.permanent {
            let message = format!("\"{}\" cannot be deleted", scope.path(self.templates));
            let help = Some(reason.clone()).filter(|reason| !reason.is_empty());
            self.forbidden
                .push(Diagnostic { help, ..Diagnostic::new(crate::Place::default(), message) });
        }
        let is_leaf = matches!(definition.shape, NodeKind::Leaf(_));
        if !(is_leaf && self.run(scope, &[ActionKind::Unset])) {
            self.delete(scope);
        }
        is_leaf || definition.actions(ActionKind::Delete).next().is_none()
    }
}
