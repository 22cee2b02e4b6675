#![cfg(test)]

use std::time::Duration;

use hello::{Config, Hello};
use kit::routes::NextHop;
use kit::simulator::{Impairments, Simulator};

#[test]
fn a_route_survives_loss_and_a_restart_and_ends_with_its_link() {
    let mut network = Simulator::<Hello>::new(1);
    let [near, far] = [network.add_router(), network.add_router()];
    let link = network.add_link(&[near, far], Impairments { loss: 0.2, ..Impairments::default() });
    let (interface, prefix) = (link.interface(), "192.0.2.0/24".parse().unwrap());
    network.configure(near, Config { interface: interface.clone(), networks: [].into() });
    network.configure(far, Config { interface: interface.clone(), networks: [prefix].into() });

    network.restart(near);
    network.run_for(Duration::from_secs(10));
    let expected = NextHop::on_link(network.address(far, link), &interface);
    assert_eq!(network.routes(near)[&prefix.into()].next_hops, [expected]);

    network.set_link_up(link, false);
    network.run_for(Duration::from_secs(11));
    assert!(network.routes(near).is_empty());
}
