//! A copy of the kernel's ruleset that follows its transactions. Its calls block.
//!
//! Changes to elements are taken from the notifications. After any other change the tables, chains
//! and rules are listed again, and the elements of the sets that are new.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use fea_ebpf::outcome::Counter;
use netlink_packet_core::NLM_F_ACK;
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::expression::Expression;
use super::set::{Elements, Set, parse_elements};
use super::{Attributes, Chain, Ruleset, SUBSYSTEM, TABLE, Table, TableName, dump, read_rules};
use crate::kernel::socket::{NetlinkError, Raw, Socket, Unparsed, encode_attribute};

const NFT_MSG_GETTABLE: u16 = SUBSYSTEM + 1;
const NFT_MSG_GETCHAIN: u16 = SUBSYSTEM + 4;
const NFT_MSG_GETSET: u16 = SUBSYSTEM + 10;
const NFT_MSG_NEWSETELEM: u16 = SUBSYSTEM + 12;
const NFT_MSG_GETSETELEM: u16 = SUBSYSTEM + 13;
const NFT_MSG_DELSETELEM: u16 = SUBSYSTEM + 14;
const NFT_MSG_NEWGEN: u16 = SUBSYSTEM + 15;
const NFT_MSG_GETGEN: u16 = SUBSYSTEM + 16;
const NFT_MSG_NEWOBJ: u16 = SUBSYSTEM + 18;
const NFT_MSG_DESTROYSETELEM: u16 = SUBSYSTEM + 30;

/// How often a listing that transactions have overtaken is begun again.
const ATTEMPTS: u32 = 20;
/// A set whose elements expire is listed again at its first change after this long.
const EXPIRY_SWEEP: Duration = Duration::from_mins(1);

enum Notification {
    Elements {
        table: TableName,
        set: String,
        elements: Elements,
        are_present: bool,
    },
    /// Something else has changed.
    Structure,
    /// The transaction that makes this generation has ended.
    Generation(u32),
}

impl Notification {
    fn parse(raw: &Raw<'_>) -> Option<Self> {
        let parsed = match raw.kind {
            NFT_MSG_NEWSETELEM | NFT_MSG_DELSETELEM | NFT_MSG_DESTROYSETELEM => {
                let are_present = raw.kind == NFT_MSG_NEWSETELEM;
                parse_elements(raw.payload).map(|(table, set, elements)| Self::Elements {
                    table,
                    set,
                    elements,
                    are_present,
                })
            }
            NFT_MSG_NEWGEN => generation_in(raw).map(Self::Generation),
            // A quota announces outside any transaction that it is used up.
            NFT_MSG_NEWOBJ => return None,
            _ => None,
        };
        Some(parsed.unwrap_or(Self::Structure))
    }
}

fn generation_in(raw: &Raw<'_>) -> Option<u32> {
    Attributes(raw.payload.get(4..)?).u32(1)
}

/// How much of the ruleset has changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    #[default]
    Nothing,
    Elements,
    Structure,
}

pub(crate) struct Mirror {
    requests: Socket,
    notifications: Socket,
    ruleset: Ruleset,
    /// The last transaction that the sets' elements are of, or nothing if notifications were lost.
    generation: Option<u32>,
    /// The notifications of a transaction whose end has not arrived.
    unfinished: Vec<Notification>,
    needs_listing: bool,
    change: Change,
    last_version: u64,
    last_sweep: Instant,
}

impl Mirror {
    /// Returns nothing if the kernel has no netfilter.
    pub(crate) fn open() -> io::Result<Option<Self>> {
        let Some(requests) = Socket::open_if_supported(NETLINK_NETFILTER)? else { return Ok(None) };
        let notifications = Socket::open(NETLINK_NETFILTER)?;
        notifications.inner().add_membership(libc::NFNLGRP_NFTABLES.cast_unsigned())?;
        Ok(Some(Self {
            requests,
            notifications,
            ruleset: Ruleset::default(),
            generation: None,
            unfinished: Vec::new(),
            needs_listing: true,
            change: Change::Nothing,
            last_version: 0,
            last_sweep: Instant::now(),
        }))
    }

    /// The socket that becomes readable when the ruleset changes.
    pub(crate) fn notifications(&self) -> &Socket {
        &self.notifications
    }

