//! One peer's routes going out to many others, or to none of them, through us and through BIRD.

use std::net::Ipv4Addr;
use std::time::Instant;

use ipnet::{IpNet, Ipv4Net};
use nix::sys::signal::Signal;

use super::Bench;
use super::loading::{cpu_seconds, peak_megabytes};
use super::peering::{SHARING, await_all};
use super::speakers::{self, Checksum, Expected, Speaker};
use crate::lab::{Bird, Lab, OWN_ROUTES, Router};

const ROUTER: Ipv4Addr = Ipv4Addr::new(10, 0, 21, 1);
const FEEDER: (Ipv4Addr, u16) = (Ipv4Addr::new(10, 0, 21, 2), 65001);
/// What the export policy of the peers that get the table adds to each route.
const COMMUNITY: (u16, u16) = (65000, 7);

/// The address and the AS of each peer but the feeder.
fn peers(count: u8) -> impl Iterator<Item = (Ipv4Addr, u16)> {
    (0..count).map(|number| (Ipv4Addr::new(10, 0, 21, 10 + number), 64600 + u16::from(number)))
}

fn for_each_peer(count: u8, line: impl Fn(Ipv4Addr, u16) -> String) -> String {
    peers(count).map(|(address, asn)| line(address, asn) + "\n").collect()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scenario {
    /// 100,000 routes come in while 200 peers are up, whose export policy rejects them all.
    Silent,
    /// 50 peers with one export policy come up together, and get the table that is there.
    TableFirst,
    /// The same peers are up, and get the table as it comes in.
    PeersFirst,
}

impl Scenario {
    fn name(self) -> &'static str {
        ["silent_peers", "fan_out", "fan_out_live"][self as usize]
    }

    fn peers(self) -> u8 {
        if self == Self::Silent { 200 } else { 50 }
    }

    /// The clauses of our export policy's term, and BIRD's filter. We do not run a policy that rejects
    /// without a condition, so ours has one.
    fn policies(self) -> (String, String) {
        let (asn, value) = COMMUNITY;
        if self == Self::Silent {
            return ("from { prefix-length4: 0..32 } then { reject }".into(), "reject;".into());
        }
        (
            format!("then {{ community-add: \"{asn}:{value}\"; accept }}"),
            format!("bgp_community.add(({asn}, {value})); accept;"),
        )
    }
}

/// The router under test. BIRD does not write the kernel's routes, which we do.
enum Subject {
    Ours(Router),
    Bird(Bird),
}

impl Subject {
    fn ours(bench: &Bench<'_>, lab: &Lab, scenario: Scenario) -> anyhow::Result<Self> {
        let peers = for_each_peer(scenario.peers(), |address, asn| {
            format!("peer {address} {{ as {asn}; passive; export \"out\" }}")
        });
        let (term, (feeder, asn)) = (scenario.policies().0, FEEDER);
        let config = format!(
            "interfaces interface r1 vif r1 address {ROUTER} prefix-length 24
            policy policy-statement out term only {{ {term} }}
            protocols bgp {{ bgp-id 10.0.2.1; local-as 65000
                peer {feeder} {{ as {asn}; passive }}\n{peers} }}"
        );
        Router::boot_for_measuring(&lab.router, bench.programs, &config).map(Self::Ours)
    }

    fn bird(lab: &Lab, scenario: Scenario) -> anyhow::Result<Self> {
        lab.router.ip(&format!("link set r1 up\naddress add {ROUTER}/24 dev r1"))?;
        let session = |name: &str, address, asn, export: &str| {
            format!(
                "protocol bgp {name} {{ passive; local {ROUTER} as 65000; neighbor {address} as {asn};
                    ipv4 {{ import all; export {export}; next hop self; }}; }}"
            )
        };
        let peers = for_each_peer(scenario.peers(), |address, asn| {
            session("", address, asn, "filter to_peers")
        });
        let (filter, feeder) =
            (scenario.policies().1, session("feeder", FEEDER.0, FEEDER.1, "all"));
        let bird = Bird::start(
            &lab.router,
            &format!("filter to_peers {{ {filter} }}\n{feeder}\n{peers}"),
        )?;
        let sessions = usize::from(scenario.peers()) + 1;
        await_all(|| Ok(bird.ask("show protocols")?.matches("Passive").count() == sessions))?;
        Ok(Self::Bird(bird))
    }

    /// The process that speaks BGP.
    fn pid(&self) -> anyhow::Result<u32> {
        match self {
            Self::Ours(router) => {
                router.pids()?.remove("bgp").ok_or(anyhow::anyhow!("BGP is not running"))
            }
            Self::Bird(bird) => Ok(bird.process.0.id()),
        }
    }

    /// Returns when it has no work left to do on the feeder's routes.
    fn await_table(&self, count: usize) -> anyhow::Result<Instant> {
        await_all(|| match self {
            Self::Ours(router) => {
                let status = router.status()?;
                let routes = usize::try_from(status.routes4 + status.routes6)?;
                Ok(routes > count + OWN_ROUTES && status.xdp_backlog + status.kernel_backlog == 0)
            }
            Self::Bird(bird) => {
                Ok(bird.ask("show protocols all feeder")?.contains(&format!(" {count} imported")))
            }
        })
    }
}

