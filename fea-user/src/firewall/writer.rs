//! The committed rules, and keeping them in the kernel. Its calls block, so it has a thread.

use std::collections::VecDeque;

use xrl::Error;

use super::expressions::encode;
use super::rule::{Edit, Rule, Rules};
use super::table::{self, EncodedRule};
use crate::kernel::Version;
use crate::kernel::socket::Socket;
use crate::transactions::Transactions;

/// What the table is to hold.
#[derive(Clone, PartialEq, Eq)]
enum Contents {
    /// An earlier run's rules, which stay in force until ours are known.
    Inherited(Vec<EncodedRule>),
    Committed(Rules),
}

impl Contents {
    /// The first transaction starts from no rules, as the router manager expects of a new process.
    fn rules(&self) -> Rules {
        match self {
            Self::Inherited(_) => Rules::default(),
            Self::Committed(rules) => rules.clone(),
        }
    }

    fn encoded(&self) -> Vec<EncodedRule> {
        match self {
            Self::Inherited(rules) => rules.clone(),
            Self::Committed(rules) => rules.iter().map(encode).collect(),
        }
    }
}

pub(crate) struct FirewallWriter {
    /// Nothing if the kernel has no netfilter.
    socket: Option<Socket>,
    contents: Contents,
    /// The last transaction that was committed, and what it has replaced.
    undo: Option<(u32, Contents)>,
    /// The rules that each caller who lists them has yet to get.
    listings: Transactions<VecDeque<Rule>>,
}

impl FirewallWriter {
    pub(super) fn new(mut socket: Option<Socket>) -> Self {
        let inherited = socket.as_mut().map(table::read).transpose().unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot read the firewall rules that an earlier run may have left");
            None
        });
        let contents = Contents::Inherited(inherited.unwrap_or_default());
        Self { socket, contents, undo: None, listings: Transactions::default() }
    }

    fn write(&mut self, rules: &[EncodedRule]) -> Result<(), Error> {
        const NO_NFTABLES: &str = "this kernel lacks nftables, or a part of it that the rules need";
        let Some(socket) = &mut self.socket else {
            return if rules.is_empty() { Ok(()) } else { Err(Error::failed(NO_NFTABLES)) };
        };
        table::write(socket, rules).map_err(|error| match error.errno {
            libc::EOPNOTSUPP | libc::ENOENT => Error::failed(NO_NFTABLES),
            libc::EPERM => Error::failed("another program owns the nftables table inet xorpedo"),
            _ => Error::failed(format_args!("nftables refuses the rules: {error}")),
        })
    }

    /// Returns the contents before. After a failure they are still in force.
    fn replace(&mut self, contents: Contents) -> Result<Contents, Error> {
        // Writing resets the rules' counters.
        if contents != self.contents {
            self.write(&contents.encoded())?;
        }
        Ok(std::mem::replace(&mut self.contents, contents))
    }

    pub(crate) fn commit(&mut self, transaction: u32, edits: Vec<Edit>) -> Result<(), Error> {
        let mut rules = self.contents.rules();
        rules.apply(edits)?;
        self.undo = Some((transaction, self.replace(Contents::Committed(rules))?));
        Ok(())
    }

    /// Takes a transaction back, if it is the last one committed.
    pub(crate) fn revert(&mut self, transaction: u32) -> Result<(), Error> {
        match self.undo.take_if(|(last, _)| *last == transaction) {
            Some((_, before)) => self.replace(before).map(drop),
            None => Ok(()),
        }
    }

    /// Writes the rules again after somebody may have changed them. Returns whether there are any.
    pub(super) fn restore(&mut self) -> Result<bool, Error> {
        let rules = self.contents.encoded();
        if rules.is_empty() { Ok(false) } else { self.write(&rules).map(|()| true) }
    }

    pub(super) fn remove_inherited(&mut self) -> Result<(), Error> {
        if matches!(self.contents, Contents::Inherited(_)) { self.remove() } else { Ok(()) }
    }

    pub(super) fn remove(&mut self) -> Result<(), Error> {
        self.replace(Contents::Committed(Rules::default())).map(drop)
    }

    /// Returns a token for [`Self::next_listed`], or nothing if the family has no rules.
    pub(crate) fn start_listing(&mut self, version: Version) -> Result<Option<u32>, Error> {
        self.listings.expire();
        let all = self.contents.rules();
        let rules: VecDeque<_> =
            all.iter().filter(|rule| rule.id.version == version).cloned().collect();
        (!rules.is_empty()).then(|| self.listings.start(rules)).transpose()
    }

    /// Returns the next rule of a listing, and whether more follow.
    pub(crate) fn next_listed(
        &mut self,
        version: Version,
        token: u32,
    ) -> Result<(Rule, bool), Error> {
        let unknown =
            || Error::failed(format_args!("no listing of {version} rules has token {token}"));
        let rules = self.listings.get(token).map_err(|_| unknown())?;
        let rule = rules.pop_front_if(|rule| rule.id.version == version).ok_or_else(unknown)?;
        let has_more = !rules.is_empty();
        if !has_more {
            self.listings.close(token)?;
        }
        Ok((rule, has_more))
    }
}
