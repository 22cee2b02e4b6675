//! Protocols on the kit beside a real FEA and RIB, and their programs' `--check`.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::process::Command;
use std::sync::Mutex;
use std::time::Instant;

use hello::Hello;
use kit::packet::{Encapsulation, Packet, Socket, SocketOptions};
use kit::routes::{OriginTables, RouteBatch};
use kit::{Commits, Context, Event, Handler, Protocol, Version};
use xrl::{Options, TargetSpec};
use xrl_interfaces::{
    fea_ifmgr_mirror_v0_1, raw_packet4_client_v0_1, raw_packet6_client_v0_1, socket4_user_v0_1,
    socket6_user_v0_1,
};

use crate::peering::*;

fn boot_without_protocols(lab: &Lab) -> Router {
    let (interfaces, _) = CONFIG.split_once("protocols {").unwrap();
    boot(&lab.router, &format!("{interfaces} plumbing rib"))
}

/// Runs a protocol on a thread in a router's namespace, for as long as `test` runs.
fn beside<P: kit::Process>(host: &Namespace, test: impl FnOnce()) {
    let (running, stopped) = tokio::sync::oneshot::channel::<()>();
    let serve = async move || {
        let (router, events) = xrl::Router::join(&Options::default(), P::SPEC).await?;
        tokio::select! {
            outcome = kit::run::<P>(router, events) => outcome,
            _ = stopped => Ok(()),
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| host.enter(|| xrl::process::block_on(serve())?).unwrap());
        let _running = running;
        let status = format!("{}/common/0.1/get_status", P::SPEC.class);
        eventually("the protocol to be ready", || {
            host.call(&status).is_ok_and(|reply| reply.to_string().starts_with("status:u32=3"))
        });
        test();
    });
}

#[test]
fn the_example_protocol_exchanges_routes_through_the_fea_and_shows_them() {
    let lab = lab!();
    let _router = boot_without_protocols(&lab);
    let neighbour = lab.right.enter(|| {
        let socket = UdpSocket::bind(("0.0.0.0", hello::GROUP.port()))?;
        socket.join_multicast_v4(&"224.0.0.254".parse()?, &"10.0.2.2".parse()?)?;
        socket.set_nonblocking(true)?;
        Ok(socket)
    });
    let neighbour = neighbour.unwrap();

    beside::<Hello>(&lab.router, || {
        for call in [
            "set_interface?name:txt=r1",
            "set_network?network:ipv4net=10.0.1.0/24&wanted:bool=true",
            "apply",
        ] {
            lab.router.call(&format!("hello/hello_config/0.1/{call}")).unwrap();
        }
        let mut buffer = [0; 100];
        eventually("a hello", || {
            neighbour.recv(&mut buffer).is_ok_and(|length| buffer[..length] == *b"10.0.1.0/24")
        });

        neighbour.send_to(b"198.18.0.0/15", ("10.0.2.1", hello::GROUP.port())).unwrap();
        expect_route(&lab.router, "198.18.0.0/15", "via 10.0.2.2 dev r1");
        let show = |args| run(&lab.router, "xorp_protocol_show", args);
        assert_has(
            &squeezed(&show(&["hello", "routes"]).1),
            "Network Neighbour 198.18.0.0/15 10.0.2.2",
        );
        let json: serde_json::Value =
            serde_json::from_str(&show(&["--json", "hello", "routes"]).1).unwrap();
        assert_eq!(json["routes"][0]["neighbour"], "10.0.2.2");
        assert_has(&show(&["hello", "nothing"]).2, "there is no table nothing");
    });
    expect_route(&lab.router, "198.18.0.0/15", "");
}

/// The packets that the [`Prober`]s have received.
static RECEIVED: Mutex<Vec<Packet>> = Mutex::new(Vec::new());

/// Opens every kind of socket on each interface, and multicasts on the right-hand link.
struct Prober {
    commits: Commits,
    next_probe: Instant,
}

impl Protocol for Prober {
    type Config = ();

    fn new(now: Instant, _: u64) -> Self {
        Self { commits: Commits::default(), next_probe: now }
    }

    fn configure(&mut self, (): (), _: &mut Context) {}

