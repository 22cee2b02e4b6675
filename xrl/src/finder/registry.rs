//! Who is registered, what they offer, and who watches them. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use super::{FORGET_TARGET, FORGET_XRL, NO_METHOD_NOTE, TUNNEL};
use crate::limits::{ENTRIES_PER_TARGET, TARGETS_PER_CLIENT};
use crate::locator::{FINDER, check_method, check_target};
use crate::standard::{BIRTH, DEATH};
use crate::{Args, Error, Xrl};

/// One connection to the Finder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ClientId(pub u64);

/// A request that the Finder must send.
pub(super) enum Notice {
    To(ClientId, Xrl),
    ToAll(Xrl),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Watch {
    Class(String),
    Instance(String),
}

struct Entry {
    client: ClientId,
    class: String,
    instance: String,
    singleton: bool,
    cookie: String,
    enabled: bool,
    /// For each plain method name, the resolved XRLs.
    methods: BTreeMap<String, Vec<Xrl>>,
    resolutions: usize,
    watches: BTreeSet<Watch>,
}

impl Entry {
    fn is_watched_by(&self, watch: &Watch) -> bool {
        match watch {
            Watch::Class(class) => *class == self.class,
            Watch::Instance(instance) => *instance == self.instance,
        }
    }

    /// The request that makes this target run `event` about `subject`.
    fn tunnel(&self, event: &str, subject: &Entry) -> Option<Notice> {
        let keyed = &self.methods.get(event)?.first()?.method;
        let args = Args::new()
            .with("target_class", &subject.class)
            .with("target_instance", &subject.instance);
        let inner = Args::new().with("xrl", Xrl::new(&self.instance, keyed, args).to_string());
        Some(Notice::To(self.client, Xrl::new(&self.instance, TUNNEL, inner)))
    }
}

#[derive(Default)]
pub(super) struct Registry {
    /// Oldest first, so the first enabled instance of a class is its primary.
    entries: Vec<Entry>,
    pub notices: Vec<Notice>,
}

fn key() -> Result<String, Error> {
    crate::random_key().map_err(|error| Error::failed(format_args!("no random source: {error}")))
}

impl Registry {
    /// Returns the cookie with which the target may later replace its own registration.
    pub(super) fn register(
        &mut self,
        client: ClientId,
        (class, instance): (&str, &str),
        singleton: bool,
        cookie: &str,
    ) -> Result<String, Error> {
        check_target(class).and(check_target(instance))?;
        self.remove_where(|entry| entry.cookie == cookie);
        let refusal = if class == FINDER || instance == FINDER {
            format!("the name {FINDER} is reserved")
        } else if self.entries.iter().any(|entry| {
            entry.instance == instance
                || (entry.class != class && (entry.class == instance || entry.instance == class))
        }) {
            format!("{instance} is already registered")
        } else if self.entries.iter().any(|e| e.class == class && (singleton || e.singleton)) {
            format!("{class} is already running, and there may be only one")
        } else if self.entries.iter().filter(|e| e.client == client).count() >= TARGETS_PER_CLIENT {
            format!("one connection may register {TARGETS_PER_CLIENT} targets at most")
        } else {
            let cookie = key()?;
            self.entries.push(Entry {
                client,
                class: class.to_owned(),
                instance: instance.to_owned(),
                singleton,
                cookie: cookie.clone(),
                enabled: false,
                methods: BTreeMap::new(),
                resolutions: 0,
                watches: BTreeSet::new(),
            });
            return Ok(cookie);
        };
        Err(Error::failed(refusal))
    }

    /// The index of `instance`, which only the client that registered it may change.
    fn owned(&self, client: ClientId, instance: &str) -> Result<usize, Error> {
        let found = self.entries.iter().position(|e| e.instance == instance && e.client == client);
        found.ok_or_else(|| {
            Error::failed(format_args!("{instance:?} was not registered on this connection"))
        })
    }

    /// The instance of that name, or else the primary of the class of that name.
    fn find(&self, name: &str) -> Option<&Entry> {
        let instance = self.entries.iter().find(|entry| entry.instance == name);
        instance.or_else(|| self.entries.iter().find(|entry| entry.class == name && entry.enabled))
    }

    fn known(&self, name: &str) -> Result<&Entry, Error> {
        self.find(name).ok_or_else(|| Error::failed(format_args!("there is no target {name:?}")))
    }

    pub(super) fn unregister(&mut self, client: ClientId, instance: &str) -> Result<(), Error> {
        self.owned(client, instance)?;
        self.remove_where(|entry| entry.instance == instance);
        Ok(())
    }

    pub(super) fn disconnect(&mut self, client: ClientId) {
        self.remove_where(|entry| entry.client == client);
    }

    fn remove_where(&mut self, gone: impl Fn(&Entry) -> bool) {
        while let Some(index) = self.entries.iter().position(&gone) {
            self.show(index, false);
            let watch = Watch::Instance(self.entries.remove(index).instance);
            for entry in &mut self.entries {
                entry.watches.remove(&watch);
            }
        }
    }

    pub(super) fn set_enabled(
        &mut self,
        client: ClientId,
        name: &str,
        on: bool,
    ) -> Result<(), Error> {
        self.show(self.owned(client, name)?, on);
        Ok(())
    }

