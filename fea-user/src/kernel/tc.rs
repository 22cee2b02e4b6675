//! Traffic control: the filters, tcx programs and qdiscs that a redirected frame would skip.

use std::collections::BTreeMap;
use std::io;

use super::IfIndex;
use super::socket::{NetlinkError, Raw, Socket, Unparsed, attribute, text};

/// The size of `struct tcmsg`.
const HEADER_BYTES: usize = 20;
const TCA_KIND: u16 = 1;
/// The parents of the filters on either side of a `clsact` or `ingress` qdisc.
const INGRESS_FILTERS: u32 = 0xffff_fff2;
const EGRESS_FILTERS: u32 = 0xffff_fff3;
const BPF_TCX_INGRESS: u32 = 46;
const BPF_TCX_EGRESS: u32 = 47;

/// These qdiscs only queue what the driver has no room for. They neither shape nor classify.
const PLAIN_QDISCS: [&str; 11] = [
    "bfifo",
    "codel",
    "fq",
    "fq_codel",
    "fq_pie",
    "mq",
    "noqueue",
    "pfifo",
    "pfifo_fast",
    "pie",
    "sfq",
];

/// Whether traffic control acts on a link's frames, in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TrafficControl {
    pub ingress: bool,
    pub egress: bool,
}

/// The kinds of the qdiscs that somebody has added, by link.
pub(super) struct Qdiscs(BTreeMap<IfIndex, Vec<String>>);

impl Qdiscs {
    pub(super) fn read(socket: &mut Socket) -> Result<Self, NetlinkError> {
        let request = Unparsed(libc::RTM_GETQDISC, header(IfIndex(0), 0));
        let mut kinds = BTreeMap::<_, Vec<_>>::new();
        for (link, kind) in socket.dump(&request, added_qdisc)? {
            kinds.entry(link).or_default().push(kind);
        }
        Ok(Self(kinds))
    }

    pub(super) fn on(
        &self,
        socket: &mut Socket,
        link: IfIndex,
    ) -> Result<TrafficControl, NetlinkError> {
        let mut control = TrafficControl {
            ingress: has_tcx_programs(link, BPF_TCX_INGRESS)?,
            egress: has_tcx_programs(link, BPF_TCX_EGRESS)?,
        };
        for kind in self.0.get(&link).into_iter().flatten() {
            match kind.as_str() {
                "ingress" => control.ingress |= has_filters(socket, link, INGRESS_FILTERS)?,
                "clsact" => {
                    control.ingress |= has_filters(socket, link, INGRESS_FILTERS)?;
                    control.egress |= has_filters(socket, link, EGRESS_FILTERS)?;
                }
                kind => control.egress |= !PLAIN_QDISCS.contains(&kind),
            }
        }
        Ok(control)
    }
}

fn header(link: IfIndex, parent: u32) -> Vec<u8> {
    [0, link.0, 0, parent, 0].into_iter().flat_map(u32::to_ne_bytes).collect()
}

/// A qdisc's link and kind, unless it is the kernel's default, which has no handle.
fn added_qdisc(raw: &Raw<'_>) -> Option<(IfIndex, String)> {
    let (header, attributes) = raw.payload.split_first_chunk::<HEADER_BYTES>()?;
    let &[_, link, handle, ..] = header.as_chunks().0 else { return None };
    let kind = text(attribute(attributes, TCA_KIND).unwrap_or_default());
    (handle != [0; 4]).then(|| (IfIndex(u32::from_ne_bytes(link)), kind))
}

fn has_filters(socket: &mut Socket, link: IfIndex, parent: u32) -> Result<bool, NetlinkError> {
    let filters =
        socket.dump(&Unparsed(libc::RTM_GETTFILTER, header(link, parent)), |_| Some(()))?;
    Ok(!filters.is_empty())
}

/// aya's own query opens each program, which needs `CAP_SYS_ADMIN`.
fn has_tcx_programs(link: IfIndex, attach_type: u32) -> io::Result<bool> {
    const BPF_PROG_QUERY: libc::c_int = 16;
    /// The word of `bpf_attr.query` that receives the number of programs.
    const COUNT: usize = 6;

    let mut query = [0_u32; 16];
    (query[0], query[1]) = (link.0, attach_type);
    // SAFETY: the kernel reads and writes only the query, whose pointers are all null.
    let status = unsafe {
        libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of_val(&query))
    };
    let error = io::Error::last_os_error();
    match error.raw_os_error() {
        _ if status == 0 => Ok(query[COUNT] > 0),
        // The kernel has no tcx, the link has gone, or BPF is closed to us and XDP with it.
        Some(libc::EINVAL | libc::ENOENT | libc::ENODEV | libc::ENOSYS | libc::EPERM) => Ok(false),
        _ => Err(error),
    }
}
