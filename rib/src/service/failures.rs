//! `route_conflict/0.1` and `route_failure/0.1`: winners that the FEA could not install.

use std::collections::BTreeMap;

use ipnet::IpNet;
use xrl::{Error, Reply};
use xrl_interfaces::{route_conflict_v0_1 as conflict, route_failure_v0_1 as failure};

use super::Service;

/// What becomes of somebody else's route in the place of ours.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ConflictPolicy {
    Keep,
    Replace,
    Fatal,
}

impl std::str::FromStr for ConflictPolicy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text {
            "keep" => Ok(Self::Keep),
            "replace" => Ok(Self::Replace),
            "fatal" => Ok(Self::Fatal),
            _ => Err(Error::failed(format_args!("{text:.80} is not keep, replace or fatal"))),
        }
    }
}

impl conflict::Handler for Service {
    fn routes_exist(
        &mut self,
        networks: Vec<&str>,
        same: Vec<bool>,
        installers: Vec<&str>,
    ) -> Reply<bool> {
        let (Some(net), Some(&same), Some(installer)) =
            (networks.first(), same.first(), installers.first())
        else {
            return Err(Error::bad_args("the lists are empty").into());
        };
        let what = format!(
            "the kernel has {} route for {}, installed by protocol {}",
            if same { "the same" } else { "a different" },
            net.escape_debug(),
            installer.escape_debug()
        );
        let others = networks.len() - 1;
        match self.conflict_policy {
            ConflictPolicy::Keep => tracing::warn!(others, "{what}; ours waits until it is gone"),
            ConflictPolicy::Replace => tracing::warn!(others, "{what}; replacing it"),
            ConflictPolicy::Fatal => self.fatal = Some(Error::failed(what)),
        }
        Ok(self.conflict_policy == ConflictPolicy::Replace)
    }
}

impl failure::Handler for Service {
    fn no_room(&mut self, networks: Vec<&str>, reason: &str) -> Reply<()> {
        let mut offered = BTreeMap::<&str, Vec<&str>>::new();
        for text in networks {
            let owners: Vec<_> = match super::query::parse(text)? {
                IpNet::V4(net) => self.v4.unicast.table.owners(net).collect(),
                IpNet::V6(net) => self.v6.unicast.table.owners(net).collect(),
            };
            for owner in owners {
                offered.entry(&owner.name).or_default().push(text);
            }
        }
        for (owner, mut networks) in offered {
            networks.dedup();
            // A protocol that does not understand has the FEA's log.
            drop(failure::Client::new(&self.router, owner).no_room(networks, reason));
        }
        Ok(())
    }
}
