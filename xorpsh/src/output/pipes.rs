//! What may follow a `|`.

use anyhow::{Context, bail, ensure};
use regex_lite::Regex;
use rtrmgr_config::Word;

use crate::grammar::{Choice, Match, Syntax};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pipe {
    Match,
    Except,
    Find,
    Count,
    NoMore,
    Json,
    CompareRollback,
    Layout(Layout),
}

/// How a configuration is laid out.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Layout {
    #[default]
    Tree,
    Compare,
    Set,
}

fn forms() -> [Syntax<Pipe>; 14] {
    [
        ("compare", "Show only the uncommitted changes", Some(Pipe::Layout(Layout::Compare))),
        ("compare rollback", "Show the changes since an earlier commit", None),
        ("compare rollback <number>", "How many commits to go back", Some(Pipe::CompareRollback)),
        ("count", "Print only the number of lines in the output", Some(Pipe::Count)),
        ("display", "Show the configuration in another format", None),
        ("display set", "Show the configuration as set commands", Some(Pipe::Layout(Layout::Set))),
        ("except", "Leave out the lines that match a regular expression", None),
        ("except <pattern>", "A regular expression for the lines to leave out", Some(Pipe::Except)),
        ("find", "Begin at the first line that matches a regular expression", None),
        ("find <pattern>", "A regular expression for the first line to show", Some(Pipe::Find)),
        ("json", "Print the output as JSON", Some(Pipe::Json)),
        ("match", "Show only the lines that match a regular expression", None),
        ("match <pattern>", "A regular expression for the lines to show", Some(Pipe::Match)),
        ("no-more", "Print all output without stopping after each page", Some(Pipe::NoMore)),
    ]
    .map(|(pattern, help, pipe)| Syntax::new(pattern, help, pipe))
}

pub(crate) fn commit_number(text: &str) -> anyhow::Result<u32> {
    text.parse().ok().with_context(|| {
        format!("{text:?} is not a commit's number; \"show system commits\" lists them")
    })
}

pub(super) enum Filter {
    Match(Regex),
    Except(Regex),
    /// Nothing once it has been found.
    Find(Option<Regex>),
    Count(u64),
}

impl Filter {
    pub(super) fn passes(&mut self, line: &str) -> bool {
        match self {
            Self::Match(pattern) => pattern.is_match(line),
            Self::Except(pattern) => !pattern.is_match(line),
            Self::Find(sought) => {
                sought.take_if(|pattern| pattern.is_match(line));
                sought.is_none()
            }
            Self::Count(count) => {
                *count += 1;
                false
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct Pipes {
    pub(super) filters: Vec<Filter>,
    pub no_more: bool,
    pub json: bool,
    pub layout: Layout,
    /// The commit to compare with, counted back from the running one.
    pub rollback: u32,
}

impl Pipes {
    pub(crate) fn parse(typed: &[Vec<Word<'_>>]) -> anyhow::Result<Self> {
        let (mut pipes, forms) = (Self::default(), forms());
        for words in typed {
            ensure!(!words.is_empty(), "nothing follows a \"|\"");
            let found = Match::new(&forms, words, &|_| Vec::new())?;
            let pattern = || {
                let text = &found.words[1];
                Regex::new(text).with_context(|| format!("{text:?} is no regular expression"))
            };
            match *found.action(&|_| Vec::new())? {
                Pipe::Match => pipes.filters.push(Filter::Match(pattern()?)),
                Pipe::Except => pipes.filters.push(Filter::Except(pattern()?)),
                Pipe::Find => pipes.filters.push(Filter::Find(Some(pattern()?))),
                Pipe::Count => pipes.filters.push(Filter::Count(0)),
                Pipe::NoMore => pipes.no_more = true,
                Pipe::Json => pipes.json = true,
                Pipe::Layout(layout) if pipes.layout == Layout::Tree => pipes.layout = layout,
                Pipe::CompareRollback if pipes.layout == Layout::Tree => {
                    (pipes.layout, pipes.rollback) =
                        (Layout::Compare, commit_number(&found.words[2])?);
                }
                Pipe::Layout(_) | Pipe::CompareRollback => {
                    bail!("choose one of compare and display set")
                }
            }
        }
        ensure!(
            !pipes.json || pipes.filters.is_empty(),
            "json does not combine with match, except, find or count"
        );
        Ok(pipes)
    }

    /// What may follow the words of one pipe.
    pub(crate) fn choices(typed: &[Word<'_>], shows_config: bool) -> anyhow::Result<Vec<Choice>> {
        let forms = forms();
        let found = Match::new(&forms, typed, &|_| Vec::new())?;
        let mut choices = found.choices(&|_| Vec::new());
        choices.retain(|choice| shows_config || !["compare", "display"].contains(&&*choice.word));
        Ok(found.ended().map(|_| Choice::enter()).into_iter().chain(choices).collect())
    }
}
