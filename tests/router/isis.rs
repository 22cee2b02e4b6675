//! IS-IS with FRR.

use crate::interior::*;

fn isis(settings: &str, circuit: &str) -> String {
    with_protocols(&format!(
        "isis {{ net \"49.0001.0000.0000.0001.00\"; hostname ours; export out; {settings}
            interface r0 vif r0 passive true
            interface r1 vif r1 {{ hello-interval 1; {circuit} }} }}"
    ))
}

fn frr(lab: &Lab, settings: &str, circuit: &str) -> Frr {
    let isisd = format!(
        "hostname theirs
        router isis core\nlsp-gen-interval 1\nspf-interval 1\n{settings}
        redistribute ipv4 kernel level-2\nredistribute ipv6 kernel level-2\nnet 49.0001.0000.0000.0002.00
        interface eth0\nip router isis core\nipv6 router isis core\nisis hello-interval 1\nisis csnp-interval 2\n{circuit}"
    );
    far_frr(lab, &[("bfdd", ""), ("isisd", &isisd)])
}

fn expect_routes_both_ways(lab: &Lab, router: &Router) {
    expect_far_in_xdp(lab, router);
    for network in NEAR_NETWORKS.into_iter().chain(STATIC_NETWORKS) {
        expect_route(&lab.right, network, "dev eth0");
    }
}

#[test]
fn frr_exchanges_routes_on_a_lan_whoever_is_designated() {
    let lab = lab!();
    let router = boot(&lab.router, &isis("", ""));
    let frr = frr(&lab, "", "");
    expect_routes_both_ways(&lab, &router);
    expect_shown(&router, "show isis adjacency", "0000.0000.0002 theirs r1 level-2 Up");
    expect_shown(&router, "show isis database theirs", "network 198.18.0.0/15");
    expect_shown(&router, "show isis route", "198.18.0.0/15 level-2 10");

    xorpsh(&router, "configure\nset protocols isis interface r1 vif r1 priority 100\ncommit");
    expect_shown(&router, "show isis interface", "2 0000.0000.0001.");
    expect_text(&router, "ours.0", || {
        frr.ask("show isis database detail theirs.00-00").unwrap().replace("0000.0000.0001", "ours")
    });

    let address = "interfaces interface r0 vif r0 address 10.0.7.1";
    xorpsh(&router, &format!("configure\nset {address} prefix-length 24\ncommit"));
    expect_route(&lab.right, "10.0.7.0/24", "via 10.0.2.1");
    xorpsh(&router, &format!("configure\ndelete {address}\ncommit"));
    expect_route(&lab.right, "10.0.7.0/24", "");
    lab.right.ip("route del blackhole 198.18.0.0/15").unwrap();
    expect_route(&lab.router, FAR_NETWORKS[0], "");
}

#[test]
fn a_point_to_point_link_with_keys_and_topologies_survives_a_restart_and_follows_bfd() {
    let lab = lab!();
    let circuit = "link-type p2p; bfd { interval 500 }; authentication md5 1 password hello";
    let config = isis(
        "level level-2; multi-topology true; domain-authentication md5 1 password domain",
        circuit,
    ) + RETENTION;
    let router = boot(&lab.router, &config);
    let settings = "is-type level-2-only\ntopology ipv6-unicast\ndomain-password md5 domain authenticate snp validate";
    let _frr =
        frr(&lab, settings, "isis network point-to-point\nisis password md5 hello\nisis bfd");
    expect_routes_both_ways(&lab, &router);
    expect_bfd_up(&router, 1);

    let router = expect_hitless_restart(&lab, router, &config, |router| {
        router.log().contains("the graceful restart is over")
    });
    expect_bfd_up(&router, 1);
    silence_bfd(&lab);
    eventually("the adjacency to end", || router.log().contains("its BFD session is down"));
    xorpsh(
        &router,
        "configure\ndelete fea unicast-forwarding4 forwarding-entries\ndelete fea unicast-forwarding6 forwarding-entries\ncommit",
    );
}
