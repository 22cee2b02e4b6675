//! The syntax of template files. Nodes are defined at once; commands are only collected.

use std::sync::Arc;

use super::{Definition, DefinitionId, NodeKind, Origin, Templates};
use crate::diagnostic::{quoted, suggest};
use crate::lexer::{Lexer, Token};
use crate::limits::NESTING;
use crate::tree::Node;
use crate::{Diagnostic, Place, Type, Word};

/// `%name: words;`
pub(super) struct Command<'a> {
    pub node: DefinitionId,
    pub name: String,
    pub words: Vec<Word<'a>>,
    pub origin: Origin,
}

pub(super) fn parse<'a>(
    templates: &mut Templates,
    file: &str,
    text: &'a str,
    commands: &mut Vec<Command<'a>>,
) -> Result<(), Diagnostic> {
    let file: Arc<str> = file.into();
    let mut lexer = Lexer::new(text, |c| matches!(c, ',' | '='));
    let mut open = Vec::<(DefinitionId, Place)>::new();
    let mut words = Vec::<Word<'a>>::new();
    loop {
        let node = open.last().map_or(DefinitionId::ROOT, |block| block.0);
        match (lexer.next()?, words.first()) {
            (Token::Word(word), _) => words.push(word),
            (Token::NewLine, _) | (Token::Semicolon(_), None) => {}
            (Token::Semicolon(_), Some(first)) if first.text.starts_with('%') => {
                let origin = Origin { file: Arc::clone(&file), place: first.place };
                let mut words = split_colons(std::mem::take(&mut words), true).into_iter();
                match (words.next(), words.next()) {
                    (Some(name), Some(colon)) if colon.text == ":" => {
                        commands.push(Command {
                            node,
                            name: name.text.into(),
                            words: words.collect(),
                            origin,
                        });
                    }
                    _ => {
                        return Err(Diagnostic::new(
                            origin.place,
                            "expected \":\" after the command",
                        ));
                    }
                }
            }
            (Token::Semicolon(_), Some(_)) => {
                define(templates, node, std::mem::take(&mut words))?;
            }
            (Token::Open(place), Some(_)) => {
                open.push((define(templates, node, std::mem::take(&mut words))?, place));
            }
            (Token::Open(place), None) => {
                return Err(Diagnostic::new(place, "this block has no name"));
            }
            (_, Some(first)) => {
                return Err(Diagnostic::new(first.place, "this statement lacks its \";\""));
            }
            (Token::Close(place), None) => {
                open.pop().ok_or_else(|| Diagnostic::new(place, "this \"}\" closes nothing"))?;
            }
            (Token::End(_), None) => {
                return open.pop().map_or(Ok(()), |(_, place)| {
                    Err(Diagnostic::new(place, "this block is never closed"))
                });
            }
        }
    }
}

/// Makes colons words of their own, except in a default value or, in a command, in its arguments.
fn split_colons(words: Vec<Word<'_>>, is_command: bool) -> Vec<Word<'_>> {
    let mut split = Vec::<Word<'_>>::new();
    for word in words {
        let mut rest = Some(word);
        while let Some(word) = rest.take() {
            let is_default = split.last().is_some_and(|last| last.text == "=");
            let is_argument = is_command && split.len() >= 2;
            let length = match word.text.find(':') {
                _ if word.quoted || is_default || is_argument => usize::MAX,
                found => found.map_or(usize::MAX, |at| at.max(1)),
            };
            let (head, tail) = word.split(length);
            split.push(head);
            rest = tail;
        }
    }
    split
}

/// Defines, or finds again, each node of `name [@] [: type] [= default] ...`. Returns the last.
fn define(
    templates: &mut Templates,
    mut node: DefinitionId,
    words: Vec<Word<'_>>,
) -> Result<DefinitionId, Diagnostic> {
    let mut words = split_colons(words, false).into_iter().peekable();
    while let Some(name) = words.next() {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
        if name.quoted || !name.text.chars().all(is_plain) {
            return Err(Diagnostic::new(
                name.place,
                format_args!("expected a name, found {}", quoted(&name.text)),
            ));
        }
        let many = words.next_if(|word| word.text == "@").is_some();
        let mut after = |mark: &str| {
            let mark = words.next_if(|word| word.text == mark && !word.quoted)?;
            Some(
                words
                    .next()
                    .ok_or_else(|| Diagnostic::new(mark.place, "something is missing after this")),
            )
        };
        let kind = after(":").transpose()?.map(|word| type_named(&word)).transpose()?;
        let default = after("=").transpose()?;
        node = find_or_add(templates, node, &name, many, kind)?;
        match (templates[node].shape, default) {
            (NodeKind::Leaf(kind), Some(word)) => {
                let value = kind.canonical(&word.text).ok_or_else(|| {
                    Diagnostic::new(
                        word.place,
                        format_args!("the default must be {}", kind.expected()),
                    )
                })?;
                templates[node].default = Some(Arc::new(Node::defaulted(node, value)));
            }
            (_, Some(word)) => {
                return Err(Diagnostic::new(
                    word.place,
                    "only a leaf with a type can have a default",
                ));
            }
            (NodeKind::Leaf(Type::Toggle), None) if templates[node].default.is_none() => {
                return Err(
                    Diagnostic::new(name.place, "a toggle needs a default").help("add \"= false\"")
                );
            }
            _ => {}
        }
    }
    Ok(node)
}

fn type_named(word: &Word<'_>) -> Result<Type, Diagnostic> {
    Type::named(&word.text).ok_or_else(|| Diagnostic {
        help: suggest(&word.text, Type::ALL.iter().map(|kind| kind.name())),
        ..Diagnostic::new(word.place, format_args!("unknown type {}", quoted(&word.text)))
    })
}

fn find_or_add(
    templates: &mut Templates,
    parent: DefinitionId,
    name: &Word<'_>,
    many: bool,
    kind: Option<Type>,
) -> Result<DefinitionId, Diagnostic> {
    let shape = match kind {
        _ if many => NodeKind::Instances(kind.unwrap_or(Type::Txt)),
        Some(kind) => NodeKind::Leaf(kind),
        None => NodeKind::Group,
    };
    let error = |message: &str| {
        Err(Diagnostic::new(name.place, format_args!("{} {message}", quoted(&name.text))))
    };
    let known: Vec<_> = templates.variants(parent, &name.text).collect();
    if known.iter().any(|&other| matches!(templates[other].shape, NodeKind::Instances(_)) != many) {
        return error("is defined both with and without \"@\"");
    }
    match known[..] {
        _ if let Some(&same) =
            known.iter().find(|&&other| kind.is_some() && templates[other].shape == shape) =>
        {
            templates[same].untyped = false;
            return Ok(same);
        }
        [only] if kind.is_none() => return Ok(only),
        // Commands for a node may come before its type.
        [only] if templates[only].untyped => {
            (templates[only].shape, templates[only].untyped) = (shape, false);
            return Ok(only);
        }
        [_, _, ..] if kind.is_none() => return error("has several types; say which is meant"),
        _ if templates[parent].path.len() >= NESTING => return error("is nested too deeply"),
        _ => {}
    }
    let Ok(id) = templates.definitions.len().try_into().map(DefinitionId) else {
        return error("is one node too many");
    };
    let path = templates[parent].path.iter().copied().chain([id]).collect();
    templates
        .definitions
        .push(Definition { untyped: kind.is_none(), ..Definition::new(&name.text, shape, path) });
    templates[parent].children.push(id);
    Ok(id)
}
