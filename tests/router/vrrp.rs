//! VRRP with keepalived, on a LAN that the left-hand host bridges.

use std::process::Stdio;

use crate::interior::*;

const GATEWAYS: [&str; 2] = ["10.0.1.254", "fe80::254"];

/// The other gateway of the left-hand LAN. It forwards nothing.
struct Keepalived {
    host: Namespace,
    process: Process,
    _files: tempfile::TempDir,
}

impl Keepalived {
    /// The left-hand host's default routes go to the virtual addresses from here on.
    fn start(lab: &Lab, priority: u8, version: u8) -> Self {
        let host = Namespace::new().unwrap();
        lab.left
            .ip(&format!(
                "link add lan type bridge mcast_snooping 0\nlink add other type veth peer name eth0 netns {}
                address flush dev eth0\nlink set eth0 master lan\nlink set other master lan up\nlink set lan up
                address add 10.0.1.2/24 dev lan\naddress add 2001:db8:1::2/64 dev lan nodad
                route replace default via {}\nroute replace default via {} dev lan",
                host.path(),
                GATEWAYS[0],
                GATEWAYS[1],
            ))
            .unwrap();
        lab.left.run("ethtool --features lan tx off").unwrap();
        host.ip("link set eth0 up\naddress add 10.0.1.3/24 dev eth0").unwrap();

        let instances = [(GATEWAYS[0], version), (GATEWAYS[1], 3)].map(|(address, version)| {
            format!(
                "vrrp_instance i{} {{\ninterface eth0\nvirtual_router_id 7\nversion {version}\npriority {priority}
                advert_int 1\nvirtual_ipaddress {{\n{address}\n}}\n}}\n",
                address.len()
            )
        });
        let files = files(&[("keepalived.conf", &instances.concat())]);
        let mut command = host.command("keepalived");
        command.current_dir(files.path()).args(["--dont-fork", "--vrrp", "--log-console"]);
        for (flag, name) in
            [("--use-file", "keepalived.conf"), ("--pid", "pid"), ("--vrrp_pid", "vrrp")]
        {
            command.arg(flag).arg(files.path().join(name));
        }
        Self {
            process: Process::spawn(command.stderr(Stdio::null())).unwrap(),
            host,
            _files: files,
        }
    }
}

impl Drop for Keepalived {
    /// Its child would outlive a kill.
    fn drop(&mut self) {
        drop(self.process.stop());
    }
}

/// Waits until a host has both virtual addresses, or neither.
#[track_caller]
fn expect_gateway(router: &Router, host: &Namespace, is_gateway: bool) {
    expect_text(router, &format!("{:?}", [is_gateway; 2]), || {
        let addresses = host.run("ip -brief address").unwrap();
        format!("{:?} {addresses}", GATEWAYS.map(|gateway| addresses.contains(gateway)))
    });
}

fn vrrp(settings: &str) -> String {
    format!(
        "protocols vrrp interface r0 vif r0 vrid 7 {{ ip {} {{ }}; ip {} {{ }}; {settings} }}",
        GATEWAYS[0], GATEWAYS[1]
    )
}

#[test]
fn the_master_forwards_in_xdp_and_steps_down_when_a_tracked_route_goes() {
    let lab = lab!();
    let other = Keepalived::start(&lab, 100, 2);
    let router = boot_lab(&lab, &vrrp("priority 200; track route 2001:2::/48 priority-cost 150"));
    expect_gateway(&router, &lab.router, true);
    expect_gateway(&router, &other.host, false);
    expect_far_in_xdp(&lab, &router);
    assert!(pings(&lab.left, GATEWAYS[0]));
    let neighbours = lab.left.run("ip neighbour").unwrap();
    assert_has(&neighbours, "10.0.1.254 dev lan lladdr 00:00:5e:00:01:07");
    assert_has(&neighbours, "fe80::254 dev lan lladdr 00:00:5e:00:02:07");
    expect_shown(&router, "show vrrp", "r0 7 master 200 10.0.1.1 10.0.1.254");

    xorpsh(&router, "configure\ndelete protocols static route 2001:2::/48\ncommit");
    expect_gateway(&router, &other.host, true);
    expect_gateway(&router, &lab.router, false);
    expect_shown(&router, "show vrrp r0 r0 7", "state: backup priority: 50 master: 10.0.1.3");

    // A backup forwards nothing that is sent to the virtual MAC address.
    lab.left.ip("neighbour replace 10.0.1.254 lladdr 00:00:5e:00:01:07 dev lan").unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", None);
    assert_eq!(lab.router.read("/proc/sys/net/ipv4/conf/r0/arp_ignore").unwrap().trim(), "0");
}

#[test]
fn the_backup_takes_over_and_a_killed_process_leaves_no_address() {
    let lab = lab!();
    let mut other = Keepalived::start(&lab, 200, 3);
    let router = boot(&lab.router, &format!("{CONFIG}{}", vrrp("version 3")));
    expect_gateway(&router, &other.host, true);
    expect_shown(&router, "show vrrp", "r0 7 backup 100 10.0.1.3");
    other.process.stop().unwrap();
    expect_gateway(&router, &lab.router, true);
    expect_far_in_xdp(&lab, &router);

    // The new process is a backup for three seconds, in which the addresses must be gone.
    kill(router.pids().unwrap()["vrrp"], Signal::SIGKILL);
    expect_gateway(&router, &lab.router, false);
    expect_gateway(&router, &lab.router, true);
}
