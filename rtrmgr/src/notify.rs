//! Telling systemd how the router is, by the protocol of `sd_notify(3)`.

use libsystemd::daemon::{self, NotifyState};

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
    let (change, status) = match state {
        State::Running => (NotifyState::Ready, "Running"),
        State::Reloading => (NotifyState::Reloading, "Reloading"),
        State::NotReloaded => {
            (NotifyState::Ready, "Running, but the last reload failed; see the log")
        }
        State::Stopping => (NotifyState::Stopping, "Stopping"),
    };
    if let Err(error) = daemon::notify(false, &[change, NotifyState::Status(status.into())]) {
        tracing::warn!(%error, "cannot tell systemd how the router is");
    }
}
