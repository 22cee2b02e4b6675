//! The syntax of configuration files: statements, which are paths, and blocks.

use std::collections::VecDeque;

use crate::lexer::{Lexer, Token};
use crate::limits::NESTING;
use crate::path::{Reader, Segment, Values, name_length};
use crate::template::{DefinitionId, NodeKind};
use crate::{Diagnostic, Diagnostics, Place, Templates, Type, Word};

/// What is written before a node's name.
#[derive(Default)]
pub(crate) struct Tags {
    /// From `inactive:` or `active:`.
    pub inactive: Option<bool>,
    /// An empty one removes the node's annotation.
    pub annotation: Option<String>,
}

/// Follows the parser down and up the tree.
pub(crate) trait Visitor {
    /// The parser has gone down to the last segment of `path`.
    fn enter(&mut self, path: &[Segment], tags: Tags);
    /// It is about to go back up from there.
    fn leave(&mut self, path: &[Segment]);
}

/// An open `{`.
struct Block {
    place: Place,
    /// The length of the path within it, or nothing if its statement was wrong.
    depth: Option<usize>,
}

struct Parser<'a, V> {
    templates: &'a Templates,
    text: &'a str,
    values: Values,
    visitor: &'a mut V,
    errors: Diagnostics,
    warnings: &'a mut Diagnostics,
    blocks: Vec<Block>,
    /// To the end of the last statement, whose block may open on a later line.
    path: Vec<Segment>,
    /// Whether the last statement was right, until a block has taken it.
    last_statement: Option<bool>,
}

/// Shows `visitor` every statement that is right, and returns the errors of the others.
pub(crate) fn parse(
    templates: &Templates,
    text: &str,
    values: Values,
    visitor: &mut impl Visitor,
    warnings: &mut Diagnostics,
) -> Diagnostics {
    let (errors, blocks, path, last_statement) = Default::default();
    let mut parser =
        Parser { templates, text, values, visitor, errors, warnings, blocks, path, last_statement };
    let mut lexer = Lexer::new(text, |_| false);
    if let Err(fatal) = parser.run(&mut lexer) {
        parser.errors.push(fatal);
    }
    parser.rise_to(0);
    parser.report_long_strings(&lexer.long_strings);
    parser.errors
}