    fn handle(&mut self, event: Event, _: &mut Context) {
        if let Event::Packet(packet) = event {
            RECEIVED.lock().unwrap().push(packet);
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        if self.next_probe > cx.now {
            return;
        }
        self.next_probe = cx.now + std::time::Duration::from_millis(250);
        let sockets: Vec<_> = cx.interfaces.0.keys().flat_map(|name| every_socket(name)).collect();
        let group = |socket: &Socket| -> IpAddr {
            ["224.0.0.254", "ff02::114"][socket.version].parse().unwrap()
        };
        let options = |socket: &Socket| SocketOptions { groups: [group(socket)].into(), ttl: 1 };
        cx.set_sockets(sockets.iter().map(|socket| (socket.clone(), options(socket))).collect());
        for socket in sockets.into_iter().filter(|socket| socket.interface != "r0") {
            let (remote, payload) =
                (SocketAddr::new(group(&socket), 1021), socket.interface.clone().into());
            cx.send(Packet::new(socket, remote, payload));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.next_probe)
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        None
    }

    fn has_sent_all_routes(&mut self, _: Version) -> bool {
        true
    }
}

impl kit::Process for Prober {
    const ABOUT: &'static str = "";
    const SPEC: TargetSpec<'static> = TargetSpec {
        interfaces: &[
            fea_ifmgr_mirror_v0_1::METHODS,
            socket4_user_v0_1::METHODS,
            socket6_user_v0_1::METHODS,
            raw_packet4_client_v0_1::METHODS,
            raw_packet6_client_v0_1::METHODS,
        ],
        ..TargetSpec::client("prober")
    };
    const HANDLERS: &'static [Handler<Self>] = &[];
    const ORIGIN_TABLES: OriginTables =
        OriginTables { protocols: &["prober"], exterior: false, multicast: false };

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        false
    }

    fn validate(&self, _: &mut policy_eval::Compiler<'_>) -> Result<(), xrl::Error> {
        Ok(())
    }
}

fn every_socket(interface: &str) -> Vec<Socket> {
    let kinds = [Encapsulation::Udp(1021), Encapsulation::Ip(253)];
    let socket =
        |version, encapsulation| Socket { interface: interface.to_owned(), version, encapsulation };
    kinds.into_iter().flat_map(|kind| Version::BOTH.map(|version| socket(version, kind))).collect()
}

#[test]
fn udp_and_raw_packets_of_both_families_pass_and_sockets_follow_their_link() {
    let lab = lab!();
    let _router = boot_without_protocols(&lab);
    let host = "interfaces interface eth0 default-system-config\nfea xdp mode off\nplumbing rib";
    let _neighbour = boot(&lab.right, host);
    let expect_probes = || {
        RECEIVED.lock().unwrap().clear();
        for (receiver, sender) in [("r1", "eth0"), ("eth0", "r1")] {
            for socket in every_socket(receiver) {
                let is_probe = |packet: &Packet| {
                    packet.socket == socket && packet.payload == sender.as_bytes()
                };
                eventually(&format!("a packet on {socket:?}"), || {
                    RECEIVED.lock().unwrap().iter().any(is_probe)
                });
            }
        }
    };

    beside::<Prober>(&lab.router, || {
        beside::<Prober>(&lab.right, || {
            expect_probes();
            lab.right.ip("link set eth0 down").unwrap();
            let sockets = || lab.router.run("ss -Hauwn").unwrap();
            eventually("the sockets to close", || !sockets().contains("%r1"));
            assert_has(&sockets(), "%r0");
            lab.right.ip("link set eth0 up").unwrap();
            expect_probes();
        });
    });
}

fn check(config: &str) -> (bool, String) {
    let dir = closed_boot_file(config);
    let mut rtrmgr = Command::new(programs().join("xorp_rtrmgr"));
    let output = rtrmgr.current_dir(&dir).args(["--check", "-b", "config.boot"]).output().unwrap();
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn check_refuses_what_a_protocols_commit_would() {
    assert_eq!(check(include_str!("../../examples/bgp.boot")), (true, String::new()));
    let long_password = format!("peer 10.0.2.2 {{ as 65002; md5-password {} }}", "x".repeat(81));
    let cases = [
        ("peer 10.0.2.2 { as 65002; client }", "", "must be in our AS"),
        (&long_password, "", "\"protocols bgp peer 10.0.2.2\": md5-password has more than 80"),
        ("export out", "", "export: there is no policy-statement \"out\""),
        ("", "policy community-list c elements 1:x", "is not a community"),
        ("", "protocols static route 10.9.0.0/16 next-hop 127.0.0.1", "cannot be a next hop"),
    ];
    for (bgp, more, error) in cases {
        let (passed, said) = check(&config(bgp, more));
        assert!(!passed && said.starts_with("config.boot:"), "{said}");
        assert_has(&said, error);
    }
}