struct Workload {
    scenario: Scenario,
    updates: Vec<u8>,
    routes: usize,
    expected: Expected,
}

pub(super) fn fan_out(bench: &mut Bench<'_>, scenario: Scenario) -> anyhow::Result<()> {
    let ipv4 = |prefix| if let IpNet::V4(prefix) = prefix { Some(prefix) } else { None };
    let mut prefixes: Vec<Ipv4Net> = bench.ipv4().into_iter().filter_map(ipv4).collect();
    if scenario == Scenario::Silent {
        let step = (prefixes.len() / 100_000).max(1);
        prefixes = prefixes.into_iter().step_by(step).take(100_000).collect();
    }
    let community = u32::from(COMMUNITY.0) << 16 | u32::from(COMMUNITY.1);
    let workload = Workload {
        scenario,
        updates: speakers::updates(&prefixes, SHARING as usize, FEEDER)?,
        routes: prefixes.len(),
        expected: Expected { prefixes: Checksum::of(&prefixes), next_hop: ROUTER, community },
    };

    let (ours, birds) = (scenario.name(), &format!("bird_{}", scenario.name()));
    for work in [ours, birds] {
        let lab = Lab::new()?;
        let addresses = peers(scenario.peers()).chain([FEEDER]);
        let lines: Vec<_> =
            addresses.map(|one| format!("address add {}/24 dev eth0", one.0)).collect();
        lab.right.ip(&lines.join("\n"))?;

        let mut subject = if work == ours {
            Subject::ours(bench, &lab, scenario)?
        } else {
            Subject::bird(&lab, scenario)?
        };
        let figures = lab.right.enter(|| workload.measure(&subject))?;
        figures.into_iter().try_for_each(|(name, value)| bench.note(work, name, value))?;
        if let Subject::Bird(bird) = &mut subject {
            bird.process.signal(Signal::SIGKILL)?;
        }
    }
    bench.compare(ours, birds, &["until_all_sent_s", "cpu_s", "peak_resident_mb"])
}

impl Workload {
    /// Has each peer take the table on a thread of its own, where it first comes up unless it is.
    fn receive_all(
        &self,
        peers: &mut [Speaker],
        meanwhile: impl FnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let receive = |peer: &mut Speaker| {
            if self.scenario == Scenario::TableFirst {
                peer.open()?;
            }
            peer.receive(self.expected)
        };
        std::thread::scope(|scope| {
            let threads = peers.iter_mut().map(|peer| scope.spawn(move || receive(peer)));
            let threads: Vec<_> = threads.collect();
            meanwhile()?;
            threads.into_iter().try_for_each(|thread| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })
    }

    /// Plays all peers. The processor time and the memory are those of the process that speaks BGP.
    fn measure(&self, subject: &Subject) -> anyhow::Result<Vec<(&'static str, f64)>> {
        let (pid, mut feeder) = (subject.pid()?, Speaker::connect(FEEDER, ROUTER)?);
        feeder.open()?;
        // They connect one by one before the clock starts, since BIRD has room for few waiting calls.
        let connections = peers(self.scenario.peers()).map(|peer| Speaker::connect(peer, ROUTER));
        let mut peers = connections.collect::<anyhow::Result<Vec<_>>>()?;
        if self.scenario != Scenario::TableFirst {
            peers.iter_mut().try_for_each(Speaker::open)?;
        }
        if self.scenario != Scenario::PeersFirst {
            feeder.send(&self.updates)?;
            subject.await_table(self.routes)?;
        }
        if self.scenario == Scenario::Silent {
            peers.iter_mut().try_for_each(Speaker::ensure_no_routes)?;
            return Ok(vec![
                ("cpu_s", cpu_seconds(pid)?),
                ("peak_resident_mb", peak_megabytes(pid)?),
            ]);
        }

        let (start, cpu_before) = (Instant::now(), cpu_seconds(pid)?);
        let rest = if self.scenario == Scenario::PeersFirst { &self.updates[..] } else { &[] };
        self.receive_all(&mut peers, || feeder.send(rest))?;
        Ok(vec![
            ("until_all_sent_s", start.elapsed().as_secs_f64()),
            ("cpu_s", cpu_seconds(pid)? - cpu_before),
            ("peak_resident_mb", peak_megabytes(pid)?),
        ])
    }
}
