//! The forms of the commands in each mode.

use rtrmgr_config::Detail;
use rtrmgr_config::operational::Command;

use crate::grammar::Form;
use crate::link::Access;

#[derive(Clone)]
pub(super) enum Action {
    Program(Command),
    Configure(Access),
    ShowRunning(Detail),
    Help,
    Quit,
    Run,
    Set,
    Create,
    Delete,
    Edit,
    Up,
    Top,
    Exit,
    Leave,
    Discard,
    Show(Detail),
    Status,
    Check,
    Commit,
    Rollback,
    Load,
    Save,
}

fn forms<const N: usize>(
    table: [(&str, &str, Option<Action>); N],
) -> impl Iterator<Item = Form<Action>> {
    table.into_iter().map(|(pattern, help, action)| Form::new(pattern, help, action))
}

const DEFAULTS: &str = "Also show the defaults";

/// The commands of operational mode that `run` offers too.
pub(super) fn runnable(commands: Vec<Command>) -> Vec<Form<Action>> {
    let program = |command: Command| Form {
        parts: command.parts.clone(),
        help: command.help.clone(),
        action: command.is_runnable().then_some(Action::Program(command)),
        is_open: false,
    };
    let own = forms([
        (
            "show configuration ...",
            "Show the running configuration",
            Some(Action::ShowRunning(Detail::Visible)),
        ),
        ("show configuration -all ...", DEFAULTS, Some(Action::ShowRunning(Detail::WithDefaults))),
    ]);
    own.chain(commands.into_iter().map(program)).collect()
}

pub(super) fn operational() -> Vec<Form<Action>> {
    forms([
        ("configure", "Enter configuration mode", Some(Action::Configure(Access::Shared))),
        (
            "configure exclusive",
            "And keep everybody else out",
            Some(Action::Configure(Access::Exclusive)),
        ),
        ("exit|quit", "Leave the shell", Some(Action::Quit)),
        ("help", "List the commands and keys", Some(Action::Help)),
    ])
    .collect()
}

pub(super) fn configuration() -> Vec<Form<Action>> {
    let mut all: Vec<_> = forms([
        ("set ...", "Set a value, or make a node", Some(Action::Set)),
        ("create ...", "Make a node that does not exist yet", Some(Action::Create)),
        ("delete ...", "Delete a node or a value", Some(Action::Delete)),
        ("edit ...", "Go down to a node", Some(Action::Edit)),
        ("up", "Go up one level", Some(Action::Up)),
        ("top", "Go to the top level", Some(Action::Top)),
        ("exit", "Go up one level, or at the top leave configuration mode", Some(Action::Exit)),
        ("exit discard", "Drop all edits and leave configuration mode", Some(Action::Discard)),
        ("exit configuration-mode", "Leave configuration mode", Some(Action::Leave)),
        ("quit", "Leave configuration mode", Some(Action::Leave)),
        ("run ...", "Run a command of operational mode", Some(Action::Run)),
        (
            "show ...",
            "Show the configuration, with pending changes marked",
            Some(Action::Show(Detail::Visible)),
        ),
        ("show -all ...", DEFAULTS, Some(Action::Show(Detail::WithDefaults))),
        ("status", "Show who is in configuration mode", Some(Action::Status)),
        ("commit", "Put the edits into effect", Some(Action::Commit)),
        ("commit check", "Check the edits without committing them", Some(Action::Check)),
        ("rollback", "Replace the edits with an earlier commit", Some(Action::Rollback)),
        ("rollback <number>", "How many commits ago; 0 drops the edits", Some(Action::Rollback)),
        ("load", "Commit a file in place of the configuration", None),
        ("load <file>", "A configuration file", Some(Action::Load)),
        ("save", "Write the running configuration to a file", None),
        ("save <file>", "A file name", Some(Action::Save)),
        ("help", "List the commands and keys", Some(Action::Help)),
    ])
    .collect();
    let confirmations = [
        ("confirmed", "Roll back unless another commit follows in time"),
        ("confirmed <time>", "How many minutes; ten if left out"),
        ("confirmed <time> seconds|minutes", "The unit of the time"),
    ];
    let comment = |start: &str| {
        [
            Form::new(&format!("{start} comment"), "Say why", None),
            Form::new(&format!("{start} comment <text>"), "Text, in quotes", Some(Action::Commit)),
        ]
    };
    all.extend(comment("commit"));
    for (words, help) in confirmations {
        let starts = ["commit", "commit comment <text>"];
        all.extend(
            starts.map(|start| Form::new(&format!("{start} {words}"), help, Some(Action::Commit))),
        );
        all.extend(comment(&format!("commit {words}")));
    }
    all
}
