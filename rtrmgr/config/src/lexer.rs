//! The words, strings and comments that configurations and templates share.

use std::borrow::Cow;
use std::fmt::{self, Write};

use crate::limits::VALUE_BYTES;
use crate::{Diagnostic, Place};

/// A bare word or a quoted string.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Word<'a> {
    pub text: Cow<'a, str>,
    pub quoted: bool,
    pub place: Place,
}

impl<'a> Word<'a> {
    /// Splits a bare word at a byte position. The rest is nothing if it is empty.
    pub(crate) fn split(self, at: usize) -> (Self, Option<Self>) {
        if at >= self.text.len() {
            return (self, None);
        }
        let (head, rest): (Cow<'a, str>, Cow<'a, str>) = match self.text {
            Cow::Borrowed(text) => (text[..at].into(), text[at..].into()),
            Cow::Owned(ref text) => (text[..at].to_owned().into(), text[at..].to_owned().into()),
        };
        let column = self.place.column.saturating_add(u32::try_from(at).unwrap_or_default());
        let rest = Self { text: rest, quoted: false, place: Place { column, ..self.place } };
        (Self { text: head, ..self }, Some(rest))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Token<'a> {
    Word(Word<'a>),
    Open(Place),
    Close(Place),
    Semicolon(Place),
    NewLine,
    End(Place),
}

/// Which characters end a bare word and are words by themselves.
pub(crate) type Punctuation = fn(char) -> bool;

pub(crate) struct Lexer<'a> {
    rest: &'a str,
    place: Place,
    punctuation: Punctuation,
    /// The text of the last `/** annotation */` that was passed.
    pub annotation: Option<String>,
    /// Where each string that holds the end of a line begins, and the line on which it ends.
    pub long_strings: Vec<(Place, u32)>,
}

const CURLY_QUOTES: [char; 3] = ['“', '”', '„'];

fn is_blank(c: char) -> bool {
    // Pasted text brings marks of no width with it.
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

impl<'a> Lexer<'a> {
    pub(crate) fn new(text: &'a str, punctuation: Punctuation) -> Self {
        let place = Place { line: 1, column: 1 };
        Self { rest: text, place, punctuation, annotation: None, long_strings: Vec::new() }
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        for byte in taken.bytes() {
            match byte {
                b'\n' => self.place = Place { line: self.place.line.saturating_add(1), column: 1 },
                0x80..0xc0 => {}
                _ => self.place.column = self.place.column.saturating_add(1),
            }
        }
        self.rest = rest;
        taken
    }

    fn take_until(&mut self, ends: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(ends).unwrap_or(self.rest.len()))
    }

    /// After an error nothing more can be read.
    pub(crate) fn next(&mut self) -> Result<Token<'a>, Diagnostic> {
        loop {
            self.take_until(|c| c == '\n' || !is_blank(c));
            let place = self.place;
            let Some(first) = self.rest.chars().next() else { return Ok(Token::End(place)) };
            let token = match first {
                '\n' => Token::NewLine,
                '{' => Token::Open(place),
                '}' => Token::Close(place),
                ';' => Token::Semicolon(place),
                '"' => return self.string().map(Token::Word),
                '/' if self.rest.starts_with("/*") => {
                    let length = self.rest[2..].find("*/").ok_or_else(|| {
                        Diagnostic::new(place, "this comment never ends").help("close it with */")
                    })?;
                    let comment = self.take(length + 4);
                    if comment.contains('\n') {
                        return Ok(Token::NewLine);
                    }
                    self.annotation = read_annotation(comment).or(self.annotation.take());
                    continue;
                }
                '#' | '%' if first == '#' || self.rest.starts_with("%%") => {
                    self.take_until(|c| c == '\n');
                    continue;
                }
                '%' if let Some(length) = node_id(self.rest) => {
                    self.take(length);
                    continue;
                }
                _ => return self.word(first).map(Token::Word),
            };
            self.take(1);
            return Ok(token);
        }
    }

