//! Links between namespaces: veth pairs, or in a guest its pairs of NICs.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::Context;
use xrl::Mac;

use super::namespace::WeakNamespace;
use super::nic::kernel_parameter;
use super::{Namespace, Nic};

/// One end of a link.
pub(super) struct End<'a> {
    pub(super) namespace: &'a Namespace,
    pub(super) name: &'a str,
    pub(super) mac: Mac,
}

/// Makes a link, and leaves both ends down.
pub(super) fn connect(ends: &[End<'_>; 2]) -> anyhow::Result<()> {
    match Nic::current() {
        Nic::Veth => add_veth(ends),
        Nic::Virtio => lend_cable("virtio-pci", ends),
        Nic::E1000e => lend_cable("e1000e", ends),
    }
}

fn add_veth([near, far]: &[End<'_>; 2]) -> anyhow::Result<()> {
    near.namespace.ip(&format!(
        "link add {} address {} type veth peer {} address {} netns {}",
        near.name,
        near.mac,
        far.name,
        far.mac,
        far.namespace.path()
    ))
}

/// Moves a free cable's NICs into the namespaces. It is free again when both have been dropped.
fn lend_cable(pci_driver: &str, ends: &[End<'_>; 2]) -> anyhow::Result<()> {
    /// The namespaces that last had each cable, by its PCI slot.
    static BORROWERS: Mutex<BTreeMap<&str, [WeakNamespace; 2]>> = Mutex::new(BTreeMap::new());

    let mut borrowers = BORROWERS.lock().unwrap_or_else(PoisonError::into_inner);
    let is_free =
        |slot: &&str| !borrowers.get(slot).into_iter().flatten().any(WeakNamespace::is_in_use);
    let mut slots = kernel_parameter("lab.cables").context("the guest has no cables")?.split(',');
    let slot = slots.find(is_free).context("all of the guest's cables are in use")?;
    borrowers.insert(slot, ends.each_ref().map(|end| end.namespace.downgrade()));

    // Unbinding the driver destroys the interface, with whatever the last test left on it: its MTU,
    // its offloads, a pinned XDP program. It also works while a dying namespace still holds it.
    // Both ends go first, so that neither hears the other's old frames.
    let addresses = [0, 1].map(|function| format!("{slot}.{function}"));
    let driver = Path::new("/sys/bus/pci/drivers").join(pci_driver);
    for address in addresses.iter().filter(|address| driver.join(address).exists()) {
        fs::write(driver.join("unbind"), address)
            .with_context(|| format!("cannot unbind {pci_driver} from {address}"))?;
    }
    for (address, End { namespace, name, mac }) in addresses.iter().zip(ends) {
        fs::write(driver.join("bind"), address)
            .with_context(|| format!("cannot bind {pci_driver} to {address}"))?;
        let interface = interface_of(&driver.join(address))
            .with_context(|| format!("the NIC at {address} has no interface"))?;
        Namespace::of_process()?.ip(&format!(
            "link set {interface} netns {} name {name} address {mac}",
            namespace.path()
        ))?;
    }
    Ok(())
}

/// The name of a PCI device's interface. With virtio, another device lies between the two.
fn interface_of(device: &Path) -> Option<String> {
    let entries = |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten();
    let virtio =
        entries(device).find(|entry| entry.file_name().to_string_lossy().starts_with("virtio"));
    let owner: PathBuf = virtio.map_or_else(|| device.to_owned(), |entry| entry.path());
    entries(&owner.join("net")).next()?.file_name().into_string().ok()
}
