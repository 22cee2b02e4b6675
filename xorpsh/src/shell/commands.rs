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
    Insert,
    Rename,
    Copy,
    Deactivate,
    Activate,
    Annotate,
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

impl Action {
    /// Whether it changes only the candidate or the place in it, so that `load set` may run it.
    pub(super) fn is_edit(&self) -> bool {
        self.names_existing_node()
            || matches!(self, Self::Set | Self::Create | Self::Edit | Self::Up | Self::Top)
    }

    pub(super) fn names_existing_node(&self) -> bool {
        matches!(self, Self::Delete | Self::Deactivate | Self::Activate | Self::Annotate)
            || !self.keywords().is_empty()
    }

    /// The words that may stand between its two paths, with their help.
    pub(super) fn keywords(&self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Insert => &[
                ("before", "Put it before the one that is named next"),
                ("after", "Put it after the one that is named next"),
            ],
            Self::Rename | Self::Copy => &[("to", "Give it the name that follows")],
            _ => &[],
        }
    }
}

fn forms<const N: usize>(
    table: [(&str, &str, Option<Action>); N],
) -> impl Iterator<Item = Syntax<Action>> {
    table.into_iter().map(|(pattern, help, action)| Syntax::new(pattern, help, action))
}

const FORCE: &str = "Take a text without any statement, which erases the whole configuration";
const DEFAULTS: &str = "Show the configuration with its default values too";

/// The commands of operational mode that `run` offers too.
pub(super) fn runnable(commands: Vec<Command>) -> Vec<Syntax<Action>> {
    let program = |command: Command| Syntax {
        parts: command.parts.clone(),
        help: command.help.clone(),
        module: command.module.clone(),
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

fn loading() -> impl Iterator<Item = Syntax<Action>> {
    forms([
        ("load", "Commit a file at once, or read one into the candidate configuration", None),
        (
            "load <file>",
            "The path of a file that replaces the configuration at once",
            Some(Action::Load),
        ),
        ("load <file> force", FORCE, Some(Action::Load)),
        ("load merge", "Add a file's statements to the candidate", Some(Action::Load)),
        ("load override", "Replace the candidate with a file", Some(Action::Load)),
        (
            "load set",
            "Run a file's set commands and other edits on the candidate",
            Some(Action::Load),
        ),
        ("load merge|override|set <file>", "The path of the file to read", Some(Action::Load)),
        (
            "load merge|override|set terminal",
            "Read what is typed next, up to Ctrl-D",
            Some(Action::Load),
        ),
        ("load override <file> force", FORCE, Some(Action::Load)),
        ("load override terminal force", FORCE, Some(Action::Load)),
    ])
}

pub(super) fn configuration() -> Vec<Syntax<Action>> {
    let mut all: Vec<_> = forms([
        ("set ...", "Set a value in the configuration, or create a node", Some(Action::Set)),
        ("create ...", "Create a configuration node that does not exist yet", Some(Action::Create)),
        ("delete ...", "Delete a node or a value from the configuration", Some(Action::Delete)),
        ("insert ...", "Move a policy's term before or after another", Some(Action::Insert)),
        ("rename ...", "Give a node another name, and keep what is in it", Some(Action::Rename)),
        ("copy ...", "Copy a node, with all that is in it, to another name", Some(Action::Copy)),
        (
            "deactivate ...",
            "Keep a node in the configuration, without any effect",
            Some(Action::Deactivate),
        ),
        ("activate ...", "Give a deactivated node its effect again", Some(Action::Activate)),
        (
            "annotate ...",
            "Attach a comment to a node; an empty one removes it",
            Some(Action::Annotate),
        ),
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
        ("save", "Write the running configuration to a file", None),
        ("save <file>", "The path of the file to save the configuration in", Some(Action::Save)),
        ("help", "List this mode's commands and the shell's keys", Some(Action::Help)),
    ])
    .chain(loading())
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