    pub(super) fn is_enabled(&self, name: &str) -> Result<bool, Error> {
        Ok(self.known(name)?.enabled)
    }

    /// Makes a target visible or invisible, which to others is its birth or death.
    fn show(&mut self, mut index: usize, visible: bool) {
        if self.entries[index].enabled == visible {
            return;
        }
        if visible {
            // Whoever is primary now stays so, even if this one began to register first.
            self.entries[index..].rotate_left(1);
            index = self.entries.len() - 1;
        } else {
            let Entry { class, instance, .. } = &self.entries[index];
            let primary = self.find(class).is_some_and(|entry| entry.instance == *instance);
            for name in [Some(instance), primary.then_some(class)].into_iter().flatten() {
                let args = Args::new().with("target_name", name);
                self.notices.push(Notice::ToAll(Xrl::new(name, FORGET_TARGET, args)));
            }
        }
        self.entries[index].enabled = visible;
        let subject = &self.entries[index];
        let watchers = self
            .entries
            .iter()
            .filter(|watcher| watcher.watches.iter().any(|watch| subject.is_watched_by(watch)));
        let event = if visible { BIRTH } else { DEATH };
        self.notices.extend(watchers.filter_map(|watcher| watcher.tunnel(event, subject)));
    }

    /// Returns the keyed name that the target must accept in place of the plain one.
    pub(super) fn add_xrl(
        &mut self,
        client: ClientId,
        xrl: Xrl,
        (family, address): (&str, &str),
    ) -> Result<String, Error> {
        let index = self.owned(client, &xrl.target)?;
        let entry = &mut self.entries[index];
        let keyed = format!("{}-{}", xrl.method, key()?);
        check_target(family).and(check_target(address)).and(check_method(&keyed))?;
        if entry.resolutions >= ENTRIES_PER_TARGET {
            return Err(Error::failed(format_args!(
                "over {ENTRIES_PER_TARGET} XRLs in one target"
            )));
        }
        entry.resolutions += 1;
        let resolved =
            Xrl { protocol: family.to_owned(), ..Xrl::new(address, &keyed, Args::new()) };
        entry.methods.entry(xrl.method).or_default().push(resolved);
        Ok(keyed)
    }

    pub(super) fn remove_xrl(&mut self, client: ClientId, xrl: &Xrl) -> Result<(), Error> {
        let index = self.owned(client, &xrl.target)?;
        let entry = &mut self.entries[index];
        let removed = entry.methods.remove(&xrl.method);
        entry.resolutions -= removed.ok_or_else(|| Error::failed("it is not registered"))?.len();
        let args = Args::new().with("xrl", xrl.to_string());
        self.notices.push(Notice::ToAll(Xrl::new(&xrl.target, FORGET_XRL, args)));
        Ok(())
    }

    pub(super) fn resolve(&self, xrl: &Xrl) -> Result<&[Xrl], Error> {
        let entry = self.find(&xrl.target).filter(|entry| entry.enabled).ok_or_else(|| {
            Error::failed(format_args!("{:?} is not running, or is still starting", xrl.target))
        })?;
        let resolutions = entry.methods.get(&xrl.method).map(Vec::as_slice);
        resolutions.ok_or_else(|| Error::failed(format_args!("{NO_METHOD_NOTE}: {xrl}")))
    }

    pub(super) fn instances(&self) -> impl Iterator<Item = &str> {
        self.entries.iter().filter(|entry| entry.enabled).map(|entry| entry.instance.as_str())
    }

    /// The unresolved XRLs of a target.
    pub(super) fn xrls(&self, name: &str) -> Result<Vec<Xrl>, Error> {
        let entry = self.known(name)?;
        Ok(entry.methods.keys().map(|name| Xrl::new(&entry.instance, name, Args::new())).collect())
    }

    /// The connections behind a class or instance name.
    pub(super) fn clients_of(&self, name: &str) -> impl Iterator<Item = ClientId> {
        self.entries.iter().filter(move |e| e.class == name || e.instance == name).map(|e| e.client)
    }

    pub(super) fn watch(&mut self, client: ClientId, who: &str, watch: Watch) -> Result<(), Error> {
        let index = self.owned(client, who)?;
        let watcher = &self.entries[index];
        let mut subjects = self.entries.iter().filter(|e| e.is_watched_by(&watch)).peekable();
        match &watch {
            Watch::Instance(name) if subjects.peek().is_none() => {
                return Err(Error::failed(format_args!("there is no instance {name:?}")));
            }
            Watch::Instance(name) | Watch::Class(name) => check_target(name)?,
        }
        if watcher.watches.len() >= ENTRIES_PER_TARGET {
            return Err(Error::failed(format_args!("over {ENTRIES_PER_TARGET} watches")));
        }
        if !watcher.watches.contains(&watch) {
            let running = subjects.filter(|subject| subject.enabled);
            self.notices.extend(running.filter_map(|subject| watcher.tunnel(BIRTH, subject)));
            self.entries[index].watches.insert(watch);
        }
        Ok(())
    }

    pub(super) fn unwatch(
        &mut self,
        client: ClientId,
        who: &str,
        watch: &Watch,
    ) -> Result<(), Error> {
        let index = self.owned(client, who)?;
        self.entries[index].watches.remove(watch);
        Ok(())
    }
}
