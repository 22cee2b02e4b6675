//! `cargo xtask chaos`: random faults in a running router, which must recover fully from each.

mod announcer;
mod checks;
mod model;

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rtrmgr_config::Templates;

use crate::lab::{self, Lab, NEXT_HOPS, Router, is_running, next_hop, wait_for};
use announcer::Announcer;
use model::Model;

const MODULES: [&str; 3] = ["fea", "rib", "static_routes"];

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill(&'static str),
    Hang(&'static str),
    /// The whole router gets this signal, and is booted again.
    Restart(Signal),
    Flap,
    Commit,
    /// A commit, and a kill that may land in the middle of it.
    CommitAndKill(&'static str),
    Churn,
}

impl Fault {
    fn random(random: &mut StdRng) -> Self {
        let module = MODULES[random.random_range(0..MODULES.len())];
        match random.random_range(0..40) {
            0..5 => Self::Kill(module),
            5 => Self::Hang(module),
            6 => Self::Restart(
                *[Signal::SIGKILL, Signal::SIGTERM].choose(random).unwrap_or(&Signal::SIGKILL),
            ),
            7..14 => Self::Flap,
            14..24 => Self::Commit,
            24..28 => Self::CommitAndKill(module),
            _ => Self::Churn,
        }
    }
}

struct Chaos<'a> {
    router: Router,
    lab: &'a Lab,
    programs: &'a Path,
    templates: Templates,
    model: Model,
    announcer: Announcer,
    random: StdRng,
    /// The processes that have been signalled, and must be gone before the round ends.
    victims: Vec<u32>,
}

fn boot(lab: &Lab, programs: &Path, model: &Model) -> anyhow::Result<Router> {
    Router::boot_with(&lab.router, programs, &model.text(), |command| {
        // An unoptimised FEA on a busy machine can take a second to load its program.
        let keepalive = if cfg!(debug_assertions) { "3" } else { "1" };
        command.args(["--keepalive", keepalive, "--max-backoff", "0.1"]);
    })
}

impl Chaos<'_> {
    fn inject(&mut self, fault: Fault) -> anyhow::Result<()> {
        match fault {
            Fault::Kill(module) => {
                self.victims.extend(signal(&self.router, module, Signal::SIGKILL)?);
            }
            Fault::Hang(module) => {
                self.victims.extend(signal(&self.router, module, Signal::SIGSTOP)?);
            }
            Fault::Restart(how) => {
                wait_for("the earlier victims", || {
                    Ok((!self.victims.iter().copied().any(is_running)).then_some(()))
                })?;
                self.router.process.signal(how)?;
                self.router.process.wait()?;
                // The FEA is the last to go, and holds this name until it has.
                let has_fea = || {
                    Ok::<_, anyhow::Error>(
                        self.lab
                            .router
                            .read("/proc/thread-self/net/unix")?
                            .contains("@xorpedo-fea"),
                    )
                };
                wait_for("the modules to exit", || Ok((!has_fea()?).then_some(())))?;
                self.router = boot(self.lab, self.programs, &self.model)?;
            }
            Fault::Flap => {
                let port = self.random.random_range(0..2);
                self.lab.router.ip(&format!("link set r{port} down"))?;
                std::thread::sleep(self.pause());
                self.lab.router.ip(&format!("link set r{port} up"))?;
            }
            Fault::Commit => self.commit(None)?,
            Fault::CommitAndKill(module) => self.commit(Some(module))?,
            Fault::Churn => self.announcer.routes.send_modify(|routes| {
                routes.retain(|_, _| self.random.random_bool(0.7));
                for _ in 0..self.random.random_range(0..500) {
                    let net = model::random_prefix(21, &mut self.random);
                    routes.insert(net, next_hop(net, self.random.random_range(0..NEXT_HOPS)));
                }
            }),
        }
        Ok(())
    }

    fn pause(&mut self) -> Duration {
        Duration::from_micros(self.random.random_range(0..15_000))
    }

    /// A commit may fail while processes die. The model then stays as it was.
    fn commit(&mut self, victim: Option<&str>) -> anyhow::Result<()> {
        let (new, pause) = (self.model.changed(&mut self.random), self.pause());
        let delta = model::delta(&self.templates, &self.model.text(), &new.text())?;
        let router = &self.router;
        let (committed, killed) = std::thread::scope(|scope| {
            let commit = scope.spawn(|| router.commit(&delta.additions, &delta.deletions));
            std::thread::sleep(pause);
            let killed = victim.map(|module| signal(router, module, Signal::SIGKILL)).transpose();
            (commit.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), killed)
        });
        self.victims.extend(killed?.flatten());
        match committed {
            Ok(()) => self.model = new,
            Err(error) if self.victims.is_empty() => {
                return Err(error.context("a commit failed although nothing had died"));
            }
            Err(_) => {}
        }
        Ok(())
    }
}

/// Returns the process, if the module has one now.
fn signal(router: &Router, module: &str, signal: Signal) -> anyhow::Result<Option<u32>> {
    let pid = router.pids()?.get(module).copied();
    Ok(pid.filter(|pid| kill(Pid::from_raw(pid.cast_signed()), signal).is_ok()))
}

/// Each round injects one to three faults. A seed gives the same faults, at nearly the same times.
pub fn run(programs: &Path, seed: u64, rounds: u32, out: &mut impl Write) -> anyhow::Result<()> {
    let (lab, model) = (Lab::new()?, Model::new());
    let mut chaos = Chaos {
        router: boot(&lab, programs, &model)?,
        lab: &lab,
        programs,
        templates: Templates::built_in()?,
        model,
        announcer: Announcer::start(&lab.router),
        random: StdRng::seed_from_u64(seed),
        victims: Vec::new(),
    };
    let (mut schedule, baseline) =
        (StdRng::seed_from_u64(!seed), checks::ResourceUsage::of(&chaos.router)?);
    let mut slowest = Duration::ZERO;
    for round in 1..=rounds {
        let faults: Vec<_> =
            (0..schedule.random_range(1..=3)).map(|_| Fault::random(&mut schedule)).collect();
        write!(
            out,
            "{round:>5} {faults:?}{}",
            if chaos.model.retention { " with retention" } else { "" }
        )?;
        out.flush()?;
        let injected = faults.into_iter().try_for_each(|fault| chaos.inject(fault));
        let start = Instant::now();
        let recovered = injected.and_then(|()| chaos.await_recovery(&baseline));
        recovered.with_context(|| {
            let log = chaos.router.log();
            let last: Vec<_> = log.lines().skip(log.lines().count().saturating_sub(40)).collect();
            format!("\n{}\nround {round} of seed {seed}", last.join("\n"))
        })?;
        chaos.victims.clear();
        slowest = slowest.max(start.elapsed());
        writeln!(out, ": {:.2?}", start.elapsed())?;
    }
    if chaos.model.retention {
        chaos.router.commit("", lab::RETENTION_NODES)?;
    }
    Ok(writeln!(
        out,
        "Everything agreed after each of {rounds} rounds, at the latest after {slowest:.1?}."
    )?)
}
