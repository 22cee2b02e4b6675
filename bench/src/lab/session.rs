//! Configuring a running router as a shell would.

use xrl::{Error, Router};
use xrl_interfaces::{rtrmgr_commit_v0_1 as commit, rtrmgr_v0_1 as rtrmgr};

/// An authenticated client of the router manager. It lasts as long as its [`Router`].
pub struct Session {
    pub rtrmgr: rtrmgr::Client,
    pub commits: commit::Client,
    pub token: String,
}

impl Session {
    /// Root can read anybody's token, and so act as anybody.
    pub async fn open(router: &Router, uid: u32) -> anyhow::Result<Self> {
        let rtrmgr = rtrmgr::Client::new(router, "rtrmgr");
        let token = std::fs::read_to_string(
            rtrmgr.register_client(uid, router.instance()).await?.filename,
        )?;
        rtrmgr.authenticate_client(uid, router.instance(), &token).await?;
        Ok(Self { commits: commit::Client(rtrmgr.0.clone()), rtrmgr, token })
    }

    /// Our own session, in configuration mode.
    pub async fn configure(router: &Router) -> anyhow::Result<Self> {
        let session = Self::open(router, nix::unistd::geteuid().as_raw()).await?;
        session.rtrmgr.enter_config_mode(&session.token, false).await?;
        Ok(session)
    }

    pub async fn commit(&self, deltas: &str, deletions: &str) -> Result<(), Error> {
        let args = commit::CommitArgs {
            token: &self.token,
            revision: 0,
            deltas,
            deletions,
            comment: "",
            confirm_seconds: 0,
        };
        self.commits.commit(args).await
    }
}

impl super::Router {
    /// Commits a change in a session of its own.
    pub fn commit(&self, deltas: &str, deletions: &str) -> anyhow::Result<()> {
        self.namespace
            .ask(async |xrl| Ok(Session::configure(xrl).await?.commit(deltas, deletions).await?))
    }

    pub fn running_config(&self) -> anyhow::Result<String> {
        self.namespace.ask(async |xrl| {
            let session = Session::open(xrl, 0).await?;
            Ok(session.rtrmgr.get_running_config(&session.token).await?.config)
        })
    }
}
