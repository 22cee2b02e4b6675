//! Carrying out the templates' actions, or only pretending to.

use std::collections::VecDeque;
use std::io::Write;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use rtrmgr_config::plan::Step;
use rtrmgr_config::scope::{ReturnedValues, Scope};
use rtrmgr_config::template::Module;
use rtrmgr_config::template::action::{Action, Method, ProgramAction, XrlAction};
use rtrmgr_config::{MASK, Templates};
use tokio::time::timeout;
use xrl::finder::Finder;
use xrl::{Args, Atom, ErrorCode, Kind, Pending, Pipeline, Router, Value, Xrl};

use super::scripts::Scripts;
use crate::flags::Flags;

/// For one call or program.
const ACTION_TIMEOUT: Duration = Duration::from_mins(2);

struct Executor {
    router: Router,
    finder: Rc<Finder>,
    scripts: Scripts,
}

enum Mode {
    Real(Executor),
    Silent,
    /// The calls are kept for the modules to validate, and perhaps recorded.
    Recording {
        prints: bool,
    },
}

pub(crate) struct Runner {
    mode: Mode,
    stored: ReturnedValues,
    /// When recording: each call with its passwords, and the node that it is for.
    recorded: Vec<(String, Scope)>,
}

pub(super) enum Results {
    Xrl(Args),
    /// Its standard output.
    Program(String),
}

impl Results {
    /// One text for each value, element or line.
    pub(super) fn into_texts(self) -> Vec<String> {
        let texts = |atom: Atom| match atom.value {
            Value::List(elements) => {
                elements.iter().map(|element| element.value.to_string()).collect()
            }
            value => vec![value.to_string()],
        };
        match self {
            Self::Xrl(args) => args.0.into_iter().flat_map(texts).collect(),
            Self::Program(output) => output.lines().map(str::to_owned).collect(),
        }
    }
}

/// A module's own reason is enough; any other failure needs its code and the call.
async fn reply(method: &str, call: Pending<Args>) -> anyhow::Result<Args> {
    match timeout(ACTION_TIMEOUT, call).await.with_context(|| format!("{method} got no reply"))? {
        Err(error) if error.code == ErrorCode::CommandFailed && !error.note.is_empty() => {
            Err(anyhow!(error.note))
        }
        result => result.with_context(|| method.to_owned()),
    }
}

impl Runner {
    pub(crate) fn real(router: Router, finder: Rc<Finder>, flags: &Flags) -> Self {
        Self::new(Mode::Real(Executor { router, finder, scripts: Scripts::new(flags) }))
    }

    pub(crate) fn silent() -> Self {
        Self::new(Mode::Silent)
    }

    pub(super) fn recording(prints: bool) -> Self {
        Self::new(Mode::Recording { prints })
    }

    fn new(mode: Mode) -> Self {
        Self { mode, stored: ReturnedValues::default(), recorded: Vec::new() }
    }

    pub(super) fn recorded(&self) -> &[(String, Scope)] {
        &self.recorded
    }

    fn show(&self, what: std::fmt::Arguments<'_>) {
        if let Mode::Recording { prints: true } = self.mode {
            // A reader that has had enough is no reason to stop checking.
            drop(writeln!(std::io::stdout(), "{what}"));
        } else if !matches!(self.mode, Mode::Recording { .. }) {
            tracing::debug!("{}", what.to_string().trim_start());
        }
    }

    /// Says that a module is about to start, and asks to hear of its death.
    pub(super) fn announce(&self, module: &Module) {
        self.show(format_args!(
            "module {}{}",
            module.name,
            module.path.as_ref().map(|path| format!(" ({path})")).unwrap_or_default()
        ));
        if let (Mode::Real(executor), Some(target)) = (&self.mode, &module.target) {
            drop(executor.router.watch_class(target));
        }
    }

    /// Has the Finder check at once on a module whose process has ended.
    pub(super) fn hint(&self, module: &Module) {
        if let (Mode::Real(executor), Some(target)) = (&self.mode, &module.target) {
            executor.finder.hint(target);
        }
    }

    pub(super) async fn is_registered(&self, target: &str) -> bool {
        let Mode::Real(executor) = &self.mode else { return true };
        let call =
            executor.router.channel(target).call_args("common/0.1/get_target_name", &Args::new());
        !matches!(
            timeout(ACTION_TIMEOUT, call).await,
            Ok(Err(xrl::Error { code: ErrorCode::ResolveFailed, .. }))
        )
    }

    pub(super) async fn run(
        &mut self,
        templates: &Templates,
        action: &Action,
        scope: &Scope,
    ) -> anyhow::Result<Results> {
        match &action.method {
            Method::Xrl(xrl) => self.call(templates, xrl, scope).await.map(Results::Xrl),
            Method::Program(program) => {
                self.execute(templates, program, scope).await.map(Results::Program)
            }
        }
    }

