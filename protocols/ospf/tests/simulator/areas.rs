//! Areas of each type, ranges, virtual links and external routes.

use kit::simulator::Impairments;
use serde_json::json;

use crate::network::{BACKBONE, Chain, interface, router_id, version};

const LEFT: &str = "0.0.0.1";
const RIGHT: &str = "0.0.0.2";

for_both_versions!(
    each_type_of_area_gets_the_routes_that_it_should,
    a_range_replaces_or_hides_its_networks,
    a_virtual_link_joins_an_area_to_the_backbone,
    an_nssa_route_is_translated_by_whichever_border_router_is_left,
    an_external_route_goes_with_its_source,
    a_stub_router_is_avoided_until_its_time_is_over,
);

fn each_type_of_area_gets_the_routes_that_it_should<const IPV6: bool>() {
    let mut chain = Chain::<IPV6, 4>::new(&[LEFT, BACKBONE, RIGHT]);
    chain.redistribute(3, "type-1");
    let steps = [
        ("normal", false, [Some(30), Some(35), None]),
        ("stub", false, [Some(30), None, Some(11)]),
        ("stub", true, [None, None, Some(11)]),
        ("nssa", false, [Some(30), None, Some(1)]),
        ("nssa", true, [None, None, Some(11)]),
        ("normal", false, [Some(30), Some(35), None]),
    ];
    for (kind, is_total, expected) in steps {
        chain.set_in_area(LEFT, "area-type", &kind.into());
        chain.set_in_area(LEFT, "summaries", &json!({ "disable": is_total }));
        chain.commit();
        assert_eq!(chain.metrics(0, 2), expected, "{kind}, {is_total}");
    }

    chain.blocks[3]["default-originate"] = json!({ "metric": 9 });
    chain.redistribute(3, "static");
    chain.commit();
    assert_eq!(chain.metrics(0, 2), [Some(30), Some(5), Some(9)]);
}

fn a_range_replaces_or_hides_its_networks<const IPV6: bool>() {
    let mut chain = Chain::<IPV6, 4>::new(&[LEFT, LEFT, BACKBONE]);
    let range = if IPV6 { "2001:db8::/47" } else { "10.0.0.0/23" };
    for (advertise, expected) in [(true, Some(30)), (false, None)] {
        chain.blocks[2]["area"][LEFT]["area-range"] = json!({ range: { "advertise": advertise } });
        chain.commit();
        assert_eq!(
            (chain.metric(3, range.parse().unwrap()), chain.metrics(3, 0)[0]),
            (expected, None)
        );
        assert!(
            chain.simulator.routes(chain.routers[2])[&range.parse().unwrap()].next_hops[0]
                .is_discard()
        );
    }
}

fn a_virtual_link_joins_an_area_to_the_backbone<const IPV6: bool>() {
    let mut chain = Chain::<IPV6, 6>::new(&[BACKBONE, LEFT, LEFT, LEFT, RIGHT]);
    chain.redistribute(5, "type-1");
    chain.commit();
    assert_eq!(chain.metrics(0, 4), [None; 3]);

    for (own, other) in [(1, 4), (4, 1)] {
        let link = json!({ router_id(chain.routers[other]): { "transit-area": LEFT, "retransmit-interval": 2 } });
        chain.blocks[own]["area"][BACKBONE]["virtual-link"] = link;
    }
    chain.commit();
    assert_eq!(
        (chain.metrics(0, 4), chain.metrics(5, 0)[0]),
        ([Some(50), Some(55), None], Some(50))
    );

    chain.simulator.set_link_up(chain.links[2], false);
    chain.simulator.run_seconds(10);
    assert_eq!(chain.metrics(0, 4), [None; 3]);
}

fn an_nssa_route_is_translated_by_whichever_border_router_is_left<const IPV6: bool>() {
    // Routers 1 and 3 both border the NSSA, in which router 2 is.
    let mut chain = Chain::<IPV6, 4>::new(&[BACKBONE, LEFT, LEFT]);
    let ring =
        chain.simulator.add_link(&[chain.routers[3], chain.routers[0]], Impairments::default());
    for router in [0, 3] {
        chain.blocks[router]["area"][BACKBONE]["interface"][ring.interface()] =
            interface("p2p", 10);
    }
    chain.set_in_area(LEFT, "area-type", &"nssa".into());
    chain.redistribute(2, "static");
    chain.commit();

    for (is_up, translator) in [(true, 3), (false, 1), (true, 3)] {
        chain.simulator.set_link_up(ring, is_up);
        chain.simulator.run_seconds(60);
        let route = &chain.simulator.routes(chain.routers[0])[&Chain::<IPV6, 4>::far_network()];
        assert_eq!((route.metric, route.tag), (5, 7));
        let routes = chain.simulator.rows(chain.routers[0], "routes");
        assert_eq!(
            routes.last().unwrap()["advertising_router"],
            router_id(chain.routers[translator])
        );
    }
    assert_eq!(chain.lsas(0, "external").len(), 1);
}

fn an_external_route_goes_with_its_source<const IPV6: bool>() {
    let mut chain = Chain::<IPV6, 3>::new(&[BACKBONE, BACKBONE]);
    let texts = if IPV6 {
        ["2001:2::/32", "2001:2::/48", "2001:2::/64", "2001:2::/128"]
    } else {
        ["198.18.0.0/15", "198.18.0.0/16", "198.18.0.0/24", "198.18.0.0/32"]
    };
    let networks = texts.map(|text| text.parse().unwrap());
    chain.blocks[2]["export"] = "static".into();
    chain.commit();

    // All have one address, so in version 2 they compete for a Link State ID.
    let mut present = [false; 4];
    for toggled in [0, 2, 1, 3, 2, 0, 2, 3, 1, 2] {
        present[toggled] ^= true;
        chain.simulator.set_static_route(chain.routers[2], networks[toggled], present[toggled]);
        chain.simulator.run_seconds(5);
        assert_eq!(networks.map(|network| chain.metric(0, network).is_some()), present);
    }
    assert!(chain.lsas(0, "external").is_empty());

    // The route disappears while its router is restarting.
    chain.simulator.set_static_route(chain.routers[2], networks[0], true);
    chain.simulator.run_seconds(5);
    chain.simulator.restart(chain.routers[2]);
    chain.simulator.set_static_route(chain.routers[2], networks[0], false);
    chain.simulator.run_seconds(30);
    assert!(
        chain.lsas(0, "external").is_empty()
            && chain.metric(0, chain.links[1].subnet(version::<IPV6>())).is_some()
    );
}

fn a_stub_router_is_avoided_until_its_time_is_over<const IPV6: bool>() {
    let mut chain = Chain::<IPV6, 4>::new(&[BACKBONE; 3]);
    chain.blocks[1]["stub-router"] = json!({ "on-startup": 45 });
    for expected in [20 + 65_535, 30] {
        chain.commit();
        assert_eq!(chain.metrics(0, 2)[0], Some(expected));
    }
}
