//! What may be typed next, for `?` and Tab.

use rtrmgr_config::Word;

use super::commands::Action;
use super::{Mode, Shell};
use crate::grammar::{Choice, Match};
use crate::line::{Line, split_last_word};
use crate::output::{Output, Pipes};
use crate::paths::CompletionScope;

const KEYS: &str = "
\"?\" lists what can follow, Tab completes a word, and a word may be cut short.
Up and Ctrl-R go through the history. Ctrl-C stops a command; Ctrl-D leaves.
After any command: | match, | except, | find, | count, | no-more, | json.";

/// Longer words, such as configured names, do not widen the column of all the others.
const MAX_WORD_COLUMN: usize = 64;

/// Returns a line for each choice, with the help texts aligned.
fn aligned(choices: &[Choice]) -> impl Iterator<Item = String> {
    let lengths = choices.iter().map(|choice| choice.word.chars().count());
    let width = lengths.filter(|&length| length <= MAX_WORD_COLUMN).max().unwrap_or_default();
    choices.iter().map(move |Choice { word, help }| format!("  {word:width$}  {help}"))
}

fn list(choices: &[Choice], out: &mut Output) -> anyhow::Result<()> {
    aligned(choices).try_for_each(|line| out.line(line.trim_end()))
}

impl Shell {
    /// The ways to go on from an unfinished line.
    pub(crate) fn choices(&mut self, text: &str) -> anyhow::Result<Vec<Choice>> {
        let (finished, begun) = split_last_word(text);
        let Line { command, pipes } = Line::parse(finished)?;
        self.refresh()?;
        let mut choices = match pipes.last() {
            None => self.command_choices(&command, begun, self.mode)?,
            Some(pipe) => {
                let action = self.recognise(&command, self.mode)?.action;
                Pipes::choices(pipe, matches!(action, Action::Show(_) | Action::ShowRunning(_)))?
            }
        };
        let is_free = |choice: &Choice| !choice.is_word() && *choice != Choice::enter();
        choices.retain(|choice| choice.word.starts_with(begun) || is_free(choice));
        Ok(choices)
    }

    fn command_choices(
        &mut self,
        typed: &[Word<'_>],
        begun: &str,
        mode: Mode,
    ) -> anyhow::Result<Vec<Choice>> {
        if mode == Mode::Operational {
            self.refresh_forms(typed)?;
        }
        let names = |path: &[String]| self.names(path);
        let found = Match::new(self.forms(mode, mode != self.mode), typed, &names)?;
        let rest = &typed[found.taken..];
        let mut choices = match found.ended().and_then(|form| form.action.as_ref()) {
            Some(Action::Run) => return self.command_choices(rest, begun, Mode::Operational),
            Some(action @ (Action::Set | Action::Create | Action::Edit)) => {
                self.paths(action).choices(rest, begun, CompletionScope::Any)?
            }
            Some(action) if action.names_existing_node() => {
                self.edit_choices(action, rest, begun)?
            }
            Some(action @ (Action::Show(_) | Action::ShowRunning(_))) => {
                self.paths(action).choices(rest, begun, CompletionScope::Existing)?
            }
            // `load merge` by itself is a command only for a file of that name.
            Some(Action::Load)
                if matches!(
                    &*found.words.join(" "),
                    "load merge" | "load override" | "load set"
                ) =>
            {
                Vec::new()
            }
            Some(_) => vec![Choice::enter()],
            None => Vec::new(),
        };
        choices.extend(found.choices(&names));
        Ok(choices)
    }

    pub(crate) fn print_help(&mut self, text: &str) -> anyhow::Result<()> {
        let choices = self.choices(text)?;
        anyhow::ensure!(
            !choices.is_empty(),
            "nothing begins with {:?} here",
            split_last_word(text).1
        );
        let mut out = Output::new(Pipes::default(), self.is_interactive);
        list(&choices, &mut out)?;
        out.finish()
    }

    pub(super) fn overview(&mut self, out: &mut Output) -> anyhow::Result<()> {
        list(&self.choices("")?, out)?;
        KEYS.lines().try_for_each(|line| out.line(line))
    }
}

#[cfg(test)]
mod tests {
    use rtrmgr_config::limits::VALUE_BYTES;

    use super::*;

    #[test]
    fn a_name_longer_than_any_format_width_is_listed_whole() {
        let long = "x".repeat(VALUE_BYTES);
        let choices = ["a", "bcd", &long].map(|word| Choice::new(word, "Help"));
        let lines: Vec<String> = aligned(&choices).collect();
        assert_eq!(lines, ["  a    Help", "  bcd  Help", &format!("  {long}  Help")]);
    }
}
