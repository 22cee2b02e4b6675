//! Ctrl-C, which stops the command and not the shell.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

/// How often whatever waits looks for Ctrl-C.
pub(crate) const POLL: Duration = Duration::from_millis(20);

static PRESSED: AtomicBool = AtomicBool::new(false);

#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub(crate) struct Interrupted;

extern "C" fn note(_: i32) {
    PRESSED.store(true, Ordering::Relaxed);
}

pub(crate) fn catch() -> anyhow::Result<()> {
    let action = SigAction::new(SigHandler::Handler(note), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler only stores to an atomic.
    unsafe { sigaction(Signal::SIGINT, &action) }?;
    Ok(())
}

/// Fails once for each Ctrl-C.
pub(crate) fn check() -> Result<(), Interrupted> {
    if PRESSED.swap(false, Ordering::Relaxed) { Err(Interrupted) } else { Ok(()) }
}
