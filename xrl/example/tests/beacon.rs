//! The example as a real process beside a real RIB, and as the manual shows it.

#![cfg(test)]

use std::time::Duration;

use xrl::finder::{Access, Finder};
use xrl::{Options, Router, TargetSpec};

#[test]
fn the_beacons_routes_are_in_the_rib_for_as_long_as_it_runs() {
    let test = async {
        let finder = Finder::start(Access { port: 0, ..Access::default() }).await.unwrap();
        let options = Options { finder: finder.address(), ..Options::default() };
        let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_beacon"));
        let mut beacon =
            command.arg("-F").arg(finder.address().to_string()).kill_on_drop(true).spawn().unwrap();
        let (router, events) =
            Router::join(&options, xrl_interfaces::targets::rib::SPEC).await.unwrap();
        tokio::task::spawn_local(rib::run(router, events));

        let (client, _events) = Router::join(&options, TargetSpec::client("test")).await.unwrap();
        let call = async |xrl: &str| {
            client
                .call(&xrl.parse().unwrap())
                .await
                .map_or_else(|error| error.to_string(), |results| results.to_string())
        };
        let until = async |xrl: &str, wanted: &str| {
            while call(xrl).await != wanted {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        until("beacon/common/0.1/get_status", "status:u32=3&reason:txt=").await;
        assert_eq!(call("rib/rib/0.1/new_vif?name:txt=eth0").await, "");
        assert_eq!(call("rib/rib/0.1/add_vif_addr4?name:txt=eth0&addr:ipv4=10.0.0.1&subnet:ipv4net=10.0.0.0/24").await, "");

        let announce =
            |net| format!("beacon/beacon/0.1/announce?network:ipv4net={net}&nexthop:ipv4=10.0.0.2");
        let lookup = "rib/rib/0.1/lookup_route_by_dest4?addr:ipv4=192.0.2.1&unicast:bool=true&multicast:bool=false";
        assert_eq!(call(&announce("192.0.2.0/24")).await, "count:u32=1");
        assert_eq!(
            call(&announce("0.0.0.0/0")).await,
            "102 Command failed a beacon announces no default route"
        );
        assert_eq!(call(lookup).await, "nexthop:ipv4=10.0.0.2");

        assert_eq!(call("beacon/common/0.1/shutdown").await, "");
        assert!(beacon.wait().await.unwrap().success());
        until(lookup, "nexthop:ipv4=0.0.0.0").await;
    };
    xrl::process::block_on(async { tokio::time::timeout(Duration::from_mins(1), test).await })
        .unwrap()
        .unwrap();
}

#[test]
fn the_manual_shows_these_files_as_they_are() {
    let page = include_str!("../../../docs/xrl-process.md");
    for file in [
        include_str!("../beacon.xif"),
        include_str!("../beacon.tgt"),
        include_str!("../build.rs"),
        include_str!("../src/main.rs"),
    ] {
        assert!(page.contains(file), "the page lacks:\n{file}");
    }
}
