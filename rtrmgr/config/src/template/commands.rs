//! What each `%command` means.

use super::action::{Action, ActionParser};
use super::modules::{self, Hook, Module};
use super::parser::Command;
use super::{ActionKind, AddressRole, Allowed, Ban, Constraint, NodeKind, Order, Templates};
use crate::diagnostic::suggest;
use crate::{Diagnostics, Operator, Type};

const ACTION_KINDS: [(&str, ActionKind); 8] = [
    ("%create", ActionKind::Create),
    ("%activate", ActionKind::Activate),
    ("%update", ActionKind::Update),
    ("%set", ActionKind::Set),
    ("%unset", ActionKind::Unset),
    ("%delete", ActionKind::Delete),
    ("%get", ActionKind::Get),
    ("%list", ActionKind::List),
];

/// The other commands, each with how it is written.
const FORMS: [(&str, &str); 17] = [
    (
        "%modinfo",
        "provides NAME, depends NAME..., path \"PROGRAM\", default_targetname \"NAME\", check_option \"OPTION\", or a hook and its action",
    ),
    ("%mandatory", "$(VARIABLE), ..."),
    ("%allow", "$(VARIABLE) \"VALUE\" %help: \"TEXT\""),
    ("%allow-range", "$(VARIABLE) \"LOW\" \"HIGH\" %help: \"TEXT\""),
    ("%allow-operator", "\"OPERATOR\" ..."),
    ("%help", "short \"TEXT\" or long \"TEXT\""),
    ("%deprecated", "\"REASON\""),
    ("%unsupported", "\"REASON\""),
    ("%ignored", "\"REASON\""),
    ("%needs", "MODULE"),
    ("%canonical", "TYPE ... or lower-case"),
    ("%synonym", "\"VALUE\" \"OTHER SPELLING\" ..."),
    ("%address", "assigned or local"),
    ("%user-hidden", "\"REASON\""),
    ("%read-only", "\"REASON\""),
    ("%permanent", "\"REASON\""),
    ("%order", "unsorted, sorted-numeric or sorted-alphabetic"),
];

pub(super) fn apply(
    templates: &mut Templates,
    commands: Vec<Command<'_>>,
) -> Result<(), Diagnostics> {
    let mut errors = Diagnostics::default();
    let mut modules = Vec::new();
    for command in commands {
        if let Err(message) = apply_one(templates, &mut modules, &command) {
            errors.push(command.origin.error(message));
        }
    }
    errors.or(())?;
    modules::install(templates, modules)
}

fn action(
    templates: &Templates,
    command: &Command<'_>,
    kind: &str,
    text: &str,
) -> Result<Action, String> {
    let method = ActionParser { templates, node: command.node }.parse(kind, text)?;
    Ok(Action { method, origin: command.origin.clone() })
}

