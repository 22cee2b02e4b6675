//! `rtrmgr/0.1`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::unistd::Uid;
use rtrmgr_config::Config;
use rtrmgr_config::path::{self, Segment, Values};
use xrl::account::Account;
use xrl::{Error, Reply};
use xrl_interfaces::{rtrmgr_client_v0_2 as client, rtrmgr_v0_1 as xif};

use super::commits::Request;
use super::{RUNNING, Service, TokenFile};
use crate::boot_file::{self, refusal_of_empty};
use crate::files;
use crate::sessions::Session;

/// A file that only the user can read, under a name that nobody can foresee.
fn write_token(token: &str, uid: Uid) -> io::Result<TokenFile> {
    let mut builder = tempfile::Builder::new();
    builder.prefix("xorpedo-token-").rand_bytes(16);
    let mut file = builder.tempfile_in("/run").or_else(|_| builder.tempfile())?;
    file.write_all(token.as_bytes())?;
    std::os::unix::fs::fchown(&file, Some(uid.as_raw()), None)?;
    Ok(file.into_temp_path())
}

/// What becomes of a file without any statement.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EmptyFile {
    Refused,
    Accepted,
}

impl Service {
    pub(super) fn node_path(&self, node: &str) -> Result<Vec<Segment>, Error> {
        let words = rtrmgr_config::split_words(node).map_err(Error::failed)?;
        let path =
            path::parse(&self.templates, &[], words, Values::Optional).map_err(Error::failed)?;
        if path.is_empty() { Err(Error::failed("name a node by its path")) } else { Ok(path) }
    }

    /// Returns whether the lock was taken, and else who holds it.
    fn lock(
        &mut self,
        token: &str,
        path: Vec<Segment>,
        milliseconds: u32,
    ) -> Result<(bool, u32), Error> {
        let duration = Duration::from_millis(milliseconds.into());
        let holder =
            self.sessions.lock((&self.templates, Instant::now()), token, path, duration)?;
        Ok((
            holder.is_none(),
            holder.unwrap_or(self.sessions.get(token)?.account.clone()).uid.as_raw(),
        ))
    }

    /// Relative names are taken from the configured directory, or else from that of the boot file.
    fn locate(&self, name: &str) -> PathBuf {
        let beside_boot_file = self.boot_file.parent().unwrap_or(Path::new(""));
        beside_boot_file.join(&self.config_directory).join(name.trim_start_matches("file://"))
    }

    /// Reads a file with the user's rights, and commits it.
    pub(super) fn load(
        &mut self,
        token: &str,
        target: &str,
        filename: &str,
        empty: EmptyFile,
    ) -> Reply<()> {
        let (templates, path) = (Arc::clone(&self.templates), self.locate(filename));
        let name = path.display().to_string();
        let mut request = Request { file: name.clone(), ..self.request(token, "load")? };
        let load = files::as_user(&request.account, move || {
            let text = rtrmgr_config::decode(&files::read(&path)?);
            Ok(text.map_err(Into::into).and_then(|text| Config::parse(&templates, &text)))
        });
        let done = self.send_outcome(target);
        self.tasks.after(load, move |service, loaded| {
            let config = loaded.with_context(|| format!("cannot read {name}")).and_then(|parsed| {
                let config;
                (config, request.warnings) = parsed.map_err(|errors| errors.in_file(&name))?;
                if empty == EmptyFile::Refused && service.would_erase_all(&config) {
                    return Err(refusal_of_empty(&name, "\"load FILE force\" does that"));
                }
                Ok(config)
            });
            service.commit_loaded(config, request, done);
            Ok(())
        });
        Ok(())
    }

    fn send_outcome(&self, target: &str) -> impl FnOnce(&mut Self, Result<(), Error>) + use<> {
        let client = client::Client::new(&self.router, target);
        move |_, outcome| {
            drop(client.config_change_done(
                outcome.is_ok(),
                outcome.as_ref().err().map_or("", |error| &error.note),
            ));
        }
    }
}

impl xif::Handler for Service {
    fn get_pid(&mut self) -> Reply<u32> {
        Ok(std::process::id())
    }

    fn register_client(
        &mut self,
        userid: u32,
        clientname: &str,
    ) -> Reply<xif::RegisterClientResults> {
        // To `chown`, this number means "no change".
        if userid == u32::MAX || clientname.len() > xrl::limits::NAME_BYTES {
            Err(Error::failed("that is not a user and a client name"))?;
        }
        let account = Account::of(Uid::from_raw(userid));
        let written =
            xrl::random_key().and_then(|token| Ok((write_token(&token, account.uid)?, token)));
        let (file, token) = written
            .map_err(|error| Error::failed(format_args!("cannot write the token: {error}")))?;
        let filename = file.display().to_string();
        let id = self.sessions.register(account, clientname, token, file)?;
        Ok(xif::RegisterClientResults { filename, pid: std::process::id(), clientid: id.0 })
    }

