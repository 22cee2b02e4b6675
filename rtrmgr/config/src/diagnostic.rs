//! Errors that say where, what, and what to do.

use std::fmt;

/// A position in a file, counted from 1. The default is no position at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub line: u32,
    pub column: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    /// Empty where the text came from no file.
    pub file: String,
    pub place: Place,
    pub message: String,
    pub help: Option<String>,
}

impl Diagnostic {
    pub fn new(place: Place, message: impl fmt::Display) -> Self {
        Self { file: String::new(), place, message: message.to_string(), help: None }
    }

    #[must_use]
    pub fn help(self, help: impl fmt::Display) -> Self {
        Self { help: Some(help.to_string()), ..self }
    }

    #[must_use]
    pub fn in_file(self, file: &str) -> Self {
        Self { file: file.to_owned(), ..self }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.file.as_str(), self.place) {
            ("", _) => {}
            (file, Place { line: 0, .. }) => write!(f, "{file}: ")?,
            (file, Place { line, column }) => write!(f, "{file}:{line}:{column}: ")?,
        }
        f.write_str(&self.message)?;
        self.help.as_ref().map_or(Ok(()), |help| write!(f, "\n  help: {help}"))
    }
}

impl std::error::Error for Diagnostic {}

/// Several errors, in the order of the text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Diagnostics(pub Vec<Diagnostic>);

impl Diagnostics {
    /// Says which file the text came from.
    #[must_use]
    pub fn in_file(self, file: &str) -> Self {
        Self(self.0.into_iter().map(|diagnostic| diagnostic.in_file(file)).collect())
    }

    pub(crate) fn push(&mut self, diagnostic: Diagnostic) {
        if !self.is_full() {
            self.0.push(diagnostic);
        }
    }

    /// Adds a warning. The last that there is room for says that more follow.
    pub(crate) fn warn(&mut self, warning: Diagnostic) {
        const WARNINGS: usize = 100;
        match self.0.len() {
            ..WARNINGS => self.0.push(warning),
            WARNINGS => {
                self.0.push(Diagnostic::new(warning.place, "further warnings are not shown"));
            }
            _ => {}
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.0.len() >= crate::limits::ERRORS
    }

    pub(crate) fn or<T>(mut self, value: T) -> Result<T, Self> {
        self.0.sort_by(|a, b| (&a.file, a.place).cmp(&(&b.file, b.place)));
        if self.0.is_empty() { Ok(value) } else { Err(self) }
    }
}

impl From<Diagnostic> for Diagnostics {
    fn from(diagnostic: Diagnostic) -> Self {
        Self(vec![diagnostic])
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Diagnostic::to_string).collect::<Vec<_>>().join("\n"))?;
        if self.is_full() { write!(f, "\nstopped after {} errors", self.0.len()) } else { Ok(()) }
    }
}

impl std::error::Error for Diagnostics {}

/// A user's word in quotes, cut short if it is long. One that lacks its closing quote runs on into
/// further lines, which may hold a password.
pub(crate) fn quoted(text: &str) -> String {
    let start = text[..text.floor_char_boundary(80)].split('\n').next().unwrap_or_default();
    format!("{start:?}{}", if start.len() < text.len() { "..." } else { "" })
}

/// Help for a word that is none of `choices`: the nearest, or else all of them.
pub fn suggest<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let mut choices: Vec<&str> = choices.into_iter().collect();
    choices.dedup();
    let word = word[..word.floor_char_boundary(80)].to_lowercase();
    let scored = choices.iter().map(|choice| (strsim::damerau_levenshtein(&word, choice), choice));
    let (distance, nearest) = scored.min_by_key(|scored| scored.0)?;
    if distance <= 1 + word.len() / 3 {
        return Some(format!("did you mean {nearest:?}?"));
    }
    let begun = choices.iter().find(|choice| word.len() > 2 && choice.starts_with(&word));
    Some(begun.map_or_else(
        || {
            format!(
                "expected one of: {}",
                choices
                    .iter()
                    .map(|&one| if one.is_empty() { "\"\"" } else { one })
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        },
        |begun| format!("did you mean {begun:?}?"),
    ))
}
