//! `rib_watch/0.1`.

use std::net::IpAddr;

use xrl::{Error, Reply};
use xrl_interfaces::rib_watch_v0_1 as watch;

use super::Service;
use super::edge::Edge;
use super::export::Style;
use super::tables::Served;
use crate::table::Source;

impl<F: Edge> Served<F> {
    fn watch_routes(&mut self, target: &str, protocol: &str, wanted: bool) -> Result<(), Error> {
        let source = Source::WinnersOf(protocol.to_owned());
        if wanted {
            self.subscribe((target, protocol), source, F::Net::default(), Style::Watcher)
        } else {
            self.unsubscribe(target, protocol, &source)
        }
    }
}

impl watch::Handler for Service {
    fn watch_next_hops(
        &mut self,
        target: &str,
        addresses: Vec<&str>,
        wanted: Vec<bool>,
    ) -> Reply<()> {
        let addresses: Result<Vec<IpAddr>, _> = addresses.into_iter().map(str::parse).collect();
        let addresses = addresses.ok().filter(|all| all.len() == wanted.len());
        let addresses =
            addresses.ok_or_else(|| Error::bad_args("expected an address for each flag"))?;
        drop(self.router.watch(target));
        for (address, wanted) in addresses.into_iter().zip(wanted) {
            match address {
                IpAddr::V4(addr) => self.v4.unicast.table.watch(target, addr, wanted),
                IpAddr::V6(addr) => self.v6.unicast.table.watch(target, addr, wanted),
            }
        }
        Ok(())
    }

    fn watch_routes(&mut self, target: &str, protocol: &str, wanted: bool) -> Reply<()> {
        drop(self.router.watch(target));
        self.v4.unicast.watch_routes(target, protocol, wanted)?;
        Ok(self.v6.unicast.watch_routes(target, protocol, wanted)?)
    }
}
