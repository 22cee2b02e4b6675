use xrl::{Ipv4Net, Reply};

use crate::hello_config_v0_1::Handler;
use crate::instance::Hello;

impl Handler for Hello {
    fn set_interface(&mut self, name: &str) -> Reply<()> {
        name.clone_into(&mut self.candidate.interface);
        Ok(())
    }

    fn set_network(&mut self, network: Ipv4Net, wanted: bool) -> Reply<()> {
        self.candidate.networks.remove(&network);
        self.candidate.networks.extend(wanted.then_some(network));
        Ok(())
    }

    fn apply(&mut self) -> Reply<()> {
        self.commits.request()
    }
}
