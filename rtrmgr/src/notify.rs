//! Telling systemd how the router is, by the protocol of `sd_notify(3)`.
//!
//! The `sd-notify` crate is not used because it cannot reach a socket with an abstract name.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// Names systemd's socket. The modules must not inherit it.
pub(crate) const SOCKET: &str = "NOTIFY_SOCKET";

#[derive(Clone, Copy)]
pub(crate) enum State {
    Running,
    Reloading,
    /// It runs on as it did before the reload.
    NotReloaded,
    Stopping,
}

pub(crate) fn send(state: State) {
    let Some(socket) = std::env::var_os(SOCKET) else { return };
    let message = match state {
        State::Running => "READY=1\nSTATUS=Running",
        State::Reloading => "RELOADING=1\nSTATUS=Reloading",
        State::NotReloaded => "READY=1\nSTATUS=Running, but the last reload failed; see the log",
        State::Stopping => "STOPPING=1\nSTATUS=Stopping",
    };
    let send = || -> io::Result<usize> {
        let address = match socket.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&socket)?,
        };
        UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address)
    };
    if let Err(error) = send() {
        tracing::warn!(%error, "cannot tell systemd how the router is");
    }
}
