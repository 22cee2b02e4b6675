//! What a protocol tells the evaluator about its routes.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::{PathAction, Values};

/// A protocol's route, with the attributes that policies may test and change.
///
/// One policy can serve several protocols. A condition on an attribute that a route lacks does not
/// hold, and an action on such an attribute does nothing.
pub trait RouteAttributes: Clone {
    /// The name by which `from protocol` knows the route's source.
    fn protocol(&self) -> &str;

    fn network(&self) -> IpNet;

    /// The numeric attribute that clauses call `name`, such as `metric` or `tag`.
    fn number(&self, name: &str) -> Option<u32>;

    /// Replaces the numeric attribute called `name` by what `change` makes of its value.
    fn change_number(&mut self, name: &str, change: impl FnOnce(u32) -> u32);

    fn next_hop(&self) -> IpAddr;

    /// Sets the next hop. The address is of the network's family.
    fn set_next_hop(&mut self, next_hop: IpAddr);

    /// The address that `self` stands for as a next hop.
    fn own_address(&self) -> Option<IpAddr> {
        None
    }

    /// The neighbour that the route came from.
    fn received_from(&self) -> Option<IpAddr> {
        None
    }

    /// The neighbour that the route is being exported to.
    fn sent_to(&self) -> Option<IpAddr> {
        None
    }

    /// The route's AS path and communities, if its protocol has them.
    fn path_attributes(&self) -> Option<&Values<'_>> {
        None
    }

    /// Changes the route's AS path, communities, origin or MED, if its protocol has them.
    fn change_path_attributes(&mut self, _action: &PathAction) {}
}
