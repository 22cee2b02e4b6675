//! An operator's uncommitted edits, and carrying them over other people's commits. No I/O.

use std::sync::Arc;

use anyhow::bail;
use rtrmgr_config::path::{self, Segment};
use rtrmgr_config::template::NodeKind;
use rtrmgr_config::tree::Node;
use rtrmgr_config::{Config, Delta, Detail, Templates};

#[derive(Default)]
pub(crate) struct Candidate {
    /// The running configuration.
    pub base: Config,
    pub edited: Config,
    /// The paths, as typed, at which an edit would overwrite a commit that came after it.
    conflicts: Vec<String>,
}

/// The node, unless it only stands in for a leaf that nobody has set.
pub(crate) fn explicit(node: Option<&Arc<Node>>) -> Option<&Arc<Node>> {
    node.filter(|node| !node.is_defaulted())
}

impl Candidate {
    pub(crate) fn is_changed(&self) -> bool {
        self.base != self.edited
    }

    /// Makes `config` the whole of the edits.
    pub(crate) fn replace(&mut self, config: Config) {
        self.edited = config;
        self.conflicts.clear();
    }

    pub(crate) fn discard(&mut self) {
        self.replace(self.base.clone());
    }

    pub(crate) fn set(&mut self, templates: &Templates, path: &[Segment]) -> anyhow::Result<()> {
        // A copy of a large configuration is costly to change, so the path is first tried alone.
        let tried = |mut config: Config| {
            config.set(templates, path);
            config.check_values(templates)
        };
        tried(Config::default()).or_else(|_| tried(self.edited.clone()))?;
        self.edited.set(templates, path);
        self.resolve_conflict(templates, path);
        Ok(())
    }

    pub(crate) fn delete(&mut self, templates: &Templates, path: &[Segment]) -> anyhow::Result<()> {
        let deleted = self.edited.delete(templates, path);
        if !self.resolve_conflict(templates, path) {
            deleted?;
        }
        Ok(())
    }

    /// An edit made in the knowledge of a conflict settles it. Returns whether there was one.
    fn resolve_conflict(&mut self, templates: &Templates, path: &[Segment]) -> bool {
        let (edited, before) =
            (format!("{} ", path::display(templates, path)), self.conflicts.len());
        self.conflicts.retain(|conflict| {
            let conflict = format!("{conflict} ");
            !conflict.starts_with(&edited) && !edited.starts_with(&conflict)
        });
        self.conflicts.len() < before
    }

    /// The change to commit.
    pub(crate) fn delta(&self, templates: &Templates) -> anyhow::Result<Delta> {
        if !self.conflicts.is_empty() {
            bail!(
                "another commit has changed what you are editing:\n    {}\n  help: \"show | compare\" \
                 shows what you would overwrite. Set or delete each again to insist, or drop all \
                 your edits with \"rollback 0\"",
                self.conflicts.join("\n    ")
            );
        }
        Ok(self.base.delta_to(&self.edited, templates, Detail::Exact))
    }

    /// Makes the same edits to a new running configuration.
    pub(crate) fn rebase(&mut self, templates: &Templates, running: &Config) {
        let base = std::mem::replace(&mut self.base, running.clone());
        let edited = std::mem::replace(&mut self.edited, running.clone());
        let mut replay = Merge { templates, candidate: self, path: Vec::new() };
        replay.children(Some(base.root()), edited.root(), Some(running.root()));
        if !self.is_changed() {
            self.conflicts.clear();
        }
    }

    /// Reads both configurations again by other templates. On an error nothing changes.
    pub(crate) fn translate(&mut self, old: &Templates, new: &Templates) -> anyhow::Result<()> {
        let translate = |config: &Config| {
            let mut translated = Config::default();
            translated.merge(new, &config.render(old, Detail::Exact)).map(|()| translated)
        };
        (self.base, self.edited) = (translate(&self.base)?, translate(&self.edited)?);
        Ok(())
    }
}

/// A three-way merge.
struct Merge<'a> {
    templates: &'a Templates,
    candidate: &'a mut Candidate,
    path: Vec<Segment>,
}

type Side<'a> = Option<&'a Arc<Node>>;

impl Merge<'_> {
    fn children(&mut self, base: Side<'_>, ours: &Node, theirs: Side<'_>) {
        for (old, new) in Node::changes(base.map(|node| &**node), Some(ours)) {
            let Some(node) = new.or(old) else { continue };
            let other = theirs.and_then(|parent| parent.child(node.definition(), node.value()));
            self.path.push(node.segment(self.templates));
            self.node(explicit(old), explicit(new), explicit(other));
            self.path.pop();
        }
    }

    fn node(&mut self, base: Side<'_>, ours: Side<'_>, theirs: Side<'_>) {
        if ours == theirs || ours == base {
            return;
        }
        let Some(ours) = ours else {
            self.conflict_if(theirs != base);
            // It was ours to delete before, and the commit is checked again in any case.
            return drop(self.candidate.edited.delete(self.templates, &self.path));
        };
        let is_leaf = matches!(self.templates[ours.definition()].shape, NodeKind::Leaf(_));
        let is_gone = base.is_some() && theirs.is_none();
        self.conflict_if(is_gone || (is_leaf && theirs != base));
        if is_leaf || theirs.is_none() {
            self.candidate.edited.set(self.templates, &self.path);
        }
        self.children(base.filter(|_| !is_gone), ours, theirs);
    }

    fn conflict_if(&mut self, clashes: bool) {
        let path = path::display(self.templates, &self.path).to_string();
        if clashes && !self.candidate.conflicts.contains(&path) {
            self.candidate.conflicts.push(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUTE: &str = "protocols static route 10.0.0.0/8";

    #[test]
    fn edits_carry_over_a_commit_and_conflict_only_where_they_would_overwrite_it() {
        let templates = Templates::built_in().unwrap();
        let config = |route: &str| {
            let route =
                if route.is_empty() { String::new() } else { format!("{ROUTE} {{ {route} }}") };
            Config::parse(&templates, &format!("protocols static {{}}\n{route}")).unwrap().0
        };
        let (a, b, c) = ("next-hop 1.1.1.1", "next-hop 2.2.2.2", "next-hop 3.3.3.3");
        let (a5, b5) = ("next-hop 1.1.1.1; metric 5", "next-hop 2.2.2.2; metric 5");
        for (base, ours, theirs, merged, conflict) in [
            (a, b, a5, b5, None),
            (a5, a, b5, b, None),
            (a, b, b, b, None),
            (a, "", "", "", None),
            (a, a, "", "", None),
            (a, b, c, b, Some(" next-hop")),
            ("", a, b, a, Some(" next-hop")),
            (a, "", b, "", Some("")),
            (a, a5, "", a5, Some("")),
        ] {
            let mut candidate =
                Candidate { base: config(base), edited: config(ours), conflicts: Vec::new() };
            candidate.rebase(&templates, &config(theirs));
            assert_eq!(candidate.edited, config(merged), "{base} / {ours} / {theirs}");
            let expected = Vec::from_iter(conflict.map(|below| format!("{ROUTE}{below}")));
            assert_eq!(candidate.conflicts, expected, "{base} / {ours} / {theirs}");
        }
    }
}
