//! `xorpsh` on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;

use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};

use crate::support::*;

const ROWS: u16 = 12;

struct Terminal {
    process: Process,
    master: File,
    screen: vt100::Parser,
    /// What has been written since the last keys.
    recent: Vec<u8>,
}

impl Terminal {
    fn open(namespace: &Namespace, home: &std::path::Path) -> Self {
        let size = nix::pty::Winsize { ws_row: ROWS, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
        let pty = nix::pty::openpty(&size, None).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
        let mut command = namespace.command(programs().join("xorpsh"));
        let slave = || pty.slave.try_clone().unwrap();
        command.stdin(slave()).stdout(slave()).stderr(slave());
        command.env("TERM", "xterm").env("HOME", home).env_remove("NO_COLOR");
        let take_terminal = || {
            nix::unistd::setsid()?;
            Ok(rustix::process::ioctl_tiocsctty(rustix::stdio::stdin())?)
        };
        // SAFETY: the closure makes two system calls and neither allocates nor locks.
        unsafe { command.pre_exec(take_terminal) };
        let process = Process::spawn(&mut command).unwrap();
        let screen = vt100::Parser::new(ROWS, 100, 0);
        let mut terminal = Self { process, master: pty.master.into(), screen, recent: Vec::new() };
        terminal.expect_line("> ");
        terminal
    }

    fn send(&mut self, keys: &str) -> &mut Self {
        self.recent.clear();
        self.master.write_all(keys.as_bytes()).unwrap();
        self
    }

    #[track_caller]
    fn wait(&mut self, what: &str, is_there: impl Fn(&Self) -> bool) -> &mut Self {
        let waited = bench::lab::wait_for(what, || {
            let start = self.recent.len();
            // It ends with an error when there is no more for now.
            drop(self.master.read_to_end(&mut self.recent));
            self.screen.process(&self.recent[start..]);
            Ok(is_there(self).then_some(()))
        });
        assert!(waited.is_ok(), "expected {what:?} on:\n{}", self.screen.screen().contents());
        self
    }

    /// Waits for text that came after the last keys.
    #[track_caller]
    fn expect(&mut self, text: &str) -> &mut Self {
        self.wait(text, |own| squeezed(&String::from_utf8_lossy(&own.recent)).contains(text))
    }

    /// Waits until the cursor stands behind `end`.
    #[track_caller]
    fn expect_line(&mut self, end: &str) -> &mut Self {
        self.wait(end, |own| {
            let (screen, (row, column)) =
                (own.screen.screen(), own.screen.screen().cursor_position());
            let line =
                format!("{:1$}", screen.contents_between(row, 0, row, column), column.into());
            !own.recent.is_empty() && line.ends_with(end)
        })
    }

    /// Types a command, and waits for `text` and the next prompt.
    #[track_caller]
    fn run(&mut self, line: &str, text: &str) -> &mut Self {
        self.send(&format!("{line}\r")).expect(text).wait("a prompt", |own| {
            let recent = String::from_utf8_lossy(&own.recent);
            recent.split_once('\n').is_some_and(|(_, after)| after.contains("root@"))
        })
    }
}

#[test]
fn tab_completes_question_mark_helps_and_history_outlives_the_shell() {
    let lab = lab!();
    let (_router, home) = (boot(&lab.router, CONFIG), files(&[]));
    let mut terminal = Terminal::open(&lab.router, home.path());
    terminal.send("sh\tin\t").expect_line("> show interfaces ");
    terminal
        .send("?")
        .expect("r0 Show this interface's state, addresses, members and statistics r1")
        .expect_line("> show interfaces ");
    terminal.run("r1 | m\t10.0", "10.0.2.1/24");
    terminal.run("conf", "[edit]");
    terminal
        .send("set fe\tx\tmo\t?")
        .expect("generic In the network stack")
        .expect_line("# set fea xdp mode ");
    terminal.run("g\t", "[edit]");
    terminal
        .send("set interfaces interface ?")
        .expect("<txt>")
        .expect("r0 Configured")
        .expect_line("interface ");
    terminal.run("r1 description \"why?\"", "[edit]");
    terminal.run("show | compare", "\x1b[32m+ description: \"why?\"\x1b[0m");
    terminal.send("\x04").expect("uncommitted changes").expect_line("# ");
    terminal.run("exit discard", "").send("\x04");
    assert!(terminal.process.wait().unwrap().success());
    Terminal::open(&lab.router, home.path()).send("\x1b[A").expect_line("> exit discard");
}

#[test]
fn long_output_is_paged_and_ctrl_c_stops_only_the_command() {
    let lab = lab!();
    let (_router, home) = (boot_lab(&lab, ""), files(&[]));
    let mut terminal = Terminal::open(&lab.router, home.path());
    terminal.send("show configuration\r").expect_line("q: quit)");
    let shown = terminal.screen.screen().contents();
    assert!(shown.starts_with("interfaces {") && !shown.contains("fea {"), "{shown}");
    terminal.send(" ").expect("10.0.2.1").expect_line("q: quit)").send("q").expect_line("> ");
    assert!(!String::from_utf8_lossy(&terminal.recent).contains("protocols"));
    terminal.send("show route detail\r").expect_line("q: quit)").send("\x03").expect_line("> ");
    terminal.run("show configuration | no-more", "route 2001:2::/48");

    let mut ping = lab.left.command("ping");
    let _ping = Process::spawn(
        ping.args(["-q", "-i", "0.05", "-w", "60", "198.18.0.1"])
            .stdout(std::process::Stdio::null()),
    );
    terminal
        .send("monitor xdp\r")
        .expect("Packets/s Bits/s r0 forwarded")
        .send("\x03")
        .expect_line("> ");
    terminal
        .send("ping 10.0.2.2 count 60\r")
        .expect("64 bytes")
        .send("\x03")
        .expect("packets transmitted")
        .expect_line("> ");
    terminal.send("half a line\x03").expect_line("> ").run("show version", "Xorpedo 0");
}

#[test]
fn operators_see_each_other_and_a_conflict_is_reported_before_it_overwrites() {
    let lab = lab!();
    let (router, home) = (boot(&lab.router, CONFIG), files(&[]));
    let [mut first, mut second] = [(); 2].map(|()| Terminal::open(&lab.router, home.path()));
    let set = |hop: &str| format!("set protocols static route 198.18.0.0/15 next-hop {hop}");
    first
        .run("configure", "Entering")
        .run(&set("10.0.2.3"), "")
        .run("set fea xdp lookup lpm-trie", "");
    second
        .run("configure exclusive", "root is in configuration mode")
        .run("configure", "Also in it: root");
    first.expect("root has entered configuration mode");
    second.run(&set("10.0.2.4"), "").run("commit comment moved", "Commit complete.");
    first.expect("root has committed a change: moved");
    assert!(!second.screen.screen().contents().contains("has committed"));

    first.run("commit", "what you are editing: protocols static route 198.18.0.0/15 next-hop help");
    expect_route(&lab.router, "198.18.0.0/15", "via 10.0.2.4");
    first.run(&set("10.0.2.3"), "").run("commit", "Commit complete.");
    expect_route(&lab.router, "198.18.0.0/15", "via 10.0.2.3");
    assert_has(&router.running_config().unwrap(), "lpm-trie");
}

#[test]
fn the_shell_outlives_every_process_and_keeps_its_edits_and_its_exclusive_mode() {
    let lab = lab!();
    let (mut router, home) = (boot(&lab.router, CONFIG), files(&[]));
    let mut terminal = Terminal::open(&lab.router, home.path());
    terminal
        .run("configure exclusive", "")
        .run("set protocols static route 10.9.0.0/16 next-hop 10.0.2.3", "");
    let fea = router.pids().unwrap()["fea"];
    kill(fea, Signal::SIGKILL);
    eventually("a new FEA", || router.pids().unwrap().get("fea").is_some_and(|&pid| pid != fea));
    terminal.run("run show system processes", "killed by SIGKILL");

    router.process.stop().unwrap();
    terminal.expect("the router has gone; waiting for it to return; your edits are kept");
    terminal
        .run("set fea xdp lookup lpm-trie", "(no router)#")
        .run("commit", "the router is not running");
    let router = boot(&lab.router, CONFIG);
    terminal.expect("the router is back");
    assert_has(&try_xorpsh(&router, "configure").2, "exclusive configuration mode");
    terminal.run("commit", "Commit complete.");
    expect_route(&lab.router, "10.9.0.0/16", "via 10.0.2.3");
    assert_has(&router.running_config().unwrap(), "lpm-trie");
}
