//! Sending a batch through XORP's `redist` and `redist_transaction` interfaces, a call for each route.

use xrl::{Channel, Error, Pipeline};

use super::calls::{ClientCalls, Update};
use super::subscriber::ClientInterface;
use crate::table::{Batch, Change};

pub(super) struct ClassicSender {
    pub channel: Channel,
    pub cookie: String,
    pub interface: ClientInterface,
}

impl ClassicSender {
    pub(super) async fn deliver<F: ClientCalls>(&self, batch: &Batch<F>) -> Result<(), Error> {
        if self.interface == ClientInterface::Redist {
            return self.send_plain(batch).await;
        }
        self.fill_and_commit(F::start_transaction(&self.channel).await?, batch).await
    }

    async fn send_plain<F: ClientCalls>(&self, batch: &Batch<F>) -> Result<(), Error> {
        let mut calls = Pipeline::new();
        if batch.begins_dump {
            calls.push(F::dump_begins(&self.channel, &self.cookie)).await?;
        }
        self.send_changes(None, &batch.changes, &mut calls).await?;
        if batch.ends_dump {
            calls.push(F::dump_ends(&self.channel, &self.cookie)).await?;
        }
        calls.finish().await
    }

    async fn fill_and_commit<F: ClientCalls>(
        &self,
        tid: u32,
        batch: &Batch<F>,
    ) -> Result<(), Error> {
        let mut calls = Pipeline::new();
        if batch.begins_dump && self.interface == ClientInterface::ClassicFea {
            calls.push(F::delete_all(&self.channel, tid, &self.cookie)).await?;
        }
        self.send_changes(Some(tid), &batch.changes, &mut calls).await?;
        calls.push(F::commit_transaction(&self.channel, tid)).await?;
        calls.finish().await
    }

    async fn send_changes<F: ClientCalls>(
        &self,
        tid: Option<u32>,
        changes: &[Change<F>],
        calls: &mut Pipeline,
    ) -> Result<(), Error> {
        for Change { net, old, new } in changes {
            let update = |route| Update { tid, net: *net, route, cookie: &self.cookie };
            if let Some(old) = old {
                calls.push(F::delete(&self.channel, &update(old))).await?;
            }
            if let Some(new) = new {
                calls.push(F::add(&self.channel, &update(new))).await?;
            }
        }
        Ok(())
    }
}