impl<V: Visitor> Parser<'_, V> {
    fn run(&mut self, lexer: &mut Lexer<'_>) -> Result<(), Diagnostic> {
        /// More than any path has.
        const WORDS: usize = 1024;
        let (mut words, mut annotation) = (VecDeque::new(), None);
        while !self.errors.is_full() {
            let token = match lexer.next()? {
                Token::Word(word) if words.len() >= WORDS => {
                    return Err(Diagnostic::new(word.place, "this line has too many words"));
                }
                Token::Word(word) => {
                    if words.is_empty() {
                        annotation = lexer.annotation.take();
                    }
                    words.push_back(word);
                    continue;
                }
                token => token,
            };
            if !words.is_empty() || matches!(token, Token::Close(_)) {
                // An annotation that stands before no statement is an ordinary comment.
                lexer.annotation = None;
            }
            if !words.is_empty() {
                self.statement(&mut words, annotation.take());
                words.clear();
            }
            match token {
                Token::Open(place) => self.open(place)?,
                Token::Close(place) => {
                    self.last_statement = None;
                    self.blocks
                        .pop()
                        .ok_or_else(|| Diagnostic::new(place, "this \"}\" closes nothing"))?;
                }
                Token::End(_) => {
                    let unclosed = |block: &Block| {
                        Diagnostic::new(block.place, "this \"{\" is never closed")
                            .help("is the file cut short?")
                    };
                    return self.blocks.last().map_or(Ok(()), |block| Err(unclosed(block)));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// A string of several lines may have swallowed statements, and be the cause of errors below it.
    fn report_long_strings(&mut self, strings: &[(Place, u32)]) {
        let describe = |&(start, last_line): &(Place, u32)| {
            Diagnostic::new(start, format_args!("this string runs on to line {last_line}"))
                .help("is its closing quote missing?")
        };
        let first_error = self.errors.0.iter().map(|error| error.place).min();
        let cause = strings.iter().rfind(|string| Some(string.0) <= first_error);
        self.errors.0.splice(..0, cause.map(describe));
        for string in strings {
            self.warnings.warn(describe(string));
        }
    }

    fn open(&mut self, place: Place) -> Result<(), Diagnostic> {
        if self.blocks.len() >= NESTING {
            return Err(Diagnostic::new(
                place,
                format_args!("blocks are nested more than {NESTING} deep"),
            ));
        }
        if self.last_statement.is_none() {
            self.errors.push(Diagnostic::new(place, "this block has no name"));
        }
        let depth = self.last_statement.take().filter(|&right| right).map(|_| self.path.len());
        self.blocks.push(Block { place, depth });
        Ok(())
    }

    fn rise_to(&mut self, depth: usize) {
        while self.path.len() > depth {
            self.visitor.leave(&self.path);
            self.path.pop();
        }
    }

    fn statement(&mut self, words: &mut VecDeque<Word<'_>>, annotation: Option<String>) {
        self.last_statement = Some(false);
        let Some(depth) = self.blocks.last().map_or(Some(0), |block| block.depth) else { return };
        self.rise_to(depth);
        let mut tags = Tags { inactive: None, annotation };
        while let Some(name) = words.pop_front() {
            if !name.quoted && matches!(&*name.text, "inactive:" | "active:") && self.is_tag(&name)
            {
                if words.is_empty() {
                    let message = format!("{:?} must be followed by a statement", name.text);
                    return self.errors.push(Diagnostic::new(name.place, message));
                }
                tags.inactive = Some(name.text == "inactive:");
                continue;
            }
            if self.path.len() > depth && self.is_next_leaf(&name) {
                self.rise_to(self.path.len() - 1);
            }
            let reader =
                Reader { templates: self.templates, above: &self.path, values: self.values };
            match reader.segment(name, words, self.warnings) {
                Ok(segment) => self.path.push(segment),
                Err(error) => return self.errors.push(self.without_secrets(error)),
            }
            self.visitor.enter(&self.path, std::mem::take(&mut tags));
        }
        self.last_statement = Some(true);
    }

    /// A template may have a leaf of its own that is called `active` or `inactive`.
    fn is_tag(&self, word: &Word<'_>) -> bool {
        let parent = self.path.last().map_or(DefinitionId::ROOT, |segment| segment.definition);
        let is_child = self.templates.variants(parent, word.text.trim_end_matches(':')).next();
        is_child.is_none() && !self.is_next_leaf(word)
    }

    /// Errors are logged, and a password whose quotes are wrong reads as further words of its line.
    fn without_secrets(&self, error: Diagnostic) -> Diagnostic {
        let [line, column] = [error.place.line, error.place.column].map(|at| at.saturating_sub(1));
        let line = self.text.split('\n').nth(line as usize).unwrap_or_default();
        let before: String = line.chars().take(column as usize).collect();
        let Some(name) = self.templates.secret_named_in(&before) else { return error };
        let message = format!("this is wrong, and is not shown because it follows \"{name}\"");
        Diagnostic::new(error.place, message)
            .help("put the value in quotes, and look for a missing quote above")
    }

    /// Whether `word` starts a further statement on the line of a leaf.
    fn is_next_leaf(&self, word: &Word<'_>) -> bool {
        let [.., parent, leaf] = &self.path[..] else { return false };
        let (name, rest) = word.text.split_at(name_length(word));
        let is_child_of =
            |segment: &Segment| self.templates.variants(segment.definition, name).next().is_some();
        // After text, a word without a colon is more likely to be text that lacks its quotes.
        let may_follow = matches!(self.templates[leaf.definition].shape, NodeKind::Leaf(kind) if kind != Type::Txt || !rest.is_empty());
        may_follow && is_child_of(parent) && !is_child_of(leaf)
    }
}
