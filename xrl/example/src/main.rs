use std::net::Ipv4Addr;

use xrl::process::Privileges;
use xrl::{Error, Event, Events, Ipv4Net, Reply, Router, Status};
use xrl_interfaces::rib_v0_1 as rib;

include!(concat!(env!("OUT_DIR"), "/stubs.rs"));

struct Beacon {
    rib: rib::Client,
    count: u32,
}

impl beacon_v0_1::Handler for Beacon {
    fn announce(&mut self, network: Ipv4Net, nexthop: Ipv4Addr) -> Reply<u32> {
        if network.prefix_len() == 0 {
            Err(Error::failed("a beacon announces no default route"))?;
        }
        let added = self.rib.add_route4(rib::AddRoute4Args {
            protocol: "beacon",
            unicast: true,
            multicast: false,
            network,
            nexthop,
            metric: 1,
            policytags: Vec::new(),
        });
        tracing::debug!(%network, "announcing");
        self.count = self.count.saturating_add(1);
        let count = self.count;
        xrl::later(async move { added.await.map(|()| count) })
    }
}

async fn run(router: Router, mut events: Events) -> anyhow::Result<()> {
    let mut beacon = Beacon { rib: rib::Client::new(&router, "rib"), count: 0 };
    router.watch_class("rib").await?;
    loop {
        match events.next().await {
            Event::Calls(calls) => targets::beacon::dispatch(&mut beacon, calls),
            Event::Birth(_) => {
                let table = rib::AddIgpTable4Args {
                    protocol: "beacon",
                    target_class: router.class(),
                    target_instance: router.instance(),
                    unicast: true,
                    multicast: false,
                };
                beacon.rib.add_igp_table4(table).await?;
                router.set_status(Status::Ready, "");
            }
            Event::Death(_) => anyhow::bail!("the RIB has died"),
            Event::FinderLost => anyhow::bail!("the Finder is gone"),
            Event::Shutdown => return Ok(()),
        }
    }
}

fn main() -> std::process::ExitCode {
    xrl::process::run("Announces prefixes on request", targets::beacon::SPEC, Privileges::NONE, run)
}
