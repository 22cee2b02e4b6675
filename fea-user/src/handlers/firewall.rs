//! `fea_firewall/0.1`: editing and listing the firewall's rules.

use futures_util::TryFutureExt;
use xrl::{Error, Reply, later};
use xrl_interfaces::{Family, Ipv4, Ipv6, fea_firewall_v0_1 as xif};

use crate::firewall::Firewall;
use crate::firewall::rule::{Edit, Entry, MAX_RULES, Rule, RuleId};
use crate::kernel::Version;

/// Enough to delete every rule and add as many others.
const MAX_EDITS: usize = 2 * MAX_RULES;

fn edit(firewall: &mut Firewall, tid: u32, edit: Edit) -> Reply<()> {
    let edits = firewall.transactions.get(tid)?;
    if edits.len() >= MAX_EDITS {
        Err(Error::failed(format_args!("a transaction holds at most {MAX_EDITS} changes")))?;
    }
    edits.push(edit);
    Ok(())
}

macro_rules! family {
    ($family:ident: $($set:ident($set_args:ident)),*; $delete:ident($delete_args:ident), $clear:ident,
        $start:ident -> $started:ident, $next:ident -> $listed:ident) => {
        $(fn $set(&mut self, args: xif::$set_args<'_>) -> Reply<()> {
            let rule = Rule::new(Entry {
                number: args.rule_number,
                interface: args.ifname,
                vif: args.vifname,
                protocol: args.ip_protocol,
                source: (args.src_network.into(), args.src_port_begin, args.src_port_end),
                destination: (args.dst_network.into(), args.dst_port_begin, args.dst_port_end),
                action: args.action,
            })?;
            edit(self, args.tid, Edit::Set(rule))
        })*

        fn $delete(&mut self, args: xif::$delete_args<'_>) -> Reply<()> {
            let id = RuleId { version: Version::of_family::<$family>(), number: args.rule_number };
            edit(self, args.tid, Edit::Delete(id))
        }

        fn $clear(&mut self, tid: u32) -> Reply<()> {
            edit(self, tid, Edit::DeleteAll(Version::of_family::<$family>()))
        }

        fn $start(&mut self) -> Reply<xif::$started> {
            let token = self.run(|writer| writer.start_listing(Version::of_family::<$family>()));
            later(token.map_ok(|token| xif::$started {
                token: token.unwrap_or_default(),
                more: token.is_some(),
            }))
        }

        fn $next(&mut self, token: u32) -> Reply<xif::$listed> {
            let version = Version::of_family::<$family>();
            let listed = self.run(move |writer| writer.next_listed(version, token));
            later(listed.map_ok(|(rule, more)| xif::$listed {
                rule_number: rule.id.number,
                ifname: rule.interface.unwrap_or_default().into(),
                vifname: rule.vif.unwrap_or_default().into(),
                src_network: $family::net(rule.source.network).unwrap_or_default(),
                dst_network: $family::net(rule.destination.network).unwrap_or_default(),
                ip_protocol: rule.protocol.unwrap_or_default().into(),
                src_port_begin: (*rule.source.ports.start()).into(),
                src_port_end: (*rule.source.ports.end()).into(),
                dst_port_begin: (*rule.destination.ports.start()).into(),
                dst_port_end: (*rule.destination.ports.end()).into(),
                action: rule.action.name().into(),
                more,
            }))
        }
    };
}

impl xif::Handler for Firewall {
    fn startup_firewall(&mut self) -> Reply<()> {
        Ok(())
    }

    fn start_transaction(&mut self) -> Reply<u32> {
        Ok(self.transactions.start(Vec::new())?)
    }

    fn commit_transaction(&mut self, tid: u32) -> Reply<()> {
        let edits = self.transactions.close(tid)?;
        later(self.run(move |writer| writer.commit(tid, edits)))
    }

    fn abort_transaction(&mut self, tid: u32) -> Reply<()> {
        Ok(self.transactions.close(tid).map(drop)?)
    }

    family!(Ipv4: add_entry4(AddEntry4Args), replace_entry4(ReplaceEntry4Args);
        delete_entry4(DeleteEntry4Args), delete_all_entries4,
        get_entry_list_start4 -> GetEntryListStart4Results,
        get_entry_list_next4 -> GetEntryListNext4Results);
    family!(Ipv6: add_entry6(AddEntry6Args), replace_entry6(ReplaceEntry6Args);
        delete_entry6(DeleteEntry6Args), delete_all_entries6,
        get_entry_list_start6 -> GetEntryListStart6Results,
        get_entry_list_next6 -> GetEntryListNext6Results);
}
