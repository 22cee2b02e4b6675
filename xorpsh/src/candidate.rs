//! An operator's uncommitted edits, and carrying them over other people's commits. No I/O.

use std::sync::Arc;

use anyhow::bail;
use rtrmgr_config::path::{self, Segment};
use rtrmgr_config::template::NodeKind;
use rtrmgr_config::tree::Node;
use rtrmgr_config::{Config, Delta, Detail, Diagnostic, Templates};

#[derive(Clone, Default)]
pub(crate) struct Candidate {
    /// The running configuration.
    pub base: Config,
    pub edited: Config,
    /// The paths, as typed, at which an edit would overwrite a commit that came after it.
    conflicts: Vec<String>,
    /// Warnings about how values were typed, which the edits no longer show. Each is for the node
    /// at its path, or without one for a loaded text.
    cautions: Vec<(Vec<Segment>, String)>,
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
        self.cautions.clear();
    }

    /// Keeps a warning for the commit, which repeats it unless the node has gone by then.
    pub(crate) fn caution(&mut self, path: &[Segment], warning: String) {
        const KEPT: usize = 100;
        if self.cautions.len() < KEPT && self.cautions.iter().all(|known| known.1 != warning) {
            self.cautions.push((path.to_vec(), warning));
        }
    }

    pub(crate) fn cautions(&self, templates: &Templates) -> Vec<String> {
        let holds = |path: &[Segment]| {
            let value = path.last().and_then(|last| last.value.as_deref()).unwrap_or_default();
            self.edited.find(templates, path).iter().any(|node| node.value() == value)
        };
        self.cautions.iter().filter(|one| holds(&one.0)).map(|one| one.1.clone()).collect()
    }

    /// Notes that the edits have been committed.
    pub(crate) fn committed(&mut self) {
        self.base = self.edited.clone();
        self.cautions.clear();
    }

    /// Makes any other edit of the node at `path`.
    pub(crate) fn edit(
        &mut self,
        templates: &Templates,
        path: &[Segment],
        edit: impl FnOnce(&mut Config) -> Result<(), Diagnostic>,
    ) -> anyhow::Result<()> {
        edit(&mut self.edited)?;
        self.resolve_conflict(templates, path);
        Ok(())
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
        self.order(base, ours, theirs);
    }

    /// Our order stands if we have moved anything, or added it anywhere but at the end.
    fn order(&mut self, base: Side<'_>, ours: &Node, theirs: Side<'_>) {
        let moved = Node::displaced(base.or(theirs).map_or(ours, |node| node), ours);
        let Some(definition) = moved.first().map(|node| node.definition()) else { return };
        let is_reordered = |old: Side<'_>, new: Side<'_>| {
            old.zip(new).is_some_and(|(old, new)| Node::is_reordered(old, new, definition))
        };
        let differs = theirs.is_some_and(|theirs| Node::is_reordered(theirs, ours, definition));
        self.conflict_if(differs && (base.is_none() || is_reordered(base, theirs)));
        self.candidate.edited.arrange_like(self.templates, &self.path, ours);
    }

    /// Carries over our changes to whether a node is inactive, and to its annotation.
    fn tags(&mut self, base: Side<'_>, ours: &Node, theirs: Side<'_>) {
        let (templates, path) = (self.templates, &self.path);
        let [before, other] = [base, theirs].map(|side| side.and_then(|node| node.annotation()));
        // The node is there, since it is theirs or has just been set.
        if ours.is_inactive() != base.is_some_and(|node| node.is_inactive()) {
            drop(self.candidate.edited.set_inactive(templates, path, ours.is_inactive()));
        }
        if ours.annotation() != before {
            let text = ours.annotation().unwrap_or_default();
            drop(self.candidate.edited.annotate(templates, path, text));
            self.conflict_if(other != before && other != ours.annotation());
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
        let base = base.filter(|_| !is_gone);
        self.tags(base, ours, theirs);
        self.children(base, ours, theirs);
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
                Candidate { base: config(base), edited: config(ours), ..Candidate::default() };
            candidate.rebase(&templates, &config(theirs));
            assert_eq!(candidate.edited, config(merged), "{base} / {ours} / {theirs}");
            let expected = Vec::from_iter(conflict.map(|below| format!("{ROUTE}{below}")));
            assert_eq!(candidate.conflicts, expected, "{base} / {ours} / {theirs}");
        }
    }

    #[test]
    fn order_and_tags_carry_over_a_commit_and_two_different_orders_conflict() {
        let templates = Templates::built_in().unwrap();
        let config = |terms: &str| {
            let terms = terms.replace('!', "inactive: ").replace('#', "/** note */ ");
            let text = format!("policy policy-statement p {{ {} }}", terms.replace('.', "term "));
            Config::parse(&templates, &text).unwrap().0
        };
        for (base, ours, theirs, merged, conflicts) in [
            (".a; .b", ".b; .a", ".a; .b", ".b; .a", 0),
            (".a; .b", ".b; .a", ".a; .b; .c", ".b; .c; .a", 0),
            (".b", ".a; .b", ".b; .c", ".a; .b; .c", 0),
            (".a; .b", ".a; .b; .c", ".b; .a", ".b; .a; .c", 0),
            (".a; .b; .c", ".b; .a; .c", ".a; .c; .b", ".b; .a; .c", 1),
            (".a; .b", "!.a; .b", "#.a; !.b", "#!.a; !.b", 0),
            ("#!.a", ".a; #!.b", "#!.a; .c", ".a; .c; #!.b", 0),
        ] {
            let mut candidate =
                Candidate { base: config(base), edited: config(ours), ..Candidate::default() };
            candidate.rebase(&templates, &config(theirs));
            assert_eq!(candidate.edited, config(merged), "{base} / {ours} / {theirs}");
            assert_eq!(candidate.conflicts.len(), conflicts, "{base} / {ours} / {theirs}");
        }
    }
}
