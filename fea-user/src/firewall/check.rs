//! `--check`: validating the firewall's rules among the calls of a boot, without any effect.

use anyhow::bail;
use ipnet::IpNet;
use xrl::{Args, Value, Xrl};

use super::rule::{Edit, Entry, Rule, Rules};

const ADDITIONS: [&str; 2] = ["fea_firewall/0.1/add_entry4", "fea_firewall/0.1/add_entry6"];

/// The rules that the calls so far have added.
#[derive(Default)]
pub(crate) struct RuleChecker(Rules);

impl RuleChecker {
    /// Fails at a rule that a commit would refuse. Any other call is skipped.
    pub(crate) fn check(&mut self, xrl: &Xrl) -> anyhow::Result<()> {
        if ADDITIONS.contains(&xrl.method.as_str()) {
            self.0.apply([Edit::Set(Rule::new(entry(&xrl.args)?)?)])?;
        }
        Ok(())
    }
}

fn entry(args: &Args) -> anyhow::Result<Entry<'_>> {
    let number = |name: &str| match args.get(name) {
        Some(Value::U32(number)) => Ok(*number),
        _ => bail!("the call has no number {name}"),
    };
    let endpoint = |side: &str| {
        let network: IpNet = match args.get(&format!("{side}_network")) {
            Some(Value::Ipv4Net(network)) => (*network).into(),
            Some(Value::Ipv6Net(network)) => (*network).into(),
            _ => bail!("the call has no network {side}_network"),
        };
        Ok((network, number(&format!("{side}_port_begin"))?, number(&format!("{side}_port_end"))?))
    };
    Ok(Entry {
        number: number("rule_number")?,
        interface: args.text("ifname")?,
        vif: args.text("vifname")?,
        protocol: number("ip_protocol")?,
        source: endpoint("src")?,
        destination: endpoint("dst")?,
        action: args.text("action")?,
    })
}
