//! The RIB's interfaces on a running router.

use xrl_interfaces::{redist_transaction6_v0_1, redist4_v0_1, rib_client_v0_1};
use xrl_interfaces::{rib_batch_v0_2 as batch, rib_redist_client_v0_1, rib_redist_v0_1 as redist};

use crate::client::{Client, inside};
use crate::support::*;

const UNICAST: &str = "unicast:bool=true&multicast:bool=false";

/// Makes a call to the RIB that must succeed with no results.
async fn tell(client: &Client, call: &str) {
    assert_eq!(client.call(&format!("rib/rib/0.1/{call}")).await, "", "{call}");
}

async fn add_table(client: &Client, method: &str, protocol: &str) {
    let owner = format!("target_class:txt={}&target_instance:txt=SELF", client.xrl.class());
    tell(client, &format!("{method}?protocol:txt={protocol}&{owner}&{UNICAST}")).await;
}

async fn offer(client: &Client, verb: &str, protocol: &str, net: &str, gateway: &str) {
    let family = if net.contains(':') { 6 } else { 4 };
    let route = format!("network:ipv{family}net={net}&nexthop:ipv{family}={gateway}&metric:u32=3");
    tell(
        client,
        &format!("{verb}_route{family}?protocol:txt={protocol}&{UNICAST}&{route}&policytags:list="),
    )
    .await;
}

#[test]
fn the_lowest_distance_wins_and_a_dead_protocols_routes_go() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    inside(&lab.router, async || {
        let client = Client::join("ospfv2", &[]).await;
        add_table(&client, "add_igp_table4", "ospf").await;
        offer(&client, "add", "ospf", "198.18.0.0/15", "10.0.2.7").await;
        offer(&client, "add", "ospf", "198.19.0.0/24", "10.0.2.7").await;
        expect_route(&lab.router, "198.19.0.0/24", "via 10.0.2.7");
        assert_has(&route(&lab.router, "198.18.0.0/15"), "via 10.0.2.2");
        router.commit("plumbing rib admin-distance static distance 200", "").unwrap();
        expect_route(&lab.router, "198.18.0.0/15", "via 10.0.2.7");
        let asked =
            "get_protocol_admin_distance?protocol:txt=static&ipv4:bool=true&unicast:bool=true";
        assert_eq!(client.call(&format!("rib/rib/0.1/{asked}")).await, "admin_distance:u32=200");
    });
    expect_route(&lab.router, "198.18.0.0/15", "via 10.0.2.2");
    expect_route(&lab.router, "198.19.0.0/24", "");
}

#[test]
fn a_recursive_route_waits_for_its_next_hop_follows_it_and_tells_who_asked() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    inside(&lab.router, async || {
        let mut client = Client::join("bgp", &[rib_client_v0_1::METHODS]).await;
        add_table(&client, "add_egp_table6", "ibgp").await;
        offer(&client, "add", "ibgp", "2001:2:0:1::/64", "2001:db8:99::1").await;
        assert_has(&xorpsh(&router, "show route 2001:2:0:1::/64"), "no route to the next hop");
        let rest_on = |gateway: &str| {
            let route = format!("protocols static route 2001:db8:99::/48 next-hop {gateway}");
            router.commit(&route, "").unwrap();
            expect_route(&lab.router, "2001:2:0:1::/64", &format!("via {gateway} dev r1"));
        };
        rest_on("2001:db8:2::3");
        expect_carrier(&lab, &router, "2001:2:0:1::1", Some(Carrier::Xdp));
        let answer = client
            .call("rib/rib/0.1/register_interest6?target:txt=SELF&addr:ipv6=2001:db8:99::1")
            .await;
        assert_has(&answer, "resolves:bool=true&base_addr:ipv6=2001:db8:99::&prefix_len:u32=48");
        rest_on("2001:db8:2::4");
        assert_eq!(
            client.hear("route_info_changed6").await,
            "2001:db8:99::|48|2001:db8:2::4|1|1|static"
        );
        router.commit("", "protocols static route 2001:db8:99::/48").unwrap();
        assert_eq!(client.hear("route_info_invalid6").await, "2001:db8:99::|48");
        expect_route(&lab.router, "2001:2:0:1::/64", "");
    });
}

#[test]
fn redistribution_dumps_the_table_and_then_sends_changes_plain_or_in_transactions() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    inside(&lab.router, async || {
        let interfaces = &[redist4_v0_1::METHODS, redist_transaction6_v0_1::METHODS];
        let mut client = Client::join("listener", interfaces).await;
        let whose = format!("to_xrl_target:txt=SELF&from_protocol:txt=static&{UNICAST}");
        let mut heard = Vec::new();
        let mut listen = async |client: &mut Client, count| {
            for _ in 0..count {
                let (method, values) = client.hear_call("").await;
                heard.push(format!("{method} {values}"));
            }
        };
        tell(
            &client,
            &format!("redist_enable4?{whose}&network_prefix:ipv4net=198.0.0.0/8&cookie:txt=c"),
        )
        .await;
        listen(&mut client, 3).await;
        let routes = "protocols static { route 100.64.0.0/24 next-hop 10.0.2.3; route 198.18.0.0/15 next-hop 10.0.2.3 }";
        router.commit(routes, "").unwrap();
        listen(&mut client, 2).await;
        tell(&client, &format!("redist_disable4?{whose}&cookie:txt=c")).await;
        router.commit("", "protocols static route 198.18.0.0/15").unwrap();
        tell(
            &client,
            &format!("redist_transaction_enable6?{whose}&network_prefix:ipv6net=::/0&cookie:txt=t"),
        )
        .await;
        listen(&mut client, 3).await;
        assert_eq!(
            heard,
            [
                "starting_route_dump c",
                "add_route 198.18.0.0/15|10.0.2.2|r1|r1|1|1|c|static",
                "finishing_route_dump c",
                "delete_route 198.18.0.0/15|10.0.2.2|r1|r1|1|1|c|static",
                "add_route 198.18.0.0/15|10.0.2.3|r1|r1|1|1|c|static",
                "start_transaction ",
                "add_route 7|2001:2::/48|2001:db8:2::2|r1|r1|1|1|t|static",
                "commit_transaction 7",
            ]
        );
    });
}

