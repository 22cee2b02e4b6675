//! Who is registered, what they offer, and who watches them. No I/O.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::caller::Trust;
use super::{FORGET_TARGET, FORGET_XRL, NO_METHOD_NOTE, TUNNEL, guests};
use crate::limits::{ENTRIES_PER_GUEST, ENTRIES_PER_TARGET, TARGETS_PER_CLIENT};
use crate::locator::{FINDER, check_method, check_target};
use crate::standard::{BIRTH, DEATH};
use crate::{Args, Error, Xrl};

/// One connection to the Finder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ClientId {
    pub serial: u64,
    pub trust: Trust,
}

impl ClientId {
    pub(super) fn is_guest(self) -> bool {
        self.trust != Trust::Trusted
    }

    /// How many targets it may register, and how many XRLs or watches in each.
    fn limits(self) -> (usize, usize) {
        if self.is_guest() {
            (1, ENTRIES_PER_GUEST)
        } else {
            (TARGETS_PER_CLIENT, ENTRIES_PER_TARGET)
        }
    }
}

/// A request that the Finder must send.
pub(super) enum Notification {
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
    /// The methods that guests may call.
    public: BTreeSet<String>,
    /// Who has resolved a guest's XRLs. Only they hear of its end, so that guests who come and go
    /// cannot fill a module's queue.
    callers: HashSet<ClientId>,
}

impl Entry {
    fn is_watched_by(&self, watch: &Watch) -> bool {
        match watch {
            Watch::Class(class) => *class == self.class,
            Watch::Instance(instance) => *instance == self.instance,
        }
    }

    /// The request that makes this target run `event` about `subject`.
    fn tunnel(&self, event: &str, subject: &Entry) -> Option<Notification> {
        let keyed = &self.methods.get(event)?.first()?.method;
        let args = Args::new()
            .with("target_class", &subject.class)
            .with("target_instance", &subject.instance);
        let inner = Args::new().with("xrl", Xrl::new(&self.instance, keyed, args).to_string());
        Some(Notification::To(self.client, Xrl::new(&self.instance, TUNNEL, inner)))
    }
}

#[derive(Default)]
pub(super) struct Registry {
    /// The targets, oldest first, so the first enabled instance of a class is its primary.
    entries: Vec<Entry>,
    pub notifications: Vec<Notification>,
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
        if client.is_guest() {
            guests::check_names((class, instance), singleton)?;
        }
        self.remove_where(|entry| entry.cookie == cookie);
        let (limit, _) = client.limits();
        let refusal = if class == FINDER || instance == FINDER {
            format!("the name {FINDER} is reserved")
        } else if self.entries.iter().any(|entry| {
            entry.instance == instance
                || (entry.class != class && (entry.class == instance || entry.instance == class))
        }) {
            format!("{instance} is already registered")
        } else if self.entries.iter().any(|e| e.class == class && (singleton || e.singleton)) {
            format!("{class} is already running, and there may be only one")
        } else if self.entries.iter().filter(|e| e.client == client).count() >= limit {
            format!("this connection may register no more than {limit}")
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
                public: BTreeSet::new(),
                callers: HashSet::new(),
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

    /// The instance of that name, or else the primary of the class of that name, which is no guest.
    fn position(&self, name: &str) -> Option<usize> {
        let is_primary = |e: &Entry| e.class == name && e.enabled && !e.client.is_guest();
        let instance = self.entries.iter().position(|entry| entry.instance == name);
        instance.or_else(|| self.entries.iter().position(is_primary))
    }

    fn find(&self, name: &str) -> Option<&Entry> {
        self.position(name).map(|index| &self.entries[index])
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
        for entry in &mut self.entries {
            entry.callers.remove(&client);
        }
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
        if client.is_guest() && !on {
            return self.unregister(client, name);
        }
        self.show(self.owned(client, name)?, on);
        Ok(())
    }

    pub(super) fn set_public(
        &mut self,
        client: ClientId,
        name: &str,
        methods: &[&str],
    ) -> Result<(), Error> {
        let index = self.owned(client, name)?;
        let entry = &mut self.entries[index];
        let known = methods.iter().filter(|&&method| entry.methods.contains_key(method));
        entry.public = known.map(|&method| method.to_owned()).collect();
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
            let Entry { client, class, instance, callers, .. } = &self.entries[index];
            let primary = self.find(class).is_some_and(|entry| entry.instance == *instance);
            for name in [Some(instance), primary.then_some(class)].into_iter().flatten() {
                let forget = Xrl::new(name, FORGET_TARGET, Args::new().with("target_name", name));
                if client.is_guest() {
                    self.notifications
                        .extend(callers.iter().map(|&to| Notification::To(to, forget.clone())));
                } else {
                    self.notifications.push(Notification::ToAll(forget));
                }
            }
        }
        self.entries[index].enabled = visible;
        let subject = &self.entries[index];
        let watchers = self
            .entries
            .iter()
            .filter(|watcher| watcher.watches.iter().any(|watch| subject.is_watched_by(watch)));
        let event = if visible { BIRTH } else { DEATH };
        self.notifications.extend(watchers.filter_map(|watcher| watcher.tunnel(event, subject)));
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
        let (_, limit) = client.limits();
        if entry.resolutions >= limit {
            return Err(Error::failed(format_args!("over {limit} XRLs in one target")));
        }
        if client.is_guest() && !guests::may_be_called_at((family, address)) {
            return Ok(keyed);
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
        self.notifications.push(Notification::ToAll(Xrl::new(&xrl.target, FORGET_XRL, args)));
        Ok(())
    }

    /// The keys in the answer are all that a caller needs, so this is where guests are stopped.
    pub(super) fn resolve(&mut self, client: ClientId, xrl: &Xrl) -> Result<&[Xrl], Error> {
        let entry = self.position(&xrl.target).map(|index| &mut self.entries[index]);
        let entry = entry.filter(|entry| entry.enabled).ok_or_else(|| {
            Error::failed(format_args!("{:?} is not running, or is still starting", xrl.target))
        })?;
        let resolutions = entry.methods.get(&xrl.method).map(Vec::as_slice);
        let resolutions =
            resolutions.ok_or_else(|| Error::failed(format_args!("{NO_METHOD_NOTE}: {xrl}")))?;
        if client.is_guest() && !entry.public.contains(&xrl.method) {
            return Err(guests::refusal(format_args!("call {}", xrl.method)));
        }
        if entry.client.is_guest() {
            entry.callers.insert(client);
        }
        Ok(resolutions)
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
        let (_, limit) = client.limits();
        if watcher.watches.len() >= limit {
            return Err(Error::failed(format_args!("over {limit} watches")));
        }
        if !watcher.watches.contains(&watch) {
            let running = subjects.filter(|subject| subject.enabled);
            self.notifications.extend(running.filter_map(|subject| watcher.tunnel(BIRTH, subject)));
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
