//! The interfaces that the RIB knows: those of the FEA, and those declared with `new_vif`.

use std::net::IpAddr;

use xrl::Error;
use xrl_interfaces::Family;
use xrl_interfaces::mirror::{Address, Interface, Mirror, Tree, Vif};

use crate::links::Links;

#[derive(Default)]
pub(crate) struct Interfaces {
    pub mirror: Mirror,
    /// The FEA's interfaces, once it has sent them.
    from_fea: Option<Tree>,
    declared: Tree,
}

impl Interfaces {
    /// Whether the FEA has sent its interfaces.
    pub(crate) fn is_synced(&self) -> bool {
        self.from_fea.is_some()
    }

    /// Takes in what the FEA has sent to the mirror, and returns whether there was anything.
    pub(crate) fn sync(&mut self) -> bool {
        let Some(tree) = self.mirror.take_news() else { return false };
        self.from_fea = Some(tree);
        true
    }

    pub(crate) fn links<F: Family>(&self) -> Links<F> {
        Links::new(self.trees())
    }

    pub(crate) fn declare_vif(&mut self, name: &str) -> Result<(), Error> {
        if self.trees().any(|tree| tree.contains_key(name)) {
            return Err(Error::failed(format_args!("{name:?} exists already")));
        }
        let vifs = [(name.to_owned(), Vif { enabled: true, ..Vif::default() })].into();
        let interface = Interface { enabled: true, vifs, ..Interface::default() };
        self.declared.insert(name.to_owned(), interface);
        Ok(())
    }

    pub(crate) fn declare_address(
        &mut self,
        name: &str,
        addr: IpAddr,
        prefix_len: u8,
    ) -> Result<(), Error> {
        let vif = self.declared.get_mut(name).and_then(|interface| interface.vifs.get_mut(name));
        let vif =
            vif.ok_or_else(|| Error::failed(format_args!("call new_vif for {name:?} first")))?;
        let address =
            Address { enabled: true, prefix_len: prefix_len.into(), ..Address::default() };
        vif.addresses.insert(addr, address);
        Ok(())
    }

    fn trees(&self) -> impl Iterator<Item = &Tree> {
        self.from_fea.iter().chain([&self.declared])
    }
}

#[cfg(test)]
mod tests {
    use xrl_interfaces::Ipv4;

    use super::*;

    #[test]
    fn an_address_of_a_declared_vif_makes_a_connected_subnet() {
        let (mut interfaces, own) = (Interfaces::default(), [192, 0, 2, 1].into());
        assert!(interfaces.declare_address("v0", own, 24).is_err());
        interfaces.declare_vif("v0").unwrap();
        assert!(interfaces.declare_vif("v0").is_err());

        interfaces.declare_address("v0", own, 24).unwrap();
        let links = interfaces.links::<Ipv4>();
        assert_eq!(links.port_of([192, 0, 2, 9].into()).unwrap().interface, "v0");
    }
}
