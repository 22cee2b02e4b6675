//! The rate on the wire, on one core, which also does the work of both hosts and all four veths.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Context, ensure};
use aya::programs::XdpMode;
use aya::programs::xdp::XdpLink;
use fea_ebpf::harness::wire;
use ipnet::IpNet;

use crate::harness::{Harness, pin_thread};
use crate::lab::packet::Packet;
use crate::lab::{Lab, Namespace, Router, Tap, left_address, wait_for};
use crate::{Contender, Spread};

/// In flight at a time: half a veth's ring.
const FRAMES: u8 = 128;
const ATTEMPTS: usize = 10;
const PORTS: [&str; 2] = ["r0", "r1"];

/// The prefixes that frames go to, each with its next hop.
pub fn routes() -> impl Iterator<Item = (IpNet, IpAddr)> {
    [(18, 2), (19, 1)].into_iter().flat_map(|(second, subnet)| {
        (0..=u8::MAX).map(move |third| {
            let gateway = Ipv4Addr::new(10, 0, subnet, 2 + third % wire::NEXT_HOPS);
            (IpNet::new_assert(Ipv4Addr::new(198, second, third, 0).into(), 24), gateway.into())
        })
    })
}

/// The lab, with both hosts sending frames back. The router needs a third port, on which its
/// program stays loaded while others have their turn.
pub struct Wire<'a> {
    lab: &'a Lab,
    router: &'a Router,
    harness: Harness,
    _links: Vec<XdpLink>,
    /// Whether frames come from many addresses, for a filter to look up.
    pub(crate) has_many_sources: bool,
}

pub(crate) fn attach(
    harness: &mut Harness,
    name: &str,
    namespace: &Namespace,
    port: &str,
) -> anyhow::Result<XdpLink> {
    let program = harness.program(name)?;
    namespace.enter(|| {
        Ok(program.attach(port, XdpMode::Driver).and_then(|link| program.take_link(link))?)
    })
}

impl<'a> Wire<'a> {
    pub fn new(lab: &'a Lab, router: &'a Router) -> anyhow::Result<Self> {
        lab.left.ip("route add local 198.19.0.0/16 dev lo")?;
        // Without a program, that is how a veth takes the frames that the hosts send back.
        for port in PORTS {
            lab.router.run(&format!("ethtool --features {port} gro on"))?;
        }
        let mut harness = Harness::load()?;
        let links =
            [&lab.left, &lab.right].map(|host| attach(&mut harness, "bounce", host, "eth0"));
        Ok(Self {
            lab,
            router,
            harness,
            has_many_sources: false,
            _links: links.into_iter().collect::<anyhow::Result<_>>()?,
        })
    }

    /// Millions of packets a second, for frames of `bytes` without their check sequence.
    pub fn measure<const N: usize>(
        &mut self,
        contenders: [Contender; N],
        bytes: u16,
        turns: usize,
        budget: u64,
    ) -> anyhow::Result<[Spread; N]> {
        let mut rates = [const { Vec::new() }; N];
        for _ in 0..turns {
            for (contender, rates) in contenders.into_iter().zip(&mut rates) {
                let _links = self.install(contender)?;
                let mut attempts = (0..ATTEMPTS).map(|_| self.run(contender, bytes, budget));
                let rate = attempts
                    .find_map(Result::transpose)
                    .context("the frames keep moving to other CPUs")?;
                rates.push(rate?);
            }
        }
        Ok(rates.map(Spread::of))
    }

    pub(crate) fn install(&mut self, contender: Contender) -> anyhow::Result<Vec<XdpLink>> {
        let (mode, lookup) =
            contender.lookup().map_or(("off", "direct"), |lookup| ("native", lookup));
        let modes = format!(
            "fea xdp {{ lookup {lookup}; interface r0 mode {mode}; interface r1 mode {mode} }}"
        );
        self.router.commit(&modes, "")?;
        let is_harness = matches!(contender, Contender::FibLookup | Contender::Ceiling);
        let ports = PORTS.into_iter().filter(|_| is_harness);
        ports
            .map(|port| attach(&mut self.harness, contender.name(), &self.lab.router, port))
            .collect()
    }

    /// Nothing if a stray packet has drawn frames to another CPU, which spoils the run.
    fn run(
        &mut self,
        contender: Contender,
        bytes: u16,
        budget: u64,
    ) -> anyhow::Result<Option<f64>> {
        let mut words = [0; wire::WORDS];
        words[wire::BUDGET] = wire::WARM_UP + budget;
        words[wire::MANY_SOURCES] = self.has_many_sources.into();
        for port in PORTS {
            words[wire::PORT_SUM] +=
                u64::from(self.lab.router.enter(|| Ok(nix::net::if_::if_nametoindex(port)?))?);
        }
        self.harness.set_words("WIRE", words)?;
        let (tap, by_kernel) = (Tap::open(&self.lab.left)?, self.router.kernel_forwarded()?);
        self.lab.left.enter(move || {
            pin_thread()?;
            (0..FRAMES).try_for_each(|third| {
                let to = Ipv4Addr::new(198, 18, third, 1).into();
                Ok(tap.send(&Packet::udp(left_address(to), to, bytes - 42).frame())?)
            })
        })?;
        // Every frame is counted once more when it is dropped, unless it was lost on the way.
        let last = words[wire::BUDGET] + u64::from(FRAMES) - 1;
        let mut earlier = 0;
        let words = wait_for("every frame to come to its end", || {
            std::thread::sleep(Duration::from_millis(50));
            let total = self.harness.total::<{ wire::WORDS }>("WIRE", wire::COUNT)?;
            let own = self.harness.words::<{ wire::WORDS }>("WIRE")?;
            let is_still = std::mem::replace(&mut earlier, total) == total;
            Ok((is_still && (total >= last || own[wire::COUNT] < total)).then_some(own))
        });
        let words = words
            .with_context(|| format!("{} lost frames after {earlier} rounds", contender.name()))?;
        if (words[wire::COUNT], earlier) != (last, last) {
            return Ok(None);
        }
        let (name, by_kernel) = (contender.name(), self.router.kernel_forwarded()? - by_kernel);
        ensure!(
            words[wire::WRONG] == 0 || contender == Contender::Ceiling,
            "{name} sent frames to the wrong next hop"
        );
        ensure!(
            by_kernel == if contender == Contender::Kernel { last } else { 0 },
            "the kernel forwarded {by_kernel} frames for {name}"
        );
        Ok(Some(crate::real(budget) / crate::real(words[wire::END] - words[wire::START]) * 1e3))
    }
}
