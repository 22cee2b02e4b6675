//! sFlow, as tshark reads it at a collector.

use std::collections::BTreeMap;
use std::net::UdpSocket;

use bench::lab::packet::{Packet, UDP};
use serde_json::Value;

use crate::capture::{BLACKHOLE, Monitor, datagram, one_of_each, tshark};
use crate::metrics::{scrape, value};
use crate::rig::{Rig, Version};
use crate::support::*;

/// A collector on the router's own loopback, where its datagrams disturb no counted link.
struct Collector {
    socket: UdpSocket,
    datagrams: Vec<Vec<u8>>,
}

impl Collector {
    fn listen(namespace: &Namespace, address: &str) -> Self {
        let socket = namespace.enter(|| Ok(UdpSocket::bind(address)?)).unwrap();
        socket.set_nonblocking(true).unwrap();
        let room = nix::sys::socket::sockopt::RcvBufForce;
        nix::sys::socket::setsockopt(&socket, room, &(16 << 20)).unwrap();
        Self { socket, datagrams: Vec::new() }
    }

    /// Waits for as many datagrams as the router says that it has sent to its collector `number`.
    fn receive(&mut self, router: &Router, number: usize) {
        let sent = json(router, "show sflow")["collectors"][number]["sent"].as_u64().unwrap();
        eventually("the datagrams", || {
            let mut buffer = [0; 2000];
            while let Ok(length) = self.socket.recv(&mut buffer) {
                self.datagrams.push(buffer[..length].to_vec());
            }
            self.datagrams.len() as u64 >= sent
        });
    }

    /// All values of each field, in their order. A field's name has no "sflow" before it.
    fn decode<'a>(&self, fields: &[&'a str]) -> BTreeMap<&'a str, Vec<String>> {
        // A pcap file of Ethernet frames, in which each datagram goes to sFlow's port.
        let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1_u32];
        let mut file = header.map(u32::to_le_bytes).concat();
        for data in &self.datagrams {
            let udp = [9, 6343, 8 + u16::try_from(data.len()).unwrap(), 0].map(u16::to_be_bytes);
            let payload = [udp.as_flattened(), data].concat();
            let frame = Packet { protocol: UDP, payload, ..datagram(Version::V4, 0, 0) }.frame();
            let length = frame.len().try_into().unwrap();
            file.extend([0, 0, length, length].map(u32::to_le_bytes).concat());
            file.extend(frame);
        }
        let dir = files(&[]);
        std::fs::write(dir.path().join("file"), file).unwrap();

        let names: Vec<String> = fields.iter().map(|field| format!("sflow{field}")).collect();
        let names = names.iter().map(String::as_str).chain(["_ws.malformed"]);
        let rows = tshark(&dir.path().join("file"), &names.collect::<Vec<_>>());
        assert!(rows.iter().all(|row| row[fields.len()].is_empty()), "{rows:?}");
        let column = |index: usize| {
            let values = rows.iter().flat_map(|row| row[index].split_terminator(','));
            values.map(str::to_owned).collect()
        };
        fields.iter().enumerate().map(|(index, &field)| (field, column(index))).collect()
    }
}

/// An interface's row in `show sflow`.
fn source(router: &Router, name: &str) -> Value {
    let shown = json(router, "show sflow");
    let mut rows = shown["interfaces"].as_array().unwrap().iter();
    rows.find(|row| row["name"] == name).cloned().unwrap_or_default()
}

fn count(router: &Router, name: &str, key: &str) -> u64 {
    source(router, name)[key].as_u64().unwrap()
}

fn link(router: &Router, name: &str) -> Value {
    let links = router.namespace.run(&format!("ip -json -stats link show {name}")).unwrap();
    serde_json::from_str::<Value>(&links).unwrap()[0].clone()
}

