//! The state machine of one virtual router (RFC 9568, section 6.4).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use kit::drops::{Drops, PacketError};
use kit::frame::VirtualRouter;
use kit::{Context, Interfaces, Timer};
use serde::Serialize;

use crate::config::{RouterConfig, RouterId};
use crate::frames;
use crate::packet::{Advertisement, Format};

/// The priority of the router whose own address is a virtual one.
const OWNER: u8 = 255;
const STEPPING_DOWN: u8 = 0;
/// The addresses are announced a second time after this, in case the first was lost.
const ANNOUNCEMENT_REPEAT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    Initialize,
    Backup,
    /// RFC 9568 calls this Active.
    Master,
}

pub(crate) struct Router {
    pub id: RouterId,
    pub config: RouterConfig,
    pub state: State,
    pub since: Instant,
    pub takeovers: u64,
    /// Why the router is in the Initialize state.
    pub fault: Option<String>,
    /// This is what is left after tracking.
    pub priority: u8,
    /// The address of the master, if that is known.
    pub master: Option<IpAddr>,
    pub drops: Drops,
    source: IpAddr,
    master_interval: Duration,
    /// Since when the master has had a lower priority than ours.
    outranks_since: Option<Instant>,
    master_down: Timer,
    advertisement: Timer,
    announcement: Timer,
}

impl Router {
    pub(crate) fn new(id: RouterId, config: RouterConfig, now: Instant) -> Self {
        let (
            takeovers,
            fault,
            master,
            drops,
            outranks_since,
            master_down,
            advertisement,
            announcement,
        ) = Default::default();
        Self {
            state: State::Initialize,
            since: now,
            takeovers,
            fault,
            priority: config.priority,
            master,
            drops,
            source: id.version.unspecified(),
            master_interval: config.interval,
            outranks_since,
            master_down,
            advertisement,
            announcement,
            id,
            config,
        }
    }

    /// Our address and priority, or why the router cannot run.
    fn assess(
        &self,
        routes: &BTreeMap<IpNet, bool>,
        interfaces: &Interfaces,
    ) -> Result<(IpAddr, u8), String> {
        let (RouterId { interface, version, .. }, config) = (&self.id, &self.config);
        if config.disable {
            return Err("it is disabled".to_owned());
        }
        let source =
            interfaces.source_address(interface, *version).filter(|_| interfaces.is_up(interface));
        let source = source.ok_or_else(|| format!("{interface} is down or has no address"))?;

        let down = config.track.interface.iter().filter(|(name, _)| !interfaces.is_up(name));
        let missing =
            config.track.route.iter().filter(|(network, _)| routes.get(network) != Some(&true));
        let losses = down.map(|(name, tracked)| (format!("{name} is down"), tracked));
        let losses = losses
            .chain(missing.map(|(network, tracked)| (format!("{network} has no route"), tracked)));
        let mut priority = config.priority;
        for (loss, tracked) in losses {
            priority = priority.saturating_sub(tracked.priority_cost.ok_or(loss)?).max(1);
        }

        let is_owner = interfaces
            .addresses(interface)
            .any(|own| config.addresses.iter().any(|one| one.addr() == own.addr()));
        Ok((source, if is_owner { OWNER } else { priority }))
    }

    /// Starts, stops or changes the priority, as the interfaces and the tracked routes demand.
    pub(crate) fn follow(&mut self, routes: &BTreeMap<IpNet, bool>, cx: &mut Context) {
        let (source, priority) = match self.assess(routes, &cx.interfaces) {
            Ok(found) => found,
            Err(fault) => return self.shut_down(fault, cx),
        };
        let has_changed = (source, priority) != (self.source, self.priority);
        (self.source, self.priority, self.fault) = (source, priority, None);
        match self.state {
            State::Initialize | State::Backup if priority == OWNER => self.become_master(cx.now),
            State::Initialize => self.become_backup(None, self.config.interval, cx.now),
            State::Master if has_changed => self.advertisement = Timer::at(cx.now),
            State::Master | State::Backup => {}
        }
    }

    pub(crate) fn reconfigure(&mut self, config: RouterConfig, now: Instant) {
        if self.state == State::Master && config != self.config {
            (self.advertisement, self.announcement) = (Timer::at(now), Timer::at(now));
        }
        self.config = config;
    }

    pub(crate) fn shut_down(&mut self, fault: String, cx: &mut Context) {
        if self.state == State::Master {
            self.advertise(STEPPING_DOWN, cx);
        }
        self.enter(State::Initialize, &fault, cx.now);
        (self.fault, self.master) = (Some(fault), None);
    }

