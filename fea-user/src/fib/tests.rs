//! What the table tells XDP and the kernel when other people's routes are about.

use netlink_packet_route::link::LinkFlags;

use super::next_hops::NextHops;
use super::*;
use crate::kernel::link::{Link, Links};
use crate::kernel::route::{KernelRoute, Priority, Protocol, RouteKind};
use crate::kernel::route_write::{Change, Operation};
use crate::kernel::{IfIndex, TableId};

const ETH0: IfIndex = IfIndex(2);

struct Bench {
    fib: Table<Ipv4>,
    config: Config,
    links: Links,
}

fn net(text: &str) -> xrl::Ipv4Net {
    text.parse().unwrap()
}

fn via(gateway: &str) -> NextHops {
    [NextHop { interface: "eth0".into(), gateway: gateway.parse().ok() }].into()
}

fn found(kind: RouteKind, priority: u32) -> KernelRoute {
    KernelRoute {
        table: TableId::MAIN,
        priority: Priority(priority),
        kind,
        broadcast: false,
        protocol: Protocol(4),
        digest: 0,
        link: Some(ETH0),
        gateway: None,
    }
}

impl Bench {
    fn new() -> Self {
        let mut links = Links::default();
        links.set_link(Link {
            index: ETH0,
            name: "eth0".into(),
            flags: LinkFlags::Up,
            ..Link::default()
        });
        Self { fib: Table::default(), config: Config::default(), links }
    }

    fn add(&mut self, prefix: &str, gateway: &str) {
        let next_hops = NextHopSet { hops: via(gateway), ..NextHopSet::default() };
        let interfaces = InterfaceState { config: &self.config, links: &self.links };
        let origin = Origin { protocol: "static", distance: 1 };
        let group =
            self.fib.group(GroupIdentity::Fixed(next_hops.clone()), origin, &next_hops, interfaces);
        self.fib.set(net(prefix), Some(Route { group, metric: 1 }));
    }

    /// Has the table doubt the routes on `eth0`, as it does when that link comes up.
    fn doubt_link(&mut self) {
        let interfaces = InterfaceState { config: &self.config, links: &self.links };
        let change = crate::cache::Change::LinkUp("eth0".into());
        self.fib.follow(&change, &KernelCache::default(), interfaces, &LearningFilter::default());
        self.fib.follow_interfaces(interfaces);
    }

    /// The hops that XDP sends to, of which there are none if the kernel forwards.
    fn verdict(&self, prefix: &str) -> Option<NextHops> {
        self.fib.routes().verdict(net(prefix), &self.links).map(|verdict| match verdict {
            Verdict::Forward(paths) => paths.hops.clone(),
            Verdict::Kernel => NextHops::new(),
            other => panic!("{other:?}"),
        })
    }

    fn writes(&mut self) -> Vec<&'static str> {
        let changes = self.fib.next_for_kernel(100);
        let name = |change: &Change| match change.operation {
            Operation::Add(_) => "add",
            Operation::Replace(_) => "replace",
            Operation::Delete => "delete",
        };
        changes.iter().map(name).collect()
    }
}

#[test]
fn changes_to_one_prefix_coalesce_into_one_write() {
    let mut bench = Bench::new();
    bench.add("192.0.2.0/24", "10.0.0.2");
    bench.add("192.0.2.0/24", "10.0.0.3");
    assert_eq!(bench.writes(), ["add"]);
    bench.fib.set(net("192.0.2.0/24"), None);
    bench.add("192.0.2.0/24", "10.0.0.4");
    assert_eq!(bench.writes(), ["replace"]);
    bench.fib.remove_where(|_| true);
    assert_eq!(bench.writes(), ["delete"]);
}

#[test]
fn a_route_in_our_place_is_never_overwritten_and_ours_follows_when_it_goes() {
    let mut bench = Bench::new();
    bench.fib.foreign_added(net("192.0.2.0/24"), found(RouteKind::Other, 0), false);
    bench.add("192.0.2.0/24", "10.0.0.2");
    assert_eq!((bench.writes(), bench.verdict("192.0.2.0/24")), (vec![], Some(NextHops::new())));
    bench.fib.foreign_deleted(net("192.0.2.0/24"), found(RouteKind::Other, 0));
    assert_eq!(
        (bench.writes(), bench.verdict("192.0.2.0/24")),
        (vec!["add"], Some(via("10.0.0.2")))
    );
}

#[test]
fn a_route_with_a_worse_metric_does_not_slow_ours() {
    let mut bench = Bench::new();
    bench.fib.foreign_added(net("0.0.0.0/0"), found(RouteKind::Other, 100), false);
    assert_eq!(bench.verdict("0.0.0.0/0"), Some(NextHops::new()));
    bench.add("0.0.0.0/0", "10.0.0.2");
    assert_eq!(bench.verdict("0.0.0.0/0"), Some(via("10.0.0.2")));
}

#[test]
fn xdp_does_not_follow_a_route_that_the_kernel_refused() {
    let mut bench = Bench::new();
    bench.add("192.0.2.0/24", "10.0.0.2");
    bench.writes();
    bench.fib.refused(net("192.0.2.0/24"));
    assert_eq!(bench.verdict("192.0.2.0/24"), Some(NextHops::new()));
    bench.fib.retry_refused();
    assert_eq!(bench.writes(), ["add"]);
}

#[test]
fn a_neighbour_has_an_entry_only_while_the_best_route_to_it_is_its_link() {
    let mut bench = Bench::new();
    bench.fib.foreign_added(net("10.0.0.0/24"), found(RouteKind::OnLink, 0), false);
    bench.fib.set_host((ETH0, "10.0.0.7".parse().unwrap()), true);
    assert_eq!(bench.verdict("10.0.0.7/32"), Some(via("10.0.0.7")));
    bench.fib.changes.for_xdp.clear();
    bench.add("10.0.0.0/25", "10.0.0.200");
    assert_eq!(bench.verdict("10.0.0.7/32"), None);
    assert!(bench.fib.changes.for_xdp.contains(&net("10.0.0.7/32")));
}

#[test]
fn a_rescan_that_is_asked_for_halfway_round_still_reaches_every_route() {
    let mut bench = Bench::new();
    for prefix in ["192.0.2.0/26", "192.0.2.64/26", "192.0.2.128/26"] {
        bench.add(prefix, "10.0.0.2");
    }
    bench.writes();
    bench.doubt_link();
    bench.fib.advance_rescan(2);
    assert_eq!(bench.writes().len(), 2);
    bench.doubt_link();
    while bench.fib.xdp_backlog() > bench.fib.changes.for_xdp.len() {
        bench.fib.advance_rescan(2);
    }
    assert_eq!(bench.writes(), ["replace"; 3]);
}
