//! Paths to nodes: `protocols static route 10.0.0.0/8 next-hop 192.0.2.1`. A statement in a file
//! and a command in the shell are both one of these.

use std::collections::VecDeque;
use std::fmt;
use std::net::IpAddr;

use compact_str::CompactString;
use ipnet::IpNet;

use crate::diagnostic::{quoted, suggest};
use crate::template::{Ban, DefinitionId, NodeKind};
use crate::{Diagnostic, Diagnostics, Operator, Place, Templates, Type, Word, quote};

/// One step down the tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub definition: DefinitionId,
    pub operator: Operator,
    /// A key or a leaf's value. Without one, the path means every instance, or the leaf as such.
    pub value: Option<CompactString>,
    /// Of the name.
    pub place: Place,
    pub value_place: Place,
}

/// Whether a path must give every value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Values {
    Required,
    /// The last may be left out, as when it names something to delete or show.
    Optional,
}

/// A path as it is typed, without the values of leaves.
pub fn display<'a>(templates: &'a Templates, path: &'a [Segment]) -> impl fmt::Display {
    fmt::from_fn(move |f| {
        for (index, segment) in path.iter().enumerate() {
            let definition = &templates[segment.definition];
            write!(f, "{}{}", if index > 0 { " " } else { "" }, definition.name)?;
            if let (NodeKind::Instances(_), Some(key)) = (definition.shape, &segment.value) {
                write!(f, " {}", quote(key))?;
            }
        }
        Ok(())
    })
}

/// Reads `words` as a path that goes on from `base`, and returns the whole.
pub fn parse<'a>(
    templates: &Templates,
    base: &[Segment],
    words: impl IntoIterator<Item = Word<'a>>,
    values: Values,
) -> Result<Vec<Segment>, Diagnostic> {
    Ok(parse_with_warnings(templates, base, words, values)?.0)
}

/// Like [`parse`], but also says which values do not mean what they seem to.
pub fn parse_with_warnings<'a>(
    templates: &Templates,
    base: &[Segment],
    words: impl IntoIterator<Item = Word<'a>>,
    values: Values,
) -> Result<(Vec<Segment>, Diagnostics), Diagnostic> {
    let (mut path, mut words) = (base.to_vec(), VecDeque::from_iter(words));
    let mut warnings = Diagnostics::default();
    while let Some(name) = words.pop_front() {
        let reader = Reader { templates, above: &path, values };
        path.push(reader.segment(name, &mut words, &mut warnings)?);
    }
    Ok((path, warnings))
}

/// Reads the segment that comes after `above`.
pub(crate) struct Reader<'a> {
    pub templates: &'a Templates,
    pub above: &'a [Segment],
    pub values: Values,
}

/// The length of the name that a word such as `metric:5` starts with.
pub(crate) fn name_length(word: &Word<'_>) -> usize {
    let end = word.text.find([':', '=', '<', '>', '!']).filter(|&at| at > 0 && !word.quoted);
    end.unwrap_or(word.text.len())
}

