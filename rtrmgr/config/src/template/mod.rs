//! The template tree: what can be configured, and by which calls.

pub mod action;
mod commands;
mod listing;
mod modules;
mod parser;
mod variable;

use std::ops::RangeInclusive;
use std::sync::Arc;

use compact_str::CompactString;

use crate::tree::Node;
use crate::{Diagnostics, Operator, Place, Type};
use action::Action;
pub use modules::{Hook, Module, ModuleId};
pub use variable::{Variable, VariableKind};

/// The name of [`Constraint`] in release 0.1.0.
#[deprecated(note = "use `Constraint`")]
pub type Allowance = Constraint;
/// The name of [`ActionKind`] in release 0.1.0.
#[deprecated(note = "use `ActionKind`")]
pub use ActionKind as Verb;
/// The name of [`NodeKind`] in release 0.1.0.
#[deprecated(note = "use `NodeKind`")]
pub use NodeKind as Shape;
/// The name of [`VariableKind`] in release 0.1.0.
#[deprecated(note = "use `VariableKind`")]
pub use VariableKind as Aspect;

/// An index into the template tree. Siblings are in the order of their definition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DefinitionId(u32);

impl DefinitionId {
    pub const ROOT: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeKind {
    /// `name { }`: it only holds other nodes, or means something by being there.
    Group,
    /// `name @: type { }`: there may be many, each with a key.
    Instances(Type),
    /// `name: type`: one value.
    Leaf(Type),
}

impl NodeKind {
    pub fn value_type(self) -> Option<Type> {
        match self {
            Self::Group => None,
            Self::Instances(kind) | Self::Leaf(kind) => Some(kind),
        }
    }
}

/// The commands that carry actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ActionKind {
    Create,
    Activate,
    Update,
    Set,
    Unset,
    Delete,
    Get,
    List,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    #[default]
    Entered,
    Numeric,
    Alphabetic,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Allowed {
    Value(String),
    Range(RangeInclusive<i128>),
}

/// One `%allow` or `%allow-range`. A variable must meet one of those that name it.
#[derive(Clone, Debug)]
pub struct Constraint {
    pub variable: Variable,
    pub allowed: Allowed,
    pub help: String,
}

/// Why a node cannot be used at all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ban {
    Deprecated(String),
    Unsupported(String),
}

/// What `%address` says of a node whose value is an IP address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AddressRole {
    /// The node gives the router this address.
    Assigned,
    /// The router must have this address for the node to work.
    Local,
}

/// Where in the template files something was written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub file: Arc<str>,
    pub place: Place,
}

impl Origin {
    fn error(&self, message: impl std::fmt::Display) -> crate::Diagnostic {
        crate::Diagnostic::new(self.place, message).in_file(&self.file)
    }
}

/// One node of the template tree. Siblings may share a name if their types differ.
#[derive(Debug)]
pub struct Definition {
    pub name: CompactString,
    pub shape: NodeKind,
    /// From the root's child down to this node.
    pub path: Vec<DefinitionId>,
    pub children: Vec<DefinitionId>,
    /// The leaf that stands in while none is configured.
    pub default: Option<Arc<Node>>,
    /// The module whose subtree this is in.
    pub module: Option<ModuleId>,
    pub short_help: String,
    pub long_help: String,
    pub mandatory: Vec<Variable>,
    pub allowances: Vec<Constraint>,
    /// Empty if only `:` is allowed.
    pub operators: Vec<Operator>,
    pub order: Order,
    pub ban: Option<Ban>,
    pub hidden: bool,
    /// With the reason, as are the next.
    pub read_only: Option<String>,
    pub permanent: Option<String>,
    /// Why the node is accepted although it has no effect.
    pub ignored: Option<String>,
    /// The module that has to run while the node is configured.
    pub(crate) needs: Option<String>,
    pub(crate) address: Option<AddressRole>,
    /// The types whose spelling a text takes, if it is a value of one of them.
    canonical: Vec<Type>,
    /// A text is put into lower case.
    ignores_case: bool,
    /// Texts, each with the one that it stands for.
    synonyms: Vec<(CompactString, CompactString)>,
    /// A verb may be there with no action, as in `%create:;`.
    commands: Vec<(ActionKind, Option<Action>)>,
    /// Written as `name @` with no type so far.
    untyped: bool,
}

impl Definition {
    /// Whether its value is kept from users who may only look, and out of logs. The name decides,
    /// so that this also holds with XORP's own templates.
    pub fn is_secret(&self) -> bool {
        self.shape == NodeKind::Leaf(Type::Txt)
            && ["password", "secret"].iter().any(|word| self.name.contains(word))
    }

