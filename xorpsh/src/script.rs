//! Commands from `-c` or standard input: no prompts, and no going on after an error.

use std::io::{BufRead, ErrorKind, Read};

use anyhow::Context;
use rtrmgr_config::decode;
use rtrmgr_config::limits::FILE_BYTES;

use crate::flags::Flags;
use crate::interrupt;
use crate::link::Notification;
use crate::output::print_note;
use crate::shell::{Mode, Shell};

/// The next line, so that another program can talk to us. Wide text is read whole.
pub(crate) fn read_more(input: &mut impl BufRead) -> anyhow::Result<Option<String>> {
    let start = loop {
        match input.fill_buf() {
            Err(error) if error.kind() == ErrorKind::Interrupted => interrupt::check()?,
            start => break start?,
        }
    };
    // A terminal reports its end only once.
    if start.is_empty() {
        return Ok(None);
    }
    let (is_wide, mut bytes) = (start.iter().take(4).any(|&byte| byte == 0), Vec::new());
    let mut input = input.take(FILE_BYTES as u64 + 1);
    let count =
        if is_wide { input.read_to_end(&mut bytes) } else { input.read_until(b'\n', &mut bytes) }?;
    Ok((count > 0).then(|| decode(&bytes)).transpose()?)
}

fn run_input(shell: &mut Shell) -> anyhow::Result<()> {
    let (mut input, mut number) = (std::io::stdin().lock(), 0);
    while shell.mode != Mode::Ended
        && let Some(text) = read_more(&mut input).context("cannot read the commands")?
    {
        for line in text.lines() {
            number += 1;
            run_line(shell, line).with_context(|| format!("line {number}"))?;
        }
    }
    Ok(())
}

fn run_line(shell: &mut Shell, line: &str) -> anyhow::Result<()> {
    interrupt::check()?;
    if shell.mode == Mode::Ended { Ok(()) } else { shell.run(line) }
}

pub(crate) fn run(flags: &Flags) -> anyhow::Result<()> {
    let mut shell = Shell::start(flags, false, |notification| {
        if let Notification::Warning(text) = notification {
            print_note(&format!("warning: {text}"));
        }
    })?;
    let outcome = if flags.commands.is_empty() {
        run_input(&mut shell)
    } else {
        flags
            .commands
            .iter()
            .flat_map(|text| text.lines())
            .try_for_each(|line| run_line(&mut shell, line))
    };
    let outcome = outcome.and_then(|()| shell.finish_load());
    if outcome.is_ok() && shell.has_edits() {
        print_note("warning: the changes were never committed, and are dropped");
    }
    shell.close();
    outcome
}
