//! What a port sends: requests, regular and triggered updates, and answers (RFC 2453, section 3.10).

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use kit::packet::Packet;
use kit::{Context, Timer};
use rand::RngExt;
use rand::rngs::StdRng;

use crate::authentication;
use crate::config::Horizon;
use crate::packet::{Command, ENTRY_LENGTH, Entry, Format, HEADER_LENGTH, INFINITY, Message};
use crate::port::{Port, all_routers};
use crate::table::{Announcement, Table};

/// The longest RIP message for IPv4.
const MAX_IPV4_MESSAGE: usize = 512;
const IPV6_AND_UDP_HEADERS: usize = 48;
const MIN_IPV6_MTU: usize = 1280;
/// The requests for the whole table that may wait for their answers.
const MAX_DUMPS: usize = 8;

/// The whole table on its way to one destination.
struct Dump {
    to: SocketAddr,
    sent_up_to: Option<IpNet>,
}

#[derive(Default)]
pub(crate) struct Output {
    /// The changes that wait for the next triggered update.
    changed: BTreeSet<IpNet>,
    /// What is left of the triggered update that is being sent.
    triggered: BTreeSet<IpNet>,
    dumps: VecDeque<Dump>,
    request: Timer,
    update: Timer,
    /// No triggered update begins while this runs.
    triggered_hold: Timer,
    /// No response is sent while this runs.
    pacing: Timer,
}

impl Output {
    pub(crate) fn new(now: Instant) -> Self {
        Self { request: Timer::at(now), update: Timer::at(now), ..Self::default() }
    }

    pub(crate) fn next_timer(&self) -> Timer {
        Timer::earliest([self.request, self.update, self.triggered_hold, self.pacing])
    }

    /// Asks for the neighbours' tables and sends ours, as when the port came up.
    pub(crate) fn restart(&mut self, now: Instant) {
        (self.request, self.update) = (Timer::at(now), Timer::at(now));
    }

    fn begin_dump(&mut self, to: SocketAddr) {
        if self.dumps.len() < MAX_DUMPS && self.dumps.iter().all(|dump| dump.to != to) {
            self.dumps.push_back(Dump { to, sent_up_to: None });
        }
    }
}

fn jittered(interval: Duration, per_cent: u8, random: &mut StdRng) -> Duration {
    let spread = f64::from(per_cent.min(100)) / 100.0;
    interval.mul_f64(1.0 + random.random_range(-spread..=spread))
}

impl Port {
    fn neighbours_address(&self) -> SocketAddr {
        let group = all_routers(self.version());
        match self.format() {
            Format::Version1(subnet) => (subnet.broadcast(), group.port()).into(),
            Format::Version2 | Format::Ripng => group,
        }
    }

    fn entries_per_packet(&self, cx: &Context) -> usize {
        let room = match self.format() {
            Format::Ripng => self.mtu.max(MIN_IPV6_MTU) - IPV6_AND_UDP_HEADERS,
            _ => {
                MAX_IPV4_MESSAGE
                    - authentication::overhead(&self.config.authentication, cx.wall_clock)
            }
        };
        (room - HEADER_LENGTH) / ENTRY_LENGTH
    }

    fn send(&mut self, message: &Message, to: SocketAddr, cx: &mut Context) {
        match message.command {
            Command::Request => self.counters.requests_sent += 1,
            Command::Response if message.entries.is_empty() => return,
            Command::Response => self.counters.responses_sent += 1,
        }
        let bytes = authentication::add(
            message.encode(self.format()),
            &self.config.authentication,
            cx.wall_clock,
        );
        cx.send(Packet {
            local: Some(self.address.addr()),
            ..Packet::new(self.socket(), to, bytes)
        });
    }

    /// How an announcement goes out on this port, if it does.
    fn entry(&self, network: IpNet, announcement: &Announcement) -> Option<Entry> {
        let is_allowed = self.config.advertise_default_route || network.prefix_len() > 0;
        let metric = match self.config.horizon {
            _ if !is_allowed || !self.format().can_carry(network) => return None,
            _ if !announcement.learned_on.contains(&self.id) => announcement.metric,
            Horizon::None => announcement.metric,
            Horizon::Split => return None,
            Horizon::PoisonedReverse => INFINITY,
        };
        Some(Entry { network, next_hop: None, metric, tag: announcement.tag })
    }

