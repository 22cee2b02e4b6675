//! What may follow a `|`.

use anyhow::{Context, bail, ensure};
use regex_lite::Regex;
use rtrmgr_config::Word;

use crate::grammar::{Choice, Form, Match};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pipe {
    Match,
    Except,
    Find,
    Count,
    NoMore,
    Json,
    Shape(Layout),
}

/// How a configuration is laid out.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Layout {
    #[default]
    Tree,
    Compare,
    Set,
}

fn forms() -> [Form<Pipe>; 12] {
    [
        ("compare", "Show only the pending changes", Some(Pipe::Shape(Layout::Compare))),
        ("count", "Count the lines", Some(Pipe::Count)),
        ("display", "Show the configuration in another form", None),
        ("display set", "As the commands that make it", Some(Pipe::Shape(Layout::Set))),
        ("except", "Leave out the lines that match", None),
        ("except <pattern>", "A regular expression", Some(Pipe::Except)),
        ("find", "Begin at the first line that matches", None),
        ("find <pattern>", "A regular expression", Some(Pipe::Find)),
        ("json", "Print JSON", Some(Pipe::Json)),
        ("match", "Show only the lines that match", None),
        ("match <pattern>", "A regular expression", Some(Pipe::Match)),
        ("no-more", "Do not stop after each page", Some(Pipe::NoMore)),
    ]
    .map(|(pattern, help, pipe)| Form::new(pattern, help, pipe))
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
                Pipe::Shape(layout) if pipes.layout == Layout::Tree => pipes.layout = layout,
                Pipe::Shape(_) => bail!("choose one of compare and display set"),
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
