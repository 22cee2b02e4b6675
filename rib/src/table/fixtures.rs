//! What the tests of a table's parts start from.

use xrl_interfaces::Ipv4;
use xrl_interfaces::mirror::{Address, Interface, Tree, Vif};

use super::resolver::Resolver;
use super::selector::Candidate;
use super::store::RouteStore;
use crate::links::Links;
use crate::route::{Distance, Metric, Origin, ProtocolRoute, Scope, Tag, Target};

/// Interface `eth<n>` has 10.0.<n>.1/24.
pub(super) fn links(up: [bool; 2]) -> Links<Ipv4> {
    let interface = |number: u8| {
        let address = Address { enabled: true, prefix_len: 24, ..Address::default() };
        let vif = Vif {
            enabled: true,
            addresses: [([10, 0, number, 1].into(), address)].into(),
            ..Vif::default()
        };
        let name = format!("eth{number}");
        (
            name.clone(),
            Interface {
                enabled: up[usize::from(number)],
                vifs: [(name, vif)].into(),
                ..Interface::default()
            },
        )
    };
    Links::new([&Tree::from([interface(0), interface(1)])])
}

pub(super) fn via(gateway: &str) -> ProtocolRoute<Ipv4> {
    ProtocolRoute::single(Target::Gateway(gateway.parse().unwrap()), Metric(0))
}

/// Static routes for these networks, all through the neighbour 10.0.0.2.
pub(super) fn store_with(networks: &[&str]) -> (Resolver<Ipv4>, RouteStore<Ipv4>) {
    let (mut resolver, mut routes) = (Resolver::default(), RouteStore::default());
    resolver.set_links(links([true; 2]));
    let origins = &mut routes.selector.origins;
    let (protocol, scope) = ("static".to_owned(), Scope::Interior);
    origins.add(Origin { protocol, scope, distance: Distance(1), owner: None }).unwrap();
    let origin = origins.writable("static").unwrap();

    for net in networks {
        let (group, new_resolution) = resolver.acquire(&routes, &via("10.0.0.2").hops);
        if let Some(resolution) = new_resolution {
            routes.selector.add_group(group, resolution);
        }
        let candidate = Candidate { origin, group, metric: Metric(0), tag: Tag(0), stale: false };
        routes.replace(net.parse().unwrap(), origin, Some(candidate), |_, _| {});
    }
    (resolver, routes)
}
