//! A typed line: a command's words, and those of each pipe after it.

use rtrmgr_config::{Diagnostic, Word, split_words};

/// The stretches between the `|` that are outside quotes and comments, and whether the line ends
/// inside either.
fn stages(line: &str) -> (Vec<&str>, bool) {
    let (mut stages, mut start) = (Vec::new(), 0);
    let (mut quoted, mut escaped, mut previous) = (false, false, ' ');
    for (at, c) in line.char_indices() {
        match c {
            _ if escaped => escaped = false,
            '\\' => escaped = quoted,
            '"' => quoted = !quoted,
            '#' if !quoted && previous.is_whitespace() => {
                stages.push(&line[start..at]);
                return (stages, true);
            }
            // `|=` is an operator of policies.
            '|' if !quoted && !line[at..].starts_with("|=") => {
                stages.push(&line[start..at]);
                start = at + 1;
            }
            _ => {}
        }
        previous = c;
    }
    stages.push(&line[start..]);
    (stages, quoted)
}

/// Whether a character typed at the end of `line` is text, and no request for help.
pub(crate) fn is_in_text(line: &str) -> bool {
    stages(line).1
}

pub(crate) struct Line<'a> {
    pub command: Vec<Word<'a>>,
    pub pipes: Vec<Vec<Word<'a>>>,
}

impl<'a> Line<'a> {
    pub(crate) fn parse(line: &'a str) -> Result<Self, Diagnostic> {
        let mut pipes: Vec<_> =
            stages(line).0.into_iter().map(split_words).collect::<Result<_, _>>()?;
        Ok(Self { command: pipes.remove(0), pipes })
    }
}

/// Splits an unfinished line into its whole words and the one that is being typed.
pub(crate) fn split_last_word(line: &str) -> (&str, &str) {
    let start = line.trim_end_matches(|c: char| !c.is_whitespace() && !matches!(c, '|' | '"'));
    line.split_at(start.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bar_outside_quotes_and_comments_begins_a_pipe() {
        for (line, expected) in [
            ("show|count", &["show", "count"][..]),
            (r#"set "a|b" | match "c\"|d""#, &[r#"set "a|b" "#, r#" match "c\"|d""#]),
            ("set med |= 4 | count", &["set med |= 4 ", " count"]),
            ("show # a | b", &["show "]),
            ("set a#b | c", &["set a#b ", " c"]),
        ] {
            assert_eq!(stages(line).0, expected);
        }
    }
}
