//! The demo: a router with a full table carries real traffic, and shows how.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use tokio::signal::unix::{SignalKind, signal};
use xrl::TargetSpec;

use crate::feed::{Feed, Installed, await_installed};
use crate::lab::{self, FAR_ADDRESSES, Lab, Process, Router, wait_for};
use crate::table::Table;
use crate::{Contender, cost, witness};

const PINGS: u64 = 20;
const TCP_BYTES: usize = 8 << 20;

/// What the demo does once it has shown everything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Stop,
    /// Hands the terminal to `xorpsh` first.
    Shell,
}

/// How the demo's router is told to use XDP.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// With no xdp settings at all
    Auto,
    /// With the example configuration as it is
    Native,
}

fn boot(lab: &Lab, programs: &Path, mode: Mode) -> anyhow::Result<Router> {
    let config = match mode {
        Mode::Auto => lab::config_without_xdp(),
        Mode::Native => lab::CONFIG.to_owned(),
    };
    // The demo answers no keepalive during a step, and under emulation a step takes minutes.
    let keepalive = lab::time_limit(Duration::from_secs(30)).as_secs().to_string();
    Router::boot_with(&lab.router, programs, &config, |command| {
        command.args(["--keepalive", &keepalive]);
    })
}

/// Runs the demo on the example configuration as it is.
pub fn run(
    programs: &Path,
    table: Table,
    ending: Ending,
    out: &mut (impl Write + Send),
) -> anyhow::Result<()> {
    run_in_mode(programs, Mode::Native, table, ending, out)
}

/// Runs the demo with the programs in `programs`, and removes everything, also on Ctrl-C.
pub fn run_in_mode(
    programs: &Path,
    mode: Mode,
    mut table: Table,
    ending: Ending,
    out: &mut (impl Write + Send),
) -> anyhow::Result<()> {
    let given = table.0.len();
    table.make_room_for_lab();
    if table.0.len() < given {
        writeln!(
            out,
            "Leaving out {} prefixes that lie within the lab's own networks.",
            given - table.0.len()
        )?;
    }
    let lab = Lab::new()?;
    let start = Instant::now();
    let mut router = boot(&lab, programs, mode)?;
    let modules: Vec<String> = router.pids()?.into_keys().collect();
    writeln!(
        out,
        "Booted a router between two hosts in {:.2?}: {}",
        start.elapsed(),
        modules.join(", ")
    )?;

    // The table stays in the RIB for as long as this client does.
    let shown = lab.router.join(TargetSpec::client("demo"), async |xrl, _| {
        let interrupted = xrl::process::stop_signal()?;
        let mut demo = Demo { lab: &lab, router: &router, table: &table, out: &mut *out };
        tokio::select! {
            biased;
            () = interrupted => Err(anyhow!("interrupted")),
            result = demo.show(&xrl) => result,
        }?;
        if ending == Ending::Shell { demo.shell(programs).await } else { Ok(()) }
    });

    let start = Instant::now();
    let status = router.process.stop()?;
    let left = witness::kernel_prefixes(&lab.router)?.len()
        + lab.router.run("ip link")?.matches("prog/xdp").count();
    ensure!(
        status.success() && left == 0,
        "the router stopped with {status} and left {left} routes or programs:\n{}",
        router.log()
    );
    writeln!(
        out,
        "\nStopped in {:.1?}, leaving no process, route, XDP program or namespace.",
        start.elapsed()
    )?;
    shown
}

struct Demo<'a, W> {
    lab: &'a Lab,
    router: &'a Router,
    table: &'a Table,
    out: &'a mut W,
}

fn count(count: usize) -> HumanCount {
    HumanCount(count as u64)
}

/// Lets Ctrl-C and the Finder's keepalives be heard between steps that block.
async fn breathe() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

