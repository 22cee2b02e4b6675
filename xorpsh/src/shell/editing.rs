//! The commands that edit the candidate configuration.

use anyhow::{Context, bail, ensure};
use itertools::Itertools;
use rtrmgr_config::path::{self, Segment, Values};
use rtrmgr_config::template::NodeKind;
use rtrmgr_config::tree::Position;
use rtrmgr_config::{Config, Diagnostics, Word};

use super::commands::Action;
use super::{ParsedCommand, Shell, host_has, warn};
use crate::grammar::Choice;
use crate::paths::{CompletionScope, Paths};

/// `PATH KEYWORD [NAME] KEY`, split at its keyword.
struct TwoPaths<'a, 'w> {
    first: Vec<Segment>,
    keyword: &'static str,
    rest: &'a [Word<'w>],
}

impl<'a, 'w> TwoPaths<'a, 'w> {
    /// A name or a key may be spelt like a keyword, so it splits where the first path is whole.
    fn split(paths: Paths<'_>, action: &Action, typed: &'a [Word<'w>]) -> anyhow::Result<Self> {
        let keyword = |word: &Word<'_>| {
            let mut all = action.keywords().iter().map(|keyword| keyword.0);
            all.find(|keyword| !word.quoted && keyword.starts_with(&*word.text))
        };
        let mut outcome = None;
        for at in typed.len().saturating_sub(3).max(1)..typed.len() {
            let Some(keyword) = keyword(&typed[at]) else { continue };
            let first = paths.read(&typed[..at], Values::Required);
            let split = first.map(|first| Self { first, keyword, rest: &typed[at + 1..] });
            outcome = outcome.filter(Result::is_ok).or(Some(split));
        }
        outcome.with_context(|| {
            let keywords = action.keywords().iter().map(|keyword| keyword.0).join("|");
            format!("the command is incomplete\n  help: end it with \"{keywords} NAME\"")
        })?
    }
}

impl Shell {
    pub(super) fn edit(&mut self, command: &ParsedCommand<'_, '_>) -> anyhow::Result<()> {
        let ParsedCommand { action, words, rest, .. } = command;
        ensure!(!rest.is_empty(), "\"{}\" needs a path\n  help: type \"?\" after it", words[0]);
        match action {
            Action::Insert | Action::Rename | Action::Copy => self.arrange(action, rest),
            Action::Annotate => self.annotate(rest),
            Action::Delete | Action::Deactivate | Action::Activate => {
                let (path, warnings) =
                    self.paths(action).read_with_warnings(rest, Values::Optional)?;
                warnings.0.iter().for_each(warn);
                let (templates, inactive) =
                    (&*self.templates, matches!(action, Action::Deactivate));
                if matches!(action, Action::Delete) {
                    return self.candidate.delete(templates, &path);
                }
                self.candidate
                    .edit(templates, &path, |all| all.set_inactive(templates, &path, inactive))
            }
            _ => self.set(action, rest),
        }
    }

