//! Comparing the FIB with the kernel's routes and the XDP maps, a page at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::{Duration, Instant};

use fea_ebpf::group::GroupId;
use xrl::{Error, Mac, Reply};
use xrl_interfaces::Family;
use xrl_interfaces::fea_inspect_v0_1::ReadAuditResults as Page;

use super::Service;
use super::inspect::name_group;
use super::outputs::Served;
use crate::fib::{Fib, Hop};
use crate::kernel::routes::Action;
use crate::kernel::socket::Socket;
use crate::kernel::{IfIndex, lookup};
use crate::xdp::FastPath;
use crate::xdp::readback::Held;

const PAGE: usize = 1024;
/// How long an audit may go unread.
const PATIENCE: Duration = Duration::from_mins(1);

/// What was found for one prefix.
#[derive(Default)]
struct Seen {
    kernel: Option<Action>,
    trie: Option<GroupId>,
}

pub(super) struct Audit<F: Family> {
    id: u32,
    seen: BTreeMap<F::Net, Seen>,
    /// The last prefix that has been reported.
    through: Option<F::Net>,
    last_read: Instant,
}

impl<F: Family> Audit<F> {
    pub(super) fn is_abandoned(&self) -> bool {
        self.last_read.elapsed() > PATIENCE
    }
}

impl Service {
    pub(super) fn begin_audit<F: Served>(&mut self) -> Reply<u32> {
        let table = F::of(self).fib.table();
        let trie = self.fast_path.as_ref().map(|fast_path| F::held(fast_path).reader());
        let trie = trie.transpose().map_err(Error::failed)?;
        let read = self.auditor.run(move |socket: &mut Socket| {
            let mut seen = BTreeMap::<F::Net, Seen>::new();
            for (net, action) in lookup::ours(socket, Fib::<F>::version(), table)? {
                if let Some(net) = F::net(net) {
                    seen.entry(net).or_default().kernel = Some(action);
                }
            }
            for (net, group) in trie.map(|read| read()).transpose()?.unwrap_or_default() {
                seen.entry(net).or_default().trie = Some(group);
            }
            anyhow::Ok(seen)
        });
        self.tasks.reply_after(read, |service, seen| {
            let seen = seen.flatten().map_err(|error| Error::failed(format_args!("{error:#}")))?;
            service.audits = service.audits.wrapping_add(1);
            let id = service.audits;
            service.end_audit::<F>(Some(Audit {
                id,
                seen,
                through: None,
                last_read: Instant::now(),
            }));
            Ok(id)
        })
    }

    /// Freeing a full table takes long enough to delay route changes, so the auditor does it.
    pub(super) fn end_audit<F: Served>(&mut self, next: Option<Audit<F>>) {
        if let Some(ended) = std::mem::replace(&mut F::of_mut(self).audit, next) {
            drop(self.auditor.run(move |_| drop(ended)));
        }
    }

    pub(super) fn audit_page<F: Served>(&mut self, id: u32) -> Option<Page> {
        let forwarding = F::of(self);
        let (fib, audit) = (&forwarding.fib, forwarding.audit.as_ref().filter(|one| one.id == id)?);
        let after = (audit.through.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let mut nets: BTreeSet<F::Net> = fib.prefixes_after(audit.through, PAGE).collect();
        nets.extend(audit.seen.range(after).take(PAGE).map(|(&net, _)| net));
        // The direct table's stretches without a route belong to this one.
        nets.extend(audit.through.is_none().then(F::Net::default));

        let (mut page, mut through) = (Page { done: nets.is_empty(), ..Page::default() }, None);
        for net in nets.into_iter().take(PAGE) {
            let nothing = Seen::default();
            let seen = audit.seen.get(&net).unwrap_or(&nothing);
            let in_maps =
                self.fast_path.iter().flat_map(|maps| self.judge_maps(maps, fib, net, seen));
            let problems: Vec<_> =
                self.judge_kernel(fib, net, seen).into_iter().chain(in_maps).collect();
            page.networks.push(net.to_string());
            page.winners.push(self.winner(fib, net));
            page.problems.push(problems.join("\n"));
            through = Some(net);
        }
        match &mut F::of_mut(self).audit {
            Some(audit) if !page.done => {
                (audit.through, audit.last_read) = (through, Instant::now());
            }
            _ => self.end_audit::<F>(None),
        }
        Some(page)
    }

    fn winner<F: Family>(&self, fib: &Fib<F>, net: F::Net) -> String {
        let is_ours = |addr| {
            let mut own = self.links.iter().flat_map(|link| self.links.addresses(link.index));
            own.any(|own| own.local == addr)
        };
        let describe = |hop: &Hop| match hop.gateway.filter(|&gateway| !is_ours(gateway)) {
            Some(gateway) => format!("{gateway} {}", hop.interface),
            None => hop.interface.to_string(),
        };
        match fib.find(net, false).map(|(_, route)| route.plan.way().hops.clone()) {
            None => String::new(),
            Some(hops) if hops.is_empty() => "blackhole".to_owned(),
            Some(hops) => hops.iter().map(describe).collect::<Vec<_>>().join(", "),
        }
    }

    fn judge_kernel<F: Family>(&self, fib: &Fib<F>, net: F::Net, seen: &Seen) -> Option<String> {
        let wanted = fib.find(net, false).and_then(|(_, route)| route.plan.effect().action.clone());
        if wanted == seen.kernel {
            return None;
        }
        let describe = |action: &Action| action.describe(&self.links);
        match (wanted.as_ref().map(describe), seen.kernel.as_ref().map(describe)) {
            (Some(wanted), Some(found)) => (wanted != found)
                .then(|| format!("the kernel has \"{found}\" instead of \"{wanted}\"")),
            (None, Some(found)) => Some(format!("the kernel has \"{found}\", and the RIB nothing")),
            _ if fib.rival(net).is_some() => {
                Some("the kernel has somebody else's route instead".into())
            }
            _ => Some("missing from the kernel".to_owned()),
        }
    }

    fn judge_maps<F: Served>(
        &self,
        maps: &FastPath,
        fib: &Fib<F>,
        net: F::Net,
        seen: &Seen,
    ) -> impl Iterator<Item = String> + use<F> {
        let verdict = fib.verdict(net, &self.links);
        let wanted = verdict.map(|verdict| Held::expected(&verdict, &self.resolver(maps)));
        let found = seen.trie.map(|id| Held::read(&maps.groups, id));
        let describe = |held: &Option<Held>| {
            held.as_ref().map_or("nothing".to_owned(), |held| self.describe_held(maps, held))
        };
        let in_trie = (wanted != found).then(|| {
            format!("the XDP trie has {} instead of {}", describe(&found), describe(&wanted))
        });
        let in_direct = F::held(maps).stray(net).map(|(addr, found)| {
            format!("the direct table has {} at {addr}, unlike the trie", name_group(found))
        });
        in_trie.into_iter().chain(in_direct)
    }

    fn describe_held(&self, maps: &FastPath, held: &Held) -> String {
        let paths = match held {
            Held::Constant(id) => return format!("\"{}\"", name_group(*id)),
            Held::Paths(paths) => paths,
        };
        let paths = paths.iter().map(|path| {
            path.map_or("unresolved".to_owned(), |path| {
                let link = self.links.get(IfIndex(maps.ports.read(path.port).ifindex));
                format!("{} on {}", Mac(path.mac.octets()), link.map_or("?", |link| &link.name))
            })
        });
        format!("\"{}\"", paths.collect::<Vec<_>>().join(", "))
    }
}
