//! `fea_firewall_control/0.1`: the firewall's part in the router manager's commits.

use xrl::{Error, Reply};
use xrl_interfaces::fea_firewall_control_v0_1;

use super::Fea;
use crate::kernel::link_conditions::Extent;

impl fea_firewall_control_v0_1::Handler for Fea {
    fn revert_transaction(&mut self, tid: u32) -> Reply<()> {
        drop(self.firewall.transactions.close(tid));
        xrl::later(self.firewall.run(move |writer| writer.revert(tid)))
    }

    fn await_fast_path(&mut self) -> Reply<()> {
        let devices = self.interfaces.devices(self.cache.links());
        self.tasks.reply_after(self.reader.read_conditions(devices, Extent::All), |fea, read| {
            fea.set_conditions(read.map_err(Error::failed)?);
            Ok(())
        })
    }
}
