//! `cargo xtask interop`: the processes of an installed XORP 1.8 together with ours.
//!
//! BIRD on the right-hand host announces one prefix by each protocol, and pings to those must cross
//! the router in XDP.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::lab::{self, Bird, Lab, Namespace, Process, Router, wait_for};

/// Each protocol's name in BIRD, its kind there, and the prefix that it announces.
const PROTOCOLS: [(&str, &str, &str); 4] = [
    ("rip4", "rip", "198.18.1.0/24"),
    ("ospf4", "ospf v2", "198.18.2.0/24"),
    ("rip6", "rip ng", "2001:2:0:3::/64"),
    ("ospf6", "ospf v3", "2001:2:0:4::/64"),
];
/// What XORP announces by each: a static route, or the left-hand network.
const ANNOUNCED: [&str; 4] = ["100.64.0.0/24", "10.0.1.0/24", "2001:db8:a::/48", "2001:db8:a::/48"];

const BASE: &str = "interfaces {
    interface r0 { vif r0 { address 10.0.1.1 { prefix-length: 24 } address 2001:db8:1::1 { prefix-length: 64 } } }
    interface r1 { vif r1 { address 10.0.2.1 { prefix-length: 24 } address 2001:db8:2::1 { prefix-length: 64 }
        address fe80::ff:fe00:201 { prefix-length: 64 } } }
}
fea { unicast-forwarding4 { disable: false } unicast-forwarding6 { disable: false } }
protocols {
    rip { EXPORT interface r1 { vif r1 { address 10.0.2.1 { disable: false } } } }
    ospf4 { router-id: 10.0.2.1; area 0.0.0.0 {
        interface r0 { vif r0 { address 10.0.1.1 { TIMERS } } }
        interface r1 { vif r1 { address 10.0.2.1 { TIMERS } } } } }
    MORE
}";
const MORE_PROTOCOLS: &str = "
    static { route 100.64.0.0/24 { next-hop: 10.0.1.2 } route 2001:db8:a::/48 { next-hop: 2001:db8:1::2 } }
    ripng { export: \"out6\"; interface r1 { vif r1 { address fe80::ff:fe00:201 { disable: false } } } }
    ospf6 0 { router-id: 10.0.2.1; export: \"out6\"; area 0.0.0.0 { interface r1 { vif r1 { TIMERS } } } }";
const POLICY: &str = "policy {
    policy-statement out4 { term all { from { protocol: \"static\"; network4: 100.64.0.0/24 } } }
    policy-statement out6 { term all { from { protocol: \"static\"; network6: 2001:db8:a::/48 } } }
}";

/// XORP's parser wants each statement on a line of its own.
fn config(whole: bool) -> String {
    let text = BASE.replace("MORE", if whole { MORE_PROTOCOLS } else { "" })
        + if whole { POLICY } else { "" };
    let text = text.replace("EXPORT", if whole { "export: \"out4\";" } else { "" });
    let text = text.replace("TIMERS", "hello-interval: 1; router-dead-interval: 4");
    text.replace('{', "{\n").replace('}', "\n}\n").replace(';', "\n")
}

fn start_bird(lab: &Lab) -> anyhow::Result<Bird> {
    let extra =
        (3..2 + lab::NEXT_HOPS).map(|last| format!("address del 10.0.2.{last}/24 dev eth0"));
    lab.right.ip(&extra.collect::<Vec<_>>().join("\n"))?;
    // XORP's RIPng takes only routes that name a next hop, and BIRD names none of its own addresses.
    lab.right.ip("link add twin link eth0 up type macvlan\naddress add fe80::3/64 dev twin")?;
    let protocol = |(name, kind, prefix): (&str, &str, &str)| {
        let family = if prefix.contains(':') { "ipv6" } else { "ipv4" };
        let way = if kind == "rip ng" { "via fe80::3%eth0" } else { "blackhole" };
        let port = if kind.starts_with("rip") {
            "interface \"eth0\" { update time 2; };"
        } else {
            "area 0 { interface \"eth0\" { hello 1; dead 4; wait 2; retransmit 2; }; };"
        };
        format!(
            "protocol static {{ {family}; route {prefix} {way}; }}
             protocol {kind} {name} {{ {family} {{ import all; export where net = {prefix}; }}; {port} }}\n"
        )
    };
    Bird::start(&lab.right, &format!("router id 10.0.2.2;\n{}", PROTOCOLS.map(protocol).concat()))
}

fn await_fast_path(
    lab: &Lab,
    (name, _, prefix): (&str, &str, &str),
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let address =
        prefix.parse::<ipnet::IpNet>()?.hosts().nth(1).context("the prefix is too small")?;
    wait_for(&format!("the route from {name} to be used in XDP"), || {
        let before = lab.router.kernel_forwarded()?;
        let answered = lab.left.run(&format!("ping -c 1 -W 0.3 {address}")).is_ok();
        Ok((answered && lab.router.kernel_forwarded()? == before).then_some(()))
    })?;
    Ok(writeln!(out, "  {prefix} from {name} is forwarded in XDP")?)
}

struct Interop<'a, W> {
    programs: &'a Path,
    prefix: &'a Path,
    out: &'a mut W,
}

impl<W: Write> Interop<'_, W> {
    fn find(&self, name: &str) -> anyhow::Result<PathBuf> {
        let places = ["lib/xorp/sbin", "sbin", "bin", "lib/xorp/bin", "share/xorp"];
        let found =
            places.iter().map(|dir| self.prefix.join(dir).join(name)).find(|path| path.exists());
        found.with_context(|| {
            format!("{} has no {name}; is XORP installed there?", self.prefix.display())
        })
    }

    fn link_modules(&self, dir: &Path, names: &[&str]) -> anyhow::Result<()> {
        names.iter().try_for_each(|name| Ok(symlink(self.find(name)?, dir.join(name))?))
    }

    /// Each `call_xrl` asks each target for its name.
    fn cross_calls(&mut self, router: &Namespace, targets: &[&str]) -> anyhow::Result<()> {
        for program in [self.find("call_xrl")?, self.programs.join("call_xrl")] {
            for target in targets {
                let shown = router.run(&format!(
                    "{} finder://{target}/common/0.1/get_target_name",
                    program.display()
                ))?;
                ensure!(
                    shown.starts_with(&format!("name:txt={target}")),
                    "{} printed {shown:?}",
                    program.display()
                );
            }
        }
        Ok(writeln!(self.out, "  XORP's call_xrl and ours both reach {}", targets.join(", "))?)
    }

    fn under_their_manager(&mut self, dir: &Path) -> anyhow::Result<()> {
        writeln!(self.out, "XORP's router manager, RIB, policy and protocols on our FEA")?;
        let lab = Lab::new()?;
        self.link_modules(
            dir,
            &[
                "xorp_rib",
                "xorp_policy",
                "xorp_static_routes",
                "xorp_rip",
                "xorp_ripng",
                "xorp_ospfv2",
                "xorp_ospfv3",
            ],
        )?;
        symlink(self.programs.join("xorp_fea"), dir.join("xorp_fea"))?;
        fs::write(dir.join("config.boot"), config(true))?;
        let (mut command, log) =
            (lab.router.command(self.find("xorp_rtrmgr")?), File::create(dir.join("log"))?);
        command
            .arg("-b")
            .arg(dir.join("config.boot"))
            .arg("-m")
            .arg(dir)
            .arg("-t")
            .arg(self.find("templates")?);
        let _manager =
            Process::spawn(command.stdout(log.try_clone()?).stderr(log).process_group(0))?;
        let bird = start_bird(&lab)?;
        for protocol in PROTOCOLS {
            await_fast_path(&lab, protocol, self.out)?;
        }
        for ((name, ..), prefix) in PROTOCOLS.into_iter().zip(ANNOUNCED) {
            let has_it = || {
                Ok(bird.ask(&format!("show route protocol {name}"))?.contains(prefix).then_some(()))
            };
            wait_for(&format!("BIRD to learn {prefix} by {name}"), has_it)?;
            writeln!(self.out, "  BIRD has learned {prefix} by {name}")?;
        }
        self.cross_calls(&lab.router, &["fea", "rib", "rip"])
    }

    fn under_our_manager(&mut self, dir: &Path) -> anyhow::Result<()> {
        writeln!(self.out, "XORP's RIP and OSPFv2 under our router manager, Finder and RIB")?;
        let lab = Lab::new()?;
        self.link_modules(dir, &["xorp_policy", "xorp_rip", "xorp_ospfv2"])?;
        // Our BGP needs our policy process, whose place XORP's takes.
        let ours = rtrmgr_config::BUILT_IN_TEMPLATES.iter();
        for (name, text) in ours.filter(|file| !["bgp.tp", "policy.tp"].contains(&file.0)) {
            fs::write(dir.join(name), text)?;
        }
        for name in ["policy.tp", "rip.tp", "ospfv2.tp"] {
            symlink(self.find("templates")?.join(name), dir.join(name))?;
        }
        let router = Router::boot_with(&lab.router, self.programs, &config(false), |command| {
            command.arg("-t").arg(dir).arg("-m").arg(dir);
        })?;
        let _bird = start_bird(&lab)?;
        let learned = PROTOCOLS[..2]
            .iter()
            .try_for_each(|&protocol| await_fast_path(&lab, protocol, self.out));
        fs::write(dir.join("log"), router.log())?;
        learned.and_then(|()| self.cross_calls(&lab.router, &["fea", "rib", "rip"]))
    }
}

pub fn run(programs: &Path, prefix: &Path, out: &mut impl Write) -> anyhow::Result<()> {
    let mut interop = Interop { programs, prefix: &std::path::absolute(prefix)?, out };
    for part in [Interop::under_their_manager, Interop::under_our_manager] {
        let dir = tempfile::tempdir()?;
        part(&mut interop, dir.path()).inspect_err(|_| {
            eprint!("{}", fs::read_to_string(dir.path().join("log")).unwrap_or_default());
        })?;
    }
    Ok(())
}
