//! `show forwarding check`: comparing the FIB with the kernel's routes and the maps, a page at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::{Duration, Instant};

use fea_ebpf::group::GroupId;
use ipnet::IpNet;
use xrl::process::Tasks;
use xrl::{Error, Mac, Reply};
use xrl_interfaces::fea_inspect_v0_1::ReadAuditResults as Page;

use crate::cache::KernelCache;
use crate::fib::{NextHop, Routes, Winner};
use crate::kernel::route::Action;
use crate::kernel::socket::Socket;
use crate::kernel::worker::Worker;
use crate::kernel::{ByVersion, IfIndex, Version, route_read};
use crate::xdp::Resolver;
use crate::xdp::fast_path::{FastPath, InFastPath};
use crate::xdp::readback::{GroupContents, name_group};

const PAGE: usize = 1024;
/// How long an audit may go unread.
const PATIENCE: Duration = Duration::from_mins(1);

/// What the kernel and the trie had for one prefix.
#[derive(Default)]
struct Seen {
    kernel: Option<Action>,
    trie: Option<GroupId>,
}

struct Audit {
    id: u32,
    seen: BTreeMap<IpNet, Seen>,
    /// The last prefix that has been reported.
    through: Option<IpNet>,
    last_read: Instant,
}

/// One family's state as it is now.
pub(crate) struct ForwardingState<'a, F: InFastPath> {
    pub routes: &'a Routes<F>,
    pub fast_path: Option<&'a FastPath>,
    pub cache: &'a KernelCache,
}

pub(crate) struct Auditor {
    /// It reads whole tables back, and answers other questions about the kernel's routes.
    pub worker: Worker<Socket>,
    audits: ByVersion<Option<Audit>>,
    last_id: u32,
    tasks: Tasks<Self>,
}

impl Auditor {
    pub(crate) fn new() -> std::io::Result<Self> {
        let (audits, last_id, tasks) = Default::default();
        Ok(Self { worker: Worker::spawn("audits", Socket::route()?)?, audits, last_id, tasks })
    }

    /// Answers with the audit's number when the kernel's routes and the trie have been read.
    pub(crate) fn begin<F: InFastPath>(&mut self, state: &ForwardingState<'_, F>) -> Reply<u32> {
        let (version, table) = (Version::of_family::<F>(), state.routes.placement.table);
        let read_trie = state.fast_path.map(|fast_path| F::prefixes(fast_path).reader());
        let read_trie = read_trie.transpose().map_err(Error::failed)?;

        let job = self.worker.run(move |socket| {
            let mut seen = BTreeMap::<IpNet, Seen>::new();
            for (net, action) in route_read::ours(socket, version, table)? {
                seen.entry(net).or_default().kernel = Some(action);
            }
            for (net, group) in read_trie.map(|read| read()).transpose()?.unwrap_or_default() {
                seen.entry(net.into()).or_default().trie = Some(group);
            }
            anyhow::Ok(seen)
        });
        self.tasks.reply_after(job, move |auditor, seen| {
            let seen = seen.flatten().map_err(|error| Error::failed(format_args!("{error:#}")))?;
            auditor.end(version);
            auditor.last_id = auditor.last_id.wrapping_add(1);
            auditor.audits[version] =
                Some(Audit { id: auditor.last_id, seen, through: None, last_read: Instant::now() });
            Ok(auditor.last_id)
        })
    }

    /// Waits until an audit is ready to be read. It is safe to use in `select!`.
    pub(crate) async fn next(&mut self) -> anyhow::Result<()> {
        self.tasks.next().await(self)
    }

    /// Freeing a full table takes long enough to delay route changes, so the worker does it.
    fn end(&mut self, version: Version) {
        if let Some(ended) = self.audits[version].take() {
            drop(self.worker.run(move |_| drop(ended)));
        }
    }

    pub(crate) fn end_abandoned(&mut self) {
        for version in Version::BOTH {
            if self.audits[version]
                .as_ref()
                .is_some_and(|audit| audit.last_read.elapsed() > PATIENCE)
            {
                self.end(version);
            }
        }
    }

