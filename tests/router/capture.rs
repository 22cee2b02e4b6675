//! `monitor traffic`, checked with tshark and against tcpdump's own filtering.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use bench::lab::packet::{MORE_FRAGMENTS, Packet};
use tempfile::TempDir;

use crate::accounts::*;
use crate::metrics::{scrape, value};
use crate::rig::{Rig, Version};
use crate::support::*;

/// Some fields of each packet in a file, as tshark reads them.
pub fn tshark(file: &Path, fields: &[&str]) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.args(["-n", "-T", "fields", "-r"]).arg(file);
    let done = command.args(fields.iter().flat_map(|field| ["-e", field])).output().unwrap();
    assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
    let lines = String::from_utf8(done.stdout).unwrap();
    lines.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect()
}

/// What tcpdump prints of the packets in a file that match `filter`, with all their bytes.
fn tcpdump(file: &Path, filter: &str) -> String {
    let mut command = Command::new("tcpdump");
    command.args(["-ntq", "-xx", "-r", "-", filter]).stdin(File::open(file).unwrap());
    let done = command.output().unwrap();
    assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
    String::from_utf8(done.stdout).unwrap()
}

/// A shell that is running `monitor traffic`, in a directory of its own.
pub struct Monitor {
    shell: Process,
    dir: TempDir,
}

