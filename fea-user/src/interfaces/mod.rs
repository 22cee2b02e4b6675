//! Interface configuration: what is asked for, putting it into effect, and reporting the result.

pub(crate) mod config;
mod configurator;
mod drift;
mod lifeline;
mod originals;
mod replicator;
mod tree;

use std::collections::BTreeSet;
use std::time::Instant;

use xrl::process::Tasks;
use xrl::{Error, Instance, Reply, Router};
use xrl_interfaces::ifmgr_replicator_v0_1;
use xrl_interfaces::mirror::Tree;

use config::Config;
use configurator::Configurator;
use drift::Drift;
use replicator::Replicas;

use crate::kernel::IfIndex;
use crate::kernel::link::{IfName, Links};
use crate::kernel::socket::Socket;
use crate::kernel::worker::Worker;
use crate::transactions::Transactions;

/// A copy of the configuration that is being edited.
struct Draft {
    config: Config,
    /// The generation of the configuration that it was copied from.
    base: u64,
}

/// A change of configuration that has been checked and has not begun.
pub(crate) struct Commit {
    /// The transaction and its configuration, or nothing to take the last commit back.
    content: Option<(u32, Config)>,
    /// The interfaces whose MTU it may change.
    pub resized: BTreeSet<IfName>,
}

pub(crate) struct Interfaces {
    router: Router,
    /// The configuration in effect.
    config: Config,
    /// It counts the changes to the configuration.
    generation: u64,
    drafts: Transactions<Draft>,
    /// The interfaces whose MTU the commit under way may change, if one is under way.
    committing: Option<BTreeSet<IfName>>,
    /// The last transaction that was committed, and the interfaces that it resized.
    last_commit: Option<(u32, BTreeSet<IfName>)>,
    pub restore_on_shutdown: bool,
    /// The devices that have appeared or come up since the last refresh began.
    come_up: BTreeSet<IfName>,
    is_refreshing: bool,
    drift: Drift,
    /// The interfaces whose MTU the repair under way may change, if one is under way.
    repairing: Option<BTreeSet<IfName>>,
    tree: Tree,
    tree_is_outdated: bool,
    replicas: Replicas,
    configurator: Worker<Configurator>,
    tasks: Tasks<Self>,
}

