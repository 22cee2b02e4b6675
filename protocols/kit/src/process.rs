//! What a core adds to become a process: its XRL target, its commits and its inspection.

use std::time::Instant;

use policy_eval::Compiler;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::oneshot;
use xrl::metrics::Metrics;
use xrl::process::Privileges;
use xrl::{Call, Error, Reply, TargetSpec};
use xrl_interfaces::protocol_config_v0_1 as protocol_config;

use crate::routes::OriginTables;
use crate::show::Table;
use crate::{Context, Protocol, Version};

/// A protocol as a process of the router.
pub trait Process: Protocol {
    /// The program's description in `--help`.
    const ABOUT: &'static str;

    /// The target, generated from the `.tgt` file. The kit serves those of its own interfaces that
    /// the target lists, and follows the FEA if it lists `fea_ifmgr_mirror/0.1`.
    const SPEC: TargetSpec<'static>;

    /// The protocol's own interfaces, listed with [`handlers!`](crate::handlers).
    const HANDLERS: &'static [Handler<Self>];

    const ORIGIN_TABLES: OriginTables;

    /// The families that the protocol has routes for.
    const FAMILIES: &'static [Version] = &Version::BOTH;

    const PRIVILEGES: Privileges = Privileges::NONE;

    /// The commits that the protocol's handlers have requested.
    fn commits(&mut self) -> &mut Commits;

    /// Whether the candidate configuration names a policy. Only then are the policies fetched.
    fn uses_policies(&self) -> bool;

    /// Makes one value of the candidate configuration that the handlers have collected, or says
    /// what is wrong with it. A commit and `--check` both run this.
    fn validate(&self, policies: &mut Compiler<'_>) -> Result<Self::Config, Error>;

    /// The `show` table of this name.
    fn table(&self, _name: &str, _now: Instant) -> Option<Table> {
        None
    }

    /// Whether the protocol has heard all that its neighbours have to say since it started.
    fn has_converged(&self) -> bool {
        true
    }

    /// Carries out the `clear` command of this name. Returns whether there is one.
    fn clear(&mut self, _name: &str, _cx: &mut Context) -> bool {
        false
    }

    /// Declares the protocol's metrics, with their current values.
    fn metrics(&self, _metrics: &mut Metrics, _now: Instant) {}
}

/// One XRL interface, and the function that serves its calls on a `T`.
pub struct Handler<T> {
    pub methods: &'static [&'static str],
    pub dispatch: fn(&mut T, Call<'_>),
}

/// Lists the generated interface modules whose `Handler` traits a type implements.
#[macro_export]
macro_rules! handlers {
    ($($($interface:ident)::+),* $(,)?) => {
        &[$($crate::Handler {
            methods: $($interface)::+::METHODS,
            dispatch: $($interface)::+::dispatch,
        }),*]
    };
}

impl<T> Handler<T> {
    /// The handler of the interface that has these methods.
    pub(crate) fn find<'a>(all: &'a [Self], methods: &[&str]) -> Option<&'a Self> {
        all.iter().find(|handler| handler.methods.first() == methods.first())
    }
}

/// Answers the call that asked for a commit.
pub(crate) type CommitReply = oneshot::Sender<Result<(), Error>>;

/// The requests to put the candidate configuration into effect. If the target lists
/// `protocol_config/0.1`, this serves it and holds the candidate too.
#[derive(Default)]
pub struct Commits {
    requests: Vec<CommitReply>,
    candidate: Value,
    is_deleted: bool,
}

impl Commits {
    pub(crate) const HANDLERS: &[Handler<Self>] = crate::handlers![protocol_config];

    /// The commits of a core whose candidate is this block, for a test.
    pub(crate) fn with_candidate(candidate: Value) -> Self {
        Self { candidate, ..Self::default() }
    }

    /// The protocol's block of the candidate configuration, unless that has been deleted.
    pub fn candidate<T: DeserializeOwned>(&self) -> Result<Option<T>, Error> {
        serde::Deserialize::deserialize(&self.candidate).map_err(Error::failed)
    }

    /// Whether the block has been deleted, so that a process which stops now will not be back.
    pub fn is_deleted(&self) -> bool {
        self.is_deleted
    }

    /// Whether the block has an `import` or an `export`.
    pub fn names_policies(&self) -> bool {
        ["import", "export"].iter().any(|&node| self.candidate.get(node).is_some())
    }

    /// The whole handler of a protocol's `apply` method. The kit fetches the policies, validates
    /// the candidate, configures the core, and then answers. After an error nothing has changed.
    pub fn request(&mut self) -> Reply<()> {
        let (reply, answer) = oneshot::channel();
        self.requests.push(reply);
        xrl::later(async { answer.await.map_err(|_| Error::failed("the target is stopping"))? })
    }

    pub(crate) fn take(&mut self) -> Vec<CommitReply> {
        std::mem::take(&mut self.requests)
    }
}

impl protocol_config::Handler for Commits {
    fn set(&mut self, config: &str) -> Reply<()> {
        let new: Value = serde_json::from_str(config).map_err(Error::bad_args)?;
        if let (Some(old), Some(new)) = (self.candidate.get("@"), new.get("@"))
            && old != new
        {
            Err(Error::failed(format_args!(
                "only one instance can run, and there are {old} and {new}"
            )))?;
        }
        (self.is_deleted, self.candidate) = (new.is_null(), new);
        Ok(())
    }

    fn apply(&mut self) -> Reply<()> {
        self.request()
    }
}
