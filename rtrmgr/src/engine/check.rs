//! `--check`: printing what a boot would do, and having the modules validate their calls.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::Context;
use rtrmgr_config::scope::Scope;
use rtrmgr_config::{Config, Diagnostic, Diagnostics, Templates};

use super::{Engine, Runner};

/// A module whose program is not in `dirs`, or cannot validate here, causes only a warning.
pub(crate) async fn check(
    templates: &Arc<Templates>,
    config: &Config,
    dirs: &[PathBuf],
) -> Result<(), Diagnostics> {
    let mut engine = Engine::new(Arc::clone(templates), Runner::printing(), None);
    engine.commit(config).await?;

    for module in config.modules(templates).into_iter().map(|id| &templates[id]) {
        let Some((program, option)) = module.path.as_ref().zip(module.check_option.as_ref()) else {
            continue;
        };
        let path = dirs.iter().map(|dir| dir.join(program)).find(|path| path.is_file());
        let outcome = path
            .context("it is not installed")
            .and_then(|path| validate(&path, option, engine.runner.printed()));
        match outcome {
            Ok(None) => {}
            Ok(Some((scope, reason))) => {
                let message = format!("\"{}\": {reason}", scope.path(templates));
                return Err(Diagnostic::new(scope.node().place(), message).into());
            }
            Err(error) => eprintln!("warning: {program} cannot check its settings: {error:#}"),
        }
    }
    Ok(())
}

/// Returns the node of the call that the program refuses, with its reason.
fn validate<'a>(
    program: &Path,
    option: &str,
    calls: &'a [(String, Scope)],
) -> anyhow::Result<Option<(&'a Scope, String)>> {
    let mut command = Command::new(program);
    let mut child = command.arg(option).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let mut input = BufWriter::new(child.stdin.take().context("it has no standard input")?);
    // The program stops reading at the first call that it refuses.
    drop(calls.iter().try_for_each(|(xrl, _)| writeln!(input, "{xrl}")));
    drop(input);

    let output = child.wait_with_output()?;
    if output.status.success() {
        return Ok(None);
    }
    let complaint = String::from_utf8_lossy(&output.stderr).trim_end().to_owned();
    let refusal = complaint.strip_prefix("line ").and_then(|rest| {
        let (number, reason) = rest.split_once(": ")?;
        let (_, scope) = calls.get(number.parse::<usize>().ok()?.checked_sub(1)?)?;
        Some((scope, reason.to_owned()))
    });
    refusal.map(Some).context(complaint)
}
