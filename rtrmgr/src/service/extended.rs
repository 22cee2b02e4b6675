//! `rtrmgr_commit/0.1` and `rtrmgr_info/0.1`.

use std::sync::Arc;
use std::time::Duration;

use rtrmgr_config::Detail;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::Instant;
use xrl::{Error, Reply};
use xrl_interfaces::{rtrmgr_commit_v0_1 as commit, rtrmgr_info_v0_1 as info};

use super::Service;
use super::commits::Request;
use crate::engine::Job;

fn failed(error: impl Into<anyhow::Error>) -> Error {
    Error::failed(format_args!("{:#}", error.into()))
}

/// A callback for the end of a commit, and the reply that waits for it.
fn outcome() -> (impl FnOnce(&mut Service, Result<(), Error>), Reply<()>) {
    let (sender, receiver) = oneshot::channel();
    let reply =
        xrl::later(async { receiver.await.map_err(|_| Error::failed("the router is stopping"))? });
    (|_: &mut Service, outcome| drop(sender.send(outcome)), reply)
}

impl commit::Handler for Service {
    fn get_config(&mut self, token: &str) -> Reply<commit::GetConfigResults> {
        let detail = self.sessions.get(token)?.detail;
        Ok(commit::GetConfigResults {
            revision: self.revision.0,
            config: self.running()?.render(&self.templates, detail),
        })
    }

    fn commit(&mut self, args: commit::CommitArgs<'_>) -> Reply<()> {
        let confirm_within =
            (args.confirm_seconds > 0).then(|| Duration::from_secs(args.confirm_seconds.into()));
        let mut request = Request { confirm_within, ..self.request(args.token, args.comment)? };
        if args.revision != 0 && args.revision != self.revision.0 {
            Err(Error::failed("the configuration has changed meanwhile"))?;
        }
        let (done, reply) = outcome();
        let config = self.changed(args.deltas, args.deletions, &mut request)?;
        Service::commit(self, config, request, done)?;
        reply
    }

    fn check(&mut self, token: &str, deltas: &str, deletions: &str) -> Reply<()> {
        let mut request = self.request(token, "")?;
        let config = self.changed(deltas, deletions, &mut request)?;
        self.check_change(config, request)
    }

    fn rollback(&mut self, token: &str, index: u32) -> Reply<()> {
        let request = self.request(token, &format!("rollback {index}"))?;
        let read = self.history.reader(index as usize).map_err(failed)?;
        let (done, reply) = outcome();
        self.tasks.after(spawn_blocking(read), |service, config| {
            service.commit_loaded(config?, request, done);
            Ok(())
        });
        reply
    }

    fn get_commit(&mut self, token: &str, index: u32) -> Reply<String> {
        let detail = self.sessions.get(token)?.detail;
        let (read, templates) =
            (self.history.reader(index as usize).map_err(failed)?, Arc::clone(&self.templates));
        let text = spawn_blocking(move || read().map(|config| config.render(&templates, detail)));
        let unreadable = move |error| match detail {
            // The reason may quote the file.
            Detail::Public => Error::failed("that commit cannot be read"),
            _ => failed(error),
        };
        xrl::later(async move { text.await.map_err(failed)?.map_err(unreadable) })
    }

    fn get_commits(&mut self) -> Reply<commit::GetCommitsResults> {
        let left = self
            .unconfirmed
            .as_ref()
            .map(|unconfirmed| unconfirmed.deadline.saturating_duration_since(Instant::now()));
        Ok(commit::GetCommitsResults {
            users: self.history.records().map(|record| record.user.clone()).collect(),
            times: self.history.records().map(|record| format!("{:.0}", record.time)).collect(),
            comments: self.history.records().map(|record| record.comment.clone()).collect(),
            confirm_seconds: left
                .map_or(0, |left| u32::try_from(left.as_secs() + 1).unwrap_or(u32::MAX)),
        })
    }

    fn query_node(&mut self, token: &str, node: &str) -> Reply<Vec<String>> {
        // Its action may be a program, which runs with our rights.
        self.sessions.configuring(token)?;
        let (answer, values) = oneshot::channel();
        self.jobs
            .try_send(Job::Query(self.node_path(node)?, answer))
            .map_err(|_| Error::failed("too busy; try again"))?;
        xrl::later(async { values.await.map_err(failed)?.map_err(failed) })
    }
}

impl info::Handler for Service {
    fn get_templates(&mut self) -> Reply<info::GetTemplatesResults> {
        let (names, texts) = self.template_files.iter().cloned().unzip();
        Ok(info::GetTemplatesResults { names, texts })
    }

    fn get_modules(&mut self) -> Reply<info::GetModulesResults> {
        let all = self.statuses.borrow();
        let modules = || all.keys().map(|&module| &self.templates[module]);
        Ok(info::GetModulesResults {
            names: modules().map(|module| module.name.clone()).collect(),
            programs: modules().map(|module| module.path.clone().unwrap_or_default()).collect(),
            states: all
                .values()
                .map(|status| if status.since.is_some() { "running" } else { "waiting" }.to_owned())
                .collect(),
            pids: all.values().map(|status| status.pid.unwrap_or_default()).collect(),
            uptimes: all
                .values()
                .map(|status| status.since.map_or(0, |since| since.elapsed().as_secs()))
                .collect(),
            restarts: all.values().map(|status| status.restarts).collect(),
            notes: all.values().map(|status| status.note.clone()).collect(),
        })
    }
}
