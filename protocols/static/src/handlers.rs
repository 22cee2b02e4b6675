//! The handlers of the target's interfaces.

use std::net::{Ipv4Addr, Ipv6Addr};

use xrl::{Error, Ipv4Net, Ipv6Net, Reply};
use xrl_interfaces::{Family, static_blackhole_v0_1 as blackhole, static_routes_v0_1 as xif};

use crate::Service;
use crate::routes::{Cast, Edit, Hop, Port, Role, Routes};

/// One call's change: to the unicast table, the multicast table, or both.
struct Request<F: Family> {
    casts: (bool, bool),
    net: F::Net,
    edit: Edit,
    hop: Hop<F>,
}

impl<F: Family> Request<F> {
    fn apply(self, routes: &mut Routes<F>, traced: bool) -> Reply<()> {
        let Self { casts: (unicast, multicast), net, edit, hop } = self;
        if !unicast && !multicast {
            Err(Error::failed("unicast or multicast must be true"))?;
        }
        if traced {
            tracing::info!(?edit, %net, ?hop, "a route changes");
        }
        for (cast, _) in
            [(Cast::Unicast, unicast), (Cast::Multicast, multicast)].into_iter().filter(|one| one.1)
        {
            routes
                .edit((cast, net), edit, &hop)
                .map_err(|cause| Error::failed(format_args!("{net}: {cause}")))?;
        }
        Ok(())
    }
}

fn port(interface: &str, vif: &str) -> Result<Box<Port>, Error> {
    if interface.is_empty() {
        return Err(Error::failed("an interface route needs the name of an interface"));
    }
    Ok(Box::new(Port { interface: interface.to_owned(), vif: vif.to_owned() }))
}

macro_rules! apply {
    ($self:ident.$routes:ident, $args:ident, $edit:ident $role:ident, $port:expr, $metric:expr) => {{
        let hop = Hop { role: Role::$role, gateway: $args.nexthop, port: $port, metric: $metric };
        let casts = ($args.unicast, $args.multicast);
        Request { casts, net: $args.network, edit: Edit::$edit, hop }
            .apply(&mut $self.$routes, $self.traced)
    }};
}

macro_rules! by_gateway {
    ($routes:ident: $($method:ident($args:ident): $edit:ident $role:ident,)*) => {$(
        fn $method(&mut self, args: xif::$args) -> Reply<()> {
            apply!(self.$routes, args, $edit $role, None, args.metric)
        }
    )*};
}

macro_rules! by_interface {
    ($routes:ident: $($method:ident($args:ident): $edit:ident $role:ident,)*) => {$(
        fn $method(&mut self, args: xif::$args<'_>) -> Reply<()> {
            apply!(self.$routes, args, $edit $role, Some(port(args.ifname, args.vifname)?), args.metric)
        }
    )*};
}

macro_rules! delete_by_gateway {
    ($routes:ident, $net:ty, $addr:ty: $($method:ident: $role:ident),*) => {$(
        fn $method(&mut self, unicast: bool, multicast: bool, net: $net, gateway: $addr) -> Reply<()> {
            let hop = Hop { role: Role::$role, gateway, port: None, metric: 0 };
            let request = Request { casts: (unicast, multicast), net, edit: Edit::Delete, hop };
            request.apply(&mut self.$routes, self.traced)
        }
    )*};
}

macro_rules! delete_by_interface {
    ($routes:ident: $($method:ident($args:ident): $role:ident,)*) => {$(
        fn $method(&mut self, args: xif::$args<'_>) -> Reply<()> {
            apply!(self.$routes, args, Delete $role, Some(port(args.ifname, args.vifname)?), 0)
        }
    )*};
}

impl Service {
    fn follow_switches(&mut self) {
        self.v4.withhold(self.disabled || self.stopped);
        self.v6.withhold(self.disabled || self.stopped);
    }
}

