//! Matching typed words against the forms of commands, and saying what may come next.

use std::net::IpAddr;

use anyhow::{anyhow, bail};
use itertools::Itertools;
use rtrmgr_config::operational::Part;
use rtrmgr_config::{Word, suggest};

/// Something that may be typed next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Choice {
    /// A word, or in angle brackets a description of one.
    pub word: String,
    pub help: String,
}

impl Choice {
    pub(crate) fn new(word: impl Into<String>, help: impl Into<String>) -> Self {
        Self { word: word.into(), help: help.into() }
    }

    pub(crate) fn enter() -> Self {
        Self::new("<Enter>", "Run this command")
    }

    pub(crate) fn is_word(&self) -> bool {
        !self.word.starts_with('<')
    }
}

/// The one of `words` that `typed` is or begins, if there is any.
pub(crate) fn unabbreviate<'a>(
    typed: &Word<'_>,
    words: impl Iterator<Item = &'a str>,
) -> anyhow::Result<Option<&'a str>> {
    let begun: Vec<&str> = words.filter(|word| word.starts_with(&*typed.text)).unique().collect();
    match begun[..] {
        _ if let Some(exact) = begun.iter().find(|word| **word == typed.text) => Ok(Some(exact)),
        _ if typed.quoted => Ok(None),
        [] | [_] => Ok(begun.first().copied()),
        _ => bail!("{:?} is ambiguous: {}", typed.text, begun.join(", ")),
    }
}

/// One way to write a command.
pub(crate) struct Syntax<T> {
    pub parts: Vec<Part>,
    pub help: String,
    /// Nothing if it only gives help for longer forms.
    pub action: Option<T>,
    /// Any further words are the action's to read.
    pub is_open: bool,
    /// It is offered only while the configuration needs this module.
    pub module: Option<String>,
}

impl<T> Syntax<T> {
    /// `pattern` ends with ` ...` if the form is open.
    pub(crate) fn new(pattern: &str, help: &str, action: Option<T>) -> Self {
        let parts = pattern.trim_end_matches(" ...").split(' ').map(Part::parse).collect();
        Self {
            parts,
            help: help.to_owned(),
            action,
            is_open: pattern.ends_with(" ..."),
            module: None,
        }
    }
}

/// The names that a wildcard over the configuration stands for.
pub(crate) type Names<'a> = &'a dyn Fn(&[String]) -> Vec<String>;

/// How far some words have led.
pub(crate) struct Match<'f, T> {
    /// The forms that begin with them.
    forms: Vec<&'f Syntax<T>>,
    /// One for each part, written out.
    pub words: Vec<String>,
    /// How many of the typed words that is. An open form leaves the rest unread.
    pub taken: usize,
}

