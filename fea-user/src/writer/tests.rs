//! What the writer sends to the kernel, and when it holds back.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::LinkFlags;

use super::*;
use crate::fib::{GroupIdentity, InterfaceState, NextHop, NextHopSet, Origin, Route};
use crate::interfaces::config::Config;
use crate::kernel::IfIndex;
use crate::kernel::link::{Link, Links};
use crate::kernel::mock::MockKernel;
use crate::kernel::route::KernelRoute;

fn prefix(number: usize) -> xrl::Ipv4Net {
    let address = Ipv4Addr::new(100, 64, 0, 0).to_bits() + u32::try_from(number).unwrap();
    xrl::Ipv4Net::new(address.into(), 32).unwrap()
}

fn fib_with(routes: usize) -> Fib {
    let (mut fib, config, mut links) = <(Fib, Config, Links)>::default();
    links.set_link(Link {
        index: IfIndex(2),
        name: "eth0".into(),
        flags: LinkFlags::Up,
        ..Link::default()
    });

    let hop = NextHop { interface: "eth0".into(), gateway: "10.0.0.2".parse().ok() };
    let next_hops = NextHopSet { hops: [hop].into(), ..NextHopSet::default() };
    let (identity, origin) =
        (GroupIdentity::Fixed(next_hops.clone()), Origin { protocol: "static", distance: 1 });
    let group = fib.v4.group(
        identity,
        origin,
        &next_hops,
        InterfaceState { config: &config, links: &links },
    );
    for number in 0..routes {
        fib.v4.set(prefix(number), Some(Route { group: group.clone(), metric: 1 }));
    }
    fib
}

fn writer() -> (KernelWriter, MockKernel) {
    let (kernel, socket) = MockKernel::new();
    (KernelWriter::new(socket).unwrap(), kernel)
}

/// Waits until the kernel has been asked for so many new routes.
fn added(kernel: &MockKernel, count: usize) -> Vec<IpNet> {
    let requests = std::iter::repeat_with(|| kernel.receive()).flatten().take(count);
    let prefix = |request| match request {
        Message::NewRoute(message) => KernelRoute::parse(&message).unwrap().0,
        other => panic!("{other:?}"),
    };
    requests.map(prefix).collect()
}

#[tokio::test]
async fn only_so_many_batches_are_in_flight_and_every_route_is_written_once() {
    let in_flight = BATCHES_IN_FLIGHT * BATCH;
    let ((mut writer, kernel), mut fib) = (writer(), fib_with(in_flight + 10));
    for _ in 0..=BATCHES_IN_FLIGHT {
        writer.feed(&mut fib);
    }
    assert_eq!((writer.in_flight(), fib.kernel_backlog()), (BATCHES_IN_FLIGHT, 10));

    let mut written = added(&kernel, in_flight);
    assert!(writer.next().await.unwrap().is_empty());
    writer.feed(&mut fib);
    written.extend(added(&kernel, 10));

    let expected: BTreeSet<IpNet> =
        (0..in_flight + 10).map(|number| prefix(number).into()).collect();
    assert!(written.into_iter().collect::<BTreeSet<_>>() == expected);
    assert_eq!(fib.kernel_backlog(), 0);
}

#[tokio::test]
async fn a_refused_route_is_reported_after_its_predecessor_has_been_deleted() {
    let ((mut writer, kernel), mut fib) = (writer(), fib_with(3));
    kernel.refuse(2, libc::ENOMEM, &[]);
    writer.feed(&mut fib);
    let refused = added(&kernel, 3)[1];

    let [Message::DelRoute(deletion)] = &kernel.receive()[..] else { panic!("no deletion") };
    assert_eq!(KernelRoute::parse(deletion).unwrap().0, refused);
    kernel.refuse(4, libc::ESRCH, &[]);

    let refusals = writer.next().await.unwrap();
    let refusals: Vec<_> = refusals.iter().map(|(net, error)| (*net, error.errno)).collect();
    assert_eq!(refusals, [(refused, libc::ENOMEM)]);
}

#[test]
fn nothing_is_written_while_xdp_is_far_behind() {
    let ((mut writer, _kernel), mut fib) = (writer(), fib_with(XDP_FIRST));
    writer.feed(&mut fib);
    assert_eq!(writer.in_flight(), 0);

    fib.v4.changes.for_xdp.clear();
    writer.feed(&mut fib);
    assert_eq!(writer.in_flight(), 1);
}

#[tokio::test]
async fn a_sampled_change_is_timed_until_its_batch_is_written() {
    let ((mut writer, _kernel), mut fib) = (writer(), fib_with(1));
    let timed = |writer: &KernelWriter| writer.install_times.counts.iter().sum::<u64>();
    writer.sample(&fib.v4);
    writer.feed(&mut fib);
    assert_eq!(timed(&writer), 0);

    writer.next().await.unwrap();
    assert_eq!(timed(&writer), 1);
}
