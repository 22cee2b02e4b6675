//! Making, changing and deleting the devices that the configuration defines: VLANs and bonds.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, anyhow, bail};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{BondLacpRate, BondMode, LinkMessage, VlanProtocol};
use rtnetlink::{LinkBond, LinkMessageBuilder, LinkVlan};

use super::IfIndex;
use super::connection::execute;
use super::devices::{about, set_link};
use super::link::{IfName, Link, LinkKind, Links};
use super::link_kind::BondOptions;
use super::socket::{NetlinkError, Socket};

/// Devices are put in this group to be deleted together. The number spells "xorp".
const DOOMED_GROUP: u32 = 0x786f_7270;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Vlan {
    pub parent: IfName,
    pub id: u16,
    /// Without one, a device that exists may have either, and a new one is 802.1Q.
    pub protocol: Option<VlanProtocol>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bond {
    pub options: BondOptions,
    pub members: BTreeSet<IfName>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Virtual {
    Vlan(Vlan),
    Bond(Bond),
}

/// What each named device is to be. Nothing means that it is to be no VLAN or bond.
pub(crate) type Virtuals = BTreeMap<IfName, Option<Virtual>>;

impl Virtual {
    pub(crate) fn of(link: &Link, links: &Links) -> Option<Self> {
        match link.kind {
            LinkKind::Vlan { id, parent, options } => {
                let parent = links.get(parent)?.name.clone();
                Some(Self::Vlan(Vlan { parent, id, protocol: Some(options.protocol) }))
            }
            LinkKind::Bond(options) => {
                let members = links.members(link.index).map(|member| member.name.clone()).collect();
                Some(Self::Bond(Bond { options, members }))
            }
            _ => None,
        }
    }

    /// Whether this device can become the `wanted` one without being made anew.
    fn can_become(&self, wanted: &Self) -> bool {
        match (self, wanted) {
            (Self::Vlan(now), Self::Vlan(wanted)) => {
                *now == Vlan { protocol: wanted.protocol.or(now.protocol), ..wanted.clone() }
            }
            (Self::Bond(_), Self::Bond(_)) => true,
            _ => false,
        }
    }
}

/// Makes each named device as wanted, or deletes it. No VLAN may stand on another of them.
pub(crate) fn converge(socket: &mut Socket, wanted: &Virtuals) -> anyhow::Result<()> {
    if wanted.is_empty() {
        return Ok(());
    }
    let links = Links::read(socket)?;
    let (mut doomed, mut missing) = (Vec::new(), Vec::new());
    for (name, wanted) in wanted {
        let link = links.named(name);
        match (link, link.and_then(|link| Virtual::of(link, &links)), wanted) {
            (_, Some(now), Some(wanted)) if now.can_become(wanted) => continue,
            (Some(link), Some(_), _) => doomed.push(link.index),
            (Some(_), None, Some(Virtual::Vlan(_))) => {
                bail!("interface {name}: the device exists and is not a VLAN")
            }
            (Some(_), None, Some(Virtual::Bond(_))) => {
                bail!("interface {name}: the device exists and is not a bond")
            }
            _ => {}
        }
        missing.extend(wanted.as_ref().map(|wanted| (name, wanted)));
    }

    delete(socket, &doomed).context("cannot delete a VLAN or bond")?;
    for (name, wanted) in missing {
        make(socket, name, wanted, &links).with_context(|| format!("interface {name}"))?;
    }

    // All bonds let go first, since a member may move from one to another.
    let bonds = wanted.iter().filter_map(|(name, wanted)| match wanted {
        Some(Virtual::Bond(bond)) => Some((name, bond)),
        _ => None,
    });
    for step in [release_members, change_options, add_members] {
        for (name, bond) in bonds.clone() {
            let links = Links::read(socket)?;
            let link = links.named(name).with_context(|| format!("interface {name} has gone"))?;
            step(socket, link, bond, &links).with_context(|| format!("interface {name}"))?;
        }
    }
    Ok(())
}

/// The kernel waits some tens of milliseconds for each request, however many devices it deletes.
pub(super) fn delete(socket: &mut Socket, doomed: &[IfIndex]) -> Result<(), NetlinkError> {
    for &index in doomed {
        set_link(socket, about(index).link_group(DOOMED_GROUP))?;
    }
    if doomed.is_empty() {
        return Ok(());
    }
    socket.request(&Message::DelLink(about(IfIndex(0)).link_group(DOOMED_GROUP).build()), 0)
}

fn make(socket: &mut Socket, name: &str, wanted: &Virtual, links: &Links) -> anyhow::Result<()> {
    let mut add =
        |message: LinkMessage| execute(socket, |handle| handle.link().add(message).execute());
    match wanted {
        Virtual::Vlan(vlan) => {
            // It is made when its parent appears.
            let Some(parent) = links.named(&vlan.parent) else { return Ok(()) };
            let message = LinkVlan::new(name, parent.index.0, vlan.id)
                .protocol(vlan.protocol.unwrap_or_default());
            add(message.build()).map_err(|refusal| match refusal.errno {
                libc::EOPNOTSUPP => {
                    anyhow!("VLANs are not supported by this kernel, which lacks 802.1Q")
                }
                libc::EEXIST => anyhow!("{} has VLAN {} already", vlan.parent, vlan.id),
                _ => anyhow!("cannot make the VLAN: {refusal}"),
            })
        }
        Virtual::Bond(_) => {
            add(LinkBond::new(name).build()).or_else(|refusal| match refusal.errno {
                // Loading the kernel's module makes `bond0`.
                libc::EEXIST => Ok(()),
                libc::EOPNOTSUPP => {
                    Err(anyhow!("bonds are not supported by this kernel, which lacks bonding"))
                }
                _ => Err(anyhow!("cannot make the bond: {refusal}")),
            })
        }
    }
}

fn options_of(bond: &Link) -> anyhow::Result<BondOptions> {
    let LinkKind::Bond(options) = bond.kind else { bail!("the device exists and is not a bond") };
    Ok(options)
}

/// Only a bond without members takes a new mode.
fn release_members(
    socket: &mut Socket,
    bond: &Link,
    wanted: &Bond,
    links: &Links,
) -> anyhow::Result<()> {
    let keeps_mode = options_of(bond)?.mode == wanted.options.mode;
    for member in links.members(bond.index) {
        if !keeps_mode || !wanted.members.contains(&member.name) {
            set_link(socket, about(member.index).nocontroller())
                .with_context(|| format!("cannot release the member {}", member.name))?;
        }
    }
    Ok(())
}

fn change_options(
    socket: &mut Socket,
    bond: &Link,
    wanted: &Bond,
    _: &Links,
) -> anyhow::Result<()> {
    let (now, wanted) = (options_of(bond)?, wanted.options);
    let changes_mode = now.mode != wanted.mode;
    let changes_rate =
        wanted.mode == BondMode::Ieee8023Ad && now.lacp_is_fast != wanted.lacp_is_fast;
    if !changes_mode
        && !changes_rate
        && (now.miimon, now.xmit_hash_policy) == (wanted.miimon, wanted.xmit_hash_policy)
    {
        return Ok(());
    }

    let mut change = LinkMessageBuilder::<LinkBond>::new(&bond.name)
        .miimon(wanted.miimon)
        .xmit_hash_policy(wanted.xmit_hash_policy);
    if changes_mode {
        change = change.mode(wanted.mode);
    }
    if changes_rate {
        change = change.ad_lacp_rate(if wanted.lacp_is_fast {
            BondLacpRate::Fast
        } else {
            BondLacpRate::Slow
        });
    }

    // Those two options can be set only while the bond is down.
    let must_go_down = bond.is_up() && (changes_mode || changes_rate);
    if must_go_down {
        set_link(socket, about(bond.index).down()).context("cannot take it down")?;
    }
    let changed = socket.request(&Message::NewLink(change.build()), 0);
    if must_go_down {
        set_link(socket, about(bond.index).up()).context("cannot bring it up")?;
    }
    changed.context("cannot set the bond's options")
}

/// A member that does not exist is added when it appears.
fn add_members(
    socket: &mut Socket,
    bond: &Link,
    wanted: &Bond,
    links: &Links,
) -> anyhow::Result<()> {
    for member in wanted.members.iter().filter_map(|name| links.named(name)) {
        match member.controller {
            Some(controller) if controller == bond.index => {}
            Some(other) => bail!("{} belongs to {} already", member.name, links.name(other)),
            // The kernel takes only a device that is down, and then brings it up.
            None => set_link(socket, about(member.index).down())
                .and_then(|()| set_link(socket, about(member.index).controller(bond.index.0)))
                .with_context(|| format!("cannot add the member {}", member.name))?,
        }
    }
    Ok(())
}