    /// Changes the state, and stops the timers.
    fn enter(&mut self, state: State, reason: &str, now: Instant) {
        if std::mem::replace(&mut self.state, state) != state {
            let RouterId { interface, version, vrid } = &self.id;
            tracing::info!(
                interface,
                vrid,
                family = version.name(),
                "the state is now {state:?}: {reason}"
            );
            (self.since, self.outranks_since) = (now, None);
        }
        (self.master_down, self.advertisement, self.announcement) = Default::default();
    }

    fn skew_time(&self) -> Duration {
        let unit = if self.config.format == Format::Version2 {
            Duration::from_secs(1)
        } else {
            self.master_interval
        };
        unit * (256 - u32::from(self.priority)) / 256
    }

    fn become_backup(&mut self, master: Option<IpAddr>, interval: Duration, now: Instant) {
        self.enter(
            State::Backup,
            if master.is_some() {
                "another router has a higher priority"
            } else {
                "it has started"
            },
            now,
        );
        (self.master, self.master_interval) = (master, interval);
        self.master_down = Timer::at(now + 3 * interval + self.skew_time());
    }

    fn become_master(&mut self, now: Instant) {
        self.enter(State::Master, "no router with a higher priority is advertising", now);
        (self.master, self.takeovers) = (Some(self.source), self.takeovers + 1);
        (self.advertisement, self.announcement) = (Timer::at(now), Timer::at(now));
    }

    pub(crate) fn receive(
        &mut self,
        theirs: &Advertisement,
        from: IpAddr,
        now: Instant,
    ) -> Result<(), PacketError> {
        PacketError::expect_same("version", &theirs.format.number(), &self.config.format.number())?;
        if theirs.format == Format::Version2 {
            PacketError::expect_same(
                "interval",
                &theirs.interval.as_secs(),
                &self.config.interval.as_secs(),
            )?;
        }
        match self.state {
            State::Initialize => {}
            State::Backup if theirs.priority == STEPPING_DOWN => {
                self.master_down = Timer::at(now + self.skew_time());
            }
            State::Backup => {
                self.master = Some(from);
                self.outranks_since =
                    (theirs.priority < self.priority).then(|| self.outranks_since.unwrap_or(now));
                let preempts = self
                    .outranks_since
                    .zip(self.config.preempt_delay)
                    .is_some_and(|(since, delay)| now >= since + delay);
                if !preempts {
                    self.become_backup(Some(from), theirs.interval, now);
                }
            }
            State::Master if (theirs.priority, from) > (self.priority, self.source) => {
                self.become_backup(Some(from), theirs.interval, now);
            }
            // This corrects the other router, and the switches that have learned from it.
            State::Master => self.advertisement = Timer::at(now),
        }
        Ok(())
    }

    fn advertise(&self, priority: u8, cx: &mut Context) {
        let RouterConfig { format, interval, ref addresses, .. } = self.config;
        let addresses = addresses.iter().map(IpNet::addr).collect();
        let advertisement =
            Advertisement { format, vrid: self.id.vrid, priority, interval, addresses };
        if let Some(frame) = frames::advertisement(&self.id, self.source, &advertisement) {
            cx.send_frame(frame);
        }
    }

    pub(crate) fn take_over_if_due(&mut self, now: Instant) {
        if self.master_down.fires(now) {
            self.become_master(now);
        }
    }

    pub(crate) fn transmit(&mut self, cx: &mut Context) {
        if self.advertisement.fires(cx.now) {
            self.advertisement = Timer::at(cx.now + self.config.interval);
            self.advertise(self.priority, cx);
        }
        if self.announcement.fires(cx.now) {
            for frame in self
                .config
                .addresses
                .iter()
                .filter_map(|own| frames::announcement(&self.id, own.addr()))
            {
                cx.send_frame(frame);
            }
            if cx.now < self.since + ANNOUNCEMENT_REPEAT {
                self.announcement = Timer::at(self.since + ANNOUNCEMENT_REPEAT);
            }
        }
    }

    /// What the FEA is to hold while we are the master. An address has its prefix length only if
    /// the interface lacks its subnet, so that replies otherwise leave by the interface itself.
    pub(crate) fn held(&self, interfaces: &Interfaces) -> Option<VirtualRouter> {
        let narrowed = |&own: &IpNet| {
            let is_link_local =
                matches!(own.addr(), IpAddr::V6(address) if address.is_unicast_link_local());
            let is_covered =
                interfaces.addresses(&self.id.interface).any(|subnet| subnet.contains(&own.addr()));
            if is_covered && !is_link_local { own.addr().into() } else { own }
        };
        (self.state == State::Master).then(|| VirtualRouter {
            interface: self.id.interface.clone(),
            mac: self.id.mac(),
            addresses: self.config.addresses.iter().map(narrowed).collect(),
        })
    }

    pub(crate) fn next_timer(&self) -> Timer {
        Timer::earliest([self.master_down, self.advertisement, self.announcement])
    }
}
