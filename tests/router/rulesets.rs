//! Random rulesets, and random packets that often match them.

use std::fmt::Write;
use std::net::IpAddr;

use bench::lab::packet::{DONT_FRAGMENT, MORE_FRAGMENTS, Packet};
use ipnet::IpNet;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::rig::Version;

/// The routes that the packets need, besides the rig's.
pub const ROUTES: &str = "protocols static {
    route 198.19.0.0/24 next-hop 10.0.3.2; route 2001:2:0:1::/64 next-hop 2001:db8:3::2
    blackhole-route 198.19.1.0/24; blackhole-route 2001:2:0:2::/64
}";

const PORTS: [u16; 8] = [0, 22, 53, 255, 256, 1023, 1024, 65535];
const HOSTS: [u16; 8] = [0, 1, 2, 7, 64, 127, 128, 255];
/// The chains that rules may jump to, each only to later ones.
const CHAINS: usize = 4;

pub struct Dice(pub StdRng);

impl Dice {
    fn pick<T: Clone>(&mut self, all: &[T]) -> T {
        all.choose(&mut self.0).unwrap().clone()
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }

    /// Up to `most` different results of `make`, with commas between them.
    fn several(&mut self, most: usize, mut make: impl FnMut(&mut Self) -> String) -> String {
        let count = self.0.random_range(1..=most);
        let all: std::collections::BTreeSet<_> = (0..count).map(|_| make(self)).collect();
        Vec::from_iter(all).join(", ")
    }

    /// A source, or a destination by either port, in a blackhole or of the router.
    fn address(&mut self, version: Version, is_source: bool) -> IpAddr {
        let (host, network) = (self.pick(&HOSTS), self.0.random_range(0..12));
        let (v4, v6) = match (is_source, network) {
            (true, 0) => ("198.18.9.", "2001:2::9:"),
            (true, 1..6) => ("10.1.0.", "2001:db8:a::"),
            (true, _) => ("10.1.200.", "2001:db8:a:ff00:1::"),
            (false, 0) => ("198.19.1.", "2001:2:0:2::"),
            (false, 1..6) => ("198.19.0.", "2001:2:0:1::"),
            (false, _) => ("198.18.0.", "2001:2::"),
        };
        version.address(&format!("{v4}{host}"), &format!("{v6}{host:x}"))
    }

    /// An address, a prefix or a range.
    fn addresses(&mut self, version: Version, is_source: bool) -> String {
        let mut ends = [(); 2].map(|()| self.address(version, is_source));
        ends.sort();
        let lengths = version.pick([8, 16, 17, 24, 25, 30], [32, 48, 63, 64, 121, 126]);
        match self.0.random_range(0..3) {
            0 if ends[0] != ends[1] => format!("{}-{}", ends[0], ends[1]),
            1 => IpNet::new(ends[0], self.pick(&lengths)).unwrap().trunc().to_string(),
            _ => ends[1].to_string(),
        }
    }

    fn ports(&mut self) -> String {
        let ends = [self.pick(&PORTS), self.pick(&PORTS)];
        if ends[0] < ends[1] { format!("{}-{}", ends[0], ends[1]) } else { ends[0].to_string() }
    }

    /// One value or a set of them, perhaps negated.
    fn values(&mut self, mut make: impl FnMut(&mut Self) -> String) -> String {
        let not = if self.chance(0.25) { "!= " } else { "" };
        if self.chance(0.3) {
            format!("{not}{{ {} }}", self.several(4, make))
        } else {
            format!("{not}{}", make(self))
        }
    }

    fn one_of(&mut self, all: &[&str]) -> String {
        self.values(|dice| dice.pick(all).to_owned())
    }

