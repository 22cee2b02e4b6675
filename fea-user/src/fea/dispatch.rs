//! Giving each XRL call to the handler of its interface.

use xrl::{Call, Error, ErrorCode};
use xrl_interfaces as xif;

use super::Fea;
use crate::audit::flow::Surroundings;
use crate::fib::InterfaceState;
use crate::handlers::capture::Capturing;
use crate::handlers::filters::InspectFilters;
use crate::handlers::fti::Fti;
use crate::handlers::ifmgr::Ifmgr;
use crate::handlers::inspect::Inspect;
use crate::handlers::kernel_routes::KernelRoutes;
use crate::handlers::links::LinkHandler;
use crate::handlers::routes::RouteInput;
use crate::handlers::sflow::Sflow;
use crate::handlers::status::Status;
use crate::rib::fib_clients::Registration;

/// Defines `dispatch`, which builds the handler that is given for a call's interface.
macro_rules! handlers {
    (|$fea:ident| $($($interface:ident)|+ => $handler:expr,)*) => {
        fn dispatch($fea: &mut Fea, methods: &[&str], call: Call<'_>) {
            $($(if methods.first() == xif::$interface::METHODS.first() {
                return xif::$interface::dispatch($handler, call);
            })+)*
            call.refuse(&Error::new(ErrorCode::NoSuchMethod, ""));
        }

        #[cfg(test)]
        const HANDLED: &[&[&str]] = &[$($(xif::$interface::METHODS),+),*];
    };
}

handlers! { |fea|
    fea_routes_v0_1 | redist_transaction4_v0_1 | redist_transaction6_v0_1 => &mut RouteInput {
        fib: &mut fea.fib,
        transactions: &mut fea.route_transactions,
        interfaces: InterfaceState { config: fea.interfaces.config(), links: fea.cache.links() },
        settings: &fea.settings,
        phase: &mut fea.phase,
    },
    raw_link_v0_1 | raw_packet4_v0_1 | raw_packet6_v0_1 | socket4_v0_1 | socket6_v0_1 => &mut fea.io,
    xdp_v0_1 | fea_health_v0_1 | metrics_source_v0_1 => &mut Status {
        kernel_backlog: fea.kernel_backlog(),
        filters_are_busy: fea.filters.is_busy(),
        requested: &mut fea.settings.xdp,
        dataplane: &mut fea.dataplane,
        comparison: &mut fea.comparison,
        fib: &fea.fib,
        links: fea.cache.links(),
        sampling: &fea.sampling,
        interfaces: &fea.interfaces,
        worker: &fea.auditor.worker,
        kernel_install_times: &fea.writer.install_times,
        has_started: fea.phase.has_started(),
    },
    capture_v0_1 => &mut Capturing {
        router: &fea.router,
        sampling: &mut fea.sampling,
        dataplane: &mut fea.dataplane,
        links: fea.cache.links(),
    },
    sflow_v0_1 => &mut Sflow {
        sampling: &mut fea.sampling,
        dataplane: &mut fea.dataplane,
        interfaces: &fea.interfaces,
        links: fea.cache.links(),
    },
    virtual_router_v0_1 => &mut fea.virtual_routers,
    ifmgr_v0_1 => &mut fea.ifmgr(),
    fea_links_v0_1 => &mut LinkHandler {
        interfaces: &mut fea.interfaces,
        links: fea.cache.links(),
        fast_path: fea.dataplane.fast_path(),
        worker: &fea.auditor.worker,
    },
    ifmgr_replicator_v0_1 => &mut fea.interfaces,
    fti_v0_2 => &mut Fti {
        fib: &fea.fib,
        settings: &mut fea.settings,
        forwarding: &mut fea.forwarding,
    },
    kernel_routes_v0_1 => &mut KernelRoutes {
        requested: &mut fea.settings.learning,
        fib: &mut fea.fib,
        reader: &mut fea.reader,
    },
    fea_inspect_v0_1 => &mut Inspect {
        auditor: &mut fea.auditor,
        fib: &fea.fib,
        dataplane: &fea.dataplane,
        cache: &fea.cache,
    },
    fea_filters_v0_1 => &mut InspectFilters {
        filters: &fea.filters,
        surroundings: Surroundings { dataplane: &fea.dataplane, fib: &fea.fib, cache: &fea.cache },
    },
    fea_fib_v0_1 => &mut Registration { clients: &mut fea.fib_clients, fib: &mut fea.fib },
    fea_firewall_v0_1 => &mut fea.firewall,
    fea_control_v0_1 | fea_firewall_control_v0_1 | startup_v0_1 => fea,
}

/// The interfaces by which the router manager configures the FEA.
const CONFIGURING: [&[&str]; 6] = [
    xif::ifmgr_v0_1::METHODS,
    xif::fea_links_v0_1::METHODS,
    xif::fti_v0_2::METHODS,
    xif::xdp_v0_1::METHODS,
    xif::fea_control_v0_1::METHODS,
    xif::fea_firewall_v0_1::METHODS,
];

impl Fea {
    pub(crate) fn serve(&mut self, call: Call<'_>) {
        let spec = xif::targets::fea::SPEC;
        let methods = spec.interfaces[call.interface];

        let is_configuring =
            || CONFIGURING.iter().any(|interface| interface.first() == methods.first());
        if is_configuring() && !spec.public[call.interface].contains(&methods[call.method]) {
            self.phase.expect_settings();
            if methods.first() == xif::fti_v0_2::METHODS.first() {
                // The pins follow the settings for retention at once.
                self.dataplane.request_update();
            }
        }
        dispatch(self, methods, call);
    }

    pub(super) fn ifmgr(&mut self) -> Ifmgr<'_> {
        Ifmgr {
            interfaces: &mut self.interfaces,
            dataplane: Some(&mut self.dataplane),
            cache: &self.cache,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_interface_of_the_target_has_a_handler() {
        for methods in xif::targets::fea::SPEC.interfaces {
            assert!(HANDLED.contains(methods), "{methods:?}");
        }
    }
}