#[test]
fn flow_samples_have_the_header_and_where_the_frame_went() {
    let rig = Rig::new(lab!(), BLACKHOLE);
    let (router, namespace) = (&rig.router, &rig.lab.router);
    let [mut v4, mut v6] =
        ["127.0.0.1:6343", "[::1]:9999"].map(|at| Collector::listen(namespace, at));
    let config = "sflow {
        sampling-rate: 0; polling-interval: 0; interface r0 sampling-rate 1
        collector 127.0.0.1; collector ::1 port 9999
    }";
    router.commit(config, "").unwrap();
    assert_eq!(rig.send(&one_of_each()).iter().filter(|one| one.subnet == 2).count(), 2);
    eventually("the samples", || count(router, "r0", "flow_samples") >= 7);
    assert_eq!(count(router, "r1", "flow_samples"), 0);
    v4.receive(router, 0);
    v6.receive(router, 1);
    assert_eq!(v4.datagrams[0], v6.datagrams[0]);

    let fields = [
        "_245.agent",
        "_245.sequence_number",
        ".flow_sample.sequence_number",
        ".flow_sample.index",
        ".flow_sample.sampling_rate",
        ".flow_sample.sample_pool",
        ".flow_sample.input_interface",
        ".flow_sample.output_interface",
        "_245.header.frame_length",
        "_245.header",
    ];
    let found = v4.decode(&fields);
    let [agents, datagrams, sequence, sources, rates, pools, inputs, outputs, lengths, headers] =
        fields.map(|field| &found[field]);
    let [r0, r1] = ["r0", "r1"].map(|name| link(router, name)["ifindex"].as_u64().unwrap());
    let counts_up = |all: &[String]| all.iter().zip(1..).all(|(one, n)| *one == n.to_string());
    assert!(counts_up(datagrams) && counts_up(sequence) && counts_up(pools), "{found:?}");
    assert!(agents.iter().all(|agent| agent == "10.0.1.1") && rates.iter().all(|rate| rate == "1"));
    assert!(sources.iter().chain(inputs).all(|index| *index == r0.to_string()), "{found:?}");

    for (frame, output) in one_of_each().iter().zip([r1, r1, 0x4000_0100, 0, 0x3fff_ffff]) {
        let header = hex::encode(&frame[..frame.len().min(128)]);
        let at = headers.iter().position(|one| *one == header).expect(&header);
        assert_eq!(lengths[at], (frame.len() + 4).to_string());
        assert_eq!(outputs[at], format!("{output:#010x}"));
    }
}

#[test]
fn counter_samples_have_the_kernels_counters() {
    let rig = Rig::new(lab!(), "");
    let router = &rig.router;
    let mut collector = Collector::listen(&rig.lab.router, "127.0.0.1:6343");
    rig.send(&vec![datagram(Version::V4, 9, 1000).frame(); 100]);
    let before = link(router, "r0");
    let config = "sflow {
        agent-address: 2001:db8:1::1; polling-interval: 1; sampling-rate: 0; collector 127.0.0.1
        interface r1 disable true; interface r2 disable true
    }";
    router.commit(config, "").unwrap();
    eventually("two polls", || count(router, "r0", "counter_samples") >= 2);
    collector.receive(router, 0);
    let after = link(router, "r0");

    let fixed = [
        ("_245.agent.v6", "2001:db8:1::1"),
        (".counters_sample.sequence_number", "2"),
        ("_245.ifindex", &before["ifindex"].to_string()),
        ("_245.iftype", "6"),
        ("_245.ifspeed", "10000000000"),
        ("_245.ifdirection", "1"),
        ("_245.ifadmin_status", "1"),
        ("_245.ifoper_status", "1"),
        ("_245.ifinerr", "0"),
        ("_245.ifpromisc", "0"),
    ];
    let counters = [
        ("_245.ifinoct", "rx", "bytes"),
        ("_245.ifinpkt", "rx", "packets"),
        ("_245.ifoutoct", "tx", "bytes"),
        ("_245.ifoutpkt", "tx", "packets"),
    ];
    let fields = fixed.iter().map(|one| one.0).chain(counters.map(|one| one.0));
    let found = collector.decode(&fields.collect::<Vec<_>>());
    for (field, expected) in fixed {
        assert_eq!(found[field][1], expected, "{field}");
    }
    for (field, direction, unit) in counters {
        let [low, high] = [&before, &after].map(|link| link["stats64"][direction][unit].as_u64());
        assert!((low..=high).contains(&found[field][1].parse().ok()), "{field}: {found:?}");
    }
    assert!(before["stats64"]["rx"]["bytes"].as_u64() > Some(100_000));
}

