//! Regular expressions over an AS path, which is written as numbers with spaces between them.

use std::cell::RefCell;
use std::collections::HashSet;

use regex_lite::Regex;

use crate::AsNumber;

/// Where in a path a pattern that is only one AS number wants that.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Position {
    Anywhere,
    First,
    Last,
    Alone,
}

/// A path matches if any pattern matches it.
#[derive(Default)]
pub(crate) struct PathPatterns {
    /// Lists from routing registries have thousands of these, so each is looked up and not tried.
    numbers: HashSet<(Position, u32)>,
    others: Vec<Regex>,
    /// The last path and whether it matched the others, since routes come in runs with one path.
    last: RefCell<Option<(Vec<AsNumber>, bool)>>,
}

/// Reads `_65001_`, `^65001_`, `_65001$` or `^65001$`.
fn single_number(pattern: &str) -> Option<(Position, u32)> {
    let digits = pattern.strip_prefix(['_', '^'])?.strip_suffix(['_', '$'])?;
    let number = digits.parse().ok().filter(|number: &u32| number.to_string() == digits)?;
    let position = match (pattern.starts_with('^'), pattern.ends_with('$')) {
        (false, false) => Position::Anywhere,
        (true, false) => Position::First,
        (false, true) => Position::Last,
        (true, true) => Position::Alone,
    };
    Some((position, number))
}

fn compile(pattern: &str) -> Result<Regex, String> {
    Regex::new(&pattern.replace('_', "(?:^| |$)"))
        .map_err(|error| format!("{pattern:?} is no regular expression: {error}"))
}

fn text(path: &[AsNumber]) -> String {
    path.iter().map(AsNumber::to_string).collect::<Vec<_>>().join(" ")
}

impl PathPatterns {
    pub(crate) fn new<'a>(patterns: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let mut all = Self::default();
        for pattern in patterns {
            match single_number(pattern) {
                Some(number) => drop(all.numbers.insert(number)),
                None => all.others.push(compile(pattern)?),
            }
        }
        Ok(all)
    }

    /// Splits at commas, except those of a count such as `{1,3}`.
    pub(crate) fn listed(text: &str) -> Result<Self, String> {
        let mut is_in_count = false;
        let is_separator = |c| {
            is_in_count = c == '{' || (is_in_count && c != '}');
            c == ',' && !is_in_count
        };
        Self::new(text.split(is_separator).map(str::trim).filter(|one| !one.is_empty()))
    }

    pub(crate) fn matches(&self, path: &[AsNumber]) -> bool {
        let ends = [
            (Position::First, path.first()),
            (Position::Last, path.last()),
            (Position::Alone, path.first().filter(|_| path.len() == 1)),
        ];
        let mut places = path.iter().map(|number| (Position::Anywhere, Some(number))).chain(ends);
        places.any(|(position, number)| {
            number.is_some_and(|number| self.numbers.contains(&(position, number.0)))
        }) || (!self.others.is_empty() && self.matches_others(path))
    }

    fn matches_others(&self, path: &[AsNumber]) -> bool {
        let last = &mut *self.last.borrow_mut();
        if let Some((_, matched)) = last.as_ref().filter(|last| last.0 == path) {
            return *matched;
        }
        let text = text(path);
        last.insert((path.to_vec(), self.others.iter().any(|one| one.is_match(&text)))).1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_single_number_matches_what_its_regular_expression_does() {
        let paths: [&[u32]; 7] = [&[], &[7], &[77], &[7, 7], &[7, 8], &[8, 7], &[8, 7, 9]];
        for pattern in ["_7_", "^7_", "_7$", "^7$", "_07_"] {
            for path in paths.map(|path| path.iter().copied().map(AsNumber).collect::<Vec<_>>()) {
                let expected = compile(pattern).unwrap().is_match(&text(&path));
                assert_eq!(
                    PathPatterns::new([pattern]).unwrap().matches(&path),
                    expected,
                    "{pattern}, {path:?}"
                );
            }
        }
    }
}
