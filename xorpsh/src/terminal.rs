//! The interactive shell: prompts, keys and history.

use std::cell::RefCell;
use std::io::Write;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::mpsc;

use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{
    Cmd, CompletionType, ConditionalEventHandler, Config, Editor, Event, EventContext,
    EventHandler, ExternalPrinter, KeyEvent, RepeatCount,
};

use crate::flags::Flags;
use crate::interrupt::{self, Interrupted};
use crate::line::{is_in_text, split_last_word};
use crate::link::{Notification, user_name};
use crate::output::{self, OutputClosed, printable, printable_lines};
use crate::shell::{Mode, Shell};

const HISTORY_LINES: usize = 1000;

struct Completion(Rc<RefCell<Shell>>);

impl Completer for Completion {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &rustyline::Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let choices = self.0.borrow_mut().choices(&line[..at]).unwrap_or_default();
        if choices.iter().any(|choice| choice.word == "<file>") {
            return FilenameCompleter::new().complete_path(line, at);
        }
        let words =
            choices.iter().filter(|choice| choice.is_word()).map(|choice| printable(&choice.word));
        let pairs =
            words.map(|word| Pair { replacement: format!("{word} "), display: word.into() });
        Ok((split_last_word(&line[..at]).0.len(), pairs.collect()))
    }
}

impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Completion {}
impl rustyline::validate::Validator for Completion {}
impl rustyline::Helper for Completion {}

/// Ends the line for as long as it takes to print help, and says where the cursor was.
struct HelpKey(mpsc::Sender<usize>);

impl ConditionalEventHandler for HelpKey {
    fn handle(
        &self,
        _: &Event,
        _: RepeatCount,
        _: bool,
        context: &EventContext<'_>,
    ) -> Option<Cmd> {
        let asks = !is_in_text(&context.line()[..context.pos()]);
        (asks && self.0.send(context.pos()).is_ok()).then_some(Cmd::AcceptLine)
    }
}

fn print_message(text: &str) {
    // A terminal that has gone ends the shell at the next prompt.
    let _ = std::io::stdout().write_all(printable_lines(text).as_bytes());
}

fn prompt(shell: &Shell) -> String {
    let host = nix::unistd::gethostname().unwrap_or_default();
    let sign = if shell.mode == Mode::Configuration { '#' } else { '>' };
    let away = if shell.link.is_connected() { "" } else { " (no router)" };
    format!("{}@{}{away}{sign} ", user_name(nix::unistd::geteuid().as_raw()), host.display())
}

fn report(outcome: anyhow::Result<()>) {
    match outcome {
        // The terminal has echoed Ctrl-C, which only needs its line ended.
        Err(error) if error.is::<Interrupted>() && error.chain().count() == 1 => {
            print_message("\n");
        }
        Err(error) if !error.is::<OutputClosed>() => output::report(&error),
        _ => {}
    }
}

/// Reads the text of `load ... terminal` past the line editor, to which `?` and Tab are requests.
fn read_loaded_text(shell: &mut Shell) -> anyhow::Result<()> {
    let mut input = std::io::stdin().lock();
    while shell.is_loading() {
        match crate::script::read_more(&mut input)? {
            Some(text) => text.lines().try_for_each(|line| shell.run(line))?,
            None => shell.finish_load()?,
        }
    }
    Ok(())
}

pub(crate) fn run(flags: &Flags) -> anyhow::Result<()> {
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .completion_show_all_if_ambiguous(true)
        .history_ignore_space(true)
        .max_history_size(HISTORY_LINES)?;
    let mut editor = Editor::<Completion, FileHistory>::with_config(config.build())?;
    let mut printer = editor.create_external_printer().ok();
    let shell = Shell::start(flags, true, move |notification| {
        let text = printable_lines(&match notification {
            Notification::Warning(text) => format!("warning: {text}"),
            Notification::Info(text) => text,
        });
        if printer.as_mut().is_none_or(|printer| printer.print(text.clone()).is_err()) {
            output::print_note(&text);
        }
    })?;
    let (shell, (asked, asked_at)) = (Rc::new(RefCell::new(shell)), mpsc::channel());
    editor.set_helper(Some(Completion(Rc::clone(&shell))));
    editor.bind_sequence(KeyEvent::from('?'), EventHandler::Conditional(Box::new(HelpKey(asked))));
    // A shell works without its history, so failures to read and write that pass in silence.
    let history = std::env::home_dir().map(|home: PathBuf| home.join(".xorpsh_history"));
    drop(history.as_ref().map(|file| editor.load_history(file)));
    print_message("Welcome to Xorpedo. Type \"?\" for help.");
    print_message(&shell.borrow().boot_file_notice());

    let (mut unfinished, mut cursor) = (String::new(), 0);
    while shell.borrow().mode != Mode::Ended {
        // Fetching the configuration makes the router manager tell us of later changes.
        report(shell.borrow_mut().refresh());
        if shell.borrow().mode == Mode::Configuration && unfinished.is_empty() {
            print_message(&shell.borrow().level());
        }
        let prompt = prompt(&shell.borrow());
        let read =
            editor.readline_with_initial(&prompt, std::mem::take(&mut unfinished).split_at(cursor));
        let _ = interrupt::check();
        cursor = 0;
        match (read, asked_at.try_recv()) {
            (Ok(line), Ok(at)) => {
                report(shell.borrow_mut().print_help(&line[..at]));
                (unfinished, cursor) = (line, at);
            }
            (Ok(text), _) => {
                editor.add_history_entry(&text)?;
                drop(history.as_ref().map(|file| editor.append_history(file)));
                // A paste comes as one piece, and stops at its first error.
                report(text.lines().try_for_each(|line| shell.borrow_mut().run(line)));
                report(read_loaded_text(&mut shell.borrow_mut()));
                shell.borrow_mut().abandon_load();
            }
            (Err(ReadlineError::Eof), _)
                if rustix::termios::tcgetattr(std::io::stdin()).is_ok() =>
            {
                report(shell.borrow_mut().run("quit"));
            }
            (Err(ReadlineError::Interrupted | ReadlineError::Signal(_)), _) => {}
            (Err(ReadlineError::Io(error)), _)
                if error.kind() == std::io::ErrorKind::InvalidData =>
            {
                report(Err(anyhow::anyhow!("the terminal does not send UTF-8")));
            }
            (Err(error), _) => return Err(error.into()),
        }
    }

    Ok(())
}