    fn network_match(&mut self, version: Version, is_routed: bool) -> String {
        let (ip, number) = version.pick(("ip", 4), ("ip6", 6));
        let not = self.pick(&["", "", "!= "]);
        match self.0.random_range(0..16) {
            0 | 1 => format!("{ip} saddr {}", self.values(|dice| dice.addresses(version, true))),
            2 | 3 => format!("{ip} daddr {}", self.values(|dice| dice.addresses(version, false))),
            4 => format!("{ip} saddr {not}@sources{number}"),
            5 => format!("{ip} daddr {not}@hosts{number}"),
            6 => format!("{ip} dscp {}", self.one_of(&["cs0", "cs1", "af21", "ef"])),
            7 => format!(
                "{ip} {} {} 64",
                version.pick("ttl", "hoplimit"),
                self.pick(&["<", "==", ">="])
            ),
            8 => format!(
                "meta length {}",
                self.pick(&["> 100", "<= 80", "60", "40-90", "!= { 48, 80 }"])
            ),
            9 => format!("{ip} length {}", self.one_of(&["20-59", "60", "200-1000"])),
            10 => format!(
                "iifname {not}{}",
                self.pick(&["r0", "r1", "\"r*\"", "{ r0, r2 }", "@ports"])
            ),
            11 if is_routed => format!("oifname {}", self.one_of(&["r1", "r2", "nothing"])),
            12 if is_routed => format!("iifname . oifname . {ip} daddr {not}@ways{number}"),
            13 => version
                .pick(
                    self.pick(&["ip frag-off & 0x3fff != 0", "ip frag-off & 0x1fff == 0"]),
                    self.pick(&["exthdr frag exists", "frag more-fragments 1"]),
                )
                .into(),
            14 => format!("ether saddr {not}02:00:00:00:01:02"),
            _ => format!("iif {}", self.one_of(&["r0", "r1"])),
        }
    }

    fn transport_match(&mut self, version: Version) -> String {
        let (ip, number) = version.pick(("ip", 4), ("ip6", 6));
        let (protocol, side) = (self.pick(&["tcp", "udp"]), self.pick(&["sport", "dport"]));
        match self.0.random_range(0..10) {
            0..3 => format!("{protocol} {side} {}", self.values(Self::ports)),
            3 => format!("{protocol} {side} {} 256", self.pick(&["<", "<=", ">", ">="])),
            4 => format!(
                "tcp flags {}",
                self.pick(&["& (syn | ack) == syn", "& rst != 0", "ack", "{ syn, ack }"])
            ),
            5 => format!(
                "{} type {}",
                version.pick("icmp", "icmpv6"),
                self.one_of(&["echo-request", "echo-reply"])
            ),
            6 => format!("meta l4proto {}", self.one_of(&["tcp", "udp", "gre"])),
            7 => format!("meta l4proto {{ tcp, udp }} th dport {}", self.values(Self::ports)),
            8 => format!("{ip} saddr . {protocol} dport @services{number}"),
            _ => format!(
                "{protocol} sport {} {protocol} dport {}",
                self.pick(&PORTS),
                self.pick(&PORTS)
            ),
        }
    }

    /// A verdict for a chain that may jump to those from `next_chain` on.
    fn verdict(&mut self, prefix: &str, next_chain: usize) -> String {
        match self.0.random_range(0..10) {
            0..4 if next_chain < CHAINS => {
                let target = self.0.random_range(next_chain..CHAINS);
                format!("{} {prefix}{target}", self.pick(&["jump", "jump", "goto"]))
            }
            _ => self.pick(&["accept", "drop", "drop", "return", "continue", "continue"]).into(),
        }
    }

    fn rule(&mut self, version: Version, hook: &str, next_chain: usize) -> String {
        let is_routed = ["forward", "postrouting"].contains(&hook);
        let mut parts = vec![self.network_match(version, is_routed)];
        if parts[0].starts_with("ether") && hook != "ingress" {
            parts[0] = format!(
                "fib saddr {}",
                self.pick(&[". iif oif missing", "oif exists", ". iif oif != 0"])
            );
            parts.retain(|_| hook == "prerouting");
        }
        parts.extend(self.chance(0.3).then(|| self.network_match(version, is_routed)));
        parts.extend(self.chance(0.6).then(|| self.transport_match(version)));
        parts.retain(|part| !part.starts_with("ether") || hook == "ingress");

        let ip = version.pick("ip", "ip6");
        let ending = match self.0.random_range(0..40) {
            0..3 => {
                let mut keys = PORTS;
                keys.shuffle(&mut self.0);
                let cases = keys[..3]
                    .iter()
                    .map(|port| format!("{port} : {}", self.verdict(hook, next_chain)));
                parts.retain(|part| {
                    !part.contains("tcp") && !part.contains("udp") && !part.contains("icmp")
                });
                parts.retain(|part| !part.contains("l4proto"));
                format!("udp dport vmap {{ {} }}", cases.collect::<Vec<_>>().join(", "))
            }
            3 | 4 => format!("{ip} daddr vmap @verdicts{}", version.pick(4, 6)),
            // Only the kernel can do these, and later rules see what they have done.
            5 => format!("{ip} saddr {} {ip} dscp set ef", self.address(version, true)),
            6 => format!("{ip} saddr {} meta mark set 1", self.address(version, true)),
            7 => format!("meta mark 1 {ip} daddr {} drop", self.address(version, false)),
            _ => self.verdict(hook, next_chain),
        };
        let place = if self.chance(0.1) { 0 } else { parts.len() };
        parts.insert(place, "counter".into());
        format!("{} {ending}", parts.join(" "))
    }

