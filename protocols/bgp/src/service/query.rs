//! `bgp_query/0.1` and `bgp_control/0.1`.

use std::net::IpAddr;
use std::str::FromStr;
use std::time::Instant;

use serde_json::Value;
use xrl::{Error, Reply};
use xrl_interfaces::{bgp_control_v0_1 as control, bgp_query_v0_1 as query};

use super::Service;
use crate::speaker::{ClearMode, View};

pub(super) fn parse<T: FromStr>(text: &str) -> Result<T, Error> {
    text.parse().map_err(|_| Error::failed(format_args!("{text:.80?} is no address or prefix")))
}

impl Service {
    fn peer(&self, text: &str) -> Result<IpAddr, Error> {
        let known =
            Some(parse(text)?).filter(|peer| self.speaker.config().neighbours.contains_key(peer));
        known.ok_or_else(|| Error::failed(format_args!("there is no peer {text}")))
    }
}

impl query::Handler for Service {
    fn get_peers(&mut self) -> Reply<String> {
        Ok(self.speaker.report(Instant::now()).to_string())
    }

    fn list_routes(
        &mut self,
        view: &str,
        peer: &str,
        prefix: &str,
        after: &str,
    ) -> Reply<query::ListRoutesResults> {
        let view = match view {
            "all" => View::All,
            "received" => View::Received(self.peer(peer)?),
            "advertised" => View::Advertised(self.peer(peer)?),
            _ => Err(Error::bad_args("the view is all, received or advertised"))?,
        };
        let after = (!after.is_empty()).then(|| parse(after)).transpose()?;
        let (routes, resume) = self.speaker.list(view, parse(prefix)?, after);
        let resume = resume.map(|net| net.to_string()).unwrap_or_default();
        Ok(query::ListRoutesResults { resume, routes: Value::from(routes).to_string() })
    }
}

impl control::Handler for Service {
    fn clear(&mut self, peer: &str, how: &str) -> Reply<u32> {
        let mode = match how {
            "reset" => ClearMode::Reset,
            "in" => ClearMode::Inbound,
            "out" => ClearMode::Outbound,
            _ => Err(Error::bad_args("a peering is cleared by reset, in or out"))?,
        };
        let peers = match peer {
            "" => self.speaker.config().neighbours.keys().copied().collect(),
            _ => vec![self.peer(peer)?],
        };
        let now = Instant::now();
        Ok(peers.into_iter().map(|peer| u32::from(self.speaker.clear(peer, mode, now))).sum())
    }
}