    pub(crate) fn ruleset(&self) -> &Ruleset {
        &self.ruleset
    }

    /// What the kernel has counted for each rule with a counter, by its table and its handle.
    pub(crate) fn read_counters(&mut self) -> anyhow::Result<BTreeMap<(TableName, u64), Counter>> {
        let rules = read_rules(&mut self.requests).context("nftables cannot be read")?.into_iter();
        Ok(rules
            .filter_map(|(table, _, rule)| Some(((table, rule.handle), rule.counter()?)))
            .collect())
    }

    /// Has the next update list everything but the elements, since a device's name may have changed.
    pub(crate) fn request_listing(&mut self) {
        self.needs_listing = true;
    }

    /// Whether a table has gone with its owner, which the kernel does not announce.
    pub(crate) fn has_lost_table(&mut self) -> bool {
        let tables = dump(&mut self.requests, NFT_MSG_GETTABLE, Table::parse).unwrap_or_default();
        let is_gone = |old: &Table| tables.iter().all(|table| table.handle != old.handle);
        self.needs_listing |= self.ruleset.tables.iter().any(is_gone);
        self.needs_listing
    }

    /// Brings the copy to the end of some transaction, which is the last that has been announced.
    pub(crate) fn update(&mut self) -> anyhow::Result<Change> {
        for attempt in 0..ATTEMPTS {
            self.follow_notifications()?;
            if self.needs_listing {
                self.change = Change::Structure;
                self.needs_listing = !self.list().context("nftables cannot be read")?;
            }
            if !self.needs_listing {
                return Ok(std::mem::take(&mut self.change));
            }
            std::thread::sleep(Duration::from_millis(attempt.into()));
        }
        bail!("nftables changes faster than it can be read")
    }

    fn follow_notifications(&mut self) -> anyhow::Result<()> {
        loop {
            let received = self.notifications.receive(false);
            let received =
                received.map(|all| all.filter_map(|raw| Notification::parse(&raw)).collect());
            match received {
                Ok::<Vec<_>, _>(all) => all.into_iter().for_each(|one| self.follow(one)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    self.generation = None;
                    break;
                }
                Err(error) => return Err(error).context("cannot listen to nftables"),
            }
        }

        if self.generation.is_none() {
            self.notifications.discard();
            (self.ruleset, self.needs_listing) = (Ruleset::default(), true);
            self.unfinished.clear();
            self.generation = Some(self.read_generation().context("nftables cannot be read")?);
        }
        Ok(())
    }

    fn follow(&mut self, notification: Notification) {
        let Notification::Generation(generation) = notification else {
            return self.unfinished.push(notification);
        };
        self.generation = self.generation.and(Some(generation));
        for notification in std::mem::take(&mut self.unfinished) {
            match notification {
                Notification::Elements { table, set, elements, are_present } => {
                    self.change_elements(&table, &set, elements, are_present);
                }
                _ => self.needs_listing = true,
            }
        }
    }

    fn change_elements(&mut self, table: &TableName, set: &str, all: Elements, are_present: bool) {
        let set = self.ruleset.table_mut(table).and_then(|table| table.sets.get_mut(set));
        let Some(set) = set.filter(|set| set.version != 0) else { return };
        // The end of an interval that has expired could cut a new one short.
        if set.has_timeouts() && (set.has_intervals() || self.last_sweep.elapsed() > EXPIRY_SWEEP) {
            (set.version, self.needs_listing, self.last_sweep) = (0, true, Instant::now());
            return;
        }

        for (key, element) in all {
            if are_present { set.insert(key, element) } else { set.remove(&key) }
        }
        self.last_version += 1;
        set.version = self.last_version;
        self.change = self.change.max(Change::Elements);
    }

    fn read_generation(&mut self) -> Result<u32, NetlinkError> {
        let mut generation = None;
        let request = Unparsed(NFT_MSG_GETGEN, vec![0; 4]);
        match self.requests.exchange(&request, NLM_F_ACK, |raw| generation = generation_in(raw)) {
            // The kernel has netfilter without nftables.
            Err(NetlinkError { errno: libc::EINVAL | libc::EOPNOTSUPP, .. }) => Ok(0),
            answered => answered.and_then(|_| generation.ok_or_else(super::malformed)),
        }
    }

