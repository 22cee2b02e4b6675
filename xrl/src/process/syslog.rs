//! Logging to the local syslog socket.

use std::fmt;
use std::io;
use std::os::unix::net::UnixDatagram;
use std::str::FromStr;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

const SOCKET: &str = "/dev/log";
const SEVERITIES: [&str; 8] =
    ["emerg", "alert", "crit", "err", "warning", "notice", "info", "debug"];
/// The facilities by number. The unnamed ones are reserved for the system.
const FACILITIES: [&str; 24] = [
    "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron", "authpriv",
    "ftp", "", "", "", "", "local0", "local1", "local2", "local3", "local4", "local5", "local6",
    "local7",
];

/// A facility, and the least severe priority to send: `daemon.info`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector {
    facility: usize,
    severity: usize,
}

impl FromStr for Selector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (facility, severity) = text.split_once('.').unwrap_or((text, "debug"));
        let number = |names: &[&str], name: &str| {
            let known = names.iter().filter(|name| !name.is_empty());
            let found = names.iter().position(|known| !known.is_empty() && *known == name);
            found.ok_or_else(|| {
                format!("{name:?} is not one of {}", known.copied().collect::<Vec<_>>().join(", "))
            })
        };
        Ok(Self {
            facility: number(&FACILITIES, facility)?,
            severity: number(&SEVERITIES, severity)?,
        })
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", FACILITIES[self.facility], SEVERITIES[self.severity])
    }
}

pub(super) struct Syslog {
    socket: UnixDatagram,
    selector: Selector,
    tag: String,
}

impl Syslog {
    pub(super) fn open(name: &str, selector: Selector) -> io::Result<Self> {
        UnixDatagram::unbound()?.connect(SOCKET)?;
        // Unconnected, it outlives a restart of the daemon; non-blocking, a stall of it.
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, selector, tag: format!("{name}[{}]", std::process::id()) })
    }
}

pub(super) struct Entry<'a> {
    syslog: &'a Syslog,
    severity: usize,
}

impl io::Write for Entry<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let Syslog { socket, selector, tag } = self.syslog;
        if self.severity <= selector.severity {
            let head = format!("<{}>{tag}: ", selector.facility * 8 + self.severity);
            socket.send_to(&[head.as_bytes(), line.trim_ascii_end()].concat(), SOCKET)?;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<'a> MakeWriter<'a> for Syslog {
    type Writer = Entry<'a>;

    fn make_writer(&'a self) -> Entry<'a> {
        Entry { syslog: self, severity: 6 }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Entry<'a> {
        let severity = match *event.level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        Entry { syslog: self, severity }
    }
}