    /// The next page, if `id` is of this family's audit.
    pub(crate) fn page<F: InFastPath>(
        &mut self,
        id: u32,
        state: &ForwardingState<'_, F>,
    ) -> Option<Page> {
        let version = Version::of_family::<F>();
        let audit = self.audits[version].as_mut().filter(|audit| audit.id == id)?;

        let after = (audit.through.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let mut nets: BTreeSet<F::Net> =
            state.routes.prefixes_after(audit.through.and_then(F::net), PAGE).collect();
        nets.extend(audit.seen.range(after).take(PAGE).filter_map(|(&net, _)| F::net(net)));
        // The direct table's stretches without a route belong to the default prefix.
        nets.extend(audit.through.is_none().then(F::Net::default));

        let (mut page, nothing) =
            (Page { done: nets.is_empty(), ..Page::default() }, Seen::default());
        for net in nets.into_iter().take(PAGE) {
            let seen = audit.seen.get(&net.into()).unwrap_or(&nothing);
            let mut problems = Vec::from_iter(state.check_kernel(net, seen));
            problems.extend(
                state.fast_path.iter().flat_map(|maps| state.check_maps(maps, net, seen)).flatten(),
            );

            page.networks.push(net.to_string());
            page.winners.push(state.describe_winner(net));
            page.problems.push(problems.join("\n"));
            audit.through = Some(net.into());
        }

        audit.last_read = Instant::now();
        if page.done {
            self.end(version);
        }
        Some(page)
    }
}

impl<F: InFastPath> ForwardingState<'_, F> {
    fn describe_winner(&self, net: F::Net) -> String {
        let links = self.cache.links();
        let is_ours = |addr| {
            links.iter().flat_map(|link| links.addresses(link.index)).any(|own| own.local == addr)
        };
        let describe = |hop: &NextHop| match hop.gateway.filter(|&gateway| !is_ours(gateway)) {
            Some(gateway) => format!("{gateway} {}", hop.interface),
            None => hop.interface.to_string(),
        };
        match self.routes.winners.get(&net).map(|winner| winner.group.next_hops()) {
            None => String::new(),
            Some(set) if set.hops.is_empty() => "blackhole".to_owned(),
            Some(set) => set.hops.iter().map(describe).collect::<Vec<_>>().join(", "),
        }
    }

    fn check_kernel(&self, net: F::Net, seen: &Seen) -> Option<String> {
        let wanted = self.routes.winners.get(&net).and_then(Winner::action);
        if wanted == seen.kernel {
            return None;
        }
        let describe = |action: &Action| action.describe(self.cache.links());
        match (wanted.as_ref().map(describe), seen.kernel.as_ref().map(describe)) {
            (Some(wanted), Some(found)) => (wanted != found)
                .then(|| format!("the kernel has \"{found}\" instead of \"{wanted}\"")),
            (None, Some(found)) => Some(format!("the kernel has \"{found}\", and the RIB nothing")),
            _ if self.routes.conflicting(net).is_some() => {
                Some("the kernel has somebody else's route instead".into())
            }
            _ => Some("missing from the kernel".to_owned()),
        }
    }

    /// What is wrong in the trie, and in the direct table.
    fn check_maps(&self, maps: &FastPath, net: F::Net, seen: &Seen) -> [Option<String>; 2] {
        let verdict = self.routes.verdict(net, self.cache.links());
        let wanted = verdict.map(|verdict| {
            GroupContents::expected(&verdict, &Resolver::new(self.cache, &maps.interfaces))
        });
        let found = seen.trie.map(|id| GroupContents::read(&maps.groups, id));

        let describe = |contents: &Option<GroupContents>| {
            contents
                .as_ref()
                .map_or("nothing".to_owned(), |contents| self.describe_group(maps, contents))
        };
        let in_trie = (wanted != found).then(|| {
            format!("the XDP trie has {} instead of {}", describe(&found), describe(&wanted))
        });
        let in_direct = F::prefixes(maps).stray(net).map(|(addr, found)| {
            format!("the direct table has {} at {addr}, unlike the trie", name_group(found))
        });
        [in_trie, in_direct]
    }

    fn describe_group(&self, maps: &FastPath, contents: &GroupContents) -> String {
        let paths = match contents {
            GroupContents::Constant(id) => return format!("\"{}\"", name_group(*id)),
            GroupContents::Paths(paths) => paths,
        };
        let paths = paths.iter().map(|path| {
            path.map_or("unresolved".to_owned(), |path| {
                let link = self.cache.links().get(IfIndex(maps.interfaces.read(path.port).ifindex));
                format!("{} on {}", Mac(path.mac.octets()), link.map_or("?", |link| &link.name))
            })
        });
        format!("\"{}\"", paths.collect::<Vec<_>>().join(", "))
    }
}