    fn sets(&mut self, version: Version) -> String {
        let (number, kind) = version.pick((4, "ipv4_addr"), (6, "ipv6_addr"));
        let sources = self.several(5, |dice| dice.addresses(version, true));
        let hosts = self.several(12, |dice| dice.address(version, false).to_string());
        let ways = self.several(9, |dice| {
            format!("r0 . {} . {}", dice.pick(&["r1", "r2"]), dice.address(version, false))
        });
        let networks = version.pick(
            ["10.1.0.0/25", "10.1.200.2-10.1.200.127"],
            ["2001:db8:a::/121", "2001:db8:a:ff00::/56"],
        );
        let services = networks.map(|net| format!("{net} . {}", self.ports())).join(", ");
        let [first, second] =
            version.pick(["198.18.0.0/26", "198.19.0.7"], ["2001:2::/122", "2001:2:0:1::7"]);
        let verdicts = format!(
            "{first} : {}, {second} : {}",
            self.verdict("", CHAINS),
            self.verdict("", CHAINS)
        );
        format!(
            "set sources{number} {{ type {kind}; flags interval; auto-merge; elements = {{ {sources} }}; }}
            set hosts{number} {{ type {kind}; elements = {{ {hosts} }}; }}
            set ways{number} {{ type ifname . ifname . {kind}; elements = {{ {ways} }}; }}
            set services{number} {{ type {kind} . inet_service; flags interval; elements = {{ {services} }}; }}
            map verdicts{number} {{ type {kind} : verdict; flags interval; elements = {{ {verdicts} }}; }}\n"
        )
    }

    fn table(&mut self, name: usize, priority: i32) -> String {
        let family = self.pick(&["inet", "inet", "ip", "ip6", "netdev"]);
        let versions = match family {
            "ip" => &[Version::V4][..],
            "ip6" => &[Version::V6],
            _ => &Version::BOTH,
        };
        let hook = match family {
            "netdev" => "ingress",
            "inet" if self.chance(0.15) => "ingress",
            _ => self.pick(&["prerouting", "forward", "forward", "postrouting"]),
        };

        let mut table = format!(
            "table {family} t{name} {{\nset ports {{ type ifname; elements = {{ r0, r7 }}; }}\n"
        );
        table.extend(versions.iter().map(|&version| self.sets(version)));
        let rules = |dice: &mut Self, most, next_chain| {
            let mut rules = String::new();
            for _ in 0..dice.0.random_range(1..=most) {
                let version = dice.pick(versions);
                writeln!(rules, "{}", dice.rule(version, hook, next_chain)).unwrap();
            }
            rules
        };
        for chain in (0..CHAINS).rev() {
            writeln!(table, "chain {hook}{chain} {{\n{}}}", rules(self, 5, chain + 1)).unwrap();
        }

        // The rig's ARP probes and the router's XRLs must pass.
        let (device, spared) = match (family, hook) {
            ("netdev", _) => (self.pick(&["device r0", "device r1"]), "meta protocol arp accept"),
            (_, "ingress") => ("device r0", ""),
            (_, "postrouting") => ("", "oif lo accept"),
            _ => ("", "iif lo accept"),
        };
        let policy = if self.chance(0.1) { "drop" } else { "accept" };
        let base =
            format!("type filter hook {hook} {device} priority {priority}; policy {policy};");
        writeln!(table, "chain base {{ {base}\n{spared}\n{}}}\n}}", rules(self, 12, 0)).unwrap();
        table
    }

    /// A script for nft that replaces the whole ruleset.
    pub fn ruleset(&mut self) -> String {
        let mut priorities = [-300, -1, 0, 150];
        priorities.shuffle(&mut self.0);
        let tables = (0..self.0.random_range(1..=3)).map(|name| self.table(name, priorities[name]));
        ["flush ruleset\n".to_owned()].into_iter().chain(tables).collect()
    }

