//! Checking the templates' XRLs against `.xrls` listings.

use std::collections::{BTreeSet, HashMap};

use super::action::{Action, Field, Method, Piece, XrlAction, fields};
use super::{Module, Templates};
use crate::Diagnostics;

/// Each as `name:type`.
fn signature<T>(fields: &[Field<T>]) -> BTreeSet<String> {
    fields.iter().map(|field| format!("{}:{}", field.name, field.kind)).collect()
}

/// The arguments and results of each `target/interface/version/method`.
type Listed<'a> = HashMap<&'a str, [BTreeSet<String>; 2]>;

fn read_listing(text: &str) -> impl Iterator<Item = (&str, [BTreeSet<String>; 2])> {
    text.lines().filter_map(|line| {
        let xrl = line.trim().strip_prefix("finder://")?;
        let (call, results) = xrl.split_once("->").unwrap_or((xrl, ""));
        let (path, args) = call.split_once('?').unwrap_or((call, ""));
        let read = |text| fields(text, |_| Ok(())).ok().map(|fields| signature(&fields));
        Some((path, [read(args)?, read(results)?]))
    })
}

impl Templates {
    /// Fails with every XRL that no listing has in that form.
    pub fn check_xrls<'a>(
        &self,
        listings: impl IntoIterator<Item = &'a str>,
    ) -> Result<(), Diagnostics> {
        let listed: Listed<'_> = listings.into_iter().flat_map(read_listing).collect();
        let of_nodes = self.definitions.iter().filter(|node| node.ban.is_none()).flat_map(|node| {
            let module = node.module.map(|module| &self[module]);
            node.commands.iter().filter_map(move |(_, action)| Some((module, action.as_ref()?)))
        });
        let of_modules = self
            .modules
            .iter()
            .flat_map(|module| module.hooks.iter().map(move |(_, action)| (Some(module), action)));
        let mut errors = Diagnostics::default();
        for (module, Action { method, origin }) in of_nodes.chain(of_modules) {
            if let Method::Xrl(xrl) = method
                && let Err(message) = self.check_xrl(xrl, module, &listed)
            {
                errors.push(origin.error(message));
            }
        }
        errors.or(())
    }

    fn check_xrl(
        &self,
        xrl: &XrlAction,
        module: Option<&Module>,
        listed: &Listed<'_>,
    ) -> Result<(), String> {
        let target = match &xrl.target[..] {
            [Piece::Literal(name)] => Some(name.as_str()),
            [Piece::Variable(variable)] => {
                let node = &self[variable.definition];
                node.module.and_then(|owner| self[owner].target.as_deref()).or(node.default_value())
            }
            _ => None,
        };
        let target = target.or_else(|| module?.target.as_deref());
        let path = format!(
            "{}/{}",
            target.ok_or("the XRL's target is unknown; set default_targetname")?,
            xrl.method
        );
        let [args, results] =
            listed.get(path.as_str()).ok_or_else(|| format!("no listing has the XRL {path}"))?;
        let list = |fields: &BTreeSet<String>| Vec::from_iter(fields.clone()).join("&");
        if signature(&xrl.args) != *args || xrl.args.len() != args.len() {
            return Err(format!(
                "{path} takes {:?}, not {:?}",
                list(args),
                list(&signature(&xrl.args))
            ));
        }
        if !signature(&xrl.results).is_subset(results) {
            return Err(format!(
                "{path} returns {:?}, not {:?}",
                list(results),
                list(&signature(&xrl.results))
            ));
        }
        Ok(())
    }
}