impl Reader<'_> {
    fn parent(&self) -> DefinitionId {
        self.above.last().map_or(DefinitionId::ROOT, |segment| segment.definition)
    }

    /// `"name" in "path"`.
    fn describe(&self, name: &str) -> String {
        match self.above {
            [] => quoted(name),
            above => format!("{} in \"{}\"", quoted(name), display(self.templates, above)),
        }
    }

    pub(crate) fn segment<'w>(
        &self,
        name: Word<'w>,
        words: &mut VecDeque<Word<'w>>,
        warnings: &mut Diagnostics,
    ) -> Result<Segment, Diagnostic> {
        let length = name_length(&name);
        let (name, attached) = name.split(length);
        let definition = self.look_up(&name)?;
        let place = name.place;
        let mut segment = Segment {
            definition,
            operator: Operator::ASSIGN,
            value: None,
            place,
            value_place: place,
        };
        let Some(kind) = self.templates[definition].shape.value_type() else {
            if attached.is_some()
                || words.front().is_some_and(|word| word.text.starts_with([':', '=']))
            {
                return Err(Diagnostic::new(
                    place,
                    format_args!("{} takes no value", self.describe(&name.text)),
                ));
            }
            return Ok(segment);
        };
        let operator =
            take_operator(attached, words, !self.templates[definition].operators.is_empty());
        segment.operator = operator.unwrap_or_default();
        let is_flag = kind.is_boolean()
            && operator.is_none()
            && matches!(self.templates[definition].shape, NodeKind::Leaf(_));
        match words.pop_front() {
            Some(word) => {
                self.choose_variant(&name.text, &word, &mut segment)?;
                if let Some(warning) = self.host_bits(&name.text, &word, &segment) {
                    warnings.warn(warning);
                }
            }
            None if self.values == Values::Optional => return Ok(segment),
            None if is_flag => segment.value = Some("true".into()),
            None => {
                let error = Diagnostic::new(
                    place,
                    format_args!("{} needs a value", self.describe(&name.text)),
                );
                return Err(error.help(self.expected(&name.text)));
            }
        }
        if self.values == Values::Required {
            self.check_operator(&name.text, &segment)?;
        }
        Ok(segment)
    }

    fn look_up(&self, name: &Word<'_>) -> Result<DefinitionId, Diagnostic> {
        let (templates, parent) = (self.templates, self.parent());
        let usable = templates
            .variants(parent, &name.text)
            .min_by_key(|&variant| templates[variant].ban.is_some());
        let (problem, help) = match usable.map(|found| (found, &templates[found].ban)) {
            Some((found, None)) => return Ok(found),
            Some((_, Some(Ban::Deprecated(reason)))) => ("is deprecated", reason),
            Some((_, Some(Ban::Unsupported(reason)))) => ("is not supported", reason),
            None => {
                let children = templates[parent].children.iter().map(|&child| &templates[child]);
                let help = suggest(
                    &name.text,
                    children.filter(|child| child.is_offered()).map(|child| &*child.name),
                );
                let help = help.or_else(|| {
                    Some("nothing can follow here; a value with spaces needs quotes".into())
                });
                let message = format!("unknown setting {}", self.describe(&name.text));
                return Err(Diagnostic { help, ..Diagnostic::new(name.place, message) });
            }
        };
        let help = Some(help.clone()).filter(|help| !help.is_empty());
        Err(Diagnostic {
            help,
            ..Diagnostic::new(name.place, format_args!("{} {problem}", self.describe(&name.text)))
        })
    }

    fn variants<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (DefinitionId, Type)> {
        let usable = self
            .templates
            .variants(self.parent(), name)
            .filter(|&one| self.templates[one].ban.is_none());
        usable.filter_map(|one| Some((one, self.templates[one].shape.value_type()?)))
    }

    fn expected(&self, name: &str) -> String {
        format!(
            "expected {}",
            self.variants(name).map(|(_, kind)| kind.expected()).collect::<Vec<_>>().join(", or ")
        )
    }

    /// The first variant that the value fits. Anything fits text, so that comes last.
    fn choose_variant(
        &self,
        name: &str,
        word: &Word<'_>,
        segment: &mut Segment,
    ) -> Result<(), Diagnostic> {
        let fits = |(variant, kind): (_, Type)| Some((variant, kind.canonical(&word.text)?));
        let found = self.variants(name).filter(|variant| variant.1 != Type::Txt).find_map(fits);
        let (definition, value) =
            found.or_else(|| self.variants(name).find_map(fits)).ok_or_else(|| {
                let message = format!(
                    "{} is not a valid value for {}",
                    quoted(&word.text),
                    self.describe(name)
                );
                Diagnostic::new(word.place, message).help(self.expected(name))
            })?;
        (segment.definition, segment.value, segment.value_place) =
            (definition, Some(self.templates[definition].respell(value)), word.place);
        Ok(())
    }

    /// Warns of a prefix whose address has lost bits to its length.
    fn host_bits(&self, name: &str, typed: &Word<'_>, segment: &Segment) -> Option<Diagnostic> {
        let kind = self.templates[segment.definition].shape.value_type()?;
        let meant = segment.value.as_ref().filter(|&meant| *meant != typed.text)?;
        let address = |prefix: &str| prefix.split_once('/')?.0.parse::<IpAddr>().ok();
        let host =
            address(&typed.text).filter(|_| matches!(kind, Type::Ipv4Net | Type::Ipv6Net))?;
        (Some(host) != address(meant)).then(|| {
            let message = format!(
                "{} has bits set beyond its length, so it means {meant} for {}",
                quoted(&typed.text),
                self.describe(name)
            );
            let help = format!("write {meant}, or {} for that one address", IpNet::from(host));
            Diagnostic::new(typed.place, message).help(help)
        })
    }

    fn check_operator(&self, name: &str, segment: &Segment) -> Result<(), Diagnostic> {
        let allowed = match &self.templates[segment.definition].operators[..] {
            [] => &[Operator::ASSIGN],
            allowed => allowed,
        };
        if allowed.contains(&segment.operator) {
            return Ok(());
        }
        let message =
            format!("{} does not take the operator \"{}\"", self.describe(name), segment.operator);
        let allowed: Vec<&str> = allowed.iter().map(|operator| operator.as_str()).collect();
        Err(Diagnostic::new(segment.place, message)
            .help(format_args!("it takes: {}", allowed.join(" "))))
    }
}

/// Takes the operator between a name and its value, to either of which it may be `attached`.
fn take_operator<'w>(
    attached: Option<Word<'w>>,
    words: &mut VecDeque<Word<'w>>,
    has_operators: bool,
) -> Option<Operator> {
    let follows_name = attached.is_some();
    if let Some(attached) = attached {
        words.push_front(attached);
    }
    let next = words.front().filter(|word| !word.quoted)?;
    let text = &*next.text;
    let (operator, length) = match Operator::named(text) {
        // By itself, `add` or `-` is a value.
        Some(operator)
            if operator == Operator::ASSIGN
                || words.len() > 1 && (has_operators || !text.starts_with(char::is_alphabetic)) =>
        {
            (operator, text.len())
        }
        _ if follows_name => Operator::leading(text)?,
        // An IPv6 address may start with two colons.
        _ if text.starts_with("::") && !text.starts_with(":::") => return None,
        _ => Operator::leading(text).filter(|_| text.starts_with([':', '=', '<', '>', '!']))?,
    };
    if let (_, Some(value)) = words.pop_front()?.split(length) {
        words.push_front(value);
    }
    Some(operator)
}
