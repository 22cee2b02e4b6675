//! `ifmgr_replicator/0.1`: keeping other processes' copies of the interface tree current.

use std::collections::HashMap;

use tokio::sync::watch;
use xrl::{Error, Instance, Reply};
use xrl_interfaces::mirror::{self, Tree};
use xrl_interfaces::{fea_ifmgr_mirror_v0_1, ifmgr_replicator_v0_1};

use super::Service;

const MAX_MIRRORS: usize = 64;

/// For each mirror, the tree that it should have. A slow one skips the states in between.
#[derive(Default)]
pub(super) struct Replicas(HashMap<String, watch::Sender<Tree>>);

impl Replicas {
    pub(super) fn publish(&mut self, tree: &Tree) {
        self.0.retain(|_, replica| !replica.is_closed());
        for replica in self.0.values().filter(|replica| *replica.borrow() != *tree) {
            replica.send_replace(tree.clone());
        }
    }

    pub(super) fn forget(&mut self, dead: &Instance) {
        self.0.remove(&dead.name);
        self.0.remove(&dead.class);
    }
}

async fn supply(client: fea_ifmgr_mirror_v0_1::Client, mut trees: watch::Receiver<Tree>) {
    let mut sent = None;
    loop {
        let tree = trees.borrow_and_update().clone();
        if let Err(error) = mirror::replicate(client.clone(), sent.as_ref(), &tree).await {
            return tracing::debug!(%error, "gave up an interface mirror");
        }
        sent = Some(tree);
        if trees.changed().await.is_err() {
            return;
        }
    }
}

impl ifmgr_replicator_v0_1::Handler for Service {
    fn register_ifmgr_mirror(&mut self, name: &str) -> Reply<()> {
        self.replicas.publish(&self.tree);
        if self.replicas.0.contains_key(name) || self.replicas.0.len() >= MAX_MIRRORS {
            Err(Error::failed(format_args!(
                "{name:?} is a mirror already, or there are {MAX_MIRRORS}"
            )))?;
        }
        let (replica, trees) = watch::channel(self.tree.clone());
        self.replicas.0.insert(name.to_owned(), replica);
        // If it cannot be watched, the first failed call ends it.
        drop(self.router.watch(name));
        self.router.spawn(supply(fea_ifmgr_mirror_v0_1::Client::new(&self.router, name), trees));
        Ok(())
    }

    fn unregister_ifmgr_mirror(&mut self, name: &str) -> Reply<()> {
        let removed = self.replicas.0.remove(name).map(drop);
        Ok(removed.ok_or_else(|| Error::failed(format_args!("{name:?} is not a mirror")))?)
    }
}