impl<W: Write> Demo<'_, W> {
    async fn show(&mut self, xrl: &xrl::Router) -> anyhow::Result<()> {
        self.load(xrl).await?;
        self.audit().await?;
        writeln!(self.out, "\n{:<28}{:>12}{:>15}", "Packets forwarded", "by XDP", "by the kernel")?;
        for address in FAR_ADDRESSES {
            self.send_traffic(address.parse()?)?;
            breathe().await;
        }
        writeln!(
            self.out,
            "\n{:<28}{:>12}{:>16}{:>8}",
            "Cost a packet, whole table", "Xorpedo", "bpf_fib_lookup", "ratio"
        )?;
        let (v4, v6) = self.table.families();
        for (name, prefixes) in
            [("IPv4", v4), ("IPv6", v6)].into_iter().filter(|one| !one.1.is_empty())
        {
            let contenders = [Contender::Direct, Contender::FibLookup, Contender::Idle];
            let traffic = cost::spread_over(prefixes);
            let costs =
                cost::measure(self.router, &traffic, |_| lab::packet::mac(2, 2), contenders)?;
            let [ours, fib_lookup, wrapper] = costs.map(|cost| cost.median);
            let ratio = fib_lookup / ours;
            writeln!(
                self.out,
                "  {name:<26}{ours:>9.0} ns{fib_lookup:>13.0} ns{ratio:>7.1}x  (each with {wrapper:.0} ns of harness)"
            )?;
            breathe().await;
        }
        Ok(())
    }

    /// Ctrl-C is the shell's own meanwhile.
    async fn shell(&mut self, programs: &Path) -> anyhow::Result<()> {
        let mut terminated = signal(SignalKind::terminate())?;
        let mut ping = self.lab.left.command("ping");
        ping.args(["-q", "-i", "0.1", "-w", "3600", FAR_ADDRESSES[0]]);
        let _traffic =
            Process::spawn(ping.stdout(Stdio::null()).stderr(Stdio::null()).process_group(0))?;
        writeln!(
            self.out,
            "\nThis is the router's shell; a ping runs through it. Try \"show forwarding {}\",\n\
             \"show route\" or \"monitor xdp\". \"exit\" ends the demo.",
            FAR_ADDRESSES[0]
        )?;
        let mut shell = self.lab.router.command(programs.join("xorpsh"));
        let mut shell = Process::spawn(shell.arg("-e").stdin(Stdio::inherit()))?;
        while shell.0.try_wait()?.is_none() {
            let waited = tokio::time::timeout(Duration::from_millis(50), terminated.recv()).await;
            ensure!(waited.is_err(), "interrupted");
        }
        Ok(())
    }

    async fn load(&mut self, xrl: &xrl::Router) -> anyhow::Result<()> {
        let (v4, v6) = self.table.families();
        writeln!(
            self.out,
            "\nLoading {} IPv4 and {} IPv6 prefixes through the RIB's XRLs",
            count(v4.len()),
            count(v6.len())
        )?;
        let (feed, total) = (Feed::open(xrl).await?, self.table.0.len() + lab::OWN_ROUTES);
        let style =
            ProgressStyle::with_template("  {bar:50} {human_pos}/{human_len} in the kernel")?;
        let bar = ProgressBar::new(total as u64).with_style(style);
        let watch = await_installed(xrl, total, Instant::now(), |done| bar.set_position(done));
        let ((), Installed { xdp: in_xdp, kernel: in_kernel }) =
            tokio::try_join!(async { Ok(feed.add_all(&self.table.0).await?) }, watch)?;
        bar.finish_and_clear();
        Ok(writeln!(
            self.out,
            "  XDP had them after {in_xdp:.1?}, and the kernel after {in_kernel:.1?}"
        )?)
    }

    /// Reads the tries and the kernel's table back.
    async fn audit(&mut self) -> anyhow::Result<()> {
        let found = |held: std::collections::BTreeSet<_>| {
            self.table.0.iter().filter(|prefix| held.contains(*prefix)).count()
        };
        let in_trie = found(witness::trie_prefixes(self.router.status()?.program_id)?);
        breathe().await;
        let in_kernel = found(witness::kernel_prefixes(&self.lab.router)?);
        breathe().await;
        writeln!(
            self.out,
            "  Read back: {} in the XDP tries, {} in the kernel",
            count(in_trie),
            count(in_kernel)
        )?;
        ensure!(
            [in_trie, in_kernel] == [self.table.0.len(); 2],
            "prefixes are missing:\n{}",
            self.router.log()
        );
        Ok(())
    }

    fn send_traffic(&mut self, address: IpAddr) -> anyhow::Result<()> {
        let (lab, router) = (self.lab, self.router);
        let forwarded = |send: &dyn Fn() -> anyhow::Result<()>| {
            let before = (router.count("forwarded")?, router.kernel_forwarded()?);
            send()?;
            anyhow::Ok((
                router.count("forwarded")? - before.0,
                router.kernel_forwarded()? - before.1,
            ))
        };
        let ping =
            |count| lab.left.run(&format!("ping -q -c {count} -i 0.01 -W 1 {address}")).map(drop);
        // The kernel carries the first packets, while the hosts' MAC addresses are learnt.
        wait_for("ping to cross in XDP", || {
            Ok(forwarded(&|| ping(1)).ok().filter(|&counts| counts == (2, 0)))
        })?;
        let rows = [
            (format!("{PINGS} pings"), forwarded(&|| ping(PINGS))?),
            ("8 MiB of TCP".into(), forwarded(&|| transfer(lab, address))?),
        ];
        for (what, (by_xdp, by_kernel)) in rows {
            writeln!(
                self.out,
                "  {:<26}{:>12}{by_kernel:>15}",
                format!("{what} to {address}"),
                HumanCount(by_xdp).to_string()
            )?;
            ensure!(
                by_xdp > 0 && by_kernel == 0,
                "the kernel carried traffic that XDP should have: {:?}",
                router.counters()?
            );
        }
        Ok(())
    }
}

/// Sends 8 MiB from the left-hand host to `address` on the right, and checks what arrives.
pub fn transfer(lab: &Lab, address: IpAddr) -> anyhow::Result<()> {
    let patience = lab::time_limit(Duration::from_secs(20));
    let listener = lab.right.enter(|| Ok(TcpListener::bind((address, 0))?))?;
    let server = SocketAddr::new(address, listener.local_addr()?.port());
    let mut client = lab
        .left
        .enter(|| TcpStream::connect_timeout(&server, patience).context("TCP does not connect"))?;
    let (mut accepted, _) = listener.accept()?;
    client.set_write_timeout(Some(patience))?;
    accepted.set_read_timeout(Some(patience))?;
    let sent = (0..251).collect::<Vec<u8>>().repeat(TCP_BYTES / 251);
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            client.write_all(&sent).and_then(|()| client.shutdown(std::net::Shutdown::Write))
        });
        accepted.read_to_end(&mut received).context("TCP stalled")
    })?;
    ensure!(
        received == sent,
        "TCP delivered {} of {} bytes, or changed them",
        received.len(),
        sent.len()
    );
    Ok(())
}
