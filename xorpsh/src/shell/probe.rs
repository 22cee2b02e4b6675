//! The fuzz target's way into the shell.

use rtrmgr_config::path::Values;
use rtrmgr_config::{BUILT_IN_COMMANDS, Config, Templates, operational};

use super::commands::{self, Action};
use crate::grammar::{Match, Syntax};
use crate::line::{self, Line};
use crate::output::Pipes;
use crate::paths::{CompletionScope, Paths};

thread_local! {
    static FORMS: Vec<Syntax<Action>> = {
        let files = BUILT_IN_COMMANDS.iter().flat_map(|file| operational::parse(file.1));
        let runnable = commands::runnable(files.flatten().collect());
        [runnable, commands::operational(), commands::configuration()].into_iter().flatten().collect()
    };
}

/// Reads a line as a command, as a path and as something to complete, and runs nothing.
pub fn read_line(templates: &Templates, text: &str) {
    let (whole, begun) = line::split_last_word(text);
    for Line { command, pipes } in [text, whole].into_iter().flat_map(Line::parse) {
        drop(Pipes::parse(&pipes));
        drop(pipes.last().map(|pipe| Pipes::choices(pipe, true)));
        let names = |_: &[String]| vec!["r0".to_owned()];
        FORMS.with(|forms| {
            drop(Match::new(forms, &command, &names).map(|found| found.choices(&names)));
        });
        let (path, mut config) = (command.get(1..).unwrap_or_default(), Config::default());
        let paths = Paths { templates, config: &Config::default(), base: &[] };
        drop(paths.choices(path, begun, CompletionScope::Any));
        if let Ok(path) = paths.read(path, Values::Required) {
            config.set(templates, &path);
            drop(config.clone().check(templates));
            drop(config.delete(templates, &path));
        }
    }
}
