//! `--check` and `commit check`: having the modules validate the calls that a boot would make.

use std::collections::BTreeSet;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::Context;
use rtrmgr_config::scope::Scope;
use rtrmgr_config::{Config, Diagnostic, Diagnostics, Place, Templates};

use super::{Engine, Runner};

/// What a program has said of the calls.
struct Verdict {
    refusal: Option<Diagnostic>,
    warnings: Vec<Diagnostic>,
}

/// Returns the warnings. A program that is not in `dirs`, or cannot validate here, causes only that.
/// It blocks, and needs a thread without an event loop.
pub(crate) fn check(
    templates: &Arc<Templates>,
    config: &Config,
    dirs: &[PathBuf],
    prints_calls: bool,
) -> Result<Diagnostics, Diagnostics> {
    let unplaced = |message: String| Diagnostic::new(Place::default(), message);
    let mut engine = Engine::new(Arc::clone(templates), Runner::recording(prints_calls), None);
    xrl::process::block_on(engine.commit(config))
        .map_err(|error| unplaced(error.to_string()))??;

    let (mut warnings, mut asked) = (Diagnostics::default(), BTreeSet::new());
    let mut modules: Vec<_> =
        config.modules(templates).into_iter().map(|id| &templates[id]).collect();
    // A module that needs no other, such as the policies', says best what is wrong with itself.
    modules.sort_by_key(|module| !module.depends.is_empty());
    let programs =
        modules.iter().filter_map(|one| one.path.as_ref().zip(one.check_option.as_ref()));
    for (program, option) in programs.filter(|&pair| asked.insert(pair)) {
        let path = dirs.iter().map(|dir| dir.join(program)).find(|path| path.is_file());
        let verdict = path
            .context("it is not installed")
            .and_then(|path| validate(templates, &path, option, engine.runner.recorded()));
        match verdict {
            Ok(Verdict { refusal: Some(refusal), .. }) => return Err(refusal.into()),
            Ok(verdict) => warnings.0.extend(verdict.warnings),
            Err(error) => {
                warnings
                    .0
                    .push(unplaced(format!("{program} cannot check its settings: {error:#}")));
            }
        }
    }
    Ok(warnings)
}

fn validate(
    templates: &Templates,
    program: &Path,
    option: &str,
    calls: &[(String, Scope)],
) -> anyhow::Result<Verdict> {
    let mut command = Command::new(program);
    command.arg(option).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut child = command.env_remove(crate::notify::SOCKET).spawn()?;
    let mut input = BufWriter::new(child.stdin.take().context("it has no standard input")?);
    let xrls: Vec<&String> = calls.iter().map(|call| &call.0).collect();
    let output = std::thread::scope(|scope| {
        // The program stops reading at the first call that it refuses.
        scope.spawn(move || drop(xrls.iter().try_for_each(|xrl| writeln!(input, "{xrl}"))));
        child.wait_with_output()
    })?;

    let locate = |text: &str| {
        let (number, reason) = text.strip_prefix("line ")?.split_once(": ")?;
        let (_, scope) = calls.get(number.parse::<usize>().ok()?.checked_sub(1)?)?;
        let message = format!("\"{}\": {reason}", scope.path(templates));
        Some(Diagnostic::new(scope.node().place(), message))
    };
    let said = String::from_utf8_lossy(&output.stderr);
    let (warnings, complaint): (Vec<_>, Vec<_>) =
        said.lines().partition(|line| line.starts_with("warning: "));
    let warnings = warnings.iter().filter_map(|line| locate(line.strip_prefix("warning: ")?));
    let complaint = complaint.join("\n");
    let refusal = (!output.status.success()).then(|| locate(&complaint).context(complaint.clone()));
    Ok(Verdict { refusal: refusal.transpose()?, warnings: warnings.collect() })
}