impl Monitor {
    /// Returns once it captures.
    pub fn start(router: &Router, options: &str) -> Self {
        let dir = files(&[]);
        let mut command = router.namespace.command(programs().join("xorpsh"));
        command.current_dir(&dir).args(["-e", "-c", &format!("monitor traffic {options}")]);
        let [stdout, stderr] = ["out", "err"].map(|name| File::create(dir.path().join(name)));
        command.stdout(stdout.unwrap()).stderr(stderr.unwrap());
        let mut monitor = Self { shell: Process::spawn(&mut command).unwrap(), dir };
        eventually("the capture to start", || {
            monitor.shell.0.try_wait().unwrap().is_some() || monitor.read("err").contains("Ctrl-C")
        });
        assert_has(&monitor.read("err"), "Capturing on");
        monitor
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// The process that reads the capture.
    fn reader(&self) -> u32 {
        let children = format!("/proc/{0}/task/{0}/children", self.shell.0.id());
        std::fs::read_to_string(children).unwrap().trim().parse().unwrap()
    }

    /// Waits for its count of packets. Returns how many it has captured and dropped.
    pub fn finish(&mut self) -> [u64; 2] {
        assert!(self.shell.wait().unwrap().success(), "{}", self.read("err"));
        self.totals()
    }

    fn interrupt(&mut self) -> [u64; 2] {
        self.shell.signal(Signal::SIGINT).unwrap();
        assert_eq!(self.shell.wait().unwrap().code(), Some(130));
        self.totals()
    }

    fn totals(&self) -> [u64; 2] {
        let notes = self.read("err");
        let last = notes.lines().find(|line| line.contains("captured")).expect(&notes);
        let numbers: Vec<u64> = last.split(' ').filter_map(|word| word.parse().ok()).collect();
        numbers.try_into().unwrap()
    }
}

/// A datagram from the left-hand host to a port of one of the right-hand host's far addresses.
pub fn datagram(version: Version, port: u16, bytes: u16) -> Packet {
    let to = version.address("198.18.0.1", "2001:2::1");
    let mut packet = Packet::udp(version.station((1, 2)), to, bytes);
    packet.payload[2..4].copy_from_slice(&port.to_be_bytes());
    packet
}

pub const BLACKHOLE: &str = "protocols static blackhole-route 198.19.0.0/24";

/// One frame each that XDP forwards in each family, drops, and passes up for two reasons.
pub fn one_of_each() -> Vec<Vec<u8>> {
    let v4 = datagram(Version::V4, 9, 18);
    [
        datagram(Version::V4, 9, 1300),
        datagram(Version::V6, 9, 18),
        Packet { destination: "198.19.0.1".parse().unwrap(), ..v4.clone() },
        Packet { ttl: 1, ..v4.clone() },
        Packet { destination: "10.0.1.1".parse().unwrap(), ..v4 },
    ]
    .map(|packet| packet.frame())
    .into()
}

#[test]
fn a_capture_has_each_frame_as_it_arrived_with_its_outcome() {
    let rig = Rig::new(lab!(), BLACKHOLE);
    let mut file = Monitor::start(&rig.router, "filter udp port 9 write \"a b.pcapng\"");
    let mut lines = Monitor::start(&rig.router, "count 5 interface r0 filter udp and port 9");
    let mut leaving = Monitor::start(&rig.router, "int r1 filter udp count 2 | json");
    let mut elsewhere = Monitor::start(&rig.router, "interface r2 filter udp write none");
    let (before, by_kernel) = (std::time::UNIX_EPOCH.elapsed(), rig.router.kernel_forwarded());
    let arrivals = rig.send(&one_of_each());
    assert_eq!(arrivals.iter().filter(|one| one.subnet == 2).count(), 2);
    assert_eq!(rig.router.kernel_forwarded().unwrap(), by_kernel.unwrap());

    assert_eq!(lines.finish(), [5, 0]);
    let shown = lines.read("out");
    let shown: Vec<&str> = shown.lines().map(|line| line.split_once(' ').unwrap().1).collect();
    assert_eq!(
        shown,
        [
            "r0 IP 10.0.1.2.9 > 198.18.0.1.9: UDP, length 1342, forwarded to r1",
            "r0 IP6 2001:db8:1::2.9 > 2001:2::1.9: UDP, length 80, forwarded to r1",
            "r0 IP 10.0.1.2.9 > 198.19.0.1.9: UDP, length 60, dropped: blackhole",
            "r0 IP 10.0.1.2.9 > 198.18.0.1.9: UDP, length 60, to the kernel: expiring",
            "r0 IP 10.0.1.2.9 > 10.0.1.1.9: UDP, length 60, to the kernel: local",
        ]
    );

    assert_eq!(leaving.finish(), [2, 0]);
    for line in leaving.read("out").lines() {
        let packet: serde_json::Value = serde_json::from_str(line).unwrap();
        let facts = ["interface", "egress", "outcome"].map(|key| packet[key].clone());
        assert_eq!(facts, ["r0", "r1", "forwarded"]);
    }
    assert_eq!(elsewhere.interrupt(), [0, 0]);
    assert_eq!(tcpdump(&elsewhere.path("none"), ""), "");

    assert_eq!(file.interrupt(), [5, 0]);
    let path = file.path("a b.pcapng");
    let fields = ["frame.time_epoch", "frame.interface_name", "frame.verdict.ebpf_xdp"];
    let rows = tshark(&path, &[&fields[..], &["frame.comment", "_ws.malformed"]].concat());
    let times =
        before.unwrap().as_secs_f64()..std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    assert!(rows.iter().all(|row| times.contains(&row[0].parse().unwrap())), "{rows:?}");
    assert_eq!(
        rows.iter().map(|row| row[1..].join("|")).collect::<Vec<_>>(),
        [
            "r0|4|forwarded to r1|",
            "r0|4|forwarded to r1|",
            "r0|1|dropped: blackhole|",
            "r0|2|to the kernel: expiring|",
            "r0|2|to the kernel: local|",
        ]
    );
    let dump = tcpdump(&path, "");
    let words = dump.lines().filter_map(|line| line.strip_prefix("\t0x")?.split_once(':'));
    let bytes: String = words.flat_map(|(_, words)| words.split_whitespace()).collect();
    assert_eq!(bytes, hex::encode(one_of_each().concat()));
}

/// Frames of many kinds, from the left-hand host to the far networks.
fn assorted_frames() -> Vec<Vec<u8>> {
    let mut packets = Vec::new();
    for version in Version::BOTH {
        for (port, bytes) in [(53, 18), (179, 100), (2000, 19), (2047, 1000)] {
            let udp = datagram(version, port, bytes);
            let mut tcp = Packet { protocol: 6, ..udp.clone() };
            tcp.payload[12..14].copy_from_slice(&[0x50, if bytes < 100 { 0x02 } else { 0x12 }]);
            let fragment = Packet { fragment: MORE_FRAGMENTS | 16, ..udp.clone() };
            let with_option = Packet { alert: true, class: 0xb8, ..udp.clone() };
            packets.extend([udp, tcp, fragment, with_option]);
        }
    }
    packets.iter().map(Packet::frame).collect()
}

#[test]
fn a_filter_passes_what_tcpdump_passes() {
    // The last is longer than the XDP program follows, so the FEA decides.
    let many_ports = (2001..2100).map(|port| format!("{port}")).collect::<Vec<_>>().join(" or ");
    let filters = [
        "udp dst port 53",
        "ip6 and not tcp",
        "tcp[tcpflags] & (tcp-syn|tcp-ack) == tcp-syn",
        "dst net 198.18.0.0/15 and dst portrange 100-2000",
        "ip[6:2] & 0x1fff != 0 or greater 1000",
        "udp[500] = 236",
        "ip and (ip[2:2] - ((ip[0] & 0xf) << 2)) % 7 = 5 or (ip[1] >> 2) * 3 / 2 ^ 1 = 68",
        "ip6 protochain 17",
        "ip[2:2] + ip[9] > ip[8] * 2 and -ip[9] != -6",
        &format!("dst port {many_ports}"),
    ];
    let rig = Rig::new(lab!(), "");
    let ours = "(src host 10.0.1.2 or 2001:db8:1::2) and dst net (198.18/15 or 2001:2::/48)";
    let mut all = Monitor::start(&rig.router, &format!("filter {ours} write file"));
    rig.send(&assorted_frames());
    assert_eq!(all.interrupt(), [32, 0]);

    // Those that run together share one program in XDP.
    for some in filters.chunks(3) {
        let start = |filter| {
            Monitor::start(&rig.router, &format!("filter \"{ours} and ({filter})\" write file"))
        };
        let monitors: Vec<Monitor> = some.iter().map(start).collect();
        rig.send(&assorted_frames());
        for (filter, mut monitor) in some.iter().zip(monitors) {
            let [captured, dropped] = monitor.interrupt();
            assert!((1..32).contains(&captured) && dropped == 0, "{filter}: {captured}");
            let expected = tcpdump(&all.path("file"), filter);
            assert_eq!(tcpdump(&monitor.path("file"), ""), expected, "{filter}");
        }
    }
}

#[test]
fn a_filter_looks_behind_vlan_tags_unless_it_names_them() {
    let rig = Rig::new(lab!(), "");
    let mut behind = Monitor::start(&rig.router, "filter udp and not port 53");
    let mut named = Monitor::start(&rig.router, "filter vlan 10 and udp");
    let tagged = |port, tags: &[u8]| {
        let frame = datagram(Version::V4, port, 18).frame();
        [&frame[..12], tags, &frame[12..]].concat()
    };
    let tags: [&[u8]; 3] = [&[], &[0x81, 0, 0, 10], &[0x88, 0xa8, 0, 20, 0x81, 0, 0, 10]];
    rig.send(&[53, 9].map(|port| tags.map(|tags| tagged(port, tags))).concat());

    assert_eq!((behind.interrupt(), named.interrupt()), ([3, 0], [2, 0]));
    assert_has(&behind.read("out"), "r0 vlan 20, vlan 10, IP 10.0.1.2.9 > 198.18.0.1.9: UDP");
    assert_has(&named.read("out"), "r0 vlan 10, IP 10.0.1.2.9 > 198.18.0.1.53: UDP");
}

#[test]
fn a_reader_that_stalls_loses_samples_and_no_packets() {
    const FRAMES: usize = 2500;

    let rig = Rig::new(lab!(), "metrics { }");
    let captures = || value(&scrape(&rig.router, "127.0.0.1:19998").unwrap(), "captures");
    let flood = vec![datagram(Version::V4, 9, 1300).frame(); FRAMES];
    let send_while_stalled = |monitor: &Monitor, frames: &[Vec<u8>]| {
        kill(monitor.reader(), Signal::SIGSTOP);
        assert_eq!(rig.send(frames).len(), frames.len());
        kill(monitor.reader(), Signal::SIGCONT);
    };

    // What the filters rule out takes no room, so the last frame finds some.
    let mut rare = Monitor::start(&rig.router, "filter udp port 53 count 1");
    let other_port = Monitor::start(&rig.router, "interface r2 filter udp port 53");
    send_while_stalled(&rare, &[&flood[..], &[datagram(Version::V4, 53, 1300).frame()]].concat());
    assert_eq!(rare.finish(), [1, 0]);
    kill(other_port.reader(), Signal::SIGKILL);
    eventually("a dead reader's capture to end", || captures() == Some(0.0));

    let mut monitor = Monitor::start(&rig.router, "filter udp write file");
    send_while_stalled(&monitor, &flood);
    let size = || monitor.path("file").metadata().unwrap().len();
    eventually("the ring's content", || size() > 2_000_000);
    let [captured, dropped] = monitor.interrupt();
    assert!(dropped > 0);
    assert_eq!(captured + dropped, FRAMES as u64);
    assert_eq!(captures(), Some(0.0));
}

#[test]
fn only_operators_capture_and_the_file_is_written_with_their_rights() {
    let (lab, dir) = (lab!(), files(&[("kept", "mine")]));
    // The build directory may be closed to other users.
    for program in ["xorpsh", "xorp_show"] {
        std::fs::copy(programs().join(program), dir.path().join(program)).unwrap();
    }
    let router = boot_with_accounts(&lab.router, dir.path(), CONFIG);
    expect_both(&lab, &router, Some(Carrier::Xdp));
    let (open, top) = (dir.path().join("open"), dir.path().display());
    std::fs::create_dir(&open).unwrap();
    std::os::unix::fs::chown(&open, Some(DAEMON), None).unwrap();
    let run_as = |uid: u32, line: &str| {
        let shell = format!("setpriv --reuid {uid} --regid {uid} --clear-groups {top}/xorpsh");
        router.namespace.run_with_input(&shell, line).map_err(|error| error.to_string())
    };

    let refusal = run_as(NOBODY, "monitor traffic count 1").unwrap_err();
    assert_has(&refusal, "permission denied: only root and the group xorp may");
    let refusal = run_as(DAEMON, &format!("monitor traffic write {top}/kept")).unwrap_err();
    assert_has(&refusal, &format!("cannot write {top}/kept: Permission denied"));
    assert_eq!(std::fs::read_to_string(dir.path().join("kept")).unwrap(), "mine");

    let stream = bench::lab::Stream::start(&lab).unwrap();
    run_as(DAEMON, &format!("monitor traffic count 3 write {top}/open/file")).unwrap();
    assert_eq!(stream.finish().unwrap().1, 0);
    let file = open.join("file").metadata().unwrap();
    assert_eq!((file.uid(), file.mode() & 0o777), (DAEMON, 0o600));
}

#[test]
fn a_capture_that_cannot_work_says_why() {
    let (lab, dir) = (lab!(), files(&[("kept", "mine")]));
    let router = boot(&lab.router, &format!("{CONFIG} fea xdp interface r1 mode off"));
    let kept = dir.path().join("kept");
    let refusal = |options: &str| {
        let line = format!("monitor traffic write {} {options}", kept.display());
        let (code, _, stderr) = try_xorpsh(&router, &line);
        assert_eq!((code, std::fs::read_to_string(&kept).unwrap().as_str()), (1, "mine"));
        stderr
    };
    assert_has(&refusal("filter port"), "bad filter: ");
    assert_has(&refusal("filter \"udp) or (tcp\""), "bad filter: ");
    assert_has(&refusal("filter"), "is incomplete");
    assert_has(&refusal("count 0"), "\"0\" is not a number of packets");
    assert_has(&refusal("interface r7"), "unknown word \"r7\"");
    assert_has(&refusal("interface r1"), "XDP does not run on r1; use tcpdump there");
    assert_has(&try_xorpsh(&router, "monitor traffic write /dev/full").2, "No space left");
    let help = squeezed(&xorpsh(&router, "monitor traffic count 1 filter udp port 9 ?"));
    assert_has(&help, "<Enter> Run this command <expression...> Only what matches");
    assert!(help.contains(" write ") && !help.contains(" count "), "{help}");

    let running = [(); 4].map(|()| Monitor::start(&router, ""));
    assert_has(&running[0].read("err"), "warning: XDP does not run on r1");
    assert_has(&refusal(""), "4 captures are running already");
    for mut monitor in running {
        monitor.interrupt();
    }
}