    fn set(&mut self, action: &Action, typed: &[Word<'_>]) -> anyhow::Result<()> {
        let (path, warnings) = self.paths(action).read_with_warnings(typed, Values::Required)?;
        let (templates, name) =
            (&*self.templates, path::display(&self.templates, &path).to_string());
        let is_leaf =
            |last: &Segment| matches!(templates[last.definition].shape, NodeKind::Leaf(_));
        match action {
            Action::Edit => {
                ensure!(!path.last().is_some_and(is_leaf), "\"{name}\" is a value; use \"set\"");
                self.report_typed(&path, &warnings);
                self.level = path;
                return Ok(());
            }
            Action::Create => {
                let is_new = self.candidate.edited.configured(templates, &path).is_err();
                ensure!(is_new, "\"{name}\" exists already\n  help: \"set\" changes it");
            }
            _ => {}
        }
        self.candidate.set(templates, &path)?;
        self.report_typed(&path, &warnings);
        self.report_effect(&path);
        Ok(())
    }

    /// Warns of how a path was typed, now and again at the commit.
    pub(super) fn report_typed(&mut self, path: &[Segment], warnings: &Diagnostics) {
        for warning in &warnings.0 {
            warn(warning);
            let own = path.iter().rposition(|segment| segment.value_place == warning.place);
            self.candidate.caution(&path[..own.map_or(0, |at| at + 1)], warning.to_string());
        }
    }

    /// Warns if the node that has just been set does not work as it seems to.
    fn report_effect(&self, path: &[Segment]) {
        let (templates, edited) = (&*self.templates, &self.candidate.edited);
        let is_inactive = |above: &&[Segment]| {
            edited.configured(templates, above).is_ok_and(|node| node.is_inactive())
        };
        if let Some(above) = (1..=path.len()).map(|depth| &path[..depth]).find(is_inactive) {
            return warn(format_args!("\"{}\" is inactive", path::display(templates, above)));
        }

        // Most paths deserve no warning by themselves, which is quick to see.
        let (mut alone, nothing) = (Config::default(), Config::default());
        alone.set(templates, path);
        let own = alone.warnings(templates, &nothing, host_has);
        if !own.0.is_empty() {
            let all = edited.warnings(templates, &nothing, host_has);
            let holds = |message: &str| all.0.iter().any(|other| other.message == message);
            own.0.iter().filter(|warning| holds(&warning.message)).for_each(warn);
        }
    }

    fn annotate(&mut self, typed: &[Word<'_>]) -> anyhow::Result<()> {
        const FORM: &str = "write the comment in quotes after the path";
        let Some((text, typed)) =
            typed.split_last().filter(|(text, path)| text.quoted && !path.is_empty())
        else {
            bail!("the command is incomplete\n  help: {FORM}");
        };
        ensure!(!text.text.contains('\0'), "a comment cannot hold a zero byte");
        let path = self.paths(&Action::Annotate).read(typed, Values::Optional)?;
        let templates = &*self.templates;
        self.candidate.edit(templates, &path, |all| all.annotate(templates, &path, &text.text))
    }

    /// `insert`, `rename` and `copy`.
    fn arrange(&mut self, action: &Action, typed: &[Word<'_>]) -> anyhow::Result<()> {
        let paths = self.paths(action);
        let TwoPaths { first, keyword, rest } = TwoPaths::split(paths, action, typed)?;
        let (last, above) = first.split_last().context("the command needs a path")?;
        let name = self.templates[last.definition].name.as_str();
        let second = match rest {
            [key] => vec![Word { text: name.into(), quoted: false, ..key.clone() }, key.clone()],
            [_, _] => rest.to_vec(),
            _ => bail!("\"{keyword}\" must be followed by a name"),
        };
        let (second, warnings) =
            Paths { base: above, ..paths }.read_with_warnings(&second, Values::Required)?;

        let templates = &*self.templates;
        let position = if keyword == "before" { Position::Before } else { Position::After };
        self.candidate.edit(templates, &first, |all| match action {
            Action::Insert => all.move_instance(templates, &first, position, &second),
            Action::Rename => all.rename(templates, &first, &second),
            _ => all.copy(templates, &first, &second),
        })?;
        self.report_typed(&second, &warnings);
        Ok(())
    }

    /// What may follow the words after a command that names an existing node.
    pub(super) fn edit_choices(
        &self,
        action: &Action,
        typed: &[Word<'_>],
        begun: &str,
    ) -> anyhow::Result<Vec<Choice>> {
        let paths = self.paths(action);
        let without_enter = |mut choices: Vec<Choice>| {
            choices.retain(|choice| *choice != Choice::enter());
            choices
        };
        if let Ok(TwoPaths { first, rest, .. }) = TwoPaths::split(paths, action, typed)
            && let Some((last, above)) = first.split_last()
        {
            let (definition, is_insert) =
                (&self.templates[last.definition], matches!(action, Action::Insert));
            let scope = if is_insert { CompletionScope::Existing } else { CompletionScope::Any };
            return Ok(match rest {
                [] => vec![Choice::new(&*definition.name, &definition.short_help)],
                [name] if name.text == definition.name => {
                    without_enter(Paths { base: above, ..paths }.choices(rest, begun, scope)?)
                }
                _ => vec![Choice::enter()],
            });
        }
        let choices = paths.choices(typed, begun, CompletionScope::Existing)?;
        let path = paths.read(typed, Values::Optional)?;
        let node =
            paths.config.configured(&self.templates, &path).ok().filter(|_| !typed.is_empty());
        let more: Vec<_> = match action {
            Action::Annotate => {
                Vec::from_iter(node.map(|_| Choice::new("<text>", "The comment, in quotes")))
            }
            _ if action.keywords().is_empty() => return Ok(choices),
            _ => {
                let shape = node.map(|node| self.templates[node.definition()].shape);
                let keywords = action
                    .keywords()
                    .iter()
                    .filter(|_| matches!(shape, Some(NodeKind::Instances(_))));
                keywords.map(|&(word, help)| Choice::new(word, help)).collect()
            }
        };
        Ok([without_enter(choices), more].concat())
    }
}
