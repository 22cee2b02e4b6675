//! Random stacks of ports, bonds and VLANs: XDP against the kernel, byte for byte and port by port.

use std::fmt::Write;
use std::net::IpAddr;

use bench::lab::packet::{DONT_FRAGMENT, ETHERNET_BYTES, MORE_FRAGMENTS, Packet, mac};
use bench::lab::{Tap, add_cable, has_stacked_devices, veth_gives_vlan_tags};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use xrl::Mac;
use xrl_interfaces::fea_links_v0_1;

use crate::support::*;

const PORTS: u8 = 4;
const CUSTOMER: u16 = 0x8100;
const SERVICE: u16 = 0x88a8;
/// Each has one round.
const BONDS: [&str; 6] = [
    "mode balance-xor xmit_hash_policy layer3+4",
    "mode active-backup",
    "mode 802.3ad lacp_rate fast xmit_hash_policy layer3+4",
    "mode balance-xor xmit_hash_policy layer2",
    "mode balance-xor xmit_hash_policy layer2+3",
    "mode balance-xor xmit_hash_policy vlan+srcmac",
];

/// An interface that the router routes on. The router is station 1 of its subnet, with four neighbours.
#[derive(Clone)]
struct Interface {
    name: String,
    subnet: u8,
    /// The ports that its frames may arrive on.
    ports: Vec<u8>,
    /// The protocol and the VLAN ID of each tag.
    tags: Vec<(u16, u16)>,
    mac: Mac,
}

impl Interface {
    fn address(&self, is_ipv4: bool, station: u8) -> IpAddr {
        let subnet = self.subnet;
        let text = if is_ipv4 {
            format!("198.18.{subnet}.{station}")
        } else {
            format!("2001:2:0:{subnet}::{station}")
        };
        text.parse().unwrap()
    }

    /// The `ip` commands that give it addresses and neighbours.
    fn commands(&self) -> String {
        let mut commands = String::new();
        for (is_ipv4, length) in [(true, 24), (false, 64)] {
            let name = &self.name;
            writeln!(commands, "address replace {}/{length} dev {name}", self.address(is_ipv4, 1))
                .unwrap();
            for station in 2..6 {
                let (address, mac) = (self.address(is_ipv4, station), mac(self.subnet, station));
                writeln!(commands, "neigh replace {address} lladdr {mac} dev {name}").unwrap();
            }
        }
        commands
    }
}

/// The interfaces of one round, and the `ip` commands that make them.
#[derive(Default)]
struct Stack {
    interfaces: Vec<Interface>,
    commands: String,
}

impl Stack {
    /// The `members` are in a bond with these options, and each other port is routed on.
    fn random(bond: &str, members: &[u8], random: &mut StdRng) -> Self {
        let mut stack = Self::default();
        let own = mac(99, 1);
        writeln!(
            stack.commands,
            "link add name bond address {own} mtu 9000 up type bond miimon 100 {bond}"
        )
        .unwrap();
        for port in members {
            writeln!(stack.commands, "link set p{port} down\nlink set p{port} master bond")
                .unwrap();
        }
        stack.add("bond".into(), members.into(), Vec::new(), own);
        for port in (0..PORTS).filter(|port| !members.contains(port)) {
            stack.add(format!("p{port}"), vec![port], Vec::new(), mac(100 + port, 1));
        }

        for parent in stack.interfaces.clone() {
            for _ in 0..3 {
                let outer = stack.add_vlan(&parent, random);
                for _ in 0..random.random_range(0..2) {
                    stack.add_vlan(&outer, random);
                }
            }
        }
        stack
    }

    fn add(&mut self, name: String, ports: Vec<u8>, tags: Vec<(u16, u16)>, mac: Mac) -> Interface {
        let subnet = u8::try_from(self.interfaces.len() + 1).unwrap();
        let interface = Interface { name, subnet, ports, tags, mac };
        self.commands += &interface.commands();
        self.interfaces.push(interface.clone());
        interface
    }

