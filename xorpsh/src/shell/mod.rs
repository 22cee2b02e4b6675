//! The shell's state, and running one line.

mod commands;
mod configure;
mod editing;
mod files;
mod help;
mod probe;

pub use probe::read_line;

use std::collections::BTreeSet;
use std::net::{IpAddr, UdpSocket};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, ensure};
use rtrmgr_config::operational::{Command, Part};
use rtrmgr_config::path::{self, Segment, Values};
use rtrmgr_config::{Config, Detail, Templates, Word};

use crate::candidate::Candidate;
use crate::flags::Flags;
use crate::grammar::{Match, Syntax};
use crate::line::{self, Line};
use crate::link::{Link, Notification};
use crate::output::{Layout, Output, OutputClosed, Pipes, print_note};
use crate::paths::Paths;
use crate::program::Programs;
use crate::view::View;
use commands::Action;
use files::TerminalLoad;

const NEEDS_CONFIGURE: &str = "this is a command of configuration mode; type \"configure\" first";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Operational,
    Configuration,
    Ended,
}

struct Grammar {
    runnable: Vec<Syntax<Action>>,
    operational: Vec<Syntax<Action>>,
    configuration: Vec<Syntax<Action>>,
}

/// A command that has been recognised.
struct ParsedCommand<'a, 'w> {
    action: Action,
    /// Its own words, written out.
    words: Vec<String>,
    typed: &'a [Word<'w>],
    /// What follows its own words.
    rest: &'a [Word<'w>],
}

pub(crate) struct Shell {
    pub link: Link,
    pub mode: Mode,
    is_interactive: bool,
    grammar: Grammar,
    programs: Programs,
    /// Those that the configuration needs.
    modules: BTreeSet<String>,
    template_files: Vec<(String, String)>,
    templates: Rc<Templates>,
    candidate: Candidate,
    /// Of the candidate's base.
    revision: u64,
    /// Where `edit` has led.
    level: Vec<Segment>,
    terminal_load: Option<TerminalLoad>,
}

fn warn(warning: impl std::fmt::Display) {
    print_note(&format!("warning: {warning}"));
}

fn host_has(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).is_ok()
}

impl Shell {
    /// Returns once there is a router.
    pub(crate) fn start(
        flags: &Flags,
        is_interactive: bool,
        notify: impl FnMut(Notification) + Send + 'static,
    ) -> anyhow::Result<Self> {
        let grammar = Grammar {
            runnable: commands::runnable(flags.operational_commands()?),
            operational: commands::operational(),
            configuration: commands::configuration(),
        };
        let options = flags.finder.options(Duration::ZERO)?;
        let programs = Programs { dirs: flags.program_dirs(), finder: options.finder };
        let mut link = Link::open(options, !flags.exit_without_router, notify)?;
        link.await_router()?;
        // At a prompt the operator can do better things than wait.
        link.is_patient &= !is_interactive;
        Ok(Self {
            link,
            mode: Mode::Operational,
            is_interactive,
            grammar,
            programs,
            modules: BTreeSet::new(),
            template_files: Vec::new(),
            templates: Rc::new(Templates::parse([])?),
            candidate: Candidate::default(),
            revision: 0,
            level: Vec::new(),
            terminal_load: None,
        })
    }

    /// Leaves configuration mode now, so that the next script finds an exclusive one ended.
    pub(crate) fn close(&self) {
        if self.mode == Mode::Configuration && self.link.is_connected() {
            // Our death ends it as well, a moment later.
            drop(self.link.ask(async |to| to.leave().await));
        }
    }

    pub(crate) fn has_edits(&self) -> bool {
        self.candidate.is_changed()
    }

    /// `[edit PATH]`
    pub(crate) fn level(&self) -> String {
        let space = if self.level.is_empty() { "" } else { " " };
        format!("[edit{space}{}]", path::display(&self.templates, &self.level))
    }

    /// Fetches the configuration if it may have changed. Without a router the last one stands.
    pub(crate) fn refresh(&mut self) -> anyhow::Result<()> {
        if self.link.is_connected() && self.link.replace_stale(false) {
            self.fetch().inspect_err(|_| _ = self.link.replace_stale(true))?;
        }
        Ok(())
    }

