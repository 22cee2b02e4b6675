//! Paths into the configuration as they are typed: abbreviated, or not yet finished.

use std::sync::Arc;

use itertools::Itertools;
use rtrmgr_config::path::{self, Segment, Values};
use rtrmgr_config::template::{Allowed, Definition, DefinitionId, NodeKind};
use rtrmgr_config::tree::Node;
use rtrmgr_config::{Config, Diagnostics, Templates, Word, quote};

use crate::grammar::{Choice, unabbreviate};

/// The most configured names that help and completion list.
const LISTED_NAMES: usize = 1000;

/// Whether a path is about nodes that are there, or may make new ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CompletionScope {
    Existing,
    Any,
}

/// What the next word of a path must be.
enum Expected<'t> {
    Name(Vec<&'t Definition>),
    /// Of one of these typed variants.
    Value(Vec<&'t Definition>),
}

/// The place that a path starts from.
#[derive(Clone, Copy)]
pub(crate) struct Paths<'a> {
    pub templates: &'a Templates,
    pub config: &'a Config,
    pub base: &'a [Segment],
}

/// The values that a leaf is limited to.
fn allowed_values(leaf: &Definition) -> Vec<Choice> {
    if leaf.shape.value_type().is_some_and(rtrmgr_config::Type::is_boolean) {
        return ["true", "false"].map(|value| Choice::new(value, &leaf.short_help)).into();
    }
    let choice = |allowed: &Allowed| match allowed {
        Allowed::Value(value) => quote(value).to_string(),
        Allowed::Range(range) => format!("<{}..{}>", range.start(), range.end()),
    };
    leaf.own_constraints().map(|one| Choice::new(choice(&one.allowed), &one.help)).collect()
}

impl<'a> Paths<'a> {
    fn expected(self, path: &[Segment]) -> Expected<'a> {
        let templates = self.templates;
        let offered = |parent: &[Segment]| {
            let parent = parent.last().map_or(DefinitionId::ROOT, |segment| segment.definition);
            templates[parent]
                .children
                .iter()
                .map(|&id| &templates[id])
                .filter(|one| one.is_offered())
        };
        match path.split_last() {
            Some((last, above))
                if last.value.is_none() && templates[last.definition].shape != NodeKind::Group =>
            {
                let name = &templates[last.definition].name;
                Expected::Value(offered(above).filter(|one| one.name == name).collect())
            }
            _ => Expected::Name(offered(path).collect()),
        }
    }

    fn parse(self, words: &[Word<'_>], values: Values) -> anyhow::Result<Vec<Segment>> {
        Ok(path::parse(self.templates, self.base, words.iter().cloned(), values)?)
    }

    /// Reads a path in which names, and values out of a fixed set, may be cut short. A key never is.
    pub(crate) fn read(self, typed: &[Word<'_>], values: Values) -> anyhow::Result<Vec<Segment>> {
        Ok(self.read_with_warnings(typed, values)?.0)
    }

    /// Like [`Self::read`], but also says which values do not mean what they seem to.
    pub(crate) fn read_with_warnings(
        self,
        typed: &[Word<'_>],
        values: Values,
    ) -> anyhow::Result<(Vec<Segment>, Diagnostics)> {
        let mut words = Vec::new();
        for word in typed {
            // Words that are no path yet, such as a name and an operator, are left to the parser.
            let known = match self.parse(&words, Values::Optional).map(|path| self.expected(&path))
            {
                Ok(Expected::Name(children)) => {
                    children.iter().map(|one| one.name.to_string()).collect()
                }
                Ok(Expected::Value(variants)) => {
                    let leaves =
                        variants.iter().filter(|one| matches!(one.shape, NodeKind::Leaf(_)));
                    let choices = leaves.flat_map(|leaf| allowed_values(leaf));
                    choices.filter(Choice::is_word).map(|choice| choice.word).collect()
                }
                Err(_) => Vec::new(),
            };
            let whole = unabbreviate(word, known.iter().map(String::as_str))?;
            let text = whole.map_or(word.text.clone(), |whole| whole.to_owned().into());
            words.push(Word { text, ..word.clone() });
        }
        Ok(path::parse_with_warnings(self.templates, self.base, words, values)?)
    }

    /// What may follow `typed`, of the words that start with `begun`.
    pub(crate) fn choices(
        self,
        typed: &[Word<'_>],
        begun: &str,
        scope: CompletionScope,
    ) -> anyhow::Result<Vec<Choice>> {
        let path = self.read(typed, Values::Optional)?;
        let found = self.config.find(self.templates, &path);
        let (mut choices, is_whole) = match self.expected(&path) {
            Expected::Name(children) => {
                let is_there = |child: &Definition| {
                    let mut all =
                        found.iter().flat_map(|node| node.named(self.templates, &child.name));
                    all.any(|node| !node.is_defaulted())
                };
                let wanted = children
                    .into_iter()
                    .filter(|one| scope == CompletionScope::Any || is_there(one));
                let choices = wanted.map(|child| Choice::new(&*child.name, &child.short_help));
                (choices.sorted_by(|a, b| a.word.cmp(&b.word)).collect(), true)
            }
            Expected::Value(variants) => (self.values(&variants, &found, begun, scope), false),
        };
        if scope == CompletionScope::Existing || (is_whole && !typed.is_empty()) {
            choices.insert(0, Choice::enter());
        }
        Ok(choices.into_iter().unique_by(|choice| choice.word.clone()).collect())
    }

    fn values(
        self,
        variants: &[&Definition],
        found: &[&Arc<Node>],
        begun: &str,
        scope: CompletionScope,
    ) -> Vec<Choice> {
        let possible =
            variants.iter().filter(|_| scope == CompletionScope::Any).flat_map(|variant| {
                let mut choices = allowed_values(variant);
                if let Some(kind) = variant.shape.value_type().filter(|_| choices.is_empty()) {
                    let help = format!("{} ({})", variant.short_help, kind.expected());
                    choices.push(Choice::new(format!("<{}>", kind.name()), help));
                }
                choices
            });
        let is_key = |node: &&&Arc<Node>| {
            matches!(self.templates[node.definition()].shape, NodeKind::Instances(_))
        };
        let keys = found.iter().filter(is_key).filter(|node| node.value().starts_with(begun));
        let keys = keys.map(|node| {
            Choice::new(quote(node.value()).to_string(), "Configured already under this name")
        });
        possible.chain(keys.take(LISTED_NAMES)).collect()
    }
}
