//! The templates' rules for a configuration: `%mandatory`, `%allow` and `%read-only`.

use std::sync::Arc;

use super::edit::unchecked_children;
use super::{Config, Node};
use crate::diagnostic::{quoted, suggest};
use crate::scope::{ReturnedValues, Scope};
use crate::template::{Allowed, Constraint, Variable};
use crate::{Diagnostic, Diagnostics, Place, Templates};

pub(super) fn refusal(place: Place, message: &str, reason: &str) -> Diagnostic {
    Diagnostic {
        help: (!reason.is_empty()).then(|| reason.to_owned()),
        ..Diagnostic::new(place, message)
    }
}

/// Checks the active nodes that have changed. Unless `complete`, a missing node is no error.
pub(super) fn check(
    templates: &Templates,
    config: &mut Config,
    complete: bool,
    errors: &mut Diagnostics,
) {
    Checker { templates, complete, errors }.node(&Scope::root(&config.active(templates)));
    if errors.0.is_empty() {
        mark(&mut config.root);
    }
}

fn mark(node: &mut Arc<Node>) {
    let node = Arc::make_mut(node);
    node.checked = true;
    unchecked_children(node).filter(|child| !child.inactive).for_each(mark);
}

struct Checker<'a> {
    templates: &'a Templates,
    complete: bool,
    errors: &'a mut Diagnostics,
}

impl Checker<'_> {
    fn node(&mut self, scope: &Scope) {
        let (templates, node) = (self.templates, scope.node());
        let definition = &templates[node.definition];
        let value_of = |variable| scope.read(templates, variable, &ReturnedValues::default()).ok();
        for &variable in definition.mandatory.iter().filter(|_| self.complete) {
            if value_of(variable).is_none() && !scope.has(templates, variable.definition) {
                let missing = &templates[variable.definition].name;
                self.errors.push(Diagnostic::new(
                    node.place,
                    format_args!("\"{}\" needs \"{missing}\"", scope.path(templates)),
                ));
            }
        }
        for (index, Constraint { variable, .. }) in definition.allowances.iter().enumerate() {
            let is_first =
                definition.allowances[..index].iter().all(|earlier| earlier.variable != *variable);
            if let Some(value) = value_of(*variable).filter(|_| is_first) {
                self.allowed(scope, *variable, &value);
            }
        }
        if let Some(reason) = definition
            .read_only
            .as_ref()
            .filter(|_| definition.default_value() != Some(&node.value))
        {
            self.errors.push(refusal(
                node.place,
                &format!("\"{}\" is read-only", scope.path(templates)),
                reason,
            ));
        }
        for child in node.children().filter(|child| !child.checked) {
            if !self.errors.is_full() {
                self.node(&scope.child(child));
            }
        }
    }

    fn allowed(&mut self, scope: &Scope, variable: Variable, value: &str) {
        let (templates, node) = (self.templates, scope.node());
        let allowances =
            templates[node.definition].allowances.iter().filter(|one| one.variable == variable);
        let (low, high) = value.split_once("..").unwrap_or((value, value));
        let permits = |one: &Constraint| match &one.allowed {
            Allowed::Value(allowed) => allowed == value,
            Allowed::Range(range) => {
                [low, high].iter().all(|end| end.parse().is_ok_and(|end| range.contains(&end)))
            }
        };
        if allowances.clone().any(permits) {
            return;
        }
        let describe = |one: &Constraint| match &one.allowed {
            Allowed::Value(value) => value.clone(),
            Allowed::Range(range) if range.start() == range.end() => range.start().to_string(),
            Allowed::Range(range) => format!("{} to {}", range.start(), range.end()),
        };
        let choices: Vec<String> = allowances.clone().map(describe).collect();
        let path = scope.path(templates);
        let error = if variable.definition == node.definition {
            let is_choice = allowances.clone().all(|one| matches!(one.allowed, Allowed::Value(_)));
            let help = suggest(value, choices.iter().map(String::as_str)).filter(|_| is_choice);
            let place = Place { column: node.value_column, ..node.place };
            Diagnostic::new(place, format_args!("{} is not allowed for \"{path}\"", quoted(value)))
                .help(help.unwrap_or_else(|| format!("expected {}", choices.join(" or "))))
        } else {
            let other = &templates[variable.definition].name;
            let reasons = allowances.clone().filter(|one| !one.help.is_empty());
            let reasons: String = reasons.flat_map(|one| ["; ", &one.help]).collect();
            Diagnostic::new(
                node.place,
                format_args!("\"{path}\" is not allowed where \"{other}\" is {}", quoted(value)),
            )
            .help(format_args!("\"{other}\" must be {}{reasons}", choices.join(" or ")))
        };
        self.errors.push(error);
    }
}
