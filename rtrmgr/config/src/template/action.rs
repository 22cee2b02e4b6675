//! Actions: the XRLs and programs that commands run.
//!
//! An action is split into its parts before any variable has a value, so no value can change what
//! the parts are.

use std::fmt::Write;

use super::{DefinitionId, Origin, Templates, Variable, VariableKind};

const ATOM_TYPES: [&str; 14] = [
    "i32", "u32", "i64", "u64", "fp64", "bool", "txt", "binary", "mac", "ipv4", "ipv4net", "ipv6",
    "ipv6net", "list",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Literal(String),
    Variable(Variable),
    /// `` `~$(name)` ``: the opposite of a boolean.
    Negated(Variable),
}

impl Piece {
    pub fn is_secret(&self, templates: &Templates) -> bool {
        let Self::Variable(variable) = self else { return false };
        // A whole subtree may have a secret anywhere in it.
        variable.aspect == super::VariableKind::Json || templates[variable.definition].is_secret()
    }
}

/// Text with variables in it.
pub type Text = Vec<Piece>;

/// `name:type`, and what goes after `=`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field<T> {
    pub name: String,
    pub kind: String,
    pub value: Option<T>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct XrlAction {
    pub target: Text,
    /// `interface/version/method`.
    pub method: String,
    pub args: Vec<Field<Text>>,
    /// With the variable that each is stored in.
    pub results: Vec<Field<Variable>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProgramAction {
    /// For `sh -c`. Each variable has become a positional parameter, quoted to stay one word.
    pub script: String,
    pub parameters: Vec<Piece>,
    pub stdout: Option<Variable>,
    pub stderr: Option<Variable>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Method {
    Xrl(XrlAction),
    Program(ProgramAction),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Action {
    pub method: Method,
    pub origin: Origin,
}

impl Action {
    /// The variables that it stores results in.
    pub fn outputs(&self) -> Vec<Variable> {
        match &self.method {
            Method::Xrl(xrl) => xrl.results.iter().filter_map(|result| result.value).collect(),
            Method::Program(program) => program.stdout.into_iter().chain(program.stderr).collect(),
        }
    }

    /// Whether it reads a variable that is `wanted`.
    pub fn reads(&self, wanted: impl Fn(&Variable) -> bool) -> bool {
        let is_it = |piece: &Piece| matches!(piece, Piece::Variable(read) | Piece::Negated(read) if wanted(read));
        match &self.method {
            Method::Xrl(xrl) => {
                xrl.args.iter().filter_map(|arg| arg.value.as_ref()).flatten().any(is_it)
            }
            Method::Program(program) => program.parameters.iter().any(is_it),
        }
    }
}

/// Parses the actions of one template node.
pub(super) struct ActionParser<'a> {
    pub templates: &'a Templates,
    pub node: DefinitionId,
}

impl ActionParser<'_> {
    pub(super) fn parse(&self, kind: &str, text: &str) -> Result<Method, String> {
        match kind {
            // A long XRL may be broken over lines.
            "xrl" => self.xrl(&text.lines().map(str::trim).collect::<String>()).map(Method::Xrl),
            "program" => self.program(text).map(Method::Program),
            _ => Err(format!("an action is xrl or program, not {kind:?}")),
        }
    }

    fn text(&self, mut rest: &str) -> Result<Text, String> {
        let mut pieces = Text::new();
        while let Some(start) = rest.find("$(").into_iter().chain(rest.find('`')).min() {
            pieces.extend((start > 0).then(|| Piece::Literal(rest[..start].to_owned())));
            let is_expression = rest[start..].starts_with('`');
            let length = rest[start + 1..].find(if is_expression { '`' } else { ')' });
            let (whole, after) = rest[start..]
                .split_at(length.ok_or_else(|| format!("{:?} is not closed", &rest[start..]))? + 2);
            pieces.push(match whole.trim_matches('`').strip_prefix('~') {
                Some(variable) => Piece::Negated(self.templates.variable(self.node, variable)?),
                None if is_expression => {
                    return Err(format!("{whole} is not `~$(variable)`, the only expression"));
                }
                None => Piece::Variable(self.templates.variable(self.node, whole)?),
            });
            rest = after;
        }
        pieces.extend((!rest.is_empty()).then(|| Piece::Literal(rest.to_owned())));
        Ok(pieces)
    }

    fn output(&self, text: &str) -> Result<Variable, String> {
        let variable = self.templates.variable(self.node, text.trim())?;
        if variable.aspect == VariableKind::Value {
            Ok(variable)
        } else {
            Err(format!("nothing can be stored in {text}"))
        }
    }

    fn xrl(&self, text: &str) -> Result<XrlAction, String> {
        let (call, results) = text.rsplit_once("->").unwrap_or((text, ""));
        let (path, args) = call.split_once('?').unwrap_or((call, ""));
        let path = path.trim().trim_start_matches("finder://");
        let (target, method) = path.split_once('/').unwrap_or_default();
        if target.is_empty() || method.split('/').count() != 3 || method.contains('$') {
            return Err(format!("{path:?} is not target/interface/version/method"));
        }
        Ok(XrlAction {
            target: self.text(target)?,
            method: method.to_owned(),
            args: fields(args, |value| self.text(value))?,
            results: fields(results, |value| self.output(value))?,
        })
    }

    fn program(&self, text: &str) -> Result<ProgramAction, String> {
        let captures =
            text.rsplit_once("->").filter(|(_, after)| after.trim_start().starts_with("std"));
        let (command, captures) = captures.unwrap_or((text, ""));
        let mut program = ProgramAction {
            script: String::new(),
            parameters: Vec::new(),
            stdout: None,
            stderr: None,
        };
        for capture in captures.split_terminator('&') {
            match capture.trim().split_once('=') {
                Some(("stdout", variable)) => program.stdout = Some(self.output(variable)?),
                Some(("stderr", variable)) => program.stderr = Some(self.output(variable)?),
                _ => {
                    return Err(format!(
                        "{capture:?} is not stdout=$(variable) or stderr=$(variable)"
                    ));
                }
            }
        }
        let mut quoting = Quoting::default();
        for piece in self.text(command.trim())? {
            if let Piece::Literal(literal) = &piece {
                literal.chars().for_each(|c| quoting.read(c));
                program.script.push_str(literal);
                continue;
            }
            if quoting.escaped {
                return Err("a backslash stands before a variable".to_owned());
            }
            program.parameters.push(piece);
            let (before, after) = match quoting.open {
                None => ("\"", "\""),
                Some('"') => ("", ""),
                Some(_) => ("'\"", "\"'"),
            };
            let _ = write!(program.script, "{before}${{{}}}{after}", program.parameters.len());
        }
        if quoting.open.is_some() {
            Err("a quote in the command is not closed".to_owned())
        } else {
            Ok(program)
        }
    }
}

/// Where the shell is, after reading some text.
#[derive(Default)]
struct Quoting {
    open: Option<char>,
    escaped: bool,
}

impl Quoting {
    fn read(&mut self, c: char) {
        match (self.open, c) {
            _ if self.escaped => self.escaped = false,
            (None | Some('"'), '\\') => self.escaped = true,
            (None, '"' | '\'') => self.open = Some(c),
            (Some(open), _) if open == c => self.open = None,
            _ => {}
        }
    }
}

/// Reads `name:type=value&...`, in which the values are optional.
pub(super) fn fields<T>(
    text: &str,
    value: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<Field<T>>, String> {
    let field = |text: &str| {
        let (head, rest) =
            text.split_once('=').map_or((text, None), |(head, rest)| (head, Some(rest)));
        let (name, kind) =
            head.trim().split_once(':').ok_or_else(|| format!("{head:?} is not name:type"))?;
        // Some listings give a list's element type.
        let kind = kind.split('<').next().filter(|kind| ATOM_TYPES.contains(kind));
        let kind = kind.ok_or_else(|| format!("{head:?} has no XRL type"))?.to_owned();
        Ok(Field { name: name.to_owned(), kind, value: rest.map(&value).transpose()? })
    };
    text.split_terminator('&').map(field).collect()
}
