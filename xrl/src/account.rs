//! The users of this host, and which of them may change the router.

use std::ffi::CString;

use nix::unistd::{Gid, Group, Uid, User, getgrouplist};

/// The group whose members may change the router, and the user that its modules run as.
pub const XORP: &str = "xorp";

/// A user of this host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account {
    pub uid: Uid,
    pub name: String,
    /// The primary group first.
    pub groups: Vec<Gid>,
}

impl Account {
    /// A number without an account is a user without groups.
    pub fn of(uid: Uid) -> Self {
        const NO_GROUP: Gid = Gid::from_raw(65534);
        let unnamed = || Self { uid, name: uid.to_string(), groups: vec![NO_GROUP] };
        User::from_uid(uid).ok().flatten().map_or_else(unnamed, Self::with_groups)
    }

    /// The user [`XORP`], if there is one and it is in its group.
    pub fn of_modules() -> Option<Self> {
        User::from_name(XORP).ok().flatten().map(Self::with_groups).filter(Self::is_in_group)
    }

    fn with_groups(user: User) -> Self {
        let name = CString::new(user.name.as_str()).ok();
        let others = name.and_then(|name| getgrouplist(&name, user.gid).ok());
        let groups = [user.gid].into_iter().chain(others.unwrap_or_default()).collect();
        Self { uid: user.uid, name: user.name, groups }
    }

    fn is_in_group(&self) -> bool {
        Group::from_name(XORP).ok().flatten().is_some_and(|group| self.groups.contains(&group.gid))
    }

    /// Whether it is root, the user of this process, or in the group [`XORP`].
    pub fn is_trusted(&self) -> bool {
        self.uid.is_root() || self.uid == Uid::effective() || self.is_in_group()
    }
}