fn apply_one(
    templates: &mut Templates,
    modules: &mut Vec<Module>,
    command: &Command<'_>,
) -> Result<(), String> {
    let words = command.words.iter().filter(|word| word.quoted || word.text != ",");
    let words: Vec<&str> = words.map(|word| &*word.text).collect();
    let (node, name) = (command.node, command.name.as_str());
    if let Some(&(_, verb)) = ACTION_KINDS.iter().find(|verb| verb.0 == name) {
        let (pairs, []) = words.as_chunks() else {
            return Err(format!("expected {name}: xrl \"...\" or program \"...\""));
        };
        templates[node].commands.push((verb, None));
        for [kind, text] in pairs {
            let action = action(templates, command, kind, text)?;
            templates[node].commands.push((verb, Some(action)));
        }
        return Ok(());
    }
    let reason = || words.first().copied().unwrap_or_default().to_owned();
    match (name, &words[..]) {
        ("%modinfo", [_, ..]) => return modinfo(templates, modules, command, &words),
        ("%mandatory", [_, ..]) => {
            for word in words {
                let variable = templates.variable(node, word)?;
                templates[node].mandatory.push(variable);
            }
        }
        ("%allow" | "%allow-range", [variable, rest @ ..]) if !rest.is_empty() => {
            let variable = templates.variable(node, variable)?;
            let (values, help) = match rest {
                [values @ .., "%help:", help] | [values @ .., "%help", ":", help] => {
                    (values, *help)
                }
                _ => (rest, ""),
            };
            let kind = templates[variable.definition].shape.value_type();
            for allowed in allowed(name == "%allow-range", values, kind)? {
                templates[node].allowances.push(Constraint {
                    variable,
                    allowed,
                    help: help.to_owned(),
                });
            }
        }
        ("%allow-operator", [_, ..]) => {
            for word in words {
                templates[node].operators.push(
                    Operator::named(word).ok_or_else(|| format!("unknown operator {word:?}"))?,
                );
            }
        }
        ("%help", ["short", text]) => templates[node].short_help = (*text).into(),
        ("%help", ["long", text]) => templates[node].long_help = (*text).into(),
        ("%deprecated", [] | [_]) => templates[node].ban = Some(Ban::Deprecated(reason())),
        ("%unsupported", [] | [_]) => templates[node].ban = Some(Ban::Unsupported(reason())),
        ("%ignored", [_]) => templates[node].ignored = Some(reason()),
        ("%needs", [module]) => templates[node].needs = Some((*module).to_owned()),
        ("%canonical", ["lower-case"]) => templates[node].ignores_case = true,
        ("%canonical", [_, ..]) => {
            for word in words {
                let kind = Type::named(word).ok_or_else(|| format!("unknown type {word:?}"))?;
                templates[node].canonical.push(kind);
            }
        }
        ("%synonym", [value, others @ ..]) if !others.is_empty() => {
            let pairs = others.iter().map(|&other| (other.into(), (*value).into()));
            templates[node].synonyms.extend(pairs);
        }
        ("%address", ["assigned"]) => templates[node].address = Some(AddressRole::Assigned),
        ("%address", ["local"]) => templates[node].address = Some(AddressRole::Local),
        ("%user-hidden", [] | [_]) => templates[node].hidden = true,
        ("%read-only", _) if !matches!(templates[node].shape, NodeKind::Leaf(_)) => {
            return Err("only a leaf with a value can be read-only".to_owned());
        }
        ("%read-only", [] | [_]) => {
            (templates[node].read_only, templates[node].permanent) =
                (Some(reason()), Some(reason()));
        }
        ("%permanent", [] | [_]) => templates[node].permanent = Some(reason()),
        ("%order", ["unsorted"]) => templates[node].order = Order::Entered,
        ("%order", ["sorted-numeric"]) => templates[node].order = Order::Numeric,
        ("%order", ["sorted-alphabetic"]) => templates[node].order = Order::Alphabetic,
        _ => return Err(usage(name)),
    }
    Ok(())
}

fn usage(name: &str) -> String {
    if let Some((_, form)) = FORMS.iter().find(|form| form.0 == name) {
        return format!("expected {name}: {form}");
    }
    let known = ACTION_KINDS.iter().map(|verb| verb.0).chain(FORMS.iter().map(|form| form.0));
    format!("unknown command {name}; {}", suggest(name, known).unwrap_or_default())
}

fn allowed(is_range: bool, values: &[&str], kind: Option<Type>) -> Result<Vec<Allowed>, String> {
    if !is_range {
        let canonical =
            |value: &str| kind.and_then(|kind| kind.canonical(value)).unwrap_or(value.into());
        return Ok(values.iter().map(|value| Allowed::Value(canonical(value).into())).collect());
    }
    match values.iter().map(|value| value.parse().ok()).collect::<Vec<_>>()[..] {
        [Some(low), Some(high)] => {
            Ok(vec![Allowed::Range(i128::min(low, high)..=i128::max(low, high))])
        }
        _ => Err(usage("%allow-range")),
    }
}

fn modinfo(
    templates: &Templates,
    modules: &mut Vec<Module>,
    command: &Command<'_>,
    words: &[&str],
) -> Result<(), String> {
    if !modules.iter().any(|module| module.root == command.node) {
        modules.push(Module::new(command.node, command.origin.clone()));
    }
    let module =
        modules.iter_mut().find(|module| module.root == command.node).ok_or("no module")?;
    match words {
        ["provides", name] if module.name.is_empty() || module.name == *name => {
            module.name = (*name).into();
        }
        ["provides", _] => return Err(format!("this node already provides {}", module.name)),
        ["depends", names @ ..] if !names.is_empty() => {
            module.depends.extend(names.iter().map(|&name| name.to_owned()));
        }
        ["path", path] => module.path = Some((*path).to_owned()),
        ["check_option", option] => module.check_option = Some((*option).to_owned()),
        ["default_targetname", name] => module.target = Some((*name).to_owned()),
        [hook, kind, text] if let Some(hook) = Hook::named(hook) => {
            module.hooks.push((hook, action(templates, command, kind, text)?));
        }
        _ => return Err(usage("%modinfo")),
    }
    Ok(())
}