    fn new(name: &str, shape: NodeKind, path: Vec<DefinitionId>) -> Self {
        Self {
            name: name.into(),
            shape,
            path,
            children: Vec::new(),
            default: None,
            module: None,
            short_help: String::new(),
            long_help: String::new(),
            mandatory: Vec::new(),
            allowances: Vec::new(),
            operators: Vec::new(),
            order: Order::default(),
            ban: None,
            hidden: false,
            read_only: None,
            permanent: None,
            needs: None,
            ignored: None,
            address: None,
            canonical: Vec::new(),
            ignores_case: false,
            synonyms: Vec::new(),
            commands: Vec::new(),
            untyped: false,
        }
    }

    pub fn has(&self, verb: ActionKind) -> bool {
        self.commands.iter().any(|command| command.0 == verb)
    }

    pub fn actions(&self, verb: ActionKind) -> impl Iterator<Item = &Action> {
        self.commands
            .iter()
            .filter(move |command| command.0 == verb)
            .filter_map(|command| command.1.as_ref())
    }

    /// Whether help and completion offer it.
    pub fn is_offered(&self) -> bool {
        !self.hidden && self.ban.is_none() && self.ignored.is_none()
    }

    /// Whether the order of its instances has a meaning. It has if their module is told of it.
    pub fn is_ordered(&self) -> bool {
        let is_position = |variable: &Variable| variable.aspect == VariableKind::Position;
        matches!(self.shape, NodeKind::Instances(_))
            && self.actions(ActionKind::Create).any(|action| action.reads(is_position))
    }

    /// The one spelling of a text that `%canonical` or `%synonym` applies to.
    pub(crate) fn respell(&self, text: CompactString) -> CompactString {
        let text = if self.ignores_case { text.to_ascii_lowercase() } else { text };
        let text = self.canonical.iter().find_map(|kind| kind.canonical(&text)).unwrap_or(text);
        let synonym = self.synonyms.iter().find(|synonym| synonym.0 == text);
        synonym.map_or(text, |synonym| synonym.1.clone())
    }

    pub fn default_value(&self) -> Option<&str> {
        self.default.as_ref().map(|node| node.value())
    }

    /// The constraints on the node's own value.
    pub fn own_constraints(&self) -> impl Iterator<Item = &Constraint> {
        self.allowances.iter().filter(|one| self.path.last() == Some(&one.variable.definition))
    }

    #[deprecated(note = "use `own_constraints`")]
    pub fn own_allowances(&self) -> impl Iterator<Item = &Constraint> {
        self.own_constraints()
    }
}

#[derive(Debug)]
pub struct Templates {
    definitions: Vec<Definition>,
    /// Each after those that it depends on.
    modules: Vec<Module>,
}

impl std::ops::Index<DefinitionId> for Templates {
    type Output = Definition;

    fn index(&self, id: DefinitionId) -> &Definition {
        &self.definitions[id.0 as usize]
    }
}

impl std::ops::IndexMut<DefinitionId> for Templates {
    fn index_mut(&mut self, id: DefinitionId) -> &mut Definition {
        &mut self.definitions[id.0 as usize]
    }
}

impl Templates {
    /// Reads template files, given by name and text, and checks their variables and dependencies.
    pub fn parse<'a>(
        files: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, Diagnostics> {
        let root = Definition::new("", NodeKind::Group, Vec::new());
        let mut templates = Self { definitions: vec![root], modules: Vec::new() };
        let mut commands = Vec::new();
        let mut errors = Diagnostics::default();
        for (name, text) in files {
            if let Err(error) = parser::parse(&mut templates, name, text, &mut commands) {
                errors.push(error.in_file(name));
            }
        }
        errors.or(())?;
        // A command may name a node that a later file defines.
        commands::apply(&mut templates, commands)?;
        Ok(templates)
    }

    pub fn built_in() -> Result<Self, Diagnostics> {
        Self::parse(crate::BUILT_IN_TEMPLATES.iter().copied())
    }

    /// The name of a secret setting that occurs in `text`.
    pub(crate) fn secret_named_in(&self, text: &str) -> Option<&str> {
        let secrets = self.definitions.iter().filter(|one| one.is_secret());
        secrets
            .map(|one| &*one.name)
            .filter(|name| text.contains(name))
            .max_by_key(|name| name.len())
    }

    /// The children of `parent` that have this name: one, or its typed variants.
    pub fn variants<'a>(
        &'a self,
        parent: DefinitionId,
        name: &'a str,
    ) -> impl Iterator<Item = DefinitionId> + Clone {
        self[parent].children.iter().copied().filter(move |&child| self[child].name == name)
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = DefinitionId> + use<> {
        (0..).take(self.definitions.len()).map(DefinitionId)
    }
}
