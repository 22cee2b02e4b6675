//! `fea_inspect/0.1`: reading back what the kernel and the maps hold.

use std::net::IpAddr;

use xrl::{Error, Reply};
use xrl_interfaces::fea_inspect_v0_1 as inspect;

use crate::audit::check::{Auditor, ForwardingState};
use crate::audit::explain::explain;
use crate::cache::KernelCache;
use crate::dataplane::Dataplane;
use crate::fib::{Fib, Table};
use crate::kernel::route_read;
use crate::xdp::fast_path::InFastPath;

pub(crate) struct Inspect<'a> {
    pub auditor: &'a mut Auditor,
    pub fib: &'a Fib,
    pub dataplane: &'a Dataplane,
    pub cache: &'a KernelCache,
}

impl<'a> Inspect<'a> {
    fn state<F: InFastPath>(&self, table: &'a Table<F>) -> ForwardingState<'a, F> {
        ForwardingState {
            routes: table.routes(),
            fast_path: self.dataplane.fast_path(),
            cache: self.cache,
        }
    }
}

impl inspect::Handler for Inspect<'_> {
    fn explain(&mut self, address: &str) -> Reply<inspect::ExplainResults> {
        let addr: IpAddr = address
            .parse()
            .map_err(|_| Error::bad_args(format_args!("{address:.80} is not an IP address")))?;
        let in_maps = explain(addr, self.dataplane, self.fib, self.cache.links());
        let in_kernel = self.auditor.worker.run(move |socket| route_read::route_to(socket, addr));
        xrl::later(async move {
            let kernel = in_kernel.await.map_err(Error::failed)?;
            Ok(inspect::ExplainResults {
                kernel: kernel.unwrap_or_else(|error| format!("unknown: {error}")),
                ..in_maps
            })
        })
    }

    fn start_audit(&mut self, ipv4: bool) -> Reply<u32> {
        let (v4, v6) = (self.state(&self.fib.v4), self.state(&self.fib.v6));
        if ipv4 { self.auditor.begin(&v4) } else { self.auditor.begin(&v6) }
    }

    fn read_audit(&mut self, audit: u32) -> Reply<inspect::ReadAuditResults> {
        let (v4, v6) = (self.state(&self.fib.v4), self.state(&self.fib.v6));
        let page = self.auditor.page(audit, &v4).or_else(|| self.auditor.page(audit, &v6));
        Ok(page.ok_or_else(|| Error::failed("the check has ended, or another has begun"))?)
    }
}
