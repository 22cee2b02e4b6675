//! `fea_fib_client/0.1`, `fib2mrib/0.1` and `startup/0.1`.

use std::net::IpAddr;

use ipnet::{Ipv4Net, Ipv6Net};
use kit::routes::NextHop;
use xrl::Reply;
use xrl_interfaces::{fea_fib_client_v0_1 as fib, fib2mrib_v0_1, startup_v0_1};

use crate::instance::{Fib2Mrib, FibRoute};

/// A route with neither a gateway nor an interface discards its traffic.
fn route(gateway: IpAddr, interface: &str, metric: u32) -> FibRoute {
    let next_hop = if interface.is_empty() {
        NextHop::via(gateway)
    } else {
        NextHop::on_link(gateway, interface)
    };
    FibRoute { next_hop, metric }
}

macro_rules! route_handlers {
    ($net:ty, $($set:ident($args:ident)),*; $delete:ident, $resolve:ident) => {
        $(fn $set(&mut self, args: fib::$args<'_>) -> Reply<()> {
            let route = route(args.nexthop.into(), args.ifname, args.metric);
            self.set_route(args.network.into(), Some(route));
            Ok(())
        })*

        fn $delete(&mut self, network: $net, _interface: &str, _vif: &str) -> Reply<()> {
            self.set_route(network.into(), None);
            Ok(())
        }

        /// We have not asked for these requests.
        fn $resolve(&mut self, _: $net) -> Reply<()> {
            Ok(())
        }
    };
}

impl fib::Handler for Fib2Mrib {
    route_handlers!(
        Ipv4Net, add_route4(AddRoute4Args), replace_route4(ReplaceRoute4Args);
        delete_route4, resolve_route4
    );
    route_handlers!(
        Ipv6Net, add_route6(AddRoute6Args), replace_route6(ReplaceRoute6Args);
        delete_route6, resolve_route6
    );
}

impl fib2mrib_v0_1::Handler for Fib2Mrib {
    fn enable_fib2mrib(&mut self, enable: bool) -> Reply<()> {
        self.disabled = !enable;
        self.resend_all();
        Ok(())
    }

    fn start_fib2mrib(&mut self) -> Reply<()> {
        (self.stopped, self.is_started) = (false, true);
        self.resend_all();
        Ok(())
    }

    fn stop_fib2mrib(&mut self) -> Reply<()> {
        self.stopped = true;
        self.resend_all();
        Ok(())
    }

    fn enable_log_trace_all(&mut self, enable: bool) -> Reply<()> {
        self.traced = enable;
        Ok(())
    }
}

impl startup_v0_1::Handler for Fib2Mrib {
    fn complete(&mut self) -> Reply<()> {
        self.is_started = true;
        Ok(())
    }
}
