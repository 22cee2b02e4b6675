//! Sockets that the FEA holds for routing protocols, so that those need no privileges.

mod datagram;
mod header;
mod link;
mod raw;
mod socket_handlers;
mod sockets;

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;

use xrl::{Error, Instance, Mac, Router};
use xrl_interfaces::mirror::{Interface, Tree};

use crate::kernel::IfIndex;

/// Of each kind, for all clients together.
const MAX_SOCKETS: usize = 512;

/// The interface tree, for tasks that name the interface of a packet.
#[derive(Clone, Default)]
struct InterfaceTree(Rc<RefCell<Tree>>);

impl InterfaceTree {
    fn find(&self, is_it: impl Fn(&str, &Interface) -> bool) -> Option<IfIndex> {
        let tree = self.0.borrow();
        tree.iter()
            .find(|(name, one)| one.index != 0 && is_it(name, one))
            .map(|(_, one)| IfIndex(one.index))
    }

    /// By its own name or a vif's. An empty name means none.
    fn named(&self, name: &str) -> Result<Option<IfIndex>, Error> {
        let found = self.find(|own, one| own == name || one.vifs.contains_key(name));
        if found.is_none() && !name.is_empty() {
            return Err(Error::failed(format_args!(
                "interface {name:.40} is not configured, or has no device"
            )));
        }
        Ok(found)
    }

    fn holding(&self, addr: IpAddr) -> Result<IfIndex, Error> {
        let found =
            self.find(|_, one| one.vifs.values().any(|vif| vif.addresses.contains_key(&addr)));
        found.ok_or_else(|| Error::failed(format_args!("no interface has the address {addr}")))
    }

    fn mac(&self, index: IfIndex) -> Mac {
        let tree = self.0.borrow();
        tree.values().find(|one| one.index == index.0).map(|one| one.mac).unwrap_or_default()
    }

    /// Those of the interface and of its first vif.
    fn names(&self, index: IfIndex) -> Option<(String, String)> {
        let tree = self.0.borrow();
        let (name, interface) = tree.iter().find(|(_, one)| one.index == index.0)?;
        Some((name.clone(), interface.vifs.keys().next()?.clone()))
    }
}

pub(crate) struct Io {
    router: Router,
    interfaces: InterfaceTree,
    sockets: sockets::Sockets,
    receivers: raw::Receivers,
    link_receivers: link::Receivers,
    link_sender: Option<socket2::Socket>,
}

impl Io {
    pub(crate) fn new(router: Router) -> Self {
        let (interfaces, sockets, receivers, link_receivers) = Default::default();
        Self { router, interfaces, sockets, receivers, link_receivers, link_sender: None }
    }

    pub(crate) fn set_tree(&self, tree: &Tree) {
        self.interfaces.0.replace(tree.clone());
    }

    pub(crate) fn forget(&mut self, dead: &Instance) {
        let is_dead = |name: &str| name == dead.name || name == dead.class;
        self.sockets.close_where(is_dead);
        self.receivers.retain(|key, _| !is_dead(&key.target));
        self.link_receivers.retain(|key, _| !is_dead(&key.target));
    }
}

fn not_registered() -> Error {
    Error::failed("the target is not registered for this interface and protocol")
}

fn too_many() -> Error {
    Error::failed(format_args!("{MAX_SOCKETS} sockets are open already"))
}

/// A number from a call, as the narrower type that the kernel takes.
fn narrow<T: TryFrom<u32>>(number: u32, what: &str) -> Result<T, Error> {
    number.try_into().map_err(|_| Error::bad_args(format_args!("{number} is too large for {what}")))
}
