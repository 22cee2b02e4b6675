//! XORP's firewall: numbered rules for forwarded packets, kept in an nftables table of our own.
//!
//! The kernel enforces them, and XDP treats that table like anybody else's. The table outlives the
//! FEA, so that a restart leaves no moment without the rules.

pub(crate) mod check;
mod expressions;
pub(crate) mod rule;
mod table;
mod writer;

use std::io;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use netlink_sys::protocols::NETLINK_NETFILTER;
use tokio::io::unix::AsyncFd;
use xrl::Error;

use crate::kernel::socket::Socket;
use crate::kernel::worker::Worker;
use crate::kernel::{Version, monitor, sysctl};
use crate::transactions::Transactions;
use rule::Edit;
use writer::FirewallWriter;

/// Datagrams read at one go, after which other work gets its turn.
const DATAGRAMS: usize = 64;

pub(crate) struct Firewall {
    pub transactions: Transactions<Vec<Edit>>,
    writer: Worker<FirewallWriter>,
    /// Hears of other programs' changes to nftables.
    listener: Option<AsyncFd<Socket>>,
    /// The table may have been changed since the last restoration began.
    is_changed: bool,
    restoration: Option<LocalBoxFuture<'static, Result<bool, Error>>>,
    /// The last restoration has failed, so it is tried again at each tick.
    has_failed: bool,
}

impl Firewall {
    pub(crate) fn new() -> io::Result<Self> {
        let socket = Socket::open_if_supported(NETLINK_NETFILTER)?;
        let listener = socket.as_ref().map(|socket| listen(socket.port)).transpose()?;
        Ok(Self {
            transactions: Transactions::default(),
            writer: Worker::spawn("firewall", FirewallWriter::new(socket))?,
            listener,
            is_changed: false,
            restoration: None,
            has_failed: false,
        })
    }

    /// Queues a job for the writer at once. The future only fetches its result.
    pub(crate) fn run<T, J>(&self, job: J) -> impl Future<Output = Result<T, Error>> + use<T, J>
    where
        T: Send + 'static,
        J: FnOnce(&mut FirewallWriter) -> Result<T, Error> + Send + 'static,
    {
        self.writer.run(job).map(|result| result.map_err(Error::failed)?)
    }

    /// Puts the rules back when somebody has changed them. It is safe to use in `select!`.
    pub(crate) async fn guard(&mut self) {
        if self.is_changed && self.restoration.is_none() {
            self.is_changed = false;
            self.restoration = Some(self.run(FirewallWriter::restore).boxed_local());
        }
        tokio::select! {
            Some(is_ours) = OptionFuture::from(self.listener.as_mut().map(hear)) => self.is_changed |= is_ours,
            Some(outcome) = OptionFuture::from(self.restoration.as_mut()) => {
                self.restoration = None;
                self.report(&outcome);
            }
            else => std::future::pending().await,
        }
    }

    fn report(&mut self, restoration: &Result<bool, Error>) {
        let had_failed = std::mem::replace(&mut self.has_failed, restoration.is_err());
        match restoration {
            Ok(true) => tracing::warn!(
                "another program may have changed the firewall's rules, so they were written again"
            ),
            Err(error) if !had_failed => {
                tracing::error!("cannot restore the firewall's rules: {}", error.note);
            }
            _ => {}
        }
    }

    pub(crate) fn tick(&mut self) {
        self.transactions.expire();
        self.is_changed |= self.has_failed;
    }

    /// Removes an earlier run's rules, if the whole configuration has come without any in their place.
    pub(crate) fn finish_startup(&self) -> impl Future<Output = Result<(), Error>> + use<> {
        self.run(FirewallWriter::remove_inherited)
    }

    /// Removes the rules, unless the kernel goes on forwarding without us.
    pub(crate) async fn stop(&self) -> anyhow::Result<()> {
        if !Version::BOTH.into_iter().any(sysctl::forwards_on_any_link) {
            self.run(FirewallWriter::remove).await?;
        }
        Ok(())
    }
}

/// Leaves out the changes that the socket with port `writer` makes.
fn listen(writer: u32) -> io::Result<AsyncFd<Socket>> {
    let socket = Socket::open(NETLINK_NETFILTER)?;
    monitor::ignore_sender(&socket, writer)?;
    socket.inner().add_membership(libc::NFNLGRP_NFTABLES.cast_unsigned())?;
    monitor::register(socket)
}

/// Waits for notifications, and returns whether any of them may be about our table.
async fn hear(listener: &mut AsyncFd<Socket>) -> bool {
    let Ok(mut ready) = listener.readable_mut().await else { return std::future::pending().await };
    let mut is_ours = false;
    for _ in 0..DATAGRAMS {
        let received = ready.get_inner_mut().receive(false);
        match received.map(|mut messages| messages.any(|raw| table::about_ours(&raw).is_some())) {
            Ok(is_about_ours) => is_ours |= is_about_ours,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                ready.clear_ready();
                break;
            }
            // Notifications were lost. No further loss is reported until the socket has been empty.
            Err(_) => {
                ready.get_inner_mut().discard();
                return true;
            }
        }
    }
    is_ours
}
