//! The handlers of the target's interfaces.

use std::net::{Ipv4Addr, Ipv6Addr};

use kit::routes::{Safi, Vif};
use xrl::{Error, Ipv4Net, Ipv6Net, Reply};
use xrl_interfaces::{Family, static_blackhole_v0_1 as blackhole, static_routes_v0_1 as xif};

use crate::instance::StaticRoutes;
use crate::routes::{Edit, NextHop, Role, Routes};

/// One call's change: to the unicast table, the multicast table, or both.
struct Request<F: Family> {
    /// Whether the change is to the unicast table, and whether to the multicast table.
    tables: (bool, bool),
    net: F::Net,
    edit: Edit,
    hop: NextHop<F>,
}

impl<F: Family> Request<F> {
    fn apply(self, routes: &mut Routes<F>, traced: bool) -> Reply<()> {
        let Self { tables: (unicast, multicast), net, edit, hop } = self;
        if !unicast && !multicast {
            Err(Error::failed("unicast or multicast must be true"))?;
        }
        if traced {
            tracing::info!(?edit, %net, ?hop, "a route changes");
        }
        for (safi, _) in
            [(Safi::Unicast, unicast), (Safi::Multicast, multicast)].into_iter().filter(|one| one.1)
        {
            routes
                .edit((safi, net), edit, &hop)
                .map_err(|cause| Error::failed(format_args!("{net}: {cause}")))?;
        }
        Ok(())
    }
}

fn vif(interface: &str, vif: &str) -> Result<Box<Vif>, Error> {
    if interface.is_empty() {
        return Err(Error::failed("an interface route needs the name of an interface"));
    }
    Ok(Box::new(Vif { interface: interface.to_owned(), vif: vif.to_owned() }))
}

macro_rules! apply {
    ($self:ident.$routes:ident, $args:ident, $edit:ident $role:ident, $vif:expr, $metric:expr) => {{
        let hop = NextHop { role: Role::$role, gateway: $args.nexthop, vif: $vif, metric: $metric };
        let tables = ($args.unicast, $args.multicast);
        Request { tables, net: $args.network, edit: Edit::$edit, hop }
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
            apply!(self.$routes, args, $edit $role, Some(vif(args.ifname, args.vifname)?), args.metric)
        }
    )*};
}

macro_rules! delete_by_gateway {
    ($routes:ident, $net:ty, $addr:ty: $($method:ident: $role:ident),*) => {$(
        fn $method(&mut self, unicast: bool, multicast: bool, net: $net, gateway: $addr) -> Reply<()> {
            let hop = NextHop { role: Role::$role, gateway, vif: None, metric: 0 };
            let request = Request { tables: (unicast, multicast), net, edit: Edit::Delete, hop };
            request.apply(&mut self.$routes, self.traced)
        }
    )*};
}

macro_rules! delete_by_interface {
    ($routes:ident: $($method:ident($args:ident): $role:ident,)*) => {$(
        fn $method(&mut self, args: xif::$args<'_>) -> Reply<()> {
            apply!(self.$routes, args, Delete $role, Some(vif(args.ifname, args.vifname)?), 0)
        }
    )*};
}

impl StaticRoutes {
    fn update_withholding(&mut self) {
        self.v4.withhold(self.disabled || self.stopped);
        self.v6.withhold(self.disabled || self.stopped);
    }
}

impl xif::Handler for StaticRoutes {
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
        self.update_withholding();
        Ok(())
    }

    fn start_static_routes(&mut self) -> Reply<()> {
        self.stopped = false;
        self.update_withholding();
        Ok(())
    }

    fn stop_static_routes(&mut self) -> Reply<()> {
        self.stopped = true;
        self.update_withholding();
        Ok(())
    }

    fn enable_log_trace_all(&mut self, enable: bool) -> Reply<()> {
        self.traced = enable;
        Ok(())
    }
}

fn blackhole<F: Family>(net: F::Net, edit: Edit, metric: u32) -> Request<F> {
    let hop = NextHop { role: Role::Blackhole, gateway: F::UNSPECIFIED, vif: None, metric };
    Request { tables: (true, false), net, edit, hop }
}

impl blackhole::Handler for StaticRoutes {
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

impl xrl_interfaces::startup_v0_1::Handler for StaticRoutes {
    fn complete(&mut self) -> Reply<()> {
        self.is_started = true;
        Ok(())
    }
}

impl xrl_interfaces::static_policy_v0_1::Handler for StaticRoutes {
    fn set_import(&mut self, policies: &str) -> Reply<()> {
        policies.clone_into(&mut self.candidate_import);
        Ok(())
    }

    fn apply(&mut self) -> Reply<()> {
        self.commits.request()
    }
}

fn watched_address(text: &str) -> Result<std::net::IpAddr, xrl::Error> {
    text.parse()
        .map_err(|_| xrl::Error::failed(format_args!("bfd: {text:.60?} is not an IP address")))
}

impl xrl_interfaces::static_bfd_v0_1::Handler for StaticRoutes {
    fn set(&mut self, next_hop: &str, interval: u32, multiplier: u32) -> Reply<()> {
        self.candidate_bfd
            .insert(watched_address(next_hop)?, kit::bfd::Timers::new(interval, multiplier)?);
        Ok(())
    }

    fn delete(&mut self, next_hop: &str) -> Reply<()> {
        self.candidate_bfd.remove(&watched_address(next_hop)?);
        Ok(())
    }
}
