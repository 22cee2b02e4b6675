//! Open transactions, of which a caller that has gone away can leave only so many.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use xrl::Error;

const MAX_OPEN: usize = 64;
/// How long a transaction may go unused.
const PATIENCE: Duration = Duration::from_mins(1);

pub(crate) struct Transactions<T> {
    open: BTreeMap<u32, (T, Option<Instant>)>,
    last_id: u32,
}

impl<T> Default for Transactions<T> {
    fn default() -> Self {
        Self { open: BTreeMap::new(), last_id: 0 }
    }
}

fn unknown(id: u32) -> Error {
    Error::failed(format_args!("transaction {id} is not open"))
}

impl<T> Transactions<T> {
    pub(crate) fn start(&mut self, content: T) -> Result<u32, Error> {
        if self.open.len() >= MAX_OPEN {
            return Err(Error::failed(format_args!("{MAX_OPEN} transactions are open already")));
        }
        self.last_id = self.last_id.wrapping_add(1);
        self.open.insert(self.last_id, (content, None));
        Ok(self.last_id)
    }

    pub(crate) fn get(&mut self, id: u32) -> Result<&mut T, Error> {
        let (content, idle_since) = self.open.get_mut(&id).ok_or_else(|| unknown(id))?;
        *idle_since = None;
        Ok(content)
    }

    pub(crate) fn close(&mut self, id: u32) -> Result<T, Error> {
        self.open.remove(&id).map(|(content, _)| content).ok_or_else(|| unknown(id))
    }

    /// To be called now and then.
    pub(crate) fn expire(&mut self) {
        let now = Instant::now();
        self.open.retain(|_, (_, idle_since)| now - *idle_since.get_or_insert(now) < PATIENCE);
    }
}
