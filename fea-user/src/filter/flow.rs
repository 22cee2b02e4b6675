//! `show forwarding` for one flow: running the compiled rules on a packet that is made up.

use std::fmt;
use std::net::IpAddr;

use fea_ebpf::filter::Rule;
use fea_ebpf::filter::evaluation::{Evaluation, MAX_STEPS};
use fea_ebpf::filter::key::Key;
use fea_ebpf::header::{ICMP, ICMPV6, TCP, UDP};

use super::condition::octets;
use super::engine::{Compiled, Engine};
use crate::kernel::{IfIndex, Version};

const TRANSPORT_BYTES: u8 = 40;

pub(crate) const PROTOCOLS: [(u8, &str); 8] = [
    (ICMP, "icmp"),
    (TCP, "tcp"),
    (UDP, "udp"),
    (47, "gre"),
    (50, "esp"),
    (ICMPV6, "icmpv6"),
    (89, "ospf"),
    (132, "sctp"),
];

pub(super) fn protocol_name(number: u8) -> String {
    PROTOCOLS
        .iter()
        .find(|one| one.0 == number)
        .map_or_else(|| number.to_string(), |one| one.1.into())
}

/// The first packet of a flow, and what routing makes of it.
#[derive(Clone)]
pub(crate) struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub source_port: u16,
    pub destination_port: u16,
    pub ingress: IfIndex,
    /// It is 0 unless XDP would forward the packet.
    pub egress: IfIndex,
    /// The value of [`Key::route`].
    pub route: u8,
    /// The results of the strict and the loose reverse-path check.
    pub reverse_path: [u8; 2],
}

impl Flow {
    /// A SYN, an echo request or a datagram, with a TTL of 64.
    fn packet(&self) -> Vec<u8> {
        let mut transport = [0; TRANSPORT_BYTES as usize];
        transport[..2].copy_from_slice(&self.source_port.to_be_bytes());
        transport[2..4].copy_from_slice(&self.destination_port.to_be_bytes());
        match self.protocol {
            TCP => transport[12..14].copy_from_slice(&[5 << 4, 0x02]),
            UDP => transport[5] = TRANSPORT_BYTES,
            ICMP => transport[..2].copy_from_slice(&[8, 0]),
            ICMPV6 => transport[..2].copy_from_slice(&[128, 0]),
            _ => {}
        }
        let header = match self.source {
            IpAddr::V4(_) => {
                vec![0x45, 0, 0, 20 + TRANSPORT_BYTES, 0, 0, 0, 0, 64, self.protocol, 0, 0]
            }
            IpAddr::V6(_) => vec![0x60, 0, 0, 0, 0, TRANSPORT_BYTES, self.protocol, 64],
        };
        [header, octets(self.source), octets(self.destination), transport.into()].concat()
    }

    fn fill(&self, key: &mut Key) {
        let packet = self.packet();
        key.set_route(self.route, self.ingress.0, self.egress.0);
        [key.strict_reverse_path, key.loose_reverse_path] = self.reverse_path;
        key.headers[..packet.len()].copy_from_slice(&packet);
        key.parse(packet.len().try_into().unwrap_or_default());
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (protocol, source) = (protocol_name(self.protocol), self.source);
        match self.protocol {
            ICMP | ICMPV6 => write!(f, "{protocol} echo request from {source}"),
            TCP | UDP | 132 => {
                write!(
                    f,
                    "{protocol} from {source} port {} to port {}",
                    self.source_port, self.destination_port
                )
            }
            _ => write!(f, "protocol {protocol} from {source}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Accept,
    Drop,
    PassUp,
}

pub(crate) struct Judgement {
    pub verdict: Verdict,
    /// The rules that the packet has matched, in order. The last one has decided.
    pub rules: Vec<String>,
}

impl Compiled {
    pub(super) fn judge(&self, flow: &Flow) -> Judgement {
        let section = &self.sections[Version::of(flow.source)].0;
        let origin =
            |rule: Rule| section.get(rule.number as usize).map(|entry| entry.origin.to_string());
        let (mut evaluation, mut rules) = (Evaluation::zeroed(), Vec::new());
        flow.fill(&mut evaluation.key);

        evaluation.start();
        for _ in 0..MAX_STEPS {
            let matched = evaluation.match_count;
            let has_ended = evaluation.step(&self.image.pages[..]).is_none();
            if has_ended || evaluation.match_count > matched {
                rules.extend(origin(evaluation.rule).filter(|origin| !origin.is_empty()));
            }
            if has_ended {
                break;
            }
        }
        rules.dedup();
        let verdict = match evaluation.verdict {
            Rule::ACCEPT => Verdict::Accept,
            Rule::DROP => Verdict::Drop,
            _ => Verdict::PassUp,
        };
        Judgement { verdict, rules }
    }
}

impl Engine {
    pub(crate) fn judge(&self, flow: &Flow) -> Judgement {
        match &self.compiled {
            Ok(compiled) => compiled.judge(flow),
            Err(reason) => Judgement { verdict: Verdict::PassUp, rules: vec![reason.clone()] },
        }
    }
}
