//! A commit: it applies fully, or what it did is undone.

use std::sync::Arc;

use rtrmgr_config::plan::Step;
use rtrmgr_config::scope::Scope;
use rtrmgr_config::template::{Hook, ModuleId};
use rtrmgr_config::{CommitPlan, Config, Diagnostic, Diagnostics, Templates};

use super::Engine;

/// How far a commit got in one module.
struct Progress<'t> {
    module: Option<ModuleId>,
    /// The commit started it, so it had no configuration before.
    started: bool,
    /// Its transaction was opened.
    begun: bool,
    done: Vec<&'t Step<'t>>,
    ended: bool,
}

fn diagnostic_at(templates: &Templates, scope: &Scope, error: &anyhow::Error) -> Diagnostic {
    Diagnostic::new(scope.node().place(), format_args!("\"{}\": {error:#}", scope.path(templates)))
}

/// The lowest node that all the steps are at or below.
fn common_scope<'a>(templates: &Templates, steps: &'a [Step<'_>]) -> Option<&'a Scope> {
    let paths: Vec<String> = steps.iter().map(|step| step.scope.path(templates) + " ").collect();
    let mut candidates = steps.first()?.scope.ancestry().filter(|scope| scope.parent().is_some());
    candidates.find(|scope| {
        let own = scope.path(templates) + " ";
        paths.iter().all(|path| path.starts_with(&own))
    })
}

impl Engine {
    /// Starts the modules that `new` needs, gives each its changes, and stops those that it does not.
    pub(crate) async fn commit(&mut self, new: &Config) -> Result<(), Diagnostics> {
        let templates = Arc::clone(&self.templates);
        let new = &new.active(&templates);
        let (old, needed) = (self.config.clone(), new.modules(&templates));
        let changes = CommitPlan::new(&templates, &old, new);
        changes.check()?;
        // A module that was needed before and has died must be given everything.
        let needs_restart =
            |module| old.modules(&templates).contains(module) && !self.running.contains(module);
        let whole = needed
            .iter()
            .any(needs_restart)
            .then(|| CommitPlan::new(&templates, &Config::default(), new));

        let mut progress = Vec::new();
        for module in templates.modules().map(Some).chain([None]) {
            let started = module.is_some_and(|module| !self.running.contains(&module));
            if started && !module.is_some_and(|module| needed.contains(&module)) {
                continue;
            }
            let steps = whole.as_ref().filter(|_| started).unwrap_or(&changes).steps(module);
            let mut own =
                Progress { module, started, begun: false, done: Vec::new(), ended: false };
            let outcome = self.apply(&mut own, steps, new).await;
            progress.push(own);
            if let Err(cause) = outcome {
                let mut errors = vec![cause];
                errors.extend(self.undo(&progress, &old, new).await);
                return Err(Diagnostics(errors));
            }
        }
        if let Err(cause) = self.finish(new).await {
            let mut errors = vec![cause];
            errors.extend(self.undo(&progress, &old, new).await);
            return Err(Diagnostics(errors));
        }
        for module in
            self.running.clone().into_iter().rev().filter(|module| !needed.contains(module))
        {
            self.stop(module).await;
        }
        for module in progress.iter().filter(|own| own.started).filter_map(|own| own.module) {
            let root = self.scope_of(Some(module), new);
            // The commit stands. A module that has died meanwhile is about to be restarted.
            if let Err(error) = self.hook(Some(module), Hook::AfterStartup, &root).await {
                tracing::warn!("{}: {error:#}", templates[module].name);
            }
        }
        (self.config, self.recovery) = (new.clone(), None);
        self.statuses.send_modify(|statuses| statuses.retain(|module, _| needed.contains(module)));
        Ok(())
    }

    async fn apply<'t>(
        &mut self,
        progress: &mut Progress<'t>,
        steps: &'t [Step<'t>],
        config: &Config,
    ) -> Result<(), Diagnostic> {
        let templates = Arc::clone(&self.templates);
        let root = self.scope_of(progress.module, config);
        if let Some(module) = progress.module.filter(|_| progress.started) {
            self.start(module, &root).await.map_err(|error| {
                Diagnostic::new(
                    root.node().place(),
                    format_args!("cannot start the module {}: {error:#}", templates[module].name),
                )
            })?;
        }
        if steps.is_empty() {
            return Ok(());
        }
        self.hook(progress.module, Hook::StartCommit, &root)
            .await
            .map_err(|error| diagnostic_at(&templates, &root, &error))?;
        progress.begun = true;
        if let Some((step, error)) =
            self.runner.run_steps(&templates, steps, &mut progress.done).await
        {
            return Err(diagnostic_at(&templates, &step.scope, &error));
        }
        let ended = self.hook(progress.module, Hook::EndCommit, &root).await;
        ended.map_err(|error| {
            diagnostic_at(&templates, common_scope(&templates, steps).unwrap_or(&root), &error)
        })?;
        progress.ended = true;
        Ok(())
    }

    async fn finish(&mut self, config: &Config) -> Result<(), Diagnostic> {
        for module in &self.running & &config.modules(&self.templates) {
            let root = self.scope_of(Some(module), config);
            let finished = self.hook(Some(module), Hook::FinishCommit, &root).await;
            finished.map_err(|error| diagnostic_at(&self.templates, &root, &error))?;
        }
        Ok(())
    }

    /// Takes back all that was done, last first. Returns what could not be.
    async fn undo(
        &mut self,
        progress: &[Progress<'_>],
        old: &Config,
        new: &Config,
    ) -> Vec<Diagnostic> {
        let templates = Arc::clone(&self.templates);
        let mut errors = Vec::new();
        for own in progress.iter().rev().filter(|own| own.begun) {
            let back = CommitPlan::new(
                &templates,
                new,
                &if own.started { Config::default() } else { old.clone() },
            );
            let root = self.scope_of(own.module, if own.started { new } else { old });
            for (scope, error) in self.undo_module(own, &back, &root).await {
                errors.push(diagnostic_at(
                    &templates,
                    &scope,
                    &error.context("undoing the commit failed too"),
                ));
            }
        }
        let needed = old.modules(&templates);
        for module in progress.iter().rev().filter(|own| own.started).filter_map(|own| own.module) {
            self.stop(module).await;
        }
        if let Err(error) = self.finish(old).await {
            tracing::warn!("after undoing the commit: {}", error.message);
        }
        self.statuses.send_modify(|statuses| statuses.retain(|module, _| needed.contains(module)));
        errors.truncate(rtrmgr_config::limits::ERRORS - 2);
        errors
    }

    async fn undo_module(
        &mut self,
        own: &Progress<'_>,
        back: &CommitPlan<'_>,
        root: &Scope,
    ) -> Vec<(Scope, anyhow::Error)> {
        let templates = Arc::clone(&self.templates);
        let hook = |hook| templates[own.module?].hook(hook);
        // A step that carries what the start of the commit returned is part of a transaction. That
        // needs no undoing if it was never ended, or if the module can take it back whole.
        let transaction = hook(Hook::StartCommit)
            .map(rtrmgr_config::template::action::Action::outputs)
            .unwrap_or_default();
        let is_settled = |step: &Step<'_>| {
            (!own.ended || hook(Hook::UndoCommit).is_some())
                && step.action.reads(|variable| transaction.contains(variable))
        };
        let mut steps =
            back.undoing(own.module, own.done.iter().copied().filter(|step| !is_settled(step)));
        steps.retain(|step| !is_settled(step));

        let mut failures = Vec::new();
        let mut note = |result: anyhow::Result<()>, scope: &Scope| {
            failures.extend(result.err().map(|error| (scope.clone(), error)));
        };
        note(self.hook(own.module, Hook::UndoCommit, root).await, root);
        // Changes that were never ended need no ending now, unless a start calls for one.
        let is_bracketed = hook(Hook::StartCommit).is_some() && hook(Hook::UndoCommit).is_none();
        if is_bracketed && !steps.is_empty() {
            note(self.hook(own.module, Hook::StartCommit, root).await, root);
        }
        for step in &steps {
            note(
                self.runner.run(&templates, step.action, &step.scope).await.map(drop),
                &step.scope,
            );
        }
        if !steps.is_empty() && (is_bracketed || (own.ended && hook(Hook::StartCommit).is_none())) {
            note(self.hook(own.module, Hook::EndCommit, root).await, root);
        }
        failures
    }
}