    fn add_vlan(&mut self, parent: &Interface, random: &mut StdRng) -> Interface {
        // The same few IDs turn up on different parents and with both protocols.
        let tags = loop {
            let tag = (
                *[CUSTOMER, SERVICE].choose(random).unwrap(),
                *[1, 2, 3, 4094].choose(random).unwrap(),
            );
            let tags = [&parent.tags[..], &[tag]].concat();
            if !self.interfaces.iter().any(|one| one.ports == parent.ports && one.tags == tags) {
                break tags;
            }
        };
        let (name, (protocol, id)) = (format!("v{}", self.interfaces.len()), tags[tags.len() - 1]);
        let own = if random.random_bool(0.5) { parent.mac } else { mac(98, random.random()) };
        let mtu = if parent.tags.is_empty() { *[1500, 9000].choose(random).unwrap() } else { 1400 };
        let protocol = if protocol == SERVICE { "802.1ad" } else { "802.1Q" };
        let mut qos = || {
            (0..8)
                .map(|from| format!("{from}:{}", random.random_range(0..8)))
                .collect::<Vec<_>>()
                .join(" ")
        };
        writeln!(
            self.commands,
            "link add link {} name {name} address {own} mtu {mtu} up type vlan protocol {protocol} id {id} \
             ingress-qos-map {} egress-qos-map {}",
            parent.name,
            qos(),
            qos()
        )
        .unwrap();
        self.add(name, parent.ports.clone(), tags, own)
    }

    /// Takes one VLAN down, and puts one in a VRF and one in a bridge.
    fn spoil(&mut self, random: &mut StdRng) {
        let vlans: Vec<_> = self.interfaces.iter().filter(|one| !one.tags.is_empty()).collect();
        for (vlan, change) in vlans.sample(random, 3).zip(["down", "master vrf", "master bridge"]) {
            writeln!(self.commands, "link set {} {change}", vlan.name).unwrap();
        }
    }

    /// A frame between two interfaces, which may be odd in its tags, and the port that it arrives on.
    fn random_frame(&self, random: &mut StdRng) -> (u8, Vec<u8>) {
        let [from, to] = [(); 2].map(|()| self.interfaces.choose(random).unwrap());
        let packet = random_packet(from, to, random).frame();

        let mut tags = from.tags.clone();
        match random.random_range(0..20) {
            0 => tags.insert(random.random_range(0..=tags.len()), (CUSTOMER, 0)),
            1 => tags.push((CUSTOMER, random.random_range(1..4))),
            2 => tags.iter_mut().take(1).for_each(|tag| tag.0 ^= CUSTOMER ^ SERVICE),
            _ => {}
        }
        let destination = if random.random_bool(0.05) { to.mac } else { from.mac };
        let mut frame = [destination.0, mac(from.subnet, 2).0].concat();
        for (protocol, id) in tags {
            let control = random.random::<u16>() & 0xf000 | id;
            frame.extend([protocol, control].map(u16::to_be_bytes).concat());
        }
        frame.extend(&packet[ETHERNET_BYTES - 2..]);
        frame.extend(vec![0xee; *[0, 0, 0, 5].choose(random).unwrap()]);
        (*from.ports.choose(random).unwrap(), frame)
    }
}

