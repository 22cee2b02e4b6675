//! What a core adds to become a process: its XRL target, its commits and its inspection.

use std::time::Instant;

use policy_eval::Compiler;
use tokio::sync::oneshot;
use xrl::metrics::Metrics;
use xrl::process::Privileges;
use xrl::{Call, Error, Reply, TargetSpec};

use crate::Protocol;
use crate::routes::OriginTables;
use crate::show::Table;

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

/// The requests to put the candidate configuration into effect.
#[derive(Default)]
pub struct Commits(Vec<CommitReply>);

impl Commits {
    /// The whole handler of a protocol's `apply` method. The kit fetches the policies, validates
    /// the candidate, configures the core, and then answers. After an error nothing has changed.
    pub fn request(&mut self) -> Reply<()> {
        let (reply, answer) = oneshot::channel();
        self.0.push(reply);
        xrl::later(async { answer.await.map_err(|_| Error::failed("the target is stopping"))? })
    }

    pub(crate) fn take(&mut self) -> Vec<CommitReply> {
        std::mem::take(&mut self.0)
    }
}
