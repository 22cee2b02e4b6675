//! The devices as we found them, in the form that outlives a crash:
//!
//! ```text
//! NAME INDEX [up=BOOL] [mtu=BYTES] [mac=ADDRESS]
//! ```
//!
//! A setting is there if the configuration overrides it.

use std::collections::BTreeMap;

use super::config::{AddressSettings, Config, Interface, Vif};
use crate::kernel::IfIndex;
use crate::kernel::devices::Device;
use crate::kernel::link::{AddressOrigin, IfName, Links};
use crate::state_file::StateFile;

pub(crate) const STATE_FILE: StateFile = StateFile("interfaces");

/// A device that has been made anew has another index.
pub(super) type Originals = BTreeMap<IfName, (IfIndex, Device)>;

/// Records what any of `configs` overrides.
pub(super) fn save(originals: &Originals, configs: &[&Config]) {
    let line = |(name, (index, device)): (&IfName, &(IfIndex, Device))| {
        let any = |test: fn(&Interface) -> bool| {
            configs.iter().filter_map(|one| one.interfaces.get(name)).any(test)
        };
        let words = [
            Some(format!("{name} {}", index.0)),
            any(|one| one.disabled || !one.from_system).then(|| format!("up={}", device.up)),
            any(|one| one.mtu.is_some()).then(|| format!("mtu={}", device.mtu)),
            device.mac.filter(|_| any(|one| one.mac.is_some())).map(|mac| format!("mac={mac}")),
        ];
        words.into_iter().flatten().collect::<Vec<_>>().join(" ") + "\n"
    };
    STATE_FILE.write(&originals.iter().map(line).collect::<String>());
}

/// The originals of an earlier FEA, and a configuration that accounts for what it left.
pub(super) fn load(links: &Links) -> (Config, Originals) {
    let (mut config, mut originals) = (Config::default(), Originals::new());
    for line in STATE_FILE.read().lines() {
        let mut words = line.split(' ');
        let link = words.next().and_then(|name| links.named(name));
        let Some(link) = link.filter(|link| words.next() == Some(&link.index.0.to_string())) else {
            continue;
        };
        let setting = |name: &str| words.clone().find_map(|word| word.strip_prefix(name));
        let up = setting("up=").and_then(|text| text.parse().ok());
        let mtu = setting("mtu=").and_then(|text| text.parse().ok());
        let mac = setting("mac=").and_then(|text| text.parse().ok());
        let now = Device::of(link, links);
        let ours = now.addresses.iter().filter(|address| address.origin == AddressOrigin::Us);
        let addresses = ours.map(|address| (address.local, AddressSettings::default())).collect();
        let interface = Interface {
            from_system: up.is_none(),
            mtu: mtu.and(Some(now.mtu)),
            mac: mac.and(now.mac),
            vifs: [(link.name.to_string(), Vif { disabled: false, addresses })].into(),
            ..Interface::default()
        };
        config.interfaces.insert(link.name.clone(), interface);
        let original = Device {
            up: up.unwrap_or(now.up),
            mtu: mtu.unwrap_or(now.mtu),
            mac: mac.or(now.mac),
            ..now
        };
        originals.insert(link.name.clone(), (link.index, original));
    }
    (config, originals)
}
