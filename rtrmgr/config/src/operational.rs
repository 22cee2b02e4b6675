//! The `.cmds` language: the shell's operational commands, and the programs behind them.

use std::collections::HashMap;

use crate::diagnostic::{quoted, suggest};
use crate::lexer::{Lexer, Token};
use crate::{Config, Diagnostic, Place, Templates, Word};

const DIRECTIVES: [&str; 7] =
    ["%command", "%json", "%module", "%nomore_mode", "%opt_parameter", "%option", "%tag"];

/// Each order of a command's options is a command of its own, so they must be few.
const MAX_OPTIONS: usize = 5;

/// What one word of a command may be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// `ipv4|ipv6`
    Keywords(Vec<String>),
    /// `<host>`
    Any(String),
    /// `$(interfaces.interface.*)`: the name of a configured node.
    Configured(Vec<String>),
}

impl Part {
    pub fn parse(text: &str) -> Self {
        let split = |text: &str, at| text.split(at).map(str::to_owned).collect();
        match text.strip_prefix("$(").and_then(|rest| rest.strip_suffix(')')) {
            Some(path) => Self::Configured(split(path, '.')),
            None if text.starts_with('<') => Self::Any(text.to_owned()),
            None => Self::Keywords(split(text, '|')),
        }
    }

    /// Whether it takes all words up to the next keyword, as `<expression...>` does.
    pub fn is_phrase(&self) -> bool {
        matches!(self, Self::Any(name) if name.ends_with("...>"))
    }
}

impl Config {
    /// The keys or values of the nodes that a path with wildcards leads to.
    pub fn names(&self, templates: &Templates, path: &[String]) -> Vec<&str> {
        let steps = path.iter().filter(|step| *step != "*");
        let nodes = steps.fold(vec![self.root()], |nodes, name| {
            let children = nodes.into_iter().flat_map(|node| node.named(templates, name));
            children.filter(|node| !node.is_inactive()).collect()
        });
        nodes.into_iter().map(|node| node.value()).collect()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Command {
    pub parts: Vec<Part>,
    /// The program and its arguments. Empty if this only gives help for longer commands.
    program: Vec<String>,
    pub help: String,
    /// It is offered only while the configuration needs this module.
    pub module: Option<String>,
    /// The flag that makes the program print JSON.
    pub json: Option<String>,
    /// Its output is never paged.
    pub no_more: bool,
}

/// Replaces each `$N` in `text`, or returns the first number that `value` lacks.
fn substitute(text: &str, value: impl Fn(usize) -> Option<String>) -> Result<String, String> {
    let mut pieces = text.split('$');
    let mut result = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit());
        match &piece[..piece.len() - rest.len()] {
            "" => result.push('$'),
            digits => result += &digits.parse().ok().and_then(&value).ok_or(digits)?,
        }
        result += rest;
    }
    Ok(result)
}

impl Command {
    pub fn is_runnable(&self) -> bool {
        !self.program.is_empty()
    }

    /// The program and its arguments, for one word for each part. They were split before any
    /// word is put in, so no word can become more than a piece of one argument.
    pub fn arguments(&self, words: &[String]) -> Vec<String> {
        let value = |number: usize| match number {
            0 => Some(words.join(" ")),
            _ => words.get(number - 1).cloned(),
        };
        self.program.iter().map(|text| substitute(text, value).unwrap_or_default()).collect()
    }
}

/// A keyword and a value that may follow a command.
struct ValueOption {
    keyword: String,
    value: Part,
    help: String,
}

/// Adds the commands that go on from `start` with one or more of `options`, in any order.
fn add_options(start: &Command, options: &[&ValueOption], commands: &mut Vec<Command>) {
    for (index, ValueOption { keyword, value, help }) in options.iter().enumerate() {
        let mut longer = Command { help: help.clone(), ..start.clone() };
        longer.parts.push(Part::Keywords(vec![keyword.clone()]));
        commands.push(Command { program: Vec::new(), ..longer.clone() });

        longer.parts.push(value.clone());
        let argument = format!("--{keyword}=${}", longer.parts.len());
        if longer.is_runnable() {
            let operands = longer.program.iter().position(|word| word == "--");
            longer.program.insert(operands.unwrap_or(longer.program.len()), argument);
        }
        add_options(&longer, &[&options[..index], &options[index + 1..]].concat(), commands);
        commands.push(longer);
    }
}