    /// A table with the sets and the chains for [`Self::forward_rules`].
    pub fn empty_forward_table(&mut self) -> String {
        let sets = Version::BOTH.map(|version| self.sets(version)).concat();
        let chains = [0, 1, 2, 3].map(|chain| format!("chain forward{chain} {{ }}\n")).concat();
        format!(
            "table inet t {{ set ports {{ type ifname; }}\n{sets}{chains}
            chain base {{ type filter hook forward priority 0; policy drop; }}\n}}"
        )
    }

    /// A script that replaces the rules of that table. Its hook stays, since the kernel itself may
    /// let a packet through while hooks are replaced.
    pub fn forward_rules(&mut self) -> String {
        let mut script = "flush table inet t\n".to_owned();
        for number in 0..40 {
            let (chain, next_chain) = match number % 8 {
                chain @ ..CHAINS => (format!("forward{chain}"), chain + 1),
                _ => ("base".into(), 0),
            };
            let version = self.pick(&Version::BOTH);
            writeln!(
                script,
                "add rule inet t {chain} {}",
                self.rule(version, "forward", next_chain)
            )
            .unwrap();
        }
        script + "add rule inet t base meta l4proto udp accept\n"
    }

    /// A script for iptables-restore or ip6tables-restore.
    pub fn iptables(&mut self, version: Version) -> String {
        let mut script = "*filter\n:FORWARD ACCEPT\n:MORE -\n".to_owned();
        for chain in ["MORE"; 8].into_iter().chain(["FORWARD"; 12]) {
            let targets = if chain == "MORE" { ["-j RETURN", ""] } else { ["-j MORE", "-g MORE"] };
            let target = self.pick(&["-j ACCEPT", "-j DROP", "-j DROP", targets[0], targets[1]]);
            let matches =
                [self.iptables_network_match(version), self.iptables_transport_match(version)];
            writeln!(script, "-A {chain} {} {target}", matches.join(" ")).unwrap();
        }
        script + "COMMIT\n"
    }

    fn iptables_network_match(&mut self, version: Version) -> String {
        let not = self.pick(&["", "", "!"]);
        let mut ends = [(); 2].map(|()| self.address(version, true));
        ends.sort();
        match self.0.random_range(0..8) {
            0 => format!("{not} -s {}/{}", ends[0], version.pick(25, 121)),
            1 => format!("{not} -d {}", self.address(version, false)),
            2 => format!("-i r+ {not} -o r1"),
            3 => format!("-m iprange {not} --src-range {}-{}", ends[0], ends[1]),
            4 => format!("-m length {not} --length 60:100"),
            5 => format!("-m dscp {not} --dscp 46"),
            6 => format!("-m addrtype {not} --dst-type LOCAL"),
            _ => "-m comment --comment plain".into(),
        }
    }

    fn iptables_transport_match(&mut self, version: Version) -> String {
        let (not, protocol) = (self.pick(&["", "", "!"]), self.pick(&["tcp", "udp"]));
        let side = self.pick(&["sport", "dport"]);
        match self.0.random_range(0..6) {
            0 | 1 => format!("-p {protocol} {not} --{side} {}", self.ports().replace('-', ":")),
            2 => {
                let ports = self.several(3, Self::ports).replace('-', ":").replace(' ', "");
                format!(
                    "-p {protocol} -m multiport {not} --{}s {ports}",
                    self.pick(&[side, "port"])
                )
            }
            3 => format!("-p tcp {not} --tcp-flags SYN,ACK SYN"),
            4 => format!("-p {0} {not} --{0}-type echo-request", version.pick("icmp", "icmpv6")),
            _ => format!("{not} -p {protocol}"),
        }
    }

    /// A frame whose `id` tells it from the others.
    pub fn frame(&mut self, id: u16) -> Vec<u8> {
        let version = self.pick(&Version::BOTH);
        let (source, destination) = (self.address(version, true), self.address(version, false));
        let mut packet = Packet::udp(source, destination, self.pick(&[12, 12, 32, 52, 300]));
        packet.protocol = self.pick(&[6, 6, 6, 17, 17, 17, version.pick(1, 58), 47]);
        for at in [0, 2] {
            packet.payload[at..at + 2].copy_from_slice(&self.pick(&PORTS).to_be_bytes());
        }
        packet.payload[13] = self.pick(&[0x02, 0x12, 0x10, 0x04]);
        if [1, 58].contains(&packet.protocol) {
            packet.payload[0] = self.pick(&version.pick([0, 8], [128, 129]));
        }
        if self.chance(0.05) {
            packet.payload.truncate(self.pick(&[1, 3, 8, 13]));
        }

        packet.fragment = match self.0.random_range(0..20) {
            0 | 1 => MORE_FRAGMENTS,
            2 => self.pick(&[1, 100, MORE_FRAGMENTS | 7]),
            _ => self.pick(&[0, DONT_FRAGMENT]),
        };
        let (ttl, class) =
            (self.pick(&[2, 63, 64, 64, 65, 66]), self.pick(&[0, 1, 0x20, 0x48, 0xb8]));
        let mut frame = Packet { ttl, class, id, ..packet }.frame();
        if self.chance(0.1) {
            frame.extend([0; 20]);
        }
        frame
    }
}