    /// Lists the ruleset. Returns whether all of it is of the last generation that was announced.
    fn list(&mut self) -> Result<bool, NetlinkError> {
        let mut listed = self.list_structure()?;
        if Some(self.read_generation()?) != self.generation {
            return Ok(false);
        }
        for table in &mut listed.tables {
            let known =
                self.ruleset.table_mut(&table.name).filter(|old| old.handle == table.handle);
            for (name, set) in known.map(|old| std::mem::take(&mut old.sets)).unwrap_or_default() {
                if table.sets.get(&name).is_some_and(|new| new.handle == set.handle) {
                    table.sets.insert(name, set);
                }
            }
        }
        self.ruleset = listed;
        Ok(self.list_elements()? && Some(self.read_generation()?) == self.generation)
    }

    fn list_structure(&mut self) -> Result<Ruleset, NetlinkError> {
        let socket = &mut self.requests;
        let mut ruleset = Ruleset { tables: dump(socket, NFT_MSG_GETTABLE, Table::parse)? };
        if ruleset.tables.is_empty() {
            return Ok(ruleset);
        }
        // Whatever lacks its table or chain is of a later generation, which the caller notices.
        for (table, chain) in dump(socket, NFT_MSG_GETCHAIN, Chain::parse)? {
            if let Some(table) = ruleset.table_mut(&table) {
                table.chains.insert(chain.name.clone(), chain);
            }
        }
        for (table, chain, rule) in read_rules(socket)? {
            if let Some(chain) =
                ruleset.table_mut(&table).and_then(|one| one.chains.get_mut(&chain))
            {
                chain.rules.push(rule);
            }
        }
        for (table, name, set) in dump(socket, NFT_MSG_GETSET, Set::parse)? {
            if let Some(table) = ruleset.table_mut(&table) {
                table.sets.insert(name, set);
            }
        }
        ruleset.tables.iter_mut().for_each(forget_updated_sets);
        Ok(ruleset)
    }

    /// Lists the elements of the sets that lack them. Returns whether each listing was whole.
    fn list_elements(&mut self) -> Result<bool, NetlinkError> {
        for Table { name: table, sets, .. } in &mut self.ruleset.tables {
            for (name, set) in sets.iter_mut().filter(|(_, set)| set.version == 0) {
                if !list_set(&mut self.requests, table, name, set)? {
                    return Ok(false);
                }
                self.last_version += 1;
                set.version = self.last_version;
            }
        }
        Ok(true)
    }
}

/// Leaves out the sets that rules change, whose elements cannot be known.
fn forget_updated_sets(table: &mut Table) {
    let rules = table.chains.values().flat_map(|chain| &chain.rules);
    let updated: BTreeSet<_> = rules
        .flat_map(|rule| &rule.expressions)
        .filter_map(|one| if let Expression::UpdateSet(name) = one { Some(name) } else { None })
        .collect();
    table.sets.retain(|name, _| !updated.contains(name));
}

/// Returns whether the listing was whole.
fn list_set(
    socket: &mut Socket,
    table: &TableName,
    name: &str,
    set: &mut Set,
) -> Result<bool, NetlinkError> {
    let string = |kind, name: &str| encode_attribute(kind, &[name.as_bytes(), &[0]].concat());
    let request = [vec![table.family.0, 0, 0, 0], string(TABLE, &table.name), string(2, name)];
    let request = Unparsed(NFT_MSG_GETSETELEM, request.concat());

    // A listing goes on by skipping as many elements as it has had. If some expire meanwhile it
    // misses others, and if a hash table grows it repeats some in the place of others.
    set.clear();
    let mut listed = 0;
    for _ in 0..=usize::from(set.has_timeouts()) {
        let messages = match socket.dump(&request, |raw| Some(parse_elements(raw.payload))) {
            Err(NetlinkError { errno: libc::ENOENT, .. }) => return Ok(false),
            messages => messages?,
        };
        listed = 0;
        for message in messages {
            for (key, element) in message.ok_or_else(super::malformed)?.2 {
                set.insert(key, element);
                listed += 1;
            }
        }
    }
    Ok(set.len() >= listed)
}