impl Interfaces {
    pub(crate) fn new(router: Router) -> anyhow::Result<Self> {
        let (config, drafts, tree, replicas, tasks) = Default::default();
        Ok(Self {
            router,
            config,
            generation: 0,
            drafts,
            committing: None,
            last_commit: None,
            restore_on_shutdown: false,
            come_up: BTreeSet::new(),
            is_refreshing: false,
            drift: Drift::default(),
            repairing: None,
            tree,
            tree_is_outdated: true,
            replicas,
            configurator: Worker::spawn("interfaces", Configurator::new(Socket::route()?)?)?,
            tasks,
        })
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    /// The configuration as far as the kernel bears it out.
    pub(crate) fn tree(&self) -> &Tree {
        &self.tree
    }

    /// The devices of the interfaces in the tree, and the ports, bonds and VLANs that are stacked
    /// with them.
    pub(crate) fn devices(&self, links: &Links) -> Vec<(IfIndex, IfName)> {
        let devices = links.stacked_with(self.tree.keys().filter_map(|name| links.named(name)));
        devices.map(|link| (link.index, link.name.clone())).collect()
    }

    pub(crate) fn links_changed(&mut self) {
        self.tree_is_outdated = true;
    }

    pub(crate) fn link_came_up(&mut self, name: &IfName) {
        self.come_up.insert(name.clone());
    }

    /// Configures the devices that have appeared or come up, since going down cost them their IPv6
    /// addresses, and the VLANs and bonds that have waited for them. It waits for any commit, which
    /// may be what has made them.
    pub(crate) fn refresh(&mut self) {
        if self.come_up.is_empty() || self.is_refreshing || self.committing.is_some() {
            return;
        }
        let come_up = std::mem::take(&mut self.come_up);
        let concerned = self.config.interfaces.iter().filter(|(name, one)| {
            [*name, &one.parent].into_iter().chain(one.members()).any(|name| come_up.contains(name))
        });
        let names: BTreeSet<_> = concerned.map(|(name, _)| name.clone()).collect();
        if names.is_empty() {
            return;
        }

        self.is_refreshing = true;
        let job = self.configurator.run(move |configurator| configurator.refresh(&names));
        self.tasks.after(job, |interfaces, outcome| {
            interfaces.is_refreshing = false;
            if let Err(error) = outcome.flatten() {
                tracing::warn!("{error:#}");
            }
            Ok(())
        });
    }

    /// Configures again the interfaces that another program has changed, as their back-offs allow.
    /// `make_way` is first given those whose MTU may change.
    pub(crate) fn repair(&mut self, links: &Links, make_way: impl FnOnce(&BTreeSet<IfName>)) {
        let is_busy = self.committing.is_some() || self.is_refreshing || self.repairing.is_some();
        if is_busy || self.config.tolerates_changes {
            return;
        }
        let names = self.drift.due(&self.config, links, Instant::now());
        if names.is_empty() {
            return;
        }

        let mut resized = self.config.resized_by(&self.config, links);
        let members = self.config.members().filter(|(bond, _)| names.contains(*bond));
        let members: BTreeSet<_> = members.map(|(_, member)| member).collect();
        resized.retain(|name| names.contains(name) || members.contains(name));
        make_way(&resized);
        self.repairing = Some(resized);
        let job = self.configurator.run(move |configurator| configurator.repair(&names));
        self.tasks.after(job, |interfaces, outcome| {
            (interfaces.repairing, interfaces.tree_is_outdated) = (None, true);
            if let Err(error) = outcome.flatten() {
                tracing::warn!("the repair has failed: {error:#}");
            }
            Ok(())
        });
    }

    /// Builds the tree again and publishes it, if anything has changed. Returns whether it has.
    pub(crate) fn update_tree(&mut self, links: &Links) -> bool {
        let is_outdated = std::mem::take(&mut self.tree_is_outdated);
        if is_outdated {
            self.drift.is_outdated = true;
            self.tree = tree::build(&self.config, links);
            self.replicas.publish(&self.tree);
        }
        is_outdated
    }

    pub(crate) fn start_transaction(&mut self) -> Result<u32, Error> {
        self.drafts.start(Draft { config: self.config.clone(), base: self.generation })
    }

    pub(crate) fn draft(&mut self, tid: u32) -> Result<&mut Config, Error> {
        Ok(&mut self.drafts.get(tid)?.config)
    }

    pub(crate) fn abort_transaction(&mut self, tid: u32) -> Result<(), Error> {
        self.drafts.close(tid).map(drop)
    }

    pub(crate) fn expire_transactions(&mut self) {
        self.drafts.expire();
    }

    /// Closes a transaction, and checks it.
    pub(crate) fn prepare_commit(&mut self, tid: u32, links: &Links) -> Result<Commit, Error> {
        let Draft { config, base } = self.drafts.close(tid)?;
        if base != self.generation {
            return Err(Error::failed("another transaction was committed meanwhile; start again"));
        }
        config.check()?;
        self.check_idle()?;
        Ok(Commit { resized: self.config.resized_by(&config, links), content: Some((tid, config)) })
    }

    /// Closes a transaction. Returns the commit that takes it back, if it is the last that was committed.
    pub(crate) fn prepare_revert(&mut self, tid: u32) -> Result<Option<Commit>, Error> {
        drop(self.drafts.close(tid));
        let Some((_, resized)) = self.last_commit.as_ref().filter(|last| last.0 == tid) else {
            return Ok(None);
        };
        self.check_idle()?;
        Ok(Some(Commit { content: None, resized: resized.clone() }))
    }

    fn check_idle(&self) -> Result<(), Error> {
        match self.committing {
            Some(_) => Err(Error::failed("another transaction is being committed")),
            None => Ok(()),
        }
    }

    /// Answers when the commit is in effect.
    pub(crate) fn commit(&mut self, Commit { content, resized }: Commit) -> Reply<()> {
        self.committing = Some(resized);
        let tid = content.as_ref().map(|content| content.0);
        let job = self.configurator.run(|configurator| match content {
            Some((_, config)) => configurator.commit(config.clone()).map(|()| config),
            None => configurator.revert(),
        });

        self.tasks.reply_after(job, move |interfaces, config| {
            let resized = interfaces.committing.take();
            interfaces.tree_is_outdated = true;
            interfaces.config =
                config.flatten().map_err(|error| Error::failed(format_args!("{error:#}")))?;
            interfaces.generation += 1;
            interfaces.last_commit = tid.zip(resized);
            Ok(())
        })
    }

    /// Whether the commit or the repair under way may change this interface's MTU.
    pub(crate) fn is_resizing(&self, name: &IfName) -> bool {
        self.committing.iter().chain(&self.repairing).any(|resized| resized.contains(name))
    }

    /// Waits until a commit or a refresh has finished. It is safe to use in `select!`.
    pub(crate) async fn finish_commit(&mut self) -> anyhow::Result<()> {
        self.tasks.next().await(self)
    }

    pub(crate) fn forget_mirror(&mut self, dead: &Instance) {
        self.replicas.forget(dead);
    }

    /// Puts the devices back as they were found, if the configuration asks for that.
    pub(crate) async fn restore_if_asked(&self) -> anyhow::Result<()> {
        if !self.restore_on_shutdown {
            return Ok(());
        }
        self.configurator.run(Configurator::release_all).await?
    }

    /// Removes the record of how the devices were found, so that no successor restores them.
    pub(crate) async fn forget_originals(&self) -> anyhow::Result<()> {
        self.configurator.run(|_| originals::STATE_FILE.write("")).await
    }
}

impl ifmgr_replicator_v0_1::Handler for Interfaces {
    fn register_ifmgr_mirror(&mut self, name: &str) -> Reply<()> {
        Ok(self.replicas.register(&self.router, name, &self.tree)?)
    }

    fn unregister_ifmgr_mirror(&mut self, name: &str) -> Reply<()> {
        Ok(self.replicas.unregister(name)?)
    }
}
