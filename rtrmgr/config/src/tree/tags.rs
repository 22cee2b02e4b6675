//! Inactive nodes and annotations.

use std::sync::Arc;

use super::node::Branch;
use super::{Config, Node, edit};
use crate::path::Segment;
use crate::{Diagnostic, Templates};

impl Config {
    /// Makes a configured node inactive, or active again.
    pub fn set_inactive(
        &mut self,
        templates: &Templates,
        path: &[Segment],
        inactive: bool,
    ) -> Result<(), Diagnostic> {
        self.configured(templates, path)?;
        for depth in (0..path.len()).filter(|_| inactive) {
            edit::descend(templates, self, &path[..depth]).may_hold_inactive = true;
        }
        edit::descend(templates, self, path).inactive = inactive && !path.is_empty();
        Ok(())
    }

    /// Gives a configured node an annotation. An empty text removes it.
    pub fn annotate(
        &mut self,
        templates: &Templates,
        path: &[Segment],
        text: &str,
    ) -> Result<(), Diagnostic> {
        self.configured(templates, path)?;
        let annotation = (!text.is_empty() && !path.is_empty()).then(|| text.to_owned().into());
        edit::descend(templates, self, path).annotation = annotation;
        Ok(())
    }

    /// The configuration that has an effect: this one without its inactive nodes.
    #[must_use]
    pub fn active(&self, templates: &Templates) -> Self {
        let mut active = self.clone();
        remove_inactive(templates, &mut active.root);
        active
    }
}

fn remove_inactive(templates: &Templates, node: &mut Arc<Node>) {
    if !node.may_hold_inactive {
        return;
    }
    let node = Arc::make_mut(node);
    let stays = |child: &mut Arc<Node>| {
        if !child.inactive {
            remove_inactive(templates, child);
        }
        !child.inactive
    };
    node.branches.retain_mut(|(_, branch)| match branch {
        Branch::One(child) => stays(child),
        Branch::Many(children) => {
            children.retain(|_, child| stays(child));
            !children.is_empty()
        }
    });
    node.may_hold_inactive = false;
    node.add_defaults(templates);
}
