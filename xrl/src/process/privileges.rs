//! Giving up what a process does not need.
//!
//! Capabilities belong to a thread, so this must happen before a second one starts.

use std::io;

use nix::unistd::{self, Uid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use crate::account::Account;

/// What a process keeps of the rights that it was started with.
#[derive(Clone, Copy, Debug)]
pub enum Privileges {
    /// These capabilities. If it was root it becomes the user `xorp`, where there is one.
    Only(CapabilitySet),
    /// These capabilities and its user, for the files that only root may write.
    AsOwner(CapabilitySet),
}

impl Privileges {
    pub const NONE: Self = Self::Only(CapabilitySet::empty());

    /// Drops all other privileges permanently. No program that the process runs can gain more.
    pub fn assume(self) -> io::Result<()> {
        let (Self::Only(wanted) | Self::AsOwner(wanted)) = self;
        let held = thread::capabilities(None)?.effective;
        if held.contains(CapabilitySet::SETPCAP) {
            let unwanted = (0..u64::BITS).map(|bit| CapabilitySet::from_bits_retain(1 << bit));
            for capability in unwanted.filter(|&capability| !wanted.contains(capability)) {
                // It fails for the bits that this kernel has no capability for.
                let _ = thread::remove_capability_from_bounding_set(capability);
            }
        }
        if matches!(self, Self::Only(_))
            && Uid::effective().is_root()
            && held.contains(CapabilitySet::SETUID | CapabilitySet::SETGID)
            && let Some(Account { uid, groups, .. }) = Account::of_modules()
        {
            thread::set_keep_capabilities(true)?;
            unistd::setgroups(&groups)?;
            unistd::setresgid(groups[0], groups[0], groups[0])?;
            unistd::setresuid(uid, uid, uid)?;
        }
        keep_capabilities(wanted)?;
        Ok(thread::set_no_new_privs(true)?)
    }
}

/// Drops all others. A program that root runs afterwards has them again.
pub fn keep_capabilities(wanted: CapabilitySet) -> io::Result<()> {
    let kept = thread::capabilities(None)?.permitted & wanted;
    let inheritable = CapabilitySet::empty();
    Ok(thread::set_capabilities(
        None,
        CapabilitySets { effective: kept, permitted: kept, inheritable },
    )?)
}