    fn fetch(&mut self) -> anyhow::Result<()> {
        let (files, running) = self.link.ask(async |to| {
            Ok((to.info.get_templates().await?, to.commits.get_config(to.token().await?).await?))
        })?;
        let files: Vec<_> = files.names.into_iter().zip(files.texts).collect();
        if files != self.template_files {
            let templates = Templates::parse(files.iter().map(|file| (&*file.0, &*file.1)))?;
            if self.has_edits()
                && let Err(error) = self.candidate.translate(&self.templates, &templates)
            {
                let Candidate { base, edited, .. } = std::mem::take(&mut self.candidate);
                let lost = base.delta_to(&edited, &self.templates, Detail::Exact);
                print_note(&format!(
                    "warning: the router's new templates do not take your edits: {error:#}\n\
                     You had deleted:\n{}You had set:\n{}",
                    lost.deletions, lost.additions
                ));
            }
            (self.templates, self.template_files, self.level) =
                (Rc::new(templates), files, Vec::new());
        }
        self.candidate.rebase(&self.templates, &self.read_config(&running.config)?);
        self.revision = running.revision;
        Ok(())
    }

    fn read_config(&self, text: &str) -> anyhow::Result<Config> {
        let mut config = Config::default();
        config.merge(&self.templates, text).context("cannot read the router's configuration")?;
        Ok(config)
    }

    /// Learns what the forms of operational mode depend on. A script that only shows things then
    /// never fetches a configuration of a million lines.
    fn refresh_forms(&mut self, typed: &[Word<'_>]) -> anyhow::Result<()> {
        if self.link.is_connected() || !self.is_interactive {
            let modules = self.link.ask(async |to| to.info.get_modules().await)?;
            self.modules = modules.names.into_iter().collect();
        }
        let needs_names = std::cell::Cell::new(false);
        let names = |_: &[String]| {
            needs_names.set(true);
            Vec::new()
        };
        drop(Match::new(self.forms(Mode::Operational, false), typed, &names));
        if needs_names.get() || self.is_interactive { self.refresh() } else { Ok(()) }
    }

    /// The forms of a mode, or those that may follow `run`.
    fn forms(&self, mode: Mode, after_run: bool) -> Vec<&Syntax<Action>> {
        let Grammar { runnable, operational, configuration } = &self.grammar;
        if mode == Mode::Configuration {
            return configuration.iter().collect();
        }
        let is_offered = |form: &&Syntax<Action>| {
            form.module.as_ref().is_none_or(|one| self.modules.contains(one))
        };
        runnable
            .iter()
            .filter(is_offered)
            .chain(operational.iter().filter(|_| !after_run))
            .collect()
    }

    fn names(&self, path: &[String]) -> Vec<String> {
        self.candidate.base.names(&self.templates, path).into_iter().map(str::to_owned).collect()
    }

    fn recognise<'a, 'w>(
        &mut self,
        typed: &'a [Word<'w>],
        mode: Mode,
    ) -> anyhow::Result<ParsedCommand<'a, 'w>> {
        if mode == Mode::Operational {
            self.refresh_forms(typed)?;
        }
        let names = |path: &[String]| self.names(path);
        let found = Match::new(self.forms(mode, mode != self.mode), typed, &names);
        let found = found.map_err(|error| self.explain_refusal(error, typed, mode))?;
        let (action, rest) = (found.action(&names)?.clone(), &typed[found.taken..]);
        if matches!(action, Action::Run) {
            return self.recognise(rest, Mode::Operational);
        }
        Ok(ParsedCommand { action, words: found.words, typed, rest })
    }

