//! What the RIB needs to know of the interfaces.

use std::collections::BTreeSet;
use std::rc::Rc;

use prefix_trie::PrefixMap;
use xrl_interfaces::Family;
use xrl_interfaces::mirror::{Address, Tree};

use crate::route::{Path, Port};

/// The ports that are up, and the subnets on them.
#[derive(Clone)]
pub struct Links<F: Family> {
    up: BTreeSet<Rc<Port>>,
    own: BTreeSet<F::Addr>,
    /// The connected subnets, each with its port and our address on it.
    subnets: PrefixMap<F::Net, Path<F>>,
}

impl<F: Family> Default for Links<F> {
    fn default() -> Self {
        Self { up: BTreeSet::new(), own: BTreeSet::new(), subnets: PrefixMap::new() }
    }
}

impl<F: Family> Links<F> {
    pub fn new<'a>(trees: impl IntoIterator<Item = &'a Tree>) -> Self {
        let mut links = Self::default();
        for (name, interface) in trees.into_iter().flatten().filter(|(_, found)| found.is_up()) {
            for (vif_name, vif) in interface.vifs.iter().filter(|(_, vif)| vif.enabled) {
                let port = Port::new(name, vif_name);
                for (&addr, address) in vif.addresses.iter().filter(|(_, found)| found.enabled) {
                    if let Some(addr) = F::addr(addr) {
                        links.add_address(&port, addr, address);
                    }
                }
                links.up.insert(port);
            }
        }
        links
    }

    fn add_address(&mut self, port: &Rc<Port>, addr: F::Addr, address: &Address) {
        self.own.insert(addr);
        let far_end = address.endpoint.and_then(F::addr).unwrap_or(addr);
        if let Some(subnet) = F::around(far_end, address.prefix_len)
            && !F::is_link_local(addr)
        {
            self.subnets.entry(subnet).or_insert(Path { port: Rc::clone(port), neighbour: addr });
        }
    }

    pub fn is_up(&self, port: &Rc<Port>) -> bool {
        self.up.contains(port)
    }

    pub fn is_own(&self, addr: F::Addr) -> bool {
        self.own.contains(&addr)
    }

    /// Whether a path leads to the destination itself, not to a router.
    pub fn is_on_link(&self, path: &Path<F>) -> bool {
        path.neighbour == F::UNSPECIFIED || self.own.contains(&path.neighbour)
    }

    /// The port on which `addr` is a neighbour.
    pub fn port_of(&self, addr: F::Addr) -> Option<&Rc<Port>> {
        self.subnets.get_lpm(&F::Net::from(addr)).map(|(_, path)| &path.port)
    }

    pub fn subnets(&self) -> &PrefixMap<F::Net, Path<F>> {
        &self.subnets
    }
}
