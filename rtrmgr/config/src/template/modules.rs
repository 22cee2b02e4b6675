//! Modules: the subtrees that one process serves, and the order in which they start.

use super::action::Action;
use super::{Ban, DefinitionId, NodeKind, Origin, Templates};
use crate::Diagnostics;

/// A module's place in the order of starting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ModuleId(usize);

/// The actions that `%modinfo` gives a module.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    StartCommit,
    EndCommit,
    /// Takes back the transaction that the start of the commit opened, whether it was ended or not.
    UndoCommit,
    /// Runs in every commit, once all modules have had their changes, and again after an undoing.
    /// It is for what one module's nodes say about another's.
    FinishCommit,
    Status,
    Startup,
    /// Runs once the commit that started the module has configured every module.
    AfterStartup,
    /// Tells the module that the whole router is stopping, before any module is stopped.
    BeforeShutdown,
    Shutdown,
}

impl Hook {
    pub(super) fn named(name: &str) -> Option<Self> {
        Some(match name {
            "start_commit" => Self::StartCommit,
            "end_commit" => Self::EndCommit,
            "undo_commit" => Self::UndoCommit,
            "finish_commit" => Self::FinishCommit,
            "status_method" => Self::Status,
            "startup_method" => Self::Startup,
            "after_startup" => Self::AfterStartup,
            "before_shutdown" => Self::BeforeShutdown,
            "shutdown_method" => Self::Shutdown,
            _ => return None,
        })
    }
}

#[derive(Debug)]
pub struct Module {
    pub name: String,
    pub root: DefinitionId,
    pub depends: Vec<String>,
    /// Modules with the same program share one process.
    pub path: Option<String>,
    pub target: Option<String>,
    /// The option with which its program validates the XRLs on its standard input.
    pub check_option: Option<String>,
    pub(super) hooks: Vec<(Hook, Action)>,
    origin: Origin,
}

impl Module {
    pub(super) fn new(root: DefinitionId, origin: Origin) -> Self {
        Self {
            name: String::new(),
            root,
            depends: Vec::new(),
            path: None,
            target: None,
            check_option: None,
            hooks: Vec::new(),
            origin,
        }
    }

    pub fn hook(&self, wanted: Hook) -> Option<&Action> {
        self.hooks.iter().rev().find(|(hook, _)| *hook == wanted).map(|(_, action)| action)
    }
}

impl std::ops::Index<ModuleId> for Templates {
    type Output = Module;

    fn index(&self, id: ModuleId) -> &Module {
        &self.modules[id.0]
    }
}

impl Templates {
    /// Each after those that it depends on.
    pub fn modules(&self) -> impl DoubleEndedIterator<Item = ModuleId> + use<> {
        (0..self.modules.len()).map(ModuleId)
    }

    pub fn module_named(&self, name: &str) -> Option<ModuleId> {
        self.modules().find(|&id| self[id].name == name)
    }

    /// The modules that `id` depends on directly.
    pub fn dependencies(&self, id: ModuleId) -> impl Iterator<Item = ModuleId> {
        self[id].depends.iter().filter_map(|name| self.module_named(name))
    }
}

/// Checks the modules, sorts them, and gives each its subtree.
pub(super) fn install(
    templates: &mut Templates,
    mut waiting: Vec<Module>,
) -> Result<(), Diagnostics> {
    check(templates, &waiting)?;
    while !waiting.is_empty() {
        let is_ready = |module: &Module| {
            module.depends.iter().all(|name| templates.module_named(name).is_some())
        };
        let Some(ready) = waiting.iter().position(is_ready) else { return Err(cycle(&waiting)) };
        templates.modules.push(waiting.remove(ready));
    }
    for id in templates.ids() {
        let mut roots = templates[id].path.iter().rev();
        let module = roots
            .find_map(|&root| templates.modules().find(|&module| templates[module].root == root));
        templates[id].module = module;
        // A module's own template file has been added beside the one that says there is none.
        if module.is_some_and(|module| templates[module].root == id) {
            templates[id].ban.take_if(|ban| matches!(ban, Ban::Unsupported(_)));
        }
    }
    Ok(())
}

fn check(templates: &Templates, modules: &[Module]) -> Result<(), Diagnostics> {
    let mut errors = Diagnostics::default();
    for (index, module) in modules.iter().enumerate() {
        let mut error = |message: String| errors.push(module.origin.error(message));
        let name = &module.name;
        let path = &templates[module.root].path;
        if name.is_empty() {
            error("this module lacks \"%modinfo: provides NAME\"".to_owned());
        } else if modules[..index].iter().any(|other| other.name == *name) {
            error(format!("two nodes provide the module {name}"));
        }
        let has_instances =
            |&step: &DefinitionId| matches!(templates[step].shape, NodeKind::Instances(_));
        if path.split_last().is_none_or(|(_, above)| above.iter().any(has_instances)) {
            error(format!("the module {name} must be below a node of which there is only one"));
        }
        for missing in module
            .depends
            .iter()
            .filter(|&wanted| modules.iter().all(|other| other.name != *wanted))
        {
            error(format!("the module {name} depends on {missing}, which no template provides"));
        }
    }
    errors.or(())
}

/// Each of the `waiting` modules depends on another of them, so following that leads in a circle.
fn cycle(waiting: &[Module]) -> Diagnostics {
    let mut trail = vec![&waiting[0]];
    while let Some(next) =
        waiting.iter().find(|other| trail[trail.len() - 1].depends.contains(&other.name))
    {
        if let Some(start) = trail.iter().position(|seen| seen.name == next.name) {
            trail.drain(..start);
            trail.push(next);
            break;
        }
        trail.push(next);
    }
    let names: Vec<&str> = trail.iter().map(|module| module.name.as_str()).collect();
    trail[0]
        .origin
        .error(format_args!("modules depend on each other in a cycle: {}", names.join(" -> ")))
        .into()
}
