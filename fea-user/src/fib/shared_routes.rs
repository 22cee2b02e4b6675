//! The distinct routes of a table. A million prefixes share a handful, so each holds only a number.

use std::rc::Rc;

use foldhash::HashMap;

use super::groups::NextHopGroup;

#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub group: Rc<NextHopGroup>,
    pub metric: u32,
}

impl Route {
    fn identity(&self) -> (*const NextHopGroup, u32) {
        (Rc::as_ptr(&self.group), self.metric)
    }
}

/// A position in [`SharedRoutes`]. It is kept as bytes, so that what holds it needs no padding.
#[derive(Clone, Copy)]
pub(super) struct RouteId([u8; 4]);

impl RouteId {
    fn index(self) -> usize {
        u32::from_ne_bytes(self.0) as usize
    }
}

#[derive(Default)]
pub(super) struct SharedRoutes {
    /// The routes by id, each with the number of prefixes that have it.
    routes: Vec<Option<(Route, usize)>>,
    ids: HashMap<(*const NextHopGroup, u32), RouteId>,
    free: Vec<RouteId>,
}

impl SharedRoutes {
    pub(super) fn get(&self, id: RouteId) -> Option<&Route> {
        self.routes[id.index()].as_ref().map(|(route, _)| route)
    }

    /// Counts one more prefix that has this route.
    pub(super) fn acquire(&mut self, route: Route) -> RouteId {
        let id = *self.ids.entry(route.identity()).or_insert_with(|| {
            self.free.pop().unwrap_or_else(|| {
                self.routes.push(None);
                RouteId(u32::try_from(self.routes.len() - 1).unwrap_or(u32::MAX).to_ne_bytes())
            })
        });
        route.group.winners.update(|count| count + 1);
        self.routes[id.index()].get_or_insert((route, 0)).1 += 1;
        id
    }

    pub(super) fn release(&mut self, id: RouteId) {
        let slot = &mut self.routes[id.index()];
        let Some((route, prefixes)) = slot else { return };
        route.group.winners.update(|count| count - 1);
        *prefixes -= 1;
        if *prefixes == 0 {
            self.ids.remove(&route.identity());
            self.free.push(id);
            *slot = None;
        }
    }
}
