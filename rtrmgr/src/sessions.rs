//! Who is connected, who is configuring, and who holds which lock. No I/O.

use std::time::{Duration, Instant};

use rtrmgr_config::path::{self, Segment};
use rtrmgr_config::template::NodeKind;
use rtrmgr_config::{Config, Detail, Templates};
use xrl::Error;
use xrl::account::{Account, XORP};

const MAX_SESSIONS: usize = 256;
/// Of those, the sessions of users who may only look.
const MAX_READ_ONLY_SESSIONS: usize = 128;
const MAX_LOCKS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SessionId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// It has yet to show that it can read the token.
    Registered,
    Authenticated,
    Configuring,
    ConfiguringExclusively,
}

pub(crate) struct Session<F> {
    pub id: SessionId,
    pub account: Account,
    /// The XRL target that gets notifications.
    pub client: String,
    pub stage: Stage,
    /// How much of the configuration it may see.
    pub detail: Detail,
    /// From its last commit, check, load or save, until it fetches them.
    pub warnings: Vec<String>,
    token: String,
    /// The file with the token, until it has been read.
    token_file: Option<F>,
}

impl<F> Session<F> {
    pub(crate) fn is_configuring(&self) -> bool {
        matches!(self.stage, Stage::Configuring | Stage::ConfiguringExclusively)
    }
}

struct Lock {
    session: SessionId,
    /// Empty for the whole configuration.
    path: Vec<Segment>,
    until: Instant,
}

/// `F` is a token's file, which goes away when it is dropped.
pub(crate) struct Sessions<F> {
    all: Vec<Session<F>>,
    locks: Vec<Lock>,
    last_id: u32,
}

impl<F> Default for Sessions<F> {
    fn default() -> Self {
        Self { all: Vec::new(), locks: Vec::new(), last_id: 0 }
    }
}

/// Whether one path is at or below the other.
fn overlap(templates: &Templates, a: &[Segment], b: &[Segment]) -> bool {
    a.iter().zip(b).all(|(a, b)| {
        let is_keyed = matches!(templates[a.definition].shape, NodeKind::Instances(_))
            && a.value.is_some()
            && b.value.is_some();
        templates[a.definition].name == templates[b.definition].name
            && (!is_keyed || a.value == b.value)
    })
}

impl<F> Sessions<F> {
    /// When there is no room, the oldest session that never authenticated makes some.
    pub(crate) fn register(
        &mut self,
        account: Account,
        client: &str,
        token: String,
        file: F,
    ) -> Result<SessionId, Error> {
        let detail = if account.is_trusted() { Detail::Visible } else { Detail::Public };
        let (rivals, limit): (fn(&Session<F>) -> bool, _) = match detail {
            Detail::Public if self.all.len() < MAX_SESSIONS => {
                (|session| session.detail == Detail::Public, MAX_READ_ONLY_SESSIONS)
            }
            _ => (|_| true, MAX_SESSIONS),
        };
        if self.all.iter().filter(|session| rivals(session)).count() >= limit {
            let idle =
                self.all.iter().position(|one| rivals(one) && one.stage == Stage::Registered);
            self.all.remove(
                idle.ok_or_else(|| Error::failed(format_args!("{limit} shells are connected")))?,
            );
        }
        self.last_id = self.last_id.wrapping_add(1);
        let (id, client) = (SessionId(self.last_id), client.to_owned());
        self.all.push(Session {
            id,
            account,
            client,
            stage: Stage::Registered,
            detail,
            warnings: Vec::new(),
            token,
            token_file: Some(file),
        });
        Ok(id)
    }

    pub(crate) fn authenticate(
        &mut self,
        uid: u32,
        client: &str,
        token: &str,
    ) -> Result<(), Error> {
        let is_it = |one: &&mut Session<F>| {
            (one.account.uid.as_raw(), &*one.client, &*one.token) == (uid, client, token.trim())
        };
        let session = self
            .all
            .iter_mut()
            .find(is_it)
            .ok_or_else(|| Error::failed("authentication failed"))?;
        if session.token_file.take().is_some() {
            session.stage = Stage::Authenticated;
        }
        Ok(())
    }

    pub(crate) fn authenticated(&self) -> impl Iterator<Item = &Session<F>> + Clone {
        self.all.iter().filter(|session| session.stage != Stage::Registered)
    }

    pub(crate) fn get(&self, token: &str) -> Result<&Session<F>, Error> {
        let session = self.authenticated().find(|session| session.token == token.trim());
        session.ok_or_else(|| Error::failed("the token is not that of an authenticated client"))
    }

    pub(crate) fn configuring(&self, token: &str) -> Result<&Session<F>, Error> {
        Some(self.get(token)?)
            .filter(|session| session.is_configuring())
            .ok_or_else(|| Error::failed("enter configuration mode first"))
    }

    /// Gives a session these warnings, and returns those that it had.
    pub(crate) fn replace_warnings(&mut self, id: SessionId, warnings: Vec<String>) -> Vec<String> {
        let session = self.all.iter_mut().find(|session| session.id == id);
        session.map(|one| std::mem::replace(&mut one.warnings, warnings)).unwrap_or_default()
    }

