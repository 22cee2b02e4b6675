//! Sets and maps, and their elements.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::expression::Verdict;
use super::{Attributes, TableName};

type Bytes = SmallVec<[u8; 16]>;

/// An element, ordered as the kernel orders the ends of intervals.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ElementKey {
    /// It is empty in the element that catches all other keys.
    key: Bytes,
    /// It is false in an element that only marks the first key behind an interval.
    is_member: bool,
    /// The last key, if the element is a whole interval or a concatenation of intervals.
    key_end: Option<Box<[u8]>>,
}

/// What a lookup that finds an element does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Element {
    Member,
    Verdict(Verdict),
    /// It has a statement other than a counter, such as a limit.
    Statement,
}

pub(super) type Elements = Vec<(ElementKey, Element)>;

/// Reads a message about elements. Returns them with the names of their table and their set.
pub(super) fn parse_elements(payload: &[u8]) -> Option<(TableName, String, Elements)> {
    let (table, fields) = Attributes::of_message(payload)?;
    Some((table, fields.text(2)?, fields.list(3).map(parse_element).collect()))
}

fn parse_element(fields: Attributes<'_>) -> (ElementKey, Element) {
    const INTERVAL_END: u32 = 1;
    let key = ElementKey {
        key: fields.value(1).unwrap_or_default().into(),
        is_member: fields.u32(3).unwrap_or_default() & INTERVAL_END == 0,
        key_end: fields.value(10).map(Into::into),
    };
    let mut statements = fields.nested(7).into_iter().chain(fields.list(11));
    if statements.any(|statement| statement.text(1).as_deref() != Some("counter")) {
        return (key, Element::Statement);
    }
    (key, fields.nested(2).and_then(Verdict::parse).map_or(Element::Member, Element::Verdict))
}

pub(crate) struct Set {
    /// No other set of its table has had it.
    pub handle: u64,
    pub key_bytes: usize,
    flags: u32,
    /// It changes whenever the elements do, and no other set has had it. It is 0 until they are read.
    pub version: u64,
    elements: BTreeMap<ElementKey, Element>,
    /// How many members there are of each kind.
    kinds: BTreeMap<Element, usize>,
}

impl Set {
    /// Returns the set, without elements, and the names of its table and itself.
    pub(super) fn parse(payload: &[u8]) -> Option<(TableName, String, Self)> {
        let (table, fields) = Attributes::of_message(payload)?;
        let set = Self {
            handle: fields.u64(16)?,
            key_bytes: fields.u32(5)? as usize,
            flags: fields.u32(3).unwrap_or_default(),
            version: 0,
            elements: BTreeMap::new(),
            kinds: BTreeMap::new(),
        };
        Some((table, fields.text(2)?, set))
    }

    /// Whether it is written in a rule, so that its elements never change.
    pub(crate) fn is_anonymous(&self) -> bool {
        self.flags & 0x1 != 0
    }

    pub(crate) fn has_intervals(&self) -> bool {
        self.flags & 0x4 != 0
    }

    /// Whether its elements may expire, which the kernel does not announce.
    pub(crate) fn has_timeouts(&self) -> bool {
        self.flags & 0x10 != 0
    }

    pub(super) fn insert(&mut self, key: ElementKey, element: Element) {
        self.remove(&key);
        if key.is_member {
            *self.kinds.entry(element.clone()).or_default() += 1;
        }
        self.elements.insert(key, element);
    }

    pub(super) fn remove(&mut self, key: &ElementKey) {
        if let Some(old) = self.elements.remove(key).filter(|_| key.is_member) {
            self.kinds.entry(old).and_modify(|count| *count -= 1);
            self.kinds.retain(|_, count| *count > 0);
        }
    }

    pub(super) fn clear(&mut self) {
        (self.elements, self.kinds) = Default::default();
    }

    pub(super) fn len(&self) -> usize {
        self.elements.len()
    }

    /// The different things that its members do.
    pub(crate) fn kinds(&self) -> impl Iterator<Item = &Element> {
        self.kinds.keys()
    }

    /// The element for the keys that have no other.
    pub(crate) fn catch_all(&self) -> Option<&Element> {
        let (first, element) = self.elements.first_key_value()?;
        first.key.is_empty().then_some(element)
    }

    /// The first and the last key of each member. In a concatenation they bound each field by itself.
    pub(crate) fn intervals(&self) -> impl Iterator<Item = (&[u8], Bytes, &Element)> {
        let mut all = self.elements.iter().filter(|(one, _)| !one.key.is_empty()).peekable();
        std::iter::from_fn(move || {
            let (one, element) = all.find(|(one, _)| one.is_member)?;
            let is_concatenation = self.flags & 0x80 != 0;
            let last = match (&one.key_end, all.peek()) {
                (Some(last), _) => last[..].into(),
                (None, _) if is_concatenation || !self.has_intervals() => one.key.clone(),
                (None, Some((next, _))) => key_before(next.key.clone()),
                (None, None) => SmallVec::from_elem(u8::MAX, one.key.len()),
            };
            Some((&one.key[..], last, element))
        })
    }
}

fn key_before(mut key: Bytes) -> Bytes {
    for byte in key.iter_mut().rev() {
        *byte = byte.wrapping_sub(1);
        if *byte != u8::MAX {
            break;
        }
    }
    key
}
