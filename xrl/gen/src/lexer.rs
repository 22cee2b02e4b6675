//! Turns files into tokens, following `#include` and `#ifdef` on the way.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::{Error, Generator, Place};

#[derive(Debug)]
pub(crate) struct Token {
    /// A word, one punctuation mark, or `->`.
    pub text: String,
    /// The `/** */` comment before it.
    pub doc: Vec<String>,
    pub place: Place,
}

/// An open `#ifdef` or `#ifndef`.
struct Condition {
    holds: bool,
    place: Place,
}

pub(crate) struct Lexer<'a> {
    include_dirs: &'a [PathBuf],
    defines: BTreeSet<String>,
    pub tokens: Vec<Token>,
    pub files: Vec<PathBuf>,
}

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '.' | '-')
}

impl<'a> Lexer<'a> {
    pub(crate) fn new(settings: &'a Generator) -> Self {
        let defines = settings.defines.clone();
        Self {
            include_dirs: &settings.include_dirs,
            defines,
            tokens: Vec::new(),
            files: Vec::new(),
        }
    }

    pub(crate) fn read(&mut self, file: &Path) -> Result<(), Error> {
        let failed = |error| Error::Io(file.to_owned(), error);
        let identity = file.canonicalize().map_err(failed)?;
        if self.files.contains(&identity) {
            return Ok(());
        }
        self.files.push(identity);
        let bytes = std::fs::read(file).map_err(failed)?;
        let start = Place { file: file.to_owned(), line: 1 };
        if bytes.contains(&0) {
            return Err(start.error("the file is not plain text; save it as UTF-8"));
        }
        // Only comments can hold bytes outside ASCII.
        self.scan(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}'), start)
    }

    fn scan(&mut self, mut rest: &str, mut place: Place) -> Result<(), Error> {
        let mut conditions = Vec::<Condition>::new();
        let mut doc = Vec::new();
        while let Some(first) = rest.chars().next() {
            let active = conditions.iter().all(|condition| condition.holds);
            let line = &rest[..rest.find('\n').unwrap_or(rest.len())];
            let length = if first.is_whitespace() || first == '\\' {
                first.len_utf8()
            } else if let Some(comment) = rest.strip_prefix("/*") {
                let end =
                    comment.find("*/").ok_or_else(|| place.error("this comment never ends"))?;
                if let Some(text) = comment[..end].strip_prefix('*').filter(|_| active) {
                    doc = doc_lines(text);
                }
                end + 4
            } else if rest.starts_with("//") {
                line.len()
            } else if first == '#' {
                let directive = &line[..line.find("/*").or(line.find("//")).unwrap_or(line.len())];
                self.apply_directive(&directive[1..], &place, &mut conditions)?;
                directive.len()
            } else {
                let word = &line[..line.find(|c| !is_word(c)).unwrap_or(line.len())];
                // The dash of `name->` belongs to the arrow.
                let arrow = word.ends_with('-') && line[word.len()..].starts_with('>');
                let length = match word.len() {
                    0 => first.len_utf8(),
                    1 if arrow => 2,
                    length => length - usize::from(arrow),
                };
                if active {
                    let (text, doc) = (rest[..length].to_owned(), std::mem::take(&mut doc));
                    self.tokens.push(Token { text, doc, place: place.clone() });
                }
                length
            };
            place.line += rest[..length].matches('\n').count();
            rest = &rest[length..];
        }
        conditions
            .pop()
            .map_or(Ok(()), |open| Err(open.place.error("this condition has no #endif")))
    }

    fn apply_directive(
        &mut self,
        line: &str,
        place: &Place,
        open: &mut Vec<Condition>,
    ) -> Result<(), Error> {
        let line = line.trim();
        let (directive, argument) = line.split_at(line.find(|c| !is_word(c)).unwrap_or(line.len()));
        let argument = argument.trim();
        let name = argument.split_whitespace().next().unwrap_or_default();
        let unopened = || place.error(format_args!("#{directive} without #ifdef"));
        match directive {
            "ifdef" | "ifndef" => {
                let holds = self.defines.contains(name) == (directive == "ifdef");
                open.push(Condition { holds, place: place.clone() });
            }
            "if" if matches!(name, "0" | "1") => {
                open.push(Condition { holds: name == "1", place: place.clone() });
            }
            "else" => open.last_mut().ok_or_else(unopened)?.holds ^= true,
            "endif" => drop(open.pop().ok_or_else(unopened)?),
            "include" | "define" | "undef" if !open.iter().all(|condition| condition.holds) => {}
            "define" => drop(self.defines.insert(name.to_owned())),
            "undef" => drop(self.defines.remove(name)),
            // A C header only defines build options, which the generator's settings stand in for.
            "include" if argument.starts_with('<') && argument.ends_with(".h>") => {}
            "include" => self.include(argument.trim_matches(['"', '<', '>']), place)?,
            _ => return Err(place.error(format_args!("#{line} is not a directive that we know"))),
        }
        Ok(())
    }

    fn include(&mut self, name: &str, place: &Place) -> Result<(), Error> {
        let here = place.file.parent().unwrap_or(Path::new(""));
        // XORP keeps targets and interfaces in neighbouring directories.
        let nearby = [here.join("../interfaces")];
        let dirs =
            [here].into_iter().chain(self.include_dirs.iter().chain(&nearby).map(AsRef::as_ref));
        let found = dirs.map(|dir| dir.join(name)).find(|file| file.is_file());
        self.read(&found.ok_or_else(|| {
            place.error(format_args!("cannot find {name:?}; name its directory with -I"))
        })?)
    }
}

fn doc_lines(comment: &str) -> Vec<String> {
    let lines = comment.lines().map(|line| line.trim().trim_start_matches('*').trim());
    lines.collect::<Vec<_>>().join("\n").trim().lines().map(str::to_owned).collect()
}
