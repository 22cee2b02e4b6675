//! Prometheus metrics.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use xrl::metrics::Metrics;
use xrl_interfaces::metrics_source_v0_1 as source;

use crate::client::inside;
use crate::peering::*;

pub fn scrape(router: &Router, address: &str) -> anyhow::Result<String> {
    let answer = router.namespace.enter(|| {
        let (mut stream, mut answer) = (TcpStream::connect(address)?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n")?;
        stream.read_to_string(&mut answer)?;
        Ok(answer)
    })?;
    assert!(answer.starts_with("HTTP/1.1 200 "), "{answer}");
    Ok(answer.split_once("\r\n\r\n").unwrap().1.to_owned())
}

pub fn value(page: &str, series: &str) -> Option<f64> {
    let found = page.lines().find_map(|line| line.strip_prefix("xorpedo_")?.strip_prefix(series));
    found?.trim().parse().ok()
}

#[test]
fn metrics_follow_the_router_and_pass_promtool() {
    let lab = lab!();
    let described = format!(r#"{RIGHT} peer 10.0.2.2 description "a\"}} 1 \\ b""#);
    let (router, _bird) =
        (boot(&lab.router, &config(&described, "metrics { }")), far_bird(&lab, ""));
    expect_far_in_xdp(&lab, &router);
    let page = || scrape(&router, "127.0.0.1:19998").unwrap();
    let before = page();
    lab.router.run_with_input("promtool check metrics", &before).unwrap();
    for (series, least) in [
        (r#"bgp_peer_info{peer="10.0.2.2",as="65002",description="a\"} 1 \\ b"}"#, 1.0),
        (r#"bgp_peer_up{peer="10.0.2.2"}"#, 1.0),
        (r#"bgp_prefixes{peer="10.0.2.2",family="ipv6",state="accepted"}"#, 1.0),
        (r#"rib_routes{family="ipv4",protocol="ebgp",state="best"}"#, 1.0),
        (r#"rib_routes{family="ipv6",protocol="connected",state="best"}"#, 2.0),
        (r#"xdp_attached{interface="r1"}"#, 1.0),
        (r#"xdp_map_entries{map="TRIE4"}"#, 3.0),
        (r#"xdp_map_entries{map="NODES6"}"#, 1.0),
        (r#"xdp_map_capacity{map="GROUPS"}"#, 32_760.0),
        (r#"fib_install_seconds_count{output="xdp"}"#, 2.0),
        (r#"fib_install_seconds_count{output="kernel"}"#, 2.0),
        (r#"fib_queue_depth{output="kernel"}"#, 0.0),
    ] {
        assert!(value(&before, series) >= Some(least), "{series} in:\n{before}");
    }

    assert_eq!(crosses(&lab, &router, "198.18.0.1"), Some(Carrier::Xdp));
    let after = page();
    let gain = |name: &str| {
        let series = format!(r#"xdp_{name}_total{{interface="r0",outcome="forwarded"}}"#);
        value(&after, &series).unwrap() - value(&before, &series).unwrap()
    };
    assert_eq!(format!("{} {}", gain("packets"), gain("bytes")), "1 98");

    kill(router.pids().unwrap()["fea"], Signal::SIGKILL);
    expect_text(&router, r#"xorpedo_module_restarts_total{module="interfaces"} 1"#, page);
}

#[test]
fn metrics_are_off_until_configured_and_on_loopback_until_told_otherwise() {
    let lab = lab!();
    let router = boot(&lab.router, CONFIG);
    let answers = |address| scrape(&router, address).is_ok();
    assert!(!answers("127.0.0.1:19998"));
    xorpsh(&router, "configure\nset metrics\ncommit");
    assert!(answers("127.0.0.1:19998") && !answers("10.0.1.1:19998"));

    let _taken = lab.router.enter(|| Ok(TcpListener::bind("127.0.0.1:9100")?)).unwrap();
    for (change, reason) in [
        ("port 9100", "cannot listen on 127.0.0.1:9100"),
        ("address localhost", "not an IP address"),
    ] {
        let refusal = router.commit(&format!("metrics {change}"), "").unwrap_err();
        assert_has(&format!("{refusal:#}"), reason);
        assert!(answers("127.0.0.1:19998"));
    }
    router.commit("metrics address 0.0.0.0", "").unwrap();
    assert!(answers("10.0.1.1:19998"));
    router.commit("metrics { address \"::1\"; port 9101 }", "").unwrap();
    assert!(answers("[::1]:9101") && !answers("127.0.0.1:19998"));
    router.commit("", "metrics").unwrap();
    assert!(!answers("[::1]:9101"));
}

#[test]
fn any_process_that_offers_metrics_is_scraped_and_bad_ones_cost_only_their_own() {
    struct Source(&'static str);
    impl source::Handler for Source {
        fn get_metrics(&mut self) -> xrl::Reply<String> {
            let mut metrics = Metrics::default();
            metrics.gauge(self.0, "Neighbours.").sample(&[("source", self.0)], 3_u8);
            metrics.reply()
        }
    }

    let lab = lab!();
    let router = boot_lab(&lab, "metrics { }");
    let scrape_page = || scrape(&router, "127.0.0.1:19998").unwrap();
    let page = inside(&lab.router, async || {
        let mut members = Vec::new();
        for (class, name) in [("is-is", "isis_neighbours"), ("broken", "no name")] {
            let spec = xrl::TargetSpec { class, interfaces: &[source::METHODS], public: &[] };
            let (member, mut events) =
                xrl::Router::join(&xrl::Options::default(), spec).await.unwrap();
            member.spawn(async move {
                while let xrl::Event::Calls(calls) = events.next().await {
                    calls.serve(|call| source::dispatch(&mut Source(name), call));
                }
            });
            members.push(member);
        }
        let scraper = tokio::task::spawn_blocking({
            let mut stream = TcpStream::connect("127.0.0.1:19998").unwrap();
            stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
            || std::io::read_to_string(stream).unwrap()
        });
        scraper.await.unwrap()
    });
    for (series, expected) in [
        (r#"isis_neighbours{source="isis_neighbours"}"#, 3.0),
        (r#"process_answered{process="is-is"}"#, 1.0),
        (r#"process_answered{process="broken"}"#, 0.0),
        (r#"process_answered{process="rib"}"#, 1.0),
        (r#"process_answered{process="rtrmgr"}"#, 1.0),
        (r#"module_up{module="rib"}"#, 1.0),
    ] {
        assert_eq!(value(&page, series), Some(expected), "{series} in:\n{page}");
    }
    assert!(!page.contains("no name") && !page.contains(r#"process="metrics""#), "{page}");
    assert!(!scrape_page().contains("is-is"));
}