    /// A better error for a command that would do in other circumstances.
    fn explain_refusal(
        &self,
        error: anyhow::Error,
        typed: &[Word<'_>],
        mode: Mode,
    ) -> anyhow::Error {
        let action = |forms: &[Syntax<Action>]| {
            Match::new(forms, typed, &|path| self.names(path)).ok()?.ended()?.action.clone()
        };
        // A command of configuration mode counts by its first word, however it goes on.
        let begins = |forms: &[Syntax<Action>]| {
            let first = forms.iter().filter_map(|form| match form.parts.first()? {
                Part::Keywords(keywords) => Some(keywords),
                _ => None,
            });
            first
                .flatten()
                .any(|keyword| typed.first().is_some_and(|word| keyword.starts_with(&*word.text)))
        };
        let Grammar { runnable, operational, configuration } = &self.grammar;
        let needs_configure = match action(configuration) {
            Some(Action::Discard | Action::Leave | Action::Show(Detail::WithDefaults)) => true,
            _ => begins(configuration) && !begins(runnable) && !begins(operational),
        };
        match (mode, action(runnable)) {
            (Mode::Configuration, Some(Action::Program(_))) => {
                anyhow::anyhow!("in configuration mode, put \"run\" before this command")
            }
            (_, Some(Action::Program(Command { module: Some(module), .. }))) => {
                anyhow::anyhow!("this command needs the module {module}, which is not configured")
            }
            (Mode::Operational, None) if needs_configure && self.mode == mode => {
                anyhow::anyhow!(NEEDS_CONFIGURE)
            }
            _ => error,
        }
    }

    /// Runs one line. One that ends in `?` asks for help.
    pub(crate) fn run(&mut self, text: &str) -> anyhow::Result<()> {
        if self.is_loading() {
            return self.add_to_load(text);
        }
        let asked = text.trim_end().strip_suffix('?').filter(|start| !line::is_in_text(start));
        let outcome = match asked {
            Some(start) => self.print_help(start),
            None => self.execute(text),
        };
        outcome.or_else(|error| if error.is::<OutputClosed>() { Ok(()) } else { Err(error) })
    }

    fn say(&self, text: &str) -> anyhow::Result<()> {
        let mut out = Output::new(Pipes::default(), self.is_interactive);
        text.lines().try_for_each(|line| out.line(line))?;
        out.finish()
    }

    fn execute(&mut self, text: &str) -> anyhow::Result<()> {
        let Line { command, pipes } = Line::parse(text)?;
        if command.is_empty() {
            ensure!(pipes.is_empty(), "a command must come before the \"|\"");
            return Ok(());
        }
        let compares = Pipes::parse(&pipes).is_ok_and(|pipes| pipes.layout != Layout::Tree);
        ensure!(
            self.mode != Mode::Operational || command.len() > 1 || !compares,
            "{NEEDS_CONFIGURE}, or use \"show configuration\""
        );
        let (command, pipes) = (self.recognise(&command, self.mode)?, Pipes::parse(&pipes)?);
        let (layout, shows_config) =
            (pipes.layout, matches!(command.action, Action::Show(_) | Action::ShowRunning(_)));
        ensure!(
            shows_config || layout == Layout::Tree,
            "compare and display are for showing the configuration"
        );
        let rollback = pipes.rollback;
        let mut out = Output::new(pipes, self.is_interactive);
        let outcome = match &command.action {
            Action::Program(program) => self.run_program(program, &command.words, &mut out),
            Action::Help => self.overview(&mut out),
            Action::Quit => {
                self.mode = Mode::Ended;
                Ok(())
            }
            Action::Show(detail) | Action::ShowRunning(detail) => {
                self.show(&command, (*detail, layout, rollback), &mut out)
            }
            _ => self.configure(&command, &mut out),
        };
        // What a failed program has printed still counts, and JSON must be closed.
        match outcome {
            Err(error) if !error.is::<crate::output::AlreadyReported>() => Err(error),
            outcome => out.finish().and(outcome),
        }
    }

    fn run_program(
        &self,
        command: &Command,
        words: &[String],
        out: &mut Output,
    ) -> anyhow::Result<()> {
        for (part, word) in command.parts.iter().zip(words) {
            // The program would take it for a flag.
            ensure!(
                !matches!(part, Part::Any(_)) || !word.starts_with('-'),
                "{word:?} cannot begin with \"-\""
            );
        }
        let mut arguments = command.arguments(words);
        if let Some(flag) = command.json.as_ref().filter(|_| out.take_json()) {
            arguments.insert(1, flag.clone());
        }
        if command.no_more {
            out.stop_paging();
        }
        self.programs.run(&arguments, out)
    }

    /// Where the path after a command starts, and in which configuration.
    fn paths(&self, action: &Action) -> Paths<'_> {
        let (config, base) = match action {
            Action::ShowRunning(_) => (&self.candidate.base, &[][..]),
            _ => (&self.candidate.edited, &self.level[..]),
        };
        Paths { templates: &self.templates, config, base }
    }

    fn show(
        &mut self,
        command: &ParsedCommand<'_, '_>,
        (detail, layout, rollback): (Detail, Layout, u32),
        out: &mut Output,
    ) -> anyhow::Result<()> {
        self.refresh()?;
        let paths = self.paths(&command.action);
        let path = paths.read(command.rest, Values::Optional);
        let path = path.map_err(|error| self.explain_refusal(error, command.typed, self.mode))?;
        let earlier = (rollback > 0).then(|| self.earlier_commit(rollback)).transpose()?;
        let old = earlier.as_ref().unwrap_or(&self.candidate.base);
        let view = View::new(&self.templates, [old, paths.config], &path, detail);
        let json = match layout {
            Layout::Set => return view.commands(out),
            Layout::Tree if out.take_json() => view.json(),
            Layout::Tree => return view.marked(out),
            Layout::Compare if out.take_json() => view.compare_json()?,
            Layout::Compare => return view.compare(out),
        };
        format!("{json:#}").lines().try_for_each(|line| out.line(line))
    }
}