/// One block, before its tags are known.
#[derive(Default)]
struct Block<'a> {
    command: Command,
    help: Option<Word<'a>>,
    options: Vec<(String, Option<Word<'a>>)>,
    value_options: Vec<(String, Part, Option<Word<'a>>)>,
    tags: HashMap<String, String>,
}

impl<'a> Block<'a> {
    fn apply(&mut self, words: &[Word<'a>]) -> Result<(), Diagnostic> {
        let mut words: Vec<_> =
            words.iter().filter(|word| word.quoted || word.text != ":").collect();
        let is_help = |word: &&Word<'_>| !word.quoted && word.text == "%help";
        let help = words.iter().position(is_help).map(|at| words.split_off(at));
        let help = help.and_then(|help| help.get(1).copied().cloned());
        let Some((name, values)) = words.split_first() else {
            self.help = help;
            return Ok(());
        };
        let values: Vec<String> = values.iter().map(|word| word.text.to_string()).collect();
        match (&*name.text, &values[..]) {
            ("%command", [line]) => {
                self.command.program = split_program(line, self.command.parts.len())
                    .map_err(|message| Diagnostic::new(name.place, message))?;
                self.help = help;
            }
            ("%opt_parameter", [option]) => self.options.push((option.clone(), help)),
            ("%option", [_, _]) if self.value_options.len() == MAX_OPTIONS => {
                let message = format!("a command has {MAX_OPTIONS} options at most");
                return Err(Diagnostic::new(name.place, message));
            }
            ("%option", [keyword, value]) => {
                self.value_options.push((keyword.clone(), Part::parse(value), help));
            }
            ("%module", [module]) => self.command.module = Some(module.clone()),
            ("%json", [flag]) => self.command.json = Some(flag.clone()),
            ("%nomore_mode", []) => self.command.no_more = true,
            ("%tag", [tag, text]) => drop(self.tags.insert(tag.clone(), text.clone())),
            (known, _) if DIRECTIVES.contains(&known) => {
                let message = format!("{known} has the wrong number of values");
                return Err(Diagnostic::new(name.place, message).help("is a \";\" missing?"));
            }
            (unknown, _) => {
                let error = Diagnostic::new(name.place, format!("unknown {}", quoted(unknown)));
                return Err(Diagnostic { help: suggest(unknown, DIRECTIVES), ..error });
            }
        }
        Ok(())
    }

    /// The command, and longer ones for its optional parameters and its options.
    fn finish(self, commands: &mut Vec<Command>) -> Result<(), Diagnostic> {
        let text = |help: &Option<Word<'_>>| match help {
            Some(tag) if !tag.quoted => self.tags.get(&*tag.text).cloned().ok_or_else(|| {
                Diagnostic::new(tag.place, format_args!("no %tag defines {}", quoted(&tag.text)))
            }),
            _ => Ok(help.as_ref().map(|word| word.text.to_string()).unwrap_or_default()),
        };
        commands.push(Command { help: text(&self.help)?, ..self.command.clone() });
        for (option, help) in &self.options {
            let mut longer = Command { help: text(help)?, ..self.command.clone() };
            longer.parts.push(Part::Keywords(vec![option.clone()]));
            longer.program.extend(longer.is_runnable().then(|| option.clone()));
            commands.push(longer);
        }

        let mut options = Vec::new();
        for (keyword, value, help) in self.value_options.iter().cloned() {
            options.push(ValueOption { keyword, value, help: text(&help)? });
        }
        add_options(&self.command, &options.iter().collect::<Vec<_>>(), commands);
        Ok(())
    }
}

fn split_program(line: &str, words: usize) -> Result<Vec<String>, String> {
    let program = shlex::split(line).ok_or("a quote in the command is not closed")?;
    if program.first().is_some_and(|name| name.contains('$')) {
        return Err("a typed word cannot name the program".to_owned());
    }
    for text in &program {
        substitute(text, |number| (number <= words).then(String::new))
            .map_err(|number| format!("there is no ${number}: the command has {words} words"))?;
    }
    Ok(program)
}

/// Reads one `.cmds` file.
pub fn parse(text: &str) -> Result<Vec<Command>, Diagnostic> {
    let mut lexer = Lexer::new(text, |c| c == ':');
    let (mut commands, mut words) = (Vec::new(), Vec::<Word<'_>>::new());
    let mut open = None::<(Block<'_>, Place)>;
    loop {
        match (lexer.next()?, &mut open, words.first()) {
            (Token::Word(word), ..) => words.push(word),
            (Token::NewLine, ..) => {}
            (Token::Open(place), None, Some(_)) => {
                let parts = words.drain(..).map(|word| Part::parse(&word.text)).collect();
                let command = Command { parts, ..Command::default() };
                open = Some((Block { command, ..Block::default() }, place));
            }
            (Token::Semicolon(_), Some((block, _)), _) => {
                block.apply(&std::mem::take(&mut words))?;
            }
            (Token::Close(_), Some((block, _)), None) => {
                std::mem::take(block).finish(&mut commands)?;
                open = None;
            }
            (Token::End(_), None, None) => return Ok(commands),
            (_, Some(_), Some(first)) => {
                return Err(Diagnostic::new(first.place, "this statement lacks its \";\""));
            }
            (_, Some((_, place)), None) => {
                return Err(Diagnostic::new(*place, "this block is never closed"));
            }
            (
                Token::Open(place)
                | Token::Close(place)
                | Token::Semicolon(place)
                | Token::End(place),
                ..,
            ) => {
                return Err(Diagnostic::new(place, "expected a command's words and then \"{\""));
            }
        }
    }
}
