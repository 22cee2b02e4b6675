//! `fea_links/0.1`: configuring and showing bonds and VLANs, and the interfaces' statistics.

use fea_ebpf::MacBits;
use fea_ebpf::header::{Family, Ipv4, Ipv6};
use fea_ebpf::interface::Flags;
use fea_ebpf::link_header::LinkHeader;
use fea_ebpf::vlan::Tag;
use xrl::{Error, Mac, Reply};
use xrl_interfaces::fea_links_v0_1 as xif;

use crate::audit::statistics;
use crate::interfaces::Interfaces;
use crate::interfaces::config::check_name;
use crate::kernel::IfIndex;
use crate::kernel::link::{IfName, Link, LinkKind, Links};
use crate::kernel::link_kind::{
    BOND_MODES, BondOptions, HASH_POLICIES, LACP_RATES, VLAN_PROTOCOLS,
};
use crate::kernel::socket::Socket;
use crate::kernel::virtual_devices::Bond;
use crate::kernel::worker::Worker;
use crate::xdp::fast_path::FastPath;

pub(crate) struct LinkHandler<'a> {
    pub interfaces: &'a mut Interfaces,
    pub links: &'a Links,
    pub fast_path: Option<&'a FastPath>,
    pub worker: &'a Worker<Socket>,
}

impl LinkHandler<'_> {
    fn edit_bond(
        &mut self,
        tid: u32,
        name: &str,
        edit: impl FnOnce(&mut BondOptions),
    ) -> Reply<()> {
        edit(&mut self.interfaces.draft(tid)?.bond(name)?.options);
        Ok(())
    }
}

fn member_state(member: Option<&Link>) -> &'static str {
    match member {
        None => "absent",
        Some(link) if !link.is_up() => "down",
        Some(link) if !link.has_carrier() => "no-carrier",
        Some(link) if link.is_sending_member() => "active",
        Some(_) => "backup",
    }
}

