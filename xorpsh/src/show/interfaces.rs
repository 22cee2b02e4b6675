//! `show interfaces`.

use itertools::Itertools;
use serde_json::{Value, json};
use xrl::{Error, Router};
use xrl_interfaces::ifmgr_v0_1::Client;

use xrl::programs::report::Report;

/// The addresses in use, with their prefix lengths.
async fn addresses(fea: &Client, name: &str, vif: &str) -> Result<Vec<String>, Error> {
    let mut all = Vec::new();
    for addr in fea.get_configured_vif_addresses4(name, vif).await? {
        if fea.get_configured_address_enabled4(name, vif, addr).await? {
            all.push(format!("{addr}/{}", fea.get_configured_prefix4(name, vif, addr).await?));
        }
    }
    for addr in fea.get_configured_vif_addresses6(name, vif).await? {
        if fea.get_configured_address_enabled6(name, vif, addr).await? {
            all.push(format!("{addr}/{}", fea.get_configured_prefix6(name, vif, addr).await?));
        }
    }
    Ok(all)
}

async fn describe(fea: &Client, name: &str) -> Result<Value, Error> {
    let mut vifs = Vec::new();
    for vif in fea.get_configured_vif_names(name).await? {
        let enabled = fea.get_configured_vif_enabled(name, &vif).await?;
        vifs.push(json!({ "name": vif, "enabled": enabled, "addresses": addresses(fea, name, &vif).await? }));
    }
    let mtu = Some(fea.get_configured_mtu(name).await?).filter(|&mtu| mtu > 0);
    let mac = Some(fea.get_configured_mac(name).await?).filter(|&mac| mac != xrl::Mac::default());
    let states = [
        ("discard", fea.get_configured_interface_discard(name).await?),
        ("unreachable", fea.get_configured_interface_unreachable(name).await?),
        ("absent", mtu.is_none()),
        ("down", !fea.get_configured_interface_enabled(name).await?),
        ("no-carrier", fea.get_configured_no_carrier(name).await?),
    ];
    let state = states.iter().find(|state| state.1).map_or("up", |state| state.0);
    Ok(
        json!({ "name": name, "state": state, "mtu": mtu, "mac": mac.map(|mac| mac.to_string()), "vifs": vifs }),
    )
}

pub(super) async fn show(xrl: &Router, only: Option<&str>, out: &mut Report) -> anyhow::Result<()> {
    let fea = Client::new(xrl, "fea");
    let names = match only {
        Some(name) => vec![name.to_owned()],
        None => fea.get_configured_interface_names().await?,
    };
    let (mut interfaces, mut rows) = (Vec::new(), Vec::new());
    for name in names {
        let interface = describe(&fea, &name).await?;
        let vifs = interface["vifs"].as_array().into_iter().flatten();
        let addresses = vifs.filter_map(|vif| vif["addresses"].as_array()).flatten().collect_vec();
        let mut first = interface.clone();
        first["mtu"] = interface["mtu"].as_u64().map(|mtu| mtu.to_string()).into();
        first["address"] = addresses.first().copied().cloned().into();
        rows.push(first);
        let further =
            |address| json!({ "name": "", "state": "", "mtu": "", "mac": "", "address": address });
        rows.extend(addresses.iter().skip(1).map(further));
        interfaces.push(interface);
    }
    let columns = [
        ("Interface", "name"),
        ("State", "state"),
        ("MTU", "mtu"),
        ("MAC", "mac"),
        ("Addresses", "address"),
    ];
    out.either(&json!({ "interfaces": interfaces }), |out| out.table(&columns, &rows.into()))
}