    /// Answers a request. Split horizon does not apply to one that names its prefixes.
    pub(crate) fn answer(
        &mut self,
        mut entries: Vec<Entry>,
        to: SocketAddr,
        table: &Table,
        cx: &mut Context,
    ) {
        if entries.is_empty() {
            return self.output.begin_dump(to);
        }
        entries.truncate(self.entries_per_packet(cx));
        for entry in &mut entries {
            let known = table.announced(entry.network);
            (entry.metric, entry.tag) =
                known.map_or((INFINITY, 0), |known| (known.metric, known.tag));
        }
        self.send(&Message::new(Command::Response, entries), to, cx);
    }

    /// Runs the port's timers, and sends what its pacing allows.
    pub(crate) fn transmit(&mut self, table: &Table, random: &mut StdRng, cx: &mut Context) {
        if self.config.passive {
            self.output.request.stop();
            self.output.update.stop();
            self.output.triggered_hold.stop();
        } else {
            self.run_timers(table, random, cx);
        }

        self.output.pacing.fires(cx.now);
        if !self.output.pacing.is_running()
            && let Some((entries, to)) = self.next_response(table, cx)
        {
            self.send(&Message::new(Command::Response, entries), to, cx);
            self.output.pacing = Timer::at(cx.now + self.config.interpacket_delay);
        }
    }

    fn run_timers(&mut self, table: &Table, random: &mut StdRng, cx: &mut Context) {
        let (now, everyone) = (cx.now, self.neighbours_address());
        if self.output.request.fires(now) {
            self.forget_silent_neighbours(now);
            if self.neighbours.is_empty() {
                self.send(&Message::new(Command::Request, Vec::new()), everyone, cx);
            }
            if !self.config.request_interval.is_zero() {
                self.output.request = Timer::at(now + self.config.request_interval);
            }
        }

        let (output, config) = (&mut self.output, &self.config);
        if output.update.fires(now) {
            output.update =
                Timer::at(now + jittered(config.update_interval, config.update_jitter, random));
            // Requests must not keep the regular update out of the queue.
            if output.dumps.iter().all(|dump| dump.to != everyone) {
                output.dumps.push_front(Dump { to: everyone, sent_up_to: None });
            }
        }
        output.changed.extend(&table.triggered);
        output.triggered_hold.fires(now);
        if !output.triggered_hold.is_running() && !output.changed.is_empty() {
            output.triggered.append(&mut output.changed);
            output.triggered_hold =
                Timer::at(now + jittered(config.triggered_delay, config.triggered_jitter, random));
        }
    }

    /// The next packet's entries and destination. A triggered update goes before any whole table.
    fn next_response(&mut self, table: &Table, cx: &Context) -> Option<(Vec<Entry>, SocketAddr)> {
        let (room, mut entries) = (self.entries_per_packet(cx), Vec::new());
        while entries.len() < room
            && let Some(network) = self.output.triggered.pop_first()
        {
            entries.extend(table.announced(network).and_then(|known| self.entry(network, known)));
        }
        if !entries.is_empty() {
            return Some((entries, self.neighbours_address()));
        }

        let Dump { to, sent_up_to } = self.output.dumps.pop_front()?;
        let rest = table
            .announced_after(sent_up_to)
            .filter_map(|(network, known)| self.entry(network, known));
        entries.extend(rest.take(room));
        if entries.len() == room {
            self.output
                .dumps
                .push_back(Dump { to, sent_up_to: entries.last().map(|last| last.network) });
        }
        Some((entries, to))
    }

    /// Tells the neighbours at once that no route goes through us any more.
    pub(crate) fn withdraw_all(&mut self, table: &Table, cx: &mut Context) {
        if self.config.passive {
            return;
        }
        let announced =
            table.announced_after(None).filter_map(|(network, known)| self.entry(network, known));
        let entries: Vec<_> = announced.map(|entry| Entry { metric: INFINITY, ..entry }).collect();
        for entries in entries.chunks(self.entries_per_packet(cx)) {
            self.send(
                &Message::new(Command::Response, entries.to_vec()),
                self.neighbours_address(),
                cx,
            );
        }
    }
}