    pub(crate) fn end_where(&mut self, ended: impl Fn(&Session<F>) -> bool) {
        self.all.retain(|session| !ended(session));
        self.locks.retain(|lock| self.all.iter().any(|session| session.id == lock.session));
    }

    pub(crate) fn enter(&mut self, token: &str, alone: bool) -> Result<(), Error> {
        let Session { id, account, .. } = self.get(token)?;
        if !account.is_trusted() {
            return Err(Error::failed(format_args!(
                "only root and the group {XORP} may configure the router"
            )));
        }
        let mut others = self.all.iter().filter(|other| other.id != *id && other.is_configuring());
        if let Some(other) =
            others.find(|other| alone || other.stage == Stage::ConfiguringExclusively)
        {
            let how = if other.stage == Stage::ConfiguringExclusively { "exclusive " } else { "" };
            return Err(Error::failed(format_args!(
                "{} is in {how}configuration mode",
                other.account.name
            )));
        }
        self.set_stage(*id, if alone { Stage::ConfiguringExclusively } else { Stage::Configuring });
        Ok(())
    }

    pub(crate) fn leave(&mut self, token: &str) -> Result<(), Error> {
        let id = self.configuring(token)?.id;
        self.set_stage(id, Stage::Authenticated);
        self.locks.retain(|lock| lock.session != id);
        Ok(())
    }

    fn set_stage(&mut self, id: SessionId, stage: Stage) {
        self.all
            .iter_mut()
            .filter(|session| session.id == id)
            .for_each(|session| session.stage = stage);
    }

    /// The locks in force that are not `own`, each with its holder.
    fn locks_of_others(
        &self,
        own: Option<SessionId>,
        now: Instant,
    ) -> impl Iterator<Item = (&Lock, &Account)> {
        let rivals =
            self.locks.iter().filter(move |lock| Some(lock.session) != own && lock.until > now);
        rivals.filter_map(|lock| {
            Some((lock, &self.all.iter().find(|session| session.id == lock.session)?.account))
        })
    }

    /// Takes or extends a lock. If another is in the way, returns its holder.
    pub(crate) fn lock(
        &mut self,
        (templates, now): (&Templates, Instant),
        token: &str,
        path: Vec<Segment>,
        duration: Duration,
    ) -> Result<Option<Account>, Error> {
        let Session { id: session, account, .. } = self.get(token)?;
        let session = *session;
        if !account.is_trusted() {
            return Err(Error::failed(format_args!(
                "only root and the group {XORP} may take locks"
            )));
        }
        // A shell locks the whole for the moment of its commit, which the locks on nodes then judge.
        let conflicts = |lock: &Lock| {
            lock.path.is_empty() || (!path.is_empty() && overlap(templates, &lock.path, &path))
        };
        if let Some((_, holder)) =
            self.locks_of_others(Some(session), now).find(|(lock, _)| conflicts(lock))
        {
            return Ok(Some(holder.clone()));
        }
        drop(self.unlock(templates, token, &path));
        self.locks.retain(|lock| lock.until > now);
        if self.locks.len() >= MAX_LOCKS {
            return Err(Error::failed(format_args!("{MAX_LOCKS} locks are held already")));
        }
        self.locks.push(Lock { session, path, until: now + duration });
        Ok(None)
    }

    pub(crate) fn unlock(
        &mut self,
        templates: &Templates,
        token: &str,
        path: &[Segment],
    ) -> Result<(), Error> {
        let session = self.get(token)?.id;
        let is_it = |lock: &Lock| {
            lock.session == session
                && lock.path.len() == path.len()
                && overlap(templates, &lock.path, path)
        };
        let index = self
            .locks
            .iter()
            .position(is_it)
            .ok_or_else(|| Error::failed("you hold no such lock"))?;
        self.locks.swap_remove(index);
        Ok(())
    }

    /// Fails if somebody other than `author` has reserved what a commit would change.
    pub(crate) fn permit(
        &self,
        (templates, now): (&Templates, Instant),
        author: Option<SessionId>,
        (old, new): (&Config, &Config),
    ) -> Result<(), Error> {
        if let Some(other) = self
            .all
            .iter()
            .find(|one| Some(one.id) != author && one.stage == Stage::ConfiguringExclusively)
        {
            return Err(Error::failed(format_args!(
                "{} is in exclusive configuration mode",
                other.account.name
            )));
        }
        for (Lock { path, .. }, holder) in self.locks_of_others(author, now) {
            if path.is_empty() {
                return Err(Error::failed(format_args!(
                    "{} has locked the configuration",
                    holder.name
                )));
            }
            if old.find(templates, path) != new.find(templates, path) {
                return Err(Error::failed(format_args!(
                    "{} has locked \"{}\"",
                    holder.name,
                    path::display(templates, path)
                )));
            }
        }
        Ok(())
    }
}