    fn word(&mut self, first: char) -> Result<Word<'a>, Diagnostic> {
        let (place, rest) = (self.place, self.rest);
        let ends = |&(at, c): &(usize, char)| {
            matches!(c, '{' | '}' | ';' | '"')
                || is_blank(c)
                || (self.punctuation)(c)
                || (c == '/' && rest[at..].starts_with("/*"))
                || at > VALUE_BYTES
        };
        let length = rest.char_indices().find(ends).map_or(rest.len(), |(at, _)| at);
        let text = self.take(length.max(first.len_utf8()));
        if !text.is_ascii() && text.contains(CURLY_QUOTES) {
            return Err(Diagnostic::new(place, "these are typographic quotes")
                .help("use straight ones: \""));
        }
        check_length(text, place)?;
        Ok(Word { text: text.into(), quoted: false, place })
    }

    /// `\"`, `\\`, `\n`, `\r` and a control character's `\u001b` are escapes. Any other backslash
    /// stands for itself.
    fn string(&mut self) -> Result<Word<'a>, Diagnostic> {
        let place = self.place;
        self.take(1);
        let mut text = Cow::Borrowed(self.take_until(|c| c == '"' || c == '\\'));
        loop {
            check_length(&text, place)?;
            let (meaning, length) = match self.rest.as_bytes() {
                [] => {
                    return Err(
                        Diagnostic::new(place, "this string never ends").help("close it with \"")
                    );
                }
                [b'"', ..] => break,
                [_, b'"', ..] => ('"', 2),
                [_, b'\\', ..] => ('\\', 2),
                [_, b'n', ..] => ('\n', 2),
                [_, b'r', ..] => ('\r', 2),
                _ if let Some(control) = escaped_control(self.rest) => (control, 6),
                _ => ('\\', 1),
            };
            self.take(length);
            text.to_mut().push(meaning);
            text.to_mut().push_str(self.take_until(|c| c == '"' || c == '\\'));
        }
        self.take(1);
        if self.place.line > place.line {
            self.check_long_string(place)?;
        }
        Ok(Word { text, quoted: true, place })
    }

    /// A string may hold several lines. But a quote with a word right behind it was meant to open
    /// another string, so the one that it closes lacks its own.
    fn check_long_string(&mut self, start: Place) -> Result<(), Diagnostic> {
        let may_follow = |c: char| is_blank(c) || matches!(c, ';' | '{' | '}' | ',' | '#');
        if !(self.rest.is_empty()
            || self.rest.starts_with(may_follow)
            || self.rest.starts_with("/*"))
        {
            return Err(Diagnostic::new(start, "this string lacks its closing quote")
                .help("close it with \""));
        }
        self.long_strings.push((start, self.place.line));
        Ok(())
    }
}

/// The control character whose escape, as the shell prints it, `text` starts with.
fn escaped_control(text: &str) -> Option<char> {
    let digits = text.strip_prefix("\\u00")?.get(..2).filter(|digits| !digits.starts_with('+'))?;
    Some(char::from(u8::from_str_radix(digits, 16).ok()?)).filter(|&c| c.is_control() && c != '\0')
}

/// The text of a comment that has the form of an annotation.
fn read_annotation(comment: &str) -> Option<String> {
    let inside = comment.strip_prefix("/**")?.strip_suffix(" */")?;
    let mut rest = if inside.is_empty() { inside } else { inside.strip_prefix(' ')? }.chars();
    let mut text = String::new();
    while let Some(c) = rest.next() {
        let escaped = match (c, rest.clone().next()) {
            ('\\', Some('n')) => Some('\n'),
            ('\\', Some('r')) => Some('\r'),
            ('\\', Some(next @ ('\\' | '/'))) => Some(next),
            _ => None,
        };
        text.push(escaped.inspect(|_| _ = rest.next()).unwrap_or(c));
    }
    Some(text).filter(|text| text.len() <= VALUE_BYTES)
}

/// `text` as a comment that is kept with the statement after it, and reads back as it is.
pub fn annotation(text: &str) -> String {
    let one_line = text.replace('\\', "\\\\").replace('\n', "\\n").replace('\r', "\\r");
    format!("/** {} */", one_line.replace("*/", "*\\/"))
}

fn check_length(text: &str, place: Place) -> Result<(), Diagnostic> {
    if text.len() > VALUE_BYTES {
        return Err(Diagnostic::new(
            place,
            format_args!("this value is longer than {VALUE_BYTES} bytes"),
        ));
    }
    Ok(())
}

/// The length of the `%12 7%` with which XORP's shell numbers a node.
fn node_id(text: &str) -> Option<usize> {
    let length =
        text.bytes().skip(1).take(48).position(|byte| !byte.is_ascii_digit() && byte != b' ')?;
    (length > 0 && text.as_bytes()[1 + length] == b'%').then_some(length + 2)
}

/// Splits one line into words.
pub fn split_words(line: &str) -> Result<Vec<Word<'_>>, Diagnostic> {
    let mut lexer = Lexer::new(line, |_| false);
    let mut words = Vec::new();
    loop {
        match lexer.next()? {
            Token::Word(word) => words.push(word),
            Token::NewLine => {}
            Token::End(_) => return Ok(words),
            Token::Open(place) | Token::Close(place) | Token::Semicolon(place) => {
                return Err(Diagnostic::new(place, "a value that holds {, } or ; needs quotes"));
            }
        }
    }
}

/// `text` in quotes, so that it reads back as it is.
pub fn in_quotes(text: &str) -> impl fmt::Display {
    fmt::from_fn(move |f| {
        f.write_char('"')?;
        text.chars().try_for_each(|c| match c {
            '"' | '\\' => write!(f, "\\{c}"),
            '\n' => f.write_str("\\n"),
            '\r' => f.write_str("\\r"),
            _ => f.write_char(c),
        })?;
        f.write_char('"')
    })
}

/// `text` as one word, in quotes if it needs them.
pub fn quote(text: &str) -> impl fmt::Display {
    fmt::from_fn(move |f| {
        let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_' | '/' | ':');
        let starts_well = text.starts_with(|c: char| c.is_ascii_alphanumeric())
            || text.parse::<ipnet::IpNet>().is_ok()
            || text.parse::<std::net::IpAddr>().is_ok();
        if starts_well && text.chars().all(plain) {
            f.write_str(text)
        } else {
            write!(f, "{}", in_quotes(text))
        }
    })
}