    /// Runs steps in order up to the first failure, which it returns, and lists those that succeed.
    ///
    /// One action for many siblings, such as a table of routes, is pipelined: the calls still arrive
    /// in order, and none depends on another.
    pub(super) async fn run_steps<'t>(
        &mut self,
        templates: &Templates,
        steps: &'t [Step<'t>],
        done: &mut Vec<&'t Step<'t>>,
    ) -> Option<(&'t Step<'t>, anyhow::Error)> {
        for run in steps.chunk_by(|a, b| std::ptr::eq(a.action, b.action)) {
            if let (Mode::Real(executor), Method::Xrl(xrl), [_, _, ..]) =
                (&self.mode, &run[0].action.method, run)
                && xrl.results.is_empty()
            {
                if let Some(failure) =
                    self.pipeline(&executor.router, templates, xrl, run, done).await
                {
                    return Some(failure);
                }
                continue;
            }
            for step in run {
                match self.run(templates, step.action, &step.scope).await {
                    Ok(_) => done.push(step),
                    Err(error) => return Some((step, error)),
                }
            }
        }
        None
    }

    async fn pipeline<'t>(
        &self,
        router: &Router,
        templates: &Templates,
        action: &XrlAction,
        steps: &'t [Step<'t>],
        done: &mut Vec<&'t Step<'t>>,
    ) -> Option<(&'t Step<'t>, anyhow::Error)> {
        let (mut steps, mut in_flight, mut failure) = (steps.iter(), VecDeque::new(), None);
        loop {
            while failure.is_none()
                && in_flight.len() < Pipeline::WINDOW / 4
                && let Some(step) = steps.next()
            {
                match self.expand(templates, action, &step.scope) {
                    Ok(xrl) => in_flight.push_back((
                        step,
                        router.channel(&xrl.target).call_args(&xrl.method, &xrl.args),
                    )),
                    Err(error) => failure = Some((step, error)),
                }
            }
            let Some((step, call)) = in_flight.pop_front() else { return failure };
            match reply(&action.method, call).await {
                Ok(_) => done.push(step),
                Err(error) if error.is::<tokio::time::error::Elapsed>() => {
                    return failure.or(Some((step, error)));
                }
                Err(error) => drop(failure.get_or_insert((step, error))),
            }
        }
    }

    fn expand(
        &self,
        templates: &Templates,
        action: &XrlAction,
        scope: &Scope,
    ) -> anyhow::Result<Xrl> {
        let mut args = Args::new();
        for arg in &action.args {
            let pieces = arg
                .value
                .as_ref()
                .with_context(|| format!("the template gives {} no value", arg.name))?;
            let text = scope.expand(templates, pieces, &self.stored)?;
            args.0.push(Atom::new(&arg.name, Value::parse(arg.kind.parse()?, &text)?));
        }
        let xrl =
            Xrl::new(scope.expand(templates, &action.target, &self.stored)?, &action.method, args);
        if matches!(self.mode, Mode::Recording { prints: true })
            || tracing::enabled!(tracing::Level::DEBUG)
        {
            let mut shown = xrl.clone();
            for (atom, arg) in shown.args.0.iter_mut().zip(&action.args) {
                if arg.value.iter().flatten().any(|piece| piece.is_secret(templates)) {
                    atom.value = MASK.into();
                }
            }
            self.show(format_args!("    xrl {shown}"));
        }
        Ok(xrl)
    }

    async fn call(
        &mut self,
        templates: &Templates,
        action: &XrlAction,
        scope: &Scope,
    ) -> anyhow::Result<Args> {
        let xrl = self.expand(templates, action, scope)?;
        if let Mode::Recording { .. } = self.mode {
            self.recorded.push((xrl.to_string(), scope.clone()));
        }
        let results = if let Mode::Real(executor) = &self.mode {
            reply(
                &xrl.method,
                executor.router.channel(&xrl.target).call_args(&xrl.method, &xrl.args),
            )
            .await?
        } else {
            Args(
                action
                    .results
                    .iter()
                    .map(|result| Ok(Atom::new(&result.name, blank(result.kind.parse()?))))
                    .collect::<anyhow::Result<_>>()?,
            )
        };
        for result in &action.results {
            // What a `%get` returns is the module's view, which must not hide the configured value.
            if let Some(variable) =
                result.value.filter(|variable| variable.definition != scope.node().definition())
            {
                let value = results
                    .get(&result.name)
                    .with_context(|| format!("{} returned no {}", xrl.method, result.name))?;
                scope.store(templates, variable, &value.to_string(), &mut self.stored);
            }
        }
        Ok(results)
    }

    async fn execute(
        &mut self,
        templates: &Templates,
        action: &ProgramAction,
        scope: &Scope,
    ) -> anyhow::Result<String> {
        let parameters = action
            .parameters
            .chunks(1)
            .map(|piece| scope.expand(templates, piece, &self.stored).map(String::from));
        let parameters = parameters.collect::<Result<Vec<_>, _>>()?;
        let shown = parameters.iter().zip(&action.parameters);
        let shown: Vec<&str> = shown
            .map(|(text, piece)| if piece.is_secret(templates) { MASK } else { text })
            .collect();
        self.show(format_args!("    program {} with {shown:?}", action.script));
        let (stdout, stderr) = match &self.mode {
            Mode::Real(executor) => {
                timeout(ACTION_TIMEOUT, executor.scripts.run(&action.script, &parameters))
                    .await
                    .context("the program does not end")??
            }
            _ => Default::default(),
        };
        for (variable, output) in [(action.stdout, &stdout), (action.stderr, &stderr)] {
            if let Some(variable) = variable {
                scope.store(templates, variable, output, &mut self.stored);
            }
        }
        Ok(stdout)
    }
}

/// What a call that is not made returns.
fn blank(kind: Kind) -> Value {
    let texts = ["", "0", "0.0.0.0", "0.0.0.0/0", "::", "::/0", "0:0:0:0:0:0"];
    texts.into_iter().find_map(|text| Value::parse(kind, text).ok()).unwrap_or(Value::U32(0))
}
