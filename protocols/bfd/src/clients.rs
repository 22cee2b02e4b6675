//! The protocols that ask for sessions, and their calls that wait for a change.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use itertools::izip;
use kit::bfd::{Peer, Timers};
use kit::{Interfaces, Timer};
use tokio::sync::oneshot;
use xrl::{Error, Reply};
use xrl_interfaces::bfd_sessions_v0_1::{Handler, PollArgs, PollResults};

use crate::Bfd;
use crate::session::Session;

const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// How long a client's sessions outlast its last call.
const LEASE: Duration = Duration::from_secs(30);
const MAX_CLIENTS: usize = 64;
const MAX_SESSIONS_PER_CLIENT: usize = 4096;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

/// One session that a client wants.
pub(crate) struct Request {
    pub peer: Peer,
    pub timers: Timers,
}

impl Request {
    /// What identifies the session. Clients share a single-hop one whatever their own addresses.
    pub(crate) fn key(&self) -> Peer {
        let local = self.peer.local.filter(|_| self.peer.interface.is_none());
        Peer { local, ..self.peer.clone() }
    }
}

#[derive(Default)]
struct Client {
    requests: Vec<Request>,
    /// The unanswered call, after the generation that it knows.
    call: Option<(u32, oneshot::Sender<PollResults>)>,
    has_just_called: bool,
    answer: Timer,
    lease: Timer,
}

#[derive(Default)]
pub(crate) struct Clients {
    by_name: BTreeMap<String, Client>,
    /// The interface on which each address was last seen. A link that is down keeps its sessions.
    interfaces: BTreeMap<std::net::IpAddr, String>,
}

impl Clients {
    /// Each request, after the name of its client.
    pub(crate) fn requests(&self) -> impl Iterator<Item = (&str, &Request)> {
        self.by_name
            .iter()
            .flat_map(|(name, one)| one.requests.iter().map(|request| (&**name, request)))
    }

    /// Starts the timers of new calls and ends leases. Returns whether the requests may have changed.
    pub(crate) fn advance(&mut self, now: Instant) -> bool {
        let mut has_changed = false;
        self.by_name.retain(|_, client| {
            if std::mem::take(&mut client.has_just_called) {
                (client.answer, client.lease) =
                    (Timer::at(now + LONGEST_WAIT), Timer::at(now + LEASE));
                has_changed = true;
            }
            let has_expired = client.lease.fires(now);
            has_changed |= has_expired;
            !has_expired
        });
        has_changed
    }

    /// Gives an interface to each request that has none, if its peer is on a link of ours.
    pub(crate) fn find_interfaces(&mut self, interfaces: &Interfaces) {
        let mut earlier = std::mem::take(&mut self.interfaces);
        for Request { peer, .. } in self.by_name.values_mut().flat_map(|one| &mut one.requests) {
            let now = interfaces.on_link(peer.address).map(str::to_owned);
            if let Some(name) = now.or_else(|| earlier.remove(&peer.address)) {
                self.interfaces.insert(peer.address, name);
            }
            if peer.interface.is_none() {
                peer.interface = self.interfaces.get(&peer.address).cloned();
            }
        }
    }

    /// Answers the calls that know an older generation or have waited long enough.
    pub(crate) fn answer(
        &mut self,
        generation: u32,
        sessions: &BTreeMap<Peer, Session>,
        now: Instant,
    ) {
        for client in self.by_name.values_mut() {
            let has_waited = client.answer.fires(now);
            let Some((_, reply)) = client.call.take_if(|call| has_waited || call.0 != generation)
            else {
                continue;
            };
            let own = client.requests.iter().filter_map(|request| sessions.get(&request.key()));
            let (states, failures) =
                own.map(|one| (one.client_state() as u32, one.failures)).unzip();
            drop(reply.send(PollResults { generation, states, failures }));
        }
    }

    pub(crate) fn next_timer(&self) -> Timer {
        Timer::earliest(self.by_name.values().flat_map(|client| [client.answer, client.lease]))
    }
}

fn requests(args: &PollArgs<'_>) -> Result<Vec<Request>, Error> {
    let count = args.peers.len();
    let lengths =
        [args.interfaces.len(), args.locals.len(), args.intervals.len(), args.multipliers.len()];
    if lengths != [count; 4] || count > MAX_SESSIONS_PER_CLIENT {
        let message = format!("the lists must have one length, of up to {MAX_SESSIONS_PER_CLIENT}");
        return Err(Error::bad_args(message));
    }

    let given = |text: &&str| !text.is_empty();
    let rows =
        izip!(&args.peers, &args.interfaces, &args.locals, &args.intervals, &args.multipliers);
    rows.map(|(address, &interface, &local, &interval, &multiplier)| {
        let peer = Peer {
            address: address.parse().map_err(Error::bad_args)?,
            interface: Some(interface).filter(given).map(str::to_owned),
            local: Some(local)
                .filter(given)
                .map(str::parse)
                .transpose()
                .map_err(Error::bad_args)?,
        };
        let interval = Duration::from_millis(interval.into()).max(SHORTEST_INTERVAL);
        let multiplier = multiplier.max(1).try_into().map_err(Error::bad_args)?;
        Ok(Request { peer, timers: Timers { interval, multiplier } })
    })
    .collect()
}

impl Handler for Bfd {
    fn poll(&mut self, args: PollArgs<'_>) -> Reply<PollResults> {
        let (requests, clients) = (requests(&args)?, &mut self.clients.by_name);
        if clients.len() >= MAX_CLIENTS && !clients.contains_key(args.client) {
            Err(Error::failed(format_args!("there are {MAX_CLIENTS} clients already")))?;
        }
        let (reply, answer) = oneshot::channel();
        let call = Some((args.known_generation, reply));
        let client = Client { requests, call, has_just_called: true, ..Client::default() };
        clients.insert(args.client.to_owned(), client);
        xrl::later(async {
            answer.await.map_err(|_| Error::failed("a newer call has replaced this one"))
        })
    }
}
