//! `rib_redist/0.1`.

use xrl::{Error, Reply};
use xrl_interfaces::rib_redist_v0_1 as redist;

use super::Service;
use crate::table::ProtocolFilter;

/// Names in each list of a filter. Every route is compared with them.
const MAX_FILTER_NAMES: usize = 255;

impl redist::Handler for Service {
    fn subscribe(&mut self, args: redist::SubscribeArgs<'_>) -> Reply<()> {
        if args.only.len().max(args.except.len()) > MAX_FILTER_NAMES {
            Err(Error::bad_args(format_args!(
                "a list takes {MAX_FILTER_NAMES} protocols at most"
            )))?;
        }
        let owned = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        let filter = ProtocolFilter { only: owned(&args.only), except: owned(&args.except) };

        drop(self.router.watch(args.target));
        if args.ipv4 {
            self.v4.unicast.redistribute(args.target, filter.clone())?;
        }
        if args.ipv6 {
            self.v6.unicast.redistribute(args.target, filter)?;
        }
        Ok(())
    }

    fn unsubscribe(&mut self, target: &str, ipv4: bool, ipv6: bool) -> Reply<()> {
        if ipv4 {
            self.v4.unicast.stop_redistributing(target);
        }
        if ipv6 {
            self.v6.unicast.stop_redistributing(target);
        }
        Ok(())
    }
}
