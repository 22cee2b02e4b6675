//! What the table tells XDP and the kernel when other people's routes are about.

use netlink_packet_route::link::LinkFlags;
use xrl_interfaces::Ipv4;

use super::plan::Hops;
use super::*;
use crate::interfaces::config::Config;
use crate::kernel::routes::{Change, Installer, Nature, Operation, Priority};
use crate::kernel::state::{Link, Links};

const ETH0: IfIndex = IfIndex(2);

struct Bench {
    fib: Fib<Ipv4>,
    plans: Plans,
    config: Config,
    links: Links,
}

fn net(text: &str) -> xrl::Ipv4Net {
    text.parse().unwrap()
}

fn via(gateway: &str) -> Hops {
    [Hop { interface: "eth0".into(), gateway: gateway.parse().ok() }].into()
}

fn found(nature: Nature, priority: u32) -> Found {
    Found {
        table: TableId::MAIN,
        priority: Priority(priority),
        nature,
        broadcast: false,
        installer: Installer(4),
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
        Self { fib: Fib::new(), plans: Plans::default(), config: Config::default(), links }
    }

    fn add(&mut self, prefix: &str, gateway: &str) {
        let (way, world) = (
            Way { hops: via(gateway), ..Way::default() },
            Surroundings { config: &self.config, links: &self.links },
        );
        let plan = self.plans.share(Identity::Fixed(way.clone()), ("static", 1), &way, &world);
        self.fib.set(net(prefix), Some(Route { plan, metric: 1 }));
    }

    /// The hops that XDP sends to, of which there are none if the kernel forwards.
    fn verdict(&self, prefix: &str) -> Option<Hops> {
        self.fib.verdict(net(prefix), &self.links).map(|verdict| match verdict {
            Verdict::Forward(paths) => paths.hops.clone(),
            Verdict::Kernel => Hops::new(),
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
    bench.fib.foreign_added(net("192.0.2.0/24"), found(Nature::Other, 0), false);
    bench.add("192.0.2.0/24", "10.0.0.2");
    assert_eq!((bench.writes(), bench.verdict("192.0.2.0/24")), (vec![], Some(Hops::new())));
    bench.fib.foreign_deleted(net("192.0.2.0/24"), found(Nature::Other, 0));
    assert_eq!(
        (bench.writes(), bench.verdict("192.0.2.0/24")),
        (vec!["add"], Some(via("10.0.0.2")))
    );
}

#[test]
fn a_route_with_a_worse_metric_does_not_slow_ours() {
    let mut bench = Bench::new();
    bench.fib.foreign_added(net("0.0.0.0/0"), found(Nature::Other, 100), false);
    assert_eq!(bench.verdict("0.0.0.0/0"), Some(Hops::new()));
    bench.add("0.0.0.0/0", "10.0.0.2");
    assert_eq!(bench.verdict("0.0.0.0/0"), Some(via("10.0.0.2")));
}

#[test]
fn xdp_does_not_follow_a_route_that_the_kernel_refused() {
    let mut bench = Bench::new();
    bench.add("192.0.2.0/24", "10.0.0.2");
    bench.writes();
    bench.fib.refused(net("192.0.2.0/24"));
    assert_eq!(bench.verdict("192.0.2.0/24"), Some(Hops::new()));
    bench.fib.retry_refused();
    assert_eq!(bench.writes(), ["add"]);
}

#[test]
fn a_neighbour_has_an_entry_only_while_the_best_route_to_it_is_its_link() {
    let mut bench = Bench::new();
    bench.fib.foreign_added(net("10.0.0.0/24"), found(Nature::OnLink, 0), false);
    bench.fib.set_neighbour("10.0.0.7".parse().unwrap(), ETH0, true);
    assert_eq!(bench.verdict("10.0.0.7/32"), Some(via("10.0.0.7")));
    bench.fib.skip_xdp();
    bench.add("10.0.0.0/25", "10.0.0.200");
    assert_eq!(bench.verdict("10.0.0.7/32"), None);
    assert!(bench.fib.xdp_backlog.contains(&net("10.0.0.7/32")));
}

#[test]
fn a_review_that_is_asked_for_halfway_round_still_reaches_every_route() {
    let mut bench = Bench::new();
    for prefix in ["192.0.2.0/26", "192.0.2.64/26", "192.0.2.128/26"] {
        bench.add(prefix, "10.0.0.2");
    }
    bench.writes();
    let plan = bench.fib.find(net("192.0.2.0/26"), false).unwrap().1.plan;
    bench.fib.review(&plan);
    bench.fib.advance_review(2);
    assert_eq!(bench.writes().len(), 2);
    bench.fib.review(&plan);
    while bench.fib.review.is_on() {
        bench.fib.advance_review(2);
    }
    assert_eq!(bench.writes(), ["replace"; 3]);
}
