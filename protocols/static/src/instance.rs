//! Static routes as a core of the protocol kit.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use kit::routes::{OriginTables, RouteBatch};
use kit::{Commits, Context, Event, Handler, Process, Protocol, Version, bfd};
use policy_eval::Compiler;
use xrl::{Error, TargetSpec};
use xrl_interfaces::{
    Ipv4, Ipv6, startup_v0_1, static_bfd_v0_1, static_blackhole_v0_1, static_policy_v0_1,
    static_routes_v0_1, targets,
};

use crate::PROTOCOL;
use crate::config::Config;
use crate::routes::Routes;

#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each has an XRL of its own")]
pub(crate) struct StaticRoutes {
    pub v4: Routes<Ipv4>,
    pub v6: Routes<Ipv6>,
    pub disabled: bool,
    pub stopped: bool,
    pub traced: bool,
    /// The router manager has sent the whole of the first configuration.
    pub is_started: bool,
    /// The names of the import policies that the next commit puts into effect.
    pub candidate_import: String,
    running_import: String,
    /// The next hops that BFD watches from the next commit on.
    pub candidate_bfd: BTreeMap<IpAddr, bfd::Timers>,
    watched: BTreeSet<IpAddr>,
    /// The watched next hops whose sessions have failed or have yet to come up.
    unreachable: BTreeSet<IpAddr>,
    pub commits: Commits,
}

impl StaticRoutes {
    /// While a new import policy or BFD session awaits its commit no route is sent, since it might
    /// have to be taken back.
    fn awaits_commit(&self) -> bool {
        self.candidate_import != self.running_import || !self.candidate_bfd.keys().eq(&self.watched)
    }

    fn follow_bfd(&mut self) {
        self.unreachable.retain(|next_hop| self.watched.contains(next_hop));
        self.v4.set_unreachable(&self.unreachable);
        self.v6.set_unreachable(&self.unreachable);
    }
}

impl Protocol for StaticRoutes {
    type Config = Config;

    fn new(_: Instant, _: u64) -> Self {
        Self::default()
    }

    fn configure(&mut self, config: Config, cx: &mut Context) {
        self.v4.set_filter(&config.import);
        self.v6.set_filter(&config.import);
        self.running_import = config.import_names;

        let watched: BTreeSet<_> = self.candidate_bfd.keys().copied().collect();
        self.unreachable.extend(watched.difference(&self.watched));
        self.watched = watched;
        self.follow_bfd();
        let session =
            |(&address, &timers)| (bfd::Peer { address, interface: None, local: None }, timers);
        cx.set_bfd_sessions(self.candidate_bfd.iter().map(session).collect());
    }

    fn handle(&mut self, event: Event, _: &mut Context) {
        if let Event::Bfd { peer, change } = &event {
            self.unreachable.remove(&peer.address);
            self.unreachable.extend((*change == bfd::Change::Down).then_some(peer.address));
            self.follow_bfd();
        }
        // The routes stay in the RIB, since the configuration still asks for them.
        if let Event::NoRoom { networks, reason } = event
            && let Some((net, others)) = networks.split_first()
        {
            let (net, others) = (net.to_string(), others.len());
            tracing::error!(?net, others, ?reason, "there is no room for a static route");
        }
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        if self.awaits_commit() {
            return None;
        }
        self.v4.next_batch().or_else(|| self.v6.next_batch())
    }

    fn has_sent_all_routes(&mut self, version: Version) -> bool {
        let has_changes = [self.v4.has_changes(), self.v6.has_changes()][version];
        self.is_started && !self.awaits_commit() && !has_changes
    }
}

impl Process for StaticRoutes {
    const ABOUT: &'static str = "Static routes";
    const SPEC: TargetSpec<'static> = targets::static_routes::SPEC;
    const HANDLERS: &'static [Handler<Self>] = kit::handlers![
        static_routes_v0_1,
        static_bfd_v0_1,
        static_blackhole_v0_1,
        static_policy_v0_1,
        startup_v0_1
    ];
    const ORIGIN_TABLES: OriginTables =
        OriginTables { protocols: &[PROTOCOL], exterior: false, multicast: true };

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        !self.candidate_import.is_empty()
    }

    fn validate(&self, policies: &mut Compiler<'_>) -> Result<Config, Error> {
        Config::new(&self.candidate_import, policies)
    }
}
