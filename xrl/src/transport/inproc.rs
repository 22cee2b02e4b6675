//! The in-process family: a pipe in memory to a target on the same thread.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::rc::{Rc, Weak};

use tokio::io::DuplexStream;

use crate::target::Target;

const PIPE_BYTES: usize = 256 << 10;

thread_local! {
    static TARGETS: RefCell<HashMap<String, Weak<Target>>> = RefCell::default();
}

pub(super) fn listen(address: &str, target: &Rc<Target>) {
    TARGETS.with_borrow_mut(|targets| {
        targets.retain(|_, target| target.strong_count() > 0);
        targets.insert(address.to_owned(), Rc::downgrade(target));
    });
}

pub(super) fn connect(address: &str) -> io::Result<DuplexStream> {
    let target = TARGETS.with_borrow(|targets| targets.get(address)?.upgrade());
    let target = target.ok_or(io::ErrorKind::ConnectionRefused)?;
    let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
    super::listener::accept(&target, super::Family::InProcess, theirs);
    Ok(ours)
}
