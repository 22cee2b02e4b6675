//! The session with one cache, and the records that it has given us (RFC 8210, section 8).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use kit::Timer;
use kit::stream::{StreamCommand, StreamEvent};
use policy_eval::{Roa, RoaTable};
use serde::Serialize;

use super::pdu::{Intervals, Pdu, query};

const HIGHEST_VERSION: u8 = 1;
const UNSUPPORTED_VERSION: u16 = 4;
/// The most records of one cache, and the most changes in one answer.
const MAX_RECORDS: usize = 5_000_000;
/// How long a cache may be silent while we wait for its connection or its answer.
const PATIENCE: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum State {
    Idle,
    Connecting,
    /// A query has yet to be answered in full.
    Synchronising,
    Established,
}

pub(super) struct Cache {
    server: SocketAddr,
    pub state: State,
    pub records: HashSet<Roa>,
    /// The session and the serial number that the records are of.
    pub serial: Option<(u16, u32)>,
    pub last_error: Option<String>,
    pub expiry: Timer,
    pub commands: Vec<StreamCommand>,
    version: u8,
    intervals: Intervals,
    failures: u32,
    input: Vec<u8>,
    /// The answer so far. None of it counts before its end, since a part would make routes invalid.
    changes: Vec<(Roa, bool)>,
    /// A Serial Notify has arrived during the answer.
    is_outdated: bool,
    /// This ends the present state.
    pub timer: Timer,
}

impl Cache {
    pub(super) fn new(server: SocketAddr, now: Instant) -> Self {
        let (
            records,
            serial,
            last_error,
            expiry,
            commands,
            intervals,
            failures,
            input,
            changes,
            is_outdated,
        ) = Default::default();
        let (state, version, timer) = (State::Idle, HIGHEST_VERSION, Timer::at(now));
        Self {
            server,
            state,
            records,
            serial,
            last_error,
            expiry,
            commands,
            version,
            intervals,
            failures,
            input,
            changes,
            is_outdated,
            timer,
        }
    }

    /// Takes the cache's records out of the table.
    pub(super) fn forget(&mut self, table: &RoaTable) {
        self.serial = None;
        for roa in std::mem::take(&mut self.records) {
            table.remove(roa);
        }
    }

    fn fail(&mut self, reason: String, now: Instant) {
        if self.last_error.as_ref() != Some(&reason) {
            tracing::warn!(cache = %self.server, "the RPKI session is down: {reason}");
        }
        let delay = Duration::from_secs(1 << self.failures.min(5)).min(self.intervals.retry);
        (self.state, self.timer, self.last_error) =
            (State::Idle, Timer::at(now + delay), Some(reason));
        (self.failures, self.input, self.changes) =
            (self.failures.saturating_add(1), Vec::new(), Vec::new());
        self.commands.push(StreamCommand::Close);
    }

    fn ask(&mut self, now: Instant) {
        (self.state, self.timer, self.is_outdated) =
            (State::Synchronising, Timer::at(now + PATIENCE), false);
        self.changes.clear();
        self.commands.push(StreamCommand::Send(query(self.version, self.serial)));
    }

    pub(super) fn advance(&mut self, table: &RoaTable, now: Instant) {
        if self.expiry.fires(now) {
            self.forget(table);
            self.fail("its data has expired".to_owned(), now);
        }
        match self.state {
            _ if !self.timer.fires(now) => {}
            State::Idle => {
                (self.state, self.timer) = (State::Connecting, Timer::at(now + PATIENCE));
                self.commands.push(StreamCommand::Connect);
            }
            State::Connecting | State::Synchronising => {
                self.fail("it does not answer".to_owned(), now);
            }
            State::Established => self.ask(now),
        }
    }

    pub(super) fn handle(&mut self, event: StreamEvent, table: &RoaTable, now: Instant) {
        match (event, self.state) {
            (StreamEvent::Connected, State::Connecting) => self.ask(now),
            (StreamEvent::Closed(reason), state) if state != State::Idle => {
                // A cache that has restarted may hang up on a query about its old session.
                self.serial.take_if(|_| state == State::Synchronising);
                self.fail(reason, now);
            }
            (StreamEvent::Received(bytes), State::Synchronising | State::Established) => {
                if let Err(reason) = self.receive(&bytes, table, now) {
                    self.serial = None;
                    self.fail(reason, now);
                }
            }
            _ => {}
        }
    }