    fn authenticate_client(&mut self, userid: u32, clientname: &str, token: &str) -> Reply<()> {
        self.sessions.authenticate(userid, clientname, token)?;
        // A client that is no target cannot be watched, and ends its session itself.
        drop(self.router.watch(clientname));
        let session = self.sessions.get(token)?;
        let client = self.client(session);
        if let Some(running) = &self.running {
            drop(client.config_changed(
                Uid::effective().as_raw(),
                &running.render(&self.templates, session.detail),
                "",
            ));
        }
        for (&module, _) in self.announced.iter().filter(|(_, status)| status.since.is_some()) {
            drop(client.module_status(&self.templates[module].name, RUNNING));
        }
        Ok(())
    }

    fn unregister_client(&mut self, token: &str) -> Reply<()> {
        let id = self.sessions.get(token)?.id;
        self.sessions.end_where(|session| session.id == id);
        Ok(())
    }

    fn enter_config_mode(&mut self, token: &str, exclusive: bool) -> Reply<()> {
        self.sessions.enter(token, exclusive)?;
        let entered = self.sessions.get(token)?;
        for other in self
            .sessions
            .authenticated()
            .filter(|other| other.id != entered.id && other.is_configuring())
        {
            drop(self.client(other).new_config_user(entered.account.uid.as_raw()));
        }
        Ok(())
    }

    fn leave_config_mode(&mut self, token: &str) -> Reply<()> {
        Ok(self.sessions.leave(token)?)
    }

    fn get_config_users(&mut self, token: &str) -> Reply<Vec<u32>> {
        self.sessions.get(token)?;
        let configuring = self.sessions.authenticated().filter(|session| session.is_configuring());
        Ok(configuring.map(|session| session.account.uid.as_raw()).collect())
    }

    fn get_running_config(&mut self, token: &str) -> Reply<xif::GetRunningConfigResults> {
        let detail = self.sessions.get(token)?.detail;
        let config = self.running.as_ref().map(|running| running.render(&self.templates, detail));
        Ok(xif::GetRunningConfigResults {
            ready: config.is_some(),
            config: config.unwrap_or_default(),
        })
    }

    fn apply_config_change(
        &mut self,
        token: &str,
        target: &str,
        deltas: &str,
        deletions: &str,
    ) -> Reply<()> {
        let mut request = self.request(token, "")?;
        let config = self.changed(deltas, deletions, &mut request)?;
        Ok(self.commit(config, request, self.send_outcome(target))?)
    }

    fn lock_config(&mut self, token: &str, timeout: u32) -> Reply<xif::LockConfigResults> {
        let (success, holder) = self.lock(token, Vec::new(), timeout)?;
        Ok(xif::LockConfigResults { success, holder })
    }

    fn unlock_config(&mut self, token: &str) -> Reply<()> {
        Ok(self.sessions.unlock(&self.templates, token, &[])?)
    }

    fn lock_node(&mut self, token: &str, node: &str, timeout: u32) -> Reply<xif::LockNodeResults> {
        let (success, holder) = self.lock(token, self.node_path(node)?, timeout)?;
        Ok(xif::LockNodeResults { success, holder })
    }

    fn unlock_node(&mut self, token: &str, node: &str) -> Reply<()> {
        let path = self.node_path(node)?;
        Ok(self.sessions.unlock(&self.templates, token, &path)?)
    }

    fn save_config(&mut self, token: &str, target: &str, filename: &str) -> Reply<()> {
        let (config, templates, path) =
            (self.running()?.clone(), Arc::clone(&self.templates), self.locate(filename));
        let (client, name) =
            (client::Client::new(&self.router, target), path.display().to_string());
        let &Session { id, ref account, detail, .. } = self.sessions.get(token)?;
        let save = move || boot_file::save(&templates, &config, detail, &path);
        self.tasks.after(files::as_user(account, save), move |service, saved| {
            let closed = format!("{name} holds passwords, so other users may no longer read it");
            let warning = matches!(saved, Ok(true)).then_some(closed);
            service.sessions.replace_warnings(id, Vec::from_iter(warning));
            let problem = saved.err().map(|error| format!("cannot write {name}: {error}"));
            drop(client.config_saved_done(problem.is_none(), &problem.unwrap_or_default()));
            Ok(())
        });
        Ok(())
    }

    fn load_config(&mut self, token: &str, target: &str, filename: &str) -> Reply<()> {
        self.load(token, target, filename, EmptyFile::Refused)
    }

    fn set_config_directory(&mut self, config_directory: &str) -> Reply<()> {
        self.config_directory = config_directory.into();
        Ok(())
    }
}
