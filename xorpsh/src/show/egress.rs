//! The VLAN, the bond and the ports by which `show forwarding` finds a next hop to be reached.

use std::fmt;

use itertools::{Itertools, izip};
use serde_json::{Value, json};
use xrl::programs::report::given;
use xrl::{Error, Router};
use xrl_interfaces::fea_inspect_v0_1::ExplainResults;
use xrl_interfaces::fea_links_v0_1::{Client, GetEgressResults};

pub(super) struct Egress {
    interface: String,
    stack: GetEgressResults,
}

impl Egress {
    /// Asks the FEA about each of the next hops that it has `found`.
    pub(super) async fn of_each(
        xrl: &Router,
        found: &ExplainResults,
        is_ipv4: bool,
    ) -> Result<Vec<Self>, Error> {
        let (fea, mut all) = (Client::new(xrl, "fea"), Vec::new());
        for (interface, mac) in izip!(&found.ifnames, &found.macs) {
            let stack = fea.get_egress(interface, mac.parse().unwrap_or_default(), is_ipv4).await?;
            all.push(Self { interface: interface.clone(), stack });
        }
        Ok(all)
    }

    /// Whether the interface is more than a port.
    pub(super) fn is_stacked(&self) -> bool {
        !self.stack.vlan_ids.is_empty() || !self.stack.bond.is_empty()
    }

    /// Adds its fields to the JSON of a next hop.
    pub(super) fn add_to(&self, hop: &mut Value) {
        hop["vlan_ids"] = json!(self.stack.vlan_ids);
        hop["bond"] = json!(given(&self.stack.bond));
        hop["ports"] = json!(self.stack.ports);
    }
}

impl fmt::Display for Egress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let GetEgressResults { vlan_ids, bond, ports } = &self.stack;
        write!(f, "{}: ", self.interface)?;
        if !vlan_ids.is_empty() {
            write!(f, "VLAN {} on ", vlan_ids.iter().join("."))?;
        }
        match (given(bond), &ports[..]) {
            (None, _) => f.write_str(&ports.concat()),
            (Some(bond), []) => write!(f, "{bond}, which has no active member"),
            (Some(bond), [member]) => write!(f, "{bond}, member {member}"),
            (Some(bond), _) => {
                write!(f, "{bond}, member {} by the flow's hash", ports.join(" or "))
            }
        }
    }
}