    fn receive(&mut self, bytes: &[u8], table: &RoaTable, now: Instant) -> Result<(), String> {
        let input = [&std::mem::take(&mut self.input), bytes].concat();
        let mut rest = &input[..];
        while let Some((version, pdu)) = Pdu::take(&mut rest).map_err(|error| error.message)? {
            self.version = self.version.min(version);
            self.follow(&pdu, table, now)?;
        }
        self.input = rest.to_vec();
        Ok(())
    }

    fn follow(&mut self, pdu: &Pdu, table: &RoaTable, now: Instant) -> Result<(), String> {
        let is_other = |session| self.serial.is_some_and(|(ours, _)| ours != session);
        match (pdu, self.state) {
            (&Pdu::ErrorReport { code }, _) => {
                if code == UNSUPPORTED_VERSION {
                    self.version = HIGHEST_VERSION - self.version;
                }
                return Err(format!("it reports error {code}"));
            }
            (Pdu::SerialNotify, State::Established) => self.ask(now),
            (Pdu::SerialNotify, _) => self.is_outdated = true,
            (_, State::Established) => {
                return Err("it has sent data that was not asked for".to_owned());
            }
            (&(Pdu::CacheResponse { session } | Pdu::EndOfData { session, .. }), _)
                if is_other(session) =>
            {
                return Err("its session has changed".to_owned());
            }
            (Pdu::CacheResponse { .. } | Pdu::RouterKey, _) => {}
            (Pdu::CacheReset, _) if self.serial.take().is_some() => self.ask(now),
            (Pdu::CacheReset, _) => return Err("it refuses a Reset Query".to_owned()),
            (&Pdu::Prefix { roa, is_announced }, _) => {
                self.changes.push((roa, is_announced));
                self.timer = Timer::at(now + PATIENCE);
                if self.changes.len().max(self.records.len()) > MAX_RECORDS {
                    return Err(format!("it has more than {MAX_RECORDS} records"));
                }
            }
            (&Pdu::EndOfData { session, serial, intervals }, _) => {
                self.apply(table);
                (self.state, self.serial, self.intervals, self.failures) =
                    (State::Established, Some((session, serial)), intervals, 0);
                (self.expiry, self.last_error) = (Timer::at(now + intervals.expire), None);
                self.timer =
                    Timer::at(if self.is_outdated { now } else { now + intervals.refresh });
            }
        }
        Ok(())
    }

    /// Puts a whole answer into the table. One to a Reset Query replaces all that we had.
    fn apply(&mut self, table: &RoaTable) {
        let mut replaced = if self.serial.is_none() {
            std::mem::take(&mut self.records)
        } else {
            HashSet::default()
        };
        for (roa, is_announced) in std::mem::take(&mut self.changes) {
            if is_announced && self.records.insert(roa) && !replaced.remove(&roa) {
                table.add(roa);
            } else if !is_announced && self.records.remove(&roa) {
                table.remove(roa);
            }
        }
        for roa in replaced {
            table.remove(roa);
        }
    }
}

#[cfg(test)]
mod tests {
    use policy_eval::{AsNumber, Validity};

    use super::*;

    #[test]
    fn records_count_from_the_end_of_an_answer_until_they_expire() {
        let (table, start) = (RoaTable::default(), Instant::now());
        let mut cache = Cache::new(([192, 0, 2, 9], 323).into(), start);
        let validity = || table.validate("10.0.0.0/8".parse().unwrap(), &[AsNumber(7)]);
        cache.advance(&table, start);
        cache.handle(StreamEvent::Connected, &table, start);

        let response = [0, 3, 0, 1, 0, 0, 0, 8];
        let prefix = [0, 4, 0, 0, 0, 0, 0, 20, 1, 8, 8, 0, 10, 0, 0, 0, 0, 0, 0, 7];
        let end = [0, 7, 0, 1, 0, 0, 0, 12, 0, 0, 0, 5];
        for byte in [&response[..], &prefix, &end].concat() {
            assert_eq!(validity(), Validity::NotFound);
            cache.handle(StreamEvent::Received(vec![byte]), &table, start);
        }
        cache.handle(StreamEvent::Closed("lost".into()), &table, start);
        let later = [119, 120].map(|minutes| {
            cache.advance(&table, start + Duration::from_mins(minutes));
            validity()
        });
        assert_eq!(later, [Validity::Valid, Validity::NotFound]);
    }
}