#[test]
fn samples_follow_the_rate_and_are_dropped_before_any_packet() {
    const FRAMES: u64 = 4000;

    let rig = Rig::new(lab!(), "metrics { } sflow { sampling-rate: 20; collector 127.0.0.1 }");
    let router = &rig.router;
    let mut collector = Collector::listen(&rig.lab.router, "127.0.0.1:6343");
    let flood: Vec<_> = (0..FRAMES).map(|_| datagram(Version::V4, 9, 200).frame()).collect();
    assert_eq!(rig.send(&flood).len(), flood.len());
    // Each bound is further from the mean than chance goes once in a hundred million runs.
    eventually("the samples", || count(router, "r0", "sample_pool") > FRAMES - 200);
    let [samples, pool] = ["flow_samples", "sample_pool"].map(|key| count(router, "r0", key));
    assert!((125..325).contains(&samples) && pool < FRAMES + 400, "{samples} of {pool}");
    assert_eq!(count(router, "r0", "dropped_samples"), 0);

    router.commit("sflow sampling-rate 1", "").unwrap();
    let fea = router.pids().unwrap()["fea"];
    kill(fea, Signal::SIGSTOP);
    assert_eq!(rig.send(&flood).len(), flood.len());
    kill(fea, Signal::SIGCONT);
    eventually("the drops to be counted", || count(router, "r0", "dropped_samples") > 0);
    let [taken, dropped] = ["flow_samples", "dropped_samples"].map(|key| count(router, "r0", key));
    assert!((FRAMES..FRAMES + 400).contains(&(taken - samples + dropped)), "{taken} {dropped}");

    // The next sample tells the collector.
    rig.send(&flood[..1]);
    eventually("another sample", || count(router, "r0", "flow_samples") > taken);
    collector.receive(router, 0);
    let drops = collector.decode(&[".flow_sample.dropped_packets"]).into_values().flatten();
    assert_eq!(drops.map(|count| count.parse().unwrap()).max(), Some(dropped));

    let page = scrape(router, "127.0.0.1:19998").unwrap();
    rig.lab.router.run_with_input("promtool check metrics", &page).unwrap();
    let metric = value(&page, r#"sflow_dropped_samples_total{interface="r0"}"#);
    assert_eq!(metric.map(|count| count.to_string()), Some(dropped.to_string()));
}

#[test]
fn sflow_follows_its_configuration_and_outlives_the_fea() {
    let lab = lab!();
    let router = boot_lab(&lab, "sflow { sampling-rate: 1 }");
    let shown = || squeezed(&xorpsh(&router, "show sflow"));
    assert_has(&shown(), "Nothing is sent, since no collector is configured.");
    assert_eq!(count(&router, "r0", "flow_samples"), 0);

    // The router has no route to the second of this host's addresses.
    lab.right.ip("address add 192.0.2.9/32 dev lo").unwrap();
    let mut collector = Collector::listen(&lab.right, "10.0.2.2:6343");
    router.commit("sflow { collector 10.0.2.2; collector 192.0.2.9 }", "").unwrap();
    eventually("an error", || shown().contains("Network is unreachable"));
    let is_sampling = || {
        pings(&lab.left, "198.18.0.1");
        let (code, shown, _) = try_xorpsh(&router, "show sflow | json");
        code == 0
            && serde_json::from_str::<Value>(&shown).unwrap()["interfaces"][0]["flow_samples"] != 0
    };
    eventually("samples", is_sampling);
    collector.receive(&router, 0);
    assert!(!collector.datagrams.is_empty());

    let error = router.commit("sflow { sampling-rate: 7; collector 0.0.0.0 }", "").unwrap_err();
    assert_has(&error.to_string(), "0.0.0.0 is not a unicast IP address");
    assert_eq!(count(&router, "r0", "sampling_rate"), 1);
    router.commit("fea xdp interface r1 mode off", "sflow collector 192.0.2.9").unwrap();
    assert_has(&shown(), "counters only, since XDP does not run here");
    assert!(!shown().contains("192.0.2.9"));

    let fea = router.pids().unwrap()["fea"];
    kill(fea, Signal::SIGKILL);
    eventually("a new FEA", || router.pids().unwrap().get("fea").is_some_and(|&new| new != fea));
    eventually("samples", is_sampling);

    router.commit("", "sflow").unwrap();
    assert_has(&try_xorpsh(&router, "show sflow").2, "needs the module sflow");
    let status = router.namespace.call("finder://fea/sflow/0.1/get_status").unwrap();
    assert_has(&status.to_string(), "enabled:bool=false");
}

#[test]
fn a_tagged_frame_is_sampled_on_its_port_and_belongs_to_its_vlan() {
    let lab = lab!();
    needs!(lab.router.ip("link add link r0 name v10 type vlan id 10").is_ok(), "802.1Q");
    let rig = Rig::new(lab, "interfaces interface v10 vif v10 address 10.0.10.1 prefix-length 24");
    let router = &rig.router;
    let mut collector = Collector::listen(&rig.lab.router, "127.0.0.1:6343");
    let mut monitor = Monitor::start(router, "interface v10 filter udp count 1");
    let config = "sflow { sampling-rate: 1; polling-interval: 0; collector 127.0.0.1 }";
    router.commit(config, "").unwrap();
    let plain = datagram(Version::V4, 9, 1000).frame();
    let tagged = [&plain[..12], &[0x81, 0, 0, 10], &plain[12..]].concat();
    assert_eq!(rig.send(&[plain, tagged]).len(), 2);

    assert_eq!(monitor.finish(), [1, 0]);
    let line = "v10 vlan 10, IP 10.0.1.2.9 > 198.18.0.1.9: UDP, length 1046, forwarded to r1";
    assert_has(&monitor.read("out"), line);

    router.commit("sflow polling-interval 1", "").unwrap();
    eventually("a poll", || count(router, "v10", "counter_samples") > 0);
    collector.receive(router, 0);
    let fields =
        [".flow_sample.input_interface", ".flow_sample.index", "_245.ifindex", "_245.ifinoct"];
    let found = collector.decode(&fields);
    let [r0, v10] = ["r0", "v10"].map(|name| link(router, name)["ifindex"].to_string());
    let of_vlan = |key, value| {
        let at = found[key].iter().position(|index| *index == v10);
        &found[value][at.unwrap_or_else(|| panic!("{found:?}"))]
    };
    assert_eq!(*of_vlan(fields[0], fields[1]), r0);
    assert_eq!(of_vlan(fields[2], fields[3]), "1028");
}