impl xif::Handler for Service {
    by_gateway! { v4:
        add_route4(AddRoute4Args): Add Main,
        replace_route4(ReplaceRoute4Args): Replace Main,
        add_backup_route4(AddBackupRoute4Args): Add Backup,
        replace_backup_route4(ReplaceBackupRoute4Args): Replace Backup,
    }
    by_interface! { v4:
        add_interface_route4(AddInterfaceRoute4Args): Add Main,
        replace_interface_route4(ReplaceInterfaceRoute4Args): Replace Main,
        add_backup_interface_route4(AddBackupInterfaceRoute4Args): Add Backup,
        replace_backup_interface_route4(ReplaceBackupInterfaceRoute4Args): Replace Backup,
    }
    delete_by_gateway!(v4, Ipv4Net, Ipv4Addr: delete_route4: Main, delete_backup_route4: Backup);
    delete_by_interface! { v4:
        delete_interface_route4(DeleteInterfaceRoute4Args): Main,
        delete_backup_interface_route4(DeleteBackupInterfaceRoute4Args): Backup,
    }

    by_gateway! { v6:
        add_route6(AddRoute6Args): Add Main,
        replace_route6(ReplaceRoute6Args): Replace Main,
        add_backup_route6(AddBackupRoute6Args): Add Backup,
        replace_backup_route6(ReplaceBackupRoute6Args): Replace Backup,
    }
    by_interface! { v6:
        add_interface_route6(AddInterfaceRoute6Args): Add Main,
        replace_interface_route6(ReplaceInterfaceRoute6Args): Replace Main,
        add_backup_interface_route6(AddBackupInterfaceRoute6Args): Add Backup,
        replace_backup_interface_route6(ReplaceBackupInterfaceRoute6Args): Replace Backup,
    }
    delete_by_gateway!(v6, Ipv6Net, Ipv6Addr: delete_route6: Main, delete_backup_route6: Backup);
    delete_by_interface! { v6:
        delete_interface_route6(DeleteInterfaceRoute6Args): Main,
        delete_backup_interface_route6(DeleteBackupInterfaceRoute6Args): Backup,
    }

    fn enable_static_routes(&mut self, enable: bool) -> Reply<()> {
        self.disabled = !enable;
        self.follow_switches();
        Ok(())
    }

    fn start_static_routes(&mut self) -> Reply<()> {
        self.stopped = false;
        self.follow_switches();
        Ok(())
    }

    fn stop_static_routes(&mut self) -> Reply<()> {
        self.stopped = true;
        self.follow_switches();
        Ok(())
    }

    fn enable_log_trace_all(&mut self, enable: bool) -> Reply<()> {
        self.traced = enable;
        Ok(())
    }
}

fn blackhole<F: Family>(net: F::Net, edit: Edit, metric: u32) -> Request<F> {
    let hop = Hop { role: Role::Blackhole, gateway: F::UNSPECIFIED, port: None, metric };
    Request { casts: (true, false), net, edit, hop }
}

impl blackhole::Handler for Service {
    fn set_route4(&mut self, net: Ipv4Net, metric: u32) -> Reply<()> {
        blackhole(net, Edit::AddOrReplace, metric).apply(&mut self.v4, self.traced)
    }

    fn set_route6(&mut self, net: Ipv6Net, metric: u32) -> Reply<()> {
        blackhole(net, Edit::AddOrReplace, metric).apply(&mut self.v6, self.traced)
    }

    fn delete_route4(&mut self, net: Ipv4Net) -> Reply<()> {
        blackhole(net, Edit::Delete, 0).apply(&mut self.v4, self.traced)
    }

    fn delete_route6(&mut self, net: Ipv6Net) -> Reply<()> {
        blackhole(net, Edit::Delete, 0).apply(&mut self.v6, self.traced)
    }
}

impl xrl_interfaces::startup_v0_1::Handler for Service {
    fn complete(&mut self) -> Reply<()> {
        self.configuration = crate::Configuration::Complete;
        Ok(())
    }
}

impl xrl_interfaces::route_failure_v0_1::Handler for Service {
    /// The routes stay on offer, since the configuration still asks for them.
    fn no_room(&mut self, networks: Vec<&str>, reason: &str) -> Reply<()> {
        if let Some((net, others)) = networks.split_first() {
            tracing::error!(
                ?net,
                others = others.len(),
                ?reason,
                "there is no room for a static route"
            );
        }
        Ok(())
    }
}
