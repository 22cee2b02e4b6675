//! Whatever else on the kernel's path can take, drop or change a forwarded packet.

use std::io::Write;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use bench::lab::FAR_ADDRESSES;
use bench::lab::packet::{ETHERNET_BYTES, Packet, UDP, mac};
use nix::libc;

use crate::support::*;

/// Makes a tap whose frames start with a `struct virtio_net_hdr`, as a virtual machine's do.
fn open_tap(namespace: &Namespace, name: &str) -> std::fs::File {
    let open = || {
        let tap = std::fs::File::options().read(true).write(true).open("/dev/net/tun")?;
        let flags = u16::try_from(libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR)?;
        let mut request = [0; size_of::<libc::ifreq>()];
        request[..name.len()].copy_from_slice(name.as_bytes());
        request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
        // SAFETY: the request has the size of the `struct ifreq` that the kernel reads and writes.
        nix::errno::Errno::result(unsafe {
            libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request)
        })?;
        Ok(tap)
    };
    namespace.enter(open).unwrap()
}

#[test]
fn a_virtual_machines_datagram_has_its_checksum_finished_in_every_mode() {
    let lab = lab!();
    let mut tap = open_tap(&lab.router, "vm");
    let port = format!(
        "interfaces interface vm {{ mac: {}; vif vm address 10.0.4.1 prefix-length 24 }}",
        mac(1, 1)
    );
    let router = boot_lab(&lab, &port);
    let receiver = lab.right.enter(|| Ok(UdpSocket::bind("198.18.0.1:9")?)).unwrap();
    receiver.set_nonblocking(true).unwrap();

    // The sender leaves the sum of the pseudo-header where the checksum belongs.
    let mut packet = Packet::udp([10, 0, 4, 2].into(), [198, 18, 0, 1].into(), 18);
    let pseudo_header: u16 = 0x0a00 + 0x0402 + 0xc612 + 0x0001 + u16::from(UDP) + 26;
    packet.payload[6..8].copy_from_slice(&pseudo_header.to_be_bytes());
    let start = u16::try_from(ETHERNET_BYTES + 20).unwrap();
    let needs_checksum = [[1, 0], [0; 2], [0; 2], start.to_ne_bytes(), 6_u16.to_ne_bytes()];
    let frame = [needs_checksum.as_flattened(), &packet.frame()].concat();

    for mode in ["auto", "native", "generic"] {
        router.commit(&format!("fea xdp mode {mode}"), "").unwrap();
        settle(&router);
        let before = router.count("unfinished-checksum").unwrap();
        tap.write_all(&frame).unwrap();
        eventually(mode, || receiver.recv(&mut [0; 64]).is_ok());
        assert_eq!(router.count("unfinished-checksum").unwrap(), before + 1, "{mode}");
    }
}

#[test]
fn a_default_ipsec_policy_that_blocks_is_obeyed() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    for direction in ["fwd", "out"] {
        lab.router.ip(&format!("xfrm policy setdefault {direction} block")).unwrap();
        expect_shown(&router, "the default IPsec policy blocks traffic");
        expect_both(&lab, &router, None);
        lab.router.ip(&format!("xfrm policy setdefault {direction} accept")).unwrap();
        expect_both(&lab, &router, Some(Carrier::Xdp));
    }
}

#[test]
fn an_upper_device_that_claims_frames_gets_them_in_any_namespace() {
    let lab = lab!();
    let (router, elsewhere) = (boot_lab(&lab, ""), Namespace::new().unwrap());
    lab.router.set("ipv4/conf/default/forwarding", "0").unwrap();

    for (home, note) in
        [(&lab.router, "upper may claim its frames"), (&elsewhere, "in another namespace")]
    {
        let add =
            format!("link add link r0 name upper netns {} type macvlan mode passthru", home.path());
        lab.router.ip(&add).unwrap();
        home.ip("link set upper up").unwrap();
        expect_shown(&router, note);
        assert_eq!(crosses(&lab, &router, "198.18.0.1"), None);
        home.ip("link del upper").unwrap();
        expect_both(&lab, &router, Some(Carrier::Xdp));
    }

    // This one takes only the frames for its own address, which XDP passes up anyway.
    lab.router.ip("link add link r0 name upper type macvlan mode bridge").unwrap();
    router.commit("fea xdp max-routes 1000", "").unwrap();
    assert_eq!(crosses(&lab, &router, "198.18.0.1"), Some(Carrier::Xdp));
}

