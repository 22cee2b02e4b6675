//! `show interfaces`.

use std::collections::BTreeMap;

use itertools::{Itertools, izip};
use serde_json::{Value, json};
use xrl::{Error, Router};
use xrl_interfaces::fea_links_v0_1;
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

/// The fields `vlan`, `bond` and `statistics` of each interface that has them.
async fn details(xrl: &Router) -> Result<BTreeMap<String, Value>, Error> {
    let fea = fea_links_v0_1::Client::new(xrl, "fea");
    let mut all = BTreeMap::<String, Value>::new();

    let vlans = fea.get_vlans().await?;
    for (name, parent, id, protocol) in
        izip!(vlans.ifnames, vlans.parents, vlans.ids, vlans.protocols)
    {
        all.entry(name).or_default()["vlan"] =
            json!({ "parent": parent, "id": id, "protocol": protocol });
    }

    let (bonds, members) = (fea.get_bonds().await?, fea.get_members().await?);
    for (name, mode, policy) in izip!(bonds.ifnames, bonds.modes, bonds.xmit_hash_policies) {
        let own = izip!(&members.bonds, &members.ifnames, &members.states)
            .filter(|member| *member.0 == name);
        let own: Value =
            own.map(|(_, name, state)| json!({ "name": name, "state": state })).collect();
        all.entry(name).or_default()["bond"] =
            json!({ "mode": mode, "xmit_hash_policy": policy, "members": own });
    }

    let counts = fea.get_statistics().await?;
    let direction = |(packets, bytes, errors, dropped)| json!({ "packets": packets, "bytes": bytes, "errors": errors, "dropped": dropped });
    let received = izip!(counts.rx_packets, counts.rx_bytes, counts.rx_errors, counts.rx_dropped);
    let sent = izip!(counts.tx_packets, counts.tx_bytes, counts.tx_errors, counts.tx_dropped);
    for (name, rx, tx) in izip!(counts.ifnames, received.map(direction), sent.map(direction)) {
        all.entry(name).or_default()["statistics"] = json!({ "rx": rx, "tx": tx });
    }
    Ok(all)
}

/// An interface's row, and one more for each further address.
fn rows(interface: &Value) -> Vec<Value> {
    let vifs = interface["vifs"].as_array().into_iter().flatten();
    let mut addresses = vifs.filter_map(|vif| vif["addresses"].as_array()).flatten();
    let first = json!({
        "name": interface["name"],
        "state": interface["state"],
        "mtu": interface["mtu"].as_u64().map(|mtu| mtu.to_string()),
        "mac": interface["mac"],
        "address": addresses.next(),
        "rx": interface["statistics"]["rx"]["packets"],
        "tx": interface["statistics"]["tx"]["packets"],
    });
    let further = |address| json!({ "name": "", "state": "", "mtu": "", "mac": "", "address": address, "rx": "", "tx": "" });
    [first].into_iter().chain(addresses.map(further)).collect()
}

fn print_members(interfaces: &[Value], out: &mut Report) -> anyhow::Result<()> {
    let mut rows = Vec::new();
    for interface in interfaces {
        let bond = &interface["bond"];
        rows.extend(bond["members"].as_array().into_iter().flatten().map(|member| {
            json!({ "bond": interface["name"], "mode": bond["mode"], "member": member["name"], "state": member["state"] })
        }));
    }
    if rows.is_empty() {
        return Ok(());
    }
    out.line("")?;
    let columns = [("Bond", "bond"), ("Mode", "mode"), ("Member", "member"), ("State", "state")];
    out.table(&columns, &rows.into())
}

/// Prints what is shown only of a single interface.
fn print_details(interface: &Value, out: &mut Report) -> anyhow::Result<()> {
    if let Some(vlan) = interface.get("vlan") {
        let columns = [("Parent", "parent"), ("Protocol", "protocol"), ("VLAN", "id")];
        let id = vlan["id"].to_string();
        out.line("")?;
        out.table(
            &columns,
            &json!([{ "parent": vlan["parent"], "protocol": vlan["protocol"], "id": id }]),
        )?;
    }
    if let Some(statistics) = interface.get("statistics") {
        let row = |(label, direction): (&str, &str)| {
            let mut row = statistics[direction].clone();
            row["direction"] = label.into();
            row
        };
        let columns = [
            ("Direction", "direction"),
            ("Packets", "packets"),
            ("Bytes", "bytes"),
            ("Errors", "errors"),
            ("Dropped", "dropped"),
        ];
        out.line("")?;
        out.table(&columns, &[("received", "rx"), ("sent", "tx")].map(row).to_vec().into())?;
    }
    Ok(())
}

pub(super) async fn show(xrl: &Router, only: Option<&str>, out: &mut Report) -> anyhow::Result<()> {
    let fea = Client::new(xrl, "fea");
    let names = match only {
        Some(name) => vec![name.to_owned()],
        None => fea.get_configured_interface_names().await?,
    };
    let (mut interfaces, mut details) = (Vec::new(), details(xrl).await?);
    for name in names {
        let mut interface = describe(&fea, &name).await?;
        if let (Some(fields), Some(Value::Object(more))) =
            (interface.as_object_mut(), details.remove(&name))
        {
            fields.extend(more);
        }
        interfaces.push(interface);
    }

    let columns = [
        ("Interface", "name"),
        ("State", "state"),
        ("MTU", "mtu"),
        ("MAC", "mac"),
        ("Addresses", "address"),
        ("Received", "rx"),
        ("Sent", "tx"),
    ];
    out.either(&json!({ "interfaces": interfaces }), |out| {
        out.table(&columns, &interfaces.iter().flat_map(rows).collect_vec().into())?;
        print_members(&interfaces, out)?;
        interfaces.iter().filter(|_| only.is_some()).try_for_each(|one| print_details(one, out))
    })
}
