//! `load` and `save`, and telling the operator how the boot file stands.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use rtrmgr_config::limits::FILE_BYTES;
use rtrmgr_config::{Config, decode};

use super::configure::without_change_notification;
use super::{Mode, ParsedCommand, Shell, host_has, warn};
use crate::line::Line;

/// What messages call the text that is typed after `load ... terminal`.
const TERMINAL: &str = "terminal";

/// How a text goes into the candidate configuration.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LoadMode {
    Merge,
    Override { is_forced: bool },
    Set,
}

/// A `load ... terminal` whose text is being typed.
pub(super) struct TerminalLoad {
    mode: LoadMode,
    text: String,
}

impl Shell {
    /// The router manager has its own idea of relative names only if it has been given one.
    fn config_directory(&self, name: &str) -> Option<String> {
        let directory = self.names(&["rtrmgr", "config-directory"].map(str::to_owned)).pop();
        directory.filter(|one| !one.is_empty()).or(name.starts_with("file://").then(String::new))
    }

    /// A file's name as the router manager is to be given it.
    fn locate(&self, name: &str) -> anyhow::Result<String> {
        if self.config_directory(name).is_some() {
            return Ok(name.to_owned());
        }
        let path =
            std::path::absolute(name).with_context(|| format!("{name:?} is not a file name"))?;
        path.into_os_string()
            .into_string()
            .ok()
            .context("the current directory's name is not UTF-8")
    }

    /// Reads the file that the router manager would take this name for.
    fn read_file(&self, name: &str) -> anyhow::Result<String> {
        let mut path = Path::new(name).to_owned();
        if let Some(directory) = self.config_directory(name) {
            let boot_file = self.link.ask(async |to| to.files.get_boot_file().await)?.path;
            path = Path::new(&boot_file)
                .with_file_name("")
                .join(directory)
                .join(name.trim_start_matches("file://"));
        }
        let mut bytes = Vec::new();
        let read = |file: File| file.take(FILE_BYTES as u64 + 1).read_to_end(&mut bytes);
        File::open(&path)
            .and_then(read)
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(decode(&bytes).map_err(|error| error.in_file(name))?)
    }

    pub(super) fn load(&mut self, command: &ParsedCommand<'_, '_>) -> anyhow::Result<String> {
        // A file's name may be the beginning of a keyword, so names are taken as they were typed.
        let words: Vec<&str> = command.words.iter().map(String::as_str).collect();
        let mode = match words[1..] {
            ["merge", _] => LoadMode::Merge,
            ["set", _] => LoadMode::Set,
            ["override", _, ..] => LoadMode::Override { is_forced: words.len() > 3 },
            [word @ ("merge" | "set" | "override")]
                if command.typed[1].text == word && !Path::new(word).exists() =>
            {
                bail!("\"load {word}\" is incomplete\n  help: name a file, or \"terminal\"")
            }
            _ => return self.load_and_commit(&command.typed[1].text, words.len() > 2),
        };
        let source = &command.typed[2];
        if source.text != TERMINAL || source.quoted {
            return self.load_text(mode, &source.text, &self.read_file(&source.text)?);
        }
        self.terminal_load = Some(TerminalLoad { mode, text: String::new() });
        let hint = "Type the text. End it with Ctrl-D, or with a dot on a line of its own.";
        Ok(if self.is_interactive { hint.to_owned() } else { String::new() })
    }

    fn load_and_commit(&mut self, name: &str, is_forced: bool) -> anyhow::Result<String> {
        ensure!(
            !self.has_edits(),
            "loading would lose your uncommitted changes\n  help: \"commit\" them, or drop them with \"rollback 0\""
        );
        let (file, revision) = (self.locate(name)?, self.revision);
        self.link.replace_stale(true);
        self.link.ask(async move |to| {
            let token = to.configuring().await?;
            let load = |us: &str| {
                if is_forced {
                    to.files.force_load_config(token, us, &file)
                } else {
                    to.rtrmgr.load_config(token, us, &file)
                }
            };
            without_change_notification(to, true, to.call_with_callback(load)).await?;
            // A file that changes nothing causes no notification.
            let is_same = to.commits.get_config(token).await?.revision == revision;
            to.own_changes.update(|count| count.saturating_sub(is_same.into()));
            Ok(())
        })?;
        self.report_warnings();
        Ok(format!("Loaded and committed {name}.\n{}", self.boot_file_notice()))
    }

    /// Whether the lines that come next are the text of `load ... terminal`.
    pub(crate) fn is_loading(&self) -> bool {
        self.terminal_load.is_some()
    }

    pub(super) fn add_to_load(&mut self, line: &str) -> anyhow::Result<()> {
        if line.trim() == "." {
            return self.finish_load();
        }
        if let Some(TerminalLoad { text, .. }) = &mut self.terminal_load {
            ensure!(text.len() <= FILE_BYTES, "the text is over {} MiB", FILE_BYTES >> 20);
            text.extend([line, "\n"]);
        }
        Ok(())
    }

