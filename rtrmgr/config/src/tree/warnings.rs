//! What is accepted in a configuration, and may not do what its author expects.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::{Config, Node};
use crate::scope::Scope;
use crate::template::{AddressRole, Definition};
use crate::{Diagnostic, Diagnostics, Templates};

impl Config {
    /// The warnings that this configuration deserves and `old` does not: of nodes that have no
    /// effect, and of addresses that the router must have and lacks. `host_has` says whether the
    /// host has an address that the configuration does not assign.
    pub fn warnings(
        &self,
        templates: &Templates,
        old: &Self,
        host_has: impl Fn(IpAddr) -> bool,
    ) -> Diagnostics {
        let (old, new) = (old.active(templates), self.active(templates));
        let mut warnings = Diagnostics::default();
        let known: HashMap<_, _> = old.ignored_nodes(templates).collect();
        for (path, node) in new.ignored_nodes(templates) {
            if known.get(&path) != Some(&node) {
                let warning = Diagnostic::new(node.place, format_args!("\"{path}\" has no effect"));
                let help = templates[node.definition].ignored.clone();
                warnings.warn(Diagnostic { help, ..warning });
            }
        }

        let known: HashSet<_> =
            old.missing_addresses(templates, &host_has).map(|one| one.message).collect();
        let missing = new.missing_addresses(templates, &host_has);
        missing.filter(|one| !known.contains(&one.message)).for_each(|one| warnings.warn(one));
        warnings
    }

    /// Whether a password is set, be it active or not.
    pub fn has_secrets(&self, templates: &Templates) -> bool {
        let secrets = self.scopes(templates, Definition::is_secret);
        secrets.iter().any(|scope| !scope.node().is_defaulted() && !scope.node().value.is_empty())
    }

    /// The nodes whose definition is `wanted`. No other part of the tree is visited.
    fn scopes(&self, templates: &Templates, wanted: impl Fn(&Definition) -> bool) -> Vec<Scope> {
        let descend = |scopes: Vec<Scope>, &step| {
            let children = scopes
                .iter()
                .flat_map(|scope| scope.node().instances(step).map(move |node| scope.child(node)));
            children.collect()
        };
        let definitions = templates.ids().map(|id| &templates[id]).filter(|one| wanted(one));
        definitions.flat_map(|one| one.path.iter().fold(vec![Scope::root(self)], descend)).collect()
    }

    /// The nodes without an effect, each with its path. A leaf at its default is none.
    fn ignored_nodes(&self, templates: &Templates) -> impl Iterator<Item = (String, Arc<Node>)> {
        let scopes = self.scopes(templates, |one| one.ignored.is_some()).into_iter();
        scopes
            .filter(|scope| {
                templates[scope.node().definition].default_value() != Some(scope.node().value())
            })
            .map(|scope| (scope.path(templates), Arc::clone(scope.node())))
    }

    fn missing_addresses(
        &self,
        templates: &Templates,
        host_has: impl Fn(IpAddr) -> bool,
    ) -> impl Iterator<Item = Diagnostic> {
        let addresses = |role| {
            let scopes = self.scopes(templates, |one| one.address == Some(role)).into_iter();
            scopes.filter_map(|scope| Some((scope.node().value.parse::<IpAddr>().ok()?, scope)))
        };
        let needed: Vec<_> = addresses(AddressRole::Local)
            .filter(|(address, _)| !address.is_loopback() && !address.is_unspecified())
            .collect();
        let mut assigned = HashSet::new();
        if !needed.is_empty() {
            assigned.extend(addresses(AddressRole::Assigned).map(|one| one.0));
        }

        let is_missing = move |(address, _): &(IpAddr, Scope)| {
            address.is_multicast() || !(assigned.contains(address) || host_has(*address))
        };
        needed.into_iter().filter(is_missing).map(|(address, scope)| {
            let path = scope.path(templates);
            let message =
                format!("\"{path}\" is {address}, which is not an address of this router");
            Diagnostic::new(scope.node().place, message)
                .help("nothing can connect to it until an interface has that address")
        })
    }
}
