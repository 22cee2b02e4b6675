//! Following the kernel: what each piece of news changes, and the work that this leaves.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::Context;
use ipnet::IpNet;
use tokio::time::{Duration, Instant};
use xrl_interfaces::{Family, Ipv4, Ipv6};

use super::outputs::Served;
use super::{Phase, Service, for_version};
use crate::fib::{Fib, Hop, Way};
use crate::interfaces::tree;
use crate::kernel::conditions::Conditions;
use crate::kernel::lookup::Described;
use crate::kernel::monitor::News;
use crate::kernel::routes::{self, Found, Nature};
use crate::kernel::socket::Socket;
use crate::kernel::state::{self, IfName, Link, Links, Neighbour, NeighbourKey, Neighbours};
use crate::kernel::{ByVersion, IfIndex, Version};

const LULL: Duration = Duration::from_millis(20);
/// With more events than this during a reread, its result is thrown away and it is begun again.
const MAX_REPLAYED: usize = 1 << 18;

/// Work that news has made necessary. It is done once for a whole run of news.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a job of its own")]
pub(super) struct Due {
    /// The links or their configuration have changed.
    pub links: bool,
    pub conditions: bool,
    pub local_sources: bool,
    /// Interfaces whose routes the kernel may have dropped, or may now take.
    rewrite: ByVersion<BTreeSet<IfName>>,
    /// Until then the routes of a changed link are not walked, since the RIB may move them at once.
    pub lull: Option<Instant>,
    /// The monitor has more than was taken.
    pub news: bool,
    pub surveying: bool,
    /// Everything is being read again, and no route is written until then.
    pub rereading: bool,
    /// The events since the reread began, which its result may be older than.
    replay: Vec<News>,
    /// Another reread is due, since the last has failed or may be out of date already.
    pub reread_again: bool,
    /// Events were lost, and no reread that began after that has finished.
    pub lost_events: bool,
    /// The next-hop objects that some route has used since the last reread.
    next_hop_objects: BTreeSet<u32>,
}

/// All that the monitor reports changes to.
pub(super) struct Snapshot {
    links: Links,
    neighbours: Neighbours,
    routes: Vec<Described>,
    /// Changes during the reading may have hidden a route.
    disturbed: bool,
}

impl Snapshot {
    pub(super) fn read(socket: &mut Socket, tagged: bool) -> anyhow::Result<Self> {
        let mut read = || {
            let (links, neighbours) = (Links::read(socket)?, state::read_neighbours(socket)?);
            let mut routes = routes::read(socket, Version::V4, tagged)?.routes;
            let mut ipv6 = routes::read(socket, Version::V6, tagged)?;
            routes.append(&mut ipv6.routes);
            anyhow::Ok(Self { links, neighbours, routes, disturbed: ipv6.disturbed })
        };
        read().context("cannot read the kernel's network state")
    }
}

/// Returns whether the news leaves a doubt about what the kernel has.
fn route_changed<F: Family>(
    fib: &mut Fib<F>,
    net: IpNet,
    route: Found,
    replaces: Option<bool>,
) -> bool {
    let Some(net) = F::net(net) else { return false };
    if let Some(replaces) = replaces {
        fib.foreign_added(net, route, replaces);
        return false;
    }
    let is_partial = fib.is_partial_deletion(net, &route) | fib.unlearn(net, &route);
    fib.foreign_deleted(net, route);
    is_partial
}

fn neighbour_changed<F: Family>(fib: &mut Fib<F>, (link, addr): NeighbourKey, known: bool) {
    if let Some(addr) =
        F::addr(addr).filter(|&addr| F::can_be_next_hop(addr) && !F::is_link_local(addr))
    {
        fib.set_neighbour(addr, link, known);
    }
}

impl Service {
    pub(super) fn resume_news(&mut self) -> anyhow::Result<()> {
        if self.due.news { self.take_news() } else { Ok(()) }
    }

    pub(super) fn take_news(&mut self) -> anyhow::Result<()> {
        self.due.news = false;
        if self.phase == Phase::Inheriting {
            return Ok(());
        }
        let (all, more) = self.monitor.take_news().context("cannot listen to the kernel")?;
        self.due.news = more;
        for news in all {
            if self.due.rereading && self.due.replay.len() <= MAX_REPLAYED {
                self.due.replay.push(news.clone());
            }
            self.hear(news);
        }
        Ok(())
    }