fn random_packet(from: &Interface, to: &Interface, random: &mut StdRng) -> Packet {
    let is_ipv4 = random.random();
    let [source, destination] =
        [from, to].map(|one| one.address(is_ipv4, random.random_range(2..6)));
    let bytes = *[0, 18, 100, 100, 100, 1350, 1460, 5000].choose(random).unwrap();
    let icmp = if is_ipv4 { 1 } else { 58 };
    let mut packet = Packet {
        ttl: *[1, 64, 64, 64, 64, 64, 64, 64].choose(random).unwrap(),
        class: random.random(),
        id: random.random_range(1..u16::MAX),
        fragment: *[0, 0, 0, DONT_FRAGMENT, DONT_FRAGMENT, MORE_FRAGMENTS].choose(random).unwrap(),
        protocol: *[17, 17, 17, 47, 51, 132, icmp, icmp].choose(random).unwrap(),
        ..Packet::udp(source, destination, bytes)
    };
    random.fill(&mut packet.payload[..4]);

    // A bond hashes an echo by its identifier, and an error by the packet that it quotes.
    if packet.protocol == icmp {
        let (echo, error) = if is_ipv4 { (8, 3) } else { (128, 1) };
        packet.payload[0] = *[echo, error].choose(random).unwrap();
        let quoted = Packet::udp(destination, source, 0).frame();
        packet.payload.splice(8..8, quoted[ETHERNET_BYTES..].iter().copied().take(bytes.into()));
    }
    packet
}

/// Whether the router has forwarded a frame to a neighbour, and not made it up itself.
fn is_forwarded(frame: &[u8]) -> bool {
    let mut rest = &frame[12..];
    while matches!(u16::from_be_bytes([rest[0], rest[1]]), CUSTOMER | SERVICE) {
        rest = &rest[4..];
    }
    let source = match rest[..2] {
        [0x08, 0x00] => &rest[2 + 12..2 + 16],
        [0x86, 0xdd] => &rest[2 + 8..2 + 24],
        _ => return false,
    };
    frame[0] & 1 == 0 && source[0] != 0xfe && source[source.len() - 1] != 1
}

struct Rig {
    router: Router,
    host: Namespace,
    taps: Vec<Tap>,
}

impl Rig {
    fn new() -> Self {
        let [namespace, host] = [(); 2].map(|()| Namespace::new().unwrap());
        let mut config = format!("{FORWARDING} fea xdp mode native\n");
        for port in 0..PORTS {
            add_cable(&namespace, &host, port).unwrap();
            host.ip(&format!("link set e{port} mtu 9000 up")).unwrap();
            if !veth_gives_vlan_tags() {
                host.run(&format!(
                    "ethtool --features e{port} txvlan off tx-vlan-stag-hw-insert off"
                ))
                .unwrap();
            }
            namespace.ip(&format!("link set p{port} mtu 9000 up")).unwrap();
            writeln!(config, "interfaces interface p{port} default-system-config").unwrap();
        }
        host.ip("route add local 198.18.0.0/15 dev lo\nroute add local 2001:2::/48 dev lo")
            .unwrap();
        namespace
            .ip("link add name vrf up type vrf table 9\nlink add name bridge up type bridge")
            .unwrap();
        let taps =
            (0..PORTS).map(|port| Tap::open_on(&host, &format!("e{port}")).unwrap()).collect();
        Self { router: boot(&namespace, &config), host, taps }
    }

    fn build(&self, stack: &Stack, bond: &str, members: &[u8]) {
        let is_lacp = bond.contains("802.3ad");
        if is_lacp {
            self.host
                .ip(&format!("link add name bond mtu 9000 up type bond miimon 100 {bond}"))
                .unwrap();
            for port in members {
                self.host
                    .ip(&format!("link set e{port} down\nlink set e{port} master bond"))
                    .unwrap();
            }
        }
        self.router.namespace.ip(&stack.commands).unwrap();

        let active = if bond.contains("active-backup") { 1 } else { members.len() };
        eventually("the bond's members and its VLANs", || {
            let ask =
                async |xrl: &_| Ok(fea_links_v0_1::Client::new(xrl, "fea").get_members().await?);
            let states = self.router.namespace.ask(ask).unwrap().states;
            let addresses = self.router.namespace.run("ip -6 route show table local").unwrap();
            states.iter().filter(|state| *state == "active").count() == active
                && addresses.contains("local 2001:2:0:1::1 ")
        });
    }

