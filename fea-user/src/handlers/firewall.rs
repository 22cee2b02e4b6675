//! `fea_firewall/0.1`. The firewall is nftables' business, so this one stays empty.

use xrl::{Error, Reply};
use xrl_interfaces::fea_firewall_v0_1 as xif;

use crate::transactions::Transactions;

#[derive(Default)]
pub(crate) struct Firewall {
    pub transactions: Transactions<()>,
}

macro_rules! family {
    ($($edit:ident($args:ident)),*; $clear:ident, $start:ident -> $started:ident, $next:ident -> $entry:ident) => {
        $(fn $edit(&mut self, _: xif::$args<'_>) -> Reply<()> {
            Err(Error::failed("firewall rules are not supported; use nftables"))?
        })*

        fn $clear(&mut self, tid: u32) -> Reply<()> {
            Ok(self.transactions.get(tid).copied()?)
        }

        fn $start(&mut self) -> Reply<xif::$started> {
            Ok(xif::$started { token: 0, more: false })
        }

        fn $next(&mut self, _token: u32) -> Reply<xif::$entry> {
            Err(Error::failed("there are no firewall rules"))?
        }
    };
}

impl xif::Handler for Firewall {
    fn startup_firewall(&mut self) -> Reply<()> {
        Ok(())
    }

    fn start_transaction(&mut self) -> Reply<u32> {
        Ok(self.transactions.start(())?)
    }

    fn commit_transaction(&mut self, tid: u32) -> Reply<()> {
        Ok(self.transactions.close(tid)?)
    }

    fn abort_transaction(&mut self, tid: u32) -> Reply<()> {
        Ok(self.transactions.close(tid)?)
    }

    family!(add_entry4(AddEntry4Args), replace_entry4(ReplaceEntry4Args), delete_entry4(DeleteEntry4Args);
        delete_all_entries4, get_entry_list_start4 -> GetEntryListStart4Results,
        get_entry_list_next4 -> GetEntryListNext4Results);
    family!(add_entry6(AddEntry6Args), replace_entry6(ReplaceEntry6Args), delete_entry6(DeleteEntry6Args);
        delete_all_entries6, get_entry_list_start6 -> GetEntryListStart6Results,
        get_entry_list_next6 -> GetEntryListNext6Results);
}