    fn hear(&mut self, news: News) {
        match news {
            News::Link(link) => {
                let old = self.links.set_link(link.clone());
                self.link_changed(old.as_ref(), &link);
            }
            News::LinkGone(index) => {
                if let Some(link) = self.links.get(index).cloned() {
                    self.links.remove_link(index);
                    self.link_fell(&link);
                }
            }
            News::Address { link, address, present } => {
                self.links.set_address(link, address, present);
                self.due.links = true;
                if !present && let Some(name) = self.links.get(link).map(|link| link.name.clone()) {
                    self.address_lost(link, name, address.local);
                }
            }
            News::Neighbour(key, neighbour) => self.set_neighbour(key, neighbour),
            News::RouteAdded { route, replaces } => self.route_added(&route, replaces),
            News::NextHop(id) => {
                if self.due.next_hop_objects.contains(&id) {
                    self.suspend_learned(|object, _| object == Some(id));
                    self.reread();
                }
            }
            News::RouteDeleted { net, route } => self.route_changed(net, route, None),
            News::Conditions => self.due.conditions = true,
            News::Overrun => {
                tracing::warn!("the kernel's notifications overran; reading its state again");
                (self.due.lost_events, self.due.links) = (true, true);
                self.reread();
            }
        }
    }

    fn link_changed(&mut self, old: Option<&Link>, link: &Link) {
        if old == Some(link) {
            return;
        }
        (self.due.links, self.due.conditions) = (true, true);
        if let Some(old) = old.filter(|old| old.name != link.name || (old.is_up() && !link.is_up()))
        {
            self.link_fell(old);
        }
        if old.is_some_and(Link::has_carrier) && !link.has_carrier() {
            self.carrier_lost(link);
        }
        let is_new = old.is_none_or(|old| old.name != link.name);
        if is_new || (link.is_up() && !old.is_some_and(Link::is_up)) {
            self.rewrite_routes_on(&link.name);
            // Going down has cost the link its IPv6 addresses.
            let name = link.name.clone();
            if self.config.interfaces.iter().any(|(own, one)| *own == name || one.parent == name) {
                drop(self.keeper.run(move |keeper| {
                    keeper.refresh(&name).inspect_err(|error| tracing::warn!("{error:#}"))
                }));
            }
        }
    }

    /// The kernel drops a link's next-hop objects with its carrier, and their routes without a word.
    fn carrier_lost(&mut self, link: &Link) {
        if !self.due.next_hop_objects.is_empty() {
            self.suspend_learned(|object, way| object.is_some() && way.leaves_by(&link.name));
            self.reread();
        }
    }

    /// Leaves the learned routes that are `in_doubt` to the kernel, until they are learned again.
    fn suspend_learned(&mut self, in_doubt: impl Fn(Option<u32>, &Way) -> bool) {
        self.v4.learned_plans.suspend(&in_doubt);
        self.v6.learned_plans.suspend(&in_doubt);
        self.follow_plans::<Ipv4>();
        self.follow_plans::<Ipv6>();
    }

    /// The kernel drops a link's IPv4 routes with it, and sends no word of that.
    fn link_fell(&mut self, link: &Link) {
        self.due.links = true;
        self.rewrite_routes_on(&link.name);
        self.suspend_learned(|_, way| way.leaves_by(&link.name));
        self.doubt_lessons();
        if self.links.get(link.index).is_none_or(|now| !now.is_up()) {
            self.v4.fib.forget_foreign(|route| {
                route.link == Some(link.index) && (route.nature != Nature::Local || route.broadcast)
            });
        }
    }

    /// With its last IPv4 address a link loses its routes just as silently.
    fn address_lost(&mut self, link: IfIndex, name: IfName, addr: IpAddr) {
        self.due.rewrite[Version::of(addr)].insert(name);
        if addr.is_ipv4() {
            // A route on any link goes with the address that is its preferred source.
            self.v4.learned_plans.suspend(|_, _| true);
            self.follow_plans::<Ipv4>();
            self.doubt_lessons();
        }
        if addr.is_ipv4() && !self.links.addresses(link).iter().any(|own| own.local.is_ipv4()) {
            self.v4
                .fib
                .forget_foreign(|route| route.link == Some(link) && route.nature != Nature::Local);
        }
    }

    fn rewrite_routes_on(&mut self, interface: &IfName) {
        for version in Version::BOTH {
            self.due.rewrite[version].insert(interface.clone());
        }
    }

    pub(super) fn route_added(&mut self, route: &Described, replaces: bool) {
        self.due.next_hop_objects.extend(route.object);
        self.route_changed(route.net, route.found, Some(replaces));
        self.learn::<Ipv4>(route);
        self.learn::<Ipv6>(route);
    }

    /// The kernel may have dropped other people's routes, or some of their hops, without a word.
    fn doubt_lessons(&mut self) {
        if self.learning.is_on() {
            self.reread();
        } else {
            self.comparison.hasten();
        }
    }

    fn route_changed(&mut self, net: IpNet, route: Found, replaces: Option<bool>) {
        self.due.local_sources |= route.nature == Nature::Local;
        if for_version!(self, Version::of(net.addr()), |one| route_changed(
            &mut one.fib,
            net,
            route,
            replaces
        )) {
            self.reread();
        }
    }