#[test]
fn fragments_stay_together_while_connection_tracking_reassembles_them() {
    let lab = lab!();
    let router = boot_lab(&lab, "interfaces interface r1 mtu 1400");
    lab.right.ip("link set eth0 mtu 1400").unwrap();
    let rules = "table inet t { chain c { type filter hook input priority 0; ct state established,related accept; }; }";
    lab.router.run_with_input("nft -f -", rules).unwrap();

    eventually("a reply", || {
        pings(&lab.left, "-M dont -s 2000 198.18.0.1") && router.count("fragment").unwrap() > 0
    });
    for address in FAR_ADDRESSES {
        let before = router.count("fragment").unwrap();
        eventually("a reply", || pings(&lab.left, &format!("-s 3000 {address}")));
        assert!(router.count("fragment").unwrap() > before);
        assert_eq!(crosses(&lab, &router, address), Some(Carrier::Xdp));
    }
}

#[test]
fn traffic_control_keeps_its_own_direction_of_its_own_port() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let tc = |commands: &str| {
        lab.router.run_with_input("tc -batch -", &format!("{commands}\n")).unwrap()
    };
    let filter = |side| {
        format!("qdisc add dev r0 clsact\nfilter add dev r0 {side} u32 match u8 0 0 classid 1:1")
    };

    for (add, note, remove) in [
        (filter("ingress"), "r0 native it has a tc ingress filter", "clsact"),
        (filter("egress"), "r0 native it has a tc egress filter", "clsact"),
        ("qdisc add dev r0 root tbf rate 1mbit burst 9k limit 9k".into(), "shaping qdisc", "root"),
    ] {
        tc(&add);
        expect_shown(&router, note);
        expect_both(&lab, &router, Some(Carrier::Both));
        tc(&format!("qdisc del dev r0 {remove}"));
        expect_both(&lab, &router, Some(Carrier::Xdp));
    }
}

#[test]
fn a_loose_reverse_path_filter_is_strict_on_a_port_without_an_address() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let receiver = lab.right.enter(|| Ok(UdpSocket::bind("198.18.0.1:9")?)).unwrap();
    receiver.set_nonblocking(true).unwrap();
    let tap = bench::lab::Tap::open(&lab.left).unwrap();
    // The way back to this source is by the other port.
    let frame = Packet::udp([198, 19, 0, 1].into(), [198, 18, 0, 1].into(), 18).frame();
    lab.right.set("ipv4/conf/eth0/accept_local", "1").unwrap();

    lab.router.set("ipv4/conf/r0/rp_filter", "2").unwrap();
    router.commit("fea xdp max-routes 1000", "").unwrap();
    tap.send(&frame).unwrap();
    eventually("the datagram", || receiver.recv(&mut [0; 64]).is_ok());
    assert_eq!(router.count("source-check").unwrap(), 0);

    router.commit("", "interfaces interface r0 vif r0 address 10.0.1.1").unwrap();
    tap.send(&frame).unwrap();
    eventually("the kernel to get it", || router.count("source-check").unwrap() == 1);
    assert!(receiver.recv(&mut [0; 64]).is_err());
}

#[test]
fn forwarding_by_the_path_mtu_is_left_to_the_kernel() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    lab.router.set("ipv4/ip_forward_use_pmtu", "1").unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Kernel));
    assert_eq!(crosses(&lab, &router, "2001:2::1"), Some(Carrier::Xdp));
}