impl xif::Handler for LinkHandler<'_> {
    fn set_restore_changed_settings(&mut self, tid: u32, enable: bool) -> Reply<()> {
        self.interfaces.draft(tid)?.tolerates_changes = !enable;
        Ok(())
    }

    fn set_vlan_protocol(&mut self, tid: u32, name: &str, protocol: &str) -> Reply<()> {
        let protocol = (!protocol.is_empty()).then(|| VLAN_PROTOCOLS.parse(protocol));
        self.interfaces.draft(tid)?.interface(name)?.vlan_protocol =
            protocol.transpose().map_err(Error::failed)?;
        Ok(())
    }

    fn set_bond(&mut self, tid: u32, name: &str, enable: bool) -> Reply<()> {
        self.interfaces.draft(tid)?.interface(name)?.bond = enable.then(Bond::default);
        Ok(())
    }

    fn set_bond_mode(&mut self, tid: u32, name: &str, mode: &str) -> Reply<()> {
        let mode = BOND_MODES.parse(mode).map_err(Error::failed)?;
        self.edit_bond(tid, name, |options| options.mode = mode)
    }

    fn set_bond_xmit_hash_policy(&mut self, tid: u32, name: &str, policy: &str) -> Reply<()> {
        let policy = HASH_POLICIES.parse(policy).map_err(Error::failed)?;
        self.edit_bond(tid, name, |options| options.xmit_hash_policy = policy)
    }

    fn set_bond_lacp_rate(&mut self, tid: u32, name: &str, rate: &str) -> Reply<()> {
        let is_fast = LACP_RATES.parse(rate).map_err(Error::failed)?;
        self.edit_bond(tid, name, |options| options.lacp_is_fast = is_fast)
    }

    fn set_bond_miimon(&mut self, tid: u32, name: &str, milliseconds: u32) -> Reply<()> {
        if !(1..=60_000).contains(&milliseconds) {
            Err(Error::failed("miimon is from 1 to 60000 milliseconds"))?;
        }
        self.edit_bond(tid, name, |options| options.miimon = milliseconds)
    }

    fn set_bond_member(&mut self, tid: u32, name: &str, member: &str, enable: bool) -> Reply<()> {
        let (member, bond) = (check_name(member)?, self.interfaces.draft(tid)?.bond(name)?);
        if enable {
            bond.members.insert(member);
        } else {
            bond.members.remove(&member);
        }
        Ok(())
    }

    fn get_vlans(&mut self) -> Reply<xif::GetVlansResults> {
        let vlan = |link: &Link| {
            let LinkKind::Vlan { id, parent, options } = link.kind else { return None };
            let (parent, protocol) = (self.links.name(parent), VLAN_PROTOCOLS.of(options.protocol));
            Some((link.name.to_string(), parent.to_string(), u32::from(id), protocol.to_owned()))
        };
        let (ifnames, parents, ids, protocols) = self.links.iter().filter_map(vlan).collect();
        Ok(xif::GetVlansResults { ifnames, parents, ids, protocols })
    }

    fn get_bonds(&mut self) -> Reply<xif::GetBondsResults> {
        let bond = |link: &Link| {
            let LinkKind::Bond(BondOptions { mode, xmit_hash_policy, .. }) = link.kind else {
                return None;
            };
            Some((
                link.name.to_string(),
                BOND_MODES.of(mode).to_owned(),
                HASH_POLICIES.of(xmit_hash_policy).to_owned(),
            ))
        };
        let (ifnames, modes, xmit_hash_policies) = self.links.iter().filter_map(bond).collect();
        Ok(xif::GetBondsResults { ifnames, modes, xmit_hash_policies })
    }

    fn get_members(&mut self) -> Reply<xif::GetMembersResults> {
        let present = self
            .links
            .iter()
            .filter_map(|link| Some((&self.links.get(link.bond()?)?.name, &link.name)));
        let absent =
            self.interfaces.config().members().filter(|(_, name)| self.links.named(name).is_none());
        let row = |(bond, name): (&IfName, &IfName)| {
            (bond.to_string(), name.to_string(), member_state(self.links.named(name)).to_owned())
        };
        let (bonds, ifnames, states) = present.chain(absent).map(row).collect();
        Ok(xif::GetMembersResults { bonds, ifnames, states })
    }

    fn get_statistics(&mut self) -> Reply<xif::GetStatisticsResults> {
        let reading = statistics::read(self.interfaces, self.links, self.fast_path, self.worker)?;
        xrl::later(async {
            let all = reading.await?;
            let column =
                |field: statistics::Field| all.iter().map(|(_, counts)| field(counts)).collect();
            Ok(xif::GetStatisticsResults {
                ifnames: all.iter().map(|(name, _)| name.to_string()).collect(),
                rx_packets: column(|counts| counts.rx_packets),
                rx_bytes: column(|counts| counts.rx_bytes),
                rx_errors: column(|counts| counts.rx_errors),
                rx_dropped: column(|counts| counts.rx_dropped),
                tx_packets: column(|counts| counts.tx_packets),
                tx_bytes: column(|counts| counts.tx_bytes),
                tx_errors: column(|counts| counts.tx_errors),
                tx_dropped: column(|counts| counts.tx_dropped),
            })
        })
    }

    fn get_egress(
        &mut self,
        name: &str,
        neighbour: Mac,
        ipv4: bool,
    ) -> Reply<xif::GetEgressResults> {
        let find = |fast_path: &FastPath| fast_path.interfaces.get(self.links.named(name)?.index);
        let Some((fast_path, interface)) = self.fast_path.and_then(|one| Some((one, find(one)?)))
        else {
            return Ok(xif::GetEgressResults::default());
        };
        let name_of = |ifindex| self.links.name(IfIndex(ifindex)).to_string();
        let lowest = fast_path.interfaces.lowest(interface);
        let mut ports = fast_path.interfaces.egress_ports(interface);

        // Some policies take in nothing of the flow, so that one member gets all that goes to the neighbour.
        let link = LinkHeader::new(&interface, MacBits::from_octets(neighbour.0), || 0);
        let ether_type = if ipv4 { Ipv4::ETHER_TYPE } else { Ipv6::ETHER_TYPE };
        let policy = fast_path.interfaces.hash_policy(lowest);
        let hash = policy.and_then(|policy| policy.hash_of_link(&link, ether_type));
        if let Some(chosen) = hash.and_then(|hash| (hash as usize).checked_rem(ports.len())) {
            ports = vec![ports[chosen]];
        }

        Ok(xif::GetEgressResults {
            vlan_ids: interface
                .tags
                .iter()
                .filter(|&&tag| tag != Tag::NONE)
                .map(|tag| tag.id().into())
                .collect(),
            bond: if lowest.flags.contains(Flags::BOND) {
                name_of(lowest.ifindex)
            } else {
                String::new()
            },
            ports: ports
                .iter()
                .filter(|port| port.ifindex != 0)
                .map(|port| name_of(port.ifindex))
                .collect(),
        })
    }
}