    fn set_neighbour(&mut self, key: NeighbourKey, neighbour: Option<Neighbour>) {
        match neighbour {
            Some(neighbour) => self.neighbours.insert(key, neighbour),
            None => self.neighbours.remove(&key),
        };
        let known = neighbour.is_some_and(|neighbour| neighbour.mac.is_some());
        for_version!(self, Version::of(key.1), |one| neighbour_changed(&mut one.fib, key, known));
        if let Some(link) = self.links.get(key.0) {
            self.resolve_hop(&Hop { interface: link.name.clone(), gateway: Some(key.1) });
        }
    }

    /// Reads everything again, on the writer's thread so that none of our routes is in flight.
    pub(super) fn reread(&mut self) {
        if self.phase == Phase::Inheriting || std::mem::replace(&mut self.due.rereading, true) {
            self.due.reread_again = true;
            return;
        }
        self.due.reread_again = false;
        self.comparison.abandon();
        let tagged = self.phase.has_started();
        self.tasks.after(
            self.writer.run(move |socket| Snapshot::read(socket, tagged)),
            |service, snapshot| {
                service.finish_reread(snapshot?);
                Ok(())
            },
        );
    }

    fn finish_reread(&mut self, snapshot: anyhow::Result<Snapshot>) {
        let replay = std::mem::take(&mut self.due.replay);
        let has_gap =
            replay.len() > MAX_REPLAYED || replay.iter().any(|news| matches!(news, News::Overrun));
        match snapshot {
            Ok(_) if has_gap => self.due.reread_again = true,
            Ok(snapshot) => {
                self.adopt(snapshot);
                for news in replay {
                    self.hear(news);
                }
                if std::mem::take(&mut self.due.lost_events)
                    && let Some(fast_path) = &mut self.fast_path
                {
                    (fast_path.v4.filled, fast_path.v6.filled) = (false, false);
                }
            }
            Err(error) => {
                // The next tick tries again.
                tracing::warn!("{error:#}");
                (self.due.rereading, self.due.reread_again) = (false, true);
                return;
            }
        }
        (self.due.rereading, self.due.links) = (false, true);
        if self.due.reread_again {
            self.reread();
        }
    }

    pub(super) fn adopt(&mut self, snapshot: Snapshot) {
        if snapshot.disturbed {
            self.comparison.hasten();
        }
        self.due.next_hop_objects.clear();
        self.links = snapshot.links;
        for link in self.links.iter().cloned().collect::<Vec<_>>() {
            // Any link may have been down meanwhile.
            self.link_changed(None, &link);
        }
        self.neighbours.clear();
        for version in Version::BOTH {
            for_version!(self, version, |one| {
                one.fib.forget_neighbours();
                one.fib.forget_foreign(|_| true);
                one.fib.forget_lessons();
                one.plans.doubt_all();
            });
        }
        for (key, neighbour) in snapshot.neighbours {
            self.set_neighbour(key, Some(neighbour));
        }
        for route in snapshot.routes {
            self.route_added(&route, false);
        }
    }

    fn refresh_plans<F: Served>(&mut self) {
        let shaken = std::mem::take(&mut self.due.rewrite[Fib::<F>::version()]);
        let (forwarding, world) = F::with_world(self);
        forwarding.plans.refresh(&world, |hop| shaken.contains(&hop.interface));
        forwarding.learned_plans.refresh(&world, |_| false);
        forwarding.fib.retry_refused();
        self.follow_plans::<F>();
    }

    /// Does what is due.
    pub(super) fn catch_up(&mut self) {
        self.due.lull.take_if(|until| *until <= Instant::now());
        if self.due.links {
            self.due.lull.get_or_insert_with(|| Instant::now() + LULL);
            self.refresh_plans::<Ipv4>();
            self.refresh_plans::<Ipv6>();
        }
        if std::mem::take(&mut self.due.links) {
            self.tree = tree::build(&self.config, &self.links);
            self.replicas.publish(&self.tree);
            self.io.set_tree(&self.tree);
            self.update_ports();
        }
        if let Some(fast_path) =
            self.fast_path.as_ref().filter(|_| std::mem::take(&mut self.due.local_sources))
        {
            fast_path.set_local_sources(self.v4.fib.local_prefixes());
        }
        if self.due.conditions && !self.due.surveying {
            self.due.surveying = true;
            let survey = self.survey();
            self.tasks.after(survey, |service, conditions| {
                service.due.surveying = false;
                service.set_conditions(conditions?);
                Ok(())
            });
        }
    }

    pub(super) fn survey(&mut self) -> impl Future<Output = anyhow::Result<Conditions>> + use<> {
        self.due.conditions = false;
        let links = self.tree.keys().filter_map(|name| self.links.named(name));
        let links: Vec<_> = links.map(|link| (link.index, link.name.clone())).collect();
        self.surveyor.run(move |reader| reader.read(&links))
    }

    pub(super) fn set_conditions(&mut self, conditions: Conditions) {
        if self.conditions != conditions {
            self.conditions = conditions;
            self.update_ports();
        }
    }
}