/// Two routes of the protocol `ospf`: one through a neighbour on `r1`, and a blackhole.
fn ospf_batch() -> batch::SetRoutes4Args<'static> {
    batch::SetRoutes4Args {
        protocols: vec!["ospf"],
        unicast: true,
        multicast: false,
        owners: vec![0, 0],
        hop_counts: vec![2, 1],
        nexthops: ["10.0.2.7", "10.0.2.8", "0.0.0.0"].map(|addr| addr.parse().unwrap()).into(),
        ifnames: vec!["r1", "", ""],
        vifnames: Vec::new(),
        hop_metrics: vec![1, 5, 0],
        networks: ["198.19.0.0/24", "198.19.1.0/24"].map(|net| net.parse().unwrap()).into(),
        groups: vec![1, 2],
        metrics: vec![20, 30],
        tags: vec![7, 8],
    }
}

#[test]
fn a_batch_carries_metrics_and_interfaces_and_a_refused_one_changes_nothing() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    inside(&lab.router, async || {
        let client = Client::join("ospfv2", &[]).await;
        add_table(&client, "add_igp_table4", "ospf").await;
        let rib = batch::Client::new(&client.xrl, "rib");
        for (refused, reason) in [
            (batch::SetRoutes4Args { tags: vec![7], ..ospf_batch() }, "do not fit"),
            (batch::SetRoutes4Args { groups: vec![1, 3], ..ospf_batch() }, "do not fit"),
            (batch::SetRoutes4Args { hop_counts: vec![3, 0], ..ospf_batch() }, "from 1 to 256"),
            (batch::SetRoutes4Args { protocols: vec!["ospf", "rip"], ..ospf_batch() }, "no table"),
            (batch::SetRoutes4Args { multicast: true, ..ospf_batch() }, "no table"),
        ] {
            assert_has(&rib.set_routes4(refused).await.unwrap_err().note, reason);
            assert!(!xorpsh(&router, "show route").contains("198.19."));
        }

        rib.set_routes4(ospf_batch()).await.unwrap();
        expect_route(&lab.router, "198.19.0.0/24", "via 10.0.2.7 dev r1");
        // The kernel numbers a blackhole 6.
        expect_route(&lab.router, "198.19.1.0/24", "6 198.19.1.0/24");
        rib.set_routes4(batch::SetRoutes4Args { groups: vec![0, 1], ..ospf_batch() })
            .await
            .unwrap();
        expect_route(&lab.router, "198.19.0.0/24", "");
        expect_route(&lab.router, "198.19.1.0/24", "via 10.0.2.7 dev r1");
    });
}

#[test]
fn a_subscriber_gets_the_winners_of_protocols_that_it_has_not_named() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    inside(&lab.router, async || {
        let mut rip = Client::join("rip", &[rib_redist_client_v0_1::METHODS]).await;
        let (rib, target) = (redist::Client::new(&rip.xrl, "rib"), rip.xrl.instance().to_owned());
        let subscribe = |only, except| {
            rib.subscribe(redist::SubscribeArgs {
                target: &target,
                ipv4: true,
                ipv6: false,
                only,
                except,
            })
        };
        let mut hear = async || {
            let heard = rip.hear("routes_changed4").await;
            let types = [":ipv4net=", ":ipv4=", ":txt=", ":u32="];
            types.iter().fold(heard.replace("%2F", "/"), |text, kind| text.replace(kind, ""))
        };
        subscribe(vec![], vec!["connected"]).await.unwrap();
        assert_eq!(hear().await, "true|true|198.18.0.0/15|static|10.0.2.2|r1|r1|1|0");

        let ospf = Client::join("ospfv2", &[]).await;
        add_table(&ospf, "add_igp_table4", "ospf").await;
        batch::Client::new(&ospf.xrl, "rib").set_routes4(ospf_batch()).await.unwrap();
        let both = "198.19.0.0/24,198.19.1.0/24|ospf,ospf|10.0.2.7,0.0.0.0|r1,|r1,|21,30|7,8";
        assert_eq!(hear().await, format!("false|false|{both}"));

        subscribe(vec!["ospf"], vec![]).await.unwrap();
        assert_eq!(hear().await, format!("true|true|{both}"));
        router.commit("protocols static route 198.19.0.0/24 next-hop 10.0.2.3", "").unwrap();
        assert_eq!(hear().await, "false|false|198.19.0.0/24||0.0.0.0|||0|0");

        rib.unsubscribe(&target, true, true).await.unwrap();
        router.commit("", "protocols static route 198.19.0.0/24").unwrap();
        expect_route(&lab.router, "198.19.0.0/24", "via 10.0.2.7");
        subscribe(vec!["static"], vec![]).await.unwrap();
        assert_has(&hear().await, "true|true|198.18.0.0/15|static|");
    });
}
