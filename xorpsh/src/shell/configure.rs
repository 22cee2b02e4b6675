//! The commands of configuration mode.

use anyhow::{Context, bail};
use itertools::Itertools;
use rtrmgr_config::Config;
use xrl::Error;
use xrl_interfaces::rtrmgr_commit_v0_1::CommitArgs;

use super::commands::Action;
use super::{Mode, ParsedCommand, Shell, warn};
use crate::link::{Access, Connection, user_name};
use crate::output::{Output, commit_number};

const DEFAULT_CONFIRMATION_SECONDS: u32 = 600;

/// The comment, and the seconds for confirmation or 0, from the words after `commit`.
fn commit_options(mut words: &[String]) -> anyhow::Result<(String, u32)> {
    let (mut comment, mut seconds) = (String::new(), 0);
    while let [word, rest @ ..] = words {
        words = rest;
        match (word.as_str(), rest) {
            ("comment", [text, rest @ ..]) => (comment, words) = (text.clone(), rest),
            ("confirmed", [time, rest @ ..]) if time != "comment" => {
                let unit = if rest.first().is_some_and(|unit| unit == "seconds") { 1 } else { 60 };
                let total = time.parse::<u32>().ok().and_then(|time| time.checked_mul(unit));
                let total = total.filter(|&total| total > 0);
                seconds = total.with_context(|| {
                    format!("{time:?} is not a time; use a whole number from 1")
                })?;
            }
            ("confirmed", _) => seconds = DEFAULT_CONFIRMATION_SECONDS,
            _ => {}
        }
    }
    Ok((comment, seconds))
}

/// Runs a call that may commit, and ignores the change notification that it causes.
pub(super) async fn without_change_notification(
    to: &Connection,
    changes: bool,
    call: impl Future<Output = Result<(), Error>>,
) -> Result<(), Error> {
    to.own_changes.update(|count| count + u32::from(changes));
    call.await.inspect_err(|_| to.own_changes.update(|count| count.saturating_sub(changes.into())))
}

impl Shell {
    pub(super) fn configure(
        &mut self,
        command: &ParsedCommand<'_, '_>,
        out: &mut Output,
    ) -> anyhow::Result<()> {
        self.refresh()?;
        let ParsedCommand { action, words, .. } = command;
        let said = match action {
            Action::Configure(access) => self.enter(*access)?,
            Action::Status => {
                return self.configuring_users()?.iter().try_for_each(|user| out.line(user));
            }
            Action::Check => self.check()?,
            Action::Commit => self.commit(&words[1..])?,
            Action::Rollback => self.rollback(words.get(1).map_or("0", String::as_str))?,
            Action::Load => self.load(command)?,
            Action::Save => self.save(&words[1])?,
            _ => return self.edit_or_move(command),
        };
        said.lines().try_for_each(|line| out.line(line))
    }

    fn configuring_users(&self) -> anyhow::Result<Vec<String>> {
        let users =
            self.link.ask(async |to| to.rtrmgr.get_config_users(to.token().await?).await)?;
        Ok(users.into_iter().map(user_name).collect())
    }

    fn enter(&mut self, access: Access) -> anyhow::Result<String> {
        let others = self.configuring_users()?;
        self.link.set_access(Some(access));
        let entered = self.link.ask(async |to| to.configuring().await.map(drop));
        entered.inspect_err(|_| self.link.set_access(None))?;
        self.mode = Mode::Configuration;
        Ok(match &others[..] {
            _ if !self.is_interactive => String::new(),
            [] => "Entering configuration mode.".to_owned(),
            _ => format!(
                "Entering configuration mode. Also in it: {}.",
                others.iter().unique().join(", ")
            ),
        })
    }

    fn go_up(&mut self, action: &Action) -> anyhow::Result<()> {
        match action {
            Action::Top => self.level.clear(),
            Action::Up => drop(self.level.pop()),
            Action::Exit if self.level.pop().is_some() => {}
            Action::Exit | Action::Leave if self.has_edits() => {
                bail!("there are uncommitted changes\n  help: \"commit\" them, or \"exit discard\"")
            }
            _ => {
                self.candidate.discard();
                (self.mode, self.level) = (Mode::Operational, Vec::new());
                self.link.set_access(None);
                if self.link.is_connected() {
                    self.link.ask(async |to| to.leave().await)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn edit_or_move(&mut self, command: &ParsedCommand<'_, '_>) -> anyhow::Result<()> {
        match command.action {
            Action::Up | Action::Top | Action::Exit | Action::Leave | Action::Discard => {
                self.go_up(&command.action)
            }
            _ => self.edit(command),
        }
    }

    fn check(&mut self) -> anyhow::Result<String> {
        let delta = self.candidate.delta(&self.templates)?;
        self.link.ask(async move |to| {
            to.commits.check(to.configuring().await?, &delta.additions, &delta.deletions).await
        })?;
        self.candidate.cautions(&self.templates).iter().for_each(warn);
        self.report_warnings();
        Ok("The configuration passes the check.".to_owned())
    }

    fn commit(&mut self, options: &[String]) -> anyhow::Result<String> {
        let (comment, confirm_seconds) = commit_options(options)?;
        self.link.await_router()?;
        self.refresh()?;
        let had_edits = loop {
            let (delta, revision) = (self.candidate.delta(&self.templates)?, self.revision);
            let (comment, changes) = (comment.clone(), !delta.is_empty());
            let committed = self.link.ask(async move |to| {
                let (token, deltas, deletions) =
                    (to.configuring().await?, &*delta.additions, &*delta.deletions);
                let args = CommitArgs {
                    token,
                    revision,
                    deltas,
                    deletions,
                    comment: &comment,
                    confirm_seconds,
                };
                without_change_notification(to, changes, to.commits.commit(args)).await
            });
            self.link.replace_stale(true);
            match committed {
                Ok(()) => break changes,
                Err(error) if error.is::<crate::interrupt::Interrupted>() => {
                    return Err(error
                        .context("the commit goes on; \"show system commits\" tells how it ends"));
                }
                // Another commit came first, and ours may still fit after it.
                Err(_) if self.refresh().is_ok() && self.revision != revision => {}
                Err(error) => return Err(error.context("nothing was committed")),
            }
        };
        self.candidate.cautions(&self.templates).iter().for_each(warn);
        self.report_warnings();
        let notice = if confirm_seconds == 0 { self.boot_file_notice() } else { String::new() };
        self.candidate.committed();
        Ok(match confirm_seconds {
            0 if had_edits => format!("Commit complete.\n{notice}"),
            0 => format!("Commit complete, with nothing changed.\n{notice}"),
            _ => format!(
                "Commit complete. It is rolled back unless you commit again within {confirm_seconds} s."
            ),
        })
    }

    fn rollback(&mut self, number: &str) -> anyhow::Result<String> {
        let index = commit_number(number)?;
        if index == 0 {
            self.candidate.discard();
            return Ok("The edits are dropped.".to_owned());
        }
        self.candidate.replace(self.earlier_commit(index)?);
        Ok(format!(
            "Commit {index} is loaded. \"show | compare\" shows the change, and \"commit\" makes it."
        ))
    }

    /// The configuration of `index` commits ago.
    pub(super) fn earlier_commit(&self, index: u32) -> anyhow::Result<Config> {
        let text =
            self.link.ask(async move |to| to.commits.get_commit(to.token().await?, index).await)?;
        self.read_config(&text)
    }
}
