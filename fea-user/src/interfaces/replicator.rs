//! Keeping other processes' copies of the interface tree current.

use std::collections::HashMap;

use tokio::sync::watch;
use xrl::{Error, Instance, Router};
use xrl_interfaces::fea_ifmgr_mirror_v0_1;
use xrl_interfaces::mirror::{self, Tree};

const MAX_MIRRORS: usize = 64;

/// For each mirror, the tree that it should have. A slow one skips the states in between.
#[derive(Default)]
pub(super) struct Replicas(HashMap<String, watch::Sender<Tree>>);

impl Replicas {
    pub(super) fn register(
        &mut self,
        router: &Router,
        name: &str,
        tree: &Tree,
    ) -> Result<(), Error> {
        self.publish(tree);
        if self.0.contains_key(name) || self.0.len() >= MAX_MIRRORS {
            return Err(Error::failed(format_args!(
                "{name:?} is a mirror already, or there are {MAX_MIRRORS}"
            )));
        }
        let (replica, trees) = watch::channel(tree.clone());
        self.0.insert(name.to_owned(), replica);

        // If the mirror cannot be watched, the first failed call ends it.
        drop(router.watch(name));
        router.spawn(supply(fea_ifmgr_mirror_v0_1::Client::new(router, name), trees));
        Ok(())
    }

    pub(super) fn unregister(&mut self, name: &str) -> Result<(), Error> {
        self.0
            .remove(name)
            .map(drop)
            .ok_or_else(|| Error::failed(format_args!("{name:?} is not a mirror")))
    }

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
