//! Starting QEMU, and watching over it until the guest is done.

use std::ffi::OsString;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::time::Duration;

use super::job::Job;
use super::kernel::Kernel;
use super::options::{Nic, Options};
use super::scratch::Scratch;
use crate::shell::Result;

/// Enough for two labs with three hosts each.
const CABLES: u8 = 6;
/// Each cable's NICs are the functions 0 and 1 of one PCI slot, counted from this one.
const FIRST_SLOT: u8 = 0x18;
/// How many of the console's last lines are shown after a failure.
const CONSOLE_LINES: usize = 60;

/// A panic or an oops ends the guest at once.
const KERNEL_ARGS: &str = "console=ttyS0 loglevel=5 panic=-1 oops=panic";

/// Runs the job, copies its output to ours, and returns its exit status.
pub(super) fn run(
    options: &Options,
    kernel: &Kernel,
    initramfs: &Path,
    job: &Job,
    scratch: &Scratch,
) -> Result<u8> {
    let (console, status) = (scratch.join("console"), scratch.join("status"));
    // QEMU must not outlive us, however we end.
    let mut qemu = Command::new("setpriv");
    qemu.args(["--pdeathsig", "KILL", "qemu-system-x86_64"]);
    add_machine(&mut qemu, options);
    add_serial_ports(&mut qemu, &console, &status);
    add_share(&mut qemu, "modules", &kernel.modules_dir());
    for share in job.shares() {
        add_share(&mut qemu, &share.tag, share.export);
    }
    let lab_args = add_cables(&mut qemu, options.nic);
    qemu.arg("-kernel").arg(kernel.image()).arg("-initrd").arg(initramfs);
    qemu.args(["-append", &format!("{KERNEL_ARGS} {lab_args}")]);

    let mut child = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let relayed = relay_output(&mut child, job.timeout);
    if relayed.is_err() {
        child.kill()?;
    }
    let ending = child.wait()?;

    let outcome = relayed.and_then(|()| {
        let status = fs::read_to_string(status).unwrap_or_default().trim().parse();
        status.map_err(|_| {
            format!("the guest stopped before its job was done (QEMU's {ending})").into()
        })
    });
    if !matches!(outcome, Ok(0)) {
        show_console(&console);
    }
    outcome
}

fn add_machine(qemu: &mut Command, options: &Options) {
    qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none"]);
    // With a thread for each of several CPUs, QEMU 7.2 may run code that the kernel has just patched
    // in its old form, and the guest dies of a stray `int3`.
    qemu.args(["-accel", "tcg", "-smp", "1"]);
    qemu.args(["-m", &format!("{}M", options.memory_mib)]);
}

/// Adds the three ports in the order that `init.sh` expects.
fn add_serial_ports(qemu: &mut Command, console: &Path, status: &Path) {
    qemu.arg("-chardev").arg(with_path("file,id=console", console));
    qemu.args(["-chardev", "stdio,id=output"]);
    qemu.arg("-chardev").arg(with_path("file,id=status", status));
    for port in ["console", "output", "status"] {
        qemu.args(["-serial", &format!("chardev:{port}")]);
    }
}

fn add_share(qemu: &mut Command, tag: &str, dir: &Path) {
    let settings = format!("local,id={tag},security_model=none,readonly=on,multidevs=remap");
    qemu.arg("-fsdev").arg(with_path(&settings, dir));
    qemu.args(["-device", &format!("virtio-9p-pci,fsdev={tag},mount_tag={tag}")]);
}

/// Adds pairs of NICs, each pair on a hub of its own. Returns the words for the kernel's command
/// line that tell the lab of them.
fn add_cables(qemu: &mut Command, nic: Nic) -> String {
    let model = match nic {
        Nic::Veth => return String::new(),
        // A hub has one queue and no offloads, so the driver takes XDP and shares its queue with it.
        Nic::Virtio => "virtio-net-pci,rx_queue_size=1024",
        Nic::E1000e => "e1000e",
    };
    let mut slots = Vec::new();
    for slot in FIRST_SLOT..FIRST_SLOT + CABLES {
        for function in 0..2 {
            let id = format!("cable{slot}-{function}");
            qemu.args(["-netdev", &format!("hubport,id={id},hubid={slot}")]);
            let place = format!("addr={slot:x}.{function},multifunction=on");
            qemu.args(["-device", &format!("{model},netdev={id},{place},romfile=")]);
        }
        slots.push(format!("0000:00:{slot:02x}"));
    }
    format!("lab.nic={} lab.cables={}", nic.name(), slots.join(","))
}

/// Adds a path to an option's settings. QEMU wants the commas in it doubled.
fn with_path(settings: &str, path: &Path) -> OsString {
    let parts: Vec<&[u8]> = path.as_os_str().as_bytes().split(|&byte| byte == b',').collect();
    OsString::from_vec([settings.as_bytes(), b",path=", &parts.join(&b",,"[..])].concat())
}

/// Copies the guest's output to ours until it ends. Fails if none comes for as long as `timeout`.
fn relay_output(qemu: &mut Child, timeout: Duration) -> Result {
    let mut pipe = qemu.stdout.take().ok_or("QEMU has no output")?;
    let (sender, chunks) = sync_channel(16);
    std::thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok(length @ 1..) = pipe.read(&mut buffer) {
            drop(sender.send(buffer[..length].to_vec()));
        }
    });

    let mut stdout = std::io::stdout();
    loop {
        match chunks.recv_timeout(timeout) {
            Ok(chunk) => stdout.write_all(&chunk).and_then(|()| stdout.flush())?,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            Err(RecvTimeoutError::Timeout) => {
                let remedy = "if it is only slow, raise --timeout";
                return Err(format!("the guest printed nothing for {timeout:?}; {remedy}").into());
            }
        }
    }
}

fn show_console(console: &Path) {
    let text = fs::read(console).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let lines: Vec<&str> = text.lines().collect();
    let last = &lines[lines.len().saturating_sub(CONSOLE_LINES)..];
    if !last.is_empty() {
        eprintln!("\nThe end of the guest's console:\n{}\n", last.join("\n"));
    }
}