    /// Ends the text of `load ... terminal`, if one is being typed.
    pub(crate) fn finish_load(&mut self) -> anyhow::Result<()> {
        let Some(TerminalLoad { mode, text }) = self.terminal_load.take() else { return Ok(()) };
        let said = self.load_text(mode, TERMINAL, &text)?;
        self.say(&said)
    }

    pub(crate) fn abandon_load(&mut self) {
        self.terminal_load = None;
    }

    /// Puts a text into the candidate configuration, whole or not at all.
    fn load_text(&mut self, mode: LoadMode, name: &str, text: &str) -> anyhow::Result<String> {
        let (before, level) = (self.candidate.clone(), std::mem::take(&mut self.level));
        let outcome = match mode {
            LoadMode::Set => self.run_edits(name, text),
            _ => self.read_statements(mode, name, text),
        };
        self.level = level;
        if let Err(error) = outcome {
            self.candidate = before;
            return Err(error.context("nothing was loaded"));
        }
        Ok("Load complete. \"show | compare\" shows the change, and \"commit\" makes it."
            .to_owned())
    }

    fn read_statements(&mut self, mode: LoadMode, name: &str, text: &str) -> anyhow::Result<()> {
        let (templates, old) = (&*self.templates, &self.candidate.edited);
        let mut new = if mode == LoadMode::Merge { old.clone() } else { Config::default() };
        let typed =
            new.merge_with_warnings(templates, text).map_err(|errors| errors.in_file(name))?;
        new.clone().check_values(templates).map_err(|errors| errors.in_file(name))?;
        ensure!(
            mode != LoadMode::Override { is_forced: false } || !new.is_empty(),
            "{name} has no statement, and would erase the whole configuration\n  help: put \"force\" after its name to do that"
        );

        new.warnings(templates, old, host_has).in_file(name).0.iter().for_each(warn);
        if mode == LoadMode::Merge {
            self.candidate.edited = new;
        } else {
            self.candidate.replace(new);
        }
        self.report_typed(&[], &typed.in_file(name));
        Ok(())
    }

    fn run_edits(&mut self, name: &str, text: &str) -> anyhow::Result<()> {
        for (number, line) in (1_u64..).zip(text.lines()) {
            crate::interrupt::check()?;
            self.run_edit(line).with_context(|| format!("{name}:{number}"))?;
        }
        Ok(())
    }

    fn run_edit(&mut self, line: &str) -> anyhow::Result<()> {
        let Line { command, pipes } = Line::parse(line)?;
        ensure!(pipes.is_empty(), "an edit takes no \"|\"");
        if command.is_empty() {
            return Ok(());
        }
        let command = self.recognise(&command, Mode::Configuration)?;
        ensure!(command.action.is_edit(), "\"load set\" runs only commands that edit");
        self.edit_or_move(&command)
    }

    pub(super) fn save(&mut self, name: &str) -> anyhow::Result<String> {
        if self.link.ask(async |to| to.commits.get_commits().await)?.confirm_seconds > 0 {
            warn("the last commit is not confirmed, and its rollback will not change the file");
        }
        let file = self.locate(name)?;
        self.link.ask(async move |to| {
            let token = to.token().await?;
            to.call_with_callback(|us| to.rtrmgr.save_config(token, us, &file)).await
        })?;
        self.report_warnings();
        let without = if self.has_edits() { ", without your uncommitted changes" } else { "" };
        Ok(format!("Saved the running configuration to {name}{without}."))
    }

    /// Prints the router manager's warnings about our last request.
    pub(super) fn report_warnings(&self) {
        // The request has succeeded, and an older router manager has no such call.
        let asked = self.link.ask(async |to| to.files.take_warnings(to.token().await?).await);
        asked.unwrap_or_default().iter().for_each(warn);
    }

    /// Waits until any commit has been saved, and warns if that has failed. For an operator at a
    /// terminal, returns a line if a restart would lose anything.
    pub(crate) fn boot_file_notice(&self) -> String {
        let saves = |config: &Config| {
            config.names(&self.templates, &["rtrmgr", "save-on-commit"].map(str::to_owned))
                == ["true"]
        };
        if !self.is_interactive && !saves(&self.candidate.base) && !saves(&self.candidate.edited) {
            return String::new();
        }
        let Ok(file) = self.link.ask(async |to| to.files.get_boot_file().await) else {
            return String::new();
        };
        if !file.save_error.is_empty() {
            warn(&file.save_error);
        }
        let notice = crate::show::boot_file_notice(&file.path, &file.state);
        notice.filter(|_| self.is_interactive).unwrap_or_default()
    }
}
