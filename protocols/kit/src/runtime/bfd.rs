//! The client of `xorp_bfd`.

use std::collections::BTreeMap;
use std::time::Duration;

use itertools::{Itertools, izip};
use tokio::sync::{mpsc, watch};
use xrl::{Pending, Router};
use xrl_interfaces::bfd_sessions_v0_1 as bfd_sessions;

use crate::Event;
use crate::bfd::{Change, Peer, Sessions};

/// `xorp_bfd` may be starting or restarting. No session changes while it is away.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
const ADMIN_DOWN: u32 = 0;
const UP: u32 = 3;

fn poll(router: &Router, sessions: &Sessions, known: u32) -> Pending<bfd_sessions::PollResults> {
    let peers = sessions.keys().map(|peer| peer.address.to_string()).collect_vec();
    let locals = sessions.keys().map(|peer| peer.local.iter().join("")).collect_vec();
    let intervals = sessions.values().map(|timers| timers.interval.as_millis());
    bfd_sessions::Client::new(router, "bfd").poll(bfd_sessions::PollArgs {
        client: router.class(),
        known_generation: known,
        peers: peers.iter().map(String::as_str).collect(),
        interfaces: sessions.keys().map(|peer| peer.interface.as_deref().unwrap_or("")).collect(),
        locals: locals.iter().map(String::as_str).collect(),
        intervals: intervals.map(|interval| interval.try_into().unwrap_or(u32::MAX)).collect(),
        multipliers: sessions.values().map(|timers| timers.multiplier.into()).collect(),
    })
}

/// What has happened between two reports of a session's state and its number of failures.
fn changes(old: Option<(u32, u32)>, (state, failures): (u32, u32)) -> impl Iterator<Item = Change> {
    let has_failed = old.is_some_and(|(_, old_failures)| failures > old_failures);
    let is_new = has_failed || old.is_none_or(|(old_state, _)| old_state != state);
    let now = match state {
        UP if is_new => Some(Change::Up),
        ADMIN_DOWN if is_new => Some(Change::AdminDown),
        _ => None,
    };
    has_failed.then_some(Change::Down).into_iter().chain(now)
}

/// Keeps the wanted sessions running, and reports their changes.
pub(super) async fn watch(
    router: Router,
    mut wanted: watch::Receiver<Sessions>,
    events: mpsc::Sender<Event>,
) {
    let (mut reported, mut generation) = (BTreeMap::<Peer, (u32, u32)>::new(), 0);
    while wanted.changed().await.is_ok() {
        loop {
            let sessions = wanted.borrow_and_update().clone();
            reported.retain(|peer, _| sessions.contains_key(peer));
            let reply = tokio::select! {
                reply = poll(&router, &sessions, std::mem::take(&mut generation)) => reply,
                Ok(()) = wanted.changed() => continue,
            };
            if sessions.is_empty() {
                break;
            }
            let Ok(reply) = reply else {
                tokio::time::sleep(RETRY_INTERVAL).await;
                continue;
            };

            for (peer, state, failures) in izip!(sessions.keys(), reply.states, reply.failures) {
                for change in
                    changes(reported.insert(peer.clone(), (state, failures)), (state, failures))
                {
                    drop(events.send(Event::Bfd { peer: peer.clone(), change }).await);
                }
            }
            if !wanted.has_changed().unwrap_or(true) {
                generation = reply.generation;
            }
        }
    }
}