    /// Gives the ports back as they were.
    fn clear(&self, stack: &Stack) {
        drop(self.host.ip("link del bond"));
        let mut commands = String::from("link del bond\n");
        for vlan in
            stack.interfaces.iter().filter(|one| one.tags.len() == 1 && one.ports.len() == 1)
        {
            writeln!(commands, "link del {}", vlan.name).unwrap();
        }
        for port in 0..PORTS {
            self.host.ip(&format!("link set e{port} up")).unwrap();
            let name = format!("dev p{port}");
            writeln!(
                commands,
                "address flush {name} scope global\nneigh flush {name} nud all\nlink set {name} up"
            )
            .unwrap();
        }
        self.router.namespace.ip(&commands).unwrap();
    }

    fn send(&self, frames: &[(u8, Vec<u8>)]) {
        // Few enough at a time for a veth's ring.
        for some in frames.chunks(32) {
            for (port, frame) in some {
                self.taps[usize::from(*port)].send(frame).unwrap();
            }
            settle(&self.router);
        }
    }

    /// The frames that have been forwarded, each with the port that it left by, sorted.
    fn take(&self) -> Vec<(Vec<u8>, usize)> {
        let mut all = Vec::new();
        for (port, tap) in self.taps.iter().enumerate() {
            // A link that has been down reports so once.
            let frames = tap.take().or_else(|_| tap.take()).unwrap();
            all.extend(
                frames.into_iter().filter(|frame| is_forwarded(frame)).map(|frame| (frame, port)),
            );
        }
        all.sort();
        all
    }
}

#[test]
fn random_stacks_and_frames_come_out_the_same_with_xdp_on_and_off() {
    needs_root!();
    needs!(Nic::current() == Nic::Veth && has_stacked_devices(), "veth, 802.1Q, bonding and VRF");
    let (rig, random) = (Rig::new(), &mut StdRng::seed_from_u64(16));

    // Every other stack is built under the running program.
    for (bond, modes) in
        BONDS.into_iter().zip([["native", "off"], ["off", "native"]].into_iter().cycle())
    {
        let mut ports: Vec<u8> = (0..PORTS).collect();
        ports.shuffle(random);
        let members = &ports[..random.random_range(2..4)];
        let mut stack = Stack::random(bond, members, random);
        stack.spoil(random);
        rig.build(&stack, bond, members);
        let frames: Vec<_> = (0..600).map(|_| stack.random_frame(random)).collect();

        let [first, second] = modes.map(|mode| {
            if mode == modes[1] {
                rig.router.commit(&format!("fea xdp mode {mode}"), "").unwrap();
            }
            if mode == "native" {
                let last = &stack.interfaces[stack.interfaces.len() - 1].name;
                eventually("the last VLAN", || {
                    let shown = xorpsh(&rig.router, "show xdp");
                    shown.contains(last.as_str()) && !shown.contains("not examined")
                });
            }
            settle(&rig.router);
            drop(rig.take());
            let before = rig.router.count("forwarded").unwrap();
            rig.send(&frames);
            (rig.router.count("forwarded").unwrap() - before, rig.take())
        });

        let odd = first.1.iter().zip(&second.1).find(|(one, other)| one != other);
        let head = |(frame, port): &(Vec<u8>, usize)| {
            format!("{port}: {}", hex::encode(&frame[..frame.len().min(90)]))
        };
        assert_eq!(
            (odd.map(|(one, other)| [head(one), head(other)]), first.1.len()),
            (None, second.1.len()),
            "{bond}, first in mode {}\n{}",
            modes[0],
            stack.commands
        );
        let in_xdp = first.0 + second.0;
        assert!(
            3 * in_xdp > first.1.len() as u64 && in_xdp > 75,
            "{bond}: XDP forwarded only {in_xdp}\n{}",
            xorpsh(&rig.router, "show xdp")
        );
        rig.clear(&stack);
    }
}
