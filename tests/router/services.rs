//! What the FEA does for routing protocols: sockets, raw packets and a copy of the FIB.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};

use bench::lab::Tap;
use bench::lab::packet::{ETHERNET_BYTES as IP, Packet};
use xrl_interfaces::{fea_fib_client_v0_1, raw_packet4_client_v0_1, raw_packet6_client_v0_1};
use xrl_interfaces::{socket4_user_v0_1, socket6_user_v0_1};

use crate::client::{Client, inside};
use crate::support::*;

const INTERFACES: &[&[&str]] = &[
    socket4_user_v0_1::METHODS,
    socket6_user_v0_1::METHODS,
    raw_packet4_client_v0_1::METHODS,
    raw_packet6_client_v0_1::METHODS,
    fea_fib_client_v0_1::METHODS,
];

/// A family's number, the router's address on the left, the host's, and a group.
const FAMILIES: [(u8, &str, &str, &str); 2] =
    [(4, "10.0.1.1", "10.0.1.2", "224.0.0.9"), (6, "2001:db8:1::1", "2001:db8:1::2", "ff05::9")];

/// Makes whole XRLs of calls to an interface, in which the type `ip` stands for the family's.
fn in_family(interface: &str, family: u8) -> impl Fn(String) -> String {
    move |call| {
        format!("fea/{interface}{family}/0.1/{}", call.replace(":ip=", &format!(":ipv{family}=")))
    }
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// A socket on the left-hand host that is a member of the group.
fn member(lab: &Lab, local: &str, group: &str) -> UdpSocket {
    let join = || {
        let socket = UdpSocket::bind(local)?;
        match ip(group) {
            IpAddr::V4(group) => socket.join_multicast_v4(&group, &[10, 0, 1, 2].into()),
            IpAddr::V6(group) => socket.join_multicast_v6(&group, 0),
        }?;
        socket.set_read_timeout(Some(std::time::Duration::from_secs(30)))?;
        Ok(socket)
    };
    lab.left.enter(join).unwrap()
}

/// As [`Client::hear`] shows it.
fn binary(bytes: &[u8]) -> String {
    xrl::Value::Binary(bytes.into()).to_string()
}

#[test]
fn udp_sockets_send_receive_join_groups_and_close_with_their_creator() {
    let lab = lab!();
    let _router = boot_lab(&lab, "");
    for (family, own, host, group) in FAMILIES {
        let any = if family == 4 { "0.0.0.0:520" } else { "[::]:521" };
        let peer = member(&lab, any, group);
        let port = peer.local_addr().unwrap().port();
        inside(&lab.router, async || {
            let mut client = Client::join("rip", INTERFACES).await;
            let call = in_family("socket", family);
            let open = format!(
                "udp_open_bind_join?creator:txt=SELF&local_addr:ip={own}&local_port:u32={port}&mcast_addr:ip={group}&ttl:u32=1&reuse:bool=false"
            );
            let id = client.call(&call(open)).await;
            let mut buffer = [0; 9];
            for send in [
                format!("send_to?{id}&remote_addr:ip={host}&remote_port:u32={port}"),
                format!(
                    "send_from_multicast_if?{id}&group_addr:ip={group}&group_port:u32={port}&ifaddr:ip={own}"
                ),
            ] {
                assert_eq!(client.call(&call(format!("{send}&data:binary=out"))).await, "");
                let (length, from) = peer.recv_from(&mut buffer).unwrap();
                assert_eq!((&buffer[..length], from.ip()), (&b"out"[..], ip(own)));
            }
            peer.send_to(b"in", (ip(group), port)).unwrap();
            assert!(
                client
                    .hear("recv_event")
                    .await
                    .ends_with(&format!("|r0|r0|{host}|{port}|{}", binary(b"in")))
            );
            peer.recv(&mut buffer).unwrap();
            let option = format!("set_socket_option?{id}&optname:txt=speed&optval:u32=1");
            assert_has(&client.call(&call(option)).await, "no socket option speed");
        });
        eventually("the port to be free", || {
            lab.router.enter(|| Ok(UdpSocket::bind(any)?)).is_ok()
        });
    }
}

#[test]
fn tcp_sockets_accept_connect_carry_data_and_report_their_end() {
    let lab = lab!();
    let _router = boot_lab(&lab, "");
    for (family, own, host, _) in FAMILIES {
        inside(&lab.router, async || {
            let mut client = Client::join("bgp", INTERFACES).await;
            let call = in_family("socket", family);
            let local = format!("creator:txt=SELF&local_addr:ip={own}&local_port:u32");
            let listener = client.call(&call(format!("tcp_open_and_bind?{local}=179"))).await;
            assert_eq!(
                client.call(&call(format!("tcp_listen?{listener}&backlog:u32=4"))).await,
                ""
            );
            let mut peer = lab.left.enter(|| Ok(TcpStream::connect((ip(own), 179))?)).unwrap();
            let id =
                client.hear("inbound_connect_event").await.rsplit('|').next().unwrap().to_owned();
            peer.write_all(b"in").unwrap();
            assert!(client.hear("recv_event").await.ends_with(&binary(b"in")));
            for last in ["send?sockid:txt=ID&data:binary=out", "close?sockid:txt=ID"] {
                assert_eq!(client.call(&call(last.replace("ID", &id))).await, "");
            }
            let mut got = String::new();
            assert_eq!((peer.read_to_string(&mut got).unwrap(), &*got), (3, "out"));

            let connect = call(format!(
                "tcp_open_bind_connect?{local}=0&remote_addr:ip={host}&remote_port:u32=179"
            ));
            client.call(&connect).await;
            assert_has(&client.hear("error_event").await, "refused");
            let server = lab.left.enter(|| Ok(TcpListener::bind((ip(host), 179))?)).unwrap();
            let id = client.call(&connect).await;
            assert!(id.ends_with(&client.hear("outgoing_connect_event").await));
            drop(server.accept().unwrap());
            assert!(id.ends_with(&client.hear("disconnect_event").await));
        });
    }
}

#[test]
fn raw_packets_go_out_and_come_in_with_their_header_fields() {
    let lab = lab!();
    let _router = boot_lab(&lab, "");
    for (family, own, host, group) in FAMILIES {
        let _member = member(&lab, if family == 4 { "0.0.0.0:0" } else { "[::]:0" }, group);
        let tap = Tap::open(&lab.left).unwrap();
        inside(&lab.router, async || {
            let mut client = Client::join("ospf", INTERFACES).await;
            let call = in_family("raw_packet", family);
            let who = "xrl_target_instance_name:txt=SELF&if_name:txt=r0&vif_name:txt=r0&ip_protocol:u32=89";
            let join = call(format!("join_multicast_group?{who}&group_address:ip={group}"));
            assert_has(&client.call(&join).await, "not registered");
            assert_eq!(
                client
                    .call(&call(format!(
                        "register_receiver?{who}&enable_multicast_loopback:bool=false"
                    )))
                    .await,
                ""
            );
            assert_eq!(client.call(&join).await, "");

            let payload = b"hello".to_vec();
            let packet = Packet {
                ttl: 1,
                class: 0xc0,
                protocol: 89,
                alert: true,
                payload,
                ..Packet::udp(ip(host), ip(group), 0)
            };
            tap.send(&packet.frame()).unwrap();
            let heard = client.hear("recv").await;
            assert!(
                heard.starts_with(&format!("r0|r0|{host}|{group}|89|1|192|true|true|"))
                    && heard.ends_with(&binary(b"hello")),
                "{heard}"
            );

            let headers =
                if family == 6 { "&ext_headers_type:list=&ext_headers_payload:list=" } else { "" };
            let send = format!(
                "send?if_name:txt=r0&vif_name:txt=r0&src_address:ip={own}&dst_address:ip={group}&ip_protocol:u32=89\
                 &ip_ttl:i32=-1&ip_tos:i32=-1&ip_router_alert:bool=true&ip_internet_control:bool=true{headers}&payload:binary=hello"
            );
            assert_eq!(client.call(&call(send)).await, "");
            let wanted = Packet { source: ip(own), ..packet }.frame();
            // All but the identification, flags and checksum, or the flow label and the alert's value.
            let fixed: &[usize] = if family == 4 {
                &[0, 1, 3, 8, 9, 15, 19, 20]
            } else {
                &[0, 5, 6, 7, 23, 39, 40, 42]
            };
            eventually("the packet", || {
                let is_it = |got: &Vec<u8>| {
                    got.ends_with(b"hello")
                        && fixed.iter().all(|&at| got[IP + at] == wanted[IP + at])
                };
                tap.take().unwrap().iter().any(is_it)
            });
        });
    }
}

#[test]
fn a_fib_client_hears_of_our_routes_and_the_kernels() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    inside(&lab.router, async || {
        let mut client = Client::join("fib2mrib", INTERFACES).await;
        let add = "fea/fea_fib/0.1/add_fib_client4?client_target_name:txt=SELF&send_updates:bool=true&send_resolves:bool=false";
        assert_eq!(client.call(add).await, "");
        assert_eq!(client.hear("add_route4").await, "10.0.1.0/24|0.0.0.0|r0|r0|0|255|kernel|false");
        client.hear("add_route4").await;
        assert_eq!(client.hear("add_route4").await, "198.18.0.0/15|10.0.2.2|r1|r1|1|1|static|true");
        router.commit("protocols static route 198.18.0.0/15 next-hop 10.0.2.3", "").unwrap();
        while !client.hear("replace_route4").await.starts_with("198.18.0.0/15|10.0.2.3") {}
        router.commit("", "protocols static route 198.18.0.0/15").unwrap();
        assert_has(&client.hear("delete_route4").await, "198.18.0.0/15");
    });
}

#[test]
fn an_address_is_set_without_a_transaction_and_a_second_mac_address_is_refused() {
    let lab = lab!();
    let _router = boot_lab(&lab, "");
    let call = |call: &str| {
        lab.router
            .call(&format!("fea/{call}"))
            .map_or_else(|error| error.to_string(), |results| results.to_string())
    };
    assert_has(&call("ifmgr/0.1/create_mac?ifname:txt=r0&mac:mac=2:0:0:0:0:9"), "one MAC address");
    let address = "ifname:txt=r0&vif:txt=r0&address:ipv4=10.0.7.1";
    assert_eq!(
        call(&format!("ifmgr/0.1/create_address_atomic?{address}&prefix_length:u32=24")),
        ""
    );
    assert_has(&lab.router.run("ip address show r0").unwrap(), "10.0.7.1/24");
    assert_eq!(call(&format!("ifmgr/0.1/delete_address_atomic?{address}")), "");
    assert!(!lab.router.run("ip address show r0").unwrap().contains("10.0.7.1"));
}