impl<'f, T> Match<'f, T> {
    pub(crate) fn new(
        forms: impl IntoIterator<Item = &'f Syntax<T>>,
        typed: &[Word<'_>],
        names: Names<'_>,
    ) -> anyhow::Result<Self> {
        let mut found = Self { forms: forms.into_iter().collect(), words: Vec::new(), taken: 0 };
        for word in typed {
            if found.extend_phrase(word) || found.take(word, names)? {
                found.taken += 1;
                continue;
            }
            if found.ended().is_some_and(|form| form.is_open) {
                found.forms.retain(|form| form.parts.len() == found.words.len());
                break;
            }
            return Err(found.unknown(word, names));
        }
        Ok(found)
    }

    fn next_parts(&self) -> std::vec::IntoIter<(&'f Syntax<T>, &'f Part)> {
        let next = |&form: &&'f Syntax<T>| Some((form, form.parts.get(self.words.len())?));
        self.forms.iter().filter_map(next).collect_vec().into_iter()
    }

    /// The form whose phrase the last word belongs to, and that part.
    fn phrase(&self) -> Option<(&'f Syntax<T>, &'f Part)> {
        let form = self.forms.iter().min_by_key(|form| form.parts.len())?;
        let part = form.parts.get(self.words.len().checked_sub(1)?)?;
        part.is_phrase().then_some((form, part))
    }

    /// Adds a word to the phrase before it, unless it is a keyword that is written out.
    fn extend_phrase(&mut self, typed: &Word<'_>) -> bool {
        let is_typed = |part: &Part| match part {
            Part::Keywords(keywords) => keywords.iter().any(|keyword| *keyword == typed.text),
            _ => false,
        };
        let is_keyword = !typed.quoted && self.next_parts().any(|(_, part)| is_typed(part));
        let belongs = self.phrase().is_some() && !is_keyword;
        if let Some(phrase) = self.words.last_mut().filter(|_| belongs) {
            phrase.extend([" ", &typed.text]);
        }
        belongs
    }

    /// A configured name comes before an abbreviation, and that before a free value.
    fn take(&mut self, typed: &Word<'_>, names: Names<'_>) -> anyhow::Result<bool> {
        let is = |part: &Part, word: &str| match part {
            Part::Keywords(keywords) => keywords.iter().any(|keyword| keyword == word),
            Part::Configured(path) => names(path).iter().any(|name| name == word),
            Part::Any(_) => false,
        };
        let keywords = self.next_parts().flat_map(|(_, part)| match part {
            Part::Keywords(keywords) => &keywords[..],
            _ => &[],
        });
        // The configuration has an address in its canonical spelling.
        let address = typed.text.parse::<IpAddr>().ok().map(|address| address.to_string());
        let mut spellings = std::iter::once(&*typed.text).chain(address.as_deref());
        let known = spellings.find(|word| self.next_parts().any(|(_, part)| is(part, word)));
        let word = if known.is_some() {
            known
        } else {
            unabbreviate(typed, keywords.map(String::as_str))?
        };
        let fits = |part: &Part| word.map_or(matches!(part, Part::Any(_)), |word| is(part, word));
        let forms: Vec<_> =
            self.next_parts().filter(|next| fits(next.1)).map(|next| next.0).collect();
        if forms.is_empty() {
            return Ok(false);
        }
        self.words.push(word.unwrap_or(&typed.text).to_owned());
        self.forms = forms;
        Ok(true)
    }

    fn unknown(&self, typed: &Word<'_>, names: Names<'_>) -> anyhow::Error {
        let choices = self.choices(names);
        let words = choices.iter().filter(|choice| choice.is_word()).map(|choice| &*choice.word);
        let help = suggest(&typed.text, words).unwrap_or("nothing can follow here".into());
        match self.words.join(" ") {
            before if before.is_empty() => {
                anyhow!("unknown command {:?}\n  help: {help}", typed.text)
            }
            before => anyhow!("unknown word {:?} after \"{before}\"\n  help: {help}", typed.text),
        }
    }

    /// The form that the words spell out whole, if it does something.
    pub(crate) fn ended(&self) -> Option<&'f Syntax<T>> {
        let mut whole = self.forms.iter().filter(|form| form.parts.len() == self.words.len());
        whole.find(|form| form.action.is_some()).copied()
    }

    pub(crate) fn action(&self, names: Names<'_>) -> anyhow::Result<&'f T> {
        self.ended().and_then(|form| form.action.as_ref()).ok_or_else(|| {
            let choices = self.choices(names).into_iter().map(|choice| choice.word).join(", ");
            anyhow!(
                "\"{}\" is incomplete\n  help: expected one of: {choices}",
                self.words.join(" ")
            )
        })
    }

    /// What the forms allow as the next word.
    pub(crate) fn choices(&self, names: Names<'_>) -> Vec<Choice> {
        // A word's help is that of the shortest form that has it.
        let next =
            self.next_parts().chain(self.phrase()).sorted_by_key(|(form, _)| form.parts.len());
        let choices = next.flat_map(|(form, part)| {
            let words = match part {
                Part::Keywords(keywords) => keywords.clone(),
                Part::Any(name) => vec![name.clone()],
                Part::Configured(path) => names(path),
            };
            words.into_iter().map(|word| Choice::new(word, &form.help))
        });
        choices
            .unique_by(|choice| choice.word.clone())
            .sorted_by(|a, b| a.word.cmp(&b.word))
            .collect()
    }
}
