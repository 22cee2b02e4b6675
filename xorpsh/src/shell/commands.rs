//! The forms of the commands in each mode.

use rtrmgr_config::Detail;
use rtrmgr_config::operational::Command;

use crate::grammar::Syntax;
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
) -> impl Iterator<Item = Syntax<Action>> {
    table.into_iter().map(|(pattern, help, action)| Syntax::new(pattern, help, action))
}

const DEFAULTS: &str = "Show the configuration with its default values too";

/// The commands of operational mode that `run` offers too.
pub(super) fn runnable(commands: Vec<Command>) -> Vec<Syntax<Action>> {
    let program = |command: Command| Syntax {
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

pub(super) fn operational() -> Vec<Syntax<Action>> {
    forms([
        ("configure", "Enter configuration mode", Some(Action::Configure(Access::Shared))),
        (
            "configure exclusive",
            "Enter configuration mode, and lock other users out of it",
            Some(Action::Configure(Access::Exclusive)),
        ),
        ("exit|quit", "Leave the shell", Some(Action::Quit)),
        ("help", "List this mode's commands and the shell's keys", Some(Action::Help)),
    ])
    .collect()
}

pub(super) fn configuration() -> Vec<Syntax<Action>> {
    let mut all: Vec<_> = forms([
        ("set ...", "Set a value in the configuration, or create a node", Some(Action::Set)),
        ("create ...", "Create a configuration node that does not exist yet", Some(Action::Create)),
        ("delete ...", "Delete a node or a value from the configuration", Some(Action::Delete)),
        (
            "edit ...",
            "Move to a configuration node, so that paths start from it",
            Some(Action::Edit),
        ),
        ("up", "Move up one level in the configuration", Some(Action::Up)),
        ("top", "Move to the top level of the configuration", Some(Action::Top)),
        ("exit", "Move up one level, or at the top leave configuration mode", Some(Action::Exit)),
        (
            "exit discard",
            "Discard the uncommitted changes and leave configuration mode",
            Some(Action::Discard),
        ),
        ("exit configuration-mode", "Leave configuration mode", Some(Action::Leave)),
        ("quit", "Leave configuration mode", Some(Action::Leave)),
        ("run ...", "Run a command of operational mode", Some(Action::Run)),
        (
            "show ...",
            "Show the configuration, with uncommitted changes marked",
            Some(Action::Show(Detail::Visible)),
        ),
        ("show -all ...", DEFAULTS, Some(Action::Show(Detail::WithDefaults))),
        ("status", "Show who is in configuration mode", Some(Action::Status)),
        ("commit", "Apply the uncommitted changes to the running router", Some(Action::Commit)),
        (
            "commit check",
            "Validate the uncommitted changes without applying them",
            Some(Action::Check),
        ),
        (
            "rollback",
            "Replace the candidate configuration with that of an earlier commit",
            Some(Action::Rollback),
        ),
        (
            "rollback <number>",
            "How many commits to go back; 0 discards the uncommitted changes",
            Some(Action::Rollback),
        ),
        ("load", "Replace the running configuration with a file, and commit at once", None),
        ("load <file>", "The path of the configuration file to load", Some(Action::Load)),
        ("save", "Write the running configuration to a file", None),
        ("save <file>", "The path of the file to save the configuration in", Some(Action::Save)),
        ("help", "List this mode's commands and the shell's keys", Some(Action::Help)),
    ])
    .collect();
    let confirmations = [
        ("confirmed", "Commit, and roll back unless another commit confirms it in time"),
        ("confirmed <time>", "Minutes until an unconfirmed commit is rolled back; ten by default"),
        ("confirmed <time> seconds|minutes", "Give the time until the rollback in this unit"),
    ];
    let comment = |start: &str| {
        [
            Syntax::new(
                &format!("{start} comment"),
                "Record a comment with the commit in the history",
                None,
            ),
            Syntax::new(
                &format!("{start} comment <text>"),
                "The commit's comment, in quotes if it has spaces",
                Some(Action::Commit),
            ),
        ]
    };
    all.extend(comment("commit"));
    for (words, help) in confirmations {
        let starts = ["commit", "commit comment <text>"];
        all.extend(
            starts
                .map(|start| Syntax::new(&format!("{start} {words}"), help, Some(Action::Commit))),
        );
        all.extend(comment(&format!("commit {words}")));
    }
    all
}
